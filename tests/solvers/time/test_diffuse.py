import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import sheafops as so
from sheafops.solvers import Chebyshev, ConvergenceError, diffuse

N = 64
SHEAF = so.Sheaf.constant(so.CellComplex.from_edges([(i, (i + 1) % N) for i in range(N)]))
NODES = SHEAF.cochains(0)
DIFFERENCE = np.roll(np.eye(N), 1, axis=1) - np.eye(N)
MATRIX = DIFFERENCE.T @ DIFFERENCE
POINT = np.eye(N, dtype=np.float32)[0]
WAVE = np.sin(2 * np.pi * np.arange(N) / N).astype(np.float32)


def ring(rate=1.0):
    return jnp.asarray(rate, float) * SHEAF.laplacian()


def exact(f, t):
    return expm(-t * MATRIX) @ np.float64(f)


def error(result, truth):
    return np.linalg.norm(result - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("rate", [1e-12, 1, 1e12])
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_matches_expm_at_any_scale_and_times_in_any_order(size, rate):
    times = np.array([30, 0, 0.1, 30, 1e4])
    result = np.float64(diffuse(ring(rate), size * POINT, times / rate)) / size
    for f, t in zip(result, times, strict=True):
        assert error(f, exact(POINT, t)) < 1e-4
        assert f.sum() == pytest.approx(1, abs=2e-6)


def test_each_channel_is_accurate_whatever_its_size_or_background():
    f0 = np.stack([1e6 * WAVE, 1e-6 * POINT, 100 + WAVE], axis=1)
    result, truth = np.float64(diffuse(ring(), f0, 50)), exact(f0, 50)
    for f, g, background in zip(result.T, truth.T, [0, 0, 100], strict=True):
        assert error(f - background, g - background) < 1e-4


def test_nothing_to_do():
    times = np.array([30, 0, 0.1, 30, 1e4])
    for rate, f0 in [(0, WAVE), (1, 0 * WAVE), (1, 0 * WAVE + 3)]:
        np.testing.assert_allclose(diffuse(ring(rate), f0, times), np.tile(f0, (5, 1)), rtol=1e-6)


def test_precision_follows_f0(x64):
    assert error(diffuse(ring(), np.float64(POINT), 20), exact(POINT, 20)) < 1e-6
    assert diffuse(ring(), POINT, 20).dtype == np.float32


def test_a_kinked_operator_that_jumps_in_time():
    def kink(x):
        return x * (0.1 + 5 * (x > 0))

    def operator(t):
        return jnp.where(t < 1, t, 3) * SHEAF.delta() @ so.lift(kink, SHEAF.cochains(1)) @ SHEAF.d()

    def slope(t, f):
        return -DIFFERENCE.T @ kink(DIFFERENCE @ f)

    truth = solve_ivp(slope, (0, 0.5 + 3 * 9), np.float64(POINT), rtol=1e-9, atol=1e-12).y[:, -1]
    assert error(diffuse(operator, POINT, 10), truth) < 1e-4


def pointwise(rate):
    return so.lift(lambda x: rate * x**2, NODES)


def test_both_modes_and_second_derivatives_through_a_closure(x64):
    def solved(x):
        return diffuse(pointwise(x[0]), jnp.full(N, x[1]), x[2])[0]

    def formula(x):
        return x[1] / (1 + x[0] * x[1] * x[2])

    def derivatives(fn):
        first = jax.grad(fn)
        return jax.jit(jax.jacfwd(lambda x: (first(x),) * 2, has_aux=True))

    both = derivatives(solved)
    for x in jnp.array([[0.7, 2.0, 1.5], [0.7, 2.0, 0.0]]):
        for result, truth in zip(both(x), derivatives(formula)(x), strict=True):
            np.testing.assert_allclose(result, truth, rtol=1e-4, atol=1e-5)


def test_derivative_is_accurate_in_modes_that_the_solution_lacks():
    @jax.jit
    def tangent(growth):
        L = ring() - growth * so.identify(NODES, NODES)
        return jax.jvp(lambda f: diffuse(L, f, 100), (0 * POINT,), (POINT,))[1]

    assert error(tangent(0.0), exact(POINT, 100)) < 1e-4
    for growth in (0.02, 0.2):  # The steady state is unstable.
        assert error(tangent(growth), np.exp(100 * growth) * exact(POINT, 100)) < 1e-3


def test_the_derivative_of_a_wave_at_rest():
    turn = np.roll(np.eye(6), 1, axis=0) - np.roll(np.eye(6), -1, axis=0)
    waves, kick = so.from_matrix(turn, so.space(6)), np.eye(6, dtype=np.float32)[0]
    _, tangent = jax.jvp(lambda f: diffuse(waves, f, 10), (0 * kick,), (kick,))
    np.testing.assert_allclose(tangent, expm(-10 * turn)[:, 0], atol=3e-3)


def test_vmap_over_times_and_failure_inside_jit():
    run = eqx.filter_jit(jax.vmap(lambda t: diffuse(ring(), POINT, t, max_steps=np.int64(500))))
    for f, t in zip(run(jnp.array([0.0, 40.0])), [0, 40], strict=True):
        assert error(f, exact(POINT, t)) < 1e-4
    for t, message in [(-1, "not negative"), (1e9, "max_steps")]:
        with pytest.raises(RuntimeError, match=message):
            run(jnp.array([1.0, t]))


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Tsit5()},
        {"solver": diffrax.Euler(), "dt0": 2e-4},
        {"solver": Chebyshev(max_stages=8), "adjoint": diffrax.ForwardMode()},
    ],
)
def test_other_strategies(options):
    result = diffuse(ring(), POINT, [2, 0, 1, 1], **options)
    assert error(result, np.stack([exact(POINT, t) for t in [2, 0, 1, 1]])) < 2e-4


def test_blow_up_is_reported_with_a_progress_bar(capfd, monkeypatch):
    monkeypatch.setattr("sheafops.solvers.time._progress._DELAY_SECONDS", 0)
    with pytest.raises(ConvergenceError, match="blew up"):
        diffuse(pointwise(-1), POINT, 2, progress=True)
    assert "%" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [1, 1, 1, 1, np.nan]}, "t must be"),
        ({"t": [1, 1, 1, 1, -1]}, "t must be"),
        ({"f0": np.nan * POINT}, "f0 holds"),
        ({"L": ring(1e38), "f0": 1e9 * POINT}, "NaN"),
        ({"L": SHEAF.d()}, "to itself"),
        ({"L": MATRIX}, "must be an Operator"),
        ({"L": lambda: ring()}, "function of time"),
        ({"t": 1e40}, "must fit"),
        ({"t": 1j}, "real"),
        ({"rtol": 0}, "rtol"),
        ({"rtol": "tight"}, "rtol"),
        ({"atol": [0, 1]}, "atol"),
        ({"adjoint": diffrax.ForwardMode}, "adjoint"),
        ({"stepsize_controller": 0.1}, "diffrax controller"),
        ({"solver": diffrax.Euler()}, "pass dt0"),
        ({"rtol": 1e-3, "stepsize_controller": diffrax.ConstantStepSize()}, "own tolerances"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        diffuse(**{"L": ring(), "f0": POINT, "t": np.ones(5)} | change)
