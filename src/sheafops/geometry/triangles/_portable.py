"""The inner loops in NumPy. native/triangles.cc computes the same, and changes with this file."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# What a corner adds to a triangle's tally in each of the two ways to settle ties.
FIRST_VOTE, SECOND_VOTE = 1, 4
# The first plane is fitted to about this many neighbours, or to all of a patch so wide that
# its nearest may lie along one scan line.
_PLANE_NEIGHBOURS, _WIDE = 12, 32
# Other planes are tried if a neighbour rises from the first at an angle of this squared sine.
_STEEP = 0.05
# Ties between planes go to the fitted one, and then to the triangle of the nearest neighbours.
_SMALLER, _HANDICAP = 1e-6, 1e-9
_RIDGE = 1e-6
# Two triangles on an edge overlap if the angle between them has a larger cosine than this.
_FOLDED = 0.8


class _Cells(NamedTuple):
    """Convex polygons, padded to m corners. A corner joins the bisectors of two neighbours.

    The neighbours from k up stand for the sides of a square that holds every cell.
    """

    before: Int[np.ndarray, "b m"]
    after: Int[np.ndarray, "b m"]
    corners: Float[np.ndarray, "b m"]
    """Points of the plane, as complex numbers."""
    real: Bool[np.ndarray, "b m"]

    def area(self, rims: np.ndarray) -> np.ndarray:
        """The area within the rim. Padding repeats the last corner, and so adds none."""
        a, b, rims = self.corners, np.roll(self.corners, -1, axis=1), rims[:, None]
        length = np.abs(b - a) ** 2 + 1e-300
        middle = -np.real(a.conj() * (b - a)) / length
        moving = np.abs(b - a) > 1e-12 * rims
        room = middle**2 + (rims**2 - np.abs(a) ** 2) / np.where(moving, length, np.inf)
        half = np.sqrt(np.maximum(room, 0))
        enter, leave = (a + np.clip(middle + sign * half, 0, 1) * (b - a) for sign in (-1, 1))
        arcs = np.angle(a.conj() * enter) + np.angle(leave.conj() * b)
        return ((enter.conj() * leave).imag + rims**2 * arcs).sum(axis=1) / 2


def _in_plane(offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The offsets' projections, as complex numbers."""
    u = np.cross(normals, np.where(np.abs(normals[:, :1]) < 0.6, [1, 0, 0], [0, 1, 0]))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    return np.einsum("bki,bi->bk", offsets, u + 1j * np.cross(normals, u))


