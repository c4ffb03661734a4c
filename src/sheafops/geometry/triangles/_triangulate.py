"""From a cloud's points to a mesh: smooth, vote, select, and account for every row."""

import warnings

import numpy as np
from jaxtyping import Bool, Float, Int

from sheafops.geometry._arguments import list_rows
from sheafops.geometry.cloud._neighbours import Sites
from sheafops.geometry.mesh._mesh import Mesh, sampled_mesh
from sheafops.geometry.triangles._noise import denoising_steps
from sheafops.geometry.triangles._search import Search
from sheafops.geometry.triangles._selection import on_surface, weigh
from sheafops.geometry.triangles._votes import vote

# A point is unresolved if a neighbour leaves its tangent plane at an angle of this squared sine.
_STEEP = 0.5
# A sample is too coarse if more than this share of its points is unresolved.
_COARSE = 0.05


def triangulate(
    points: Float[np.ndarray, "n D"],
    period: tuple[float | None, ...] | None,
    sites: Sites,
    copies: Int[np.ndarray, " n"] | None,
) -> Mesh:
    """The mesh of a cloud whose rows `copies` takes to the distinct points `sites`."""
    site_of = np.arange(len(points)) if copies is None else copies
    row_of = np.unique(site_of, return_index=True)[1]
    search = Search(sites)
    steps = denoising_steps(search)
    if steps is not None:
        sites = Sites(sites.points + steps, sites.period)
        search = Search(sites)

    votes = vote(search)
    weights = weigh(sites, votes)
    kept = (weights > 0) & on_surface(sites, votes, weights > 0)[votes.faces].all(axis=1)
    faces, weights = votes.faces[kept], weights[kept]
    if not len(faces):
        raise ValueError(
            "the points form no surface: they lie along curves, or are too few; "
            "give more points, or use finsler.stable_laplacian"
        )

    used = np.bincount(faces.ravel(), minlength=len(sites)) > 0
    hosts, gaps = _nearest_used(sites, used)
    outliers = gaps > votes.rims[hosts]
    _warn(outliers[site_of], ~outliers & (~used | (votes.steepness > _STEEP)))

    positions = points[row_of] if steps is None else points[row_of] + steps
    vertex_of = (used.cumsum() - 1)[hosts]
    mesh = Mesh(points, row_of[faces], weights=weights, period=period)
    return sampled_mesh(mesh, vertex_of[site_of], positions[hosts[site_of]])


def _nearest_used(sites: Sites, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the nearest one that is in a triangle, and the distance to it."""
    hosts, gaps = np.arange(len(sites)), np.zeros(len(sites))
    if not used.all():
        gaps[~used], nearest = sites.subset(used).tree.query(sites.points[~used])
        hosts[~used] = np.flatnonzero(used)[nearest]
    return hosts, gaps


def _warn(outliers: Bool[np.ndarray, " n"], unresolved: Bool[np.ndarray, " u"]) -> None:
    if outliers.any():
        warnings.warn(
            f"{outliers.sum()} of {len(outliers)} points are outliers, far from the surface "
            f"({list_rows(np.flatnonzero(outliers))}). Each counts as a copy of the nearest point "
            "on it; remove them if that is not what you want",
            stacklevel=4,
        )
    if unresolved.mean() > _COARSE:
        warnings.warn(
            f"the sample is too coarse to trust: near {unresolved.mean():.0%} of the points, the "
            "surface is rough, thin or sharply bent at the scale of their spacing; "
            "give more points, or use finsler.Mesh if you have faces",
            stacklevel=4,
        )
