"""Krylov methods for symmetric matrices that may be singular.

SciPy's conjugate gradients will not serve: they neither notice a kernel nor give up when factors
would be cheaper.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from sheafops.solvers.host._factor import Solve
from sheafops.solvers.host._ldl import Singular

MOST_STEPS = 20_000
_WINDOW = 25
_LARGEST_BASIS = 120


def conjugate_gradients(
    matrix: csr_array,
    b: np.ndarray,
    rtol: float,
    zero: float,
    worthwhile: Callable[[int, float], bool] = lambda done, left: True,
) -> np.ndarray | None:
    """The solution for one vector, or None if the matrix is indefinite or progress is too slow.

    `worthwhile` is asked now and then, with the steps done and an estimate of those left. Raises
    `Singular` at a direction whose Rayleigh quotient is within `zero` of zero.
    """
    size = np.abs(b).max(initial=0) or 1.0
    x, residual = np.zeros_like(b), b / size
    direction = residual.copy()
    square = least = earlier = residual @ residual
    goal = rtol**2 * square
    for step in range(1, MOST_STEPS):
        if square <= goal:
            return x * size
        image = matrix @ direction
        curvature = direction @ image
        if abs(curvature) <= zero * (direction @ direction):
            raise Singular
        if curvature < 0:
            return None
        x += square / curvature * direction
        residual -= square / curvature * image
        square, previous = residual @ residual, square
        direction *= square / previous
        direction += residual
        least = min(least, square)
        if step % _WINDOW == 0 and least > goal:
            rate = max(np.log(earlier / least), 1e-9) / _WINDOW
            if not worthwhile(step, float(np.log(least / goal) / rate)):
                return None
            earlier = least
    return None


def split_by_factor(
    matrix: csr_array, solve: Solve, b: np.ndarray, zero: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Vectors x and r with b = matrix·x + r and r in the kernel, or None on failure.

    This is Davidson's method, preconditioned by the factors of the slightly shifted matrix. It
    needs no basis of the kernel, which may be vast. Ritz values within `zero` count as zero.
    """
    size = np.abs(b).max(initial=0)
    if size == 0:
        return np.zeros_like(b), np.zeros_like(b)
    b, norm = b / size, np.linalg.norm
    basis, new, best, last = np.zeros((0, len(b))), [b, solve(b)], None, np.inf
    for _ in range(_LARGEST_BASIS // 2):
        basis = _extended(basis, new)
        values, vectors = scipy.linalg.eigh(basis @ (matrix @ basis.T), driver="ev")
        null, parts = np.abs(values) <= zero, vectors.T @ (basis @ b)
        x = vectors[:, ~null] @ (parts[~null] / values[~null]) @ basis
        r = vectors[:, null] @ parts[null] @ basis
        errors = [b - r - matrix @ x, matrix @ r]
        error = max(norm(errors[0]) / (norm(b) + norm(x)), norm(errors[1]) / norm(b))
        if error <= 4 * zero and (error <= 4e-16 or error > last / 4):
            return (x * size, r * size) if error < last else best
        if error < last:
            best, last = (x * size, r * size), error
        new = [solve(vector) for vector in errors if vector.any()]
    return None


def _extended(basis: np.ndarray, vectors: list[np.ndarray]) -> np.ndarray:
    """Orthonormal rows, with a new one for each vector that leaves their span."""
    for vector in vectors:
        once = vector - (basis @ vector) @ basis
        twice = once - (basis @ once) @ basis
        if (length := np.linalg.norm(twice)) > np.linalg.norm(once) / 2:
            basis = np.vstack([basis, twice / length])
    return basis
