"""From proposed triangles to a surface that is covered once."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sheafops.geometry.cloud._neighbours import Sites
from sheafops.geometry.triangles._loops import loops
from sheafops.geometry.triangles._patches import shortest
from sheafops.geometry.triangles._votes import Votes

# A separate piece with fewer points than this is debris.
_SMALLEST_PIECE = 16


def _sides(sites: Sites, faces: np.ndarray) -> Float[np.ndarray, "t 3 D"]:
    """The edge opposite each corner."""
    corners = sites.points.take(faces, axis=0)
    return shortest(sites, np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1))


def weigh(sites: Sites, votes: Votes) -> tuple[Float[np.ndarray, " t"], Bool[np.ndarray, " n"]]:
    """Each triangle's weight, and the points at which the triangles leave a crack.

    The weight is a half for each way to settle ties in which the triangle is taken.

    Triangles that all their corners proposed never overlap. The others fill the gaps between them,
    those with more votes first, and then those with smaller circumcircles.
    """
    disputed = np.zeros(len(sites), bool)
    disputed[votes.faces[((votes.counts == 1) | (votes.counts == 2)).any(axis=0)]] = True
    weights = (votes.counts == 3).mean(axis=0)
    near = np.flatnonzero(disputed[votes.faces].any(axis=1))
    faces = votes.faces[near]

    sides = _sides(sites, faces)
    squares = np.einsum("tci,tci->tc", sides, sides)
    following = np.roll(sides, -1, axis=1)
    wings = following - sides * (np.einsum("tci,tci->tc", sides, following) / squares)[..., None]
    heights = np.sqrt(np.einsum("tci,tci->tc", wings, wings)) + 1e-300
    wings /= heights[..., None]
    by_size = np.argsort(np.sqrt(squares[:, 1]) * np.sqrt(squares[:, 2]) / heights[:, 0])
    keys = faces[:, [1, 0, 0]].astype(np.int64) * len(sites) + faces[:, [2, 2, 1]]
    keys, edges = np.unique(keys, return_inverse=True)

    weights[near] = 0
    cracked = np.zeros(len(sites), bool)
    for counts in votes.counts[:, near[by_size]]:
        order = np.concatenate([by_size[counts == count] for count in (3, 2, 1)])
        taken = loops().select(faces[order], edges[order], wings[order], np.sum(counts == 3))
        weights[near[order[taken]]] += 0.5
        is_open = np.bincount(edges[order[taken]].ravel(), minlength=len(keys)) == 1
        cracked[np.concatenate(np.divmod(keys[is_open], len(sites)))] = True
    return weights, cracked & disputed & votes.closed


def on_surface(sites: Sites, votes: Votes, taken: Bool[np.ndarray, " t"]) -> Bool[np.ndarray, " n"]:
    """Which points belong to the surface, and are neither alone nor in a piece of debris."""
    n, faces = len(sites), votes.faces[taken]
    doubtful = votes.counts.max(axis=0)[taken] < 3
    # An outlier may propose a triangle whose other corners are too far away to see it.
    longest = np.linalg.norm(_sides(sites, faces[doubtful]), axis=2).max(axis=1)
    firm = ~doubtful
    firm[doubtful] = longest < votes.rims[faces[doubtful]].min(axis=1)
    pieces = _pieces(faces[firm], n)

    sizes = np.bincount(pieces)
    # Outliers that fill a volume form sparse pieces, on whose triangles they seldom agree.
    is_sparse = np.bincount(pieces, votes.rims > 2 * np.median(votes.rims)) > sizes / 2
    disputed = np.bincount(pieces[faces[:, 0]], doubtful - 0.5, len(sizes)) > 0
    kept = (sizes >= min(_SMALLEST_PIECE, max(3, n // 8))) & ~(is_sparse & disputed)
    return kept[pieces]


def _pieces(faces: Int[np.ndarray, "t 3"], n: int) -> Int[np.ndarray, " n"]:
    """The connected pieces of triangles that are sorted by their first corner."""
    starts = np.concatenate([[0], 2 * np.bincount(faces[:, 0], minlength=n).cumsum()])
    links = sparse.csr_array((np.ones(2 * len(faces)), faces[:, 1:].ravel(), starts), shape=(n, n))
    return connected_components(links, directed=False)[1]
