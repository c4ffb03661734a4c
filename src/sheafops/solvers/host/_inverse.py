"""Pseudo-inverses of sparse matrices, on the host and in float64.

Each class has `split(b)`, which returns the least-squares solution x of least norm together with
the residual b − A x, and `residual(b)`, which returns the latter alone. Vectors are columns.
"""

import contextlib
import copy
import functools
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from sheafops._base.host import inverse_permutation
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers.host._factor import Solve, factorise
from sheafops.solvers.host._forecast import components, forecast
from sheafops.solvers.host._krylov import conjugate_gradients, split_by_factor
from sheafops.solvers.host._ldl import Singular
from sheafops.solvers.host._matrices import (
    Assembled,
    asymmetry,
    height,
    local_order,
    magnitudes,
    reciprocal,
    reordered,
    row_sizes,
    scaled,
    symmetrized,
)
from sheafops.solvers.host._regular import FAILURE, Regular

Split = tuple[np.ndarray, np.ndarray]

_LARGEST_KERNEL = 24


class _Kernel(NamedTuple):
    """Orthonormal columns, and rows on which they are independent. If `whole`, that is all."""

    basis: csr_array | np.ndarray
    rows: np.ndarray
    whole: bool


def _constants(given: Assembled, symmetric: bool) -> _Kernel:
    """The constants of those components on which the matrix ignores them."""
    matrix, constant, n = given.matrix, given.source[:, 0], len(given.source)
    sums, sizes = matrix @ constant, magnitudes(matrix) @ constant
    slack = (4e-16 * np.sqrt(np.diff(matrix.indptr) + 4) + given.slack) * sizes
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
    basis = csr_array((values, (rows, columns)), (n, int(firsts.sum())))
    # A graph Laplacian has no other kernel, whatever its weights.
    positive = np.count_nonzero(matrix.data > 0) == np.count_nonzero(matrix.diagonal() > 0)
    is_graph = symmetric and positive and bool((sums >= -slack).all())
    return _Kernel(basis.toarray() if firsts.sum() <= 2 else basis, rows[firsts], is_graph)


class _Grounded:
    """A matrix less one row for each vector of its kernel. Raises `Singular` if it has more."""

    def __init__(
        self, given: Assembled, kernel: _Kernel, symmetric: bool, rtol: float, reused: bool
    ) -> None:
        matrix, constant, self._basis = given.matrix, given.source[:, 0], kernel.basis
        self._kept = np.delete(np.arange(len(constant)), kernel.rows)
        rest = matrix[self._kept][:, self._kept] if len(kernel.rows) else matrix
        zero = 0 if kernel.whole else given.zero
        self._regular = Regular(rest, constant[self._kept], symmetric, zero, rtol, reused)
        if not kernel.whole:
            self._regular.check()

    def residual(self, b: np.ndarray) -> np.ndarray:
        return self._basis.dot(self._basis.T.dot(b))

    def split(self, b: np.ndarray) -> Split:
        x, r = np.zeros_like(b), np.zeros_like(b)
        if len(self._kept) == len(b):
            return self._regular.solve(b), r
        r = self.residual(b)
        x[self._kept] = self._regular.solve((b - r).take(self._kept, axis=0))
        return x - self.residual(x), r


