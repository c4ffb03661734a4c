"""The graph of the stable scheme: who is whose neighbour, at what bandwidth, in which part."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ._kernels import KERNELS
from ._neighbours import CHUNK, Pairs, Sites, Stars, in_parallel, pairs_within
from ._sampling import REACH

# Distances that agree to this relative precision are tied, as on a grid.
TIE = 1e-5
# A pair joins two parts only if it is within this many neighbourhood radii of both its ends.
_TRUST = 2.0


class Graph(NamedTuple):
    """Neighbour pairs with a bandwidth at each point."""

    pairs: Pairs
    bandwidths: Float[np.ndarray, " n"]
    kernel: str
    support: float
    parts: Int[np.ndarray, " n"]

    def weights(self, stars: Stars) -> Float[np.ndarray, "b k"]:
        """The kernel on each pair of these neighbourhoods, and zero on the padding."""
        scale = self.bandwidths[stars.rows, None] * self.bandwidths[stars.others]
        return KERNELS[self.kernel](stars.squares / scale, self.support) * stars.real


def radius_graph(sites: Sites, epsilon: float, kernel: str, support: float) -> Graph:
    """All pairs within `support` times the one bandwidth `epsilon`."""
    pairs = pairs_within(sites, support * epsilon)
    _, parts = connected_components(pairs.matrix(np.ones(len(pairs.heads))), directed=False)
    return Graph(pairs, np.full(len(sites), epsilon), kernel, support, parts)


def adaptive_graph(sites: Sites, k: int, dim: int, kernel: str) -> Graph:
    """The symmetrised k-nearest-neighbour graph, less the pairs that span separate parts."""
    n = len(sites)
    others, distance, radii = _nearest_lists(sites, k, dim)
    rows = np.arange(n, dtype=np.int32)[:, None]

    trusted = distance <= _TRUST * radii.astype(np.float32)[others]
    del distance
    _, parts = connected_components(_as_matrix(others, trusted), directed=False)
    del trusted
    keep = (others != rows) & (parts[others] == parts[:, None])
    listed = _as_matrix(others, keep)
    del others

    # The k-th distance is noisy, and a rough bandwidth makes a rough operator.
    logs = np.log(radii)
    bandwidths = np.exp((listed @ logs + logs) / (np.diff(listed.indptr) + 1)) / REACH
    pairs = Pairs.from_ends(rows[:, 0].repeat(np.diff(listed.indptr)), listed.indices, n)
    return Graph(pairs, bandwidths, kernel, REACH, parts)


def _as_matrix(others: np.ndarray, keep: np.ndarray) -> sparse.csr_array:
    starts = np.concatenate([[0], keep.sum(axis=1).cumsum()]).astype(np.int32)
    n = len(others)
    return sparse.csr_array((np.ones(starts[-1], bool), others[keep], starts), shape=(n, n))


def _nearest_lists(sites: Sites, k: int, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's neighbours (itself where there is none), their distances, and its radius."""
    n = len(sites)
    others = np.empty((n, k), np.int32)
    distances = np.empty((n, k), np.float32)
    radii, inner = np.empty(n), np.empty(n)

    def search(rows: np.ndarray) -> None:
        distance, index = sites.nearest(rows, min(k + 1, n - 1))
        radius = distance[:, -1] * (1 if k < n - 1 else 1.5)
        # A tied shell is left out whole, so that rounding and row order cannot choose within it.
        radius = np.maximum(radius, distance[:, 0] * 1.2)
        inside = distance[:, :k] < radius[:, None] * (1 - TIE)
        others[rows] = np.where(inside, index[:, :k], rows[:, None])
        distances[rows], radii[rows] = distance[:, :k], radius
        inner[rows] = _radius_before_gap(distance, dim)

    in_parallel(search, sites.blocks(max(1, CHUNK // k)))
    _confine_small_parts(others, distances, radii, inner)
    return others, distances, radii


def _radius_before_gap(distance: np.ndarray, dim: int) -> np.ndarray:
    """The distance at which a neighbour list jumps to another part, or infinity.

    In a uniform sample the chance that dⱼ₊₁ > t dⱼ is t^(−j dim). A jump is one that is both
    large and less likely than one in a billion.
    """
    if distance.shape[1] < 2:
        return np.full(len(distance), np.inf)
    factor = np.maximum(1e9 ** (1 / (dim * np.arange(1, distance.shape[1]))), 2.0)
    jumps = distance[:, 1:] > factor * distance[:, :-1]
    before = distance[np.arange(len(distance)), jumps.argmax(axis=1)]
    return np.where(jumps.any(axis=1), before, np.inf)


def _confine_small_parts(
    others: np.ndarray, distances: np.ndarray, radii: np.ndarray, inner: np.ndarray
) -> None:
    """Cut, in place, the lists of parts that are too small to fill them."""
    gapped = np.isfinite(inner)
    rows = np.flatnonzero(gapped)
    beyond = distances[rows] > inner[rows, None] * (1 + TIE)
    # A clump that ordinary points count among their own neighbours belongs with them.
    listed_back = beyond & ~gapped[others[rows]] & (distances[rows] < radii[others[rows]])
    apart = listed_back.sum(axis=1) < 0.25 * np.maximum(beyond.sum(axis=1), 1)
    rows, beyond = rows[apart], beyond[apart]
    others[rows] = np.where(beyond, rows[:, None], others[rows])
    radii[rows] = np.minimum(radii[rows], 2 * inner[rows])
