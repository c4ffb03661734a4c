"""A solver's derivatives are right, or are refused."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import sheafops as so
from sheafops.solvers.time._fixed_steps import plan, step_through

N = 12
PATH = so.Sheaf.constant(so.CellComplex.from_edges([(i, i + 1) for i in range(N - 1)]))
L = PATH.laplacian()
MATRIX = np.diff(np.eye(N), axis=0).T @ np.diff(np.eye(N), axis=0)
POINT = np.eye(N)[3]
PARTS = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2), (2, 0), (2, 3), (4, 5)]))


@pytest.mark.parametrize(
    ("options", "mode"),
    [
        ({"adjoint": diffrax.ForwardMode()}, jax.jacfwd),
        (
            {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-5, 100.0)},
            jax.grad,
        ),
        ({"solver": diffrax.Tsit5(), "adjoint": diffrax.BacksolveAdjoint()}, jax.grad),
    ],
    ids=["forward", "a loose controller", "an unsound adjoint, which the default replaces"],
)
def test_diffrax_at_steady_states_and_in_time(options, mode, recwarn):
    run = jax.jit(mode(lambda f0, t: so.diffuse(L, f0, t, **options)[3], (0, 1)))
    for level in (0.0, 1e3):
        np.testing.assert_allclose(run(np.full(N, level), 20.0)[0], expm(-20 * MATRIX)[3], 2e-3)
    for t in (0.0, 2.0):
        slope = -(MATRIX @ expm(-t * MATRIX))[3, 3]
        assert run(POINT, t)[1] == pytest.approx(slope, rel=2e-3)
    is_unsound = isinstance(options.get("adjoint"), diffrax.BacksolveAdjoint)
    assert any("BacksolveAdjoint" in str(warning.message) for warning in recwarn) == is_unsound


def test_a_third_derivative_in_time_is_refused():
    third = jax.jacfwd(jax.jacfwd(jax.jacfwd(lambda t: so.diffuse(L, POINT, t))))
    with pytest.raises(ValueError, match="two derivatives in t"):
        jax.eval_shape(third, 1.0)


def test_fixed_steps_that_are_stable_only_at_a_steady_state():
    run = jax.jit(jax.grad(lambda f0, rate: step_through(rate * L, f0, plan(2.0, 0.25))[3]))
    np.testing.assert_allclose(run(jnp.ones(N), 1.0), expm(-2 * MATRIX)[3], atol=1e-4)
    with pytest.raises((ValueError, RuntimeError), match="unstable"):
        run(jnp.ones(N), 10.0).block_until_ready()


def weighted(a):
    return PARTS.with_weights({0: 1 + a * np.arange(6), 1: 1 + a**2 * np.arange(5)})


def newton(a):
    F = weighted(a)
    flux = so.lift(lambda s: s + a * s**3, F.cochains(1))
    rhs = jnp.array([0, 1, a, 0, 1, -1]) / (1 + a * np.arange(6))
    return so.solve_poisson(F.delta() @ flux @ F.d(), rhs, [0], a, initial=a * jnp.arange(6))


def harmonic_part(a):
    return so.hodge_decomposition(weighted(a), a + jnp.arange(5), 1)[2]


def section(a):
    maps = 1 + a * np.linspace(-1, 1, N - 1)
    return so.nearest_section(so.Sheaf.from_edge_maps(PATH.complex, maps, maps**2), POINT)


@pytest.mark.parametrize("solve", [newton, harmonic_part, section])
def test_two_derivatives_match_differences(solve, x64):
    def loss(a):
        return (solve(a) ** 3).sum()

    run = jax.jit(jax.vmap(lambda a: jax.jvp(jax.value_and_grad(loss), (a,), (1.0,))))
    (values, slopes), (_, curvatures) = np.array(run(0.3 + 1e-5 * np.arange(-1, 2)))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-5, rel=1e-6)
    assert curvatures[1] == pytest.approx((slopes[2] - slopes[0]) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_spectrum_refuses_what_it_cannot_differentiate(wrap):
    pairs = wrap(lambda rate: so.spectrum(rate * L, 2))

    def gap(rate):
        return pairs(rate)[0][1]

    def looped(rate):
        return jax.lax.map(pairs, rate[None])[0][0, 1]

    for first in (jax.grad(gap), jax.jacfwd(gap), jax.grad(looped)):
        assert first(1.0) == pytest.approx(2 - 2 * np.cos(np.pi / N), rel=1e-4)
        with pytest.raises(ValueError, match="only first derivatives"):
            jax.eval_shape(jax.jacfwd(first), 1.0)
    held = jax.grad(lambda rate: rate * jax.lax.stop_gradient(pairs(rate)[1][0, 0]))
    assert held(1.0) == pytest.approx(N**-0.5)
