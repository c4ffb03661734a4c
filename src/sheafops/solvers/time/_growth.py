"""How fast perturbations grow, which derivatives must follow even where the solution is steady.

A power iteration on the Jacobian runs beside the flow. With Nesterov's momentum, k products filter
a vector about as a flow of duration k²/ρ would, so it keeps pace at a fraction of the flow's cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from sheafops.solvers._rules import constant
from sheafops.solvers._system import times
from sheafops.solvers.time._chebyshev import State, directional_derivative
from sheafops.solvers.time._problem import Problem, noise


class Growth(NamedTuple):
    mode: Array
    velocity: Array
    count: Array  # Products so far.
    rate: Array  # The largest Rayleigh quotient of any channel.


def start(y: Array) -> Growth:
    zero = jnp.zeros((), y.dtype)
    return Growth(noise(y), jnp.zeros_like(y), zero, zero)


def track(problem: Problem, t: Array, y: Array, state: State, growth: Growth) -> Growth:
    """Bring the estimate up to time t."""
    problem, t, y, state, growth = constant((problem, t, y, state, growth))
    rho, weights = state.radius, problem.weights

    def iterate(old: Growth) -> Growth:
        velocity = old.count / (old.count + 3) * old.velocity
        mode = old.mode + velocity
        size = jnp.maximum(jnp.abs(mode).max(axis=0), jnp.finfo(y.dtype).eps)
        mode, velocity = mode / size, velocity / size
        image = directional_derivative(problem.field, t, y, state.slope, mode)
        dual = times(weights, mode)
        rate = jnp.nanmax((dual * image).sum(axis=0) / (dual * mode).sum(axis=0), initial=0)
        return Growth(mode + image / rho, velocity + image / rho, old.count + 1, rate)

    wanted = jnp.where(jnp.isfinite(rho), 4 * jnp.sqrt(rho * t), 0)
    return jax.lax.while_loop(lambda growth: growth.count < wanted, iterate, growth)
