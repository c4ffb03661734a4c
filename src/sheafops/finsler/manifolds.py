"""Surfaces on which the Finsler Laplacian is known exactly, for checking discrete operators."""

import abc
import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.host import float_array
from sheafops.finsler.norms._norms import Euclidean, Norm
from sheafops.nn.internal import floats, require_callable

__all__ = ["Cylinder", "Manifold", "PeriodicSquare", "Sphere", "Torus"]


def _number(value: ArrayLike, what: str = "a length") -> float:
    number = float_array(value, what)
    if number.ndim:
        raise ValueError(f"{what} must be one number, not an array of shape {number.shape}")
    return float(number)


class Manifold(eqx.Module):
    """A surface that can be sampled uniformly and knows its exact Finsler Laplacian.

    Examples:
        >>> from sheafops.finsler import manifolds
        >>> manifolds.Torus().sample(5).shape
        (5, 3)
    """

    def __check_init__(self) -> None:
        for name, length in vars(self).items():
            if not 0 < length < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {length}")

    @property
    def dim(self) -> int:
        """The intrinsic dimension."""
        return 2

    @property
    def period(self) -> float | None:
        """The side of the periodic box, to pass to `PointCloud`, or None."""
        return None

    @property
    @abc.abstractmethod
    def volume(self) -> float:
        """The area."""

    @abc.abstractmethod
    def _embed(self, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        """The coordinates of a map from the unit square that scales all areas alike."""

    @abc.abstractmethod
    def _normal(self, x: Array) -> Array:
        """The unit normal, extended smoothly off the surface; zero if the surface is flat space."""

    def sample(self, n: int, *, seed: int = 0) -> Float[np.ndarray, "n D"]:
        """n independent points, uniform in area, in float64."""
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
            raise ValueError(f"n must be a whole number of points, not {n!r}")
        try:
            generator = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}") from None
        return np.stack(self._embed(*generator.random((n, 2)).T), axis=1)

    def laplacian(
        self,
        fn: Callable[[Array], ArrayLike],
        points: ArrayLike,
        norm: Norm | Callable[[Array], Array] | None = None,
    ) -> Float[Array, " n"]:
        """The exact −div(P J(P∇f)), where P projects on the tangent plane.

        Args:
            fn: The function f, from one ambient point of shape `(D,)` to a scalar, written in JAX.
            points: Points of the surface, of shape `(n, D)`.
            norm: An ambient co-norm, applied to tangent covectors, or its J. None is Euclidean.
        """
        points = jnp.asarray(self._points(points), float)
        norm = Euclidean() if norm is None else norm
        require_callable(norm, "norm", "finsler.Lp(3)")
        if not callable(fn):
            raise ValueError(f"fn must be a function of one point, not {type(fn).__name__}")
        if isinstance(norm, Norm) and norm.num_points is not None:
            raise ValueError("the exact Laplacian needs one norm for all points, not a field")
        legendre = norm.legendre if isinstance(norm, Norm) else norm

        def f(x: Array) -> Array:
            return floats(fn(x), "the value of fn")

        def projector(x: Array) -> Array:
            return jnp.eye(x.size, dtype=x.dtype) - jnp.outer(self._normal(x), self._normal(x))

        def flux(x: Array) -> Array:
            return projector(x) @ floats(legendre(projector(x) @ jax.grad(f)(x)), "the value of J")

        if jnp.shape(jax.eval_shape(f, jnp.zeros(points.shape[1]))) != ():
            raise ValueError("fn must take one point of shape (D,) and return a scalar")
        return jax.jit(jax.vmap(lambda x: -jnp.trace(projector(x) @ jax.jacfwd(flux)(x))))(points)

    def _points(self, points: Any) -> Any:
        points = float_array(points, "points")
        D = self.sample(0).shape[1]
        if points.ndim != 2 or points.shape[1] != D:
            raise ValueError(f"points must have shape (n, {D}), not {points.shape}")
        return points


