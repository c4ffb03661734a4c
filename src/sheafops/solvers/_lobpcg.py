"""The locally optimal block preconditioned conjugate gradient method (Knyazev, 2001).

SciPy's version waits for every vector of the block, so spare vectors slow it down, and it can
neither follow the Ritz values with its preconditioner nor scale its tolerance by them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sheafops.solvers._system import Sparse, row_sizes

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
    matrix: Sparse, start: np.ndarray, k: int, rtol: float, steps: int, precondition: Preconditioner
) -> Ritz:
    """Improve the block `start` until its first k pairs converge, or for `steps` steps."""
    size = start.shape[1]
    basis = _orthonormal(_orthonormal(start))
    gram = basis.T @ (matrix @ basis)
    while True:
        values, mixes = scipy.linalg.eigh(gram, driver="ev")
        vectors, values = basis @ mixes[:, :size], values[:size]
        residuals = matrix @ vectors
        residuals -= vectors * values
        norms = np.sqrt(np.einsum("ij,ij->j", residuals, residuals))
        active = norms > rtol * min(np.abs(values[:k]).max(), np.ptp(values)) + ROUNDING
        converged = int(np.append(active, True).argmax())
        if converged >= k or not steps:
            return Ritz(values, vectors, norms, converged)
        steps -= 1
        # The last step, made orthogonal to the new vectors within the small space.
        rest = mixes[:, size:]
        last = rest @ np.linalg.qr(rest[size:].T @ mixes[size:, :size][:, active])[0]
        kept = np.hstack([mixes[:, :size], last])
        known = np.hstack([vectors, basis @ last])
        new = precondition(residuals[:, active], values)
        for _ in range(2):
            new = _orthonormal(new - known @ (known.T @ new))
        basis = np.hstack([known, new])
        border, count = basis.T @ (matrix @ new), known.shape[1]
        gram = np.block([[kept.T @ gram @ kept, border[:count]], [border.T]])
        if steps % 16 == 0:  # Keep rounding errors from piling up.
            basis = basis @ np.linalg.inv(scipy.linalg.cholesky(basis.T @ basis))
            gram = basis.T @ (matrix @ basis)


def _orthonormal(block: np.ndarray) -> np.ndarray:
    """A basis of the columns, less any that depend on the others (Stathopoulos and Wu, 2002)."""
    gram = block.T @ block
    scales = np.maximum(gram.diagonal(), 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
    kept = values > 1e-14
    return block @ (scales[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


def polynomial_preconditioner(matrix: Sparse) -> Preconditioner:
    """Chebyshev iteration on the diagonally scaled matrix, shifted to the least Ritz value.

    Its degree grows as the wanted eigenvalues shrink, which trades dense work for sparse.
    """
    diagonal = matrix.diagonal()
    others = row_sizes(matrix) - np.abs(diagonal)

    def precondition(residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
        shift, spread = values[0], max(np.ptp(values), ROUNDING)
        # The scaled matrix has no eigenvalue above 1, by Gershgorin's theorem.
        bounds = np.maximum(diagonal - shift, spread) + others
        low = float(np.clip(2 * spread / np.median(bounds), 4e-4, 0.25))
        centre, radius = (1 + low) / 2, (1 - low) / 2
        inverse, ratio = 1 / bounds[:, None], radius / centre
        rest = residuals * inverse
        step = rest / centre
        total = step.copy()
        for _ in range(int(1.5 / np.sqrt(low))):
            image = matrix @ step
            image -= shift * step
            image *= inverse
            rest -= image
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step *= ratio * previous
            step += 2 * ratio / radius * rest
            total += step
        return total

    return precondition
