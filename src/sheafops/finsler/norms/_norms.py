"""The Euclidean, Riemannian, ℓₚ and Randers co-norms."""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops._base.host import Values, float_array, is_concrete
from sheafops.finsler.norms._norm import Norm, _Covector, _kink_radius, _rescale, _Scalar


@final
class Euclidean(Norm):
    """F*(ξ) = |ξ|, in any dimension. J is the identity.

    Examples:
        >>> from sheafops import finsler
        >>> float(finsler.Euclidean()([3.0, 4.0]))
        5.0
    """

    def compute_value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        return size * jnp.sqrt(jnp.sum(unit * unit))

    def compute_legendre(self, xi: _Covector) -> _Covector:
        return xi


@final
class Riemannian(Norm):
    """F*(ξ)² = ξᵀAξ, so that J(ξ) = Aξ.

    Args:
        A: Symmetric positive definite, of shape `(D, D)`, or `(n, D, D)` to vary in space.

    Examples:
        >>> from sheafops import finsler
        >>> finsler.Riemannian([[2.0, 0.0], [0.0, 1.0]]).legendre([1.0, 1.0]).tolist()
        [2.0, 1.0]
    """

    A: Float[Array, "*n D D"]

    def __init__(self, A: Values) -> None:
        self.A, known = _parameter(A, "the matrix A", 2, "(D, D) or (n, D, D)")
        if self.A.shape[-1] != self.A.shape[-2]:
            raise ValueError(f"the matrix A must be square, not of shape {self.A.shape}")
        if known is not None:
            skew = np.abs(known - known.mT).max(axis=(-2, -1))
            size = np.abs(known).max(axis=(-2, -1))
            _require(skew <= 1e-5 * size, "the matrix A must be symmetric: pass (A + A.T) / 2")
            _require(
                np.linalg.eigvalsh(known)[..., 0] > 0,
                "the matrix A must be positive definite: make all its eigenvalues positive",
            )

    @property
    def dim(self) -> int:
        return self.A.shape[-1]

    @property
    def num_points(self) -> int | None:
        return self.A.shape[0] if self.A.ndim == 3 else None

    def compute_value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        return size * jnp.sqrt(jnp.sum(unit * self.compute_legendre(unit)))

    def compute_legendre(self, xi: _Covector) -> _Covector:
        # Symmetrising gives A a symmetric gradient, so that training keeps it symmetric.
        A = self.A.astype(xi.dtype)
        return jnp.sum(0.5 * (A + A.T) * xi[None, :], axis=1)


@final
class Lp(Norm):
    """F*(ξ) = (Σ |ξᵢ|ᵖ)^(1/p), in any dimension.

    For p < 2 the slope of J is infinite where a component vanishes. J is made linear in components
    smaller than the rounding error of the largest, which keeps its derivatives finite.

    Args:
        p: A finite exponent above 1, or n of them to vary in space.

    Examples:
        >>> from sheafops import finsler
        >>> round(float(finsler.Lp(3)([3.0, 4.0, 5.0])), 4)
        6.0
    """

    p: Float[Array, "*n"]

    def __init__(self, p: Values) -> None:
        self.p, known = _parameter(p, "the exponent p", 0, "() or (n,)")
        if known is not None:
            _require(known > 1, "the exponent p must be greater than 1 for J to exist: raise it")

    @property
    def num_points(self) -> int | None:
        return self.p.shape[0] if self.p.ndim == 1 else None

    def _powers(self, unit: _Covector, size: _Scalar) -> tuple[_Covector, _Scalar, _Scalar]:
        """|uᵢ|ᵖ⁻², log Σ|uᵢ|ᵖ and p."""
        p, floor = self.p.astype(unit.dtype), float(jnp.finfo(unit.dtype).eps)
        magnitude = jnp.where(jnp.abs(unit) < floor, floor, jnp.abs(unit))
        near_kink = magnitude < _kink_radius(size)
        magnitude = jnp.where(near_kink, jax.lax.stop_gradient(magnitude), magnitude)
        weights = jnp.exp((p - 2) * jnp.log(magnitude))
        return weights, jnp.log(jnp.sum(weights * unit * unit)), p

    def compute_value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        _, log_sum, p = self._powers(unit, size)
        return size * jnp.exp(log_sum / p)

    def compute_legendre(self, xi: _Covector) -> _Covector:
        unit, size, zero = _rescale(xi)
        weights, log_sum, p = self._powers(unit, size)
        return jnp.where(zero, xi, size * (unit * weights * jnp.exp((2 / p - 1) * log_sum)))


@final
class Randers(Norm):
    """F*(ξ) = |ξ| + ⟨ξ, v⟩ (Randers, 1941), so that J(ξ) = F*(ξ) (ξ/|ξ| + v).

    Args:
        drift: The vector v, shorter than 1, of shape `(D,)`, or `(n, D)` to vary in space.

    Examples:
        >>> from sheafops import finsler
        >>> finsler.Randers([0.5, 0.0]).legendre([1.0, 0.0]).tolist()
        [2.25, 0.0]
    """

    drift: Float[Array, "*n D"]

    def __init__(self, drift: Values) -> None:
        self.drift, known = _parameter(drift, "the Randers drift", 1, "(D,) or (n, D)")
        if known is not None:
            length = np.linalg.norm(known, axis=-1)
            _require(
                length.astype(self.drift.dtype) < 1,
                f"the Randers drift must be shorter than 1, but has length {length.max():.6g}: "
                "scale it down",
            )

    @property
    def dim(self) -> int:
        return self.drift.shape[-1]

    @property
    def num_points(self) -> int | None:
        return self.drift.shape[0] if self.drift.ndim == 2 else None

    def compute_value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        return size * (jnp.sqrt(jnp.sum(unit * unit)) + jnp.sum(unit * self.drift.astype(xi.dtype)))

    def compute_legendre(self, xi: _Covector) -> _Covector:
        unit, size, zero = _rescale(xi)
        drift, length = self.drift.astype(xi.dtype), jnp.sqrt(jnp.sum(unit * unit))
        value = length + jnp.sum(unit * drift)
        return jnp.where(zero, xi, size * (value * (unit / length + drift)))


def _parameter(value: Values, name: str, ndim: int, shapes: str) -> tuple[Array, np.ndarray | None]:
    """The parameter as a float array, and its values in float64 unless they are being traced."""
    array = float_array(value, name)
    if array.ndim not in (ndim, ndim + 1) or array.size == 0:
        raise ValueError(f"{name} must have shape {shapes}, not {array.shape}")
    array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if not is_concrete(array):
        return jnp.asarray(array), None
    known = np.asarray(array, np.float64)
    finite = np.isfinite(known).all(axis=tuple(range(-ndim, 0)))
    _require(finite, f"{name} must be finite: replace its NaN or infinite values")
    return jnp.asarray(array), known


def _require(valid: np.ndarray | np.bool_, message: str) -> None:
    if not np.all(valid):
        where = f" (first at point {np.argmin(valid)})" if np.ndim(valid) else ""
        raise ValueError(message + where)
