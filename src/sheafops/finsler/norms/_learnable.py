"""Norms with parameters that gradient descent may move freely."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from sheafops._base.checks import whole_number
from sheafops._base.host import eagerly, is_concrete
from sheafops.finsler.norms._norm import Norm, _rescale
from sheafops.finsler.norms._norms import Lp, Randers, Riemannian
from sheafops.nn.internal import Activation, Weights, checked_activation, initial_weights, sandwich

# How far a learnable norm stays from the edge of validity, so that float32 cannot round it over.
_MARGIN = 2e-6
# The largest logarithm of a positive parameter. Its exponential can be squared in float32.
_LOG_RANGE = 30.0

FIXED = (Randers, Riemannian, Lp)


@final
class NeuralNorm(Norm):
    """The learned norm of Roddenberry and Baraniuk (2026): J(ξ) = Wᵀa(Wξ), F*(ξ)² = ⟨ξ, J(ξ)⟩.

    With an even width of at least 2·dim it starts as the Euclidean norm. With ReLU it stays a norm
    while the rows of W positively span the space, which `nn.check_finslerian` tests. With a linear
    activation it is Riemannian.

    For any such W and a, F*(ξ)² + F*(−ξ)² is a quadratic form. That fits Randers norms, but of the
    symmetric norms only the Riemannian ones. A `power` q above 2 lifts the limit, with
    F*(ξ)^q = Σ |z|^(q−2) z a(z) for z = Wξ, which starts near the Euclidean norm.

    Args:
        dim: The number of coordinates of a point.
        width: The number of rows of W, at least `dim`.
        activation: The function a: positively homogeneous and increasing, such as ReLU, leaky ReLU
            or `jax.nn.identity`.
        power: The whole number q. The paper's norm has 2.
        key: The random key for W.

    Examples:
        >>> import jax
        >>> from sheafops import finsler
        >>> round(float(finsler.NeuralNorm(2, key=jax.random.key(0))([3.0, 4.0])), 3)
        5.0
    """

    W: Weights
    activation: Activation
    power: int = eqx.field(static=True)

    def __init__(
        self,
        dim: int,
        width: int = 64,
        activation: Activation = jax.nn.relu,
        *,
        power: int = 2,
        key: PRNGKeyArray,
    ) -> None:
        whole_number(power, "power", 2)
        self.activation, self.power = checked_activation(activation), int(power)
        W = initial_weights(dim, width, activation, key)
        if width < dim:
            raise ValueError(f"width={width} cannot span {dim} dimensions; raise it to {2 * dim}")
        if is_concrete(activation) and not _is_homogeneous_and_increasing(activation):
            raise ValueError(
                "a norm needs a positively homogeneous, increasing activation such as "
                "jax.nn.relu; for any other, use nn.Tied as J"
            )
        self.W = W if power == 2 else _of_unit_size(W, self.activation, self.power)

    @property
    def dim(self) -> int:
        return self.W.shape[-1]

    def compute_value(self, xi: Array) -> Array:
        unit, size, _ = _rescale(xi)
        square = jnp.sum(unit * self.compute_legendre(unit))
        return size * jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))

    def compute_legendre(self, xi: Array) -> Array:
        if self.power == 2:
            return sandwich(self.W, self.activation, self.W, xi)
        return _power_legendre(self.W.astype(xi.dtype), self.activation, self.power, xi)


def _power_legendre(W: Weights, activation: Activation, power: int, xi: Array) -> Array:
    unit, size, zero = _rescale(xi)
    # Dividing z by its largest active entry keeps its powers in range.
    z = jnp.matmul(W, unit, precision="highest")
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(activation(z))))
    z = z / jnp.where(largest > 0, largest, 1)
    hidden = jnp.abs(jnp.where(activation(z) == 0, 0, z)) ** (power - 2) * activation(z)
    scale = jnp.where(largest > 0, jnp.sum(z * hidden), 1) ** (2 / power - 1)
    return jnp.where(zero, xi, size * largest * scale * jnp.matmul(hidden, W, precision="highest"))


@jax.jit(static_argnums=2)
def _of_unit_size(W: Weights, activation: Activation, power: int) -> Weights:
    """W scaled so that the mean of F*² along the axes is 1."""
    axes = jnp.concatenate([jnp.eye(W.shape[1]), -jnp.eye(W.shape[1])]).astype(W.dtype)
    images = jax.vmap(lambda axis: _power_legendre(W, activation, power, axis))(axes)
    return W / jnp.sqrt(jnp.sum(axes * images) / len(axes))


def _is_homogeneous_and_increasing(activation: Activation) -> bool:
    inputs = np.outer([1.0, 1e-2, 1e2], [-1.0, 1.0]).ravel().astype(np.float32)
    slopes = (np.asarray(eagerly(lambda: activation(jnp.asarray(inputs)))) / inputs).reshape(3, 2)
    return bool(np.allclose(slopes, slopes[0]) and slopes.min() >= 0 and slopes.max() > 0)


@final
class Learnable(Norm):
    """A Randers, Riemannian or ℓₚ norm that is valid for every value of its array `raw`.

    | norm | parameter, from u = `raw` |
    | --- | --- |
    | `Randers` | drift u/√(1 + ‖u‖²), shorter than 1 |
    | `Riemannian` | A = CCᵀ, where C has exp(uᵢᵢ) on its diagonal and uᵢⱼ below it |
    | `Lp` | p = 1 + exp(u) |

    Args:
        norm: The norm to start from. It may vary in space.

    Examples:
        >>> import jax
        >>> from sheafops import finsler
        >>> norm = finsler.Learnable(finsler.Randers([0.5, 0.0]))
        >>> round(float(jax.tree.map(lambda u: u + 1, norm).fixed().drift[0]), 2)
        0.74
    """

    raw: Float[Array, "..."]
    _kind: type = eqx.field(static=True)

    def __init__(self, norm: Randers | Riemannian | Lp) -> None:
        if not isinstance(norm, FIXED):
            raise ValueError(
                f"Learnable takes a Randers, Riemannian or Lp norm, not {type(norm).__name__}; "
                "to start from the Euclidean norm, pass Randers with no drift"
            )
        self.raw, self._kind = _unconstrained(norm), type(norm)

    def fixed(self) -> Randers | Riemannian | Lp:
        """The `Randers`, `Riemannian` or `Lp` norm that the present parameters describe."""
        return self._kind(_constrained(self.raw, self._kind))

    @property
    def dim(self) -> int | None:
        return None if self._kind is Lp else self.raw.shape[-1]

    @property
    def num_points(self) -> int | None:
        rank = {Lp: 0, Randers: 1, Riemannian: 2}[self._kind]
        return len(self.raw) if self.raw.ndim > rank else None

    def compute_value(self, xi: Array) -> Array:
        return self.fixed()(xi)

    def compute_legendre(self, xi: Array) -> Array:
        return self.fixed().legendre(xi)


@jax.jit
def _unconstrained(norm: Randers | Riemannian | Lp) -> Array:
    if isinstance(norm, Lp):
        return jnp.log(jnp.maximum(norm.p - 1 - _MARGIN, _MARGIN))
    if isinstance(norm, Randers):
        drift = norm.drift / (1 - _MARGIN)
        return drift / jnp.sqrt(jnp.maximum(1 - jnp.sum(drift**2, -1, keepdims=True), _MARGIN))
    diagonal = _diagonal_of(norm.A)
    factor = jnp.linalg.cholesky(jnp.where(diagonal, norm.A * (1 + _MARGIN / 2), norm.A))
    return jnp.where(diagonal, jnp.log(jnp.where(diagonal, factor, 1)), factor)


@jax.jit(static_argnums=1)
def _constrained(raw: Array, kind: type) -> Array:
    positive = jnp.exp(jnp.clip(raw, -_LOG_RANGE, _LOG_RANGE))
    if kind is Lp:
        return 1 + _MARGIN + positive
    raw = jnp.clip(raw, -np.exp(_LOG_RANGE).item(), np.exp(_LOG_RANGE).item())
    if kind is Randers:
        return (1 - _MARGIN) * raw / jnp.sqrt(1 + jnp.sum(raw**2, -1, keepdims=True))
    diagonal = _diagonal_of(raw)
    factor = jnp.where(diagonal, positive, jnp.tril(raw))
    A = jnp.matmul(factor, factor.mT, precision="highest")
    return jnp.where(diagonal, A * (1 + _MARGIN), A)


def _diagonal_of(matrices: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=bool), matrices.shape)
