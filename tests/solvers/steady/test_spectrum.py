import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from builders import assert_close, ragged_maps, random_sheaf

import sheafops as so
from sheafops import finsler
from sheafops.solvers.host import _eigen, _forecast


def laplacian_of(graph):
    return so.Sheaf.constant(so.CellComplex.from_networkx(graph)).laplacian()


def check_pairs(L, k, expected=None):
    """Values against dense algebra or a closed form, then orthonormality and residuals."""
    values, vectors = so.spectrum(L, k)
    assert vectors.shape == (*L.domain.shape, k)
    A, V = L.to_scipy(), np.asarray(vectors, float).reshape(-1, k)
    w = np.ones(len(V)) if L.domain.weights is None else np.asarray(L.domain.weights, float).ravel()
    if expected is None:
        expected = np.linalg.eigvalsh(w[:, None] ** 0.5 * A.toarray() / w**0.5)
    expected, norm = np.sort(expected)[:k], abs(A).sum(axis=1).max()
    tolerance = 2e-5 if values.dtype == np.float32 else 1e-9
    np.testing.assert_allclose(
        values, expected, atol=tolerance * abs(expected).max() + 1e-13 * norm
    )
    np.testing.assert_allclose(V.T @ (w[:, None] * V), np.eye(k), atol=tolerance)
    assert np.abs(A @ V - V * np.asarray(values)).max() <= tolerance * norm * np.abs(V).max()


GRAPHS = {
    "karate": nx.karate_club_graph,
    "torus": lambda: nx.grid_2d_graph(20, 20, periodic=True),
    "star": lambda: nx.star_graph(700),
    "hypercube": lambda: nx.hypercube_graph(9),
    "tree": lambda: nx.balanced_tree(3, 5),
    "complete": lambda: nx.complete_graph(300),
    "scattered": lambda: nx.gnm_random_graph(700, 500, seed=0),
    "no edges": lambda: nx.empty_graph(40),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_spectra_match_networkx(name):
    graph = GRAPHS[name]()
    check_pairs(laplacian_of(graph), 14, nx.laplacian_spectrum(graph))


def test_whole_normalized_spectrum_matches_networkx():
    graph = nx.karate_club_graph()
    graph.add_node("isolated")
    L = so.Sheaf.constant(so.CellComplex.from_networkx(graph)).normalized_laplacian()
    check_pairs(L, 35, nx.normalized_laplacian_spectrum(graph))


@pytest.mark.parametrize("name", ["torus", "hypercube", "tree", "star"])
def test_iteration_alone_finds_repeated_eigenvalues(name, monkeypatch, x64):
    monkeypatch.setattr(_eigen, "forecast", lambda _: _forecast.Forecast(np.inf, 1))
    check_pairs(laplacian_of(GRAPHS[name]()), 12)


@pytest.mark.parametrize("scale", [1e-12, 1e12, -1.0])
def test_scaled_and_negated(scale):
    graph = GRAPHS["torus"]()
    check_pairs(scale * laplacian_of(graph), 7, scale * nx.laplacian_spectrum(graph))


def test_indefinite(rng, x64):
    A = scipy.sparse.random_array((400, 400), density=0.01, rng=rng)
    space = so.Sheaf.constant(so.CellComplex.from_edges([], 400)).cochains(0)
    check_pairs(so.from_matrix(-A - A.T, space), 6)


def test_clusters_far_from_zero(x64):
    n = 3000
    ring = 2 - 2 * np.cos(2 * np.pi * np.arange(1, n) / n)
    check_pairs(laplacian_of(nx.wheel_graph(n + 1)), 5, np.append(0, 1 + ring))
    L = laplacian_of(nx.cycle_graph(n))
    check_pairs(L + 5 * so.identify(L.domain, L.domain), 5, 5 + np.append(0, ring))


def test_tiny_eigenvalues_of_a_long_path_in_float32():
    n = 20_000
    K = so.CellComplex.from_edges(np.column_stack([np.arange(n - 1), np.arange(1, n)]))
    check_pairs(so.Sheaf.constant(K).laplacian(), 4, 4 * np.sin(np.pi * np.arange(4) / n / 2) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_kernel_larger_than_the_block(seed, x64):
    F, _ = random_sheaf(np.random.default_rng(seed), n=150, m=200, p=1, q=3)
    check_pairs(F.laplacian(), 9)


def test_weighted_ragged_sheaves_and_cosheaves(rng, x64):
    K = so.CellComplex.from_simplices([(0, 1, 2), (1, 2, 3), (3, 4), (2, 4)])
    F = so.Sheaf.from_maps(K, ragged_maps(rng, K))
    F = F.with_weights({k: rng.uniform(0.2, 5, F.cochains(k).shape) for k in range(3)})
    for L in (F.laplacian(0), F.laplacian(1), F.dual.laplacian(1)):
        check_pairs(L, L.domain.size)


def test_the_forecast_tells_trees_and_meshes_from_expanders(rng):
    def cost(edges):
        L = so.Sheaf.constant(so.CellComplex.from_edges(edges)).laplacian()
        return _forecast.forecast(L.to_scipy())

    nodes = np.arange(1, 30_000)
    assert cost(np.column_stack([nodes, nodes // 3])).products < 1000
    rim = np.column_stack([nodes[:-1], nodes[1:]])
    assert cost(np.vstack([rim, np.column_stack([0 * nodes, nodes])])).products < 1000
    assert not cost(rng.integers(0, 30_000, (120_000, 2))).feasible


def test_the_sphere_has_nine_eigenvalues_below_seven():
    cloud = finsler.PointCloud(finsler.manifolds.Sphere().sample(1000))
    values, vectors = so.spectrum(finsler.stable_laplacian(cloud), 12)
    assert (np.asarray(values) < 7).sum() == 9
    np.testing.assert_allclose(values[:9], [0, 2, 2, 2, 6, 6, 6, 6, 6], rtol=0.1, atol=1e-4)
    V = np.asarray(vectors)
    np.testing.assert_allclose(V.T @ (cloud.volumes[:, None] * V), np.eye(12), atol=1e-4)


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_derivatives(wrap, rng):
    graph = nx.path_graph(5)
    K, B = so.CellComplex.from_networkx(graph), np.diff(np.eye(5), axis=0)
    weights = {0: rng.uniform(1, 2, 5), 1: rng.uniform(1, 2, 4)}

    def gap(weights):
        return so.spectrum(so.Sheaf.constant(K).with_weights(weights).laplacian(), 2)[0][1]

    value, gradient = wrap(jax.value_and_grad(gap))(weights)
    values, vectors = scipy.linalg.eigh(B.T @ np.diag(weights[1]) @ B, np.diag(weights[0]))
    assert_close(value, values[1])
    assert_close(gradient[1], (B @ vectors[:, 1]) ** 2)
    assert_close(gradient[0], -values[1] * vectors[:, 1] ** 2)


def test_refusals():
    F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
    L = F.laplacian()
    cases = [
        (so.from_matrix(np.triu(np.ones((3, 3))), L.domain), 1, "not self-adjoint"),
        (F.delta() @ so.lift(jnp.tanh, F.cochains(1)) @ F.d(), 1, "linearize"),
        (F.d(), 1, "to itself"),
        (np.eye(3), 1, "needs an Operator"),
        (L, 4, "only 3 eigenvalues"),
        (L, -1, "k"),
        (L, 1.5, "k"),
    ]
    for operator, k, message in cases:
        with pytest.raises(ValueError, match=message):
            so.spectrum(operator, k)
    assert so.spectrum(L, 0)[1].shape == (3, 0)
