"""A surface made of triangles."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float, Int

from sheafops._base.host import Values, real_array
from sheafops.geometry.cloud._arguments import as_period, as_points
from sheafops.geometry.cloud._copies import merge_copies
from sheafops.geometry.cloud._neighbours import Sites
from sheafops.geometry.mesh._faces import as_polygons, split_polygons


class Surface(NamedTuple):
    """A mesh on its distinct vertices. `copies` holds the vertex of each row, unless they agree."""

    vertices: Float[np.ndarray, "u D"]
    triangles: Int[np.ndarray, "t 3"]
    weights: Float[np.ndarray, " t"] | None
    period: tuple[float | None, ...] | None
    copies: Int[np.ndarray, " n"] | None

    def sides(self) -> Float[np.ndarray, "t 2 D"]:
        """The shortest vectors from each triangle's first corner to its other two."""
        sides = self.vertices[self.triangles[:, 1:]] - self.vertices[self.triangles[:, :1]]
        if self.period is None:
            return sides
        box = np.array([side or 0.0 for side in self.period])
        return sides - box * np.rint(sides / np.where(box > 0, box, np.inf))


@final
@jax.tree_util.register_static
class Mesh:
    """A surface made of triangles. Functions on it have one value for each row of `points`.

    Args:
        points: Coordinates, of shape (n, D). They are copied.
        faces: The rows of each face's corners, as an array of shape (m, k) or as lists.
        weights: A factor on each face's area, for triangles that overlap. By default it is 1.
        period: The side of a periodic box, or one side for each axis, with None for an axis that
            does not wrap. Each edge then takes the shortest way between its ends.

    Examples:
        >>> from sheafops import finsler
        >>> mesh = finsler.Mesh([[0, 0], [3, 0], [3, 2], [0, 2]], [[0, 1, 2, 3]])
        >>> mesh.faces.tolist(), mesh.volumes.tolist()
        ([[0, 1, 2], [0, 2, 3]], [2.0, 1.0, 2.0, 1.0])
    """

    points: Float[np.ndarray, "n D"]
    """The coordinates as given, in float64."""
    faces: Int[np.ndarray, "t 3"]
    """The triangles, as rows of `points`. A polygon of k corners has become k − 2 of them."""
    weights: Float[np.ndarray, " t"] | None
    """The factor on each triangle's area, or None."""
    period: tuple[float | None, ...] | None
    """The side of the periodic box along each axis."""
    dim = 2

    def __init__(
        self,
        points: Values,
        faces: Values,
        *,
        weights: Values | None = None,
        period: float | Sequence[float | None] | np.ndarray | None = None,
    ) -> None:
        self.points = as_points(points)
        corners, sizes = as_polygons(faces, len(self.points))
        self.faces = split_polygons(corners, sizes)
        self.weights = None if weights is None else real_array(weights, "weights").repeat(sizes - 2)
        self.period = as_period(period, self.points.shape[1])
        self._copies: np.ndarray | None = None
        self._positions = self.points

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def volumes(self) -> Float[np.ndarray, " n"]:
        """A third of the weighted area around each row. Copies share theirs equally."""
        surface = surface_of(self)
        gram = surface.sides() @ surface.sides().mT
        areas = np.sqrt(np.maximum(np.linalg.det(gram), 0)) / 2
        areas *= 1 if surface.weights is None else surface.weights
        volumes = np.bincount(surface.triangles.ravel(), areas.repeat(3) / 3, len(surface.vertices))
        copies = surface.copies
        return volumes if copies is None else (volumes / np.bincount(copies))[copies]


def sampled_mesh(
    mesh: Mesh,
    copies: Int[np.ndarray, " n"] | None = None,
    positions: Float[np.ndarray, "n D"] | None = None,
) -> Mesh:
    """Finish a new `Mesh(cloud.points, faces, weights=..., period=cloud.period)` made from a cloud.

    Args:
        mesh: Its faces name rows of the cloud. Any one copy of a point may stand for it.
        copies: The distinct point of each row, numbered from 0 in any order, or None if all differ.
            The mesh then looks for no copies of its own.
        positions: Where to measure the triangles, if not at the points: after smoothing, say.
    """
    mesh._copies = np.arange(len(mesh)) if copies is None else copies
    mesh._positions = mesh.points if positions is None else positions
    return mesh


def surface_of(mesh: Mesh) -> Surface:
    """The mesh with its copies merged."""
    copies = mesh._copies
    if copies is None:
        _, copies = merge_copies(Sites(mesh.points, None))
    if copies is None:
        return Surface(mesh._positions, mesh.faces, mesh.weights, mesh.period, None)
    vertices = mesh._positions[np.unique(copies, return_index=True)[1]]
    return Surface(vertices, copies[mesh.faces], mesh.weights, mesh.period, copies)
