"""Pushing a sheaf forward along a map of graphs."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from sheafops._base.host import Numbers, array_module, offsets_of
from sheafops.operators.internal import Stalks
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sheaves.constructions import _cell_map
from sheafops.sheaves.constructions._cell_map import COLLAPSED, CellMap
from sheafops.sheaves.constructions._construct import (
    Either,
    as_sheaves,
    assemble,
    full_maps,
    full_weights,
    map_shapes,
    named_like,
    places,
    require_room,
    runs,
)
from sheafops.sheaves.constructions._fibres import Sections, ranks_within, sections_over
from sheafops.sparse.internal import add_at
from sheafops.topology import CellComplex
from sheafops.topology.internal import require_complex, require_known


def pushforward(
    F: Either,
    target: CellComplex,
    nodes: Mapping[Any, Hashable] | Iterable[Hashable],
    *,
    edges: Mapping[Any, Hashable] | None = None,
    name: str | None = None,
) -> Either:
    """The pushforward along a map f from the sheaf's graph to `target`. It keeps H⁰.

    The stalk at an edge is the direct sum of the stalks at the edges over it, in row order. The
    stalk at a node is the space of sections over its fibre: the direct sum of the stalks at the
    nodes over it, except that nodes joined by collapsed edges must agree across them, and give an
    orthonormal basis of the ways to do so. A cosheaf is pushed forward as its dual, and keeps H₀.

    The result is differentiable in the maps and weights wherever its stalks keep their size. If
    edges collapse, that size depends on the maps, so `grad` works but `jit` and `vmap` do not.

    Args:
        F: A sheaf or cosheaf on a graph.
        target: The graph of the result.
        nodes: The label of each node's image, as a dict by label or a list in row order.
        edges: As in `pullback`.
        name: How its spaces print.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2), (2, 3)]))
        >>> G = so.pushforward(F, so.CellComplex.from_edges([(0, 1)]), [0, 1, 1, 0])
        >>> G.cochains(0).stalk_sizes.tolist(), G.cochains(1).stalk_sizes.tolist()
        ([2, 1], [2])
    """
    (sheaf,) = as_sheaves("pushforward", F)
    require_complex(target)
    for complex in (sheaf.complex, target):
        require_known("pushforward", complex)
        if complex.dim > 1:
            raise ValueError(
                f"pushforward maps a graph to a graph, but {complex} has higher cells; "
                "take K.skeleton(1), and so.restrict the sheaf to it"
            )
    rows = _cell_map.read_node_map(sheaf.complex, target, nodes)
    result = _push(sheaf, target, _cell_map.extend(sheaf.complex, target, rows, edges))
    return named_like(F, result, f"f_*{F.name}" if name is None else name)


def _push(F: Sheaf, target: CellComplex, f: CellMap) -> Sheaf:
    collapsed = f.entries[0][::2] == COLLAPSED
    sections = sections_over(F, collapsed)
    # The parts of the new stalks: pieces of fibres at the nodes, and whole stalks at the edges.
    images = f.cells[0][runs(F._stalks[0].sizes)[0]], f.entries[0][::2] // 2
    sizes = sections.widths, np.where(collapsed, 0, F._stalks[1].sizes)
    stalks = [_stalks(F._stalks[k], target.num_cells(k), images[k], sizes[k]) for k in (0, 1)]
    offsets = [ranks_within(images[k], sizes[k]) for k in (0, 1)]
    maps = _pushed_maps(F, f.entries[0], sections, offsets, map_shapes(target, 0, stalks))
    weights = [_pushed_weights(F, k, images[k], sizes[k], sections) for k in (0, 1)]
    return assemble(target, stalks, [maps], weights)


def _stalks(old: Stalks, count: int, images: np.ndarray, sizes: np.ndarray) -> Stalks:
    totals = np.bincount(images[sizes > 0], sizes[sizes > 0], count).astype(np.int64)
    is_scalar = old.shape == () and (totals == 1).all()
    return Stalks(count, ()) if is_scalar else Stalks.of_sizes(totals)


def _pushed_maps(
    F: Sheaf,
    entries: np.ndarray,
    sections: Sections,
    offsets: list[np.ndarray],
    shapes: tuple[np.ndarray, np.ndarray],
) -> Numbers:
    """Each map into an edge that survives, times the basis of sections at its node."""
    heights, widths = shapes
    require_room(float(heights @ widths.astype(float)))
    entry, i, j = places(*map_shapes(F.complex, 0, F._stalks))
    coordinate = offsets_of(F._stalks[0].sizes)[np.asarray(F.complex.edges).ravel()[entry]] + j
    piece = sections.pieces[coordinate]
    number, vector = runs(np.where(entries[entry] == COLLAPSED, 0, sections.widths[piece]))
    image, starts = entries[entry[number]], offsets_of(heights * widths)
    row, column = offsets[1][entry[number] // 2] + i[number], offsets[0][piece[number]] + vector
    basis = sections.values[sections.starts[coordinate[number]] + vector]
    terms = full_maps(F, 0).ravel()[number] * basis
    return add_at(terms, starts[image] + row * widths[image] + column, int(starts[-1]))


def _pushed_weights(
    F: Sheaf, k: int, images: np.ndarray, sizes: np.ndarray, sections: Sections
) -> Numbers | None:
    if (scales := F._scales[k]) is None:
        return None
    weights, order = full_weights(F, k, scales.dtype), np.argsort(images, kind="stable")
    part, place = runs(sizes[order])
    if k == 1:
        return weights[offsets_of(F._stalks[1].sizes)[order[part]] + place]
    return array_module(weights).where(sections.is_joined, 1, weights)[order[part]]
