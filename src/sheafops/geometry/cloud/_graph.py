"""The graph of the stable scheme: who is whose neighbour, at what bandwidth, in which part."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sheafops._base.threads import in_parallel
from sheafops.geometry.cloud._kernels import KERNELS
from sheafops.geometry.cloud._lines import widen_lines
from sheafops.geometry.cloud._neighbours import CHUNK, TIE, Pairs, Sites, Stars, pairs_within
from sheafops.geometry.cloud._sampling import estimate_dimension, reach

# A listed pair puts its ends in one part only within this many radii of the point listed.
_TRUST = 1.5
# Smoothing moves a radius by at most this much, in logarithm, so that a jump in density survives.
_SMOOTHING = 0.4


class Neighbourhoods(NamedTuple):
    """Neighbour pairs with a bandwidth at each point."""

    pairs: Pairs
    bandwidths: Float[np.ndarray, " n"]
    kernel: str
    support: float
    parts: Int[np.ndarray, " n"]

    def weights(self, stars: Stars) -> Float[np.ndarray, "b k"]:
        """The kernel on each pair of these neighbourhoods, and zero on the padding."""
        scale = self.bandwidths[stars.rows, None] ** 2
        return KERNELS[self.kernel](stars.squares / scale, self.support) * stars.real


def radius_graph(sites: Sites, epsilon: float, kernel: str, support: float) -> Neighbourhoods:
    """All pairs within `support` times the one bandwidth `epsilon`."""
    pairs = pairs_within(sites, support * epsilon)
    return Neighbourhoods(pairs, np.full(len(sites), epsilon), kernel, support, pairs.parts())


class _Lists(NamedTuple):
    """Each point's k nearest, padded with itself, and the radius that holds just those."""

    others: Int[np.ndarray, "n k"]
    distances: Float[np.ndarray, "n k"]
    """In units of the point's radius."""
    radii: Float[np.ndarray, " n"]
    extents: Float[np.ndarray, " n"]
    """The radius, or less if the list jumps across a gap."""


def adaptive_graph(sites: Sites, k: int, dim: int, kernel: str) -> Neighbourhoods:
    """The symmetrised k-nearest-neighbour graph, less the pairs that span separate parts."""
    lists = _nearest_lists(sites, k, dim)
    wide = widen_lines(sites, lists.others, lists.distances, dim)
    parts = _join(_find_parts(sites, lists, dim), wide.tails, wide.heads)
    rows = np.arange(len(sites), dtype=np.int32)[:, None]
    own = parts[lists.others] == parts[:, None]
    # A part too small to fill its lists takes its scale from itself.
    cut = np.flatnonzero(~own.all(axis=1))
    farthest = (lists.distances[cut] * own[cut]).max(axis=1)
    lists.radii[cut] *= np.where(farthest > 0, np.minimum(1.5 * farthest, 1.0), 1.0)
    lists.radii[wide.rows] = wide.radii
    others = np.where(own, lists.others, rows)
    # The k-th distance is noisy, and a rough bandwidth makes a rough operator.
    radii = _smooth(sites, lists.radii, others, _SMOOTHING)
    del lists, own

    listed = others != rows
    tails = np.concatenate([rows[:, 0].repeat(listed.sum(axis=1)), wide.tails])
    heads = np.concatenate([others[listed], wide.heads])
    del others, listed
    pairs = Pairs.from_ends(tails, heads, len(sites))
    return Neighbourhoods(pairs, radii / reach(k, dim), kernel, reach(k, dim), parts)


