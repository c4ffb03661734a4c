"""Learnable norms, the Finslerian network and fitting."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from builders import assert_close

import sheafops as so
from sheafops import finsler, nn

KEY = jax.random.key(0)
POINTS = finsler.manifolds.PeriodicSquare().sample(30)
CLOUD = finsler.PointCloud(POINTS, 2, 0.25, cutoff=None, period=1.0)
F0 = np.stack([np.sin(2 * np.pi * POINTS[:, 0]), np.cos(2 * np.pi * POINTS.sum(axis=1))], axis=1)


def test_a_neural_norm_starts_euclidean_and_follows_its_formula(rng):
    xi = np.vstack([np.zeros(2), rng.normal(size=(9, 2))]).astype(np.float32)
    terms = jax.jit(lambda n: jax.vmap(lambda x: (n(x), n.legendre(x), jax.grad(n)(x)))(xi))
    norm = finsler.NeuralNorm(2, 8, key=KEY)
    assert_close(terms(norm)[1], xi)
    W = rng.normal(size=(8, 2)).astype(np.float32)
    value, legendre, slope = map(np.asarray, terms(eqx.tree_at(lambda n: n.W, norm, W)))
    assert_close(value, np.linalg.norm(np.maximum(xi @ W.T, 0), axis=1))
    assert_close(legendre, value[:, None] * slope)


def test_a_neural_norm_of_power_three_holds_the_l3_norm(rng):
    xi = np.vstack([np.zeros(2), np.eye(2), 1e15 * rng.normal(size=(2, 2))]).astype(np.float32)
    W = np.vstack([np.eye(2), -np.eye(2), np.zeros((4, 2))]).astype(np.float32)
    norm = eqx.tree_at(lambda n: n.W, finsler.NeuralNorm(2, 8, power=3, key=KEY), W)
    terms = jax.jit(lambda n: jax.vmap(lambda x: (n.legendre(x), jax.jacfwd(n.legendre)(x)))(xi))
    for ours, exact in zip(terms(norm), terms(finsler.Lp(3)), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-4, atol=1e-5, equal_nan=False)


def test_a_narrow_neural_norm_starts_as_a_norm():
    assert nn.check_finslerian(finsler.NeuralNorm(3, 4, key=KEY))


@pytest.mark.parametrize(
    "norm",
    [
        finsler.Randers([[0.6, -0.7], [0.0, 0.0]]),
        finsler.Riemannian([[2.0, 0.9], [0.9, 0.5]]),
        finsler.Lp(1.3),
    ],
)
def test_a_learnable_norm_is_valid_whatever_its_parameters(rng, norm):
    learnable = finsler.Learnable(norm)
    assert (learnable.dim, learnable.num_points) == (norm.dim, norm.num_points)
    jax.tree.map(assert_close, learnable.fixed(), norm)
    for scale in np.repeat([1.0, 30.0, 1e4, 1e30], 20):
        raw = (scale * rng.normal(size=learnable.raw.shape)).astype(np.float32)
        eqx.tree_at(lambda n: n.raw, learnable, raw).fixed()  # The constructors refuse a bad norm.


def test_weights_that_vary_in_time():
    # J(t) = (1 + 10 t) I, held after t = 0.2, runs the Euclidean flow on another clock.
    norms = [finsler.Riemannian(scale * np.eye(2)) for scale in (1, 3)]
    G = finsler.gradient(CLOUD).to_scipy().toarray()
    expected = [scipy.linalg.expm(-clock * G.T @ G) @ F0 for clock in (0.7, 0.0, 0.15, 0.4)]
    network = finsler.Network(norms, times=[0, 0.2], dt=0.02)
    assert_close(network(CLOUD, F0, [0.3, 0.0, 0.1, 0.2]), expected, 1e-4)


@pytest.mark.parametrize("scheme", ["paper", "stable"])
def test_the_network_follows_the_laplacian_even_where_points_repeat(rng, scheme):
    cloud = finsler.PointCloud(np.vstack([POINTS, POINTS[:2]]), 2, 0.25, period=1.0)
    norm = finsler.Norm.from_function(lambda xi: 2 * jnp.linalg.norm(xi) + xi[0])
    build = {"paper": finsler.laplacian, "stable": finsler.stable_laplacian}[scheme]
    L, f0, h = build(cloud, norm), rng.normal(size=32).astype(np.float32), 1e-3
    expected = f0
    for _ in range(20):  # The midpoint rule, in a twentieth of the step.
        expected = expected - h / 20 * np.asarray(L(expected - h / 40 * np.asarray(L(expected))))
    network = finsler.Network(norm, scheme=scheme, dt=h)
    f = eqx.filter_jit(lambda network: network(cloud, f0, h))(network)
    assert_close(f - f0, expected - f0, 2e-3)


def test_fit_recovers_a_drift_from_masked_heat_and_saves_it(tmp_path, capsys):
    times, mask = [0.05, 0.1], np.arange(30) % 2 == 0
    heat = np.array(finsler.Network(finsler.Randers([0.3, -0.2]), dt=0.05)(CLOUD, F0, times))
    heat[:, ~mask] = np.nan
    start = finsler.Network(finsler.Randers([0.0, 0.0]), dt=0.05)
    fitted, losses = finsler.fit(start, CLOUD, F0, times, heat, mask=mask)
    assert_close(fitted.norm.drift, [0.3, -0.2], 1e-2)
    assert losses.shape == (300,) and losses[-1] < 1e-4 * losses[0]
    assert "loss=" in capsys.readouterr().err

    with pytest.raises(so.ConvergenceError, match="lower the network's dt"):
        finsler.fit(start, CLOUD, F0, times, heat, mask=mask, optimizer=optax.scale(np.nan))
    long_steps = finsler.Network(start.norm, dt=5.0)
    with pytest.raises(so.ConvergenceError, match="lower dt"):
        long_steps(CLOUD, F0, [5.0, 10.0])
    with pytest.raises(so.ConvergenceError, match="at step 0"):
        finsler.fit(long_steps, CLOUD, F0, [5.0, 10.0], heat, mask=mask)

    model = fitted, finsler.Learnable(fitted.norm), finsler.NeuralNorm(2, 8, key=KEY)
    so.save(tmp_path / "model.npz", model)
    assert eqx.tree_equal(so.load(tmp_path / "model.npz", like=model), model)


def fit(norm=None, f0=F0, t=0.1, observed=F0, **options):
    network = finsler.Network(norm or finsler.Lp(2), dt=0.05)
    return finsler.fit(network, CLOUD, f0, t, observed, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: finsler.NeuralNorm(2, 8, jnp.tanh, key=KEY), "homogeneous"),
        (lambda: finsler.NeuralNorm(2, 1, key=KEY), "cannot span"),
        (lambda: finsler.NeuralNorm(2, power=1.5, key=KEY), "power must be"),
        (lambda: finsler.Learnable(finsler.Euclidean()), "Randers with no drift"),
        (lambda: finsler.Network([finsler.Lp(2), finsler.Lp(3)]), "time of each"),
        (lambda: finsler.Network([finsler.Lp(2), finsler.Lp(3)], times=[1, 0]), "ascending"),
        (lambda: finsler.Network([finsler.Lp(2), None], times=[0, 1]), "one kind"),
        (lambda: finsler.Network(None, dt=0), "dt must be"),
        (lambda: finsler.Network(None)(POINTS, F0, 1.0), "expected a PointCloud"),
        (lambda: finsler.Network(None, dt=0.1)(CLOUD, F0, -1.0), "negative"),
        (lambda: finsler.Network(None, dt=1e-9)(CLOUD, F0, 1.0), "raise dt"),
        (lambda: finsler.Network(None, dt=0.1)(CLOUD, F0 * np.nan, 1.0), "f0 must be finite"),
        (lambda: finsler.Network(None, dt=0.1)(CLOUD, F0, 1.0, rtol=0.1), "no solver options"),
        (lambda: finsler.fit(finsler.Lp(2), CLOUD, F0, 1.0, F0), "finsler.Network"),
        (lambda: fit(finsler.Randers([0.1, 0.1, 0.1])), "dimension 3"),
        (lambda: fit(finsler.Euclidean()), "no arrays to train"),
        (lambda: fit(f0=F0[1:]), "a row for each"),
        (lambda: fit(t=0), "t must be positive"),
        (lambda: fit(observed=F0[:, 0]), "observed must have shape"),
        (lambda: fit(observed=F0 * np.nan), "mask does not hide"),
        (lambda: fit(mask=np.arange(30)), "mask must be booleans"),
        (lambda: fit(mask=np.zeros(30, bool)), "nothing to fit"),
        (lambda: fit(optimizer=optax.adam), "optimizer must be"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
