"""Explicit time stepping: Chebyshev steps under error control relative to the data.

`diffrax.diffeqsolve` offers either forward mode or cheap reverse mode, and its controllers know
neither the stability limit nor the rounding noise of a step. So this drives the solver itself,
with plain loops until it is differentiated and with checkpointed ones from then on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from sheafops._base.rules import constant
from sheafops.solvers.time import _chebyshev as rkc
from sheafops.solvers.time import _growth
from sheafops.solvers.time._loops import while_loop
from sheafops.solvers.time._problem import (
    FEWEST_STEPS_IF_VARYING,
    NOT_FINITE,
    OK,
    OUT_OF_STEPS,
    Problem,
    Solution,
    follow_time,
    rounding,
    shortest_step,
    signal,
)

_NOISE = 128  # The most rounding errors that a stiff step leaves in its error estimate.


class _Point(NamedTuple):
    t: Array
    y: Array
    state: rkc.State
    h: Array  # The length proposed for the next step; 0 leaves the choice open.
    steps: Array
    status: Array
    meter: Array | None
    growth: _growth.Growth | None  # Only a differentiated run has it.


def march(problem: Problem, solver: rkc.Chebyshev, differentiated: bool) -> Solution:
    atol = problem.least_error

    def reach(point: _Point, time: Array) -> tuple[_Point, Array]:
        target = constant(time)
        point = while_loop(
            lambda point: (point.t < target) & (point.status == OK),
            lambda point: _attempt(problem, solver, point, target, atol),
            point._replace(steps=zero),
            bound=problem.max_steps,
            levels=3,
            reversible=differentiated,
        )
        if not differentiated:
            return point, point.y
        return point, follow_time(problem.field, point.t, point.y, time - target)

    t0, zero = jnp.zeros((), problem.y0.dtype), jnp.zeros((), jnp.int32)
    state = rkc.start(problem.field, t0, problem.y0)
    status = jnp.where(jnp.all(jnp.isfinite(state.slope)), zero, NOT_FINITE)
    h = t0 if problem.dt0 is None else constant(problem.dt0)
    growth = _growth.start(problem.y0) if differentiated else None
    first = _Point(t0, problem.y0, state, h, zero, status, problem.meter.init(), growth)
    last, ys = jax.lax.scan(reach, first, problem.times)
    problem.meter.close(last.meter)
    return ys, last.status


def _attempt(
    problem: Problem, solver: rkc.Chebyshev, old: _Point, target: Array, atol: Array
) -> _Point:
    """Try one step towards `target`, and keep it if it is accurate enough."""
    rtol, end = constant((problem.rtol, problem.times[-1]))
    state = rkc.track_radius(solver, problem.field, old.t, old.y, old.state)
    fraction, growth, shortest = _fraction(rtol), old.growth, shortest_step(old.t)
    h = jnp.where(old.h > 0, old.h, fraction * jnp.minimum(1 / state.radius, end))
    if problem.varying:
        h = jnp.minimum(h, end / FEWEST_STEPS_IF_VARYING)
    if growth is not None:
        # Derivatives hold modes that the solution lacks: resolve all that have not yet decayed.
        growth = _growth.track(problem, old.t, old.y, state, growth)
        h = jnp.minimum(
            h, fraction * jnp.minimum(2 * (old.t + 1 / state.radius), 0.5 / growth.rate)
        )
    h = jnp.maximum(jnp.minimum(h, rkc.longest_step(solver, state)), shortest)
    t = constant(jnp.minimum(old.t + h, target))
    y, error, new = rkc.advance(solver, problem.field, old.t, t, old.y, state, growth is not None)

    measured = constant((old, old._replace(t=t, y=y, state=new), error))
    ratio, proposal = _judge(*measured, end, rtol, atol)
    # A jump in the operator can only be located to the resolution of t.
    keep = ratio <= jnp.where(h <= shortest, 1e3, 1)
    proposal = jnp.where(keep & (t == target), jnp.maximum(proposal, h), proposal)
    # A retry must be shorter even when rounding t has lengthened the step.
    proposal = jnp.maximum(jnp.where(keep, proposal, jnp.minimum(proposal, 0.85 * h)), shortest)
    stuck = ~keep & (h <= shortest)
    t, y, state = jax.tree.map(
        lambda a, b: jnp.where(keep, a, b), (t, y, new), (old.t, old.y, state)
    )
    exhausted = (old.steps + 1 >= problem.max_steps) & (t < target)
    status = jnp.where(stuck, NOT_FINITE, jnp.where(exhausted, OUT_OF_STEPS, old.status))
    state = rkc.distrust_radius(state, ratio > 4)
    meter = problem.meter.step(old.meter, jnp.sqrt(t / end))  # Work grows about as √t.
    return _Point(t, y, state, proposal, old.steps + 1, status, meter, growth)


def _judge(
    old: _Point, new: _Point, error: Array, end: Array, rtol: Array, atol: Array
) -> tuple[Array, Array]:
    """The error over what is allowed (infinite for NaN), and the length of the next step."""
    h, radius, rounded = new.t - old.t, new.state.radius, rounding(old.y)
    size, moved, speed, error = (
        jnp.abs(a).max(axis=0) for a in (old.y, new.y - old.y, new.state.slope, error)
    )
    scale = signal(old.y, end * speed, moved)
    allowed = atol + rtol * scale + rounded * jnp.clip(4 * h * radius, 1 / 16, _NOISE)
    ratio = jnp.max(error / allowed)
    ratio = jnp.where(jnp.isfinite(ratio + jnp.max(moved)), ratio, jnp.inf)
    proposal = h * jnp.clip(0.85 * ratio ** (-1 / 3), 0.1, 5)

    # Where rounding could hide the estimate, keep to steps that resolve any mode still alive, as
    # finely as the precision of the signal deserves.
    fraction = jnp.maximum(_fraction(rtol), jnp.sqrt((rounded + atol) / scale))
    safe = fraction * jnp.minimum(new.t, h * (size + rounded) / moved)
    is_hidden = _NOISE * rounded > atol + rtol * scale
    safe = jnp.min(jnp.where(is_hidden & (scale > 0), safe, jnp.inf))
    return ratio, jnp.fmin(proposal, jnp.maximum(safe, 0.25 / radius))


def _fraction(rtol: Array) -> Array:
    """The fraction of its time scale by which a mode can advance in a step, within tolerance."""
    return 2 * rtol ** (1 / 3)
