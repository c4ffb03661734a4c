"""A norm, a field of norms or a bare function, as the map J on a cloud's tangent stalks."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

from sheafops.finsler.norms._norms import Euclidean, Norm
from sheafops.operators import Operator, Space, lift
from sheafops.operators.internal import Lift, rows_of, unweighted

NormLike = Norm | Callable[[Array], Array] | None


def _legendre_of(xi: Array, norm: Norm) -> Array:
    return norm.legendre(xi)


def lift_legendre(norm: NormLike, space: Space, copies: np.ndarray | None = None) -> Operator:
    """J on the tangent stalks of `space`, whose cell `copies[i]` is the cloud's row i."""
    norm = Euclidean() if norm is None else norm
    if isinstance(norm, type) or not callable(norm):
        raise ValueError(
            f"norm must be a norm such as finsler.Randers(drift), or a function J, not {norm!r}"
        )
    if not isinstance(norm, Norm):
        return lift(norm, space, name="J")
    if norm.dim not in (None, space.shape[1]):
        raise ValueError(
            f"the norm has dimension {norm.dim}, but the points have {space.shape[1]} coordinates; "
            "a norm acts in the space around the points, so give it that many"
        )
    if norm.num_points is None:
        return lift(norm.legendre, space, name="J")
    rows = space.num_cells if copies is None else len(copies)
    if norm.num_points != rows:
        raise ValueError(f"the norm varies over {norm.num_points} points; the cloud has {rows}")
    if copies is not None:
        norm = rows_of(norm, np.unique(copies, return_index=True)[1])
    return lift(_legendre_of, space, params=norm, name="J")


def mean_square(J: Operator) -> Float[Array, "*points"]:
    """The mean of F*(u)² = ⟨u, J(u)⟩ over unit directions: one number, or one for each point."""
    assert isinstance(J, Lift)
    return _mean_square(unweighted(J))


@eqx.filter_jit
def _mean_square(J: Any) -> Array:
    count, dim = J.domain.shape
    # Orthonormal bases and their negatives give the exact mean of Riemannian and Randers norms.
    bases = np.hstack([np.eye(dim), np.asarray(scipy.fft.dct(np.eye(dim), norm="ortho"))])
    units = jnp.asarray(np.concatenate([bases, -bases], axis=1))
    if J.params is None:
        return jnp.sum(units * jax.vmap(J.on_stalk, (1, None), 1)(units, None)) / (4 * dim)
    units = jnp.broadcast_to(units, (count, *units.shape))
    return jnp.sum(units * J(units), axis=(1, 2)) / (4 * dim)
