"""The locally optimal block preconditioned conjugate gradient method (Knyazev, 2001).

SciPy's version waits for every vector of the block, so spare vectors slow it down, and it can
neither follow the Ritz values with its preconditioner nor scale its tolerance by them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array

from sheafops.solvers.host._matrices import row_sizes

# Takes residuals, as columns, and the current Ritz values.
Preconditioner = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The residual that rounding leaves, for a matrix of norm one.
ROUNDING = 2e-14


class Ritz(NamedTuple):
    """Ascending values, their vectors and residual norms, and how many of the first are done."""

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray
    converged: int


def lobpcg(
    matrix: csr_array,
    start: np.ndarray,
    k: int,
    rtol: float,
    steps: int,
    precondition: Preconditioner,
) -> Ritz:
    """Improve the block `start` until its first k pairs converge, or for `steps` steps."""
    size = start.shape[1]
    # Vectors are rows here, so that the parts of a basis are contiguous and need no copying.
    storage, spare = np.empty((2, 3 * size, len(start)))
    basis = _orthonormal(_orthonormal(start.T))
    gram = basis @ (matrix @ basis.T)
    while True:
        values, mixes = scipy.linalg.eigh(gram, driver="ev")
        values, rest = values[:size], mixes[:, size:]
        vectors = np.matmul(mixes[:, :size].T, basis, out=storage[:size])
        columns = np.ascontiguousarray(vectors.T)
        residuals = matrix @ columns
        residuals -= np.multiply(columns, values, out=columns)
        norms = np.sqrt(np.einsum("ij,ij->j", residuals, residuals))
        active = norms > _tolerance(values, k, rtol)
        converged = int(np.append(active, True).argmax())
        if converged >= k or not steps:
            return Ritz(values, vectors.T.copy(), norms, converged)
        steps -= 1
        # The last step, made orthogonal to the new vectors within the small space.
        last = rest @ np.linalg.qr(rest[size:].T @ mixes[size:, :size][:, active])[0]
        kept = np.hstack([mixes[:, :size], last])
        count = kept.shape[1]
        np.matmul(last.T, basis, out=storage[size:count])
        directions = precondition(residuals.compress(active, axis=1) / norms[active], values)
        new = _orthogonal_to(storage[:count], np.ascontiguousarray(directions.T, float))
        basis = storage[: count + len(new)]
        basis[count:] = new
        border = basis @ (matrix @ new.T)
        gram = np.block([[kept.T @ gram @ kept, border[:count]], [border.T]])
        if steps % 32 == 0:  # Keep rounding errors from piling up.
            basis = np.linalg.inv(np.linalg.cholesky(basis @ basis.T)) @ basis
            gram = basis @ (matrix @ basis.T)
        storage, spare = spare, storage


def _tolerance(values: np.ndarray, k: int, rtol: float) -> float:
    return rtol * min(np.abs(values[:k]).max(), np.ptp(values)) + ROUNDING


def as_ritz(matrix: csr_array, vectors: np.ndarray, k: int, rtol: float) -> Ritz:
    """Columns as they are. None counts as done unless they are orthonormal and in order."""
    columns = np.ascontiguousarray(vectors)
    residuals = matrix @ columns
    values = np.einsum("ij,ij->j", columns, residuals)
    residuals -= columns * values
    norms = np.sqrt(np.einsum("ij,ij->j", residuals, residuals))
    drift = np.abs(vectors.T @ vectors - np.eye(len(values))).max()
    is_sound = drift < 1e-12 and (np.diff(values[:k]) >= 0).all()
    active = (norms > _tolerance(values, k, rtol)) | (not is_sound)
    return Ritz(values, vectors, norms, int(np.append(active, True).argmax()))


def _orthogonal_to(known: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Orthonormal rows that extend `known` to span `block`. Cancellation asks for another pass."""
    for _ in range(2):
        overlaps = block @ known.T
        block -= overlaps @ known
        transform = _whitening(block)
        block = transform @ block
        drift = np.abs(block @ block.T - np.eye(len(block))).max(initial=0)
        if drift < 1e-14 and np.square(transform @ overlaps).sum() < 1e3:
            break
    return block


def _orthonormal(block: np.ndarray) -> np.ndarray:
    return _whitening(block) @ block


def _whitening(block: np.ndarray) -> np.ndarray:
    """What makes the rows orthonormal, less any dependent ones (Stathopoulos and Wu, 2002)."""
    gram = block @ block.T
    scales = np.maximum(gram.diagonal(), 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
    kept = values > 1e-14
    return (scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])).T


def polynomial_preconditioner(matrix: csr_array) -> Preconditioner:
    """Chebyshev iteration on the diagonally scaled matrix, shifted to the least Ritz value.

    Its degree grows as the wanted eigenvalues shrink, which trades dense work for sparse. Single
    precision is enough for it, and halves its time.
    """
    diagonal = matrix.diagonal()
    others = row_sizes(matrix) - np.abs(diagonal)
    # Every diagonal entry is stored, so that it can be overwritten.
    pattern = csr_array(matrix + 2 * scipy.sparse.eye_array(len(diagonal), format="csr"))
    pattern.sum_duplicates()
    rows = np.repeat(np.arange(len(diagonal)), np.diff(pattern.indptr))
    on_diagonal, scaled = np.flatnonzero(rows == pattern.indices), pattern.astype(np.float32)

    def precondition(residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
        shift, spread = values[0], max(np.ptp(values), ROUNDING)
        # The scaled matrix has no eigenvalue above 1, by Gershgorin's theorem.
        bounds = np.maximum(diagonal - shift, spread) + others
        low = float(np.clip(2 * spread / np.median(bounds), 4e-4, 0.25))
        centre, radius = (1 + low) / 2, (1 - low) / 2
        scaled.data[:] = pattern.data / bounds[rows]
        scaled.data[on_diagonal] = (diagonal - shift) / bounds
        rest, ratio = (residuals / bounds[:, None]).astype(np.float32), radius / centre
        step = rest / centre
        total = step.copy()
        for _ in range(int(1.5 / np.sqrt(low))):
            image = scaled @ step
            rest -= image
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step *= ratio * previous
            step += np.multiply(rest, 2 * ratio / radius, out=image)
            total += step
        return total

    return precondition