@final
class Sphere(Manifold):
    """The sphere about the origin of ℝ³.

    Examples:
        >>> from sheafops.finsler.manifolds import Sphere
        >>> Sphere().laplacian(lambda x: x[2], [[0.0, 0.0, 1.0]]).tolist()
        [2.0]
    """

    radius: float = eqx.field(default=1.0, converter=_number, static=True)

    @property
    def volume(self) -> float:
        return 4 * math.pi * self.radius**2

    def _embed(self, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        return _revolve(u, 2 * self.radius * np.sqrt(v * (1 - v)), self.radius * (2 * v - 1))

    def _normal(self, x: Array) -> Array:
        return x / jnp.linalg.norm(x)

    def heat_kernel(self, source: ArrayLike, points: ArrayLike, t: float) -> np.ndarray:
        """The density at `points`, `(n, 3)`, of a unit of heat left at `source`, `(3,)`, at time 0.

        It is Σ (2l + 1) exp(−l (l + 1) t / R²) Pₗ(cos θ) / (4πR²), in float64.
        """
        if np.shape(source) != (3,):
            raise ValueError(f"source must be a point of shape (3,), such as points[0]: {source}")
        both = np.vstack([float_array(source, "source"), self._points(points)]).astype(np.float64)
        lengths, time = (
            np.linalg.norm(both, axis=1, keepdims=True),
            _number(t, "t") / self.radius**2,
        )
        if not np.allclose(lengths, self.radius, rtol=1e-3, atol=0):
            raise ValueError(f"source and points must lie on the sphere of radius {self.radius}")
        if not 1e-8 <= time < math.inf:
            raise ValueError(f"t must be finite and at least 1e-8 radius², not {t}")
        both, degree = both / lengths, np.arange(int(math.sqrt(40 / time)) + 2)
        terms = (2 * degree + 1) * np.exp(-degree * (degree + 1) * time) / self.volume
        return np.maximum(np.polynomial.legendre.legval(both[1:] @ both[0], terms), 0)


@final
class Torus(Manifold):
    """A tube of radius `minor` round a circle of radius `major` in the xy-plane.

    Examples:
        >>> from sheafops.finsler.manifolds import Torus
        >>> round(Torus().volume, 2)
        78.96
    """

    major: float = eqx.field(default=2.0, converter=_number, static=True)
    minor: float = eqx.field(default=1.0, converter=_number, static=True)

    def __check_init__(self) -> None:
        if self.minor >= self.major:
            raise ValueError("the torus would cross itself: make minor smaller than major")

    @property
    def volume(self) -> float:
        return 4 * math.pi**2 * self.major * self.minor

    def _embed(self, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        # The area up to the angle θ round the tube grows as θ + (minor / major) sin θ.
        angle = np.zeros_like(v)
        for step in math.pi / 2.0 ** np.arange(53):
            area = angle + step + self.minor / self.major * np.sin(angle + step)
            angle += step * (area <= 2 * math.pi * v)
        return _revolve(u, self.major + self.minor * np.cos(angle), self.minor * np.sin(angle))

    def _normal(self, x: Array) -> Array:
        offset = x - self.major * _away_from_axis(x)
        return offset / jnp.linalg.norm(offset)


@final
class Cylinder(Manifold):
    """The open tube about the z-axis, with |z| ≤ height / 2. `laplacian` ignores its two rims.

    Examples:
        >>> from sheafops.finsler.manifolds import Cylinder
        >>> Cylinder().laplacian(lambda x: x[0], [[1.0, 0.0, 0.0]]).tolist()
        [1.0]
    """

    radius: float = eqx.field(default=1.0, converter=_number, static=True)
    height: float = eqx.field(default=2 * math.pi, converter=_number, static=True)

    @property
    def volume(self) -> float:
        return 2 * math.pi * self.radius * self.height

    def _embed(self, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        return _revolve(u, self.radius, self.height * (v - 0.5))

    def _normal(self, x: Array) -> Array:
        return _away_from_axis(x)


@final
class PeriodicSquare(Manifold):
    """The square [0, side)² in ℝ², with opposite edges identified.

    Examples:
        >>> from sheafops.finsler.manifolds import PeriodicSquare
        >>> PeriodicSquare(side=2).period
        2.0
    """

    side: float = eqx.field(default=1.0, converter=_number, static=True)

    @property
    def period(self) -> float:
        return self.side

    @property
    def volume(self) -> float:
        return self.side**2

    def _embed(self, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        return [self.side * u, self.side * v]

    def _normal(self, x: Array) -> Array:
        return jnp.zeros_like(x)


def _revolve(turns: np.ndarray, radius: np.ndarray | float, z: np.ndarray) -> list[np.ndarray]:
    return [radius * np.cos(2 * np.pi * turns), radius * np.sin(2 * np.pi * turns), z]


def _away_from_axis(x: Array) -> Array:
    return x.at[2].set(0) / jnp.linalg.norm(x[:2])
