"""The triangles that each point proposes, and their tally."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from sheafops.geometry.triangles._loops import loops
from sheafops.geometry.triangles._patches import Patches
from sheafops.geometry.triangles._portable import SECOND_VOTE
from sheafops.geometry.triangles._search import Search

# The neighbours that a point looks at first.
_FEWEST = 16
# Ties are settled by changing squared distances by this share of the least one.
_SHIFT = 1e-4
# A patch lies along a scan line if its inner half is less round than this. On a boundary it is 0.3.
_LINE = 0.05
# Noise spreads a scan line into a ribbon, along which a whole patch is less round than this.
_RIBBON = 0.12


class Votes(NamedTuple):
    """Proposed triangles, with their corners in ascending order, and what each point saw."""

    faces: Int[np.ndarray, "t 3"]
    counts: Int[np.ndarray, "2 t"]
    """How many of its corners proposed each triangle, in each of two ways to settle ties."""
    rims: Float[np.ndarray, " n"]
    """The distance within which each point looked for corners."""
    closed: Bool[np.ndarray, " n"]
    """Whether its cell stays within that distance, which it does not on a boundary."""
    steepness: Float[np.ndarray, " n"]
    """The largest squared sine of the angle between its plane and an edge that it proposed."""


def vote(search: Search, is_noisy: bool) -> Votes:
    """Let each point propose the triangles at the corners of its restricted Voronoi cell.

    A point doubles its neighbours until they settle its cell, or show it to be on a boundary.
    """
    sites, n, inner = search.sites, len(search.sites), loops()
    rims, closed, steepness = np.empty(n), np.empty(n, bool), np.empty(n)
    # Shifts that are differences of these give every point the same view of a tie.
    lots = np.random.default_rng(0).random(n)
    # An edge must be shorter than half of a periodic box.
    limit = np.inf if sites.period is None else sites.period[sites.period > 0].min() / 4

    ballots: list[tuple[np.ndarray, np.ndarray]] = []

    def propose(patches: Patches, may_widen: bool) -> np.ndarray:
        rows, others, _, squares = patches
        offsets, k, radii = patches.in_three_dimensions(), others.shape[1], np.sqrt(squares[:, -1])
        rim = rims[rows] = np.minimum(radii, limit)
        shifts = _SHIFT * squares[:, :1] * (lots[others] - lots[rows, None])
        found, reach, steepness[rows] = inner.corners(offsets, squares, shifts, rim)
        closed[rows] = reach < rim
        # No point beyond the neighbours can cut a cell that stays within half their radius.
        again = (2 * reach > radii) & may_widen
        if k > _FEWEST and (is_open := again & ~closed[rows]).any():
            half, whole = (
                inner.fit(offsets[is_open, :m], squares[is_open, :m])[1] for m in (k // 2, k)
            )
            again[is_open] = (half < _LINE) | (is_noisy & (whole < _RIBBON))
        patch, a, b, votes = found[~again[found[:, 0]]].T
        a, b = (others.take(patch * k + slot) for slot in (a, b))
        ballots.append((_ascending(rows[patch], a, b), votes.astype(np.int8)))
        return again

    search.widen(_FEWEST, propose)
    faces, votes = (np.concatenate(part, axis=-1) for part in zip(*ballots, strict=True))
    return Votes(*_tally(faces, votes, n), rims, closed, steepness)


def _ascending(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Int[np.ndarray, "3 t"]:
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    return np.array([low, a + b + c - low - high, high], np.int32)


def _tally(faces: np.ndarray, votes: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Add up the votes of equal triangles, in linear time."""
    ends = faces[0], faces[1].astype(np.int64) * n + faces[2]
    table = sparse.coo_array((votes, ends), shape=(n, n * n)).tocsr().tocoo()
    faces = np.stack([table.row, *np.divmod(table.col, n)], axis=1, dtype=np.int32)
    return faces, np.array(np.divmod(table.data, SECOND_VOTE)[::-1])
