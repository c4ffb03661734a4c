"""Algebraic multigrid by PyAMG, for large matrices that act like the Laplacian of a mesh."""

import importlib.util

import numpy as np
import scipy.sparse.linalg
from scipy.sparse import csr_array

from sheafops.solvers.host._matrices import height, linear_operator, row_sizes, scaled

# The cost of the hierarchy and of one solve, in products with the matrix. As in the forecast of
# the factors, with which it is compared, the number was fitted on meshes.
PRODUCTS = 2400
_LONGEST_ROW = 200
_MOST_CYCLES = 100


def suits(matrix: csr_array, smooth: np.ndarray) -> bool:
    """Whether the matrix nearly ignores `smooth`, and has no hub to fill coarse grids."""
    lengths = np.diff(matrix.indptr)
    if lengths.max() > _LONGEST_ROW or matrix.nnz >= 2**31 or (matrix.diagonal() <= 0).any():
        return False
    is_smooth = np.abs(matrix @ smooth) <= 1e-2 * smooth * row_sizes(matrix)
    # PyAMG has no wheels for some platforms, where it is not installed.
    return is_smooth.mean() > 0.7 and importlib.util.find_spec("pyamg") is not None


class Multigrid:
    """Conjugate gradients, preconditioned by one V-cycle."""

    def __init__(self, matrix: csr_array, smooth: np.ndarray) -> None:
        import pyamg

        self._matrix, self._smooth = matrix, smooth
        level = scaled(matrix, smooth, smooth)  # Its smooth vector is the constant.
        level.indices, level.indptr = level.indices.astype(np.int32), level.indptr.astype(np.int32)
        # Ruge and Stüben's coarse grids are better, but grow dense from long rows.
        is_thin = matrix.nnz <= 10 * height(matrix)
        build = pyamg.ruge_stuben_solver if is_thin else pyamg.smoothed_aggregation_solver
        # Smoothing by rows needs no estimate of a norm, which PyAMG would draw at random.
        options = {} if is_thin else {"smooth": ("jacobi", {"weighting": "local"})}
        self._cycle = build(
            level,
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=100,
            **options,  # pyright: ignore[reportArgumentType]
        ).aspreconditioner()

    def solve(self, b: np.ndarray, rtol: float) -> np.ndarray | None:
        """The solution for one vector, or None if the cycles do not converge."""
        smooth, size = self._smooth, np.abs(b).max() or 1.0
        cycle = linear_operator(len(b), lambda r: smooth * (self._cycle @ (smooth * r)))
        x, failed = scipy.sparse.linalg.cg(
            self._matrix, b / size, rtol=rtol, maxiter=_MOST_CYCLES, M=cycle
        )
        return None if failed else x * size
