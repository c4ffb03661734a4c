"""The ranks of a sheaf's coboundaries, by sparse elimination that tracks rounding errors.

No threshold on eigenvalues can tell a kernel from the slow modes of a long path, or from a weak
edge. Elimination can, because it compares each entry with its own uncertainty. Every number is
carried with its response to a few random perturbations of the maps, each as large as their
rounding, and counts as zero if it does not stand clear of them.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sheafops.solvers import ConvergenceError
from sheafops.solvers.internal import lowest, symmetrized

# How many times its uncertainty a number must exceed. Equal numbers round alike, so their errors
# add up along a path instead of averaging out; one perturbation imitates that, with less margin.
_MARGIN, _SHARED_MARGIN = 16, 4
_SAMPLES = 6
_LARGEST_DENSE = 10**7
_LARGEST_KERNEL = 128


class Noisy(NamedTuple):
    """A matrix sorted by rows. `numbers[:, 0]` holds its values, and the rest their responses."""

    rows: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray

    def select(self, kept: np.ndarray) -> "Noisy":
        return Noisy(*(array.compress(kept, axis=0) for array in self))

    def noise(self) -> np.ndarray:
        responses = self.numbers[:, 1:]
        return np.sqrt(np.einsum("ij,ij->i", responses, responses))


def perturbed(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, sizes: np.ndarray, precision: float
) -> Noisy:
    """Entries that are uncertain by `precision` times `sizes`. Repeated positions add up."""
    rng = np.random.default_rng(0)
    if np.isin(np.abs(values), (0, sizes.max(initial=0))).all():  # Signs are known exactly.
        responses = 1e-13 * rng.uniform(-1, 1, (len(values), 2))
    else:
        distinct, which = np.unique(np.abs(values), return_inverse=True)
        shared = np.sign(values) * rng.uniform(-1, 1, len(distinct))[which]
        own = rng.uniform(-1, 1, (len(values), _SAMPLES)) * np.sqrt(3 / _SAMPLES)
        responses = precision * np.column_stack([_SHARED_MARGIN * shared, _MARGIN * own])
    numbers = np.column_stack([values, sizes[:, None] * responses])
    return _summed(Noisy(rows.astype(np.int64), columns.astype(np.int64), numbers))


def rank(matrix: Noisy, cells: np.ndarray) -> tuple[int, np.ndarray]:
    """The rank, and some rows that are independent. Row i belongs to `cells[i]`."""
    original, pivot_rows = matrix, [np.zeros(0, np.int64)]
    rng, budget = np.random.default_rng(0), 100 * len(matrix.rows) + 2 * 10**6
    most_entries = 4 * len(matrix.rows) + 10**5
    while True:
        matrix = _without_noise(matrix)
        counts = np.bincount(matrix.rows), np.bincount(matrix.columns)
        area = int(np.count_nonzero(counts[0])) * int(np.count_nonzero(counts[1]))
        budget -= len(matrix.rows)
        stuck = budget < 0 or len(matrix.rows) > most_entries
        found = np.concatenate(pivot_rows)
        if not area or (stuck and area <= _LARGEST_DENSE) or 400 < area <= 3 * len(matrix.rows):
            return len(found) + _dense_rank(matrix), found
        if stuck:
            return _spectral_rank(original), found
        # The rows of a cell draw one lot, so that they tend to go together and stalks stay whole.
        lots = rng.uniform(1, 2, cells[-1] + 1)[cells]
        pivots = _pivots(matrix, counts, lots)
        pivot_rows.append(matrix.rows[pivots])
        matrix = _eliminated(matrix, pivots)


def _summed(matrix: Noisy) -> Noisy:
    """Sorted, with repeats added up and exact zeros dropped."""
    keys = matrix.rows * (matrix.columns.max(initial=0) + 1) + matrix.columns
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    parts = (np.ones(len(keys)), order, np.append(starts, len(keys)))
    adder = scipy.sparse.csr_array(parts, (len(starts), len(keys)))
    numbers, sizes = adder @ matrix.numbers, adder @ np.abs(matrix.numbers[:, 0])
    # Terms that cancel identically cancel in their responses too, but leave their own rounding.
    lost = np.flatnonzero(np.abs(numbers[:, 0]) < sizes / 2)
    draws = np.random.default_rng(len(keys)).uniform(-1, 1, numbers[lost, 1:].shape)
    numbers[lost, 1:] += 1e-13 * sizes[lost, None] * draws
    summed = Noisy(matrix.rows[order[starts]], matrix.columns[order[starts]], numbers)
    return summed.select(np.abs(numbers[:, 0]) > 1e-15 * sizes)


def _largest(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each entry, the largest of the nonnegative values in its group."""
    largest = np.zeros(groups.max(initial=0) + 1, values.dtype)
    np.maximum.at(largest, groups, values)
    return largest[groups]


def _without_noise(matrix: Noisy) -> Noisy:
    """Drop rows and columns that hold only noise. A lone small entry may be real, so it stays."""
    sizes = np.abs(matrix.numbers[:, 0])
    scales = _largest(matrix.rows, sizes)
    matrix = matrix._replace(numbers=matrix.numbers / scales[:, None])
    clear = sizes / scales > matrix.noise()
    if clear.all():
        return matrix
    in_row, in_column = (np.bincount(at, clear)[at] > 0 for at in (matrix.rows, matrix.columns))
    return matrix.select(in_row & in_column)


