"""From the faces that users give to triangles."""

import numpy as np
from jaxtyping import Bool, Float, Int

from sheafops._base.host import Values, is_concrete
from sheafops.geometry._arguments import Period
from sheafops.geometry.mesh._surface import Surface, shortest

# A corner that turns by less than this sine is straight.
_STRAIGHT = 1e-6


def as_polygons(faces: Values, n: int) -> tuple[Int[np.ndarray, " c"], Int[np.ndarray, " f"]]:
    """The corners of all faces in one array, and the number that each face has."""
    if faces is None:
        raise ValueError("faces is None; for bare points, use PointCloud(points).triangulate()")
    if not isinstance(faces, np.ndarray) and not is_concrete(faces):
        raise ValueError("faces cannot be traced; close over them, and pass only the points")
    if np.ma.is_masked(faces):
        raise ValueError("faces must not be masked; give polygons of several sizes as lists")
    try:
        corners, sizes = _flattened(faces)
    except (TypeError, ValueError) as error:
        raise ValueError("faces must have shape (m, k), or be lists of vertex numbers") from error
    if not len(sizes):
        raise ValueError(
            "there are no faces; for bare points, use PointCloud(points).triangulate()"
        )
    if sizes.min() < 3:
        raise ValueError(f"face {sizes.argmin()} has {sizes.min()} vertices, but needs 3 or more")
    kind = corners.dtype.kind
    if kind not in "iuf" or (kind == "f" and (corners != np.rint(corners)).any()):
        raise ValueError(f"faces must hold whole numbers, the rows of points, not {corners.dtype}")
    if corners.min() < 0 or corners.max() >= n:
        at = np.argmax((corners < 0) | (corners >= n))
        raise ValueError(
            f"face {np.searchsorted(sizes.cumsum(), at, 'right')} names vertex {corners[at]}, "
            f"but the {n} points are numbered from 0 to {n - 1}"
        )
    if _is_transposed(corners, sizes):
        raise ValueError(
            f"faces has shape {(len(sizes), int(sizes[0]))}, and its rows repeat vertices, so it "
            "seems to hold a face in each column; give one in each row, as faces.T does"
        )
    return corners.astype(np.int32), sizes


def _is_transposed(corners: Int[np.ndarray, " c"], sizes: Int[np.ndarray, " f"]) -> bool:
    """Whether three or four long rows return to vertices, which their columns seldom do."""
    if len(sizes) not in (3, 4) or np.ptp(sizes) or sizes[0] <= 4:
        return False
    table = corners.reshape(len(sizes), -1)
    # A polygon may be closed or padded by repeating its first or last corner.
    inner = (row[(row != row[0]) & (row != row[-1])] for row in table)
    is_simple = (np.diff(np.sort(table, axis=0), axis=0) != 0).all(axis=0)
    return is_simple.mean() > 0.9 and any(len(np.unique(row)) < len(row) for row in inner)


def _flattened(faces: Values) -> tuple[np.ndarray, np.ndarray]:
    try:
        table = np.asarray(faces)
    except ValueError:
        table = np.array(faces, dtype=object)
    if table.ndim == 2 and table.dtype != object:
        return table.ravel(), np.full(len(table), table.shape[1])
    sizes = np.array([len(face) for face in table], int)
    corners = np.array([corner for face in table for corner in face])
    return corners.reshape(sizes.sum()), sizes


def fans(corners: Int[np.ndarray, " c"], sizes: Int[np.ndarray, " f"]) -> Int[np.ndarray, "t 3"]:
    """The k − 2 triangles of each polygon, as a fan about its first corner."""
    if len(corners) == 3 * len(sizes):
        return corners.reshape(-1, 3)
    face = np.repeat(np.arange(len(sizes)), sizes - 2)
    second = np.arange(len(face)) + 2 * face + 1
    return corners[np.stack([(sizes.cumsum() - sizes)[face], second, second + 1], axis=1)]


