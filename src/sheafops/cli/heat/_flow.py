"""A heat experiment that needs no settings: where to start it, and how long to let it run."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from sheafops.finsler import laplacian, stable_laplacian
from sheafops.finsler.internal import NormLike, Scheme
from sheafops.geometry import PointCloud
from sheafops.operators import Operator
from sheafops.solvers import diffuse

# By the default time, heat has typically travelled this share of the side of a square (or a
# segment, or a cube) as large as the part that it is in.
_SPREAD = 0.18
# Sizes this close count as equal, so that rounding in the coordinates cannot break a tie.
_TIE = 1e-4
# The most points that are considered as the source.
_CANDIDATES = 20_000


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
    distances = np.where(inside, np.linalg.norm(points - eye, axis=1), np.inf)
    last, slack = min(inside.sum() // 4, _CANDIDATES), _TIE * sides.max()
    candidates = np.flatnonzero(distances <= np.partition(distances, last)[last] + slack)
    ordinary = _is_ordinary(cloud, candidates)
    candidates = candidates[ordinary] if ordinary.any() else candidates
    nearest = distances[candidates] <= distances[candidates].min() + slack
    return int(rows[candidates[nearest.argmax()]])


def _is_ordinary(cloud: PointCloud, candidates: np.ndarray) -> np.ndarray:
    """Whether each lies amid neighbours of its own size, on a smooth patch and not in foliage."""
    volumes, edges = _volumes_of_points(cloud), cloud._graph.pairs.edges()
    places = np.full(len(volumes), -1)
    places[candidates] = np.arange(len(candidates))
    here, there = np.concatenate(
        [ends[places[ends[:, 0]] >= 0] for ends in (edges, edges[:, ::-1])]
    ).T
    degrees = np.maximum(np.bincount(places[here], minlength=len(candidates)), 1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(places[here], values, len(candidates)) / degrees

    steps = cloud._distinct.points[there] - cloud._distinct.points[here]
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    # Measured in the neighbour's tangent space, which one lucky point cannot make fit.
    tangential = np.einsum("eD,eDd->ed", steps, cloud._tangents.frames[there])
    roughness = mean(1 - np.sum(tangential**2, axis=1))
    lopsidedness = np.linalg.norm([mean(component) for component in steps.T], axis=0)
    own, around = volumes[candidates], mean(volumes[there])
    is_smooth = roughness < np.median(roughness) + 0.02
    return is_smooth & (lopsidedness < 0.35) & (own < 2.1 * around) & (around < 2.1 * own)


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


def flow(
    cloud: PointCloud, norm: NormLike, scheme: Scheme, initial: Float[np.ndarray, " n"], time: float
) -> Float[np.ndarray, " n"]:
    """The heat at this time. Under the stable scheme, no time is too long to wait for."""
    if scheme == "paper":
        return _advance(laplacian(cloud, norm), initial, time)
    L = stable_laplacian(cloud, norm)
    tolerance = 1e-4 * np.average(np.abs(initial - np.median(initial)), weights=cloud.volumes)
    values, now, stop = initial, 0.0, 100 * default_time(cloud, initial)
    while stop < time:
        values, now, stop = _advance(L, values, stop - now), stop, 4 * stop
        # Once each part is level nothing more happens, but the solver's steps grow no longer.
        if np.abs(values - _levelled(cloud, values)).max() <= tolerance:
            return _levelled(cloud, initial)
    return _advance(L, values, time - now)


def _levelled(cloud: PointCloud, values: np.ndarray) -> np.ndarray:
    """At each row, the mean over its part."""
    parts, offset = cloud._graph.parts[_points_of_rows(cloud)], np.median(values)
    totals = np.bincount(parts, cloud.volumes * (values - offset))
    return offset + (totals / np.bincount(parts, cloud.volumes))[parts]


def _advance(L: Operator, initial: np.ndarray, time: float) -> np.ndarray:
    """`diffuse` on values of any size or offset, since L(a·f + b) = a·L(f) for positive a."""
    offset = np.median(initial)
    size = np.abs(initial - offset).max()
    if size == 0 or time == 0:
        return initial
    final = diffuse(L, (initial - offset) / size, time, progress=True)
    return offset + size * np.asarray(final, float)
