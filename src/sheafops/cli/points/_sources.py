"""The points that a command starts from."""

import numpy as np
from jaxtyping import Bool, Int

from sheafops.cli._outputs import say
from sheafops.cli.points._input import Input
from sheafops.cli.points._shape import Shape, is_loose
from sheafops.geometry import Mesh
from sheafops.geometry.internal import components_of, copies_of, first_rows

# Sizes this close count as equal, so that rounding in the coordinates cannot break a tie.
_TIE = 1e-4
# The most points that are considered as the source.
_CANDIDATES = 20_000


def choose_sources(file: Input, shape: Shape, given: list[int] | None) -> list[int]:
    """Print the given rows of the file or a default one, and return them as rows of the shape."""
    sources = file.places(given) if given else [default_source(shape)]
    for row in file.kept[sources][is_loose(shape)[sources]]:
        raise ValueError(f"--source {row} is in no face, so nothing leaves it; give another row")
    for row in file.kept[sources]:
        place = ", ".join(f"{x:.10g}" for x in file.points[row, :4])
        say("source", f"{row} at ({place}{', ...' * (file.points.shape[1] > 4)})", chosen=not given)
    return sources


def originals(shape: Shape) -> Int[np.ndarray, " n"]:
    """For each row, the first row that is a copy of the same point."""
    copies = copies_of(shape)
    return np.arange(len(shape)) if copies is None else first_rows(copies)[copies]


def default_source(shape: Shape) -> int:
    """The row of an ordinary point of the largest part, in the middle of its broadest side."""
    parts, is_first = components_of(shape), originals(shape) == np.arange(len(shape))
    rows = np.flatnonzero(is_first & (parts == np.bincount(parts[is_first]).argmax()))
    points = shape.points[rows]
    low, high = np.quantile(points, [0.01, 0.99], axis=0)
    eye, sides = (low + high) / 2, high - low
    if len(eye) == 3:
        # The point nearest to an eye outside the shape is one that nothing hides.
        thinnest = np.flatnonzero(sides <= sides.min() + _TIE * sides.max())[-1]
        eye[thinnest] += 0.75 * sides[thinnest]
    distances = np.linalg.norm(points - eye, axis=1)
    last, slack = min(len(rows) // 4, _CANDIDATES), _TIE * sides.max()
    candidates = np.flatnonzero(distances <= np.partition(distances, last)[last] + slack)
    ordinary = _is_ordinary(shape, rows[candidates])
    candidates = candidates[ordinary] if ordinary.any() else candidates
    nearest = distances[candidates] <= distances[candidates].min() + slack
    return int(rows[candidates[nearest.argmax()]])


def _is_ordinary(shape: Shape, candidates: np.ndarray) -> Bool[np.ndarray, " candidates"]:
    """Whether each lies amid neighbours of its own size, on a smooth patch and not in foliage."""
    firsts, places = originals(shape), np.full(len(shape), -1)
    volumes, places[candidates] = np.bincount(firsts, shape.volumes), np.arange(len(candidates))
    cells = firsts[shape.faces if isinstance(shape, Mesh) else shape.edges]
    cells = cells[(places[cells] >= 0).any(axis=1)]
    turns = range(1, cells.shape[1])
    here = np.tile(cells.ravel(), len(turns))
    there = np.concatenate([np.roll(cells, turn, axis=1).ravel() for turn in turns])
    steps = shape.points[there] - shape.points[here]
    wanted = (places[here] >= 0) & steps.any(axis=1)
    owners, there, steps = places[here[wanted]], there[wanted], steps[wanted]
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    degrees = np.maximum(np.bincount(owners, minlength=len(candidates)), 1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(owners, values, len(candidates)) / degrees

    if isinstance(shape, Mesh):  # The share of the steps that no plane holds.
        moments = np.array([[mean(a * b) for a in steps.T] for b in steps.T]).T
        roughness = np.linalg.eigvalsh(moments)[:, :-2].sum(axis=1)
    else:  # Measured in the neighbour's tangent space, which one lucky point cannot make fit.
        roughness = mean(1 - np.sum(np.einsum("eD,eDd->ed", steps, shape.frames[there]) ** 2, 1))
    lopsidedness = np.linalg.norm([mean(component) for component in steps.T], axis=0)
    own, around = volumes[candidates], mean(volumes[there])
    is_smooth = roughness < np.median(roughness) + 0.02
    return is_smooth & (lopsidedness < 0.35) & (own < 2.1 * around) & (around < 2.1 * own)
