"""Triangles drawn into an image, row by row and with a depth buffer."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from sheafops.plot.clouds._camera import Camera
from sheafops.plot.clouds._canvas import Canvas, brightness, occlusion
from sheafops.plot.clouds._samples import Samples, area_vectors, unit_length

# The most pixels of triangles that are examined at once.
_BATCH = 1_000_000
# The cosine of the angle beyond which an edge is drawn as a crease, and not smoothed over.
_CREASE = 0.85


def rasterize(samples: Samples, camera: Camera, resolution: int) -> Canvas:
    """Each pixel interpolates the corners of the nearest triangle that covers its centre."""
    assert samples.triangles is not None
    seen = camera.project(samples.points)
    sides = np.ptp(seen[:, :2], axis=0)
    pixel = max(sides.max(), 1e-3 * samples.extent) / resolution
    corner = seen[:, :2].min(axis=0) - pixel
    width, height = (np.ceil(sides / pixel).astype(int) + 2).tolist()
    seen = (seen - [*corner, 0]) / pixel - [0.5, 0.5, 0]  # Pixels' centres are whole numbers.
    front, nearest = _nearest(seen, samples.triangles, width, height)
    covered = np.flatnonzero(nearest >= 0)
    triangles = samples.triangles[nearest[covered]]
    corners = seen[triangles]
    x, y = corners[..., 0] - covered[:, None] % width, corners[..., 1] - covered[:, None] // width
    weights = np.abs(np.roll(x, 1, 1) * np.roll(y, 2, 1) - np.roll(x, 2, 1) * np.roll(y, 1, 1))
    weights /= weights.sum(axis=1, keepdims=True)
    offsets = 3 * np.append(0, np.cumsum(nearest >= 0))
    blend = scipy.sparse.csr_array(
        (weights.ravel(), triangles.ravel(), offsets), shape=(len(front), len(seen))
    )
    depth, light = front.reshape(height, width), np.ones((height, width))
    if samples.normals is not None:
        flat = unit_length(area_vectors(corners))
        flat *= np.sign(flat[:, 2:])
        smooth = (samples.normals @ camera.basis.T)[triangles]
        cosines = np.einsum("pcd,pd->pc", smooth, flat)
        shares = weights * (np.abs(cosines) > _CREASE)
        normals = np.einsum("pc,pcd->pd", shares * np.sign(cosines), smooth)
        normals += (1 - shares.sum(axis=1, keepdims=True)) * flat
        light.flat[covered] = brightness(unit_length(normals))
        light *= occlusion(depth)
    return Canvas(blend, depth, light, corner, pixel)


def _nearest(
    seen: Float[np.ndarray, "m 3"], triangles: Int[np.ndarray, "t 3"], width: int, height: int
) -> tuple[Float[np.ndarray, " pixels"], Int[np.ndarray, " pixels"]]:
    """The depth of the nearest triangle at each pixel, and its index or −1."""
    x, y = seen[:, 0][triangles.T], seen[:, 1][triangles.T]
    columns, rows = (np.floor(v.max(axis=0)) - np.ceil(v.min(axis=0)) + 1 for v in (x, y))
    areas = np.abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])) / 2
    drawn = np.flatnonzero((columns > 0) & (rows > 0) & (areas > 1e-9))
    batches = np.cumsum(rows[drawn] + areas[drawn]) // _BATCH
    front, nearest = np.full(width * height, -np.inf), np.full(width * height, -1)
    for batch in np.split(drawn, np.flatnonzero(np.diff(batches)) + 1):
        owners, column, row, depths = _fragments(seen[triangles[batch]])
        pixels = row * width + column
        np.maximum.at(front, pixels, depths)
        wins = depths == front[pixels]
        nearest[pixels[wins]] = batch[owners[wins]]
    return front, nearest


def _fragments(corners: Float[np.ndarray, "t 3 3"]) -> tuple[np.ndarray, ...]:
    """For each pixel of each triangle: the triangle, the column, the row and the depth."""
    corners = np.take_along_axis(corners, corners[:, :, 1:2].argsort(axis=1), axis=1)
    owners, row = _whole_numbers(corners[:, 0, 1], corners[:, 2, 1])
    low, middle, high = corners[owners].transpose(1, 0, 2)

    def crossing(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        share = (row - start[:, 1]) / np.maximum(end[:, 1] - start[:, 1], 1e-300)
        return start + share[:, None] * (end - start)

    is_below = (row < middle[:, 1])[:, None]
    one = crossing(low, high)
    other = crossing(np.where(is_below, low, middle), np.where(is_below, middle, high))
    (x0, _, z0), (x1, _, z1) = one.T, other.T
    spans, column = _whole_numbers(np.minimum(x0, x1), np.maximum(x0, x1))
    slopes = (z1 - z0) / np.where(x1 == x0, 1, x1 - x0)
    return owners[spans], column, row[spans], z0[spans] + slopes[spans] * (column - x0[spans])


def _whole_numbers(lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All those in each closed interval, as the interval's index and the number."""
    firsts = np.ceil(lows).astype(int)
    counts = np.floor(highs).astype(int) - firsts + 1
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) + (firsts - np.cumsum(counts) + counts)[index]
