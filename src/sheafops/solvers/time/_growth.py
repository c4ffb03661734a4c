"""How fast perturbations grow or turn. Derivatives must follow that even at a steady state.

A power iteration on the Jacobian runs beside the flow. With Nesterov's momentum, k products filter
a vector about as a flow of duration k²/ρ would, so it keeps pace at a fraction of the flow's cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from sheafops._base.rules import constant
from sheafops.solvers._system import times
from sheafops.solvers.time._chebyshev import State, directional_derivative
from sheafops.solvers.time._problem import Problem, noise


class Growth(NamedTuple):
    mode: Array
    velocity: Array
    count: Array  # Products so far.
    rate: Array  # The fastest growth or oscillation of any channel.


def start(y: Array) -> Growth:
    zero = jnp.zeros((), y.dtype)
    return Growth(noise(y), jnp.zeros_like(y), zero, zero)


def track(problem: Problem, t: Array, y: Array, state: State, growth: Growth) -> Growth:
    """Bring the estimate up to time t."""
    problem, t, y, state, growth = constant((problem, t, y, state, growth))
    rho, weights = state.radius, problem.weights

    def along(direction: Array) -> Array:
        size = jnp.maximum(jnp.abs(direction).max(axis=0), jnp.finfo(y.dtype).tiny)
        return size * directional_derivative(problem.field, t, y, state.slope, direction / size)

    def iterate(old: Growth) -> Growth:
        velocity = old.count / (old.count + 3) * old.velocity
        mode = old.mode + velocity
        size = jnp.maximum(jnp.abs(mode).max(axis=0), jnp.finfo(y.dtype).eps)
        mode, velocity = mode / size, velocity / size
        image = along(mode)
        dual = times(weights, mode)
        square = (dual * mode).sum(axis=0)
        growing = (dual * image).sum(axis=0) / square
        # On a mode of eigenvalue a + iω this is ω² − a², so it is never positive in a diffusion.
        turning = -(dual * along(image)).sum(axis=0) / square
        is_wave = 4 * turning * square > (times(weights, image) * image).sum(axis=0)
        # Once this wave has died, longer ones remain, as they do in a drift with diffusion.
        alive = jax.lax.rsqrt(1 - jnp.minimum(growing, 0) * t)
        waving = jnp.where(is_wave, jnp.sqrt(turning) * alive / 2, 0)
        rate = jnp.nanmax(jnp.maximum(growing, waving), initial=0)
        return Growth(mode + image / rho, velocity + image / rho, old.count + 1, rate)

    wanted = jnp.where(jnp.isfinite(rho), 4 * jnp.sqrt(rho * t), 0)
    return jax.lax.while_loop(lambda growth: growth.count < wanted, iterate, growth)
