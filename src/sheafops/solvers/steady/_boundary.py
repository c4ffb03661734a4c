"""Reading the cells that a solve holds fixed, and their values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from sheafops._base.guard import require
from sheafops._base.host import (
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
    space: Space, cells: Any, values: Any
) -> tuple[Bool[Array, "size 1"], Flat, tuple[int, ...]]:
    """The free coordinates, a cochain with the values and zero elsewhere, and its channel axis."""
    cells = _read_cells(space, cells)
    if cells.dtype == bool:
        if _is_cochain(space, values):
            return _from_mask(space, cells, values)
        if not is_concrete(cells):
            raise ValueError(f"with a traced mask, values must have the shape {space.shape}")
        cells = np.flatnonzero(cells)
    at = _coordinates(space, cells)
    values, channels = _read_values(space, cells, len(at), values)
    values = stored(values, "values")
    if is_concrete(at, values):
        fixed = np.zeros((space.size, values.shape[1]), values.dtype)
        fixed[at] = values
    else:
        fixed = jnp.zeros((space.size, values.shape[1]), values.dtype).at[at].set(values)
    if is_concrete(at):
        free = np.bincount(at, minlength=space.size) == 0
    else:
        free = jnp.bincount(at, length=space.size) == 0
    return on_device(free[:, None]), on_device(fixed), channels


def _read_cells(space: Space, cells: Any) -> Any:
    xp, count = array_module(cells), space.num_cells
    try:
        cells = xp.asarray(cells)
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


def _is_cochain(space: Space, values: Any) -> bool:
    try:
        shape = array_module(values).asarray(values).shape
    except (TypeError, ValueError):
        return False
    return space.shape in (shape, shape[:-1])


def _from_mask(space: Space, mask: Any, values: Any) -> tuple[Array, Flat, tuple[int, ...]]:
    """Values away from the mask are ignored, and may be NaN."""
    values = array_module(values).asarray(values)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        values = real_array(values, "values")
    channels = values.shape[len(space.shape) :]
    held = mask[cells_of(space), None]
    values = values.reshape(space.size, *(channels or (1,)))
    fixed = array_module(mask, values).where(held, values, 0)
    return on_device(~held), stored(fixed, "values"), channels


def _coordinates(space: Space, cells: Any) -> Any:
    if space.stalk_shape is not None:
        (side,) = space.stalk_shape or (1,)
        return (cells[:, None] * side + np.arange(side)[None]).ravel()
    if not is_concrete(cells):
        raise ValueError("stalks differ in size, so traced cells must be given as a boolean mask")
    sizes = space.stalk_sizes[cells]
    shifts = offsets_of(space.stalk_sizes)[cells] - offsets_of(sizes)[:-1]
    return np.arange(sizes.sum()) + np.repeat(shifts, sizes)


def _read_values(space: Space, cells: Any, total: int, values: Any) -> tuple[Any, tuple[int, ...]]:
    stalk = space.stalk_shape
    if stalk is None and isinstance(values, list | tuple) and len(values) == len(cells) > 0:
        vectors = [real_array(value, "values") for value in values]
        vectors = [vector.reshape(1) if vector.ndim == 0 else vector for vector in vectors]
        if [len(vector) for vector in vectors] == space.stalk_sizes[cells].tolist():
            values = [row for vector in vectors for row in vector]
        elif total != len(cells):
            raise ValueError(
                f"these cells have stalks of sizes {space.stalk_sizes[cells].tolist()}: "
                "give one vector of that size for each"
            )
    values = real_array(values, "values")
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
