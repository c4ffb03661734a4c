"""What surrounds a layer in a deep network: normalisation, dense weights and a residual path."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from sheafops._base.checks import choice, whole_number
from sheafops._base.host import on_device, take
from sheafops.nn._dense import Dropout, uniform
from sheafops.nn.data._graph import Graph
from sheafops.nn.diffusion._layer import checked_signal
from sheafops.nn.diffusion._maps import Signal

Rows = Float[Array, "nodes width"]

_LEAST_VARIANCE = 1e-5


@final
class Standardize(eqx.Module):
    """Mean 0 and variance 1, then a learned scale and shift for each column.

    Over `"nodes"`, each graph of a batch has its own statistics, and padding takes no part. There
    are no running averages, so a model is the same function in training and afterwards.
    """

    scale: Float[Array, "1 width"]
    shift: Float[Array, "1 width"]
    over: str = eqx.field(static=True)

    def __init__(self, width: int, over: str) -> None:
        self.scale, self.shift = on_device(np.ones((1, width))), on_device(np.zeros((1, width)))
        self.over = choice(over, "over", ("nodes", "channels"))

    def __call__(self, graph: Graph, x: Rows) -> Rows:
        x = x - self._mean(graph, x)
        if graph.complex.weights is not None:  # Every padded batch has weights.
            # Padding has no variance of its own, and would grow in each layer until it overflowed.
            x = jnp.where(graph.mask[:, None], x, 0)
        return (
            x * (jax.lax.rsqrt(self._mean(graph, x * x) + _LEAST_VARIANCE) * self.scale)
            + self.shift
        )

    def _mean(self, graph: Graph, x: Rows) -> Array:
        if self.over == "channels":
            return x.mean(axis=1, keepdims=True)
        if graph.num_graphs > 1:
            return take(jnp.pad(graph.pool(x), [(0, 1), (0, 0)]), graph.membership)
        # A product with the mask adds in one long chain, and is off by 0.5% at a million nodes.
        x = x if graph.complex.weights is None else jnp.where(graph.mask[:, None], x, 0)
        return x.sum(axis=0, keepdims=True) / jnp.maximum(graph.mask.sum(dtype=x.dtype), 1)


@final
class Frame(eqx.Module):
    """The block around one layer: X ← X + ReLU(layer(Z) W₁ + Z W₂ + b) W₃, with Z normalised X.

    W₁ weighs what a node hears from its neighbours, and W₂ what it holds itself. They mix all the
    values at a node, across its stalk and its channels. The residual path and the normalisation
    let tens of such blocks train in a row (Platonov et al., 2023; Luo et al., 2024).

    Call it as `frame(layer, graph, x)`, where `layer(graph, x, key=key)` is a `SheafLayer` or any
    other function of that form. Passing `key=` switches dropout on.

    Args:
        stalk: The number of rows of X at each node.
        channels: The number of its columns.
        residual: If false, the block leaves out X and Z W₂, so that a node sees itself only
            through the layer. That suits graphs whose features mislead.
        over: Normalise each value over the `"nodes"` of its graph, or each node's values over
            its `"channels"`. Only the second keeps differences between whole graphs.
        dropout: The rate of dropout after the ReLU.
        key: Draws the initial weights.

    Examples:
        >>> import jax, numpy as np, sheafops as so
        >>> graph, key = so.nn.homophily_graph(12).graph, jax.random.key(0)
        >>> layer = so.nn.SheafLayer(so.nn.IdentityMaps(), so.nn.SheafConvolution(2, 8, key=key))
        >>> frame = so.nn.Frame(2, 8, key=key)
        >>> jax.eval_shape(lambda x: frame(layer, graph, x), np.ones((12, 2, 8))).shape
        (12, 2, 8)
    """

    _norm: Standardize
    neighbours: Float[Array, "width width"]
    own: Float[Array, "width width"] | None
    bias: Float[Array, "1 width"]
    output: Float[Array, "width width"]
    dropout: Dropout

    def __init__(
        self,
        stalk: int,
        channels: int,
        *,
        residual: bool = True,
        over: str = "nodes",
        dropout: float = 0.0,
        key: PRNGKeyArray,
    ) -> None:
        width = whole_number(stalk, "stalk", 1) * whole_number(channels, "channels", 1)
        self._norm, self.dropout = Standardize(width, over), Dropout(dropout)
        self.neighbours, own, self.output = (
            uniform(key, stream, (width, width), width) for stream in range(3)
        )
        self.own, self.bias = own if residual else None, on_device(np.zeros((1, width)))

    def __call__(
        self,
        layer: Callable[..., Signal],
        graph: Graph,
        x: ArrayLike,
        *,
        key: PRNGKeyArray | None = None,
    ) -> Signal:
        """Run `layer` inside this block, on values of shape (nodes, stalk, channels)."""
        x = checked_signal(graph, x)
        z, flat = self.normalized(graph, x), (len(x), len(self.output))
        y = layer(graph, z, key=key).reshape(flat) @ self.neighbours + self.bias
        if self.own is not None:
            y += z.reshape(flat) @ self.own
        y = (self.dropout(jax.nn.relu(y), key, 2) @ self.output).reshape(x.shape)
        return y if self.own is None else x + y

    def normalized(self, graph: Graph, x: ArrayLike) -> Signal:
        """Z, the values that the layer sees."""
        x, width = checked_signal(graph, x), len(self.output)
        if x.shape[1] * x.shape[2] != width:
            raise ValueError(
                f"this frame was built for {width} values at each node, not for {x.shape[1:]}; "
                "its stalk must count the layer's fixed coordinates too"
            )
        return self._norm(graph, x.reshape(len(x), width)).reshape(x.shape)
