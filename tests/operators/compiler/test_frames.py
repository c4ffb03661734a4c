"""Fusing drops the directions of a stalk that no map uses, and only those."""

import jax
import numpy as np
import pytest
from builders import assert_close, random_edges

import sheafops as so
from sheafops import finsler
from sheafops.operators._algebra import leaves_of
from sheafops.sparse import _frames, _ordering
from sheafops.sparse._matrices import BlockSparse

N, M = 90, 900


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr(_frames, "_FEWEST_NUMBERS", 0)
    monkeypatch.setattr(_frames, "_NUMBERS_PER_CHUNK", 500)


def planar_maps(rng, edges, ambient=3, rank=2, rows=1):
    frames = rng.normal(size=(edges.max() + 1, rank, ambient))
    return rng.normal(size=(2, len(edges), rows, rank)) @ frames[edges.T]


def gradient(edges, maps, weights=1.0):
    K = so.CellComplex.from_edges(edges, edges.max() + 2)
    F, T = so.Sheaf.constant(K, maps.shape[2]), so.Sheaf.from_edge_maps(K, *maps, name="T")
    W = so.stalkwise(np.broadcast_to(weights, len(edges)), F.cochains(1))
    return T.delta() @ so.identify(F.cochains(1), T.cochains(1)) @ W @ F.d()


def stored_shapes(fused):
    matrices = [getattr(leaf, "storage", None) for leaf in jax.tree.leaves(fused, is_operand)]
    return [a.blocks.shape[1:] for a in matrices if isinstance(a, BlockSparse)]


def is_operand(node):
    return hasattr(node, "storage")


def assert_same_rows(fused, G):
    """Each row of the matrix to rounding, however small that row is."""
    ours, theirs = fused.to_scipy().toarray(), G.to_scipy().toarray()
    assert (np.abs(ours - theirs).sum(axis=1) <= 2e-6 * np.abs(theirs).sum(axis=1)).all()


@pytest.mark.parametrize(("ambient", "rank", "rows"), [(3, 2, 1), (3, 1, 1), (12, 3, 1), (7, 4, 2)])
def test_the_matrix_is_unchanged_and_smaller(backend, rng, ambient, rank, rows):
    edges = np.vstack([random_edges(rng, N, M), [(0, N)]])  # A leaf, and an isolated node.
    units = 10.0 ** rng.integers(-9, 9, ambient)
    G = gradient(edges, planar_maps(rng, edges, ambient, rank, rows) * units)
    for A, shape in (G, (rank, rows)), (G.T, (rows, rank)):
        fused, x = A.fuse(), rng.normal(size=(*A.domain.shape, 2))
        assert stored_shapes(fused) == [shape]
        for y in (x,) if A is G else (x, x / units[:, None]):
            assert_close(fused(y).reshape(-1, 2), A.to_scipy() @ y.reshape(-1, 2))
    assert_same_rows(G.fuse(), G)
    assert not G.fuse()(np.full(G.domain.shape, 1234.5)).any()


@pytest.mark.parametrize("flaw", ["slight tilt", "small coordinate", "small map"])
def test_one_map_off_the_plane_keeps_every_coordinate(rng, flaw):
    edges, weights = random_edges(rng, N, M), np.ones(M)
    maps = planar_maps(rng, edges)
    if flaw == "slight tilt":
        maps[0, -1] += 1e-4 * rng.normal(size=3)
    elif flaw == "small coordinate":
        maps[..., 2] = 0
        maps[0, -1, 0, 2] = 1e-20
    else:
        maps[0, -1], maps[1, -1], weights[-1] = 1e-12 * rng.normal(size=3), 0, 1e12
    G = gradient(edges, maps, weights)
    assert stored_shapes(G.fuse()) == [(3, 1)]
    assert_same_rows(G.fuse(), G)


def test_a_plain_difference_still_ignores_constants(rng):
    edges = random_edges(rng, N, M)
    bars = rng.normal(size=(M, 1, 2)) @ rng.normal(size=(2, 3))
    assert not gradient(edges, np.stack([bars, bars])).T.fuse()(np.ones((N, 3))).any()


def test_traced_maps_keep_their_gradient_off_the_plane(rng):
    edges = random_edges(rng, N, M)
    maps, f, u = planar_maps(rng, edges), rng.normal(size=(N, 1)), rng.normal(size=(N, 3))
    slope = jax.grad(lambda maps: (gradient(edges, maps).fuse()(f) * u).sum())(maps)
    df = f[edges[:, 1]] - f[edges[:, 0]]
    assert_close(slope[:, :, 0], np.stack([-df * u[edges[:, 0]], df * u[edges[:, 1]]]))


def test_a_surface_renumbered_linearized_and_sharded(monkeypatch, rng):
    monkeypatch.setattr(_ordering, "_FEWEST_TO_REORDER", 100)
    cloud = finsler.PointCloud(finsler.manifolds.Torus().sample(2500), dim=2, epsilon=0.15)
    F, T = finsler.sheaves(cloud)
    ident, J = so.identify(F.cochains(1), T.cochains(1)), finsler.Randers([0.3, 0.1, 0.2]).legendre
    L = so.compose("δ∘id*∘d∘J∘δ∘id∘d", F.cochains(0), id=ident, J=J)
    fused, f = L.fuse(), rng.normal(size=2500)
    assert stored_shapes(fused) == [(1, 2), (2, 1)]
    divergence, *_, grad = leaves_of(fused.body.body)
    assert divergence.storage.blocks is grad.storage.mirror
    G = (T.delta() @ ident @ F.d()).to_scipy()
    expected = G.T @ np.ravel(jax.vmap(J)((G @ f).reshape(-1, 3)))
    for result in fused(f), fused.linearize(f)(f), so.shard(fused, jax.make_mesh((3,), ("x",)))(f):
        assert_close(result, expected)
