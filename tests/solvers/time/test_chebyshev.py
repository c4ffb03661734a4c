import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sheafops.solvers.time._chebyshev import Chebyshev, advance, start, track_radius


def test_second_order_on_a_nonlinear_forced_problem_at_any_stage_count(x64):
    def field(t, y, _=None):
        return jnp.cos(3 * t) - y**3

    @jax.jit
    def solve(h, radius):
        term, solver = diffrax.ODETerm(field), Chebyshev(spectral_radius=radius)
        return diffrax.diffeqsolve(term, solver, 0.0, 1.0, h, jnp.ones(1)).ys[0, 0]

    exact = solve_ivp(field, (0, 1), [1.0], "DOP853", rtol=1e-12, atol=1e-12).y[0, -1]
    steps = 1 / np.array([20, 40, 80, 160])
    for stiffness in [1, 30, 3e4]:
        errors = [abs(solve(h, stiffness / h) - exact) for h in steps]
        assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.1)


@jax.jit
def one_step(z, radius):
    def field(t, y):
        return z * y

    state = start(field, 0.0, jnp.ones_like(z))._replace(radius=radius)
    return advance(Chebyshev(), field, 0.0, 1.0, jnp.ones_like(z), state, False)[:2]


def test_steps_are_stable_in_float32_and_poisoned_beyond_reach():
    for radius in np.geomspace(1, 3.8e4, 40, dtype=np.float32):
        y, _ = one_step(-radius * np.linspace(0, 0.99, 500, dtype=np.float32), radius)
        assert y[0] == 1
        assert np.abs(y).max() <= 1
    assert np.isnan(one_step(jnp.zeros(500), np.float32(1e5))[0]).all()


def test_error_estimate_matches_the_local_error(x64):
    for radius in np.geomspace(1, 3e4, 20):
        y, error = one_step(np.array([-0.01]), radius)
        np.testing.assert_allclose(error, np.exp(-0.01) - y, rtol=0.05)


def test_radius_finds_one_stiff_point_among_many():
    @jax.jit
    def radius(rates, y):
        def field(t, y):
            return -rates * y

        return track_radius(Chebyshev(), field, 0.0, y, start(field, 0.0, y)).radius

    rates = np.ones(100_000, np.float32)
    rates[777] = 3
    for level in [0, 1e-12, 1e12]:
        assert 3 <= radius(rates, np.full_like(rates, level)) <= 4


@pytest.mark.parametrize("options", [{"max_stages": 1}, {"spectral_radius": -1.0}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Chebyshev(**options)
