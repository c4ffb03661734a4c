"""A layer: restriction maps, a normalisation, a lifted nonlinearity and an update rule."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from sheafops.nn._graphs._checks import choice
from sheafops.nn._graphs._dense import Dropout
from sheafops.nn._graphs._graph import Graph, require_graph
from sheafops.nn._graphs._maps import EdgeMaps, Signal
from sheafops.operators._lift import as_pytree, lift
from sheafops.operators._linear import named
from sheafops.operators._operator import Operator
from sheafops.sheaves._normalize import degree_scaling
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sparse import _blocks
from sheafops.sparse._matrices import BlockDiagonal
from sheafops.sparse._roots import inverse_root

# The shift of each normalisation.
NORMALIZATIONS = {"augmented": 1.0, "symmetric": 0.0, "none": None}


@final
class SheafLayer(eqx.Module):
    """Learn a sheaf from the values X, and update them with its Laplacian Δ = Sᵀ∘δ∘σ∘d∘S.

    Call it as `layer(graph, x)`, with x of shape (nodes, stalk, channels); the result has the same
    shape. Passing `key=` switches dropout on.

    Args:
        maps: `IdentityMaps`, `LearnedMaps`, `ConnectionMaps`, or any function or module
            `maps(graph, x)` that returns the maps from each edge's tail and from its head. Each
            has shape (edges, p, d), or (edges, d) if diagonal, or (edges,) if a multiple of the
            identity.
        update: `SheafDiffusion`, `SheafConvolution`, `SheafPolynomial`, `SheafFlow`, or any
            function or module `update(x, laplacian, dropout)`. There `laplacian(x)` is the
            operator Δ learned from x, and `dropout(x)` is x after dropout.
        normalization: S = (D + I)^(−1/2) if `"augmented"`, D^(−1/2) if `"symmetric"`, and I if
            `"none"`, where D holds the diagonal blocks of δ∘d. Or a function from the sheaf to S.
        nonlinearity: σ, a function or module on one edge stalk's vector, as `lift` takes. Unless
            it is odd, the result depends on the direction of each edge.
        low_pass: Add a fixed coordinate after the d learned ones, which diffuses by Deg + A.
        high_pass: Add one after that, which diffuses by Deg − A.
        dropout: The rate of the update's dropout.
        map_dropout: The rate of dropout on the values that `maps` sees.

    Examples:
        >>> import jax, numpy as np, sheafops as so
        >>> graph = so.nn.Graph(so.CellComplex.from_edges([(0, 1), (1, 2)]), np.ones((3, 1)))
        >>> update = so.nn.SheafDiffusion(2, 8, key=jax.random.key(0))
        >>> layer = so.nn.SheafLayer(so.nn.IdentityMaps(), update)
        >>> so.betti(layer.sheaf(graph, np.ones((3, 2, 8))))
        (2, 0)
    """

    maps: Callable[[Graph, Signal], EdgeMaps]
    update: Callable[..., Signal]
    nonlinearity: Callable[[Array], Array] | None
    dropout: Dropout
    map_dropout: Dropout
    normalization: str | Callable[[Sheaf], Operator] = eqx.field(static=True)
    low_pass: bool = eqx.field(static=True)
    high_pass: bool = eqx.field(static=True)

    def __init__(
        self,
        maps: Callable[[Graph, Signal], EdgeMaps],
        update: Callable[..., Signal],
        *,
        normalization: str | Callable[[Sheaf], Operator] = "augmented",
        nonlinearity: Callable[[Array], Array] | None = None,
        low_pass: bool = False,
        high_pass: bool = False,
        dropout: float = 0.0,
        map_dropout: float = 0.0,
    ) -> None:
        self.maps, self.update = _part(maps, "maps"), _part(update, "update")
        self.nonlinearity = None if nonlinearity is None else _part(nonlinearity, "nonlinearity")
        if not callable(normalization):
            choice(normalization, "normalization", NORMALIZATIONS)
        self.normalization = normalization
        self.low_pass, self.high_pass = bool(low_pass), bool(high_pass)
        self.dropout, self.map_dropout = Dropout(dropout), Dropout(map_dropout, "map_dropout")

    def __call__(self, graph: Graph, x: ArrayLike, *, key: PRNGKeyArray | None = None) -> Signal:
        return self.update(
            _signal(graph, x),
            lambda x: self.laplacian(graph, self.map_dropout(x, key, 1)).fuse(),
            lambda x: self.dropout(x, key),
        )

    def sheaf(self, graph: Graph, x: ArrayLike) -> Sheaf:
        """The sheaf that the layer learns from x, with any fixed coordinates and edge weights."""
        x = _signal(graph, x)
        return _sheaf(graph, self._edge_maps(graph, x), x.shape[1])

    def laplacian(self, graph: Graph, x: ArrayLike) -> Operator:
        """The operator Δ = Sᵀ∘δ∘σ∘d∘S of that sheaf."""
        x = _signal(graph, x)
        maps = self._edge_maps(graph, x)
        F = _sheaf(graph, maps, x.shape[1])
        if self.nonlinearity is None:
            L = F.laplacian()
        else:
            L = F.delta() @ lift(self.nonlinearity, F.cochains(1), name="σ") @ F.d()
        S = self._scaling(F, maps)
        return L if S is None else S.T @ L @ S

    def _edge_maps(self, graph: Graph, x: Signal) -> EdgeMaps:
        """The maps, in the most compact form that holds them."""
        signs = [-1.0] * self.low_pass + [1.0] * self.high_pass
        learned = x.shape[1] - len(signs)
        tail, head = _checked(self.maps(graph, x), graph.complex.num_cells(1), learned, x.dtype)
        if signs:
            tail, head = _extend(tail, learned, signs), _extend(head, learned, [1.0] * len(signs))
        if graph.complex.weights is None:
            return tail, head
        weights = graph.complex.weights.astype(x.dtype)
        roots = weights * inverse_root(weights)
        return _blocks.multiply(roots, tail), _blocks.multiply(roots, head)

    def _scaling(self, F: Sheaf, maps: EdgeMaps) -> Operator | None:
        if callable(self.normalization):
            return self.normalization(F)
        shift = NORMALIZATIONS[self.normalization]
        if shift is None:
            return None
        if maps[0].ndim == 3 and not getattr(self.maps, "orthogonal_columns", False):
            return degree_scaling(F._up(0), shift)
        # D is diagonal, so its root needs no eigenvectors.
        squares = jnp.concatenate([(m * m).sum(axis=1) if m.ndim == 3 else m * m for m in maps])
        nodes = F.cochains(0)
        degrees = jax.ops.segment_sum(squares, F.complex.edges.T.ravel(), nodes.num_cells)
        roots = inverse_root(degrees + shift)
        if self.nonlinearity is None:  # As full blocks, `fuse` takes them into its matrix.
            roots = _blocks.full(roots, nodes.shape[1])
        return named(BlockDiagonal(roots, nodes.num_cells), nodes, nodes, "D^(−1/2)")


def _part(part: Any, what: str) -> Any:
    if not callable(part) or isinstance(part, type):
        raise ValueError(f"{what} must be a function or an instance of a module, not {part!r}")
    return as_pytree(part)


def _signal(graph: Graph, x: ArrayLike) -> Signal:
    require_graph(graph)
    x, nodes = jnp.asarray(x), graph.complex.num_cells(0)
    if x.ndim != 3 or len(x) != nodes:
        raise ValueError(f"a layer takes values of shape ({nodes}, stalk, channels), not {x.shape}")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def _checked(maps: Any, edges: int, side: int, dtype: Any) -> EdgeMaps:
    shapes = [np.shape(part) for part in maps] if isinstance(maps, tuple | list) else []
    allowed = [(edges,), (edges, side), *[(edges, s[1], side) for s in shapes if len(s) == 3]]
    if side < 1 or len(shapes) != 2 or shapes[0] != shapes[1] or shapes[0] not in allowed:
        raise ValueError(
            f"maps must return (tail, head), both of shape ({edges}, p, {side}), ({edges}, {side}) "
            f"or ({edges},), not {shapes or type(maps).__name__}; x needs a row for each of their "
            "columns and one for each fixed coordinate"
        )
    return jnp.asarray(maps[0], dtype), jnp.asarray(maps[1], dtype)


def _extend(maps: Array, side: int, entries: list[float]) -> Array:
    """Each map with these entries added to its diagonal, in new rows and columns."""
    extra = len(entries)
    if maps.ndim < 3:
        diagonals = maps if maps.ndim == 2 else jnp.repeat(maps[:, None], side, axis=1)
        fixed = np.pad(np.array([entries], maps.dtype), [(0, 0), (side, 0)])
        return jnp.pad(diagonals, [(0, 0), (0, extra)]) + fixed
    fixed = np.pad(np.diag(entries).astype(maps.dtype), [(maps.shape[1], 0), (side, 0)])
    return jnp.pad(maps, [(0, 0), (0, extra), (0, extra)]) + fixed[None]


def _sheaf(graph: Graph, maps: EdgeMaps, side: int) -> Sheaf:
    return Sheaf.from_edge_maps(graph.complex, *(_blocks.full(m, side) for m in maps))
