"""A co-norm given as a function, with J by automatic differentiation."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from sheafops._base.functions import HoldsFunctions
from sheafops.finsler.norms._norms import Norm, _Covector, _kink_radius, _rescale, _Scalar
from sheafops.nn.internal import floats


@final
class _FunctionNorm(Norm, HoldsFunctions):
    fn: Callable[..., ArrayLike]
    params: PyTree
    # One entry per point. Slicing removes its axis, which tells a slice from the whole field.
    points: Bool[Array, "*n"] | None

    def __init__(self, fn: Callable[..., ArrayLike], params: PyTree) -> None:
        if isinstance(fn, type) or not callable(fn):
            raise ValueError(f"from_function takes a function ξ ↦ F*(ξ), not {fn!r}")
        if isinstance(params, list) and all(map(np.isscalar, jax.tree.leaves(params))):
            params = np.asarray(params)
        self.params = jax.tree.map(_held, params)
        if params is None:
            self.fn, self.points = fn, None
            return
        rows = {a.shape[:1] for a in jax.tree.leaves(self.params) if eqx.is_array(a)}
        if len(rows) != 1 or rows == {()}:
            raise ValueError(
                "params must be arrays that share a leading axis, one row per point: "
                "put parameters common to all points in fn"
            )
        (n,) = rows
        self.points = jnp.zeros(n, bool)
        self.fn = jax.tree.map(
            lambda a: jnp.broadcast_to(a, n + a.shape) if eqx.is_array(a) else a, fn
        )

    @property
    def num_points(self) -> int | None:
        return None if self.points is None or self.points.ndim == 0 else self.points.shape[0]

    def _call(self, xi: _Covector) -> _Scalar:
        value = self.fn(xi) if self.points is None else self.fn(xi, self.params)
        value = floats(value, "the value of a norm's function")
        if value.shape != ():
            raise ValueError(
                f"from_function needs the scalar F*(ξ), but fn returned shape {value.shape}: "
                "if fn is J, pass it in place of the norm"
            )
        return value.astype(xi.dtype)

    def _value(self, xi: _Covector) -> _Scalar:
        unit, size, _ = _rescale(xi)
        return size * _off_axes(self._call, unit, size)

    def _legendre(self, xi: _Covector) -> _Covector:
        unit, size, zero = _rescale(xi)
        J = jax.grad(lambda u: 0.5 * self._call(u) ** 2)
        result = _off_axes(J, unit, size)
        if self.points is None:
            near_zero = jnp.sum(_slope_at_zero(J, xi) * jnp.where(zero, xi, 0)[None, :], axis=1)
        else:  # Probing J at every point would cost several times J. At zero `unit` is all ones.
            near_zero = jnp.mean(result) * xi
        return jnp.where(zero, near_zero, size * result)


def _slope_at_zero(J: Callable[[_Covector], _Covector], like: _Covector) -> Float[Array, "D D"]:
    """The matrix of J if it is linear, and otherwise F*²/|ξ|² along the diagonal times I."""
    dim = len(like)
    ones = jnp.ones(dim, like.dtype)
    value, slope = J(ones), jax.jacfwd(J)(ones)
    probes = jnp.asarray(np.cos(np.outer([1, 2, 3], np.arange(1, dim + 1))), like.dtype)
    probes = jnp.concatenate([probes, -probes])
    error = jnp.abs(jax.vmap(J)(probes) - jnp.matmul(probes, slope.T, precision="highest")).max()
    is_linear = error <= 100 * jnp.finfo(like.dtype).eps * jnp.abs(slope).max()
    return jnp.where(is_linear, slope, jnp.mean(value) * jnp.eye(dim, dtype=like.dtype))


def _held(leaf: object) -> object:
    """A leaf of `params`. Integers stay integers, since they may be indices."""
    if isinstance(leaf, jax.Array) or not eqx.is_array_like(leaf):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind == "f":
        return floats(leaf, "params")
    held = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and (array.astype(held) != array).any():
        raise ValueError(f"params holds integers too large for {held}; convert them to floats")
    return jnp.asarray(array)


def _off_axes(fn: Callable[[_Covector], Array], unit: _Covector, size: _Scalar) -> Array:
    """`fn(unit)`, differentiated a little away from zero components, where it may have a kink."""
    floor, fixed = _kink_radius(size), jax.lax.stop_gradient(unit)
    nearby = fn(unit + jnp.where(jnp.abs(fixed) < floor, floor - fixed, 0))
    correction = jax.lax.stop_gradient(fn(fixed) - nearby)
    return nearby + jnp.where(jnp.isfinite(correction), correction, 0)
