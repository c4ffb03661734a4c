"""How far values on cells are from agreeing with each other."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.host import Values, array_module, offsets_of, real_array
from sheafops.sheaves import Cosheaf, Sheaf
from sheafops.sheaves.internal import full_maps, incidences, require_sheaf, runs, step_up
from sheafops.solvers.internal import cells_of, times, weight_column
from sheafops.sparse.internal import block_entries
from sheafops.topology.internal import cell_index


class _Vectors(NamedTuple):
    """Vectors run together. Each lies in the stalk of one of the `cells`, and has an `origin`."""

    cells: np.ndarray
    origins: np.ndarray
    numbers: Float[Array, "coordinates channels"]


def disagreement(F: Sheaf | Cosheaf, x: ArrayLike) -> Float[Array, "edges *channels"]:
    """The length ‖F_{y→e} x(y) − F_{u→e} x(u)‖ on each edge e from u to y, for each channel.

    Lengths are in the inner product of C¹, so their squares add up to ⟨x, L x⟩. Where an edge
    agrees exactly, the derivative is zero.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]), stalk=2)
        >>> so.disagreement(F, [[0.0, 0.0], [3.0, 4.0], [3.0, 4.0]]).tolist()
        [5.0, 0.0]
    """
    require_sheaf(F, "disagreement")
    d = step_up(F, 0)
    edges, gaps = d.codomain, d(x)
    channels = gaps.shape[len(edges.shape) :]
    gaps = gaps.reshape(edges.size, *(channels or (1,)))
    lengths = _lengths(gaps, weight_column(edges), cells_of(edges), edges.num_cells)
    return lengths.reshape(edges.num_cells, *channels)


def consistency_radius(
    F: Sheaf | Cosheaf, x: ArrayLike | Mapping[Hashable, Values]
) -> Float[Array, "*channels"]:
    """The largest disagreement among values on cells, after Robinson (2017). Sections have none.

    For a 0-cochain it is the largest `disagreement` on any edge. For a dict it is the largest
    ‖F_{a→b} x(a) − x(b)‖ over the cells b and their faces a, of any dimension, that both have
    values. An edge that has no value compares those of its two ends, as for a 0-cochain.

    Args:
        F: A sheaf, or for a 0-cochain also a cosheaf.
        x: A 0-cochain, or a dict `{cell: vector}` with cells of any dimension. A node is named by
            its label, and a higher cell by the tuple of its nodes in any order.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_simplices([(0, 1, 2)]))
        >>> float(so.consistency_radius(F, [0.0, 1.0, 3.0]))
        3.0
        >>> float(so.consistency_radius(F, {0: 0.0, (0, 1): 1.0, (0, 1, 2): 2.0}))
        2.0
    """
    require_sheaf(F, "consistency_radius")
    if not isinstance(x, Mapping):
        return disagreement(F, x).max(axis=0, initial=0)
    if not isinstance(F, Sheaf):
        raise ValueError("values on cells of any dimension need a Sheaf; for a cosheaf use F.dual")
    given, channels = _read_assignment(F, x)
    carried, lengths = given[0], []
    for k, own in enumerate(given[1:], 1):
        arrived = _restricted(F, k - 1, carried)
        carried = _joined(own, arrived)
        lengths.append(_gaps(F, k, carried, len(own.cells)))
    return jnp.concatenate(lengths).max(axis=0, initial=0).reshape(channels)


def _joined(first: _Vectors, second: _Vectors) -> _Vectors:
    cells, origins = np.append(first.cells, second.cells), np.append(first.origins, second.origins)
    return _Vectors(cells, origins, jnp.concatenate([first.numbers, second.numbers]))


def _read_assignment(
    F: Sheaf, x: Mapping[Hashable, Values]
) -> tuple[list[_Vectors], tuple[int, ...]]:
    """The vectors on the cells of each dimension, and their axis of channels."""
    degrees = range(F.complex.dim + 1)
    indices, spaces = [cell_index(F.complex, k) for k in degrees], [F.cochains(k) for k in degrees]
    sizes, given = [X.stalk_sizes for X in spaces], [{} for _ in degrees]
    for cell, value in x.items():
        found = [(k, at[0]) for k in degrees if (at := indices[k].find(cell)) is not None]
        if len(found) != 1:
            raise ValueError(f"{cell!r} must name one cell of the complex, not {len(found)}")
        (k, row), vector = (
            found[0],
            real_array(value, f"the value at {cell!r}", spaces[0].is_complex),
        )
        vector = vector.reshape(1) if vector.ndim == 0 else vector
        if row in given[k]:
            raise ValueError(f"the cell {cell!r} is given twice, in different orders")
        if vector.ndim > 2 or len(vector) != sizes[k][row]:
            raise ValueError(
                f"the stalk at {cell!r} has dimension {sizes[k][row]}, "
                f"but its value has shape {vector.shape}"
            )
        given[k][row] = vector
    channels, *others = {v.shape[1:] for level in given for v in level.values()} or {()}
    if others:
        raise ValueError("every value must have the same number of channels")
    levels, starts = [], offsets_of(np.array([len(level) for level in given]))
    for level, start in zip(given, starts, strict=False):
        vectors = [np.zeros((0, *channels), np.float32), *level.values()]
        numbers = jnp.asarray(array_module(vectors).concatenate(vectors))
        numbers = numbers.reshape(len(numbers), *(channels or (1,)))
        levels.append(_Vectors(np.array(list(level), int), start + np.arange(len(level)), numbers))
    return levels, channels


def _restricted(F: Sheaf, k: int, vectors: _Vectors) -> _Vectors:
    """The images of vectors on k-cells, in every (k+1)-cell that these are faces of."""
    (cells, faces), order = incidences(F.complex, k), np.argsort(vectors.cells, kind="stable")
    counts = np.bincount(vectors.cells, minlength=F.complex.num_cells(k))
    maps, place = runs(counts[faces])
    sources = order[offsets_of(counts)[faces[maps]] + place]
    if k:  # The maps commute, so one way from a face to a cell is enough.
        pairs = np.column_stack([cells[maps], vectors.origins[sources]])
        first = np.unique(pairs, axis=0, return_index=True)[1]
        maps, sources = maps[first], sources[first]
    below, above = F.cochains(k).stalk_sizes, F.cochains(k + 1).stalk_sizes
    areas, heights = above[cells] * below[faces], above[cells[maps]]
    _, rows, columns = block_entries(np.arange(len(maps)), sources, heights, below[vectors.cells])
    block, place = runs(areas[maps])
    entries = jnp.ravel(full_maps(F, k))[offsets_of(areas)[maps[block]] + place]
    terms = entries[:, None] * vectors.numbers[columns]
    images = jax.ops.segment_sum(terms, rows, int(heights.sum()))
    return _Vectors(cells[maps], vectors.origins[sources], images)


def _gaps(F: Sheaf, k: int, vectors: _Vectors, own: int) -> Float[Array, "pairs channels"]:
    """The distance from each vector to the first in its cell, if that is one of the `own` first."""
    space = F.cochains(k)
    _, firsts, which = np.unique(vectors.cells, return_index=True, return_inverse=True)
    compared = np.flatnonzero((firsts[which] < own) | (k == 1))
    sizes = space.stalk_sizes[vectors.cells]
    (pair, place), starts = runs(sizes[compared]), offsets_of(sizes)
    ours, theirs = (starts[at[pair]] + place for at in (compared, firsts[which][compared]))
    weights = weight_column(space)
    if weights is not None:
        weights = weights[offsets_of(space.stalk_sizes)[vectors.cells[compared[pair]]] + place]
    return _lengths(vectors.numbers[ours] - vectors.numbers[theirs], weights, pair, len(compared))


@jax.jit(static_argnums=3)
def _lengths(gaps: Array, weights: Array | None, cells: Array, count: int) -> Array:
    """The norm over each cell's rows, scaled first so that squares neither overflow nor vanish."""
    gaps = jnp.abs(gaps) if jnp.iscomplexobj(gaps) else gaps
    dtype, gaps = gaps.dtype, gaps.astype(jnp.promote_types(gaps.dtype, jnp.float32))
    sizes = jax.ops.segment_max(jnp.abs(jax.lax.stop_gradient(gaps)), cells, count)
    agrees = sizes <= 0
    sizes = jnp.where(agrees, 1, sizes)
    squares = jax.ops.segment_sum(times(weights, (gaps / sizes[cells]) ** 2), cells, count)
    return jnp.where(agrees, 0, sizes * jnp.sqrt(jnp.where(agrees, 1, squares))).astype(dtype)
