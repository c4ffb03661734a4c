"""Potentials U of the disagreement on an edge, for the nonlinear Laplacians δ∘∇U∘d.

Each depends on |x|² alone, so the Laplacian does not depend on how edges are oriented.
"""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.host import is_concrete, stored
from sheafops.nn._inputs import floats
from sheafops.nn.lifted._maps import Gradient
from sheafops.nn.lifted._sigma import Sigma, as_stalk

_Scalar = Float[Array, ""]


@final
class PLaplacian(eqx.Module):
    """U(x) = |x|ᵖ/p, so that ∇U = |x|ᵖ⁻²x and δ∘∇U∘d is the p-Laplacian.

    Args:
        p: The exponent, at least 1.
        smoothing: The radius within which U is continued as a quadratic, so that its derivatives
            are finite at 0. For p < 2 a larger one makes the flow less stiff.

    Examples:
        >>> from sheafops import nn
        >>> round(float(nn.Gradient(nn.PLaplacian(3))(-2.0)), 4)
        -4.0
    """

    p: _Scalar
    smoothing: float = eqx.field(static=True)

    def __init__(self, p: ArrayLike, *, smoothing: float = 1e-6) -> None:
        self.p = _number(p, "p", 1.0)
        self.smoothing = float(_number(smoothing, "smoothing", 1e-12))

    def __call__(self, x: ArrayLike, p: ArrayLike | None = None) -> _Scalar:
        """U(x). A second argument, such as an edge's row of `params`, replaces p."""
        square, p = _arguments(x, self.p, p)
        floor = jnp.asarray(self.smoothing**2, square.dtype)
        inside = square < floor
        outer = jnp.where(inside, floor, square) ** (p / 2) / p + floor ** (p / 2) * (0.5 - 1 / p)
        return jnp.where(inside, floor ** (p / 2 - 1) * square / 2, outer)


@final
class BoundedConfidence(eqx.Module):
    """Neighbours attract only while they disagree by less than R (Hansen and Ghrist, 2021).

    ∇U = (1 − |x|²/R²)² x within the radius and 0 beyond it, where U stays at R²/6.

    Args:
        radius: The positive bound R.

    Examples:
        >>> from sheafops import nn
        >>> sigma = nn.Gradient(nn.BoundedConfidence(2.0))
        >>> round(float(sigma(1.0)), 4), float(sigma(3.0))
        (0.5625, 0.0)
    """

    radius: _Scalar

    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius = _number(radius, "radius", 1e-12)

    def __call__(self, x: ArrayLike, radius: ArrayLike | None = None) -> _Scalar:
        """U(x). A second argument, such as an edge's row of `params`, replaces the radius."""
        square, radius = _arguments(x, self.radius, radius)
        inside = ~(square >= radius**2)  # So that NaN stays NaN.
        square = jnp.where(inside, square, 0)
        share = square / jnp.where(inside, radius**2, 1)
        return jnp.where(inside, square / 2 * (1 - share + share**2 / 3), radius**2 / 6)


@final
class TargetDistance(eqx.Module):
    """U(x) = (|x|² − r²)²/4, so that ∇U = (|x|² − r²) x: neighbours settle a distance r apart.

    Args:
        distance: The target r, not negative.

    Examples:
        >>> from sheafops import nn
        >>> nn.Gradient(nn.TargetDistance(5.0))([3.0, 4.0]).tolist()
        [0.0, 0.0]
    """

    distance: _Scalar

    def __init__(self, distance: ArrayLike = 1.0) -> None:
        self.distance = _number(distance, "distance", 0.0)

    def __call__(self, x: ArrayLike, distance: ArrayLike | None = None) -> _Scalar:
        """U(x). A second argument, such as an edge's row of `params`, replaces the distance."""
        square, distance = _arguments(x, self.distance, distance)
        return (square - distance**2) ** 2 / 4


def as_map(sigma: Sigma) -> Sigma:
    """One of these potentials, given where a map σ is due, stands for its gradient."""
    is_potential = isinstance(sigma, PLaplacian | BoundedConfidence | TargetDistance)
    return Gradient(sigma) if is_potential else sigma


def _arguments(x: ArrayLike, own: Array, given: ArrayLike | None) -> tuple[_Scalar, _Scalar]:
    """|x|² and the parameter in force, in the dtype of x."""
    x = as_stalk(x)
    parameter = floats(own if given is None else given, "params").astype(x.dtype)
    if parameter.ndim:
        raise ValueError(f"params must hold one number per cell, not {parameter.shape} of them")
    return jnp.sum(x * x), parameter


def _number(value: ArrayLike, name: str, least: float) -> _Scalar:
    number = stored(value, name)
    if number.ndim:
        raise ValueError(
            f"{name} must be one number; for one per edge, pass them as the params of so.lift"
        )
    if is_concrete(number) and np.asarray(number) < np.asarray(least, number.dtype):
        raise ValueError(f"{name} must be at least {least:g}, not {float(number):g}")
    return number
