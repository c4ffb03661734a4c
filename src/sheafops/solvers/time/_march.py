"""The default time stepping: Chebyshev steps under error control relative to the data.

`diffrax.diffeqsolve` offers either forward mode or cheap reverse mode, and its controllers know
neither the stability limit nor the rounding noise of a step. So the default drives the solver
itself, with plain loops until it is differentiated and with checkpointed ones from then on.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from sheafops.solvers._rules import zero_to_order
from sheafops.solvers.time import _chebyshev as rkc
from sheafops.solvers.time._loops import while_loop

OK, OUT_OF_STEPS, NOT_FINITE, GAVE_UP, BAD_TIME, BAD_START = range(6)

_FEWEST_STEPS_IF_VARYING = 32
_NOISE = 128  # The most rounding errors that a stiff step leaves in its error estimate.


class Problem(eqx.Module):
    """y' = field(t, y) from y0 at time 0, wanted at the ascending `times`."""

    field: rkc.Field
    y0: Array
    times: Array
    solver: Any  # `march` takes only `Chebyshev`.
    rtol: Array
    atol: Array
    dt0: Array | None
    meter: diffrax.AbstractProgressMeter
    max_steps: int = eqx.field(static=True)
    space_axes: tuple[int, ...] = eqx.field(static=True)
    varying: bool = eqx.field(static=True)


class _Point(NamedTuple):
    t: Array
    y: Array
    state: rkc.State
    h: Array  # The length proposed for the next step; 0 leaves the choice open.
    steps: Array
    status: Array
    meter: Any


@eqx.filter_custom_jvp
def march(problem: Problem) -> tuple[Array, Array]:
    """The solution at each time, and a status."""
    return _march(problem, reversible=False)


@march.def_jvp
def _march_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Any, Any]:
    return eqx.filter_jvp(functools.partial(_march, reversible=True), primals, tangents)


def _march(problem: Problem, reversible: bool) -> tuple[Array, Array]:
    size = jnp.max(jnp.abs(problem.y0), axis=problem.space_axes)
    # A solution that decays to nothing is not followed to full relative accuracy for ever.
    atol = jax.lax.stop_gradient(problem.atol + 1e-8 * problem.rtol * size)

    def reach(point: _Point, time: Array) -> tuple[_Point, Array]:
        target = jax.lax.stop_gradient(time)
        point = while_loop(
            lambda point: (point.t < target) & (point.status == OK),
            lambda point: _attempt(problem, point, target, atol, reversible),
            point._replace(steps=zero),
            bound=problem.max_steps,
            levels=3,
            reversible=reversible,
        )
        if not reversible:
            return point, point.y
        return point, follow_time(problem.field, point.t, point.y, point.state.slope, time - target)

    t0, zero = jnp.zeros((), problem.y0.dtype), jnp.zeros((), jnp.int32)
    state = rkc.start(problem.field, t0, problem.y0)
    status = jnp.where(jnp.all(jnp.isfinite(state.slope)), zero, NOT_FINITE)
    h = t0 if problem.dt0 is None else jax.lax.stop_gradient(problem.dt0)
    first = _Point(t0, problem.y0, state, h, zero, status, problem.meter.init())
    last, ys = jax.lax.scan(reach, first, problem.times)
    problem.meter.close(last.meter)
    return ys, last.status


def follow_time(field: rkc.Field, t: Array, y: Array, slope: Array, dt: Array) -> Array:
    """A midpoint step of length dt = 0, which carries the first two derivatives in time."""
    refusal = "diffuse has only two derivatives in t: for more, differentiate -L(f) instead"
    return y + dt * field(t + dt / 2, y + dt / 2 * slope) + zero_to_order(2, dt, refusal)


