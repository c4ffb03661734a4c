"""What a reader finds in a file of points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int64, Shaped

from sheafops.io._doubts import doubt

# The corners of all faces in one array, and the number that each face has.
Polygons = tuple[Shaped[np.ndarray, " corners"], Int64[np.ndarray, " faces"]]
Faces = Int64[np.ndarray, "m k"] | list[list[int]]


class Frame(NamedTuple):
    """A map's coordinate system: x runs east, y north and z up. A unit is None if not known."""

    unit: str | None = None
    height_unit: str | None = None


class Scan(NamedTuple):
    """The chosen columns, any names they have, and what else the file says of the points."""

    points: Float64[np.ndarray, "n D"]
    names: Sequence[str] = ()
    remarks: Sequence[str] = ()
    polygons: Callable[[], Polygons] | None = None
    """Reads the faces, so that those who want only points neither wait nor fail for them."""
    frame: Frame | None = None
    valid: Bool[np.ndarray, " n"] | None = None
    """False where the format marks a row as no measurement."""


def faces_of(scan: Scan) -> Faces | None:
    """The checked faces: an array if all have as many corners, and otherwise lists."""
    if scan.polygons is None:
        return None
    (corners, sizes), count = scan.polygons(), len(scan.points)
    for at in np.flatnonzero(~((corners >= 0) & (corners < count) & (corners % 1 == 0)))[:1]:
        raise ValueError(
            f"face {np.searchsorted(sizes.cumsum(), at, 'right')} names vertex {corners[at]:.12g}, "
            f"but the vertices are numbered from 0 to {count - 1}; export it again"
        )
    corners = corners.astype(np.int64)
    if (short := sizes < 3).any():
        doubt(f"{short.sum()} of {len(sizes)} faces have under three corners, and are left out")
        corners, sizes = corners[np.repeat(~short, sizes)], sizes[~short]
    if not len(sizes):
        return None
    if (sizes == sizes[0]).all():
        return corners.reshape(len(sizes), -1)
    flat, ends = corners.tolist(), sizes.cumsum().tolist()
    return [flat[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def of_triangles(triangles: Shaped[np.ndarray, "m 3"]) -> Polygons:
    return triangles.ravel(), np.full(len(triangles), 3)
