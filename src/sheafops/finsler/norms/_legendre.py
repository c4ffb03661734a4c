"""A norm, a field of norms or a bare function, as the map J on tangent stalks."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

from sheafops._base.functions import as_pytree
from sheafops._base.host import array_module
from sheafops.finsler.norms._norm import Norm
from sheafops.finsler.norms._norms import Euclidean, Riemannian
from sheafops.geometry import Mesh
from sheafops.nn.internal import lift_sigma
from sheafops.operators import Operator, Space, identify, lift, stalkwise

NormLike = Norm | Callable[[Array], Array] | None


def checked_norm(norm: NormLike, num_points: int, ambient: int) -> Callable[[Array], Array]:
    """The norm, once it is known to suit so many points with so many coordinates."""
    norm = Euclidean() if norm is None else norm
    if isinstance(norm, type) or not callable(norm):
        raise ValueError(
            f"norm must be a norm such as finsler.Randers(drift), or a function J, not {norm!r}"
        )
    if isinstance(norm, Norm) and norm.dim not in (None, ambient):
        raise ValueError(
            f"the norm has dimension {norm.dim}, but the points have {ambient} coordinates; "
            "a norm acts in the space around the points, so give it that many"
        )
    if isinstance(norm, Norm) and norm.num_points not in (None, num_points):
        raise ValueError(f"the norm varies over {norm.num_points} points; there are {num_points}")
    return norm


def varies(norm: NormLike) -> bool:
    return isinstance(norm, Norm) and norm.num_points is not None


def at_rows(norm: NormLike, rows: np.ndarray | None) -> NormLike:
    """A norm that varies, at some of its points. Any other is returned as it is."""

    def pick(leaf: Array) -> Array:
        return array_module(leaf).asarray(leaf)[rows] if eqx.is_array(leaf) else leaf

    return jax.tree.map(pick, norm) if varies(norm) and rows is not None else norm


def legendre_on_triangles(norm: NormLike, T: Space, mesh: Mesh) -> Operator:
    """J, which is linear if the norm is Riemannian. If it varies, its mean over the corners."""
    if norm is None or type(norm) is Euclidean:
        return identify(T, T, name="J")
    if isinstance(norm, Riemannian) and type(norm) is Riemannian:  # A subclass may differ.
        A = array_module(norm.A).asarray(norm.A)
        A = (A + A.mT) / 2
        return stalkwise(
            sum(A[rows] for rows in mesh.faces.T) / 3 if A.ndim == 3 else A, T, name="J"
        )
    if not varies(norm):
        return lift_sigma(norm, T, name="J")
    return lift(_mean_legendre, T, params=tuple(at_rows(norm, c) for c in mesh.faces.T), name="J")


def _mean_legendre(xi: Array, corners: tuple[Norm, Norm, Norm]) -> Array:
    first, second, third = (norm.legendre(xi) for norm in corners)
    return (first + second + third) / 3


def mean_square(norm: NormLike, dim: int) -> Float[Array, "*points"] | np.float32:
    """The mean of F*(u)² = ⟨u, J(u)⟩ over unit directions: one number, or one for each point."""
    if norm is None or type(norm) is Euclidean:
        return np.float32(1)
    return _mean_square(as_pytree(norm), dim)


@eqx.filter_jit
def _mean_square(norm: Callable[[Array], Array], dim: int) -> Array:
    # Orthonormal bases and their negatives give the exact mean of Riemannian and Randers norms.
    bases = np.vstack([np.eye(dim), np.asarray(scipy.fft.dct(np.eye(dim), norm="ortho")).T])
    units = jnp.asarray(np.concatenate([bases, -bases]))

    def mean(norm: Callable[[Array], Array]) -> Array:
        images = jax.vmap(lambda u: jnp.asarray(getattr(norm, "legendre", norm)(u)))(units)
        return jnp.sum(units * images.astype(units.dtype)) / len(units)

    return eqx.filter_vmap(mean)(norm) if varies(norm) else mean(norm)
