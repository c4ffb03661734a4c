"""Minkowski co-norms F* and their Legendre maps J = ∇½F*².

Each is evaluated on ξ divided by its largest component, so that nothing overflows or underflows.
By homogeneity the result does not depend on the divisor, which is therefore not differentiated.
"""

import abc
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from sheafops._base.host import float_array, is_concrete
from sheafops.nn.internal import floats

_Covector = Float[Array, " D"]
_Scalar = Float[Array, ""]


class Norm(eqx.Module):
    """A co-norm F*: convex, positive and positively homogeneous, but not always symmetric.

    `norm(xi)` is F*(ξ) and `norm.legendre(xi)` is J(ξ) = ∇½F*(ξ)², both on one covector of shape
    `(D,)` and in its dtype. Parameters with a leading axis of length n make a norm that varies from
    point to point: slicing every array leaf along that axis gives the norm at one point.

    J has no derivative at 0 unless the norm is Riemannian. For any other norm, J is taken to be a
    positive definite linear map there, and on covectors too close to underflow to be told from it
    (below 2e-34 in float32). F* itself has a cone at 0: differentiate J, not F*² twice.

    A subclass defines `_value` and `_legendre`, which receive a checked floating-point covector.

    Examples:
        >>> from sheafops import finsler
        >>> float(finsler.Randers([0.5, 0.0])([-2.0, 0.0]))
        1.0
    """

    @property
    def dim(self) -> int | None:
        """The dimension D of the covectors, or None if any fits."""
        return None

    @property
    def num_points(self) -> int | None:
        """The number of points over which the norm varies, or None if it is the same everywhere."""
        return None

    def __call__(self, xi: ArrayLike) -> _Scalar:
        """F*(ξ), for one covector."""
        xi = self._covector(xi)
        return self._value(xi).astype(xi.dtype)

    def legendre(self, xi: ArrayLike) -> _Covector:
        """J(ξ) = F*(ξ) ∇F*(ξ), for one covector."""
        xi = self._covector(xi)
        return self._legendre(xi).astype(xi.dtype)

    @staticmethod
    def from_function(fn: Callable[..., ArrayLike], *, params: PyTree = None) -> "Norm":
        """Any co-norm, with J by automatic differentiation.

        Args:
            fn: `fn(xi)` is F*(ξ), positively homogeneous of degree 1. It is never called at 0.
                The arrays of an equinox module are leaves of the norm.
            params: For a norm that varies in space, a pytree of arrays with one row per point.
                The norm at point i is then `fn(xi, params_i)`. At ξ = 0 its J is taken to be a
                multiple of ξ, so give a Riemannian field to `Riemannian`, which is exact there.

        Examples:
            >>> import jax.numpy as jnp
            >>> from sheafops import finsler
            >>> norm = finsler.Norm.from_function(lambda xi: 2 * jnp.linalg.norm(xi))
            >>> norm.legendre([1.0, 0.0]).tolist()
            [4.0, 0.0]
        """
        from sheafops.finsler.norms._function_norm import _FunctionNorm  # It is a subclass.

        return _FunctionNorm(fn, params)

    @abc.abstractmethod
    def _value(self, xi: _Covector) -> _Scalar: ...

    @abc.abstractmethod
    def _legendre(self, xi: _Covector) -> _Covector: ...

    def _covector(self, xi: ArrayLike) -> _Covector:
        if self.num_points is not None:
            raise ValueError(
                f"this norm varies over {self.num_points} points, so it has no single value: "
                "take the norm at point i with jax.tree.map(lambda a: a[i], norm)"
            )
        xi = floats(xi, "a norm's covector")
        if xi.ndim != 1 or xi.size == 0:
            raise ValueError(
                f"a norm takes one real covector of shape (D,), not {xi.dtype} of shape "
                f"{xi.shape}: use jax.vmap for several"
            )
        if self.dim not in (None, xi.size):
            raise ValueError(
                f"the norm has dimension {self.dim} but the covector has {xi.size} components: "
                f"give the norm parameters of dimension {xi.size}"
            )
        return xi


@final
class Euclidean(Norm):
    """F*(ξ) = |ξ|, in any dimension. J is the identity.

    Examples:
        >>> from sheafops import finsler
        >>> float(finsler.Euclidean()([3.0, 4.0]))
        5.0
    """

    def _value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        return size * jnp.sqrt(jnp.sum(unit * unit))

    def _legendre(self, xi: _Covector) -> _Covector:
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

    def __init__(self, A: Any) -> None:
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

    def _value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        return size * jnp.sqrt(jnp.sum(unit * self._legendre(unit)))

    def _legendre(self, xi: _Covector) -> _Covector:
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

    def __init__(self, p: Any) -> None:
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

    def _value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        _, log_sum, p = self._powers(unit, size)
        return size * jnp.exp(log_sum / p)

    def _legendre(self, xi: _Covector) -> _Covector:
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

    def __init__(self, drift: Any) -> None:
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

    def _value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        return size * (jnp.sqrt(jnp.sum(unit * unit)) + jnp.sum(unit * self.drift.astype(xi.dtype)))

    def _legendre(self, xi: _Covector) -> _Covector:
        unit, size, zero = _rescale(xi)
        drift, length = self.drift.astype(xi.dtype), jnp.sqrt(jnp.sum(unit * unit))
        value = length + jnp.sum(unit * drift)
        return jnp.where(zero, xi, size * (value * (unit / length + drift)))


def _rescale(xi: _Covector) -> tuple[_Covector, _Scalar, Bool[Array, ""]]:
    """ξ as `size * unit`, and whether it counts as zero, in which case `unit` is all ones."""
    tiny = _tiny(xi)
    size = jnp.max(jnp.abs(jax.lax.stop_gradient(xi)))
    zero = size < tiny * 2**14  # Second derivatives grow as 1 / size and need this headroom.
    size = jnp.minimum(size, 1 / tiny)  # The reciprocal must not be subnormal.
    return jnp.where(zero, 1, xi / jnp.where(zero, 1, size)), size, zero


def _tiny(x: Array) -> float:
    return float(np.finfo(np.float64 if x.dtype == np.float64 else np.float32).tiny)


def _kink_radius(size: _Scalar) -> _Scalar:
    """How near zero a component of `unit` can be before second derivatives might overflow."""
    radius = jnp.sqrt(_tiny(size) * 2**10 / size)
    return jnp.where(size > 0, jnp.clip(radius, float(jnp.finfo(size.dtype).eps), 0.25), 0.25)


def _parameter(value: Any, name: str, ndim: int, shapes: str) -> tuple[Array, np.ndarray | None]:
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


def _require(valid: Any, message: str) -> None:
    if not np.all(valid):
        where = f" (first at point {np.argmin(valid)})" if np.ndim(valid) else ""
        raise ValueError(message + where)
