"""What may serve as σ: a function of one stalk, or a norm, which stands for its Legendre map."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, ArrayLike, PyTree

from sheafops.nn._inputs import floats
from sheafops.operators import Operator, Space, lift

Sigma = Callable[..., Array]


def require_callable(fn: Any, name: str, example: str) -> None:
    if isinstance(fn, type):
        raise ValueError(f"{name} is the class {fn.__name__}; pass an instance, such as {example}")
    if isinstance(fn, Operator) or not callable(fn):
        raise ValueError(
            f"{name} must be a function of one stalk, such as {example}, not {type(fn).__name__}"
        )


def as_stalk(x: ArrayLike, dim: int | None = None) -> Array:
    """One stalk's vector or number, in floating point."""
    x = floats(x, "a stalk's vector")
    if x.ndim > 1:
        raise ValueError(
            f"expected one stalk's real vector or number, not {x.dtype} of shape {x.shape}; "
            "use so.lift or jax.vmap for several"
        )
    if dim not in (None, x.size):
        raise ValueError(f"the map has dim={dim} but the stalk has {x.size}; use dim={x.size}")
    return x


def is_norm(sigma: Any) -> bool:
    return hasattr(sigma, "legendre")


def lift_sigma(sigma: Any, space: Space, params: PyTree = None, name: str = "σ") -> Operator:
    """σ on every stalk of `space`."""
    if not is_norm(sigma):
        return lift(sigma, space, params=params, name=name)
    if params is not None:
        raise ValueError("a norm takes no params; give its own parameters one row per cell")
    if getattr(sigma, "num_points", None) is not None:
        return lift(_legendre, space, params=sigma, name=name)
    return lift(sigma.legendre, space, name=name)


def _legendre(xi: Array, norm: Any) -> Array:
    return norm.legendre(xi)
