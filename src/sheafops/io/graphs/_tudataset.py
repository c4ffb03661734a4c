"""Many graphs in the folder layout of TUDataset (Morris et al., 2020)."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from sheafops.io._doubts import doubt, reading
from sheafops.io._files import failures_named
from sheafops.io.graphs._layouts import collection_files
from sheafops.io.points._columns import listing
from sheafops.io.text._cells import Lines, decode, parse_columns, split_lines

if TYPE_CHECKING:
    from sheafops.nn import GraphCollection

_TASK = 'pass task="classification" or task="regression" (--task)'
_DEGREES = 32
_MANY_CLASSES = 20


def read_graphs(
    folder: str | os.PathLike[str],
    *,
    task: Literal["classification", "regression"] | None = None,
    splits: int = 10,
    seed: int = 0,
) -> "GraphCollection":
    """Read graphs in the layout of TUDataset. They are made simple and undirected.

    The features are the node attributes, followed by one for each value of the node labels. Where
    there are neither, they say whether the degree is 0, 1, …, or 31 and more, and give
    log(1 + degree).

    Args:
        folder: It holds `NAME_A.txt`, `NAME_graph_indicator.txt`, `NAME_graph_labels.txt` or
            `NAME_graph_attributes.txt`, and perhaps `NAME_node_labels.txt` and
            `NAME_node_attributes.txt`.
        task: By default graph labels are classes and graph attributes are targets. It must be given
            if there are both, or if the labels look like amounts.
        splits: How many splits to make.
        seed: The seed of the splits.

    Raises:
        ValueError: If a file is missing, damaged or at odds with another, or the task is unclear.

    Warns:
        UserWarning: If the edges have labels or attributes, which are not used.

    Examples:
        >>> import pathlib, tempfile
        >>> from sheafops.io import read_graphs
        >>> files = {"A": "1,2 3,4", "graph_indicator": "1 1 2 2 3", "graph_labels": "1 1 -1"}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name, rows in files.items():
        ...         _ = pathlib.Path(folder, f"TOY_{name}.txt").write_text(rows.replace(" ", "\\n"))
        ...     read_graphs(folder)
        <GraphCollection: 3 graphs, 5 nodes, 2 edges, 33 features, 2 classes, 10 splits>
    """
    from sheafops._base.checks import choice
    from sheafops.nn import Graph, GraphCollection
    from sheafops.nn.internal import as_batch
    from sheafops.topology import CellComplex

    if task is not None:
        choice(task, "task", ("classification", "regression"))
    with reading(folder) as path:
        files = _files(path)
        owners = _owners(files["graph_indicator"])
        order, count = np.argsort(owners, kind="stable"), int(owners.max()) + 1
        edges = np.argsort(order)[_edges(files["A"], owners)]
        complex = CellComplex.from_edges(edges, len(owners), simple=True)
        features = _features(files, len(owners))
        if features is None:
            features = _of_degrees(np.asarray(complex.edges), len(owners))
        else:
            features = features[order]
        unused = [files[n].name for n in ("edge_labels", "edge_attributes") if files[n].exists()]
        if unused:
            doubt(f"the networks take no features on edges, so they ignore {listing(unused)}")
        graph = as_batch(Graph(complex, features), owners[order], count)
        labels, targets = _goals(files, count, task)
        return GraphCollection(graph, labels=labels, targets=targets, splits=splits, seed=seed)


def _files(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise ValueError("there is no such folder; give the one that holds NAME_A.txt, unzipped")
    found = collection_files(folder)
    if len(found) != 1:
        raise ValueError(
            f"it holds {len(found)} files NAME_graph_indicator.txt; give the folder of one data set"
        )
    kinds = [f"{o}_{k}" for o in ("graph", "node", "edge") for k in ("labels", "attributes")]
    stem = found[0].name.removesuffix("graph_indicator.txt")
    return {n: found[0].with_name(f"{stem}{n}.txt") for n in ("A", "graph_indicator", *kinds)}


def _table(file: Path, rows: int | None = None, *, whole: bool = False) -> np.ndarray:
    """Finite numbers, with as many on every line."""
    with failures_named(f"{file.name}:"):
        lines = split_lines(decode(file.read_bytes()).replace(",", " ")).where(str.strip)
        values = _parsed(lines) if lines.text else np.empty((0, 2))
    is_bad = ~np.isfinite(values) | (whole & (values != values.round()))
    for row, column in np.argwhere(is_bad)[:1]:
        raise ValueError(
            f"line {lines.numbers[row]} of {file.name} has {values[row, column]} where a "
            f"{'whole' if whole else 'finite'} number belongs; correct it"
        )
    if rows is not None and len(values) != rows:
        unit = "graphs" if "_graph_" in file.name[-22:] else "nodes"
        raise ValueError(
            f"{file.name} has {len(values)} lines for {rows} {unit}; give one line for each"
        )
    return values


def _parsed(lines: Lines) -> np.ndarray:
    try:
        return np.loadtxt(lines.text, comments=None, ndmin=2)
    except ValueError:  # Name the line at fault.
        return parse_columns(lines, range(max(len(line.split()) for line in lines.text)), ".")


def _owners(file: Path) -> np.ndarray:
    """The graph of each node, from 0."""
    table = _table(file, whole=True)
    numbers = np.unique(table)
    if table.shape[1] != 1 or not np.array_equal(numbers, 1 + np.arange(len(numbers))):
        raise ValueError(
            f"{file.name} must give each node's graph on a line of its own; number the graphs "
            "from 1, and skip none"
        )
    return table[:, 0].astype(np.int64) - 1


def _edges(file: Path, owners: np.ndarray) -> np.ndarray:
    table = _table(file, whole=True)
    if table.shape[1] != 2:
        raise ValueError(f"{file.name} has {table.shape[1]} numbers on a line; give two nodes")
    for node in table[(table < 1) | (table > len(owners))][:1]:
        raise ValueError(f"{file.name} names node {node:.0f}; number them from 1 to {len(owners)}")
    edges = table.astype(np.int64) - 1
    for tail, head in edges[owners[edges[:, 0]] != owners[edges[:, 1]]][:1] + 1:
        raise ValueError(
            f"{file.name} joins the nodes {tail} and {head} of different graphs; number the nodes "
            "from 1 through all the graphs"
        )
    return edges


def _features(files: dict[str, Path], nodes: int) -> np.ndarray | None:
    blocks = [_table(files["node_attributes"], nodes)] if files["node_attributes"].exists() else []
    if files["node_labels"].exists():
        for column in _table(files["node_labels"], nodes, whole=True).T:
            values, codes = np.unique(column, return_inverse=True)
            blocks.append(_one_hot(codes, len(values)))
    return np.concatenate(blocks, axis=1) if blocks else None


def _of_degrees(edges: np.ndarray, nodes: int) -> np.ndarray:
    degrees = np.bincount(edges.ravel(), minlength=nodes)
    logs = np.log1p(degrees).astype(np.float32)
    return np.column_stack([_one_hot(np.minimum(degrees, _DEGREES - 1), _DEGREES), logs])


def _one_hot(codes: np.ndarray, width: int) -> np.ndarray:
    return (codes[:, None] == np.arange(width)).astype(np.float32)


def _goals(
    files: dict[str, Path], count: int, task: str | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The labels or the targets."""
    labels, targets = files["graph_labels"], files["graph_attributes"]
    if not labels.exists() and not targets.exists():
        raise ValueError(f"it has nothing to predict; add {labels.name} or {targets.name}")
    if task is None and labels.exists() and targets.exists():
        raise ValueError(f"it has both {labels.name} and {targets.name}; {_TASK}")
    if task == "regression" or (task is None and targets.exists()):
        values = _table(targets if targets.exists() else labels, count)
        return None, values[:, 0] if values.shape[1] == 1 else values
    file = labels if labels.exists() else targets
    values = _table(file, count)
    if values.shape[1] > 1 or (values % 1).any():
        raise ValueError(
            f'{file.name} does not hold one whole number for each graph; pass task="regression" '
            "(--task regression) to predict its values"
        )
    if task is None and (classes := len(np.unique(values))) > min(_MANY_CLASSES, max(count / 2, 2)):
        raise ValueError(f"{file.name} has {classes} values, which may be amounts; {_TASK}")
    return values[:, 0].astype(np.int64), None
