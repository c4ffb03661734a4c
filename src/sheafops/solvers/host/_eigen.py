"""The lowest eigenpairs of a sparse symmetric matrix, on the host and in float64."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from scipy.sparse import csr_array

from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers.host._forecast import components, forecast
from sheafops.solvers.host._ldl import LDL, Singular
from sheafops.solvers.host._lobpcg import ROUNDING, Ritz, as_ritz, lobpcg, polynomial_preconditioner
from sheafops.solvers.host._matrices import (
    height,
    linear_operator,
    local_order,
    reordered,
    row_sizes,
)

Pairs = tuple[np.ndarray, np.ndarray]

_LARGEST_DENSE = 250
_MOST_STEPS = 1000
_MOST_SHIFTS = 12


def lowest(matrix: csr_array, k: int, rtol: float) -> Pairs:
    """The k least eigenvalues, ascending, and orthonormal vectors with residuals below `rtol`."""
    order = local_order(matrix)
    matrix = matrix if order is None else reordered(matrix, order)
    found = list(_by_component(matrix, k, rtol))
    values = np.concatenate([np.zeros(0), *(values.ravel() for _, values, _ in found)])
    starts = np.cumsum([0, *(values.size for _, values, _ in found)])
    chosen = np.argsort(values, kind="stable")[:k]
    vectors = np.zeros((k, height(matrix))).T
    for column, index in enumerate(chosen):
        batch = int(np.searchsorted(starts, index, "right")) - 1
        rows, its_values, its_vectors = found[batch]
        member, j = divmod(index - starts[batch], its_values.shape[1])
        vectors[rows[member] if order is None else order[rows[member]], column] = its_vectors[
            member, :, j
        ]
    return values[chosen], vectors


def _by_component(matrix: csr_array, k: int, rtol: float) -> Iterator[tuple[np.ndarray, ...]]:
    """The rows, values and vectors of the components, in batches of one size."""
    labels = components(matrix)[1]
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        batch = max(1, 2**22 // size**2) if size <= _LARGEST_DENSE else 1
        for rows in np.split(members, range(batch, len(members), batch)):
            block = matrix if size == len(labels) else matrix[rows.ravel()][:, rows.ravel()]
            if size > _LARGEST_DENSE:
                values, vectors = _connected(block, min(k, size), rtol)
                yield rows, values[None], vectors[None]
                continue
            entries, stack = block.tocoo(), np.zeros((rows.size, size))
            stack[entries.row, entries.col % size] = entries.data
            values, vectors = np.linalg.eigh(stack.reshape(-1, size, size))
            yield rows, values[:, :k], vectors[:, :, :k].copy()


def _connected(matrix: csr_array, k: int, rtol: float) -> Pairs:
    n, block = height(matrix), k + max(4, k // 4)
    if 8 * block > n or (n <= 2000 and 10 * matrix.nnz > n**2):
        values, vectors = scipy.linalg.eigh(matrix.toarray(), driver="evd")
        return values[:k], vectors[:, :k]
    norm, cost = row_sizes(matrix).max(), forecast(matrix)
    matrix = matrix / norm
    # Without factors, each vector takes a number of products that grows with the diameter.
    ritz, iterating = None, 3 * block * (cost.diameter + 20)
    if cost.products > iterating:
        steps = int(np.clip(cost.products / (10 * block), 60, _MOST_STEPS))
        ritz = lobpcg(matrix, _random(n, block), k, rtol, steps, polynomial_preconditioner(matrix))
    if cost.feasible and (ritz is None or ritz.converged < k):
        ritz = _shift_invert(matrix, block, k, rtol)
    if ritz is None or ritz.converged < k:
        raise ConvergenceError(
            f"the {k} lowest eigenpairs did not converge, as they lie too close together for the "
            "operator's norm: ask for fewer, narrow the range of the weights, or normalise it"
        )
    return norm * ritz.values[:k], ritz.vectors[:, :k]


def _random(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, columns))


def _shift_invert(matrix: csr_array, size: int, k: int, rtol: float) -> Ritz:
    """Lanczos if it succeeds. Else a block, with the shift moved up to the pairs still missing."""
    shift, factor = _below_spectrum(matrix)

    def improve(block: np.ndarray, steps: int) -> Ritz:
        return lobpcg(matrix, block, k, rtol, steps, lambda residuals, _: factor.solve(residuals))

    vectors = _lanczos(factor, height(matrix), k, rtol)
    if vectors is not None:
        ritz = as_ritz(matrix, vectors, k, rtol)
        if ritz.converged >= k or (ritz := improve(vectors, 4)).converged >= k:
            return ritz
    start = _random(height(matrix), size)
    for _ in range(3):  # LOBPCG alone cannot polish a block that lies within a larger kernel.
        start = np.linalg.qr(factor.solve(start))[0]
    ritz = improve(start, 12)
    for _ in range(_MOST_SHIFTS):
        if ritz.converged >= k:
            break
        first = ritz.converged
        margin = max(ritz.residuals[first], ritz.values[-1] - ritz.values[first], 100 * ROUNDING)
        while 2 * margin < ritz.values[first] - shift:
            trial = ritz.values[first] - margin
            if closer := _factor_above(matrix, trial, int((ritz.values < trial).sum())):
                shift, factor = trial, closer
                break
            margin *= 4
        ritz = improve(ritz.vectors, 20)
    return ritz


def _below_spectrum(matrix: csr_array) -> tuple[float, LDL]:
    """A shift under every eigenvalue: just under zero, if the matrix is semidefinite."""
    diagonal = matrix.diagonal()
    bound = (diagonal + np.abs(diagonal) - row_sizes(matrix)).min() - 1e-11
    for shift in (-2e-11, -1e-6):
        if bound < shift < diagonal.min() and (factor := _factor_above(matrix, shift, 0)):
            return shift, factor
    return bound, LDL(matrix, -bound)


def _factor_above(matrix: csr_array, shift: float, count: int) -> LDL | None:
    """The factors at this shift, if exactly `count` eigenvalues lie under it."""
    try:
        factor = LDL(matrix, -shift)
    except Singular:
        return None
    return factor if factor.count_negative() == count else None


def _lanczos(factor: LDL, n: int, k: int, rtol: float) -> np.ndarray | None:
    """ARPACK on the inverse, or None if it stalls.

    One run can miss copies of a repeated eigenvalue. So it is run again on the complement of what
    has been found, from a new start, until that holds nothing better.
    """
    rng, values, vectors = np.random.default_rng(1), np.zeros(0), np.zeros((0, n))

    def deflated(x: np.ndarray) -> np.ndarray:
        if not len(vectors):
            return factor.solve(x)
        y = factor.solve(x - (vectors @ x) @ vectors)
        return y - (vectors @ y) @ vectors

    def largest(count: int, start: np.ndarray, tol: float) -> Pairs:
        options = {"ncv": max(2 * count + 1, 12), "maxiter": 10 if count > 1 else 16}
        inverse = linear_operator(n, deflated)
        return scipy.sparse.linalg.eigsh(inverse, count, which="LA", v0=start, tol=tol, **options)  # pyright: ignore

    with contextlib.suppress(scipy.sparse.linalg.ArpackError):
        values, found = largest(k, rng.standard_normal(n), rtol / 30)
        vectors = found.T
        for _ in range(k):
            least = np.sort(values)[-k]
            value, new = largest(1, rng.standard_normal(n), 10 * rtol)
            if value[0] > least * (1 - 100 * rtol):  # Only a contender must be accurate.
                value, new = largest(1, new[:, 0], rtol / 10)
            if value[0] <= least * (1 + rtol / 10):
                return np.vstack([vectors[np.argsort(-values)], new.T]).T
            values, vectors = np.append(values, value), np.vstack([vectors, new.T])
    return None


def solve_on_complement(
    matrix: csr_array, values: np.ndarray, vectors: np.ndarray, b: np.ndarray, rtol: float
) -> tuple[np.ndarray, bool]:
    """(matrix − values[i])⁻¹ b[:, i] off the lowest eigenvectors, and whether all converged.

    There each of these matrices is definite, so one factorisation preconditions them all.
    """
    x, n, basis = np.zeros_like(b), len(b), np.linalg.qr(vectors)[0]
    if not b.any() or not np.isfinite(b).all():
        return b, True
    sizes = row_sizes(matrix)
    norm = sizes.max() or 1.0
    matrix, sizes = matrix / norm, np.maximum(sizes / norm, 1e-12)
    factor = _below_spectrum(matrix)[1] if forecast(matrix).products < 5000 * len(values) else None

    def off(v: np.ndarray) -> np.ndarray:
        return v - basis @ (v @ basis)

    inverse = linear_operator(n, lambda r: off(factor.solve(off(r)) if factor else r / sizes))
    for i in np.flatnonzero(b.any(axis=0)):
        shifted = linear_operator(n, lambda v, shift=values[i] / norm: off(matrix @ v - shift * v))
        size = np.linalg.norm(b[:, i])
        rest = off(off(b[:, i] / size))
        y, failed = scipy.sparse.linalg.cg(
            shifted, rest, rtol=rtol, atol=1e-14, maxiter=10 * _MOST_STEPS, M=inverse
        )
        if failed:
            return x, False
        x[:, i] = y * (size / norm)
    return x, True
