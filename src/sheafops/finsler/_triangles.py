"""The Finsler Laplacian G*∘J∘G of functions that are linear on each triangle of a mesh."""

import numpy as np

from sheafops._base.host import array_module
from sheafops.finsler._rows import mean_and_rest, renumbered
from sheafops.finsler.norms._legendre import NormLike, legendre_on_triangles, mean_square
from sheafops.finsler.norms._norms import Euclidean
from sheafops.geometry import Mesh
from sheafops.geometry.internal import (
    Surface,
    first_rows,
    has_repeats,
    is_traced,
    measures_of,
    surface_of,
)
from sheafops.operators import Operator, Space, from_blocks, identify, reindex, space, stalkwise


def mesh_laplacian(mesh: Mesh, norm: NormLike) -> Operator:
    surface, (areas, volumes) = surface_of(mesh), measures_of(mesh)
    V = space(len(volumes), weights=volumes, name="V")
    if (norm is None or type(norm) is Euclidean) and not is_traced(mesh):
        L = _cotangent_laplacian(surface, V)
    else:
        G = _gradient(surface, V, areas)
        J = legendre_on_triangles(norm, G.codomain, mesh)
        L = G.T @ J @ G
    if surface.copies is None or not has_repeats(mesh):
        return renumbered(L, surface.copies)
    mean, rest = mean_and_rest(surface.copies, V)
    s = mean_square(norm, mesh.points.shape[1])
    rate = s * _relaxation_rate(surface, areas, volumes)[surface.copies]
    return (mean.T @ L @ mean + rest.T @ stalkwise(rate, rest.domain, name="r") @ rest).fuse()


def mesh_gradient(mesh: Mesh) -> Operator:
    surface, (areas, volumes) = surface_of(mesh), measures_of(mesh)
    V = space(len(volumes), weights=volumes, name="V")
    if surface.copies is None:
        return _gradient(surface, V, areas).fuse()
    if has_repeats(mesh):
        return (_gradient(surface, V, areas) @ mean_and_rest(surface.copies, V)[0]).fuse()
    order = first_rows(surface.copies)
    rows = reindex(identify(V, V), order).domain
    on_rows = surface._replace(vertices=surface.vertices[surface.copies], triangles=mesh.faces)
    return _gradient(on_rows, rows, areas).fuse()


def _gradient(surface: Surface, V: Space, areas: np.ndarray) -> Operator:
    """M∘d, where d takes the differences along two sides of each triangle."""
    t, ambient = len(areas), surface.vertices.shape[1]
    S, T = space(t, 2, name="S"), space(t, ambient, weights=areas, name="T")
    signs = np.tile(np.array([[-1, -1], [1, 0], [0, 1]], np.float32), (t, 1))
    d = from_blocks(np.arange(t).repeat(3), surface.triangles.ravel(), signs, V, S, name="d")
    return stalkwise(surface.slopes(), S, T) @ d


def _cotangent_laplacian(surface: Surface, V: Space) -> Operator:
    """G*∘G, multiplied out to one weight on each edge."""
    edges, weights = surface.cotangents()
    m, E = len(edges), space(len(edges), name="E")
    signs = np.tile(np.array([-1, 1], np.float32), m)
    d = from_blocks(np.arange(m).repeat(2), edges.ravel(), signs, V, E, name="d")
    return d.T @ stalkwise(weights, E, name="W") @ d


def _relaxation_rate(surface: Surface, areas: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """About the fastest rate at which anything decays near each vertex, and at least the median."""
    xp = array_module(areas)
    rate = 6 * surface.volumes(areas * (surface.slopes() ** 2).sum(axis=(1, 2))) / volumes
    return xp.maximum(rate, xp.median(rate))