def _normals(offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(np.einsum("bki,bkj->bij", offsets * weights[..., None], offsets))[1][
        ..., 0
    ]


def _cut(offsets: np.ndarray, squares: np.ndarray, rims: np.ndarray, normals: np.ndarray) -> _Cells:
    """Walk round each cell {u: ⟨u, d⟩ ≤ |d|²/2 for all d}, from the side nearest to its point."""
    square = np.array([1, 1j, -1, -1j]) / (2 * rims[:, None])
    # With these poles q, the sides are the lines ⟨u, q⟩ = 1.
    poles = np.hstack([2 * _in_plane(offsets, normals) / squares, square])
    x, y, rows = poles.real.copy(), poles.imag.copy(), np.arange(len(poles))
    start = side = (x * x + y * y).argmax(axis=1)
    corner, walking, steps = 1 / poles[rows, side].conj(), rows, []
    while len(walking) and len(steps) < poles.shape[1]:
        along, here = 1j * poles[walking, side[walking]], corner[walking]
        xs, ys = x[walking], y[walking]
        speed = xs * along.real[:, None] + ys * along.imag[:, None]
        slack = 1 - xs * here.real[:, None] - ys * here.imag[:, None]
        ahead = speed > 1e-12 * np.abs(along[:, None]) ** 2
        times = np.divide(slack, speed, out=np.full(speed.shape, np.inf), where=ahead)
        before, side, corner = side, side.copy(), corner.copy()
        side[walking] = times.argmin(axis=1)
        corner[walking] += times.min(axis=1) * along
        steps.append((before, side, corner, before != side))
        walking = walking[side[walking] != start[walking]]
    return _Cells(*(np.stack(part, axis=1) for part in zip(*steps, strict=True)))


def _steepness(
    offsets: np.ndarray, squares: np.ndarray, cells: _Cells, normals: np.ndarray
) -> np.ndarray:
    sines = np.pad(np.einsum("bki,bi->bk", offsets, normals) ** 2 / squares, [(0, 0), (0, 4)])
    return np.take_along_axis(sines, cells.after, axis=1).max(axis=1)


def _best_normals(
    offsets: np.ndarray, squares: np.ndarray, shifted: np.ndarray, rims: np.ndarray
) -> np.ndarray:
    """Of a fitted plane and those of the triangles it proposes, the one with the smallest cell."""
    k = squares.shape[1]
    scaled = squares / squares[:, (k if k > _WIDE else min(_PLANE_NEIGHBOURS, k)) - 1, None]
    normals = _normals(offsets, 1 / (scaled * (1 + scaled**4)))
    first = _cut(offsets, shifted, rims, normals)
    least = first.area(rims) * (1 - _SMALLER)
    steep = _steepness(offsets, squares, first, normals) > _STEEP
    tried = steep[:, None] & first.real & (np.maximum(first.before, first.after) < k)
    for chosen, before, after in zip(tried.T, first.before.T, first.after.T, strict=True):
        rows, a, b = np.flatnonzero(chosen), before[chosen], after[chosen]
        others = np.cross(offsets[rows, a], offsets[rows, b])
        lengths = np.linalg.norm(others, axis=1)
        sound = lengths**2 > _SMALLER * squares[rows, a] * squares[rows, b]
        if sound.any():
            rows, others = rows[sound], others[sound] / lengths[sound, None]
            areas = _cut(offsets[rows], shifted[rows], rims[rows], others).area(rims[rows])
            areas *= 1 + _HANDICAP * (a * a + b * b + a * b)[sound]
            better = areas < least[rows]
            least[rows[better]], normals[rows[better]] = areas[better], others[better]
    return normals


def corners(
    offsets: Float[np.ndarray, "b k 3"],
    squares: Float[np.ndarray, "b k"],
    shifts: Float[np.ndarray, "b k"],
    rims: Float[np.ndarray, " b"],
) -> tuple[Int[np.ndarray, "c 4"], Float[np.ndarray, " b"], Float[np.ndarray, " b"]]:
    """Cut each point's Voronoi cell by a tangent plane, with `shifts` added and then subtracted.

    Returns:
        The corners within the rim, each as its patch, its two neighbours and its vote. How far each
        cell reaches, up to the rim. The largest squared sine of the angle between each plane and a
        neighbour that bounds the cell.
    """
    normals = _best_normals(offsets, squares, squares + shifts, rims)
    layers = [_cut(offsets, squares + sign * shifts, rims, normals) for sign in (1, -1)]
    found, reach = [], np.zeros(len(rims))
    for cells, vote in zip(layers, (FIRST_VOTE, SECOND_VOTE), strict=True):
        distances = np.abs(cells.corners)
        reach = np.maximum(reach, distances.max(axis=1))
        at = np.nonzero(cells.real & (distances < rims[:, None]))
        found.append([at[0], cells.before[at], cells.after[at], np.full(len(at[0]), vote)])
    steepness = _steepness(offsets, squares, layers[0], normals)
    return np.hstack(found).T, np.minimum(reach, rims), steepness


def fit(
    offsets: Float[np.ndarray, "b k 3"], squares: Float[np.ndarray, "b k"]
) -> tuple[Float[np.ndarray, "b k"], Float[np.ndarray, " b"]]:
    """Fit a quadratic surface to each patch, by least squares with weights that fade outwards.

    Returns:
        The share of each offset in the step that takes the point onto that surface. The patch's
        roundness: its second principal variance over its first, which is zero along a line.
    """
    offsets = np.pad(offsets, [(0, 0), (1, 0), (0, 0)])  # The point itself counts too.
    scale = 1 / (1.01 * squares[:, -1:])
    weights = 1 - np.pad(squares, [(0, 0), (1, 0)]) * scale
    mean = np.einsum("bk,bki->bi", weights, offsets) / weights.sum(axis=1, keepdims=True)
    flat = _in_plane(offsets, _normals(offsets - mean[:, None], weights)) * np.sqrt(scale)
    x, y = np.real(flat), np.imag(flat)
    terms = np.stack([np.ones_like(x), x, y, x * x, np.sqrt(2) * x * y, y * y], axis=1)
    weighted = terms * weights[:, None]
    gram = np.einsum("bik,bjk->bij", weighted, terms) + np.diag([0] + 5 * [_RIDGE])
    shares = np.einsum("bi,bik->bk", np.linalg.solve(gram, np.eye(6)[0]), weighted[..., 1:])
    covariance = gram[:, 1:3, 1:3] - gram[:, 1:3, :1] * gram[:, :1, 1:3] / gram[:, :1, :1]
    second, first = np.linalg.eigvalsh(covariance).T
    return shares, second / first


def select(
    faces: Int[np.ndarray, "t 3"],
    edges: Int[np.ndarray, "t 3"],
    wings: Float[np.ndarray, "t 3 D"],
    sure: int,
) -> Bool[np.ndarray, " t"]:
    """Take the first `sure` triangles, and then in turn each one that overlaps none before it.

    Args:
        faces: The triangles.
        edges: A number for the edge opposite each corner.
        wings: The unit vector from that edge towards the corner.
        sure: How many triangles are taken unchecked.
    """
    taken = np.zeros(len(faces), bool)
    on_edge: dict[int, list[np.ndarray]] = {}
    open_edges: Counter[int] = Counter()
    for t, (face, sides) in enumerate(zip(faces.tolist(), edges.tolist(), strict=True)):
        present = [on_edge.setdefault(edge, []) for edge in sides]
        if t >= sure and (
            any(open_edges.get(vertex) == 0 for vertex in face)
            or any(len(others) > 1 for others in present)
            or any(others and others[0] @ wings[t, c] > _FOLDED for c, others in enumerate(present))
        ):
            continue
        taken[t] = True
        for c, others in enumerate(present):
            for end in (face[c - 1], face[c - 2]):
                open_edges[end] += -1 if others else 1
            others.append(wings[t, c])
    return taken
