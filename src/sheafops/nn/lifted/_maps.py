"""Nonlinearities that act on one stalk."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from sheafops._base.checks import whole_number
from sheafops._base.functions import as_pytree
from sheafops.nn._inputs import floats, require_key
from sheafops.nn.lifted._sigma import as_stalk, require_callable

Activation = Callable[[Array], Array]
Weights = Float[Array, "width dim"]


@final
class Gradient(eqx.Module):
    """σ = ∇U, for a scalar potential U of one stalk's vector or number.

    Further arguments, such as a cell's row of the `params` of `so.lift`, are passed on to U.

    Args:
        potential: The function U. The arrays of an equinox module can be trained.

    Examples:
        >>> from sheafops import nn
        >>> nn.Gradient(lambda x: x[0] * x[1])([2.0, 3.0]).tolist()
        [3.0, 2.0]
    """

    potential: Callable[..., ArrayLike]

    def __init__(self, potential: Callable[..., ArrayLike]) -> None:
        require_callable(potential, "the potential", "nn.PLaplacian(3)")
        self.potential = as_pytree(potential)

    def __call__(self, x: ArrayLike, *params: PyTree) -> Array:
        """∇U(x), in the shape of x."""

        def value(x: Array) -> Array:
            result = floats(self.potential(x, *params), "the potential's value").astype(x.dtype)
            if result.size != 1:
                raise ValueError(
                    f"a potential must return one number, not shape {result.shape}; sum it"
                )
            return result.reshape(())

        return jax.grad(value)(as_stalk(x))


@final
class Tied(eqx.Module):
    """σ(ξ) = Wᵀa(Wξ), the map of Roddenberry and Baraniuk (2026), which always has a potential.

    W has shape `(width, dim)`. Its rows start in opposite pairs, scaled so that with ReLU and an
    even width of at least 2·dim the map starts as the identity.

    Args:
        dim: The dimension of a stalk; 1 for scalar stalks.
        width: The number of hidden units.
        activation: The elementwise function a.
        key: The random key for W.

    Examples:
        >>> import jax
        >>> from sheafops import nn
        >>> sigma = nn.Tied(2, key=jax.random.key(0))
        >>> round(float(sigma.potential([3.0, 4.0])), 2)
        12.5
    """

    W: Weights
    activation: Activation

    def __init__(
        self, dim: int, width: int = 64, activation: Activation = jax.nn.relu, *, key: PRNGKeyArray
    ) -> None:
        self.activation = checked_activation(activation)
        self.W = initial_weights(dim, width, activation, key)

    @property
    def dim(self) -> int:
        """The dimension of a stalk."""
        return self.W.shape[1]

    def __call__(self, x: ArrayLike) -> Array:
        """Wᵀa(Wx), in the shape of x."""
        return sandwich(self.W, self.activation, self.W, as_stalk(x, self.dim))

    def potential(self, x: ArrayLike) -> Float[Array, ""]:
        """U(x) = ∫₀¹ ⟨x, σ(tx)⟩ dt, by a quadrature that is exact for homogeneous activations."""
        x = as_stalk(x, self.dim)
        nodes, weights = np.polynomial.legendre.leggauss(32)
        roots = (nodes + 1) / 2  # t = root³ crowds the nodes near 0, where activations bend.
        t, dt = (jnp.asarray(a, x.dtype) for a in (roots**3, 1.5 * roots**2 * weights))
        return jnp.sum(dt * jax.vmap(lambda t: jnp.sum(x * self(t * x)))(t))


@final
class Untied(eqx.Module):
    """σ(ξ) = Vᵀa(Wξ). It starts as `Tied` does, with V = W, and has no potential once they part.

    Examples:
        >>> import jax
        >>> from sheafops import nn
        >>> nn.Untied(3, width=16, key=jax.random.key(0)).V.shape
        (16, 3)
    """

    W: Weights
    V: Weights
    activation: Activation

    def __init__(
        self, dim: int, width: int = 64, activation: Activation = jax.nn.relu, *, key: PRNGKeyArray
    ) -> None:
        self.activation = checked_activation(activation)
        self.W = initial_weights(dim, width, activation, key)
        self.V = jnp.copy(self.W)

    @property
    def dim(self) -> int:
        """The dimension of a stalk."""
        return self.W.shape[1]

    def __call__(self, x: ArrayLike) -> Array:
        """Vᵀa(Wx), in the shape of x."""
        return sandwich(self.V, self.activation, self.W, as_stalk(x, self.dim))


@final
class MLP(eqx.Module):
    """A multilayer perceptron from a stalk to itself, with `depth` hidden layers and biases.

    It has no structure to rely on: σ(0) need not be 0, and its flow need not be stable.

    Examples:
        >>> import jax
        >>> from sheafops import nn
        >>> nn.MLP(2, width=8, key=jax.random.key(0))([1.0, 0.0]).shape
        (2,)
    """

    network: eqx.nn.MLP

    def __init__(
        self,
        dim: int,
        width: int = 64,
        activation: Activation = jax.nn.relu,
        *,
        depth: int = 1,
        key: PRNGKeyArray,
    ) -> None:
        _check_sizes(dim, width, key)
        whole_number(depth, "depth", 0)
        hidden, last = checked_activation(activation), as_pytree(jax.nn.identity)
        self.network = eqx.nn.MLP(dim, dim, width, depth, hidden, last, key=key)

    @property
    def dim(self) -> int:
        """The dimension of a stalk."""
        return int(self.network.in_size)

    def __call__(self, x: ArrayLike) -> Array:
        """The network's value, in the shape and dtype of x."""
        x = as_stalk(x, self.dim)
        network = jax.tree.map(lambda weights: weights.astype(x.dtype), self.network)
        return network(x.reshape(-1)).reshape(x.shape)