def _pivots(matrix: Noisy, counts: tuple[np.ndarray, ...], lots: np.ndarray) -> np.ndarray:
    """Large, well-known entries of little fill (Markowitz, 1957) that form a diagonal block."""
    rows, columns = matrix.rows, matrix.columns
    sizes = np.abs(matrix.numbers[:, 0])
    doubt = matrix.noise() / np.maximum(sizes, 1e-300)
    fill = (counts[0][rows] - 1.0) * (counts[1][columns] - 1.0)
    large = (doubt < 1) & (sizes >= 0.5 * _largest(rows, np.where(doubt < 1, sizes, 0)))
    # A row that is small by accident knows little, and must not pass its doubt on to others.
    known = doubt <= 16 * np.median(doubt[large]) + 1e-6
    candidates = np.flatnonzero(known & (large | ((fill == 0) & (doubt < 1))))
    merit = lots[rows[candidates]] / (fill[candidates] + 1)
    for groups in (columns, rows):
        best = np.flatnonzero(merit == _largest(groups[candidates], merit))
        best = best[np.unique(groups[candidates[best]], return_index=True)[1]]
        candidates, merit = candidates[best], merit[best]
    good = merit >= np.median(merit) / 4
    candidates = candidates[good][np.argsort(-merit[good], kind="stable")]
    a, b = (_numbered(groups, candidates)[groups] for groups in (rows, columns))
    clash = (a >= 0) & (b >= 0) & (a != b)
    return np.delete(candidates, np.maximum(a[clash], b[clash]))


def _numbered(groups: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """The pivot that lies in each row or column, or −1."""
    numbers = np.full(groups.max() + 1, -1)
    numbers[groups[pivots]] = np.arange(len(pivots))
    return numbers


def _eliminated(matrix: Noisy, pivots: np.ndarray) -> Noisy:
    """The Schur complement of a diagonal block."""
    a, b = (_numbered(groups, pivots)[groups] for groups in (matrix.rows, matrix.columns))
    beside, below = np.flatnonzero((a >= 0) & (b < 0)), np.flatnonzero((a < 0) & (b >= 0))
    beside = beside[np.argsort(a[beside], kind="stable")]
    top, divisors = matrix.numbers[beside], matrix.numbers[pivots[a[beside]]]
    ratios = -top / divisors[:, :1]
    ratios[:, 1:] -= ratios[:, :1] * divisors[:, 1:] / divisors[:, :1]
    lengths = np.bincount(a[beside], minlength=len(pivots))
    repeats, ends = lengths[b[below]], np.cumsum(lengths)[b[below]]
    left = np.repeat(below, repeats)
    right = np.arange(len(left)) + np.repeat(ends - np.cumsum(repeats), repeats)
    first, second = matrix.numbers.take(left, axis=0), ratios.take(right, axis=0)
    terms = first * second[:, :1]
    terms[:, 1:] += first[:, :1] * second[:, 1:]
    update = Noisy(matrix.rows[left], matrix.columns[beside[right]], terms)
    rest = matrix.select((a < 0) & (b < 0))
    return _summed(Noisy(*map(np.concatenate, zip(rest, update, strict=True))))


def _balanced(matrix: Noisy) -> tuple[scipy.sparse.csr_array, float]:
    """The matrix, scaled so that all rows and columns are equally uncertain, and by how much."""
    rows, columns = (np.unique(at, return_inverse=True)[1] for at in (matrix.rows, matrix.columns))
    noise = np.maximum(matrix.noise(), 1e-15 * np.abs(matrix.numbers[:, 0]))
    scales = 1 / _largest(rows, noise)
    scales /= _largest(columns, noise * scales)
    bound = max(np.bincount(at, (noise * scales) ** 2).max() for at in (rows, columns)) ** 0.5
    return scipy.sparse.csr_array((matrix.numbers[:, 0] * scales, (rows, columns))), float(bound)


def _dense_rank(matrix: Noisy) -> int:
    if not len(matrix.rows):
        return 0
    values, bound = _balanced(matrix)
    return int(np.linalg.matrix_rank(values.toarray(), bound))


def _spectral_rank(matrix: Noisy) -> int:
    """Where elimination fills in, count the singular values that are lost in the noise."""
    values, bound = _balanced(matrix)
    rows, columns = (len(np.unique(at)) for at in (matrix.rows, matrix.columns))
    values = values if rows >= columns else values.T
    gram, count = symmetrized(values.T @ values), 4
    floor = bound**2 + 1e-13 * gram.diagonal().max()
    while count <= _LARGEST_KERNEL:
        zeros = int((lowest(gram, count, 1e-5)[0] <= floor).sum())
        if zeros < count:
            return min(rows, columns) - zeros
        count *= 2
    raise ConvergenceError(
        "the rank of a coboundary is out of reach, as elimination fills it in and its kernel is "
        "large: restrict the sheaf to a smaller complex"
    )
