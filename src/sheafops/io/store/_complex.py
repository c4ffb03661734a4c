"""The stored form of a cell complex: its labels, edges and higher cells."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from sheafops.io._files import failures_named
from sheafops.io.store._archive import Arrays, Record, damaged, field
from sheafops.io.store._values import decode_value, encode_value
from sheafops.topology import CellComplex
from sheafops.topology.internal import (
    MAX_SIMPLEX_NODES,
    Level,
    edge_level,
    edge_values,
    from_levels,
    level_of,
)


def encode_complex(complex: CellComplex, arrays: Arrays, path: str) -> Record:
    cells = []
    for k in range(2, complex.dim + 1):
        level = level_of(complex, k)
        parts = {"offsets": level.offsets, "faces": level.faces}
        parts |= {"signs": level.signs, "nodes": level.corners}
        cells.append({key: arrays.put(f"{path}.cells{k}.{key}", a) for key, a in parts.items()})
    weights = complex.weights
    return {
        "kind": "complex",
        "labels": _encode_labels(complex.labels, arrays, path),
        "edges": arrays.put(f"{path}.edges", complex.edges),
        "weights": None if weights is None else arrays.put(f"{path}.weights", weights),
        "cells": cells,
    }


def decode_complex(record: Record, arrays: Arrays) -> CellComplex:
    labels, edges = _decode_labels(record, arrays), arrays.integers(record, "edges", 2)
    if edges.shape[1] != 2 or not _in_range(edges, len(labels)):
        raise damaged("the edges are not pairs of nodes")
    levels, cells = [edge_level(edges)], field(record, "cells", list)
    if len(cells) > MAX_SIMPLEX_NODES:
        raise damaged(f"it claims cells of dimension {len(cells) + 1}")
    for k, entry in enumerate(cells, start=2):
        parts = (arrays.integers(entry, key) for key in ("offsets", "faces", "signs", "nodes"))
        levels.append(Level(*parts))
        _check_sizes(k, levels[-1], levels[-2], len(labels), is_simplicial=len(cells) > 1)
        _check_boundaries(k, levels[-1], levels[-2])
    weights = field(record, "weights", dict, type(None))
    if weights is not None:
        weights = edge_values(arrays.reals(weights), len(edges), "edge weights")
    return from_levels(levels, labels, weights)


def _encode_labels(labels: Sequence[Hashable], arrays: Arrays, path: str) -> Record | list:
    """Even the labels 0, 1, 2, ... are written out, so that a file's size bounds its nodes."""
    if all(type(label) is int and abs(label) < 2**31 for label in labels):
        return arrays.put(f"{path}.labels", np.array(labels, np.int32))
    encoded = []
    for row, label in enumerate(labels):
        with failures_named(f"in the label of node {row},"):
            encoded.append(encode_value(label))
    return encoded


def _decode_labels(record: Record, arrays: Arrays) -> Sequence[Hashable]:
    if isinstance(field(record, "labels", dict, list), list):
        labels = [decode_value(label) for label in record["labels"]]
    else:
        numbers = arrays.integers(record, "labels")
        if np.array_equal(numbers, np.arange(len(numbers))):
            return range(len(numbers))
        labels = numbers.tolist()
    if len(set(labels)) < len(labels):
        raise damaged("two nodes have the same label")
    return labels


def _in_range(indices: np.ndarray, count: int) -> bool:
    return bool(((indices >= 0) & (indices < count)).all())


def _check_sizes(k: int, level: Level, below: Level, num_nodes: int, is_simplicial: bool) -> None:
    offsets, total = level.offsets, len(level.faces)
    lengths = np.diff(offsets)
    if not (
        len(offsets)
        and (offsets[0], offsets[-1]) == (0, total)
        and len(level.signs) == len(level.corners) == total
        and _in_range(offsets, total + 1)
        and (lengths == k + 1 if is_simplicial else lengths >= 3).all()
        and _in_range(level.faces, len(below.offsets) - 1)
        and _in_range(level.corners, num_nodes)
        and (np.abs(level.signs) == 1).all()
    ):
        raise damaged(f"the {k}-cells have sizes, faces, signs or nodes out of range")


def _check_boundaries(k: int, level: Level, below: Level) -> None:
    """A boundary has no boundary, and each node of a k-cell lies on k of its faces."""
    if not len(level.faces):
        return

    width = max(below.faces.max(), below.corners.max(), level.corners.max()) + 1
    signed = _matrix(level, level.signs, level.faces, len(below.offsets) - 1)
    unsigned = _matrix(level, 1, level.faces, len(below.offsets) - 1)
    twice = scipy.sparse.csr_array(signed @ _matrix(below, below.signs, below.faces, width))
    nodes = unsigned @ _matrix(below, 1, below.corners, width)
    if twice.count_nonzero() or (nodes - _matrix(level, k, level.corners, width)).count_nonzero():
        raise damaged(f"the faces of the {k}-cells do not close up around their nodes")


def _matrix(level: Level, data: ArrayLike, at: np.ndarray, width: int) -> scipy.sparse.csr_array:
    entries = (np.full(len(at), data, np.int64), at, level.offsets)
    return scipy.sparse.csr_array(entries, shape=(len(level.offsets) - 1, width), copy=True)