def sandwich(V: Weights, activation: Activation, W: Weights, x: Array) -> Array:
    """Vᵀa(Wx) at full precision, in the shape and dtype of x."""
    V, W, vector = V.astype(x.dtype), W.astype(x.dtype), x.reshape(-1)
    y = _product(floats(activation(_product(W, vector)), "the activation's value"), V)
    # JAX gives ReLU no slope at 0, which would leave even the identity with no derivative there.
    missed = _product(V.T * _missed_slopes(activation, W)[None], W)
    is_zero = jnp.all(vector == 0)
    return (y + _product(missed, jnp.where(is_zero, vector, 0))).reshape(x.shape)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _missed_slopes(activation: Activation, W: Weights) -> Float[Array, " width"]:
    """The mean of each unit's slopes on the two sides of 0, less the one that JAX gives it at 0."""
    ones, step = jnp.ones(len(W), W.dtype), float(jnp.finfo(W.dtype).tiny) ** 0.75
    slopes = jax.grad(lambda z: floats(activation(z), "the activation's value").sum())
    left, middle, right = (slopes(z * ones) for z in (-step, 0, step))
    missed = ((left + right) / 2 - middle).astype(W.dtype)
    return jnp.where(jnp.isfinite(missed), missed, 0)


def checked_activation(activation: Activation) -> Activation:
    require_callable(activation, "activation", "jax.nn.relu")
    return as_pytree(activation)


def initial_weights(dim: int, width: int, activation: Activation, key: PRNGKeyArray) -> Weights:
    """A random tight frame and its negative, for which Wᵀa(Wξ) = ξ if a is homogeneous."""
    _check_sizes(dim, width, key)
    gain = (activation(jnp.ones(1)) - activation(-jnp.ones(1)))[0]
    return _paired_frame(key, gain, int(dim), int(width))


@jax.jit(static_argnums=(2, 3))
def _paired_frame(key: PRNGKeyArray, gain: Array, dim: int, width: int) -> Weights:
    frame = jax.random.orthogonal(key, max(dim, (width + 1) // 2), m=dim)
    rows = jnp.concatenate([frame, -frame])[:width]
    if width > dim:  # Rows that sum to zero span positively, even if some lack their opposite.
        rows = rows - rows.mean(axis=0, keepdims=True)
    return rows / jnp.sqrt(jnp.where(gain > 0, gain, 1))


def _check_sizes(dim: int, width: int, key: PRNGKeyArray) -> None:
    whole_number(dim, "dim", 1)
    whole_number(width, "width", 1)
    require_key(key)
