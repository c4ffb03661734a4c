"""Finding the points of a cloud that repeat another, exactly or up to rounding."""

import numpy as np
from jaxtyping import Int

from sheafops._base.host import inverse_permutation
from sheafops.geometry.cloud._neighbours import Sites, pairs_within
from sheafops.geometry.cloud._sampling import estimate_dimension

# Points are candidates for merging within this fraction of a typical neighbourhood's radius.
_TOLERANCE = 1e-3
# A group is one point only if every other point is this many of its diameters away.
_ISOLATION = 30.0
# A pair is one point only if a random sample would hold so close a pair less often than this.
_CHANCE = 1e-4
# A cloud made mostly of clumps needs them only this many diameters apart.
_SOUP_JUMP = 12.0
WORTH_SORTING = 50_000


def merge_copies(sites: Sites) -> tuple[Sites, Int[np.ndarray, " n"] | None]:
    """The distinct points in order of first occurrence, and each row's (None if all differ)."""
    sites, copies = merged(sites, None, exact_groups(sites))
    return merged(sites, copies, _tight_groups(sites) if len(sites) > 1 else None)


def merged(
    sites: Sites, copies: Int[np.ndarray, " n"] | None, labels: np.ndarray | None
) -> tuple[Sites, Int[np.ndarray, " n"] | None]:
    """The first of the sites with each label, and the rows' `copies` among those."""
    if labels is None:
        return sites, copies
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    if len(first) == len(sites):
        return sites, copies
    labels = np.argsort(np.argsort(first)).astype(np.int32)[labels]
    return sites.subset(np.sort(first)), labels if copies is None else labels[copies]


def _label_rows(table: np.ndarray) -> np.ndarray:
    """Labels that are equal exactly where rows are."""
    order = np.lexsort(table.T)
    ordered = table[order]
    labels = np.zeros(len(table), np.intp)
    labels[order[1:]] = (ordered[1:] != ordered[:-1]).any(axis=1).cumsum()
    return labels


def exact_groups(sites: Sites) -> np.ndarray | None:
    # Equal rows have equal hashes, so one plain sort clears most clouds.
    bits = (sites.points + 0.0).view(np.uint64)
    factors = np.random.default_rng(0).integers(1 << 63, size=bits.shape[1], dtype=np.uint64)
    hashes = np.sort((bits ^ (bits >> np.uint64(32))) @ (factors | np.uint64(1)))
    return _label_rows(sites.points) if (hashes[1:] == hashes[:-1]).any() else None


def _tolerance(sites: Sites) -> tuple[float, bool]:
    """The distance below which points may be copies, and whether most points have such copies."""
    distance, _ = sites.nearest(sites.sample(512), min(32, max(1, len(sites) // 4)))
    if len(sites) > 500:
        # In a triangle soup with rounded vertices, most lists start with a clump and then jump.
        jumps = distance[:, 1:12] > _SOUP_JUMP * distance[:, :11]
        clumped = jumps.any(axis=1)
        if clumped.mean() > 0.5:
            last = 10 - jumps[clumped, ::-1].argmax(axis=1)
            return 2 * float(np.quantile(distance[clumped, last], 0.75)), True
    return _TOLERANCE * float(np.median(distance[:, -1])), False


def _tight_groups(sites: Sites) -> np.ndarray | None:
    """Label groups that are far tighter than the sampling, and too tight to be chance."""
    n = len(sites)
    tolerance, soup = _tolerance(sites)
    order = sites.tree.indices
    gap, _ = sites.tree.query(sites.points[order], [2], distance_upper_bound=tolerance, workers=-1)
    close = order[np.isfinite(gap[:, 0])]
    if len(close) == 0:
        return None

    groups = _link(sites.subset(close), tolerance)
    _, first, sizes = np.unique(groups, return_index=True, return_counts=True)
    leaders = close[first]
    spread = np.zeros(len(first))
    offsets = sites.offsets(close, leaders[groups, None])
    np.maximum.at(spread, groups, np.linalg.norm(offsets[:, :, 0], axis=1))

    others = np.setdiff1d(np.arange(n), close, assume_unique=True)
    rest = sites.subset(np.concatenate([leaders, others]))
    tightness = spread / rest.distances(np.arange(len(first)), 1)
    # Random samples hold a few close pairs and triples. Those stay, and do no harm.
    chance = n * np.minimum(tightness, 1.0) ** _dimension(rest)
    rounding = spread <= 64 * np.spacing(np.abs(sites.points[leaders]).max(axis=1))
    tight = (rounding | (chance < _CHANCE) | (sizes > 3)) & (tightness < 1 / _ISOLATION)
    merged = (tight | (soup & (spread < 4 * tolerance)))[groups]
    labels = np.arange(n)
    labels[close[merged]] = leaders[groups[merged]]
    return labels


def _dimension(sites: Sites) -> int:
    return estimate_dimension(sites) if len(sites) > 1 else 1


def _link(sites: Sites, tolerance: float) -> np.ndarray:
    """Single-linkage groups. One point stands for each grid cell, so a heap costs linear time."""
    cells = _label_rows(np.floor(sites.points / tolerance))
    _, first = np.unique(cells, return_index=True)
    return pairs_within(sites.subset(first), 2 * tolerance).parts()[cells]


def in_local_order(
    sites: Sites, copies: Int[np.ndarray, " n"] | None
) -> tuple[Sites, Int[np.ndarray, " n"] | None]:
    """Renumber many scattered points along their tree, so that passes over them stay in cache."""
    if len(sites) < WORTH_SORTING:
        return sites, copies
    order = sites.tree.indices
    if np.median(np.abs(np.diff(order))) < WORTH_SORTING / 10:
        return sites, copies
    rank = inverse_permutation(order)
    return sites.subset(order), rank if copies is None else rank[copies]
