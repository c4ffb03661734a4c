"""What a sample of the points says about a cloud: dimension, neighbour count and bandwidth."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ._neighbours import Pairs, Sites

# A neighbourhood's radius, in bandwidths.
REACH = 3.0
_SAMPLE = 512


def _spectra(offsets: np.ndarray) -> np.ndarray:
    """Each neighbourhood's principal variances, descending, relative to the largest."""
    values = np.linalg.svd(offsets, compute_uv=False)
    return (values / values[:, :1]) ** 2


def estimate_dimension(sites: Sites) -> int:
    """The place of the clearest gap in the median local spectrum, over several scales.

    Noise hides the gap at small scales and curvature at large ones (Little, Maggioni and
    Rosasco, 2017).
    """
    n, rows = len(sites), sites.sample(_SAMPLE)
    counts = [k for k in (12, 24, 48, 96) if 8 * k <= n] or [min(n - 1, max(4, n // 4), 12)]
    _, others = sites.nearest(rows, counts[-1])
    offsets = sites.offsets(rows, np.column_stack([rows, others]))
    votes = []
    for k in counts:
        patch = offsets[:, :, : k + 1]
        spectrum = np.median(_spectra(patch - patch.mean(axis=2, keepdims=True)), axis=0)
        # The floor keeps a gap between two negligible variances from counting.
        floored = np.append(spectrum, 0.0) + 0.25
        gaps = floored[:-1] / floored[1:]
        votes.append((gaps.max(), int(gaps.argmax()) + 1))
    dim, coarse = max(votes)[1], votes[-1][1]
    return coarse if coarse > dim and _is_sliced(sites, counts[0]) else dim


def _is_sliced(sites: Sites, k: int) -> bool:
    """Whether near neighbours only join many separate pieces, as they do along scan lines."""
    distance, others = sites.nearest(np.arange(len(sites)), k)
    rows, slots = np.nonzero(distance < distance[:, -1:])
    pairs = Pairs.from_ends(rows, others[rows, slots], len(sites))
    _, labels = connected_components(pairs.matrix(np.ones(len(pairs.heads))), directed=False)
    sizes = np.bincount(labels)
    return bool(sizes.max() < len(sites) / 4)


def choose_neighbors(sites: Sites, dim: int) -> int:
    """Few neighbours for an even sample, more for a random one or one drawn out into lines."""
    n, rows = len(sites), sites.sample(_SAMPLE)
    even, random = {1: (6, 16), 2: (14, 32), 3: (28, 48)}.get(dim, (12 * dim, 16 * dim))
    most = min(n - 1, max(n // 4, 2 * dim + 2))
    distance, others = sites.nearest(rows, min(4 * random, most))
    if most <= even:
        return most
    # In a Poisson sample (d₁/dₖ)^dim has the law Beta(1, k − 1). Even samples lack its low tail.
    share = (distance[:, 0] / distance[:, even - 1]) ** dim
    crowded = np.mean(share < 1 - 0.75 ** (1 / (even - 1))) / 0.25
    k = min(most, round(even + (random - even) * np.clip(2 * crowded - 0.5, 0, 1)))

    offsets = sites.offsets(rows, others)
    wider = k
    while wider <= distance.shape[1]:
        weights = np.exp(-0.25 * (REACH * distance[:, :wider] / distance[:, wider - 1, None]) ** 2)
        if np.median(_spectra(offsets[:, :, :wider] * weights[:, None])[:, dim - 1]) > 0.8 / dim:
            return wider
        wider += max(2, wider // 4)
    return k


def typical_radius(sites: Sites, k: int) -> float:
    """The median distance to the k-th neighbour."""
    distance, _ = sites.nearest(sites.sample(_SAMPLE), min(k, len(sites) - 1))
    return float(np.median(distance[:, -1]))


def pair_limit(n: int) -> int:
    """The most neighbour pairs that a cloud of n points may have."""
    return min(max(100_000_000, 64 * n), 2**30 - 1)


def count_pairs(sites: Sites, radius: float) -> float:
    """An estimate of the number of pairs within `radius`, in far less time than finding them."""
    n = len(sites)
    if np.isinf(radius):
        return n * (n - 1) / 2
    sample = sites.subset(sites.sample(_SAMPLE // 2))
    return n * (sample.tree.count_neighbors(sites.tree, radius) / len(sample) - 1) / 2
