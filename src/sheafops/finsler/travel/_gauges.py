"""The time F(w) that a step w takes within each triangle: the dual of the co-norm on its plane."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sheafops.finsler.norms._learnable import Learnable
from sheafops.finsler.norms._norm import Norm
from sheafops.finsler.norms._norms import Euclidean, Randers, Riemannian
from sheafops.finsler.travel._polygons import unit_covectors

_Maps = Float[np.ndarray, "t 2 2"]
_Frames = Float[np.ndarray, "t 2 D"]


class Gauges(NamedTuple):
    """Triangles laid flat, each with its own F.

    `shapes` holds either a wind v, with F(w) the positive root of |w − Fv| = F, or the corners ξ
    of a polygon in float32, with F(w) = max ⟨ξ, w⟩.
    """

    corners: Float[np.ndarray, "t 3 2"]
    shapes: Float[np.ndarray, "t 2 *k"]
    slowness: Float[np.ndarray, " t"]
    """The time per length in each triangle's slowest direction."""


def gauges_of(
    norm: Norm, sides: Float[np.ndarray, "t 2 D"], rows: Int[np.ndarray, "t 3"]
) -> Gauges:
    """The gauges of triangles with these sides. A varying norm is averaged over their `rows`."""
    corners, frames = _laid_flat(sides)
    calm = np.zeros((len(corners), 2))
    norm = norm.fixed() if isinstance(norm, Learnable) else norm
    if isinstance(norm, Euclidean):
        return Gauges(corners, calm, np.ones(len(corners)))
    if isinstance(norm, Randers):
        drift = np.asarray(norm.drift, float)
        drift = drift if drift.ndim == 1 else drift[rows].mean(axis=1)
        wind = np.einsum("...id,...d->...i", frames, drift)
        if not (dot(wind, wind) < 1).all():
            raise ValueError(
                "the Randers drift must be shorter than 1, or no path leads against it"
            )
        return Gauges(corners, wind, 1 / (1 - np.sqrt(dot(wind, wind))))
    if isinstance(norm, Riemannian):
        A = np.asarray(norm.A, float)
        matrices = [A] if A.ndim == 2 else (A[corner] for corner in rows.T)
        stretch = np.mean([_inverse_root(frames @ A @ frames.mT) for A in matrices], axis=0)
        (a, b), (_, d) = stretch.transpose(1, 2, 0)
        return Gauges(corners @ stretch, calm, (a + d) / 2 + np.hypot((a - d) / 2, b))
    polygons = unit_covectors(norm, frames, rows)
    return Gauges(corners, polygons, np.hypot(polygons[:, 0], polygons[:, 1]).max(axis=1))


def _laid_flat(sides: _Frames) -> tuple[Float[np.ndarray, "t 3 2"], _Frames]:
    """The corners of each triangle in an orthonormal frame of its plane, and that frame."""
    first, second = sides[:, 0], sides[:, 1]
    base = np.sqrt(dot(first, first))
    along = first / base[:, None]
    foot = dot(second, along)
    altitude = second - foot[:, None] * along
    height = np.sqrt(dot(altitude, altitude))
    corners = np.zeros((len(sides), 3, 2))
    corners[:, 1, 0], corners[:, 2, 0], corners[:, 2, 1] = base, foot, height
    return corners, np.stack([along, altitude / height[:, None]], axis=1)


def _inverse_root(A: _Maps) -> _Maps:
    a, b, d = A[:, 0, 0], (A[:, 0, 1] + A[:, 1, 0]) / 2, A[:, 1, 1]
    if not ((a > 0) & (a * d > b * b)).all():
        raise ValueError("the matrix A must be positive definite on every triangle")
    root = np.sqrt(a * d - b * b)
    entries = np.stack([d + root, -b, -b, a + root]) / (root * np.sqrt(a + d + 2 * root))
    return entries.T.reshape(-1, 2, 2)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ti,ti->t", a, b)
