"""Reading graphs, in the layouts that users have, into rows of (tail, head)."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse

from sheafops._base.checks import whole_number
from sheafops._base.host import Numbers, Values, array_module, is_concrete, real_array
from sheafops.sparse.internal import MAX_ENTRIES, add_at


class EdgeList(NamedTuple):
    num_nodes: int
    edges: np.ndarray
    weights: Numbers | None


def node_indices(array: np.ndarray, num_nodes: int | None, what: str) -> tuple[np.ndarray, int]:
    """The array as checked int32 indices, and the number of nodes."""
    is_whole = array.dtype.kind == "f" and bool((array == np.round(array)).all())
    if array.size and not (array.dtype.kind in "iu" or is_whole):
        raise ValueError(
            f"{what} must hold whole-number node indices, not {array.dtype}; "
            "for nodes with other labels, use CellComplex.from_networkx"
        )
    limit = MAX_ENTRIES - 1 if num_nodes is None else whole_number(num_nodes, "num_nodes")
    if limit >= MAX_ENTRIES:
        raise ValueError(f"a complex has at most {MAX_ENTRIES - 1:,} nodes, not {limit:,}")
    if array.size and not 0 <= array.min() <= array.max() < limit:
        bad = array[(array < 0) | (array >= limit)][0]
        raise ValueError(f"{what} name the node {bad}, out of the range 0 to {limit - 1}")
    count = limit if num_nodes is not None else int(array.max()) + 1 if array.size else 0
    return np.array(array, np.int32, order="C"), count


def read_edges(edges: Any, num_nodes: int | None, weights: Values | None) -> EdgeList:
    if isinstance(edges, nx.Graph):
        raise ValueError("this is a networkx graph: use CellComplex.from_networkx")
    if hasattr(edges, "todense") and not scipy.sparse.issparse(edges):
        raise ValueError(f"give an adjacency matrix as a SciPy array, not {type(edges).__name__}")
    if scipy.sparse.issparse(edges):
        if weights is not None:
            raise ValueError("an adjacency matrix holds its own weights; leave weights= out")
        return _read_adjacency(edges, num_nodes)
    edges = edges if hasattr(edges, "shape") or not hasattr(edges, "__iter__") else list(edges)
    if not isinstance(edges, list) and not is_concrete(edges):
        raise ValueError(
            "edges cannot be traced: build the CellComplex outside jit and pass it as an argument"
        )
    try:
        array = np.asarray(edges)
    except (TypeError, ValueError) as error:
        raise ValueError("edges must be pairs (tail, head) of node indices") from error
    if array.shape == (0,):
        array = array.reshape(0, 2)
    if array.ndim != 2 or 2 not in array.shape:
        raise ValueError(
            f"edges must have shape (m, 2) or (2, m), not {array.shape}; "
            "give an adjacency matrix as a SciPy sparse array, and weights as weights="
        )
    pairs, count = node_indices(array if array.shape[1] == 2 else array.T, num_nodes, "the edges")
    return EdgeList(
        count, pairs, None if weights is None else edge_values(weights, len(pairs), "weights")
    )


def edge_values(values: Values, num_edges: int, what: str) -> Numbers:
    array = real_array(values, f"the {what}")
    if array.shape != (num_edges,):
        raise ValueError(
            f"the {what} must have shape ({num_edges},), one per edge, not {array.shape}"
        )
    return array


def _read_adjacency(matrix: Any, num_nodes: int | None) -> EdgeList:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"an adjacency matrix must be square, not {matrix.shape}")
    if num_nodes not in (None, matrix.shape[0]):
        raise ValueError(f"num_nodes is {num_nodes}, but the matrix has {matrix.shape[0]} rows")
    if matrix.dtype.kind in "iu":  # Repeated entries of a small type would wrap round as they add.
        matrix = scipy.sparse.coo_array(matrix)
        matrix = scipy.sparse.coo_array((matrix.data.astype(float), matrix.coords), matrix.shape)
    matrix = scipy.sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.data = real_array(matrix.data, "the adjacency matrix's entries")
    matrix.eliminate_zeros()
    rounding = 16 * np.finfo(matrix.dtype).eps
    is_symmetric = not (abs(matrix - matrix.T) > rounding * abs(matrix)).nnz
    coo = matrix.tocoo()
    keep = coo.row <= coo.col if is_symmetric else slice(None)
    edges = np.column_stack([coo.row[keep], coo.col[keep]]).astype(np.int32)
    return EdgeList(matrix.shape[0], edges, None if (coo.data == 1).all() else coo.data[keep])


def read_networkx(graph: object, weight: str | None) -> EdgeList:
    if not isinstance(graph, nx.Graph):
        raise ValueError(f"expected a networkx graph, not {type(graph).__name__}; see from_edges")
    row = {node: i for i, node in enumerate(graph)}
    listed = list(graph.edges(data=True))
    edges = np.array([(row[u], row[v]) for u, v, _ in listed], np.int32).reshape(-1, 2)
    if weight is None or not any(weight in data for _, _, data in listed):
        return EdgeList(len(row), edges, None)
    values = [data.get(weight, 1) for _, _, data in listed]
    what = f"edge attribute {weight!r} (pass weight=None to ignore it)"
    return EdgeList(len(row), edges, edge_values(np.array(values), len(edges), what))


def simplified(graph: EdgeList) -> EdgeList:
    """Drop loops, and keep the first of the edges that join two nodes, with their mean weight."""
    ends = graph.edges.astype(np.int64)
    keys = ends.min(axis=1, initial=graph.num_nodes) * graph.num_nodes + ends.max(axis=1, initial=0)
    _, first, slot, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    kept = np.sort(first[ends[first, 0] != ends[first, 1]])
    weights = graph.weights
    if weights is not None:
        totals = add_at(weights, slot, len(first))
        weights = (totals / array_module(totals).asarray(counts, totals.dtype))[slot[kept]]
    return EdgeList(graph.num_nodes, graph.edges[kept], weights)
