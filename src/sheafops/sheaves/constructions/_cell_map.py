"""Maps between complexes: where each cell and each incidence goes, given where the nodes go."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sheafops._base.host import offsets_of
from sheafops.sheaves.constructions._construct import incidences
from sheafops.topology import CellComplex
from sheafops.topology.internal import cell_index, cell_name, level_of, signs_of

# The image of an incidence whose face and cell land on the same cell.
COLLAPSED = -1


class CellMap(NamedTuple):
    """For each degree, the images of the source's cells and of its incidences.

    The target's cells are numbered through all dimensions from the nodes up, and so are its
    incidences.
    """

    cells: list[np.ndarray]
    entries: list[np.ndarray]


def first_cells(complex: CellComplex) -> np.ndarray:
    """Where each dimension starts, when cells are numbered through all of them."""
    return offsets_of(np.array([complex.num_cells(k) for k in range(complex.dim + 1)]))


def first_entries(complex: CellComplex) -> np.ndarray:
    """Where each degree starts, when incidences are numbered through all of them."""
    return offsets_of(np.array([len(signs_of(complex, k)) for k in range(complex.dim)]))


def node_rows(complex: CellComplex, labels: Any) -> np.ndarray:
    """The rows of the nodes with these labels."""
    try:
        listed = list(labels.tolist() if hasattr(labels, "tolist") else labels)
        rows = {label: row for row, label in enumerate(complex.labels)}
        if _has_booleans(listed) and not _has_booleans(rows):  # True would pass for the node 1.
            raise ValueError("nodes must be given by label, not by a mask; see np.flatnonzero")
        return np.array([rows[label] for label in listed], np.int64)
    except KeyError as error:
        raise ValueError(f"the complex has no node {error.args[0]!r}; see its .labels") from None
    except TypeError:
        raise ValueError("nodes must be given as a flat list of their labels") from None


def _has_booleans(labels: Iterable[object]) -> bool:
    return not {bool, np.bool_}.isdisjoint(map(type, labels))


def read_node_map(
    source: CellComplex, target: CellComplex, nodes: Iterable[Hashable]
) -> np.ndarray:
    if isinstance(nodes, Mapping):
        if missing := [label for label in source.labels if label not in nodes]:
            raise ValueError(f"the map gives no image for the node {missing[0]!r}; add one")
        nodes = [nodes[label] for label in source.labels]
    rows = node_rows(target, nodes)
    if len(rows) != source.num_cells(0):
        raise ValueError(
            f"the map needs an image for each of the {source.num_cells(0)} nodes, not {len(rows)}"
        )
    return rows


def extend(
    source: CellComplex,
    target: CellComplex,
    nodes: np.ndarray,
    edges: object = None,
    *,
    is_inclusion: bool = False,
) -> CellMap:
    """Extend a map of nodes to all cells. An inclusion matches parallel edges in order."""
    ends = nodes[np.asarray(source.edges)]
    images = _edge_images(source, target, ends, edges, is_inclusion)
    kept, found = images != COLLAPSED, images[images != COLLAPSED]
    flipped = np.asarray(target.edges)[found, 0] != ends[kept, 0]
    entries = np.full(ends.shape, COLLAPSED)
    entries[kept] = 2 * found[:, None] + (np.array([False, True]) ^ flipped[:, None])
    cells = np.where(kept, target.num_cells(0) + images, ends[:, 0])
    result = CellMap([nodes, cells], [entries.ravel()])
    for k in range(2, source.dim + 1):
        result.cells.append(_higher_images(source, target, k, result, is_inclusion))
        result.entries.append(_higher_entries(source, target, k, result))
    return result


def _lookup(table: np.ndarray, keys: np.ndarray, in_order: bool) -> tuple[np.ndarray, np.ndarray]:
    """A row of `table` that holds each key, and how many do.

    With `in_order`, the j-th repeat of a key can match only its j-th repeat in the table.
    """
    order = np.argsort(table, kind="stable")
    low, high = (np.searchsorted(table[order], keys, side) for side in ("left", "right"))
    if in_order:
        ranked = np.argsort(keys, kind="stable")
        low[ranked] += np.arange(len(keys)) - np.searchsorted(keys[ranked], keys[ranked])
        high = np.clip(high, low, low + 1)
    return np.append(order, 0)[np.minimum(low, len(order))], high - low


def _edge_images(
    source: CellComplex, target: CellComplex, ends: np.ndarray, given: object, is_inclusion: bool
) -> np.ndarray:
    key = np.array([target.num_cells(0), 1], np.int64)
    table = np.asarray(target.edges) @ key
    images, counts = _lookup(table, ends @ key, is_inclusion)
    back = (counts == 0) & ~(is_inclusion & np.isin(ends @ key, table))
    images[back], counts[back] = _lookup(table, ends[back, ::-1] @ key, is_inclusion)
    if not is_inclusion:
        tails, heads = np.asarray(source.edges).T
        collapses = (ends[:, 0] == ends[:, 1]) & ((tails != heads) | (counts == 0))
        images[collapses], counts[collapses] = COLLAPSED, 1
    for row, image in _given_edges(source, target, ends, given):
        images[row], counts[row] = image, 1
    if (counts != 1).any():
        row = int(np.argmax(counts != 1))
        pair = tuple(target.labels[node] for node in ends[row])
        problem = (
            f"{counts[row]} edges join them; choose one with edges={{edge: image}}"
            if counts[row]
            else "no edge there joins them; add one, or map the nodes differently"
        )
        raise ValueError(
            f"the ends of the edge {source.cells(1)[row]!r} go to {pair!r}, but {problem}"
        )
    return images


def _given_edges(
    source: CellComplex, target: CellComplex, ends: np.ndarray, given: object
) -> list[tuple[int, int]]:
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise ValueError(f"edges must be a dict {{edge: image}}, not {type(given).__name__}")
    ours, theirs, targets, found = (
        cell_index(source, 1),
        cell_index(target, 1),
        np.asarray(target.edges),
        [],
    )
    for edge, image in given.items():
        row = ours.locate(edge)[0]
        image = tuple(image) if isinstance(image, list) else image
        to = COLLAPSED if image is None else theirs.locate(image)[0]
        if sorted(ends[row]) != ([ends[row, 0]] * 2 if image is None else sorted(targets[to])):
            pair = tuple(target.labels[node] for node in ends[row])
            raise ValueError(f"the edge {edge!r} cannot go to {image!r}: its ends go to {pair!r}")
        found.append((row, to))
    return found


def _node_sets(
    complex: CellComplex, k: int, nodes: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each k-cell, a hash of the set of its nodes' images, and the size of that set."""
    cells, count = incidences(complex, k - 1)[0].astype(np.int64), complex.num_cells(k)
    pairs = np.unique(cells * len(codes) + nodes[level_of(complex, k).corners])
    cells, members = np.divmod(pairs, max(len(codes), 1))
    hashes = np.zeros(count, np.uint64)
    np.add.at(hashes, cells, codes[members])
    return hashes, np.bincount(cells, minlength=count)


