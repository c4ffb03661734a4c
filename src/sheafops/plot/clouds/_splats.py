"""Discs blended into an image: surface splatting (Zwicker, Pfister, van Baar and Gross, 2001)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse
from jaxtyping import Float

from sheafops.plot.clouds._camera import Camera
from sheafops.plot.clouds._samples import Samples

_LIGHT = np.array([-0.45, 0.6, 0.66])
# The most pixels of discs that are examined at once, and that are kept in all.
_BATCH, _BUDGET = 1_000_000, 12_000_000


class Canvas(NamedTuple):
    """What each pixel shows, whatever the values are."""

    blend: scipy.sparse.csr_array
    """From values at the samples to values at the pixels."""
    depth: Float[np.ndarray, "height width"]
    """Of the nearest disc, in pixels; −∞ where there is none."""
    light: Float[np.ndarray, "height width"]
    corner: Float[np.ndarray, " 2"]
    pixel: float

    @property
    def extent(self) -> tuple[float, float, float, float]:
        (left, bottom), (height, width) = self.corner, self.depth.shape
        return left, left + width * self.pixel, bottom, bottom + height * self.pixel

    @property
    def size(self) -> float:
        return max(self.depth.shape) * self.pixel

    def paint(self, values: np.ndarray) -> Float[np.ndarray, "height width"]:
        return (self.blend @ values).reshape(self.depth.shape)

    def shade(self, rgba: np.ndarray) -> Float[np.ndarray, "height width 4"]:
        """Darken the shadows and lift the highlights, so that dark colours show relief too."""
        light = self.light[..., None]
        rgb = rgba[..., :3] * np.minimum(light, 1)
        rgb += (1 - rgb) * np.maximum(light - 1, 0)
        return np.dstack([rgb, np.isfinite(self.depth)]).clip(0, 1)

    def shows(self, seen: Float[np.ndarray, "k 3"], slack: np.ndarray | float) -> np.ndarray:
        """Whether these projected points lie in the picture, at most `slack` behind its surface."""
        place = np.floor((seen[:, :2] - self.corner) / self.pixel)
        inside = place.clip(0, np.array(self.depth.shape[::-1]) - 1)
        front = self.depth[inside[:, 1].astype(int), inside[:, 0].astype(int)] * self.pixel
        return (place == inside).all(axis=1) & (seen[:, 2] + slack >= front)


def splat(samples: Samples, camera: Camera, resolution: int) -> Canvas:
    """Rasterise the discs at about `resolution` pixels along the longer side."""
    seen, solid = camera.project(samples.points), samples.points.shape[1] == 3
    # A filled region of the plane is cropped close, so that a rectangle keeps straight sides.
    pad = samples.radii[:, None] * (1.0 if solid or samples.dim < 2 else 0.1)
    corner = (seen[:, :2] - pad).min(axis=0)
    sides = (seen[:, :2] + pad).max(axis=0) - corner
    pixel = max(sides.max() / resolution, np.sqrt(np.pi * np.sum(samples.radii**2) / _BUDGET))
    width, height = np.ceil(sides / pixel).astype(int).tolist()
    centers, radii = (seen - [*corner, 0]) / pixel, np.maximum(samples.radii / pixel, 1.2)
    normals = np.tile([0.0, 0.0, 1.0], (len(seen), 1))
    if samples.normals is not None:
        normals = samples.normals @ camera.basis.T
        normals *= np.where(normals[:, 2:] < 0, -1, 1)

    pieces = zip(*_fragments(centers, radii, normals, width, height), strict=True)
    pixels, owners, depths, squares = map(np.concatenate, pieces)
    front = np.full(width * height, -np.inf, np.float32)
    np.maximum.at(front, pixels, depths)
    # Discs close behind the nearest belong to the same sheet, and blend with it.
    thickness = radii if samples.normals is not None else np.zeros_like(radii)
    same = depths >= front[pixels] - thickness.astype(np.float32)[owners]
    pixels, owners, weights = pixels[same], owners[same], np.exp(-5 * squares[same])
    weights = weights / np.bincount(pixels, weights, len(front))[pixels]
    blend = scipy.sparse.csr_array((weights, (pixels, owners)), shape=(len(front), len(seen)))
    depth, light = front.reshape(height, width), np.ones((height, width))
    if samples.normals is not None:
        lit = 0.6 * np.maximum(normals @ _LIGHT, 0) + 0.12 * normals[:, 2]
        light = 0.42 + (blend @ lit).reshape(height, width)
    return Canvas(blend, depth, light * _occlusion(depth) if solid else light, corner, pixel)


def _fragments(
    centers: np.ndarray, radii: np.ndarray, normals: np.ndarray, width: int, height: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """For each pixel of each disc: both their indices, the depth, and the relative distance²."""
    slopes = (-normals[:, :2] / np.maximum(normals[:, 2:], 0.2)).astype(np.float32)
    cells = np.floor(centers[:, :2]).astype(np.int32)
    within = (centers[:, :2] - cells - 0.5).astype(np.float32)
    reaches = np.ceil(radii).astype(int)
    for reach in np.unique(reaches):
        steps = np.arange(-reach, reach + 1, dtype=np.int32)
        group = np.flatnonzero(reaches == reach)
        for discs in np.array_split(group, 1 + len(group) * len(steps) ** 2 // _BATCH):
            dx = steps.astype(np.float32)[None, None, :] - within[discs, 0, None, None]
            dy = steps.astype(np.float32)[None, :, None] - within[discs, 1, None, None]
            dz = slopes[discs, 0, None, None] * dx + slopes[discs, 1, None, None] * dy
            squares = (dx**2 + dy**2 + dz**2) / radii[discs, None, None].astype(np.float32) ** 2
            x = cells[discs, 0, None, None] + steps[None, None, :]
            y = cells[discs, 1, None, None] + steps[None, :, None]
            hit = (squares < 1) & ((x >= 0) & (x < width)) & ((y >= 0) & (y < height))
            owners = discs.astype(np.int32).repeat(hit.sum(axis=(1, 2)))
            depths = centers[owners, 2].astype(np.float32) + dz[hit]
            yield (y * width + x)[hit], owners, depths, squares[hit]


def _occlusion(depth: np.ndarray) -> np.ndarray:
    """Darken what lies behind its surroundings, which outlines nearer parts."""
    covered, size = np.isfinite(depth), max(depth.shape)
    filled = np.where(covered, depth, 0.0)
    total, share = (
        scipy.ndimage.gaussian_filter(layer, size / 80, truncate=2.5)
        for layer in (filled, covered.astype(np.float32))
    )
    behind = np.maximum(total / np.maximum(share, 1e-6) - filled, 0)
    return 1 - 0.4 * np.tanh(behind / (0.04 * size))