class _Degenerate:
    """A symmetric matrix with a kernel of any kind and size."""

    def __init__(self, matrix: csr_array, zero: float) -> None:
        count, labels = components(matrix)
        norms = np.zeros(count)
        np.maximum.at(norms, labels, row_sizes(matrix))
        self._scales, self._zero = reciprocal(norms)[labels], zero
        self._matrix = scaled(matrix, self._scales, np.ones(len(labels)))
        self._cost = forecast(self._matrix)

    @functools.cached_property
    def _factors(self) -> Solve:
        return factorise(self._matrix, 1e-10, symmetric=True)

    def kernel(self) -> _Kernel:
        """The kernel, by inverse iteration on a block. Raises `Singular` if that is not cheap."""
        n = len(self._scales)
        if not self._cost.feasible:
            raise Singular
        block = np.random.default_rng(0).standard_normal((n, min(n, _LARGEST_KERNEL)))
        for _ in range(3):
            block = np.linalg.qr(self._factors(block))[0]
        _, sizes, mixes = scipy.linalg.svd(self._matrix @ block, full_matrices=False)
        basis = block @ mixes[sizes <= self._zero].T
        if not 0 < basis.shape[1] < _LARGEST_KERNEL:
            raise Singular
        rows = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[-1]
        return _Kernel(basis, rows[: basis.shape[1]], whole=False)

    def _split_column(self, b: np.ndarray) -> Split:
        found = None
        if "_factors" not in vars(self) and self._cost.products > 200 * (self._cost.diameter + 20):
            found = self._by_iteration(b)
        if found is None and self._cost.feasible:
            found = split_by_factor(self._matrix, self._factors, b, self._zero)
        if found is None:
            raise ConvergenceError(FAILURE)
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
    """Any square matrix, by the cheapest of the methods that its kernel allows.

    If it will be `reused`, more work is done at first, so that each solve takes less.
    """

    def __init__(self, assembled: Assembled, rtol: float, reused: bool = False) -> None:
        self.assembled, self._options = assembled, (rtol, reused)
        self._order = order = local_order(assembled.matrix)
        if order is not None:
            self._rank, matrix = inverse_permutation(order), reordered(assembled.matrix, order)
            source, target = assembled.source[order], assembled.target[order]
            assembled = assembled._replace(matrix=matrix, source=source, target=target)
        self._ordered = assembled

    @functools.cached_property
    def _symmetric(self) -> bool:
        return asymmetry(self._ordered.matrix) <= 256 * min(self._ordered.precision, 2e-7)

    @functools.cached_property
    def _method(self) -> "_Grounded | _Degenerate | Rectangular":
        given, (rtol, reused) = self._ordered, self._options
        with contextlib.suppress(Singular):
            kernel = _constants(given, self._symmetric)
            return _Grounded(given, kernel, self._symmetric, rtol, reused)
        if not self._symmetric:
            return Rectangular(given, rtol, reused)
        given = given._replace(matrix=symmetrized(given.matrix))
        degenerate = _Degenerate(given.matrix, given.zero)
        with contextlib.suppress(Singular):
            if reused:
                return _Grounded(given, degenerate.kernel(), True, rtol, reused)
        return degenerate

    @functools.cached_property
    def adjoint(self) -> "Square":
        return self if self._symmetric else Square(self.assembled.adjoint(), *self._options)

    def _enter(self, b: np.ndarray) -> np.ndarray:
        return b if self._order is None else b.take(self._order, axis=0)

    def _leave(self, x: np.ndarray) -> np.ndarray:
        return x if self._order is None else x.take(self._rank, axis=0)

    def residual(self, b: np.ndarray) -> np.ndarray:
        return self._leave(self._method.residual(self._enter(b)))

    def split(self, b: np.ndarray) -> Split:
        try:
            x, r = self._method.split(self._enter(b))
        except Singular as error:
            raise ConvergenceError(FAILURE) from error
        return self._leave(x), self._leave(r)


class Rectangular:
    """Any matrix A, through the sparser of AᵀA and AAᵀ."""

    def __init__(self, assembled: Assembled, rtol: float, reused: bool = False) -> None:
        matrix = assembled.matrix
        by_row = np.diff(matrix.indptr).astype(float)
        by_column = np.bincount(matrix.indices).astype(float)
        self.assembled, self._normal = assembled, by_row @ by_row < by_column @ by_column
        gram = symmetrized(matrix.T @ matrix if self._normal else matrix @ matrix.T)
        roots = assembled.source if self._normal else assembled.target
        square = assembled._replace(matrix=gram, source=roots, target=roots)
        self._gram, self._refines = Square(square, rtol, reused), True
        if reused and self._normal and matrix.nnz:  # See once whether refining is worth a solve.
            x = self._first_guess(np.random.default_rng(0).standard_normal((height(matrix), 1)))
            error = self._first_guess(matrix @ x) - x
            self._refines = bool(np.abs(error).max() > max(100 * rtol, 1e-12) * np.abs(x).max())

    @functools.cached_property
    def adjoint(self) -> Self:
        other = copy.copy(self)
        other.assembled, other._normal = self.assembled.adjoint(), not self._normal
        return other

    def _first_guess(self, b: np.ndarray) -> np.ndarray:
        return self._gram.split(self.assembled.matrix.T @ b)[0]

    def residual(self, b: np.ndarray) -> np.ndarray:
        return self.split(b)[1] if self._normal else self._gram.residual(b)

    def split(self, b: np.ndarray) -> Split:
        matrix = self.assembled.matrix
        if not self._normal:
            y, r = self._gram.split(b)
            return matrix.T @ y, r
        x = self._first_guess(b)
        if self._refines:
            x += self._first_guess(b - matrix @ x)
        return x, b - matrix @ x


def image_of(assembled: Assembled, cells: np.ndarray, rtol: float) -> Rectangular:
    """A matrix with the same image, in which the columns of all `cells` have the same size."""
    matrix, sizes = assembled.matrix, np.zeros(cells.max(initial=0) + 1)
    np.maximum.at(sizes, cells[matrix.indices], np.abs(matrix.data))
    scales = reciprocal(sizes)[cells]
    balanced = scaled(matrix, np.ones(height(matrix)), scales)
    source = assembled.source / scales[:, None]
    return Rectangular(assembled._replace(matrix=balanced, source=source), rtol)
