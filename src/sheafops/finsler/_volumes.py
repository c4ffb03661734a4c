"""Volumes of Voronoi cells in tangent spaces.

A cell is the set of tangent vectors u with ⟨q, u⟩ ≤ 1 for every *pole* q, one for each wall.
A zero pole is no wall, which makes padding harmless.
"""

import math
from functools import cache

import numpy as np
from jaxtyping import Float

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
    size, dim, _ = tangents.shape
    bisectors = tangents * (2 / np.maximum(squares, 1e-24))[:, None]
    box = np.broadcast_to(np.hstack([np.eye(dim), -np.eye(dim)]), (size, dim, 2 * dim))
    poles = np.concatenate([bisectors, _rim(tangents, weights), box / _FARTHEST_WALL], axis=2)
    if dim == 1:
        return 1 / poles[:, 0].max(axis=1) - 1 / poles[:, 0].min(axis=1)
    return _polygon_areas(poles) if dim == 2 else _volumes_by_rays(poles)


def _rim(tangents: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, "b d 1"]:
    """The wall at an open boundary: it faces away from the neighbours, and touches the last one.

    At an interior point it lies beyond the cell and changes nothing.
    """
    outward = -(tangents @ np.sqrt(weights)[:, :, None])
    outward /= np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)
    extent = (outward.transpose(0, 2, 1) @ tangents).max(axis=2, keepdims=True)
    return outward / np.maximum(extent, _NEAREST_WALL)


def _polygon_areas(poles: Float[np.ndarray, "b 2 k"]) -> Float[np.ndarray, " b"]:
    """Exact areas, by walking anticlockwise round all the polygons at once, a wall at a time."""
    walls = poles[:, 0] + 1j * poles[:, 1]
    active = np.arange(len(walls))
    # The nearest wall is surely a side, and the walk starts at its point nearest the centre.
    first = walls[active, (poles[:, 0] ** 2 + poles[:, 1] ** 2).argmax(axis=1)]
    wall, corner, turned = first, 1 / first.conj(), np.zeros(len(walls))
    areas = np.zeros(len(walls))
    while len(active):
        ratio = walls * (1 / wall)[:, None]
        ahead = ratio.imag > 1e-12
        steps = np.divide(1 - ratio.real, ratio.imag, out=np.full(ratio.shape, np.inf), where=ahead)
        chosen = (np.arange(len(active)), steps.argmin(axis=1))
        reached = (1 + 1j * steps[chosen]) / wall.conj()
        areas[active] += (corner.conj() * reached).imag / 2
        wall, corner, turned = walls[chosen], reached, turned + np.angle(ratio[chosen])
        going = turned < 2 * np.pi - 1e-9
        if not going.all():
            areas[active[~going]] += (corner.conj() / first.conj())[~going].imag / 2
            active, walls, first = active[going], walls[going], first[going]
            wall, corner, turned = wall[going], corner[going], turned[going]
    return areas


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
