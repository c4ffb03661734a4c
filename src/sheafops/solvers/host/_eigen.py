"""The lowest eigenpairs of a sparse symmetric matrix, on the host and in float64."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._system import Sparse, row_sizes
from sheafops.solvers.host._factor import Factor, components, forecast
from sheafops.solvers.host._lobpcg import ROUNDING, Ritz, lobpcg, polynomial_preconditioner

Pairs = tuple[np.ndarray, np.ndarray]

_LARGEST_DENSE = 250
_MOST_STEPS = 1000
_MOST_SHIFTS = 12


def lowest(matrix: Sparse, k: int, rtol: float) -> Pairs:
    """The k least eigenvalues, ascending, and orthonormal vectors with residuals below `rtol`."""
    found = list(_by_component(matrix, k, rtol))
    values = np.concatenate([np.zeros(0), *(values.ravel() for _, values, _ in found)])
    starts = np.cumsum([0, *(values.size for _, values, _ in found)])
    chosen = np.argsort(values, kind="stable")[:k]
    vectors = np.zeros((matrix.shape[0], k))
    for column, index in enumerate(chosen):
        batch = int(np.searchsorted(starts, index, "right")) - 1
        rows, its_values, its_vectors = found[batch]
        member, j = divmod(index - starts[batch], its_values.shape[1])
        vectors[rows[member], column] = its_vectors[member, :, j]
    return values[chosen], vectors


def _by_component(matrix: Sparse, k: int, rtol: float) -> Iterator[tuple[np.ndarray, ...]]:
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


def _connected(matrix: Sparse, k: int, rtol: float) -> Pairs:
    n, block = matrix.shape[0], k + max(4, k // 4)
    if 8 * block > n or (n <= 2000 and 10 * matrix.nnz > n**2):
        values, vectors = scipy.linalg.eigh(matrix.toarray(), driver="evd")
        return values[:k], vectors[:, :k]
    norm, cost = row_sizes(matrix).max(), forecast(matrix)
    matrix = matrix / norm
    start = np.random.default_rng(0).standard_normal((n, block))
    # Without factors, each vector takes a number of products that grows with the diameter.
    ritz, iterating = None, 3 * block * (cost.diameter + 20)
    if cost.products > iterating:
        steps = int(np.clip(cost.products / (10 * block), 60, _MOST_STEPS))
        ritz = lobpcg(matrix, start, k, rtol, steps, polynomial_preconditioner(matrix))
    if cost.feasible and (ritz is None or ritz.converged < k):
        ritz = _shift_invert(matrix, start, k, rtol)
    if ritz is None or ritz.converged < k:
        raise ConvergenceError(
            f"the {k} lowest eigenpairs did not converge, as they lie too close together for the "
            "operator's norm: ask for fewer, narrow the range of the weights, or normalise it"
        )
    return norm * ritz.values[:k], ritz.vectors[:, :k]


def _shift_invert(matrix: Sparse, start: np.ndarray, k: int, rtol: float) -> Ritz:
    """Lanczos if it succeeds. Else a block, with the shift moved up to the pairs still missing."""
    shift, factor = _below_spectrum(matrix)

    def improve(block: np.ndarray, steps: int) -> Ritz:
        return lobpcg(matrix, block, k, rtol, steps, lambda residuals, _: factor.solve(residuals))

    vectors = _lanczos(factor, matrix.shape[0], k, rtol)
    if vectors is not None and (ritz := improve(vectors, 4)).converged >= k:
        return ritz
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


def _below_spectrum(matrix: Sparse) -> tuple[float, Factor]:
    """A shift under every eigenvalue: just under zero, if the matrix is semidefinite."""
    diagonal = matrix.diagonal()
    bound = (diagonal + np.abs(diagonal) - row_sizes(matrix)).min() - 1e-11
    for shift in (-2e-11, -1e-6):
        if bound < shift < diagonal.min() and (factor := _factor_above(matrix, shift, 0)):
            return shift, factor
    return bound, Factor(matrix, -bound)


def _factor_above(matrix: Sparse, shift: float, count: int) -> Factor | None:
    """The factors at this shift, if exactly `count` eigenvalues lie under it."""
    try:
        factor = Factor(matrix, -shift)
    except RuntimeError:
        return None
    return factor if factor.count_negative() == count else None


def _lanczos(factor: Factor, n: int, k: int, rtol: float) -> np.ndarray | None:
    """ARPACK on the inverse, or None if it stalls.

    One run can miss copies of a repeated eigenvalue. So it is run again on the complement of what
    has been found, from a new start, until that holds nothing better.
    """
    rng, values, vectors = np.random.default_rng(1), np.zeros(0), np.zeros((0, n))

    def deflated(x: np.ndarray) -> np.ndarray:
        y = factor.solve(x - (vectors @ x) @ vectors)
        return y - (vectors @ y) @ vectors

    inverse = scipy.sparse.linalg.LinearOperator(shape=(n, n), dtype=float, matvec=deflated)  # pyright: ignore[reportCallIssue]
    for count in [k] + [1] * k:
        options = {
            "ncv": max(2 * count + 4, 12),
            "tol": rtol / 10,
            "maxiter": 8 if count > 1 else 16,
        }
        try:
            new_values, new = scipy.sparse.linalg.eigsh(
                inverse, count, which="LA", v0=rng.standard_normal(n), **options
            )
        except scipy.sparse.linalg.ArpackError:
            return None
        if len(values) and new_values[0] <= np.sort(values)[-k] * (1 + rtol / 10):
            return np.vstack([vectors, new.T]).T
        values, vectors = np.append(values, new_values), np.vstack([vectors, new.T])
    return None
