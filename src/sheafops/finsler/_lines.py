"""Wider neighbourhoods where the sampling is drawn out into lines.

Near the poles of a latitude-longitude grid, or far from a rotating scanner, all the nearest
neighbours of a point lie along its own line. It needs enough of them to reach the next lines.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._neighbours import CHUNK, TIE, Sites, in_parallel
from ._sampling import spectra

# The most neighbours that a point may take.
_WIDEST = 512


class Widened(NamedTuple):
    """The points that took more neighbours, their new radii, and their pairs."""

    rows: Int[np.ndarray, " r"]
    radii: Float[np.ndarray, " r"]
    tails: Int[np.ndarray, " m"]
    heads: Int[np.ndarray, " m"]


def widen_lines(sites: Sites, distances: Float[np.ndarray, "n k"], dim: int) -> Widened:
    """Double the neighbours of each thin neighbourhood until it is round, if it ever is.

    Args:
        sites: The points.
        distances: Each point's distances to its neighbours, in units of its radius.
        dim: The dimension of the manifold.
    """
    n, k = distances.shape
    found = [Widened(*(np.empty(0, kind) for kind in (np.int32, float, np.int32, np.int32)))]
    if dim > 1 and k >= 4 * dim:
        # Half the neighbours lie within 2^(−1/d) of the radius. Only a lower d deserves a look.
        rows = np.flatnonzero(distances[:, k // 2 - 1] < 2 ** (-1 / (dim - 0.6)))
        rows = rows[_shapes(sites, rows, k, dim)[0] < 0.4 / dim]
        budget = 16 * n + 2_000_000
        while (k := 2 * k) <= min(_WIDEST, n // 2) and len(rows):
            roundness, lean = _shapes(sites, rows, k, dim)
            # A stray line that merely comes within sight of a surface has it all on one side.
            done = (roundness > 0.8 / dim) & (lean < 0.3)
            budget -= k * int(done.sum())
            if budget < 0:
                break
            found.append(_neighbours(sites, rows[done].astype(np.int32), k))
            rows = rows[~done]
    return Widened(*(np.concatenate(column) for column in zip(*found, strict=True)))


def _shapes(sites: Sites, rows: np.ndarray, k: int, dim: int) -> Float[np.ndarray, "2 rows"]:
    """How round each neighbourhood is, and how far off its centre the point lies, in radii."""
    shapes = np.empty((2, len(rows)))

    def measure(chunk: np.ndarray) -> None:
        distance, others = sites.nearest(rows[chunk], min(k + 1, len(sites) - 1))
        inside = (distance < distance[:, -1:] * (1 - TIE))[:, None]
        offsets = sites.offsets(rows[chunk], others) / distance[:, -1, None, None] * inside
        mean = offsets.sum(axis=2, keepdims=True) / (1 + inside.sum(axis=2, keepdims=True))
        shapes[0, chunk] = spectra((offsets - mean) * inside)[:, dim - 1]
        shapes[1, chunk] = np.linalg.norm(mean[:, :, 0], axis=1)

    size = max(1, CHUNK // (k * sites.points.shape[1]))
    in_parallel(measure, np.array_split(np.arange(len(rows)), len(rows) // size + 1))
    return shapes


def _neighbours(sites: Sites, rows: np.ndarray, k: int) -> Widened:
    distance, others = sites.nearest(rows, k + 1)
    inside = distance < distance[:, -1:] * (1 - TIE)
    heads = others[inside].astype(np.int32)
    return Widened(rows, distance[:, -1], rows.repeat(inside.sum(axis=1)), heads)
