"""From a cloud's points to a mesh: smooth, vote, select, and account for every row."""

import warnings

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from sheafops.geometry._arguments import list_rows
from sheafops.geometry.cloud._neighbours import Sites
from sheafops.geometry.cloud._sampling import spectra
from sheafops.geometry.mesh._mesh import Mesh, sampled_mesh
from sheafops.geometry.mesh._surface import Surface
from sheafops.geometry.triangles._noise import denoising_steps
from sheafops.geometry.triangles._search import Search
from sheafops.geometry.triangles._selection import on_surface, weigh
from sheafops.geometry.triangles._votes import vote

# A point is unresolved if a neighbour leaves its tangent plane at an angle of this squared sine.
_STEEP = 0.5
# The shares of unresolved points that make a sample too coarse, and that show it to be a solid.
_COARSE, _SOLID = 0.03, 0.4
# A solid lattice splits into sheets that fit together, but its patches are thicker than this.
_THICK = 0.28
# The share of points on a boundary beyond which a surface has fallen into strips.
_FRAYED = 0.2
# The share of the area within one triangle of a boundary beyond which lines are only curves.
_NARROW = 0.45


def triangulate(
    points: Float[np.ndarray, "n D"],
    period: tuple[float | None, ...] | None,
    sites: Sites,
    copies: Int[np.ndarray, " n"] | None,
    dim: int,
) -> Mesh:
    """The mesh of a cloud whose rows `copies` takes to the distinct points `sites`.

    Scan lines can pass for curves, and a coarse surface for a solid. So an estimate `dim` of 1 or 3
    is overruled if the triangles fit together.
    """
    if dim == 3 and _thickness(sites) > _THICK:
        raise no_surface(dim)
    site_of = np.arange(len(points)) if copies is None else copies
    row_of = np.unique(site_of, return_index=True)[1]
    search = Search(sites)
    steps = denoising_steps(search)
    if steps is not None:
        sites = Sites(sites.points + steps, sites.period)
        search = Search(sites)

    votes = vote(search, is_noisy=steps is not None)
    weights, cracked = weigh(sites, votes)
    kept = (weights > 0) & on_surface(sites, votes, weights > 0)[votes.faces].all(axis=1)
    faces, weights = votes.faces[kept], weights[kept]
    surface = Surface(sites.points, faces, weights, period, None)
    if not len(faces) or (dim == 1 and _margin(sites, surface, votes.closed) > _NARROW):
        raise no_surface(dim)

    used = np.bincount(faces.ravel(), minlength=len(sites)) > 0
    hosts, gaps = _nearest_used(sites, used)
    outliers = gaps > votes.rims[hosts]
    unresolved = ~used | cracked | (votes.steepness > _STEEP)
    _judge(dim, unresolved[~outliers].mean(), 1 - votes.closed[~outliers].mean(), used.sum())
    if len(rows := np.flatnonzero(outliers[site_of])):
        warnings.warn(
            f"{len(rows)} of {len(points)} points are outliers, far from the surface "
            f"({list_rows(rows)}). Each counts as a copy of the nearest point on it; "
            "remove them if that is not what you want",
            stacklevel=3,
        )

    positions = points[row_of] if steps is None else points[row_of] + steps
    vertex_of = (used.cumsum() - 1)[hosts]
    mesh = Mesh(points, row_of[faces], weights=weights, period=period)
    return sampled_mesh(mesh, vertex_of[site_of], positions[hosts[site_of]])


def _thickness(sites: Sites) -> float:
    """The third principal variance of a typical small neighbourhood, over the first."""
    rows = sites.sample(512)
    others = sites.nearest(rows, min(12, len(sites) - 1))[1]
    offsets = sites.offsets(rows, np.column_stack([rows, others]))
    return float(np.median(spectra(offsets - offsets.mean(axis=2, keepdims=True))[:, 2]))


def _margin(sites: Sites, surface: Surface, closed: np.ndarray) -> float:
    """The share of the area whose triangles lie within their own length of the boundary.

    Noise hides most points of a curve from the boundary, but its ribbon and chords are all margin.
    """
    sides, areas = surface.sides(), surface.areas()
    middles = sites.points[surface.triangles[:, 0]] + sides.sum(axis=1) / 3
    gaps = KDTree(sites.points[~closed], boxsize=sites.period).query(middles)[0]
    return float(areas[gaps < np.linalg.norm(sides, axis=2).max(axis=1)].sum() / areas.sum())


def _nearest_used(sites: Sites, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the nearest one that is in a triangle, and the distance to it."""
    hosts, gaps = np.arange(len(sites)), np.zeros(len(sites))
    if not used.all():
        # Large leaves make the tree quick to build, and it serves few searches.
        tree = KDTree(sites.points[used], 256, False, balanced_tree=False, boxsize=sites.period)
        gaps[~used], nearest = tree.query(sites.points[~used])
        hosts[~used] = np.flatnonzero(used)[nearest]
    return hosts, gaps


def _judge(dim: int, unresolved: float, boundary: float, n: int) -> None:
    """Refuse or warn, given the shares of the n points that are unresolved and on a boundary."""
    # A square has 4√n points on its boundary.
    is_frayed = boundary > _FRAYED + 4 / np.sqrt(n)
    if dim != 2 and (unresolved > _SOLID or (dim == 1 and boundary > _FRAYED)):
        raise no_surface(dim)
    remedy = "give more points, or use finsler.Mesh if you have faces"
    if unresolved > _COARSE:
        problem = (
            f"the sample is too coarse to trust: near {unresolved:.0%} of the points, the surface "
            f"is rough, thin or sharply bent at the scale of their spacing; {remedy}"
        )
    elif is_frayed:
        problem = (
            f"the sample is too coarse to trust: {boundary:.0%} of the points lie on a boundary, "
            f"so gaps between them may have become holes; {remedy}"
        )
    elif dim != 2:
        problem = (
            f"the cloud seems to have dimension {dim}, but its points do form a surface; "
            "pass dim=2 to PointCloud if it is one"
        )
    else:
        return
    warnings.warn(problem, stacklevel=4)


def no_surface(dim: int) -> ValueError:
    if dim == 2:
        return ValueError(
            "the points form no surface: they lie along curves, or are too few; "
            "give more points, or use finsler.stable_laplacian"
        )
    return ValueError(
        f"triangles need a surface, but the cloud has dimension {dim}; "
        "pass dim=2 to PointCloud if it is one, or else use finsler.stable_laplacian"
    )
