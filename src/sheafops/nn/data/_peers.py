"""The graphs of networkx and of PyTorch Geometric, as arrays."""

import warnings
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse

from sheafops.nn.data._directions import simple_graph
from sheafops.nn.data._graph import Graph


def pyg_array(data: object, name: str) -> Any:
    """An attribute that holds a tensor on any device, as an array, or None if there is none."""
    value: Any = getattr(data, name, None)
    if value is None or scipy.sparse.issparse(value):
        return value
    if str(getattr(value, "dtype", "")) == "torch.bfloat16":  # NumPy has no such type.
        value = value.float()
    for step in ("detach", "cpu", "to_dense", "numpy"):
        value = getattr(value, step)() if hasattr(value, step) else value
    return np.asarray(value)


def pyg_graph(data: object, directed: bool) -> Graph:
    """The simple graph of a `Data` object."""
    x, y, arcs, weights = (pyg_array(data, n) for n in ("x", "y", "edge_index", "edge_weight"))
    if y is None or arcs is None:
        raise ValueError(
            f"this {type(data).__name__} has no {'y' if y is None else 'edge_index'}; give one "
            "homogeneous graph with edge_index and y, such as dataset[0]"
        )
    if arcs.ndim != 2 or len(arcs) != 2:
        raise ValueError(f"edge_index must have shape (2, edges), not {arcs.shape}")
    if y.shape[:1] in ((), (1,)):
        raise ValueError("y labels the whole graph, not its nodes; use a GraphCollection for that")
    features: Any = (
        scipy.sparse.eye_array(len(y)) if x is None else x[:, None] if x.ndim == 1 else x
    )
    if x is None:
        warnings.warn("there is no x, so each node gets a feature of its own", stacklevel=3)
    if getattr(data, "edge_attr", None) is not None:
        warnings.warn("edge_attr is not used; give weights as edge_weight", stacklevel=3)
    complex, directions = simple_graph(arcs.T, features.shape[0], weights, directed)
    return Graph(complex, features, directions=directions)


def pyg_masks(data: object, nodes: int) -> list[np.ndarray] | None:
    """Its three masks with a row for each split, where it has a column, or None."""
    masks = {name: pyg_array(data, name) for name in ("train_mask", "val_mask", "test_mask")}
    missing = [name for name, mask in masks.items() if mask is None]
    if len(missing) == len(masks):
        return None
    if missing:
        raise ValueError(f"there is no {missing[0]}; give all three masks, or pass splits=10")
    rows = [
        np.atleast_2d(mask.T if mask.shape[:1] == (nodes,) else mask) for mask in masks.values()
    ]
    # One test set may serve all the splits.
    return [np.repeat(mask, max(map(len, rows)), 0) if len(mask) == 1 else mask for mask in rows]


def networkx_arcs(graph: nx.Graph) -> np.ndarray:
    rows = {node: row for row, node in enumerate(graph)}
    arcs = np.array([(rows[u], rows[v]) for u, v in graph.edges()], np.int64).reshape(-1, 2)
    if graph.is_directed():
        return arcs
    warnings.warn("the graph is undirected, so every edge runs both ways", stacklevel=3)
    return np.concatenate([arcs, arcs[:, ::-1]])


def networkx_features(graph: nx.Graph, names: str | list[str] | None) -> object:
    if names is None:
        names = [n for n in ("features", "x") if nx.get_node_attributes(graph, n)][:1]
        if not names:
            return scipy.sparse.eye_array(len(graph))
    columns = []
    for name in names if np.iterable(names) and not isinstance(names, str) else [names]:
        for node in (node for node, attributes in graph.nodes.items() if name not in attributes):
            raise ValueError(f"node {node!r} has no attribute {name!r}; name one that all have")
        try:
            rows = np.array([np.ravel(a[name]) for a in graph.nodes.values()])
            if np.iscomplexobj(rows):
                raise TypeError
            columns.append(rows.astype(float))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"the attribute {name!r} must hold a real number, or as many of them, at every node"
            ) from error
    return np.concatenate([np.empty((len(graph), 0)), *columns], axis=1)
