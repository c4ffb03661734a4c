"""Pulling a sheaf back along a map, and restricting it to a subcomplex."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from sheafops._base.host import Numbers, array_module, offsets_of
from sheafops.operators.internal import Stalks
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sheaves.constructions import _cell_map
from sheafops.sheaves.constructions._cell_map import COLLAPSED, CellMap, first_cells, first_entries
from sheafops.sheaves.constructions._construct import (
    Either,
    are_multiples,
    as_sheaves,
    assemble,
    full_maps,
    full_weights,
    incidences,
    map_shapes,
    named_like,
    places,
    runs,
    widest,
)
from sheafops.topology import CellComplex
from sheafops.topology.internal import Level, from_levels, level_of, require_complex, require_known


def pullback(
    F: Either,
    source: CellComplex,
    nodes: Mapping[Any, Hashable] | Iterable[Hashable],
    *,
    edges: Mapping[Any, Hashable] | None = None,
    name: str | None = None,
) -> Either:
    """The pullback along a map f from `source` to the sheaf's complex: (f*F)(c) = F(f(c)).

    A cell goes to the one that its nodes' images span, and takes its stalk and weights. Where a
    face and its cell land together, as on a collapsed edge, the map is the identity. The result is
    differentiable in the maps and weights.

    Args:
        F: A sheaf or cosheaf.
        source: The complex of the result, of any dimension.
        nodes: The label of each node's image, as a dict by label or a list in row order.
        edges: `{edge: image}`, named as in `CellComplex.cells`, where the nodes leave a choice:
            among parallel edges, or between a loop and None, which collapses. By default only a
            loop goes to a loop.
        name: How its spaces print.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.from_edge_maps(so.CellComplex.from_edges([(0, 1)]), [2.0], [3.0])
        >>> path = so.CellComplex.from_edges([(0, 1), (1, 2)])
        >>> so.pullback(F, path, [0, 1, 1]).d().to_dense().tolist()
        [[-2.0, 3.0, 0.0], [0.0, -1.0, 1.0]]
    """
    (sheaf,) = as_sheaves("pullback", F)
    require_complex(source)
    for complex in (source, sheaf.complex):
        require_known("pullback", complex)
    rows = _cell_map.read_node_map(source, sheaf.complex, nodes)
    result = _pull(sheaf, source, _cell_map.extend(source, sheaf.complex, rows, edges))
    return named_like(F, result, f"f*{F.name}" if name is None else name)


def restrict(F: Either, to: CellComplex | Iterable[Hashable], *, name: str | None = None) -> Either:
    """The same stalks, maps and weights on a subcomplex, differentiably.

    Args:
        F: A sheaf or cosheaf.
        to: The labels of some nodes, to keep them and every cell among them, in their old order.
            Or a complex whose cells are matched by name, such as `K.skeleton(1)`.
        name: How its spaces print. By default, as the sheaf's do.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_simplices(["abc", "cd"]))
        >>> so.restrict(F, ["b", "c", "d"]).complex.cells(1)
        [('b', 'c'), ('c', 'd')]
    """
    (sheaf,) = as_sheaves("restrict", F)
    require_known("restrict", sheaf.complex)
    if isinstance(to, CellComplex):
        require_known("restrict", to)
        rows = _cell_map.node_rows(sheaf.complex, to.labels)
        inclusion = _cell_map.extend(to, sheaf.complex, rows, is_inclusion=True)
    else:
        to, inclusion = _induced(sheaf.complex, _cell_map.node_rows(sheaf.complex, to))
    return named_like(F, _pull(sheaf, to, inclusion), F.name if name is None else name)


def _induced(complex: CellComplex, rows: np.ndarray) -> tuple[CellComplex, CellMap]:
    """The cells whose nodes all lie in these rows, and their inclusion."""
    kept = [np.isin(np.arange(complex.num_cells(0)), rows)]
    levels, entries = [], []
    for k in range(1, complex.dim + 1):
        level, (cells, faces) = level_of(complex, k), incidences(complex, k - 1)
        whole = np.bincount(cells[~kept[-1][faces]], minlength=complex.num_cells(k)) == 0
        if k > 1 and not whole.any():
            break
        at = np.flatnonzero(whole[cells])
        face_rows, node_rows = np.cumsum(kept[-1]) - 1, np.cumsum(kept[0]) - 1
        offsets = offsets_of(np.diff(level.offsets)[whole])
        levels.append(
            Level(offsets, face_rows[faces[at]], level.signs[at], node_rows[level.corners[at]])
        )
        entries.append(first_entries(complex)[k - 1] + at)
        kept.append(whole)
    labels = [label for label, keep in zip(complex.labels, kept[0], strict=True) if keep]
    weights = complex.weights
    if weights is not None:
        weights = array_module(weights).asarray(weights)[np.flatnonzero(kept[1])]
    images = [first_cells(complex)[k] + np.flatnonzero(mask) for k, mask in enumerate(kept)]
    return from_levels(levels, labels, weights), CellMap(images, entries)


def _pull(F: Sheaf, source: CellComplex, f: CellMap) -> Sheaf:
    first, sizes = first_cells(F.complex), np.concatenate([s.sizes for s in F._stalks])
    stalks, weights = [], []
    for k, cells in enumerate(f.cells):
        reached = np.unique(np.searchsorted(first, cells, "right") - 1).tolist()
        reached = reached or [min(k, F.complex.dim)]
        shape, *others = {F._stalks[j].shape for j in reached}
        is_mixed = shape is None or others
        stalks.append(Stalks.of_sizes(sizes[cells]) if is_mixed else Stalks(len(cells), shape))
        weights.append(_pulled_weights(F, cells, reached, sizes))
    return assemble(source, stalks, _pulled_maps(F, source, f, stalks), weights)


def _pulled_maps(F: Sheaf, source: CellComplex, f: CellMap, stalks: list[Stalks]) -> list[Numbers]:
    degrees = range(F.complex.dim)
    are_compact = all(are_multiples(k, F) for k in degrees)
    parts = [F._maps(k) if are_compact else full_maps(F, k) for k in degrees]
    xp, dtype = array_module(parts), widest(parts)
    flat = [xp.asarray(part, dtype).ravel() for part in parts]
    # A zero and a one at the end make up the identity matrices.
    numbers = xp.concatenate([*flat, np.array([0, 1], dtype)])
    zero = len(numbers) - 2
    if are_compact:
        return [numbers[np.where(at == COLLAPSED, zero + 1, at)] for at in f.entries]
    areas = [np.multiply(*map_shapes(F.complex, k, F._stalks)) for k in degrees]
    starts, maps = offsets_of(np.concatenate(areas)), []
    for k, entries in enumerate(f.entries):
        heights, widths = map_shapes(source, k, stalks)
        n, i, j = places(heights, widths)
        copied = starts[entries[n]] + i * widths[n] + j
        maps.append(numbers[np.where(entries[n] == COLLAPSED, zero + (i == j), copied)])
    return maps


def _pulled_weights(
    F: Sheaf, cells: np.ndarray, reached: list[int], sizes: np.ndarray
) -> Numbers | None:
    if (dtype := widest([F._scales[j] for j in reached])) is None:
        return None
    xp, j = array_module(F._scales), reached[0]
    if len(reached) == 1 and F._stalks[j].shape is not None:
        return xp.asarray(F._scales[j])[cells - first_cells(F.complex)[j]]
    every = xp.concatenate([full_weights(F, k, dtype) for k in range(F.complex.dim + 1)])
    cell, place = runs(sizes[cells])
    return every[offsets_of(sizes)[cells[cell]] + place]
