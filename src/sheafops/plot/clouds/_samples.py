"""The points of a cloud as discs that together cover its shape."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sheafops.finsler import PointCloud
from sheafops.plot._style import real

Shape = PointCloud | ArrayLike

# More points than this are finer than the picture's pixels, and are thinned at random.
MAX_POINTS = 300_000
_NEIGHBORS = 12


class Samples(NamedTuple):
    """The distinct points in view."""

    points: Float[np.ndarray, "m D"]
    rows: Int[np.ndarray, " m"]
    """The first row of the input that lies at each."""
    owners: Int[np.ndarray, " n"]
    """The sample at each row of the input, or −1."""
    radii: Float[np.ndarray, " m"]
    normals: Float[np.ndarray, "m 3"] | None
    """Of a surface in space, with no common orientation."""
    dim: int
    """Of the shape that they cover, or 0 if they are too few to cover any."""
    outliers: int

    @property
    def extent(self) -> float:
        return _extent(self.points)

    def gather(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
        """The mean over the copies of each point."""
        shown = self.owners >= 0
        return np.bincount(self.owners[shown], values[shown]) / np.bincount(self.owners[shown])


def coordinates(points: Shape) -> Float[np.ndarray, "n D"]:
    """The checked coordinates of a cloud or an array."""
    array = points.points if isinstance(points, PointCloud) else real(points, "points")
    if array.ndim != 2 or not array.size or array.shape[1] > 3:
        raise ValueError(
            f"a picture needs points of shape (n, 1), (n, 2) or (n, 3), not {array.shape}; "
            "choose up to three coordinates"
        )
    if not np.isfinite(array).all():
        raise ValueError("some points have NaN or infinite coordinates; remove those rows")
    return array


def sample(cloud: Shape) -> Samples:
    """Merge copies, leave out far outliers, and find the size and tilt of each disc."""
    points = coordinates(cloud)
    if isinstance(cloud, PointCloud):
        copies = np.arange(len(points)) if cloud._copies is None else cloud._copies
    else:
        copies = np.unique(points, axis=0, return_inverse=True)[1].reshape(-1)
    first = np.unique(copies, return_index=True)[1]
    near = _in_frame(points[first])
    kept = np.flatnonzero(near)
    if len(kept) > MAX_POINTS:
        kept = np.sort(np.random.default_rng(0).choice(kept, MAX_POINTS, replace=False))
    places = np.full(len(first), -1)
    places[kept] = np.arange(len(kept))
    rows = first[kept]
    discs = _discs(points[rows], cloud, rows)
    return Samples(points[rows], rows, places[copies], *discs, int((~near).sum()))


def _extent(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max() or np.abs(points).max() or 1.0)


def _in_frame(points: np.ndarray) -> Bool[np.ndarray, " m"]:
    """Whether each point lies within the box of nearly all, widened by half its size."""
    if len(points) < 30:
        return np.ones(len(points), bool)
    share = max(0.01, 1 / (len(points) - 1))
    low, high = np.quantile(points, [share, 1 - share], axis=0, method="nearest")
    margin = 0.5 * (high - low).max()
    return ((points >= low - margin) & (points <= high + margin)).all(axis=1)


def _discs(
    points: np.ndarray, cloud: Shape, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, int]:
    extent = _extent(points)
    if len(points) <= 2 * _NEIGHBORS:
        return np.full(len(points), 0.02 * extent), None, 0
    unit = (points - points.mean(axis=0)) / extent
    distances, others = map(np.asarray, KDTree(unit).query(unit, _NEIGHBORS + 1))
    offsets = unit[others] - unit[others].mean(axis=1, keepdims=True)
    spreads, directions = np.linalg.eigh(offsets.mT @ offsets)
    dim = int(np.median((spreads > 0.15 * spreads[:, -1:]).sum(axis=1)))
    dim = cloud.dim if isinstance(cloud, PointCloud) else dim
    if dim == 1:
        return np.full(len(points), 0.012 * extent), None, dim
    # The seventh neighbour closes the gaps of a random sample. A stray point stays small.
    reach = distances[:, 7 if dim == 2 else 1]
    radii = extent * np.minimum(np.minimum(reach, 1.5 * np.median(reach[others], axis=1)), 0.2)
    if (dim, points.shape[1]) != (2, 3):
        return radii, None, dim
    if not isinstance(cloud, PointCloud):
        return radii, directions[:, :, 0], dim
    return radii, np.cross(cloud.frames[rows, :, 0], cloud.frames[rows, :, 1]), dim
