"""Sheaf attention, in which each node weighs its neighbours."""

from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from sheafops._base.host import take
from sheafops.nn._inputs import floats
from sheafops.nn.data._graph import Graph
from sheafops.nn.diffusion._maps import Signal
from sheafops.nn.diffusion._orthogonal import Batch, cayley, cayley_transport
from sheafops.nn.families._nodes import NodeScores, num_angles
from sheafops.operators import Operator, Space, from_blocks, identify
from sheafops.sheaves import Sheaf
from sheafops.sparse.internal import blockwise
from sheafops.topology import CellComplex


@final
class AttentionMaps(eqx.Module):
    """The operator Δ = I − A of Barbero et al., *Sheaf Attention Networks* (2022).

    A averages a node's own value with those of its neighbours, carried to it by learned orthogonal
    maps: A_vu = α_vu F_veᵀF_ue. `SheafConvolution` therefore gives the paper's layer. With
    `stalk=1` the maps are trivial, and it is graph attention with one head.

    Examples:
        >>> import numpy as np, sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1)]))
        >>> A = so.nn.AttentionMaps.adjacency(F, np.zeros(2), np.zeros(2))
        >>> A([1.0, 3.0]).tolist()
        [2.0, 2.0]
    """

    # Pairs of scores: one for the node itself, and one for it as a neighbour. The first pair is
    # for attention, and each of the others for an angle of the maps.
    _scores: NodeScores
    _builds_operator: ClassVar[bool] = True

    def __init__(self, stalk: int, channels: int, *, key: PRNGKeyArray) -> None:
        self._scores = NodeScores(stalk, channels, 2 + 2 * num_angles(stalk), key)

    def __call__(self, graph: Graph, x: Signal) -> Operator:
        """The operator I − A for the values x."""
        K, (logits, tail, head) = graph.complex, self._read(graph.complex, x)
        ones, V = jnp.ones(K.num_cells(1), x.dtype), Sheaf.constant(K, x.shape[1]).cochains(0)
        transports = cayley_transport(tail, head, ones, x.shape[1])
        return identify(V, V) - _adjacency(K, V, transports, logits)

    def sheaf(self, graph: Graph, x: Signal) -> Sheaf:
        """The sheaf of orthogonal maps for the values x."""
        K, (_, *angles) = graph.complex, self._read(graph.complex, x)
        ones = jnp.ones(K.num_cells(1), x.dtype)
        return Sheaf.from_edge_maps(K, *(cayley(part, ones, x.shape[1]) for part in angles))

    @staticmethod
    def adjacency(F: Sheaf, listening: ArrayLike, speaking: ArrayLike) -> Operator:
        """A for a given sheaf with orthogonal maps, and two given scores at each node.

        α_vu is the softmax of LeakyReLU(listening_v + speaking_u), over v itself and its
        neighbours u. An edge's weight multiplies its share before the shares are made to sum to 1.
        """
        K, scores = F.complex, [floats(part, "the scores") for part in (listening, speaking)]
        if any(part.shape != (K.num_cells(0),) for part in scores):
            raise ValueError(
                f"listening and speaking need one score for each of the {K.num_cells(0)} nodes, "
                f"not the shapes {scores[0].shape} and {scores[1].shape}"
            )
        tail, head = (m[:, None] if m.ndim == 2 else m for m in map(jnp.asarray, F.edge_maps()))
        transports = blockwise.full(blockwise.multiply(blockwise.transpose(tail).conj(), head), 1)
        v, u = _arcs(K)
        return _adjacency(K, F.cochains(0), transports, take(scores[0], v) + take(scores[1], u))

    def _read(self, K: CellComplex, x: Signal) -> tuple[Batch, list[Batch], list[Batch]]:
        """The logit of each arc, and the angles of the maps from the tails and from the heads."""
        scores = self._scores(x)
        tails, heads = (jnp.unstack(take(scores, ends), axis=1) for ends in K.edges.T)
        (forwards, *tail), (backwards, *head) = (
            [own + other for own, other in zip(here[::2], there[1::2], strict=True)]
            for here, there in ((tails, heads), (heads, tails))
        )
        logits = jnp.r_[forwards, backwards, scores[:, 0] + scores[:, 1]]
        return logits, list(map(jnp.tanh, tail)), list(map(jnp.tanh, head))


def _arcs(K: CellComplex) -> tuple[Array, Array]:
    """Who listens and who speaks: tails to heads, heads to tails, and each node to itself."""
    (tails, heads), nodes = jnp.asarray(K.edges).T, jnp.arange(K.num_cells(0), dtype=jnp.int32)
    return jnp.r_[tails, heads, nodes], jnp.r_[heads, tails, nodes]


def _adjacency(
    K: CellComplex, V: Space, transports: Float[Array, "edges d d"], logits: Batch
) -> Operator:
    """A, from the transport of each edge's head to its tail, and the logit of each arc."""
    (v, u), n, d = _arcs(K), K.num_cells(0), transports.shape[1]
    weights = jnp.ones(len(transports)) if K.weights is None else K.weights
    weights = jnp.r_[weights, weights, jnp.ones(n)].astype(logits.dtype)
    logits = jnp.where(weights > 0, jax.nn.leaky_relu(logits, 0.2), -jnp.inf)
    largest = jax.ops.segment_max(jax.lax.stop_gradient(logits), v, n)
    shares = weights * jnp.exp(logits - take(largest, v))
    alpha = shares / take(jax.ops.segment_sum(shares, v, n), v)
    staying = jnp.broadcast_to(jnp.eye(d, dtype=transports.dtype), (n, d, d))
    blocks = jnp.concatenate([transports, transports.mT.conj(), staying])
    return from_blocks(v, u, blockwise.multiply(alpha, blocks), V)
