"""Tangent frames and volumes at the points of a graph."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ._graph import Graph
from ._neighbours import Sites, Stars, visit_stars
from ._sampling import REACH
from ._volumes import ball_volume, cell_volumes

# A neighbourhood is degenerate if its least tangential variance is below this share of its largest.
FLAT = 1e-4
# The least volume of a point, as a share of the mean over its neighbourhood.
_LEAST_VOLUME = 0.02


class Tangents(NamedTuple):
    """Per-point geometry. A degenerate point's neighbours do not span a tangent space."""

    frames: Float[np.ndarray, "n D d"]
    volumes: Float[np.ndarray, " n"]
    degenerate: Bool[np.ndarray, " n"]


def principal_axes(
    vectors: Float[np.ndarray, "b D k"], count: int
) -> tuple[Float[np.ndarray, "b count"], Float[np.ndarray, "b D count"]]:
    """The largest eigenvalues of V Vᵀ, descending, and their eigenvectors."""
    _, ambient, width = vectors.shape
    if count <= width < ambient:
        axes, values, _ = np.linalg.svd(vectors, full_matrices=False)
        return values[:, :count] ** 2, axes[:, :, :count]
    values, axes = np.linalg.eigh(vectors @ vectors.transpose(0, 2, 1))
    return np.maximum(values[:, ::-1][:, :count], 0.0), axes[:, :, ::-1][:, :, :count]


def tangent_geometry(sites: Sites, graph: Graph, dim: int) -> Tangents:
    """Frames by weighted principal components, and the volumes of Voronoi cells in them."""
    n, ambient = sites.points.shape
    frames = np.tile(np.eye(ambient, dim), (n, 1, 1))
    volumes, degenerate = np.zeros(n), np.ones(n, bool)

    def visit(stars: Stars) -> None:
        weights = graph.weights(stars)
        # The point itself takes part, with the kernel's peak of one.
        mean = stars.offsets @ weights[:, :, None] / (1 + weights.sum(axis=1))[:, None, None]
        centred = (stars.offsets - mean) * np.sqrt(weights)[:, None]
        values, axes = principal_axes(np.concatenate([centred, mean], axis=2), dim)
        degenerate[stars.rows] = values[:, -1] <= FLAT * values[:, 0]
        if dim < ambient:
            frames[stars.rows] = axes
        radius = np.minimum(
            np.sqrt(stars.squares.max(axis=1)), 2 * REACH * graph.bandwidths[stars.rows]
        )
        tangents = (frames[stars.rows] / radius[:, None, None]).transpose(0, 2, 1) @ stars.offsets
        cells = cell_volumes(tangents, stars.squares / radius[:, None] ** 2, weights)
        least = _LEAST_VOLUME * ball_volume(dim) / (1 + stars.real.sum(axis=1))
        volumes[stars.rows] = np.maximum(cells, least) * radius**dim

    visit_stars(sites, graph.pairs, visit)
    alone = volumes == 0
    volumes[alone] = np.median(volumes[~alone])
    return Tangents(frames, volumes, degenerate)
