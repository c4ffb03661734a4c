"""Reading the cells that a solve holds fixed, and their values."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from sheafops._base.guard import require
from sheafops._base.host import (
    Numbers,
    Values,
    array_module,
    is_concrete,
    offsets_of,
    on_device,
    real_array,
    stored,
)
from sheafops.operators import Space
from sheafops.operators.internal import Flat
from sheafops.solvers._system import cells_of

_BAD_CELLS = "cells must be distinct rows of the operator's domain: remove repeats and strays"


def read_boundary(
    space: Space, given: Values, values: Values
) -> tuple[Bool[Array, "size 1"], Flat, tuple[int, ...]]:
    """The free coordinates, a cochain with the values and zero elsewhere, and its channel axis."""
    cells = read_cells(space, given)
    if cells.dtype == bool:
        if _is_cochain(space, values):
            return _from_mask(space, cells, values)
        if not is_concrete(cells):
            raise ValueError(f"with a traced mask, values must have the shape {space.shape}")
        cells = np.flatnonzero(cells)
    at = coordinates_of(space, cells)
    values, channels = _read_values(space, cells, len(at), values)
    values = stored(values, "values", space.is_complex)
    if is_concrete(at, values):
        fixed = np.zeros((space.size, values.shape[1]), values.dtype)
        fixed[at] = values
    else:
        fixed = jnp.zeros((space.size, values.shape[1]), values.dtype).at[at].set(values)
    return free_of(space, at), on_device(fixed), channels


def free_of(space: Space, held: Numbers) -> Bool[Array, "size 1"]:
    """A mask of the coordinates that are not among those held."""
    if is_concrete(held):
        return on_device(np.bincount(held, minlength=space.size)[:, None] == 0)
    return jnp.bincount(held, length=space.size)[:, None] == 0


def read_cells(space: Space, given: Values) -> Numbers:
    xp, count = array_module(given), space.num_cells
    try:
        cells = xp.asarray(given)
    except (TypeError, ValueError) as error:
        raise ValueError("cells must be a list of row numbers, or a boolean mask") from error
    if cells.dtype == bool:
        if cells.shape != (count,):
            raise ValueError(f"a mask of cells must have shape ({count},), not {cells.shape}")
        return cells
    if cells.ndim != 1 or (cells.size and not jnp.issubdtype(cells.dtype, jnp.integer)):
        raise ValueError(
            f"cells must be a list of row numbers or a boolean mask, not {cells.dtype} of shape "
            f"{cells.shape}; the row of a named node is K.labels.index(name)"
        )
    cells = cells.astype(int) if xp is jnp else cells  # A narrow dtype may not hold `count`.
    outside, ordered = (cells < 0) | (cells >= count), xp.sort(cells)
    repeated = ordered[1:] == ordered[:-1]
    if xp is jnp:
        return require(cells, outside.any() | repeated.any(), ValueError, _BAD_CELLS)
    if outside.any():
        raise ValueError(f"cell {cells[outside][0]} is not a row of {space}: use 0 to {count - 1}")
    if repeated.any():
        raise ValueError(f"cell {ordered[1:][repeated][0]} is listed twice: give each cell once")
    return cells.astype(np.int64)


def _is_cochain(space: Space, values: Values) -> bool:
    try:
        shape = array_module(values).asarray(values).shape
    except (TypeError, ValueError):
        return False
    return space.shape in (shape, shape[:-1])


def _from_mask(space: Space, mask: Numbers, given: Values) -> tuple[Array, Flat, tuple[int, ...]]:
    """Values away from the mask are ignored, and may be NaN."""
    values = array_module(given).asarray(given)
    if not jnp.issubdtype(values.dtype, jnp.inexact if space.is_complex else jnp.floating):
        values = real_array(values, "values")
    channels = values.shape[len(space.shape) :]
    held = mask[cells_of(space), None]
    values = values.reshape(space.size, *(channels or (1,)))
    fixed = array_module(mask, values).where(held, values, 0)
    return on_device(~held), stored(fixed, "values", space.is_complex), channels


def coordinates_of(space: Space, cells: Numbers) -> Numbers:
    if space.stalk_shape is not None:
        (side,) = space.stalk_shape or (1,)
        return (cells[:, None] * side + np.arange(side)[None]).ravel()
    if not is_concrete(cells):
        raise ValueError("stalks differ in size, so traced cells must be given as a boolean mask")
    sizes = space.stalk_sizes[cells]
    shifts = offsets_of(space.stalk_sizes)[cells] - offsets_of(sizes)[:-1]
    return np.arange(sizes.sum()) + np.repeat(shifts, sizes)


def _read_values(
    space: Space, cells: Numbers, total: int, given: Values
) -> tuple[Numbers, tuple[int, ...]]:
    stalk = space.stalk_shape
    if stalk is None and isinstance(given, list | tuple) and len(given) == len(cells) > 0:
        vectors = [real_array(value, "values", space.is_complex) for value in given]
        vectors = [vector.reshape(1) if vector.ndim == 0 else vector for vector in vectors]
        if [len(vector) for vector in vectors] == space.stalk_sizes[cells].tolist():
            given = [row for vector in vectors for row in vector]
        elif total != len(cells):
            raise ValueError(
                f"these cells have stalks of sizes {space.stalk_sizes[cells].tolist()}: "
                "give one vector of that size for each"
            )
    values = real_array(given, "values", space.is_complex)
    shape = (total,) if stalk is None else (len(cells), *stalk)
    if values.ndim == 0 or values.size == total == 0:
        extra = values.shape[len(shape) :]
        values = array_module(values).full((*shape, *extra), values.sum())
    if shape not in (values.shape, values.shape[:-1]):
        raise ValueError(
            f"values for {len(cells)} cells of {space} must be one number or have shape {shape}, "
            f"optionally with a last axis of channels, not {values.shape}"
        )
    channels = values.shape[len(shape) :]
    return values.reshape(total, *(channels or (1,))), channels
