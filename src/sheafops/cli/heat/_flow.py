"""Heat from sources, and how long to let it run."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from sheafops.cli.points._shape import Shape
from sheafops.cli.points._sources import originals
from sheafops.finsler import Mesh, Norm, laplacian, stable_laplacian
from sheafops.geometry.internal import components_of
from sheafops.operators import Operator
from sheafops.solvers import diffuse

# By the default time, heat has typically travelled this share of the side of a square (or a
# segment, or a cube) as large as the part that it is in.
_SPREAD = 0.18


def unit_sources(shape: Shape, rows: Sequence[int]) -> Float[np.ndarray, " n"]:
    """One unit of heat at each of these rows, shared among the copies of its point."""
    firsts = originals(shape)
    units = np.bincount(firsts[list(rows)], minlength=len(shape))
    return units[firsts] / np.bincount(firsts, shape.volumes)[firsts]


def default_time(shape: Shape, initial: Float[np.ndarray, " n"]) -> float:
    """A time by which heat has spread over much, but not all, of the largest heated part."""
    firsts, parts = originals(shape), components_of(shape)
    heated, rows = (
        np.bincount(parts, initial != 0) > 0,
        np.flatnonzero(firsts == np.arange(len(shape))),
    )
    parts, volumes = parts[rows], np.bincount(firsts, shape.volumes)[rows]
    counts = np.bincount(parts)
    flowing = counts * (heated & (counts > 1))
    volumes = volumes[parts == (flowing if flowing.any() else counts).argmax()]
    if not isinstance(shape, Mesh):  # The volumes of stray points are mere guesses.
        volumes = np.minimum(volumes, np.quantile(volumes, 0.99))
    size = volumes.sum() ** (1 / shape.dim)
    # The mean square distance that heat travels is 2·dim·t.
    return float((_SPREAD * size) ** 2 / (2 * shape.dim))


def flow(
    shape: Shape, norm: Norm, scheme: str, initial: Float[np.ndarray, " n"], time: float
) -> Float[np.ndarray, " n"]:
    """The heat at this time. Except under the paper's scheme, no time is too long to wait for."""
    if scheme == "paper":
        return _advance(laplacian(shape, norm), initial, time)
    L = stable_laplacian(shape, norm)
    tolerance = 1e-4 * np.average(np.abs(initial - np.median(initial)), weights=shape.volumes)
    values, now, stop = initial, 0.0, 100 * default_time(shape, initial)
    while stop < time:
        values, now, stop = _advance(L, values, stop - now), stop, 4 * stop
        # Once each part is level nothing more happens, but the solver's steps grow no longer.
        if np.abs(values - _levelled(shape, values)).max() <= tolerance:
            return _levelled(shape, initial)
    return _advance(L, values, time - now)


def _levelled(shape: Shape, values: np.ndarray) -> np.ndarray:
    """At each row, the mean over its part."""
    parts, offset = components_of(shape), np.median(values)
    totals = np.bincount(parts, shape.volumes * (values - offset))
    return offset + (totals / np.bincount(parts, shape.volumes))[parts]


def _advance(L: Operator, initial: np.ndarray, time: float) -> np.ndarray:
    """`diffuse` on values of any size or offset, since L(a·f + b) = a·L(f) for positive a."""
    offset = np.median(initial)
    size = np.abs(initial - offset).max()
    if size == 0 or time == 0:
        return initial
    final = diffuse(L, (initial - offset) / size, time, progress=True)
    return offset + size * np.asarray(final, float)
