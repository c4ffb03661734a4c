"""The triangles that each point proposes, and their tally."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from sheafops.geometry.triangles._loops import loops
from sheafops.geometry.triangles._patches import Patches
from sheafops.geometry.triangles._search import Search
from sheafops.geometry.triangles._portable import SECOND_VOTE

# The neighbours that a point looks at first, and the most that it may look at.
_FEWEST, _MOST = 16, 512
# Ties are settled by changing squared distances by this share of the least one.
_SHIFT = 1e-4
# A neighbourhood of less roundness than this lies along a scan line.
_LINE = 0.05


class Votes(NamedTuple):
    """Proposed triangles, with their corners in ascending order, and what each point saw."""

    faces: Int[np.ndarray, "t 3"]
    counts: Int[np.ndarray, "2 t"]
    """How many of its corners proposed each triangle, in each of two ways to settle ties."""
    rims: Float[np.ndarray, " n"]
    """The distance within which each point looked for corners."""
    steepness: Float[np.ndarray, " n"]


def vote(search: Search) -> Votes:
    """Let each point propose the triangles at the corners of its restricted Voronoi cell.

    A point doubles its neighbours until they settle its cell, or show it to be on a boundary.
    """
    sites, n, find_corners = search.sites, len(search.sites), loops().corners
    rims, steepness = np.empty((2, n))
    # Shifts that are differences of these give every point the same view of a tie.
    lots = np.random.default_rng(0).random(n)
    # An edge must be shorter than half of a periodic box.
    limit = np.inf if sites.period is None else sites.period[sites.period > 0].min() / 4

    def propose(patches: Patches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, others, _, squares = patches
        k, radii = others.shape[1], np.sqrt(squares[:, -1])
        rim = rims[rows] = np.minimum(radii, limit)
        shifts = _SHIFT * squares[:, :1] * (lots[others] - lots[rows, None])
        found, reach, steepness[rows] = find_corners(
            patches.in_three_dimensions(), squares, shifts, rim
        )
        # No point beyond the neighbours can cut a cell that stays within half their radius.
        again = (2 * reach > radii) & (k < min(_MOST, n - 1))
        if k > _FEWEST and (is_open := again & (reach >= rim)).any():
            again[is_open] = patches.subset(is_open).roundness(k // 2) < _LINE
        patch, a, b, votes = found[~again[found[:, 0]]].T
        a, b = (others.take(patch * k + slot) for slot in (a, b))
        return _ascending(rows[patch], a, b), votes.astype(np.int8), rows[again]

    rows, k, ballots = search.rows, _FEWEST, []
    while len(rows):
        ballots += (new := search.visit(rows, min(k, n - 1), propose))
        rows, k = np.concatenate([again for _, _, again in new]), 2 * k
    faces, votes = (np.concatenate([ballot[i] for ballot in ballots], axis=-1) for i in (0, 1))
    return Votes(*_tally(faces, votes, n), rims, steepness)


def _ascending(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Int[np.ndarray, "3 t"]:
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    return np.array([low, a + b + c - low - high, high], np.int32)


def _tally(faces: np.ndarray, votes: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Add up the votes of equal triangles, in linear time."""
    ends = faces[0], faces[1].astype(np.int64) * n + faces[2]
    table = sparse.coo_array((votes, ends), shape=(n, n * n)).tocsr().tocoo()
    faces = np.stack([table.row, *np.divmod(table.col, n)], axis=1, dtype=np.int32)
    return faces, np.array(np.divmod(table.data, SECOND_VOTE)[::-1])
