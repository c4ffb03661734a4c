"""Discs blended into an image: surface splatting (Zwicker, Pfister, van Baar and Gross, 2001)."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from sheafops.plot.clouds._camera import Camera
from sheafops.plot.clouds._canvas import Canvas, brightness, occlusion
from sheafops.plot.clouds._samples import Samples

# The most pixels of discs that are examined at once, and that are kept in all.
_BATCH, _BUDGET = 1_000_000, 12_000_000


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
        light = (blend @ brightness(normals)).reshape(height, width)
    return Canvas(blend, depth, light * occlusion(depth) if solid else light, corner, pixel)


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
