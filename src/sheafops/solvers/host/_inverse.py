"""Pseudo-inverses of sparse matrices, on the host and in float64.

Each class has `split(b)`, which returns the least-squares solution x of least norm together with
the residual b − A x, and `residual(b)`, which returns the latter alone. Vectors are columns.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sheafops.operators import Space
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._system import (
    Assembled,
    Sparse,
    asymmetry,
    cells_of,
    magnitudes,
    row_sizes,
    scaled,
    symmetrized,
)
from sheafops.solvers.host._factor import SMALL, Factor, Forecast, components, forecast
from sheafops.solvers.host._krylov import Singular, conjugate_gradients, split_by_factor

Split = tuple[np.ndarray, np.ndarray]

_FAILURE = (
    "a linear solve did not converge, as the operator is too ill-conditioned or indefinite for its "
    "size: fix more cells, narrow the range of the weights, or add a multiple of the identity"
)


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes, 1)


class _Regular:
    """Solves with an equilibrated square matrix, by iteration until factors look cheaper."""

    def __init__(self, matrix: Sparse, symmetric: bool, zero: float, rtol: float) -> None:
        self._left = self._right = np.sqrt(_reciprocal(row_sizes(matrix)))
        if not symmetric:
            self._right = np.sqrt(_reciprocal(row_sizes(matrix.T.tocsr())))
        self._matrix = scaled(matrix, self._left, self._right)
        self._symmetric, self._zero, self._factor = symmetric, zero, None
        # A weak link leaves a residual as small as itself, however wrong the solution.
        self._rtol = max(1e-16, rtol * min(1, 1e4 * np.abs(self._matrix.data).min(initial=1)))

    @functools.cached_property
    def _cost(self) -> Forecast:
        return forecast(self._matrix if self._symmetric else symmetrized(magnitudes(self._matrix)))

    def check(self) -> None:
        """Raise `Singular` if a random right-hand side has no solution of reasonable size."""
        probe = np.random.default_rng(0).standard_normal((len(self._left), 1))
        x = self._solve(probe, 1e-8)
        if self._factor is not None:  # Inverse iteration brings out the least singular value.
            probe, x = x, self._factor.solve(x)
        if not self._zero * np.linalg.norm(x) <= np.linalg.norm(probe):
            raise Singular

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._right[:, None] * self._solve(self._left[:, None] * b, self._rtol)

    def _solve(self, b: np.ndarray, rtol: float) -> np.ndarray:
        x, done = np.zeros_like(b), 0
        while self._factor is None and len(b) > SMALL and done < b.shape[1]:
            column = self._iterate(np.ascontiguousarray(b[:, done]), rtol, b.shape[1] - done)
            if column is None:
                break
            x[:, done], done = column, done + 1
        if b[:, done:].any():
            x[:, done:] = self._by_factors(b[:, done:])
        return x

    def _iterate(self, b: np.ndarray, rtol: float, channels: int) -> np.ndarray | None:
        def worthwhile(done: int, left: float) -> bool:
            if channels * max(left, done / 2) < 200:
                return True
            budget = self._cost.products / channels
            return done < budget / 20 or (left < budget and done < 2 * budget)

        if self._symmetric:
            x = conjugate_gradients(self._matrix, b, rtol, self._zero, worthwhile)
            if x is not None:
                return x
        if self._cost.products < 5000:
            return None
        if self._symmetric and self._cost.feasible:
            return None
        x, failed = scipy.sparse.linalg.lgmres(self._matrix, b, rtol=max(rtol, 1e-13), maxiter=100)
        if failed and not self._cost.feasible:
            raise ConvergenceError(_FAILURE)
        return None if failed else x

    def _by_factors(self, b: np.ndarray) -> np.ndarray:
        if self._factor is None:
            try:
                self._factor = Factor(self._matrix, 1e-20, threshold=1e-3)
            except RuntimeError as error:
                raise Singular from error
        x = self._factor.solve(b)
        x += self._factor.solve(b - self._matrix @ x)
        sizes = np.abs(x).max(axis=0) + np.abs(b).max(axis=0)
        if not (np.abs(b - self._matrix @ x) <= 1e-10 * sizes).all():
            raise Singular
        return x


class _Grounded:
    """A matrix whose kernel holds at most the constants of some components.

    One row of each such component is grounded. Raises `Singular` if the rest is not regular.
    """

    def __init__(
        self, matrix: Sparse, constant: np.ndarray, symmetric: bool, zero: float, rtol: float
    ) -> None:
        n = len(constant)
        sums, sizes = matrix @ constant, magnitudes(matrix) @ constant
        slack = 4e-16 * np.sqrt(np.diff(matrix.indptr) + 4) * sizes
        if symmetric:
            count, labels = components(matrix)
            floating = np.bincount(labels, np.abs(sums) > slack, count) == 0
        else:
            labels, floating = np.arange(n), (sizes == 0) & (magnitudes(matrix).T @ constant == 0)
        rows = np.flatnonzero(floating[labels])
        rows = rows[np.lexsort((-sizes[rows], labels[rows]))]
        firsts = np.diff(labels[rows], prepend=-1) != 0
        columns = np.cumsum(firsts) - 1
        values = constant[rows] / np.sqrt(np.bincount(columns, constant[rows] ** 2))[columns]
        self._kernel = scipy.sparse.csr_array((values, (rows, columns)), (n, int(firsts.sum())))
        self._kept = np.delete(np.arange(n), rows[firsts]) if len(rows) else slice(None)
        rest = matrix[self._kept][:, self._kept] if len(rows) else matrix
        # A grounded graph Laplacian is regular whatever its weights, and needs no test.
        positive = np.count_nonzero(matrix.data > 0) == np.count_nonzero(matrix.diagonal() > 0)
        is_graph = symmetric and positive and bool((sums >= -slack).all())
        self._regular = _Regular(rest, symmetric, 0 if is_graph else zero, rtol)
        if not is_graph:
            self._regular.check()

    def residual(self, b: np.ndarray) -> np.ndarray:
        return self._kernel @ (self._kernel.T @ b)

    def split(self, b: np.ndarray) -> Split:
        x, r = np.zeros_like(b), self.residual(b)
        x[self._kept] = self._regular.solve((b - r)[self._kept])
        return x - self.residual(x), r


class _Degenerate:
    """A symmetric matrix with a kernel of any kind and size."""

    def __init__(self, matrix: Sparse, zero: float) -> None:
        count, labels = components(matrix)
        norms = np.zeros(count)
        np.maximum.at(norms, labels, row_sizes(matrix))
        self._scales, self._zero = _reciprocal(norms)[labels], zero
        self._matrix = scaled(matrix, self._scales, np.ones(len(labels)))
        self._cost, self._factor = forecast(self._matrix), None

    def _split_column(self, b: np.ndarray) -> Split:
        found = None
        if self._factor is None and self._cost.products > 200 * (self._cost.diameter + 20):
            found = self._by_iteration(b)
        if found is None and self._cost.feasible:
            self._factor = self._factor or Factor(self._matrix, 1e-10, threshold=1e-3)
            found = split_by_factor(self._matrix, self._factor, b, self._zero)
        if found is None:
            raise ConvergenceError(_FAILURE)
        return found

    def _by_iteration(self, b: np.ndarray) -> Split | None:
        """Unpreconditioned conjugate gradients stay orthogonal to the kernel."""

        def solve(rhs: np.ndarray) -> np.ndarray | None:
            size, goal = np.linalg.norm(rhs), 4 * self._zero * np.linalg.norm(b)
            return conjugate_gradients(
                self._matrix,
                rhs,
                float(goal / max(size, goal, 1e-300)),
                self._zero,
                lambda done, _: done < self._cost.products,
            )

        try:
            reached = solve(self._matrix @ b)
            x = None if reached is None else solve(reached)
        except Singular:
            return None
        return None if x is None or reached is None else (x, b - reached)

    def _columns(self, b: np.ndarray) -> Split:
        x, r = np.zeros_like(b), np.zeros_like(b)
        for j, column in enumerate(np.ascontiguousarray(b.T)):
            x[:, j], r[:, j] = self._split_column(column)
        return x, r

    def residual(self, b: np.ndarray) -> np.ndarray:
        return self._columns(b)[1]

    def split(self, b: np.ndarray) -> Split:
        x, r = self._columns(b)
        return self._scales[:, None] * (x - self.residual(x)), r


class Square:
    """Any square matrix, by the cheapest of the methods that its kernel allows."""

    def __init__(self, assembled: Assembled, rtol: float) -> None:
        matrix, zero = assembled.matrix, assembled.zero
        symmetric = asymmetry(matrix) <= 256 * min(assembled.precision, 2e-7)
        try:
            self._method = _Grounded(matrix, assembled.source[:, 0], symmetric, zero, rtol)
        except Singular:
            if symmetric:
                self._method = _Degenerate(symmetrized(matrix), zero)
            else:
                self._method = Rectangular(assembled, rtol)

    def residual(self, b: np.ndarray) -> np.ndarray:
        return self._method.residual(b)

    def split(self, b: np.ndarray) -> Split:
        try:
            return self._method.split(b)
        except Singular as error:
            raise ConvergenceError(_FAILURE) from error


class Rectangular:
    """Any matrix A, through the sparser of AᵀA and AAᵀ."""

    def __init__(self, assembled: Assembled, rtol: float) -> None:
        matrix = assembled.matrix
        by_row = np.diff(matrix.indptr).astype(float)
        by_column = np.bincount(matrix.indices).astype(float)
        self._matrix, self._normal = matrix, by_row @ by_row < by_column @ by_column
        gram = symmetrized(matrix.T @ matrix if self._normal else matrix @ matrix.T)
        roots = assembled.source if self._normal else assembled.target
        self._gram = Square(assembled._replace(matrix=gram, source=roots, target=roots), rtol)

    def residual(self, b: np.ndarray) -> np.ndarray:
        return self.split(b)[1] if self._normal else self._gram.residual(b)

    def split(self, b: np.ndarray) -> Split:
        if not self._normal:
            y, r = self._gram.split(b)
            return self._matrix.T @ y, r
        x = self._gram.split(self._matrix.T @ b)[0]
        x += self._gram.split(self._matrix.T @ (b - self._matrix @ x))[0]
        return x, b - self._matrix @ x


def image_of(assembled: Assembled, domain: Space, rtol: float) -> Rectangular:
    """A matrix with the same image, in which the columns of every cell have the same size."""
    matrix, cells, sizes = assembled.matrix, cells_of(domain), np.zeros(domain.num_cells)
    np.maximum.at(sizes, cells[matrix.indices], np.abs(matrix.data))
    scales = _reciprocal(sizes)[cells]
    balanced = scaled(matrix, np.ones(matrix.shape[0]), scales)
    source = assembled.source / scales[:, None]
    return Rectangular(assembled._replace(matrix=balanced, source=source), rtol)
