"""The signed incidence of simplices, polygons and cliques."""

import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from sheafops._base.host import offsets_of
from sheafops.topology._graph_input import node_indices

# A simplex on v nodes has 2^v − 1 faces.
MAX_SIMPLEX_NODES = 20


class Level(NamedTuple):
    """The cells of one dimension. Cell i has the entries `offsets[i]` to `offsets[i + 1]`.

    A simplex or polygon has as many faces as nodes, so `corners` lists its nodes in the same rows.
    """

    offsets: np.ndarray
    faces: np.ndarray
    signs: np.ndarray
    corners: np.ndarray


class Listed(NamedTuple):
    """Cells given as lists of nodes: the nodes' rows, run together, and each list's length."""

    nodes: np.ndarray
    lengths: np.ndarray
    labels: Sequence[Hashable]


def edge_level(edges: np.ndarray) -> Level:
    ends = edges.ravel()
    signs = np.tile(np.array([-1, 1], np.int8), len(edges))
    return Level(np.arange(0, len(ends) + 1, 2, dtype=np.int32), ends, signs, ends)


def read_levels(
    cells: Any, num_nodes: int | None, what: str
) -> tuple[list[Level], Sequence[Hashable]]:
    """The levels and labels of "simplices" or "faces". Other libraries are known by their names."""
    kinds = {cls.__name__ for cls in type(cells).__mro__ if cls.__module__.startswith("toponetx")}
    if "CellComplex" in kinds:
        loose = [*cells.edges, *([node] for node in cells.nodes)]
        listed = read_cells([*cells.cells, *loose], num_nodes, what)
        return polygon_levels(listed, loose=len(loose)), listed.labels
    if "SimplicialComplex" in kinds:
        cells, what = list(cells.simplices), "simplices"
    elif "Complex" in kinds:
        raise ValueError(
            f"of TopoNetX's complexes, only simplicial and cell ones have signed incidence, not "
            f"{type(cells).__name__}; for a hypergraph, see so.from_blocks"
        )
    if hasattr(cells, "get_simplices"):
        cells, what = cells.get_simplices(), "simplices"
    if isinstance(cells, Iterable) and not hasattr(cells, "shape"):
        cells = list(cells)
        cells = [pair[0] for pair in cells] if all(map(_has_filtration, cells)) else cells
    listed = read_cells(cells, num_nodes, what)
    return (simplex_levels if what == "simplices" else polygon_levels)(listed), listed.labels


def _has_filtration(item: object) -> bool:
    """Whether it is a pair of a simplex and a number, and not an edge between such labels."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    if isinstance(item[0], tuple):
        return isinstance(item[1], float)
    return isinstance(item[0], list | np.ndarray) and isinstance(item[1], numbers.Real)


def read_cells(cells: Any, num_nodes: int | None, what: str) -> Listed:
    """Nodes are the labels that occur, sorted where possible, or else 0 to `num_nodes` − 1."""
    labels: Sequence[Hashable]
    if hasattr(cells, "shape") and len(cells.shape) == 2:
        flat, lengths = np.asarray(cells).ravel(), np.full(cells.shape[0], cells.shape[1])
        if num_nodes is None:
            distinct, rows = np.unique(flat, return_inverse=True)
            return Listed(rows, lengths, distinct.tolist())
    else:
        try:
            lists = [list(cell.tolist() if hasattr(cell, "tolist") else cell) for cell in cells]
            flat = [node for cell in lists for node in cell]
            labels = list(dict.fromkeys(flat))
        except TypeError as error:
            raise ValueError(f"{what} must be lists of nodes, such as [(0, 1, 2), ...]") from error
        lengths = np.array([len(cell) for cell in lists], np.int64)
        if num_nodes is None:
            labels = _sorted_if_possible(labels)
            row = {label: i for i, label in enumerate(labels)}
            return Listed(np.array([row[node] for node in flat], np.int64), lengths, labels)
    rows, count = node_indices(np.asarray(flat), num_nodes, f"the {what}")
    return Listed(rows, lengths, range(count))


def _sorted_if_possible(labels: list[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return labels


def _named(listed: Listed, cell: int) -> tuple[Hashable, ...]:
    start = int(listed.lengths[:cell].sum())
    return tuple(listed.labels[i] for i in listed.nodes[start : start + listed.lengths[cell]])


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in lexicographic order, and the position there of each given row."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    position = np.empty(len(rows), np.int64)
    position[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], position


def simplex_levels(listed: Listed) -> list[Level]:
    """Every face of the simplices, each oriented by its nodes' order."""
    largest, starts = int(listed.lengths.max(initial=0)), offsets_of(listed.lengths)
    if largest > MAX_SIMPLEX_NODES:
        raise ValueError(
            f"a simplex on {largest} nodes has 2^{largest} faces, and the limit is "
            f"{MAX_SIMPLEX_NODES} nodes; list its faces of the dimension that you need"
        )
    levels: list[Level] = []
    above = np.empty((0, max(largest, 2) + 1), np.int64)
    for size in range(max(largest, 2), 1, -1):
        chosen = np.flatnonzero(listed.lengths == size)
        given = np.sort(listed.nodes[starts[chosen, None] + np.arange(size)], axis=1)
        if (repeats := (given[:, 1:] == given[:, :-1]).any(axis=1)).any():
            raise ValueError(f"the simplex {_named(listed, chosen[repeats][0])} repeats a node")
        faces = np.stack([np.delete(above, i, axis=1) for i in range(size + 1)], axis=1)
        cells, position = _distinct_rows(np.concatenate([faces.reshape(-1, size), given]))
        if len(above):
            signs = np.tile((-1) ** np.arange(size + 1), len(above))
            offsets = np.arange(len(above) + 1) * (size + 1)
            levels.append(Level(offsets, position[: above.size], signs, above.ravel()))
        above = cells
    return [edge_level(above), *reversed(levels)]


