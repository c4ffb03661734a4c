"""The vertices of a mesh, or the points of a cloud as discs that together cover its shape."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sheafops.geometry import Mesh, PointCloud
from sheafops.geometry.internal import copies_of
from sheafops.plot._style import real

Shape = PointCloud | Mesh | ArrayLike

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
    triangles: Int[np.ndarray, "t 3"] | None = None

    @property
    def extent(self) -> float:
        return _extent(self.points)

    def spread(self, count: int) -> Float[np.ndarray, "k D"]:
        """Up to this many random points of the shape, which a coarse mesh's vertices are not."""
        rng = np.random.default_rng(0)
        if self.triangles is None:
            return self.points[rng.permutation(len(self.points))[:count]]
        corners = self.points[self.triangles[rng.permutation(len(self.triangles))[: 10 * count]]]
        areas = np.linalg.norm(area_vectors(corners), axis=1) + 1e-300
        corners = corners[rng.choice(len(areas), count, p=areas / areas.sum())]
        return np.einsum("kc,kcD->kD", rng.dirichlet(np.ones(3), count), corners)

    def gather(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
        """The mean over the copies of each point."""
        shown = self.owners >= 0
        return np.bincount(self.owners[shown], values[shown]) / np.bincount(self.owners[shown])


def coordinates(points: Shape) -> Float[np.ndarray, "n D"]:
    """The checked coordinates of a cloud, a mesh or an array."""
    array = real(points.points if isinstance(points, PointCloud | Mesh) else points, "points")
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
    if isinstance(cloud, Mesh):
        return _vertices(cloud, points)
    if isinstance(cloud, PointCloud):
        copies = np.arange(len(points)) if (known := copies_of(cloud)) is None else known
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


def _vertices(mesh: Mesh, points: np.ndarray) -> Samples:
    """Those that a face uses. Faces that wrap round a periodic box are left out."""
    faces, box = np.asarray(mesh.faces), np.array([side or np.inf for side in mesh.period or ()])
    if mesh.period is not None:
        points = np.where(np.ptp(points, axis=0) > box, points % box, points)
        faces = faces[(np.ptp(points[faces], axis=1) <= box / 2).all(axis=1)]
    if not len(faces) or points.shape[1] < 2:
        raise ValueError("the mesh has no face that can be drawn; draw mesh.points instead")
    is_used = np.bincount(faces.ravel(), minlength=len(points)) > 0
    rows, owners = np.flatnonzero(is_used), np.where(is_used, np.cumsum(is_used) - 1, -1)
    points, triangles, normals = points[rows], owners[faces], None
    if points.shape[1] == 3:
        # Faces need not agree on which side is outside, so each vertex follows one of its own.
        areas, ends = area_vectors(points[triangles]), triangles.T
        guides = np.empty_like(points)
        guides[ends] = areas
        signs = np.where(np.einsum("ctd,td->ct", guides[ends], areas) < 0, -1, 1)
        sums = [np.bincount(ends.ravel(), (signs * part).ravel()) for part in areas.T]
        normals = unit_length(np.stack(sums, axis=1))
    radii = np.full(len(points), 0.01 * _extent(points))
    return Samples(points, rows, owners, radii, normals, 2, 0, triangles)


def area_vectors(corners: Float[np.ndarray, "t 3 3"]) -> Float[np.ndarray, "t 3"]:
    """Vectors along the normals, twice as long as the triangles' areas."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def unit_length(vectors: Float[np.ndarray, "k 3"]) -> Float[np.ndarray, "k 3"]:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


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
