"""A graph with features, as networks take it, and batches of such graphs."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from sheafops._base.checks import choice, whole_number
from sheafops._base.guard import require
from sheafops._base.host import array_module, is_concrete, on_device, stored
from sheafops.nn._inputs import floats
from sheafops.nn.data._connection import local_transports
from sheafops.nn.data._directions import read_directions
from sheafops.nn.data._features import read_features
from sheafops.sparse.internal import BlockSparse
from sheafops.topology import CellComplex
from sheafops.topology.internal import require_complex


@final
class Graph(eqx.Module):
    """The input of a network: a graph, and a row of features for each node.

    It is a pytree, so graphs of the same sizes share compiled code. An edge of weight w has its
    restriction maps scaled by √w. Every row of the complex's edges counts as an edge: for a list
    that holds both directions, build the complex with `simple=True`.

    Args:
        complex: A `CellComplex` of dimension 1, with no negative weights.
        features: Shape (nodes, features). A SciPy or JAX sparse array stays sparse, which is much
            faster for bags of words; its number of entries is then one of the graph's sizes.
        directions: For a directed graph with adjacency matrix A, the number A_uv − A_vu for each
            edge with tail u and head v: 1, −1, or 0 where both arcs exist.

    Attributes:
        directions: As given, or None for an undirected graph.
        membership: The graph of a batch that each node belongs to; `num_graphs` for padding.
        num_graphs: 1, unless this is a batch.
        transports: The orthogonal matrices of `with_connection`, one for each edge, or None.

    Examples:
        >>> import sheafops as so
        >>> pair = so.nn.Graph(so.CellComplex.from_edges([(0, 1)]), [[1.0], [3.0]])
        >>> path = so.nn.Graph(so.CellComplex.from_edges([(0, 1), (1, 2)]), [[4.0], [5.0], [9.0]])
        >>> batch = so.nn.Graph.batch([pair, path], num_nodes=8, num_edges=8)
        >>> batch.pool(batch.features).tolist()
        [[2.0], [6.0]]
    """

    complex: CellComplex
    _features: Float[Array, "nodes features"] | BlockSparse
    membership: Int[Array, " nodes"]
    num_graphs: int = eqx.field(static=True)
    transports: Float[Array, "edges stalk stalk"] | None
    directions: Float[Array, " edges"] | None

    def __init__(
        self, complex: CellComplex, features: object, *, directions: object = None
    ) -> None:
        require_complex(complex)
        if complex.dim > 1:
            raise ValueError("a network runs on nodes and edges alone: pass complex.skeleton(1)")
        weights = complex.weights
        if weights is not None:
            message = "edge weights must not be negative; build the complex without them"
            is_negative = array_module(weights).asarray(weights) < 0
            checked = require(weights, is_negative, ValueError, message)
            complex = eqx.tree_at(lambda K: K.weights, complex, checked)
        self.complex, self._features = complex, read_features(features, complex.num_cells(0))
        self.membership = on_device(np.zeros(complex.num_cells(0), np.int32))
        self.num_graphs, self.transports = 1, None
        edges = complex.num_cells(1)
        self.directions = None if directions is None else read_directions(directions, edges)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"directions": None} | state)  # Older pickles have no directions.

    @property
    def features(self) -> Float[Array, "nodes features"]:
        """The features as a dense array."""
        if isinstance(self._features, BlockSparse):
            rows, values = self._features.pattern.rows, self._features.values
            zeros = jnp.zeros(self._features.pattern.shape, values.dtype)
            return zeros.at[rows.entry_rows(), rows.columns].add(values)
        return self._features

    @property
    def num_features(self) -> int:
        """The number of features of each node."""
        matrix = self._features
        return (matrix.pattern if isinstance(matrix, BlockSparse) else matrix).shape[1]

    @property
    def mask(self) -> Bool[Array, " nodes"]:
        """Which nodes are real rather than padding."""
        return self.membership < self.num_graphs

    @classmethod
    def batch(
        cls,
        graphs: Sequence["Graph"],
        *,
        num_nodes: int | None = None,
        num_edges: int | None = None,
        num_graphs: int | None = None,
    ) -> "Graph":
        """The disjoint union of graphs, in order, padded at the end to the given totals.

        Padding is made of isolated nodes, edges of weight zero and empty graphs, and changes
        neither values nor gradients. Batches with the same totals share compiled code. Beside a
        directed graph, the edges of an undirected one run both ways.
        """
        graphs = _batchable(graphs)
        sizes = np.array([[g.complex.num_cells(k) for k in (0, 1)] for g in graphs])
        nodes = _padding(num_nodes, sizes[:, 0].sum(), "num_nodes")
        edges = _padding(num_edges, sizes[:, 1].sum(), "num_edges")
        slots = len(graphs) + _padding(num_graphs, len(graphs), "num_graphs")
        starts = np.cumsum(sizes[:, 0]) - sizes[:, 0]
        ends = [np.asarray(g.complex.edges) + at for g, at in zip(graphs, starts, strict=True)]
        weights = [
            np.ones(m) if g.complex.weights is None else g.complex.weights
            for g, m in zip(graphs, sizes[:, 1], strict=True)
        ]
        union = CellComplex.from_edges(
            _joined(ends, edges), int(sizes[:, 0].sum()) + nodes, weights=_joined(weights, edges)
        )
        features = [g._host_features() for g in graphs]
        dense = [f.toarray() if scipy.sparse.issparse(f) else f for f in features]
        membership = np.repeat([*range(len(graphs)), slots], [*sizes[:, 0], nodes])
        transports = [g.transports for g in graphs]
        arrows = [
            np.zeros(m) if g.directions is None else g.directions
            for g, m in zip(graphs, sizes[:, 1], strict=True)
        ]
        is_directed = any(g.directions is not None for g in graphs)
        directions = _joined(arrows, edges) if is_directed else None
        return cls(union, _joined(dense, nodes), directions=directions)._replace(
            membership=on_device(membership.astype(np.int32)),
            num_graphs=slots,
            transports=None if transports[0] is None else on_device(_joined(transports, edges)),
        )

    def pool(
        self, values: ArrayLike, reduction: Literal["mean", "sum", "max"] = "mean"
    ) -> Float[Array, "graphs ..."]:
        """Reduce one row for each node to one for each graph. An empty graph gives zeros.

        The sum and the maximum of integers or booleans are integers.
        """
        choice(reduction, "the reduction", ("mean", "sum", "max"))
        values = _poolable(values, reduction)
        if values.shape[:1] != self.membership.shape:
            raise ValueError(
                f"pool needs a row for each of the {len(self.membership)} nodes, "
                f"not an array of shape {values.shape}"
            )
        segments = jax.ops.segment_max if reduction == "max" else _sums

        def reduce(values: Array) -> Array:
            return segments(values, self.membership, self.num_graphs + 1)[:-1]

        is_half = values.dtype.itemsize < 4
        pooled = reduce(values.astype(np.float32) if is_half else values)
        if reduction == "sum" and jnp.issubdtype(values.dtype, jnp.integer):
            drift = jnp.abs(reduce(values.astype(float)) - pooled.astype(float))
            message = f"a graph's sum is too large for {values.dtype}; pool floats instead"
            pooled = require(pooled, drift > jnp.iinfo(values.dtype).max / 2, ValueError, message)
        sizes = jnp.bincount(self.membership, length=self.num_graphs + 1)[:-1]
        sizes = sizes.reshape(-1, *[1] * (values.ndim - 1))
        if reduction == "mean":
            pooled = pooled / jnp.maximum(sizes, 1).astype(pooled.dtype)
        return jnp.where(sizes > 0, pooled, 0).astype(values.dtype)

    def normalized(self) -> "Graph":
        """The same graph with its features on a standard scale.

        Counts, meaning features that are never negative, and zero more often than not, are
        scaled to sum to 1 at each node. Others get mean 0 and variance 1 in each column.
        """
        features, real = self._host_features().astype(np.float64), np.asarray(self.mask)
        if not real.any():
            return self
        sample = features[real]
        if sample.min() >= 0 and 2 * (sample > 0).sum() < np.prod(sample.shape):
            sums = features.sum(axis=1)
            features = scipy.sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ features
        else:
            features = features.toarray() if scipy.sparse.issparse(features) else features
            sample = features[real]
            spread = np.where(np.ptp(sample, axis=0) > 0, sample.std(axis=0), 1)
            features = (features - sample.mean(axis=0)) / spread * real[:, None]
        return self._replace(_features=read_features(features, len(real)))

    def with_connection(self, stalk: int) -> "Graph":
        """The same graph with the `transports` that `ConnectionMaps` reads, found by local PCA.

        O_v holds the `stalk` leading principal directions of the differences between the features
        of v's neighbours and its own. An edge from u to v carries the orthogonal matrix nearest to
        O_vᵀ O_u (Singer and Wu, 2012; Barbero et al., 2022). Where a node has too few neighbours
        to fix that matrix, the one nearest to the identity is taken.
        """
        features, edges = self._host_features(), np.asarray(self.complex.edges)
        weights = self.complex.weights
        real = np.ones(len(edges), bool) if weights is None else np.asarray(weights) > 0
        transports = local_transports(features, edges, real, whole_number(stalk, "stalk", 1))
        return self._replace(transports=stored(transports, "the transports"))

    def _host_features(self) -> Any:
        if not is_concrete(self):
            raise ValueError("prepare and batch graphs outside jit, and pass them in as arguments")
        if not isinstance(self._features, BlockSparse):
            return np.asarray(self._features)
        pattern = self._features.pattern
        parts = (self._features.values, pattern.rows.columns, pattern.rows.offsets)
        return scipy.sparse.csr_array(tuple(map(np.array, parts)), shape=pattern.shape)

    def _replace(self, **changes: object) -> "Graph":
        graph = copy.copy(self)
        vars(graph).update(changes)
        return graph


def features_of(graph: Graph) -> scipy.sparse.csr_array:
    """The features on the host, as a sparse array."""
    return scipy.sparse.csr_array(graph._host_features())


def require_graph(graph: object) -> None:
    if not isinstance(graph, Graph):
        raise ValueError(
            f"expected a Graph, not {type(graph).__name__}; "
            "build one with so.nn.Graph(complex, features), or take a data set's .graph"
        )


def _poolable(values: ArrayLike, reduction: str) -> Array:
    array = array_module(values).asarray(values)
    if array.dtype.kind == "c" and reduction != "max":
        return jnp.asarray(array)
    if array.dtype.kind not in "biu" or reduction == "mean" or np.ma.is_masked(values):
        return floats(values, "the values to pool")
    held = jax.dtypes.canonicalize_dtype(array.dtype if array.dtype.itemsize >= 4 else int)
    if is_concrete(array) and (array.astype(held) != array).any():
        raise ValueError(f"the values to pool are too large for {held}; pool floats instead")
    return jnp.asarray(array.astype(held))


def _sums(values: Array, membership: Array, count: int) -> Array:
    """Each graph's total, from those of short runs of its nodes. One long chain would drift.

    A batch lists its nodes graph by graph, so no run holds nodes of two graphs.
    """
    run = max(math.isqrt(len(values)), 1)
    runs = membership + jnp.arange(len(values), dtype=membership.dtype) // run
    owners = jnp.zeros(count + len(values) // run, membership.dtype).at[runs].set(membership)
    return jax.ops.segment_sum(jax.ops.segment_sum(values, runs, len(owners)), owners, count)


def _batchable(graphs: Sequence[Graph]) -> list[Graph]:
    if not np.iterable(graphs):
        raise ValueError("batch takes a list of graphs; to pad one, pass [graph]")
    graphs = list(graphs)
    for graph in graphs:
        require_graph(graph)
        if graph.num_graphs != 1 or not graph._host_features().shape[0] or not graph.mask.all():
            raise ValueError("a batch is made of single graphs with nodes, not of other batches")
    forms = {
        (g.num_features, None if g.transports is None else g.transports.shape[1]) for g in graphs
    }
    if len(forms) != 1:
        raise ValueError(
            "a batch needs one or more graphs, all with as many features, "
            "and either none with a connection or all with one of the same size"
        )
    return graphs


def _padding(total: int | None, used: int, what: str) -> int:
    if total is not None and whole_number(total, what, 0) < used:
        raise ValueError(f"{what} is {total}, but these graphs need {used}; raise it")
    return 0 if total is None else int(total - used)


def _joined(arrays: Sequence[object], padding: int) -> np.ndarray:
    joined = np.concatenate([np.asarray(array) for array in arrays])
    return np.pad(joined, [(0, padding)] + [(0, 0)] * (joined.ndim - 1))
