"""Sparse LU factors, and a forecast of their cost: SuperLU cannot be stopped once it has begun."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import breadth_first_order, connected_components

from sheafops._base.host import inverse_permutation
from sheafops.solvers._system import Sparse

# Any matrix of this size is factorised in a moment, and a wider front would take gigabytes.
SMALL = 600
_WIDEST_FRONT = 3500
_SYMMETRIC = {"SymmetricMode": True}


class Forecast(NamedTuple):
    """The cost of a factorisation, in products with the matrix, and its graph's diameter."""

    products: float
    diameter: int

    @property
    def feasible(self) -> bool:
        return self.products < np.inf


def forecast(matrix: Sparse) -> Forecast:
    """Judge the fill by the widest front of a breadth-first sweep, which is a separator.

    The pattern must be symmetric. The constants were fitted on grids, meshes and point clouds.
    """
    if matrix.shape[0] <= SMALL:
        return Forecast(0, 1)
    kept = np.flatnonzero(~_hubs(matrix))
    graph = matrix if len(kept) == matrix.shape[0] else matrix[kept][:, kept]
    labels = components(graph)[1]
    first = _levels(graph, np.unique(labels, return_index=True)[1])
    order = np.lexsort((-first, labels))  # The second sweep starts from the far end of the first.
    levels = _levels(graph, order[np.flatnonzero(np.diff(labels[order], prepend=-1))])
    width = float(_widest_front(graph, levels) + matrix.shape[0] - len(kept))
    if _is_planar(first[labels == np.bincount(labels).argmax()]):
        width /= 2.5  # On a surface, fronts are much longer than the best separators.
    products = 400 + 3 * width**3 / matrix.nnz if width <= _WIDEST_FRONT else np.inf
    return Forecast(products, int(levels.max()))


def _is_planar(levels: np.ndarray) -> bool:
    """Whether a ball grows about as the square of its radius, before it meets a boundary."""
    volumes = np.cumsum(np.bincount(levels))
    radius = int(np.searchsorted(volumes, len(levels) / 16))
    return radius >= 6 and volumes[radius] < volumes[radius // 2] * (radius / (radius // 2)) ** 2.4


def components(matrix: Sparse) -> tuple[int, np.ndarray]:
    """The connected components of a symmetric pattern, found without transposing it."""
    n = matrix.shape[0]
    if n and len(breadth_first_order(matrix, 0, return_predecessors=False)) == n:
        return 1, np.zeros(n, np.int32)
    return connected_components(matrix, directed=True, connection="strong")


def _hubs(matrix: Sparse) -> np.ndarray:
    """Rows so full that they belong last, where they cannot slow the ordering down."""
    counts = np.diff(matrix.indptr)
    return counts > 10 * max(np.sqrt(len(counts)), counts.mean())


def _levels(graph: Sparse, roots: np.ndarray) -> np.ndarray:
    """The number of steps from each node to the nearest root."""
    n = graph.shape[0]
    indices = np.append(graph.indices, roots.astype(graph.indices.dtype))
    offsets = np.append(graph.indptr, len(indices)).astype(indices.dtype)
    joined = scipy.sparse.csr_array((np.ones(len(indices)), indices, offsets), (n + 1, n + 1))
    parents = breadth_first_order(joined, n)[1]
    steps, parents = (parents >= 0).astype(np.int64), np.where(parents < 0, n, parents)
    while (parents != n).any():
        steps, parents = steps + steps[parents], parents[parents]
    return steps[:n]


def _widest_front(graph: Sparse, levels: np.ndarray) -> int:
    """The most nodes of one level that are joined through deeper ones. In a tree that is one."""
    counts, widest = np.bincount(levels), 1
    for level in np.argsort(-counts):
        if counts[level] <= SMALL:
            return max(widest, int(counts[level]))
        if counts[level] <= 1.5 * widest or widest > 3 * _WIDEST_FRONT:
            break
        deep = np.flatnonzero(levels >= level)
        labels = components(graph[deep][:, deep])[1]
        widest = max(widest, int(np.bincount(labels[levels[deep] == level]).max()))
    return widest


class Factor:
    """The LU factors of matrix + shift·I, in a minimum-degree order that keeps symmetry.

    A diagonal pivot is kept if it is at least `threshold` times the largest in its column.
    Raises RuntimeError if the matrix is exactly singular.
    """

    def __init__(self, matrix: Sparse, shift: float, threshold: float = 0.0) -> None:
        hubs = _hubs(matrix)
        matrix = matrix + shift * scipy.sparse.eye_array(len(hubs), format="csr")
        self._order = _hubs_last(matrix, hubs) if hubs.any() else None
        if self._order is not None:
            matrix = matrix[self._order][:, self._order]
        self._lu = scipy.sparse.linalg.splu(
            matrix.tocsc(),
            permc_spec="MMD_AT_PLUS_A" if self._order is None else "NATURAL",
            diag_pivot_thresh=threshold,
            options=_SYMMETRIC,
        )

    def solve(self, b: np.ndarray) -> np.ndarray:
        if self._order is None:
            return self._lu.solve(b)
        x = np.empty_like(b)
        x[self._order] = self._lu.solve(b[self._order])
        return x

    def count_negative(self) -> int | None:
        """The number of negative eigenvalues, by Sylvester's law, unless rows were exchanged."""
        if not np.array_equal(self._lu.perm_r, self._lu.perm_c):
            return None
        return int((self._lu.U.diagonal() < 0).sum())


def _hubs_last(matrix: Sparse, hubs: np.ndarray) -> np.ndarray:
    """SciPy reveals its ordering only with a factorisation, so ask for one that drops all."""
    others = np.flatnonzero(~hubs)
    pattern = matrix[others][:, others].tocsc()
    pattern.data[:] = 1e-30
    pattern = pattern + scipy.sparse.eye_array(len(others), format="csc")
    places = scipy.sparse.linalg.spilu(
        pattern, 0.5, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=_SYMMETRIC
    ).perm_c
    return np.append(others[inverse_permutation(places)], np.flatnonzero(hubs))
