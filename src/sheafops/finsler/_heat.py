"""A heat experiment that needs no settings: where to start it, and how long to let it run."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from sheafops.finsler._cloud import PointCloud
from sheafops.operators import Operator
from sheafops.solvers import diffuse

# By the default time, heat has typically travelled this share of the side of a square (or a
# segment, or a cube) as large as the part that it is in.
_SPREAD = 0.18
# Sizes this close count as equal, so that rounding in the coordinates cannot break a tie.
_TIE = 1e-4


def _points_of_rows(cloud: PointCloud) -> Int[np.ndarray, " n"]:
    return np.arange(len(cloud)) if cloud._copies is None else cloud._copies


def _volumes_of_points(cloud: PointCloud) -> Float[np.ndarray, " distinct"]:
    return np.bincount(_points_of_rows(cloud), cloud.volumes)


def default_source(cloud: PointCloud) -> int:
    """The row of an ordinary point of the largest part, in the middle of its broadest side."""
    parts, rows = cloud._graph.parts, np.unique(_points_of_rows(cloud), return_index=True)[1]
    inside = parts == np.bincount(parts).argmax()
    points = cloud.points[rows]
    low, high = np.quantile(points[inside], [0.01, 0.99], axis=0)
    eye, sides = (low + high) / 2, high - low
    if len(eye) == 3:
        # The point nearest to an eye outside the shape is one that nothing hides.
        thinnest = np.flatnonzero(sides <= sides.min() + _TIE * sides.max())[-1]
        eye[thinnest] += 0.75 * sides[thinnest]
    ordinary = inside & _is_ordinary(cloud)
    candidates = np.flatnonzero(ordinary if ordinary.any() else inside)
    distances = np.linalg.norm(points[candidates] - eye, axis=1)
    return int(rows[candidates[np.argmax(distances <= distances.min() + _TIE * sides.max())]])


def _is_ordinary(cloud: PointCloud) -> np.ndarray:
    """Whether each distinct point has about the volume of its neighbours, and lies among them."""
    volumes, edges = _volumes_of_points(cloud), cloud._graph.pairs.edges()
    points = cloud._distinct.points
    here, there = edges.ravel(), edges[:, ::-1].ravel()
    degrees = np.maximum(np.bincount(here, minlength=len(volumes)), 1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(here, values, len(volumes)) / degrees

    drifts, squares = np.zeros(len(volumes)), np.zeros(len(here))
    for coordinate in points.T:
        steps = coordinate[there] - coordinate[here]
        drifts, squares = drifts + mean(steps) ** 2, squares + steps**2
    around = mean(volumes[there])
    return (volumes < 2.1 * around) & (2.1 * volumes > around) & (drifts < 0.15 * mean(squares))


def unit_sources(cloud: PointCloud, rows: Sequence[int]) -> Float[np.ndarray, " n"]:
    """One unit of heat at each of these rows, shared among the copies of its point."""
    points, volumes = _points_of_rows(cloud), _volumes_of_points(cloud)
    return (np.bincount(points[list(rows)], minlength=len(volumes)) / volumes)[points]


def default_time(cloud: PointCloud, initial: Float[np.ndarray, " n"]) -> float:
    """A time by which heat has spread over much, but not all, of the largest heated part."""
    parts, volumes = cloud._graph.parts, _volumes_of_points(cloud)
    counts = np.bincount(parts)
    heated = np.bincount(parts[_points_of_rows(cloud)], initial != 0) > 0
    flowing = counts * (heated & (counts > 1))
    volumes = volumes[parts == (flowing if flowing.any() else counts).argmax()]
    size = np.minimum(volumes, np.quantile(volumes, 0.99)).sum() ** (1 / cloud.dim)
    # The mean square distance that heat travels is 2·dim·t.
    return float((_SPREAD * size) ** 2 / (2 * cloud.dim))


def flow(L: Operator, initial: Float[np.ndarray, " n"], time: float) -> Float[np.ndarray, " n"]:
    """`diffuse` on values of any size or offset, since L(a·f + b) = a·L(f) for positive a."""
    offset = np.median(initial)
    size = np.abs(initial - offset).max()
    if size == 0 or time == 0:
        return initial
    return offset + size * np.asarray(diffuse(L, (initial - offset) / size, time, progress=True), float)
