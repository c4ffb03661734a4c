"""The text layout of Geom-GCN: a table of nodes, a table of edges, and an archive per split."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ._graphs_npz import Contents, load_arrays, pick

NODES, _EDGES = "out1_node_feature_label.txt", "out1_graph_edges.txt"
_MASKS = ("train_mask", "val_mask", "test_mask")
_MOST_FEATURES = 2**24


def read_folder(folder: Path) -> Contents:
    header, rows = _table(folder / NODES, "\t", ("node", "features", "label"))
    if not rows:
        raise ValueError(f"{NODES} lists no nodes; export it again")
    ids = np.array([_numbers([row[0]], np.int64, NODES, line)[0] for line, row in rows])
    order = np.argsort(ids)
    ids, rows = ids[order], [rows[i] for i in order]
    for repeated in ids[1:][np.diff(ids) == 0][:1]:
        raise ValueError(f"{NODES} lists node {repeated} twice; keep one row for each node")
    labels = np.array([_numbers([row[2]], np.int64, NODES, line)[0] for line, row in rows])
    return Contents(_features(header, rows), labels, _edges(folder, ids), _masks(folder, len(ids)))


def _table(
    path: Path, separator: str | None, columns: tuple[str, ...]
) -> tuple[str, list[tuple[int, list[str]]]]:
    """The header, if there is one, and the number and fields of every other line."""
    if not path.is_file():
        raise ValueError(f"the folder has no {path.name}; give one in the Geom-GCN layout")
    lines = path.read_text("utf-8-sig", "replace").split("\n")
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    has_header = numbered and not re.match(r"\s*[-+]?\d", numbered[0][1])
    header = numbered.pop(0)[1] if has_header else ""
    rows = [(number, line.strip().split(separator)) for number, line in numbered]
    for number, fields in rows:
        if len(fields) != len(columns):
            raise ValueError(
                f"line {number} of {path.name} has {len(fields)} fields; "
                f"it needs {', '.join(columns)}, separated by tabs"
            )
    return header, rows


def _numbers(fields: list[str], dtype: type, name: str, line: int) -> np.ndarray:
    try:
        return np.array(fields, dtype)
    except (ValueError, OverflowError):
        kind = "whole number" if dtype is np.int64 else "number"
        raise ValueError(
            f"line {line} of {name} has something else where a {kind} belongs"
        ) from None


def _features(header: str, rows: list[tuple[int, list[str]]]) -> Any:
    """Rows list every feature's value or, if the header counts them, the indices of the ones."""
    lists = [
        _numbers(row[1].split(",") if row[1].strip() else [], np.float64, NODES, line)
        for line, row in rows
    ]
    lengths, declared = (
        np.array([len(values) for values in lists]),
        re.search(r"amount:\s*(\d+)", header),
    )
    is_even = (lengths == lengths[0]).all()
    if is_even and (declared is None or 0 <= lengths[0] - int(declared[1]) <= 1):
        return np.stack(lists)
    indices = np.concatenate(lists)
    if declared is None:
        odd = int(np.argmax(lengths != np.bincount(lengths).argmax()))
        raise ValueError(
            f"line {rows[odd][0]} of {NODES} has {lengths[odd]} features, unlike most; if rows "
            "list indices, name the column feature(feature_amount:N) in the header"
        )
    width = max(int(declared[1]), indices.max(initial=0) + 1)
    if not ((indices >= 0) & (indices == indices.round())).all() or width > _MOST_FEATURES:
        raise ValueError(
            f"the header of {NODES} announces feature indices, "
            f"which must be whole numbers from 0 to {_MOST_FEATURES - 1}"
        )
    entries = np.repeat(np.arange(len(rows)), lengths), indices.astype(np.int64)
    counts = scipy.sparse.csr_array((np.ones(len(indices)), entries), (len(rows), int(width)))
    return counts.minimum(1)


def _edges(folder: Path, ids: np.ndarray) -> np.ndarray:
    _, rows = _table(folder / _EDGES, None, ("node", "node"))
    pairs = [_numbers(row, np.int64, _EDGES, line) for line, row in rows]
    named = np.array(pairs, np.int64).reshape(-1, 2)
    edges = np.minimum(np.searchsorted(ids, named), len(ids) - 1)
    for row, end in np.argwhere(ids[edges] != named)[:1]:
        raise ValueError(
            f"line {rows[row][0]} of {_EDGES} names node {named[row, end]}, which {NODES} lacks"
        )
    return edges


def _masks(folder: Path, nodes: int) -> list[np.ndarray] | None:
    found = [re.fullmatch(r"([^.].*_split.*?)(\d+)\.npz", p.name) for p in folder.iterdir()]
    names = sorted((match[1], int(match[2]), match[0]) for match in found if match)
    if len({stem for stem, _, _ in names}) > 1:
        raise ValueError(f"it mixes the splits {names[0][2]} and {names[-1][2]}; keep one family")
    splits = []
    for *_, name in names:
        splits.append(pick(load_arrays(folder / name, _MASKS), _MASKS, folder / name))
        if any(mask.shape != (nodes,) for mask in splits[-1]):
            raise ValueError(f"the masks in {name} need one entry for each of the {nodes} nodes")
    return [np.stack(masks) for masks in zip(*splits, strict=True)] or None
