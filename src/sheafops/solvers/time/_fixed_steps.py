"""Heat flow by Tsit5 in steps known beforehand.

A plain scan keeps each stage for the backward pass, where the loops of `diffrax.diffeqsolve`, whose
length is open, compute it twice more.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sheafops._base.guard import require
from sheafops._base.host import Values, is_concrete, real_array
from sheafops._base.rules import constant, with_tangent
from sheafops.operators import Operator
from sheafops.solvers import ConvergenceError
from sheafops.solvers.time._problem import Field, noise

_MOST_STEPS = 100_000
# A step whose estimated error passes this share of the data's range has lost stability.
_LARGEST_ERROR = 0.05
_UNSTABLE = "the flow is unstable in steps of this length: lower dt, or leave it out to adapt them"


class Schedule(NamedTuple):
    """The start and length of each step, and the number of steps up to each wanted time."""

    starts: Float[np.ndarray, " steps"]
    lengths: Float[np.ndarray, " steps"]
    stops: Int[np.ndarray, "*times"]


_Inputs = tuple[Array, tuple[Field, Schedule]]
_Pair = tuple[Array, Array]


def plan(t: Values, dt: float) -> Schedule:
    """Equal steps of at most dt between each time and the next."""
    if not is_concrete(t):
        raise ValueError("fixed steps need known times: keep t out of jit, or leave out dt")
    times = np.asarray(real_array(t, "t"), np.float64)
    if np.any(times < 0):
        raise ValueError("t must not be negative: heat flows forwards from time 0")
    marks, where = np.unique(times, return_inverse=True)
    gaps = np.diff(marks, prepend=0)
    counts = np.ceil(gaps / dt * (1 - 1e-5))  # Rounding must not add a step.
    if counts.sum() > _MOST_STEPS:
        raise ValueError(f"t takes over {_MOST_STEPS} steps of dt={dt}: raise dt, or leave it out")
    counts = counts.astype(np.int32)
    lengths = np.repeat(gaps / np.maximum(counts, 1), counts)
    stops = np.cumsum(counts)[where].reshape(times.shape)
    return Schedule(np.cumsum(lengths) - lengths, lengths, np.asarray(stops))


def step_through(L: Operator | Callable[[Array], Operator], f0: Array, schedule: Schedule) -> Array:
    """The solution of f' = −L(f) at the schedule's times."""
    if is_concrete(f0):
        real_array(f0, "f0")
    f, stable = _integrate(L, f0, schedule)
    return require(f, ~stable, ConvergenceError, _UNSTABLE)


@eqx.filter_jit
def _integrate(
    L: Operator | Callable[[Array], Operator], f0: Array, schedule: Schedule
) -> tuple[Array, Array]:
    def slope(t: Array, f: Array) -> Array:
        return -(L if isinstance(L, Operator) else L(t))(f)

    y0 = f0.astype(jnp.promote_types(f0.dtype, jnp.float32))
    field = eqx.filter_closure_convert(slope, jnp.zeros((), y0.dtype), y0)
    y0 = with_tangent(y0, (y0, constant((field, schedule))), _checked_tangent)
    f, stable = _steps(field, y0, schedule)
    f = f.astype(f0.dtype)
    return f, stable & jnp.isfinite(f).all()


def _checked_tangent(y0: Array, inputs: _Inputs, tangents: _Inputs) -> Array:
    """Steps may be stable for a steady state and not for its perturbations, so try a rough one."""
    y0, (field, schedule) = constant(y0), inputs[1]
    size = jnp.maximum(jnp.ptp(y0, axis=0), jnp.max(jnp.abs(y0), axis=0) / 10)[None]
    _, stable = _steps(field, y0 + jnp.where(size > 0, size, 1) / 100 * noise(y0), schedule)
    return require(tangents[0], ~stable, ConvergenceError, _UNSTABLE)


def _steps(slope: Field, y0: Array, schedule: Schedule) -> tuple[Array, Array]:
    tableau = diffrax.Tsit5.tableau
    rows = np.stack([np.pad(row, (0, 7 - len(row))) for row in tableau.a_lower])
    starts, lengths, rows, fractions, error_weights = (
        jnp.asarray(a, y0.dtype) for a in (*schedule[:2], rows, tableau.c, tableau.b_error)
    )

    def step(state: _Pair, span: _Pair) -> tuple[_Pair, _Pair]:
        (f, first), (t, h) = state, span

        def advance(weights: Array, slopes: Array) -> Array:
            return h * jnp.tensordot(weights, slopes, 1, precision="highest")

        def stage(slopes: Array, i: Array) -> tuple[Array, None]:
            new = slope(t + fractions[i] * h, f + advance(rows[i], slopes))
            return jax.lax.dynamic_update_index_in_dim(slopes, new, i + 1, 0), None

        slopes, _ = jax.lax.scan(stage, jnp.broadcast_to(first, (7, *f.shape)), jnp.arange(6))
        end = f + advance(rows[-1], slopes)  # The last stage lies here, and starts the next step.
        error = jax.lax.stop_gradient(advance(error_weights, slopes))
        return (end, slopes[-1]), (end, jnp.max(jnp.abs(error), axis=0))

    first = slope(jnp.zeros((), y0.dtype), y0)
    _, (path, errors) = jax.lax.scan(step, (y0, first), (starts, lengths))
    moved = jnp.max(lengths, initial=0) * jnp.max(jnp.abs(first), axis=0)
    rounding = 1e3 * jnp.finfo(y0.dtype).eps * jnp.max(jnp.abs(y0), axis=0)
    allowed = _LARGEST_ERROR * (jnp.ptp(y0, axis=0) + moved) + rounding
    f = jnp.concatenate([y0[None], path])[schedule.stops]
    return f, jnp.all(errors <= allowed[None])