def _higher_images(
    source: CellComplex, target: CellComplex, k: int, known: CellMap, is_inclusion: bool
) -> np.ndarray:
    """The cell spanned by each k-cell's nodes. `_higher_entries` would catch a clash of hashes."""
    rows = np.arange(target.num_cells(0))
    codes = np.random.default_rng(0).integers(2**64, size=len(rows), dtype=np.uint64)
    table = [_node_sets(target, j, rows, codes)[0] for j in range(2, target.dim + 1)]
    hashes, sizes = _node_sets(source, k, known.cells[0], codes)
    images, counts = _lookup(np.concatenate([codes[:0], *table]), hashes, is_inclusion)
    images += first_cells(target)[2]
    if not is_inclusion:  # A cell that lands on a node or an edge goes where its top face goes.
        cells, faces = incidences(source, k - 1)
        highest = np.zeros(len(images), np.int64)
        np.maximum.at(highest, cells, known.cells[k - 1][faces])
        images, counts = np.where(sizes <= 2, highest, images), np.where(sizes <= 2, 1, counts)
    if (counts != 1).any():
        row = int(np.argmax(counts != 1))
        raise ValueError(
            f"the nodes of the {cell_name(k)} {source.cells(k)[row]!r} must go to those of one "
            f"cell, but {counts[row]} cells have them; map only the graph, K.skeleton(1)"
        )
    return images


def _higher_entries(source: CellComplex, target: CellComplex, k: int, known: CellMap) -> np.ndarray:
    first = first_cells(target)
    pairs = [incidences(target, j) for j in range(target.dim)]
    table = [(first[j + 1] + c) * first[-1] + first[j] + f for j, (c, f) in enumerate(pairs)]
    cells, faces = incidences(source, k - 1)
    upper, lower = known.cells[k][cells], known.cells[k - 1][faces]
    entries, counts = _lookup(np.concatenate(table), upper * first[-1] + lower, False)
    if (lost := (counts == 0) & (upper != lower)).any():
        face, cell = source.cells(k - 1)[faces[lost][0]], source.cells(k)[cells[lost][0]]
        raise ValueError(
            f"the face {face!r} of {cell!r} goes neither to that cell's image nor to a face of it "
            "one dimension down; split polygons into triangles, or map only K.skeleton(1)"
        )
    return np.where(upper == lower, COLLAPSED, entries)