def polygon_levels(listed: Listed, loose: int = 0) -> list[Level]:
    """The polygons in the order and orientation given, and their edges from low to high.

    The last `loose` lists are edges and nodes, which need not lie on a polygon.
    """
    count, starts = len(listed.lengths) - loose, offsets_of(listed.lengths)
    others = listed.nodes[starts[count:-1][listed.lengths[count:] == 2, None] + np.arange(2)]
    listed = Listed(listed.nodes[: starts[count]], listed.lengths[:count], listed.labels)
    if (listed.lengths < 3).any():
        short = _named(listed, int(np.argmax(listed.lengths < 3)))
        raise ValueError(f"a polygon needs at least three nodes, but one is {short}")
    offsets = offsets_of(listed.lengths)
    following = np.arange(1, len(listed.nodes) + 1)
    following[offsets[1:] - 1] = offsets[:-1]
    sides = np.column_stack([listed.nodes, listed.nodes[following]])
    if (stays := sides[:, 0] == sides[:, 1]).any():
        polygon = _named(listed, int(np.searchsorted(offsets, np.argmax(stays), "right")) - 1)
        raise ValueError(f"the polygon {polygon} has a node twice in a row; list each corner once")
    edges, position = _distinct_rows(np.sort(np.concatenate([sides, others]), axis=1))
    signs = np.where(sides[:, 0] < sides[:, 1], 1, -1)
    return [edge_level(edges), Level(offsets, position[: len(sides)], signs, listed.nodes)]


def clique_levels(edges: np.ndarray, num_nodes: int, max_dim: int) -> list[Level]:
    """A simplex on every clique of a simple graph, whose edges keep their order and direction."""
    graph = nx.Graph(edges.tolist())
    later = {node: {other for other in graph[node] if other > node} for node in graph}
    cliques, growing = [], [((u, v), later[u] & later[v]) for u, v in np.sort(edges).tolist()]
    for _ in range(2, min(max_dim, MAX_SIMPLEX_NODES) + 1):
        growing = [((*c, v), common & later[v]) for c, common in growing for v in common]
        cliques += [clique for clique, _ in growing]
    if not cliques:
        return [edge_level(edges)]
    lists = [*edges.tolist(), *cliques]
    _, triangles, *rest = simplex_levels(read_cells(lists, num_nodes, "cliques"))
    given = np.lexsort(np.sort(edges).T[::-1])[triangles.faces]
    signs = triangles.signs * np.where(edges[given, 0] < edges[given, 1], 1, -1)
    return [edge_level(edges), triangles._replace(faces=given, signs=signs), *rest]
