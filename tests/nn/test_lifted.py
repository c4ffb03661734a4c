"""The lifted layer and its nonlinearities, against dense algebra and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close, ragged_maps, random_sheaf

import sheafops as so
from sheafops import finsler, nn

KEY = jax.random.key(0)


def path(stalk=None):
    return so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]), stalk)


@eqx.filter_jit
def value_and_slope_of_energy(layer, A, x, params=None):
    return layer(A, x, params=params), jax.grad(lambda x: layer.energy(A, x, params=params))(x)


def test_the_same_weights_run_on_any_graph_and_can_be_swapped(rng):
    W, V = rng.normal(size=(2, 8, 2)).astype(np.float32)
    untied = eqx.tree_at(lambda s: (s.W, s.V), nn.Untied(2, 8, key=KEY), (W, V))
    layer = eqx.tree_at(lambda layer: layer.sigma, nn.LiftedLayer(jnp.tanh), untied)
    for n in (6, 9):
        F, d = random_sheaf(rng, n, 12)
        x = rng.normal(size=(n, 3, 2)).astype(np.float32)
        y = (d @ x.reshape(-1, 2)).reshape(12, 2, 2)
        lifted = V.T @ np.maximum(W @ y, 0)
        expected = (d.T @ lifted.reshape(-1, 2)).reshape(x.shape)
        step = jax.jit(lambda layer, A, x: layer.step(A, x, 0.1))
        assert_close(step(layer, F.d(), x), x - 0.1 * expected)


def test_a_linear_flow_is_the_matrix_exponential(rng):
    F, d = random_sheaf(rng, 5, 6)
    A, x = np.array([[2.0, 0.5], [0.5, 1.0]]), rng.normal(size=(5, 3))
    expected = scipy.linalg.expm(-0.1 * d.T @ np.kron(np.eye(6), A) @ d) @ x.ravel()
    flowed = nn.LiftedLayer(finsler.Riemannian(A)).flow(F.d(), x, 0.1)
    assert_close(flowed, expected.reshape(5, 3), 1e-3)


@pytest.mark.parametrize("case", ["tied", "field of norms", "per edge"])
def test_the_layer_is_the_gradient_of_its_energy(rng, case):
    F, _ = random_sheaf(rng, 6, 8)
    weights = rng.uniform(0.5, 2, 6)
    F = F.with_weights({0: weights, 1: rng.uniform(0.5, 2, 8)})
    sigma, params = {
        "tied": lambda: (nn.Tied(2, 8, jnp.tanh, key=KEY), None),
        "field of norms": lambda: (finsler.Randers(rng.uniform(-0.5, 0.5, (8, 2))), None),
        "per edge": lambda: (nn.Gradient(nn.TargetDistance()), rng.uniform(0, 2, 8)),
    }[case]()
    x = rng.normal(size=(6, 3, 2)).astype(np.float32)
    value, slope = value_and_slope_of_energy(nn.LiftedLayer(sigma), F.d(), x, params)
    assert_close(value, np.asarray(slope) / weights[:, None, None], 1e-4)


def test_energy_where_stalks_differ_in_size(rng):
    K = so.CellComplex.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)])
    F = so.Sheaf.from_maps(K, ragged_maps(rng, K))
    x = rng.normal(size=F.cochains(0).shape).astype(np.float32)
    layer = nn.LiftedLayer(nn.Gradient(nn.PLaplacian(3)))
    edges = F.cochains(1).to_dict(F.d().to_scipy() @ x).values()
    energy = jax.jit(lambda x: layer.energy(F.d(), x))(x)
    assert_close(energy, sum(np.linalg.norm(y) ** 3 for y in edges) / 3)


@pytest.mark.parametrize(
    ("potential", "factor", "at_zero"),
    [
        (nn.PLaplacian(1), lambda r: 1 / r, 1e6),
        (nn.PLaplacian(2), lambda r: 1 + 0 * r, 1),
        (nn.PLaplacian(3.5), lambda r: r**1.5, 1e-9),
        (nn.BoundedConfidence(1.5), lambda r: np.maximum(1 - (r / 1.5) ** 2, 0) ** 2, 1),
        (nn.TargetDistance(2.0), lambda r: r**2 - 4, -4),
    ],
)
def test_edge_potentials(rng, potential, factor, at_zero):
    x = rng.normal(size=(20, 2)).astype(np.float32)
    values, origin, slope, learning = _edge_terms(nn.Gradient(potential), x)
    assert_close(values, factor(np.linalg.norm(x, axis=1, keepdims=True)) * x)
    assert not np.any(origin)
    assert_close(slope, at_zero * np.eye(2))
    assert np.isfinite(jax.tree.leaves(learning)).all()


@jax.jit
def _edge_terms(sigma, x):
    zero = jnp.zeros(2)
    learning = jax.grad(lambda sigma: jnp.sum(sigma(zero) + sigma(x[0])))(sigma)
    return jax.vmap(sigma)(x), sigma(zero), jax.jacfwd(sigma)(zero), learning


def test_bounded_confidence_in_the_text_form_ignores_distant_opinions():
    L = so.compose("δ∘σ∘d", path().cochains(0), σ=nn.Gradient(nn.BoundedConfidence(1.0)))
    assert_close(L.fuse()([0.0, 0.5, 3.0]), [-0.28125, 0.28125, 0.0])


def test_maps_act_on_scalar_stalks_in_the_inputs_dtype():
    x = np.array([0, 1, -1], np.float16)
    apply = jax.jit(lambda sigma: nn.LiftedLayer(sigma)(path().d(), x))
    assert_close(apply(nn.Tied(1, 8, key=KEY)), [-1, 3, -2], 3e-3)
    assert apply(nn.MLP(1, 4, key=KEY)).dtype == np.float16


def with_weights(W, activation=jax.nn.relu):
    tied = nn.Tied(2, 8, activation, key=KEY)
    return eqx.tree_at(lambda s: s.W, tied, jnp.asarray(np.resize(W, (8, 2)), float))


@pytest.mark.parametrize(
    ("make", "failing"),
    [
        (lambda: nn.Tied(2, 8, key=KEY), []),
        (lambda: finsler.Lp(8), []),
        (lambda: finsler.Lp(1.2), []),
        (lambda: finsler.Randers([0.7, 0.7]), []),
        # The rows miss a half-plane by a cone a thousandth of a radian wide.
        (lambda: with_weights([[1, 0], [-1, 1e-3], [0, 1]]), ["positive"]),
        (lambda: with_weights([[1, 2], [-2, -4]], jax.nn.identity), ["positive"]),
        (lambda: lambda x: x + 0.1 * jnp.array([x[1], -x[0]]), ["symmetric"]),
        (lambda: lambda x: x * jnp.sum(x * x), ["homogeneous"]),
        (lambda: finsler.Norm.from_function(lambda x: jnp.sum(jnp.abs(x) ** 0.5) ** 2), ["convex"]),
        (lambda: jnp.sqrt, ["homogeneous", "symmetric", "convex", "positive"]),
    ],
)
def test_check_finslerian_names_what_fails(make, failing):
    verdict = nn.check_finslerian(make(), 2)
    assert [name for name, holds in vars(verdict).items() if not holds] == failing
    assert bool(verdict) == (not failing)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.LiftedLayer(nn.Tied), "pass an instance"),
        (lambda: nn.LiftedLayer(jnp.tanh)(np.eye(3), np.ones(3)), "linear operator"),
        (lambda: nn.LiftedLayer(abs)(so.lift(abs, path().cochains(0)), [1, 2, 3]), "be linear"),
        (lambda: nn.LiftedLayer(jnp.tanh).energy(path().d(), np.ones(3)), "no potential"),
        (lambda: nn.LiftedLayer(jnp.tanh).step(path().d(), np.ones(3), [1, 2]), "one number"),
        (lambda: nn.LiftedLayer(nn.Tied(2, 8, key=KEY)).operator(path(3).d()), "use dim=3"),
        (lambda: nn.LiftedLayer(finsler.Lp(3)).operator(path(2).d(), params=[1, 2]), "no params"),
        (lambda: nn.Gradient(jnp.square)([1.0, 2.0]), "one number"),
        (lambda: nn.Tied(0, key=KEY), "dim must be"),
        (lambda: nn.MLP(2, key=0), "random key"),
        (lambda: nn.PLaplacian(0.5), "at least 1"),
        (lambda: nn.BoundedConfidence(0), "radius must be"),
        (lambda: nn.TargetDistance([1.0, 2.0]), "params of so.lift"),
        (lambda: nn.check_finslerian(jnp.tanh), "dimension of the vectors"),
        (lambda: nn.check_finslerian(jnp.sum, 2), "nn.Gradient"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_weights_that_differ_within_a_stalk_leave_no_energy():
    F = path(2).with_weights({1: np.array([[1.0, 2.0], [1.0, 1.0]])})
    with pytest.raises(ValueError, match="differ within a stalk"):
        nn.LiftedLayer(finsler.Lp(3)).energy(F.d(), np.ones((3, 2)))
