import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from builders import assert_close, ragged_maps, random_sheaf

import sheafops as so
from sheafops import finsler, nn
from sheafops.solvers.host import _forecast, _inverse, _regular


def path(n):
    edges = np.column_stack([np.arange(n - 1), np.arange(1, n)])
    return so.Sheaf.constant(so.CellComplex.from_edges(edges))


def power(t, p):
    return jnp.sign(t) * jnp.abs(t) ** (p - 1)


def p_laplacian(F, p):
    exponents = jnp.full(F.cochains(1).num_cells, p, float)
    return F.delta() @ so.lift(power, F.cochains(1), params=exponents) @ F.d()


def dense_solution(L, rhs, held, fixed):
    """The least-norm solution by dense algebra, on flattened cochains with channels."""
    A, free = L.to_scipy().toarray(), ~held
    w = np.ones(len(A)) if L.domain.weights is None else np.ravel(L.domain.weights)
    root, x = w[free, None] ** 0.5, np.where(held[:, None], fixed, 0.0)
    inverse = np.linalg.pinv(root * A[free][:, free] / root.T, 1e-12)
    x[free] = inverse @ (root * (rhs - A @ x)[free]) / root
    return x


@pytest.mark.parametrize(("p", "q"), [(2, 2), (1, 3)], ids=["regular", "underdetermined"])
def test_vector_stalks_channels_and_weights(p, q, rng, x64):
    F, _ = random_sheaf(rng, p=p, q=q)
    L = F.with_weights({0: rng.uniform(0.2, 5, 30), 1: rng.uniform(0.2, 5, 60)}).laplacian()
    whole, cells = rng.normal(size=(30, q, 2)), [7, 3, 12]
    mask = np.isin(np.arange(30), cells)
    expected = dense_solution(L, 0, np.repeat(mask, q), whole.reshape(-1, 2)).reshape(whole.shape)
    whole[~mask] = np.nan
    for given in ((cells, whole[cells]), (mask, whole[mask]), (mask, whole)):
        assert_close(so.harmonic_extension(L, *given), expected, 1e-9)


def test_ragged_stalks(rng, x64):
    K = so.CellComplex.from_networkx(nx.wheel_graph(7))
    L = so.Sheaf.from_maps(K, ragged_maps(rng, K)).laplacian()
    whole = rng.normal(size=L.domain.shape)
    vectors = [L.domain.to_dict(whole)[cell] for cell in (4, 1)]
    held = np.repeat(np.isin(np.arange(7), [4, 1]), L.domain.stalk_sizes)
    expected = dense_solution(L, 0, held, whole[:, None])[:, 0]
    assert_close(so.harmonic_extension(L, [4, 1], vectors), expected)
    assert_close(so.harmonic_extension(L, [4, 1], np.concatenate(vectors)), expected)


def test_float32_stays_accurate_on_long_and_graded_paths(rng):
    x = so.harmonic_extension(path(20_000).laplacian(), [0, 19_999], [0.0, 1.0])
    assert x.dtype == np.float32
    assert_close(x, np.linspace(0, 1, 20_000), 3e-7)
    weights = 10 ** rng.uniform(-4, 4, 9)
    L, resistance = path(10).with_weights({1: weights}).laplacian(), np.cumsum([0, *1 / weights])
    assert_close(so.harmonic_extension(L, [0, 9], [0.0, 1.0]), resistance / resistance[-1], 1e-6)


def test_floating_components_take_the_least_norm():
    L = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (2, 3)], 5)).laplacian()
    assert_close(so.harmonic_extension(L, [0], 3.0), [3, 3, 0, 0, 0])
    assert_close(so.harmonic_extension(L, [], []), np.zeros(5))
    assert_close(so.harmonic_extension(L, range(5), range(5)), np.arange(5))
    assert_close(so.solve_poisson(L, [0, 1, 2, -2, 0], [0], [3]), [3, 4, 1, -1, 0])
    with pytest.raises(ValueError, match="no solution"):
        so.solve_poisson(L, [0, 1, 2, -1, 0], [0], [3])


@pytest.mark.parametrize("kind", ["graph", "signed", "degenerate", "directed", "indefinite"])
def test_iteration_alone(kind, rng, monkeypatch, x64):
    for module in (_inverse, _regular):
        monkeypatch.setattr(module, "forecast", lambda _: _forecast.Forecast(np.inf, 1))
    n = 700
    K = so.CellComplex.from_edges(rng.integers(0, n, (4 * n, 2)), n)
    L, sides = so.Sheaf.constant(K).laplacian(), rng.choice([-1, 1], n)
    if kind == "signed":
        L = so.Sheaf.signed(K, rng.normal(size=4 * n)).laplacian()
    elif kind == "degenerate":
        L = so.Sheaf.signed(K, sides[np.asarray(K.edges)].prod(axis=1)).laplacian()
    elif kind == "directed":
        L += so.from_matrix(scipy.sparse.eye_array(n) + scipy.sparse.eye_array(n, k=1), L.domain)
    elif kind == "indefinite":
        L = -L - so.identify(L.domain, L.domain)
    rhs = L.to_scipy() @ rng.normal(size=(n, 1))
    assert_close(so.solve_poisson(L, rhs), dense_solution(L, rhs, np.zeros(n, bool), 0), 1e-9)


def test_singular_and_not_self_adjoint(rng, x64):
    rates = rng.uniform(size=(6, 6))
    L = so.from_matrix(np.diag(rates.sum(axis=1)) - rates, path(6).cochains(0))
    rhs = L.to_scipy() @ rng.normal(size=(6, 1))
    assert_close(so.solve_poisson(L, rhs), dense_solution(L, rhs, np.zeros(6, bool), 0))


