"""A surface made of triangles."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from sheafops._base.guard import require
from sheafops._base.host import Values, array_module, float_array, is_concrete, real_array
from sheafops.geometry._arguments import Period, as_period, as_points, check_range
from sheafops.geometry._domain import Domain, first_rows, frozen
from sheafops.geometry.cloud._neighbours import Pairs
from sheafops.geometry.mesh._faces import as_polygons, fans, folds, split_polygons
from sheafops.geometry.mesh._seams import any_repeated, weld
from sheafops.geometry.mesh._surface import Surface, positive

_UNSEEN = (
    "the mesh has repeated vertices or polygons that are not convex, and jit and vmap hide its "
    "points; build it once from known points, and use mesh.with_points(points) inside"
)


class Measures(NamedTuple):
    """The positive weights of a mesh's triangles and distinct vertices."""

    areas: Float[np.ndarray, " t"]
    volumes: Float[np.ndarray, " u"]


@final
@jax.tree_util.register_static
class Mesh(Domain):
    """A surface made of triangles. Functions on it have one value for each row of `points`.

    Repeated vertices count as one, so triangle soups and texture seams are joined up. A triangle
    of no area is ignored, and an edge may have any number of faces. A vertex that no face uses is
    isolated and has a negligible volume. A mesh is immutable, and is static under `jax.jit`.

    Its geometry is computed in float64, unless the points are traced. In that case everything
    built on the mesh can be differentiated with respect to them: see `with_points`.

    Args:
        points: Coordinates, of shape (n, D) with D of 2 or more. They are copied.
        faces: The rows of each face's corners, as an array of shape (m, k) or as lists of any
            lengths. Their orientation does not matter.
        weights: A factor on each face's area, for faces that overlap. By default it is 1.
        period: The side of a periodic box, or one side for each axis, with None for an axis that
            does not wrap. Each edge then takes the shortest way between its ends.

    Raises:
        ValueError: If a coordinate is not finite, or a face names a row that does not exist.

    Examples:
        >>> from sheafops import finsler
        >>> mesh = finsler.Mesh([[0, 0], [3, 0], [3, 2], [0, 2]], [[0, 1, 2, 3]])
        >>> mesh.faces.tolist(), mesh.volumes.round(6).tolist()
        ([[0, 1, 2], [0, 2, 3]], [2.0, 1.0, 2.0, 1.0])
    """

    points: Float[np.ndarray, "n D"]
    """The coordinates as given, in float64 unless they are traced."""
    faces: Int[np.ndarray, "t 3"]
    """The triangles, as rows of `points`. A polygon of k corners has become k − 2 of them."""
    weights: Float[np.ndarray, " t"] | None
    """The factor on each triangle's area, or None."""
    period: Period
    """The side of the periodic box along each axis."""
    dim = 2

    # The points as numbers, unless jit or vmap hides them, and the way from each to its vertex.
    _known: Float[np.ndarray, "n D"] | None
    _shifts: Float[np.ndarray, "n D"] | None

    def __init__(
        self,
        points: Values,
        faces: Values,
        *,
        weights: Values | None = None,
        period: float | Sequence[float | None] | np.ndarray | None = None,
    ) -> None:
        points, known = _checked_points(points)
        period = as_period(period, points.shape[1])
        corners, sizes = as_polygons(faces, len(points))
        if known is None:
            faces = fans(corners, sizes)
            is_folded = folds(Surface(points, faces, None, period, None).sides(), sizes).any()
            points = require(points, is_folded | any_repeated(points, period), ValueError, _UNSEEN)
        else:
            faces = split_polygons(corners, sizes, known, period)
        vars(self).update(
            points=_unwound(points, faces, period),
            faces=frozen(faces),
            weights=None if weights is None else _checked_weights(weights, sizes),
            period=period,
            _known=known,
            _shifts=None,
        )

    def with_points(self, points: Values) -> "Mesh":
        """The same triangles with their vertices moved. It works under `jit`, `grad` and `vmap`.

        Rows that were copies stay joined, at the place of the first, and no others are joined.

        Examples:
            >>> import jax
            >>> from sheafops import finsler
            >>> mesh = finsler.Mesh([[0, 0], [3, 0], [0, 2]], [[0, 1, 2]])
            >>> slope = jax.jit(jax.grad(lambda p: mesh.with_points(p).volumes.sum()))
            >>> slope(mesh.points).tolist()
            [[-1.0, -1.5], [1.0, 0.0], [0.0, 1.5]]
        """
        points, known = _checked_points(points)
        if points.shape != self.points.shape:
            raise ValueError(f"the points must have shape {self.points.shape}, not {points.shape}")
        moved = object.__new__(Mesh)
        kept = ("faces", "weights", "period", "_shifts", "_copies")
        vars(moved).update({name: getattr(self, name) for name in kept}, _known=known)
        vars(moved)["points"] = _unwound(points, self.faces, self.period)
        return moved

    def __repr__(self) -> str:
        period = "" if self.period is None else f", period={self.period}"
        ambient = self.points.shape[1]
        return f"Mesh({len(self)} points in {ambient}D, {len(self.faces)} triangles{period})"

    @property
    def volumes(self) -> Float[np.ndarray, " n"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """A third of the weighted area around each row. Copies share theirs equally."""
        return self._shared(self._point_volumes) if is_traced(self) else super().volumes

    @cached_property
    def _copies(self) -> Int[np.ndarray, " n"] | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return None if self._known is None else weld(self._known, self.faces, self.period)

    @property
    def _point_volumes(self) -> Float[np.ndarray, " u"]:
        return positive(self._measured()[1])

    @cached_property
    def _parts(self) -> Int[np.ndarray, " u"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if is_traced(self):
            raise ValueError("the components of a mesh are not known while it is being traced")
        surface = surface_of(self)
        live = surface.triangles[self._measured()[0] > 0]
        return Pairs.from_ends(
            live[:, :2].ravel(), live[:, 1:].ravel(), len(surface.vertices)
        ).parts()

    def _measured(self) -> tuple[np.ndarray, np.ndarray]:
        """The areas and volumes, with zeros. Traced ones belong to one trace, and are not kept."""
        if "_measures" in vars(self):
            return vars(self)["_measures"]
        surface = surface_of(self)
        areas = surface.areas()
        areas = require(areas, ~(areas > 0).any(), ValueError, "no face of the mesh has any area")
        measures = areas, surface.volumes(areas)
        return measures if is_traced(self) else vars(self).setdefault("_measures", measures)


def _checked_points(given: Values) -> tuple[np.ndarray, np.ndarray | None]:
    """The points, and their values unless they are hidden. `grad` alone does not hide them."""
    if isinstance(given, np.ndarray) or is_concrete(given):
        points = known = as_points(given)
    else:
        points = float_array(given, "points")
        points = points.astype(jnp.promote_types(points.dtype, np.float32))
        values = jax.lax.stop_gradient(points)
        known = as_points(values) if is_concrete(values) else None
    if points.ndim != 2 or points.shape[1] < 2:
        raise ValueError(f"points must have shape (n, D) with D of 2 or more, not {points.shape}")
    return points, known


def _checked_weights(given: Values, sizes: np.ndarray) -> np.ndarray:
    weights = real_array(given, "weights").astype(float)
    if weights.shape != sizes.shape:
        raise ValueError(
            f"weights must have shape {sizes.shape}, one for each face, not {weights.shape}"
        )
    weights = require(weights, weights < 0, ValueError, "the weights of faces must not be negative")
    return frozen(weights if sizes.max() == 3 else weights.repeat(sizes - 2))


def _unwound(points: np.ndarray, faces: np.ndarray, period: Period) -> np.ndarray:
    """The points, checked to make no triangle whose place in the periodic box is in doubt."""
    if period is None:
        return points
    xp, sides = array_module(points), Surface(points, faces, None, period, None).sides()
    spans = xp.maximum(abs(sides).max(axis=1), abs(sides[:, 0] - sides[:, 1]))
    halves = np.array([side or np.inf for side in period], spans.dtype) * 0.499999
    problem = "a triangle spans half the period or more; check the period, or use more points"
    return require(points, spans >= halves, ValueError, problem)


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
    return restored_mesh(mesh, copies, None if positions is None else positions - mesh.points)


def restored_mesh(mesh: Mesh, copies: np.ndarray | None, shifts: np.ndarray | None) -> Mesh:
    vars(mesh).update(_copies=None if copies is None else copies.astype(np.int32), _shifts=shifts)
    return mesh


def shifts_of(mesh: Mesh) -> Float[np.ndarray, "n D"] | None:
    """How far smoothing has moved each row."""
    return mesh._shifts


def is_traced(mesh: Mesh) -> bool:
    return not is_concrete(mesh.points, mesh.weights)


def surface_of(mesh: Mesh) -> Surface:
    """The mesh with its copies merged."""
    vertices, triangles, copies = mesh.points, mesh.faces, mesh._copies
    if mesh._shifts is not None:
        vertices = vertices + mesh._shifts.astype(vertices.dtype)
    if copies is not None:
        vertices, triangles = vertices.take(first_rows(copies), axis=0), copies[triangles]
    if is_traced(mesh):
        vertices: np.ndarray = array_module(mesh.points, mesh.weights).asarray(
            vertices - vertices[0] if is_concrete(vertices) else vertices
        )
    return Surface(vertices, triangles, mesh.weights, mesh.period, copies)


def measures_of(mesh: Mesh) -> Measures:
    """The weights of an operator's spaces, checked to suit its precision."""
    areas, volumes = mesh._measured()
    if not is_traced(mesh):
        used = volumes[volumes > 0]
        check_range(used, np.sqrt(used), jnp.result_type(float))
        advice = "Heat neither reaches nor leaves them, and each adds a zero eigenvalue"
        mesh._warn_once(volumes == 0, mesh._copies, "in no triangle that has an area", advice)
    return Measures(positive(areas), positive(volumes))
