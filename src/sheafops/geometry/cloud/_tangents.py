"""Tangent frames and volumes at the points of a graph."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from sheafops._base.threads import matmul
from sheafops.geometry.cloud._axes import principal_axes
from sheafops.geometry.cloud._graph import Neighbourhoods
from sheafops.geometry.cloud._kernels import GAUSSIAN_RANGE
from sheafops.geometry.cloud._neighbours import TIE, Sites, Stars, visit_stars
from sheafops.geometry.cloud._volumes import ball_volume, cell_volumes

# A neighbourhood is degenerate if its least tangential variance is below this share of its largest.
FLAT = 1e-4
# The least volume of a point, as a share of the mean over its neighbourhood.
_LEAST_VOLUME = 0.02


class Tangents(NamedTuple):
    """Per-point geometry. A degenerate point's neighbours do not span a tangent space."""

    frames: Float[np.ndarray, "n D d"]
    volumes: Float[np.ndarray, " n"]
    degenerate: Bool[np.ndarray, " n"]


def tangent_geometry(sites: Sites, graph: Neighbourhoods, dim: int) -> Tangents:
    """Frames by weighted principal components, and the volumes of Voronoi cells in them."""
    n, ambient = sites.points.shape
    frames = np.tile(np.eye(ambient, dim), (n, 1, 1))
    volumes, degenerate = np.zeros(n), np.ones(n, bool)

    def visit(stars: Stars) -> None:
        weights = graph.weights(stars)
        # The point itself takes part, with the weight of its nearest neighbour.
        own = np.maximum(weights.max(axis=1, keepdims=True), 1e-300)
        weights /= own
        mean = matmul(stars.offsets, weights[:, :, None]) / (1 + weights.sum(axis=1))[:, None, None]
        centred = (stars.offsets - mean) * np.sqrt(weights)[:, None]
        values, axes = principal_axes(np.concatenate([centred, mean], axis=2), dim)
        degenerate[stars.rows] = values[:, -1] <= FLAT * values[:, 0]
        # A solid keeps the coordinate axes, so that the rays that measure its cells are all alike.
        if dim < max(ambient, 3):
            frames[stars.rows] = axes
        radius = np.sqrt(stars.squares.max(axis=1))
        if graph.support > GAUSSIAN_RANGE:
            radius = np.minimum(radius, GAUSSIAN_RANGE * graph.bandwidths[stars.rows])
        volumes[stars.rows] = _volumes(stars, frames[stars.rows], weights, radius)

    visit_stars(sites, graph.pairs, visit)
    alone = volumes == 0
    volumes[alone] = np.median(volumes[~alone])
    return Tangents(frames, volumes, degenerate)


def _volumes(
    stars: Stars, frames: np.ndarray, weights: np.ndarray, radius: np.ndarray
) -> Float[np.ndarray, " b"]:
    """The cells that the neighbours within `radius` leave, kept clear of zero."""
    dim = frames.shape[2]
    tangents = matmul((frames / radius[:, None, None]).mT, stars.offsets)
    squares = stars.squares / radius[:, None] ** 2
    near = stars.real & (squares < 1 + TIE)
    cells = cell_volumes(tangents * near[:, None], squares * near, weights)
    least = _LEAST_VOLUME * ball_volume(dim) / (1 + near.sum(axis=1))
    return np.maximum(cells, least) * radius**dim