def folds(
    sides: Float[np.ndarray, "t 2 D"], sizes: Int[np.ndarray, " f"]
) -> Bool[np.ndarray, " e"]:
    """Whether a fan is flat or turns back, at each of the k − 3 diagonals of each polygon."""
    before = np.flatnonzero(np.diff(np.repeat(np.arange(len(sizes)), sizes - 2)) == 0)
    a, b, c = sides[before, 0], sides[before, 1], sides[before + 1, 1]
    aa, bb, cc, ab, bc, ac = (
        (x * y).sum(axis=1) for x, y in zip((a, b, c, a, b, a), (a, b, c, b, c, c), strict=True)
    )
    return ab * bc - ac * bb <= _STRAIGHT * bb * aa**0.5 * cc**0.5


def split_polygons(
    corners: Int[np.ndarray, " c"],
    sizes: Int[np.ndarray, " f"],
    points: Float[np.ndarray, "n D"],
    period: Period,
) -> Int[np.ndarray, "t 3"]:
    """The k − 2 triangles of each polygon: a fan if that covers it once, and otherwise its ears."""
    triangles = fans(corners, sizes)
    if len(triangles) == len(sizes):
        return triangles
    is_folded = folds(Surface(points, triangles, None, period, None).sides(), sizes)
    concave = np.unique(np.repeat(np.arange(len(sizes)), sizes - 3)[is_folded])
    starts = sizes.cumsum() - sizes
    for k in np.unique(sizes[concave]):
        chosen = concave[sizes[concave] == k]
        polygons = corners[starts[chosen, None] + np.arange(k)]
        ears = _clip_ears(_in_plane(shortest(points[polygons] - points[polygons[:, :1]], period)))
        places = (starts - 2 * np.arange(len(sizes)))[chosen, None] + np.arange(k - 2)
        triangles[places] = np.take_along_axis(polygons[:, None], ears, axis=2)
    return triangles


def _in_plane(polygons: Float[np.ndarray, "m k D"]) -> np.ndarray:
    """The corners as complex numbers that run anticlockwise, in the planes that fit them best."""
    axes = np.linalg.svd(polygons - polygons.mean(axis=1, keepdims=True), full_matrices=False).U
    z = axes[..., 0] + 1j * axes[..., 1]
    return np.where((z.conj() * np.roll(z, -1, axis=1)).imag.sum(axis=1)[:, None] < 0, z.conj(), z)


def _clip_ears(z: np.ndarray) -> Int[np.ndarray, "m k-2 3"]:
    """Cut one triangle after another off each polygon (Meisters, 1975)."""
    rings, ears = np.tile(np.arange(z.shape[1]), (len(z), 1)), []
    for size in range(z.shape[1], 3, -1):
        searching = np.arange(len(z))
        for _ in range(size):
            searching = searching[~_starts_with_ear(z[searching[:, None], rings[searching]])]
            if not len(searching):
                break
            rings[searching] = np.roll(rings[searching], -1, axis=1)
        ears.append(rings[:, :3].copy())
        rings = np.delete(rings, 1, axis=1)
    return np.stack([*ears, rings], axis=1)


def _starts_with_ear(z: np.ndarray) -> Bool[np.ndarray, " m"]:
    """Whether the first three corners turn left, and their triangle holds no other."""
    corners, others = z[:, :3, None], z[:, None, 3:]
    sides, ways = np.roll(corners, -1, axis=1) - corners, others - corners
    turns, bend = sides.conj() * ways, sides[:, 0, 0].conj() * sides[:, 1, 0]
    is_inside = (np.imag(turns) >= -_STRAIGHT * abs(turns)) & (abs(ways) > _STRAIGHT * abs(sides))
    return (np.imag(bend) > _STRAIGHT * abs(bend)) & ~np.any(np.all(is_inside, axis=1), axis=1)
