"""Principal axes of many small neighbourhoods."""

import numpy as np
from jaxtyping import Float

from sheafops._base.threads import matmul

_Eigenpairs = tuple[Float[np.ndarray, "b d"], Float[np.ndarray, "b d d"]]


def principal_axes(
    vectors: Float[np.ndarray, "b D k"], count: int
) -> tuple[Float[np.ndarray, "b count"], Float[np.ndarray, "b D count"]]:
    """The largest eigenvalues of V Vᵀ, descending, and their eigenvectors."""
    _, ambient, width = vectors.shape
    if count <= width < ambient:
        axes, values, _ = np.linalg.svd(vectors, full_matrices=False)
        return values[:, :count] ** 2, axes[:, :, :count]
    values, axes = symmetric_eigen(matmul(vectors, vectors.mT))
    return values[:, :count], axes[:, :, :count]


def symmetric_eigen(matrices: Float[np.ndarray, "b d d"]) -> _Eigenpairs:
    """Eigenvalues of semidefinite matrices, descending, and eigenvectors in columns."""
    # The closed forms save a LAPACK call for each point.
    if matrices.shape[1] == 2:
        large, small, cos, sin = _in_plane(matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1])
        axes = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
        return np.stack([large, small], axis=1), axes
    return _of_flat_patches(matrices) if matrices.shape[1] == 3 else _by_lapack(matrices)


def _by_lapack(matrices: np.ndarray) -> _Eigenpairs:
    values, axes = np.linalg.eigh(matrices)
    return np.maximum(values[:, ::-1], 0.0), axes[:, :, ::-1]


def _in_plane(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, ...]:
    """The eigenvalues of [[a, b], [b, c]], and the direction of the larger one."""
    half_gap, angle = np.hypot((a - c) / 2, b), np.arctan2(2 * b, a - c) / 2
    small = np.maximum((a + c) / 2 - half_gap, 0.0)
    return (a + c) / 2 + half_gap, small, np.cos(angle), np.sin(angle)


def _of_flat_patches(matrices: np.ndarray) -> _Eigenpairs:
    """Split off the normal where the least eigenvalue stands apart, and leave the rest to LAPACK.

    That eigenvalue comes from the trigonometric solution of the cubic (Smith, 1961).
    """
    trace = np.einsum("bii->b", matrices)
    A = np.divide(matrices.transpose(1, 2, 0), np.where(trace > 0, trace, 1), order="C")
    identity = np.eye(3)[:, :, None]
    B = A - identity / 3
    spread = np.sqrt(np.einsum("ijb,ijb->b", B, B) / 6) + 1e-30
    cosine = (B[0] * np.cross(B[1], B[2], axis=0)).sum(axis=0) / (2 * spread**3)
    least = 1 / 3 + 2 * spread * np.cos((np.arccos(cosine.clip(-1, 1)) + 2 * np.pi) / 3)
    # Each row of the adjugate is a multiple of the normal, by the product of its two gaps.
    B = A - identity * least
    adjugate = np.cross(B[[1, 2, 0]], B[[2, 0, 1]], axis=1)
    diagonal = np.einsum("iib->ib", adjugate)
    normal = adjugate[diagonal.argmax(axis=0), :, np.arange(len(trace))].T
    x, y, z = normal = normal / (np.linalg.norm(normal, axis=0) + 1e-300)
    # A basis of the plane, by Duff and others (2017).
    sign = np.copysign(1.0, z)
    ratio = -1 / (sign + z)
    u = np.array([1 + sign * x * x * ratio, sign * x * y * ratio, -sign * x])
    v = np.array([x * y * ratio, sign + y * y * ratio, -y])
    forms = (np.einsum("ib,ijb,jb->b", p, A, q) for p, q in ((u, u), (u, v), (v, v)))
    large, small, cos, sin = _in_plane(*forms)
    values = np.stack([large, small, np.maximum(least, 0.0)], axis=1) * trace[:, None]
    axes = np.stack([cos * u + sin * v, cos * v - sin * u, normal]).transpose(2, 1, 0).copy()
    unclear = np.flatnonzero((diagonal.sum(axis=0) < 0.05) | ~(trace > 1e-290))
    values[unclear], axes[unclear] = _by_lapack(matrices[unclear])
    return values, axes