def _nearest_lists(sites: Sites, k: int, dim: int) -> _Lists:
    n = len(sites)
    lists = _Lists(np.empty((n, k), np.int32), np.empty((n, k), np.float32), *np.empty((2, n)))

    def search(rows: np.ndarray) -> None:
        distance, index = sites.nearest(rows, min(k + 1, n - 1))
        radius = np.maximum(distance[:, -1] * (1 if k < n - 1 else 1.5), distance[:, 0] * 1.2)
        scaled = distance[:, :k] / radius[:, None]
        # A tied shell is left out whole, so that rounding and row order cannot choose within it.
        inside = scaled < 1 - TIE
        lists.others[rows] = np.where(inside, index[:, :k], rows[:, None])
        lists.distances[rows], lists.radii[rows] = scaled, radius
        lists.extents[rows] = np.minimum(radius, _distance_before_gap(distance, dim))

    in_parallel(search, sites.blocks(max(1, CHUNK // k)))
    return lists


def _distance_before_gap(distance: np.ndarray, dim: int) -> np.ndarray:
    """The distance at which a neighbour list jumps to another part, or infinity.

    In a uniform sample the chance that dⱼ₊₁ > t dⱼ is t^(−j dim). A jump is one that is both
    large and less likely than one in a million.
    """
    if distance.shape[1] < 2:
        return np.full(len(distance), np.inf)
    factor = np.maximum(1e6 ** (1 / (dim * np.arange(1, distance.shape[1]))), 2.0)
    jumps = distance[:, 1:] > factor * distance[:, :-1]
    before = distance[np.arange(len(distance)), jumps.argmax(axis=1)]
    return np.where(jumps.any(axis=1), before, np.inf)


def _smooth(sites: Sites, radii: np.ndarray, others: np.ndarray, limit: float) -> np.ndarray:
    """The geometric mean over each list, with each ratio to the point's own radius limited."""
    logs, smooth = np.log(radii), np.empty(len(radii))

    def average(rows: np.ndarray) -> None:
        ratios = (logs[others[rows]] - logs[rows, None]).clip(-limit, limit)
        smooth[rows] = radii[rows] * np.exp(ratios.mean(axis=1))

    in_parallel(average, sites.blocks(max(1, CHUNK // others.shape[1])))
    return smooth


def _find_parts(sites: Sites, lists: _Lists, dim: int) -> Int[np.ndarray, " n"]:
    """Label the parts. An outlier lists neighbours like any point, but does not join them."""
    others, distances, radii, extents = lists
    # An outlier's own radius is large. That of its neighbours keeps it from drawing in others.
    limits = _TRUST * np.minimum(extents, _smooth(sites, radii, others, np.inf))

    def trusted(tails: np.ndarray, slots: np.ndarray) -> np.ndarray:
        limit = np.minimum(limits[others[tails, slots]], _TRUST * extents[tails])
        return distances[tails, slots] * radii[tails] <= limit

    # The first few neighbours settle nearly everything, and leave few pairs to examine.
    rows, first = np.arange(len(sites))[:, None], np.arange(min(6, others.shape[1]))
    near = np.where(trusted(rows, first), others[:, first], rows)
    parts = Pairs.from_ends(rows.repeat(len(first)), near.ravel(), len(sites)).parts()
    tails, slots = np.nonzero(parts[others] != parts[:, None])
    heads, joining = others[tails, slots], trusted(tails, slots)
    parts = _join(parts, tails[joining], heads[joining])

    reaching = np.unique(parts[tails][parts[tails] != parts[heads]])
    joining = np.isin(parts[tails], _sheets(sites, parts, reaching, others.shape[1], dim))
    return _join(parts, tails[joining], heads[joining])


def _sheets(sites: Sites, parts: np.ndarray, candidates: np.ndarray, k: int, dim: int) -> list[int]:
    """The candidate parts that are stretches of the manifold, and so join whatever they list.

    That is how a sparse stretch meets a much denser one. A part too small to fill its own lists
    does not count, nor does a haze of outliers, which has a higher dimension.
    """
    sizes = np.bincount(parts)
    order, ends = np.argsort(parts, kind="stable"), sizes.cumsum()
    return [
        part
        for part in candidates[sizes[candidates] > k + 1]
        if estimate_dimension(sites.subset(order[ends[part] - sizes[part] : ends[part]])) <= dim
    ]


def _join(parts: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """The labels that remain once these pairs of points are in the same part."""
    return Pairs.from_ends(parts[tails], parts[heads], parts.max() + 1).parts()[parts]