def _attempt(problem: Problem, old: _Point, target: Array, atol: Array, reversible: bool) -> _Point:
    """Try one step towards `target`, and keep it if it is accurate enough."""
    rtol, end = jax.lax.stop_gradient((problem.rtol, problem.times[-1]))
    state = rkc.track_radius(problem.solver, problem.field, old.t, old.y, old.state)
    fraction, info = _fraction(rtol), jnp.finfo(old.y.dtype)
    h = jnp.where(old.h > 0, old.h, fraction * jnp.minimum(1 / state.radius, end))
    if problem.varying:
        h = jnp.minimum(h, end / _FEWEST_STEPS_IF_VARYING)
    if reversible:
        # Derivatives hold modes that the solution lacks: resolve all that have not yet decayed.
        h = jnp.minimum(h, 2 * fraction * (old.t + 1 / state.radius))
    shortest = jnp.maximum(2 * info.eps * old.t, info.tiny / info.eps)
    h = jnp.maximum(jnp.minimum(h, rkc.longest_step(problem.solver, state)), shortest)
    t = jax.lax.stop_gradient(jnp.minimum(old.t + h, target))
    y, error, new = rkc.advance(problem.solver, problem.field, old.t, t, old.y, state, reversible)

    measured = jax.lax.stop_gradient((old, old._replace(t=t, y=y, state=new), error))
    ratio, proposal = _judge(problem.space_axes, *measured, end, rtol, atol)
    # A jump in the operator can only be located to the resolution of t.
    keep = ratio <= jnp.where(h <= shortest, 1e3, 1)
    proposal = jnp.where(keep & (t == target), jnp.maximum(proposal, h), proposal)
    # A retry must be shorter even when rounding t has lengthened the step.
    proposal = jnp.where(keep, proposal, jnp.minimum(proposal, 0.85 * h))
    stuck = ~keep & (h <= shortest)
    t, y, state = jax.tree.map(
        lambda a, b: jnp.where(keep, a, b), (t, y, new), (old.t, old.y, state)
    )
    exhausted = (old.steps + 1 >= problem.max_steps) & (t < target)
    status = jnp.where(stuck, NOT_FINITE, jnp.where(exhausted, OUT_OF_STEPS, old.status))
    state = rkc.distrust_radius(state, ratio > 4)
    meter = problem.meter.step(old.meter, jnp.sqrt(t / end))  # Work grows about as √t.
    return _Point(t, y, state, jnp.maximum(proposal, shortest), old.steps + 1, status, meter)


def _judge(
    axes: tuple[int, ...],
    old: _Point,
    new: _Point,
    error: Array,
    end: Array,
    rtol: Array,
    atol: Array,
) -> tuple[Array, Array]:
    """The error over what is allowed (infinite for NaN), and the length of the next step.

    In each channel the signal is what moves: the range of the values, or how far they would travel
    at their present speed if that is less. A steady background then hides nothing.
    """
    info, h, radius = jnp.finfo(old.y.dtype), new.t - old.t, new.state.radius
    high, low = jnp.max(old.y, axes), jnp.min(old.y, axes)
    size, moved = jnp.maximum(high, -low), jnp.max(jnp.abs(new.y - old.y), axes)
    speed = jnp.max(jnp.abs(new.state.slope), axes)
    signal = jnp.maximum(jnp.minimum(jnp.minimum(high - low, size), end * speed), moved)
    rounding = info.eps * size + info.tiny / info.eps
    allowed = atol + rtol * signal + rounding * jnp.clip(4 * h * radius, 1 / 16, _NOISE)
    ratio = jnp.max(jnp.max(jnp.abs(error), axes) / allowed)
    ratio = jnp.where(jnp.isfinite(ratio + jnp.max(moved)), ratio, jnp.inf)
    proposal = h * jnp.clip(0.85 * ratio ** (-1 / 3), 0.1, 5)

    # Where rounding could drown the estimate, keep to steps that resolve any mode still alive, as
    # finely as the precision of the signal deserves.
    fraction = jnp.maximum(_fraction(rtol), jnp.sqrt((rounding + atol) / signal))
    safe = fraction * jnp.minimum(new.t, h * (size + rounding) / moved)
    drowned = _NOISE * rounding > atol + rtol * signal
    safe = jnp.min(jnp.where(drowned & (signal > 0), safe, jnp.inf))
    return ratio, jnp.fmin(proposal, jnp.maximum(safe, 0.25 / radius))


def _fraction(rtol: Array) -> Array:
    """The fraction of its time scale by which a mode can advance in a step, within tolerance."""
    return 2 * rtol ** (1 / 3)
