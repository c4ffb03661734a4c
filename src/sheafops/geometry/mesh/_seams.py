"""Finding the vertices of a mesh that repeat another, exactly or up to rounding."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sheafops.geometry._arguments import Period
from sheafops.geometry.cloud._copies import WORTH_SORTING, exact_groups, in_local_order, merged
from sheafops.geometry.cloud._neighbours import Pairs, Sites, pairs_within
from sheafops.geometry.mesh._surface import FLAT, Surface, shortest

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
    """Label the vertices that only rounding sets apart."""
    lengths = Surface(sites.points, triangles, None, period, None).lengths()
    ends = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2)
    # A needle of no area will be ignored, so its ends must be joined in its stead.
    longest = np.maximum(np.maximum(lengths[:, 0], lengths[:, 1]), lengths[:, 2])
    pairs = ends[lengths < 10 * FLAT * longest[:, None]]
    is_rim = _on_boundary(triangles, len(sites))
    if is_rim.any():
        near = is_rim[ends[..., 0]] | is_rim[ends[..., 1]]
        pairs = np.vstack([pairs, _seams(sites, is_rim, ends[near], lengths[near])])
    return Pairs.from_ends(pairs[:, 0], pairs[:, 1], len(sites)).parts() if len(pairs) else None


def _seams(sites: Sites, is_rim: np.ndarray, edges: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The pairs of boundary vertices that lie far closer than the edges at them are long."""
    rim, size = np.flatnonzero(is_rim), np.abs(sites.points[edges[:, 0]]).max()
    rounding64, rounding32 = 16 * np.finfo(float).eps * size, 4 * np.finfo(np.float32).eps * size
    spacing = np.full(len(sites), np.inf)
    np.minimum.at(spacing, edges.ravel(), np.where(lengths > rounding64, lengths, np.inf).repeat(2))
    reach = np.where(np.isfinite(spacing), np.minimum(rounding32, spacing / _CLEARANCE), 0)
    reach = np.maximum(reach, rounding64)
    # The median bounds the search, which one coarse corner would otherwise widen for all.
    radius = min(reach[rim].max(), 10 * np.median(reach[rim]))
    pairs = rim[pairs_within(sites.subset(rim), radius).edges()]
    gaps = np.linalg.norm(sites.offsets(pairs[:, 0], pairs[:, 1:]), axis=(1, 2))
    return pairs[gaps <= reach[pairs].min(axis=1)]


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
