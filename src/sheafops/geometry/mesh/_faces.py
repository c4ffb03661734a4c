"""From the faces that users give to triangles."""

import numpy as np
from jaxtyping import Int

from sheafops._base.host import Values, is_concrete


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
    return corners.astype(np.int32), sizes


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


def split_polygons(
    corners: Int[np.ndarray, " c"], sizes: Int[np.ndarray, " f"]
) -> Int[np.ndarray, "t 3"]:
    """The k − 2 triangles of each polygon, as a fan about its first corner."""
    if len(corners) == 3 * len(sizes):
        return corners.reshape(-1, 3)
    face = np.repeat(np.arange(len(sizes)), sizes - 2)
    second = np.arange(len(face)) + 2 * face + 1
    return corners[np.stack([(sizes.cumsum() - sizes)[face], second, second + 1], axis=1)]
