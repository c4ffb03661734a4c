"""Volumes of Voronoi cells in tangent spaces.

A cell is the set of tangent vectors u with ⟨q, u⟩ ≤ 1 for every *pole* q, one for each wall.
A zero pole is no wall, which makes padding harmless.
"""

import math
from functools import cache

import numpy as np
from jaxtyping import Float

from sheafops._base.threads import matmul

# No wall is nearer than this, in neighbourhood radii, so that poles stay finite.
_NEAREST_WALL = 1e-4
# A cell that no neighbour closes ends this far away, in neighbourhood radii.
_FARTHEST_WALL = 0.6


def cell_volumes(
    tangents: Float[np.ndarray, "b d k"],
    squares: Float[np.ndarray, "b k"],
    weights: Float[np.ndarray, "b k"],
) -> Float[np.ndarray, " b"]:
    """The volume of each point's cell, with lengths in units of its neighbourhood's radius.

    The walls are the ambient bisectors, cut by the tangent space: the far side of a thin sheet
    then takes nothing from the near side, as it would if it were projected first.

    Args:
        tangents: The tangential coordinates of the neighbours.
        squares: Their squared ambient distances.
        weights: Their kernel weights.
    """
    dim = tangents.shape[1]
    flat = np.einsum("bik,bik->bk", tangents, tangents)
    lengths = flat + _heights_beyond_noise(squares - flat, squares > 0)
    bisectors = (
        tangents * (2 / np.maximum(lengths, _NEAREST_WALL * np.sqrt(flat) + 1e-300))[:, None]
    )
    poles = np.concatenate([bisectors, _rim(tangents, weights)], axis=2)
    if dim == 1:
        return 1 / poles[:, 0].max(axis=1) - 1 / poles[:, 0].min(axis=1)
    return _polygon_areas(poles) if dim == 2 else _volumes_by_rays(poles)


def _heights_beyond_noise(heights: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Squared distances from the tangent space, less what the local scatter explains."""
    ordered = np.sort(np.where(real, heights, np.inf), axis=1)
    quartile = np.take_along_axis(ordered, real.sum(axis=1, keepdims=True) // 4, axis=1)
    # The variance of Gaussian noise is ten times the lower quartile of its square.
    return np.maximum(heights - 10 * np.maximum(quartile, 0.0), 0.0)


def _rim(tangents: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, "b d walls"]:
    """Walls that close a cell at an open boundary. Each touches the neighbours' convex hull.

    They face along each axis, and away from the neighbours as a wide and a narrow kernel see them.
    At an interior point they lie beyond the cell and change nothing.
    """
    size, dim, _ = tangents.shape
    outward = -matmul(tangents, np.stack([np.sqrt(weights), (weights * weights) ** 2], axis=2))
    lengths = np.linalg.norm(outward, axis=1, keepdims=True)
    axes = np.broadcast_to(np.hstack([np.eye(dim), -np.eye(dim)]), (size, dim, 2 * dim))
    normals = np.concatenate([outward / np.where(lengths > 1e-100, lengths, np.inf), axes], axis=2)
    extents = matmul(normals.mT, tangents).max(axis=2)
    return normals / extents.clip(_NEAREST_WALL, _FARTHEST_WALL)[:, None]


def _polygon_areas(poles: Float[np.ndarray, "b 2 k"]) -> Float[np.ndarray, " b"]:
    """Exact areas, by walking anticlockwise round all the polygons at once, a wall at a time."""
    active = np.arange(len(poles))
    # The nearest wall is surely a side, and the walk starts at its point nearest the centre.
    wall = _pole(poles, np.einsum("bik,bik->bk", poles, poles).argmax(axis=1))
    start = corner = 1 / wall.conj()
    areas, turned = np.zeros(len(poles)), np.zeros(len(poles))
    while len(active):
        heading = 1j * wall / np.abs(wall)
        probes = np.stack([heading, corner]).view(float).reshape(2, -1, 2).transpose(1, 0, 2)
        approach, level = matmul(probes, poles).transpose(1, 0, 2)
        # The next wall is the one approached fastest for its distance.
        chosen = (approach / (1 + 1e-9 - level)).argmax(axis=1)
        following = _pole(poles, chosen)
        step = (1 - (following.conj() * corner).real) / (following.conj() * heading).real
        step = np.maximum(step, 0.0)
        areas[active] += step / np.abs(wall) / 2
        turned += np.angle(following / wall)
        wall, corner = following, corner + step * heading
        going = turned < 2 * np.pi - 1e-9
        if not going.all():
            areas[active[~going]] += (corner.conj() * start)[~going].imag / 2
            active, poles, start = active[going], poles[going], start[going]
            wall, corner, turned = wall[going], corner[going], turned[going]
    return areas


def _pole(poles: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """One pole of each polygon, as a complex number."""
    return poles[np.arange(len(poles)), :, slots].view(complex)[:, 0]


@cache
def _rays(dim: int) -> Float[np.ndarray, "rays d"]:
    """Evenly spread unit vectors, in opposite pairs."""
    rays = np.random.default_rng(0).normal(size=(64, dim))
    for _ in range(100):
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        rays -= 0.2 * ((rays @ rays.T) ** 15 - np.eye(len(rays))) @ rays
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return np.concatenate([rays, -rays]).astype(np.float32)


def _volumes_by_rays(poles: Float[np.ndarray, "b d k"]) -> Float[np.ndarray, " b"]:
    """The unit ball's volume times the mean d-th power of the distance to the nearest wall."""
    size, dim, _ = poles.shape
    rays = _rays(dim)
    nearness = np.zeros((size, len(rays)), np.float32)
    for wall in np.ascontiguousarray(poles.transpose(2, 0, 1), np.float32):
        np.maximum(nearness, wall @ rays.T, out=nearness)
    return ball_volume(dim) * (nearness.astype(float) ** -dim).mean(axis=1)


def ball_volume(dim: int) -> float:
    return math.exp(dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1))
