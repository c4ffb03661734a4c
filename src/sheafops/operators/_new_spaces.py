"""Spaces that belong to no sheaf: free ones, sums, and the real form of a complex one."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from sheafops._base.checks import whole_number
from sheafops._base.checksum import checksum
from sheafops._base.host import Values, array_module, is_concrete, on_device, stored
from sheafops.operators._space import Space, dtype_in
from sheafops.operators._stalks import Stalks


def space(
    num_cells: int,
    stalk: int | None = None,
    *,
    weights: Values | None = None,
    name: str = "X",
    is_complex: bool = False,
) -> Space:
    """A space of vectors on cells that belong to no complex, such as hyperedges or triangles.

    Two such spaces are the same if all their arguments are.

    Args:
        num_cells: The number of cells.
        stalk: The dimension of each cell's vector. By default a cell holds a scalar.
        weights: A positive number for each cell or for each coordinate, for the inner product.
        name: How it prints.
        is_complex: Whether its elements are complex.

    Examples:
        >>> import sheafops as so
        >>> so.space(3, 2, weights=[1, 2, 4])
        <Space X: 3 cells, stalks of dimension 2, weighted>
    """
    shape = () if stalk is None else (whole_number(stalk, "stalk"),)
    stalks = Stalks(whole_number(num_cells, "num_cells"), shape)
    plain = Space(str(name), 0, stalks, is_complex=bool(is_complex))
    given = None if weights is None else checked_weights(weights, plain)
    tag = checksum(1, given)
    return dataclasses.replace(plain, cell_weights=given, _family=given is not None, _tag=tag)


def checked_weights(values: Values, space: Space) -> Array:
    weights = stored(values, f"the weights of {space}")
    if weights.shape not in (space.shape, (space.num_cells,)):
        raise ValueError(
            f"the weights of {space} must have shape ({space.num_cells},), one per cell, or "
            f"{space.shape}, one per coordinate; got {weights.shape}"
        )
    if is_concrete(weights) and not (np.asarray(weights) > 0).all():
        raise ValueError(f"the weights of {space} must be positive; one is {np.min(weights):g}")
    if space.stalk_shape is None and weights.shape != space.shape:
        return on_device(array_module(weights).repeat(weights, space.stalk_sizes))
    return weights


def sum_space(parts: Sequence[Space]) -> Space:
    """The direct sum, with a scalar cell for each coordinate of each summand in turn."""
    if len(parts) == 1:
        return parts[0]
    name = "⊕".join(f"({X})" if X._parts else str(X) for X in parts)
    if len({X.is_complex for X in parts}) > 1:
        raise ValueError(f"the summands of {name} must be all real or all complex")
    weights, given = None, [X.weights for X in parts]
    if any(values is not None for values in given):
        xp, dtype = array_module(given), np.finfo(dtype_in(parts[0])).dtype
        pairs = zip(parts, given, strict=True)
        flat = [np.ones(X.size, dtype) if w is None else xp.asarray(w).ravel() for X, w in pairs]
        weights = on_device(xp.concatenate(flat))
    stalks = Stalks(sum(X.size for X in parts), ())
    return Space(name, 0, stalks, weights, is_complex=parts[0].is_complex, _parts=tuple(parts))


def real_space(X: Space) -> Space:
    """The space in which each complex coordinate is two real ones, side by side."""
    if not X.is_complex:
        return X
    weights = X.cell_weights
    if X.stalk_shape is None:
        stalks = Stalks.of_sizes(2 * X.stalk_sizes)
    else:
        stalks = Stalks(X.num_cells, (2 * int(np.prod(X.stalk_shape)),))
    if weights is not None and (weights.ndim > 1 or X.stalk_shape is None):
        weights = on_device(array_module(weights).repeat(weights, 2, axis=-1))
    return Space(X._name, X.degree, stalks, weights, X._family, X._tag)