@pytest.mark.parametrize("nonlinear", [False, True])
def test_implicit_derivatives_under_jit(nonlinear, rng, x64):
    F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2), (2, 0), (2, 3), (4, 5)]))

    def loss(a):
        G = F.with_weights({0: a[:6], 1: a[6:11]})
        L = p_laplacian(G, 2 + a[11]) if nonlinear else G.laplacian()
        rhs = jnp.array([0, a[12], a[13], 0, a[14], -a[14]]) / a[:6]
        return (so.solve_poisson(L, rhs, [0], a[15:]) ** 3).sum()

    a, step = rng.uniform(0.5, 2, 16), 1e-6 * rng.normal(size=16)
    run = jax.jit(jax.value_and_grad(loss))
    assert_close(np.vdot(run(a)[1], step), (run(a + step)[0] - run(a - step)[0]) / 2, 1e-6)


def test_eager_derivatives():
    def middle(w):
        L = path(3).with_weights({1: w}).laplacian()
        return so.harmonic_extension(L, [0, 2], [0, 4])[1]

    assert_close(jax.grad(middle)(np.ones(2)), [-1, 1])


def test_vmap_traced_cells_and_second_derivatives():
    F = path(3)

    def middle(w, cells, values):
        L = F.with_weights({1: jnp.stack([1.0, w])}).laplacian().fuse()
        return so.harmonic_extension(L, cells, values)[1]  # w / (1 + w), times the last value.

    curvature = jax.jit(jax.vmap(jax.hessian(middle), (None, None, 0)))
    values = np.array([[0.0, 1.0], [0.0, 2.0]])
    assert_close(curvature(1.0, np.array([0, 2]), values), [-0.25, -0.5])


@pytest.mark.parametrize("p", [1.3, 1.5, 3.0, 8.0])
def test_the_p_laplacian_on_a_weighted_path_with_a_dead_end(p):
    weights = np.linspace(1, 2, 7)
    L = p_laplacian(path(8).with_weights({1: weights}), p)
    rises = np.cumsum([0, *weights[:5] ** (1 / (1 - p)), 0, 0])
    for scale in (1e-3, 1.0, 1e3):
        x = so.harmonic_extension(L, [0, 5], [[0, scale], [scale, 0]])
        assert_close(x, scale * np.column_stack([rises, rises[-1] - rises]) / rises[-1], 2e-6)


def test_nonlinear_poisson_problems_and_their_failures():
    F, flux = path(8), 1e-6
    rhs = np.array([-flux, 0, 0, 0, 0, 0, 0, flux])
    assert_close(so.solve_poisson(p_laplacian(F, 3.0), rhs), (np.arange(8) - 3.5) * flux**0.5)
    with pytest.raises(ValueError, match="no solution"):
        so.solve_poisson(p_laplacian(F, 3.0), np.abs(rhs))
    with pytest.raises(so.ConvergenceError, match="max_steps"):
        so.solve_poisson(p_laplacian(F, 3.0), rhs, max_steps=1)


def test_the_start_selects_among_solutions():
    F = path(5)
    L = F.delta() @ so.lift(nn.Gradient(nn.BoundedConfidence(1.0)), F.cochains(1)) @ F.d()
    assert_close(so.harmonic_extension(L, [0, 4], [0, 1.2]), np.linspace(0, 1.2, 5))
    split = so.harmonic_extension(L, [0, 4], [0, 1.2], initial=[0, 0.1, 0.1, 1.1, 0])
    assert_close(split, [0, 0, 0, 1.2, 1.2])


def test_a_fused_laplacian_keeps_its_kernel(rng):
    graph, frames = nx.wheel_graph(30), np.linalg.qr(rng.normal(size=(30, 2, 2)))[0]
    tails, heads = np.transpose(graph.edges)
    F = so.Sheaf.connection(so.CellComplex.from_networkx(graph), frames[heads] @ frames[tails].mT)
    L, x = F.laplacian().fuse(), rng.normal(size=(30, 2))
    assert_close(so.solve_poisson(L, L(x)), x - so.nearest_section(F, x))
    with pytest.raises(ValueError, match="no solution"):
        so.solve_poisson(L, x)


def test_a_finsler_laplacian_recovers_a_chosen_solution(rng):
    points, norm = rng.random((200, 2)), finsler.Randers([0.6, 0.2])
    L = finsler.stable_laplacian(finsler.PointCloud(points), norm)
    truth, rim = np.sin(3 * points[:, 0]) * points[:, 1], np.abs(points - 0.5).max(axis=1) > 0.4
    assert_close(so.solve_poisson(L, L(truth), rim, truth), truth)


@pytest.mark.parametrize(
    ("cells", "values", "message"),
    [
        ([0, 0], [1, 2], "twice"),
        ([3], [1], "not a row"),
        ([-1], [1], "not a row"),
        ([0.5], [1], "row numbers"),
        (["a"], [1], "labels"),
        ([True, False], [1], "mask"),
        ([0, 1], [1, 2, 3], "shape"),
        ([0], [np.nan], "finite"),
    ],
)
def test_bad_cells_and_values(cells, values, message):
    with pytest.raises(ValueError, match=message):
        so.harmonic_extension(path(3).laplacian(), cells, values)


def test_values_keep_their_size_beside_traced_cells():
    L, values = path(3).laplacian(), np.array([0, 7, 6_000_000_000])
    masked = jax.jit(lambda mask: so.harmonic_extension(L, mask, values))
    assert_close(masked(np.array([True, False, True])) / 3e9, [0, 1, 2])
    listed = jax.jit(lambda cells: so.harmonic_extension(path(300).laplacian(), cells, [2**40]))
    assert_close(listed(np.int8([100])) / 2.0**40, np.ones(300))
    with pytest.raises(ValueError, match="must fit"):
        so.harmonic_extension(L, [0], [1e300])
