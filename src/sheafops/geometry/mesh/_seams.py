"""Finding the vertices of a mesh that repeat another, exactly or up to rounding."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sheafops.geometry._arguments import Period
from sheafops.geometry.cloud._copies import WORTH_SORTING, exact_groups, in_local_order, merged
from sheafops.geometry.cloud._neighbours import Pairs, Sites, pairs_within
from sheafops.geometry.mesh._surface import shortest

# A gap that float32 could have opened is closed only if the edges there are this many times longer.
_CLEARANCE = 1e3


def weld(
    points: Float[np.ndarray, "n D"], faces: Int[np.ndarray, "t 3"], period: Period
) -> Int[np.ndarray, " n"] | None:
    """The distinct vertex of each row, or None if they are the rows, in their order."""
    sites = Sites.in_box(points, period)
    sites, copies = merged(sites, None, exact_groups(sites))
    triangles = faces if copies is None else copies[faces]
    sites, copies = merged(sites, copies, _near_groups(sites, triangles, period))
    is_scattered = np.median(np.ptp(faces[:: len(faces) // 1000 + 1], axis=1)) > WORTH_SORTING / 10
    return in_local_order(sites, copies)[1] if is_scattered else copies


def _near_groups(sites: Sites, triangles: np.ndarray, period: Period) -> np.ndarray | None:
    """Label the vertices on boundaries that only rounding sets apart."""
    is_rim = _on_boundary(triangles, len(sites))
    rim = np.flatnonzero(is_rim)
    if not len(rim):
        return None
    used = sites.points[np.bincount(triangles.ravel(), minlength=len(sites)) > 0]
    size = np.abs(used).max()
    rounding64, rounding32 = 16 * np.finfo(float).eps * size, 4 * np.finfo(np.float32).eps * size
    ends = triangles[is_rim[triangles].any(axis=1)][:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    lengths = _distances(sites, ends, period)
    spacing = np.full(len(sites), np.inf)
    np.minimum.at(spacing, ends.ravel(), np.where(lengths > rounding64, lengths, np.inf).repeat(2))
    reach = np.maximum(rounding64, np.minimum(rounding32, spacing / _CLEARANCE))
    # The median bounds the search, which one coarse corner would otherwise widen for all.
    pairs = rim[
        pairs_within(sites.subset(rim), min(reach[rim].max(), 10 * np.median(reach[rim]))).edges()
    ]
    pairs = pairs[_distances(sites, pairs, period) <= reach[pairs].min(axis=1)]
    return Pairs.from_ends(pairs[:, 0], pairs[:, 1], len(sites)).parts() if len(pairs) else None


def _distances(sites: Sites, pairs: np.ndarray, period: Period) -> np.ndarray:
    gaps = shortest(sites.points[pairs[:, 0]] - sites.points[pairs[:, 1]], period)
    return np.linalg.norm(gaps, axis=1)


def _on_boundary(triangles: np.ndarray, count: int) -> Bool[np.ndarray, " u"]:
    """The triangles around an inner vertex name each neighbour twice, so random tokens cancel."""
    tokens = np.random.default_rng(0).integers(1 << 62, size=count)[triangles]
    totals = np.zeros(count, tokens.dtype)
    for corner in range(3):
        np.bitwise_xor.at(
            totals, triangles[:, corner], tokens[:, corner - 1] ^ tokens[:, corner - 2]
        )
    return totals != 0


def any_repeated(points: Float[np.ndarray, "n D"], period: Period) -> Bool[Array, ""]:
    """Whether two traced points coincide."""
    points = shortest(points, period)
    ordered = points[jnp.lexsort(points.T)]
    return (ordered[1:] == ordered[:-1]).all(axis=1).any()
