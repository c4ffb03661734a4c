"""Implicit time stepping, for one channel, at a cost that does not depend on the stiffness.

A step's error counts for what will be left of it at the next wanted time. Otherwise rough data
would be followed through every scale down to the smallest cell, though diffusion forgets those.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from sheafops._base.rules import constant
from sheafops.operators.internal import Flat
from sheafops.solvers._system import System
from sheafops.solvers.time import _sdirk as sdirk
from sheafops.solvers.time._loops import while_loop
from sheafops.solvers.time._problem import (
    FEWEST_STEPS_IF_VARYING,
    NOT_FINITE,
    OK,
    OUT_OF_STEPS,
    Problem,
    Solution,
    follow_time,
    noise,
    normalized,
    rounding,
    shortest_step,
    signal,
)
from sheafops.solvers.time._resolvent import Key, holds, precondition, register

_SHIFT_RATIO = 8.0  # Steps within this ratio share a factorisation.
_LONG = 1 / 24  # The shift that suits the last steps, as a share of the whole time.
_SLOW = 16  # More iterations than this ask for a new Jacobian.
_LEFTOVER = 20  # How much the later stages may magnify what an iteration leaves.
_NOISE = 16  # The rounding errors that a step leaves in its error estimate.


class _Control(NamedTuple):
    """What one attempt hands to the next. None of it is differentiated."""

    t: Array
    h: Array  # The length proposed for the next step; 0 leaves the choice open.
    slope: Flat
    anchor: tuple[Array, Flat]  # The t and y whose Jacobian preconditions the stages.
    key: Key  # That Jacobian's, or zeros until it is factorised.
    allowed: Array  # The error that the last step could afford.
    mode: Flat | None  # The fastest growing perturbation, in a differentiated run.
    steps: Array
    status: Array


class _Point(NamedTuple):
    y: Flat
    control: _Control
    meter: Array | None


def march(problem: Problem, jacobian: sdirk.Jacobian, differentiated: bool) -> Solution:
    fixed, rest = eqx.partition(constant((problem, jacobian)), eqx.is_array)

    @jax.jit
    @jax.custom_batching.sequential_vmap  # Each member of a batch needs factors of its own.
    def attempt(
        fixed: tuple[Problem, sdirk.Jacobian], old: _Control, y: Flat, target: Array
    ) -> tuple[_Control, sdirk.Stages]:
        def idle() -> tuple[_Control, sdirk.Stages]:
            return old, jnp.zeros((5, *y.shape), y.dtype)

        work = functools.partial(_attempt, *eqx.combine(fixed, rest), old, y, target)
        return jax.lax.cond(_is_running(old, target), work, idle)

    def reach(point: _Point, span: Array) -> tuple[_Point, Array]:
        # The derivative in time comes from stretching the steps: −L(y) would magnify y's rounding.
        (start, stop), (since, target) = span, constant(span)
        stretch = (stop - start) / jnp.where(target > since, target - since, 1)

        def step(old: _Point) -> _Point:
            control, moves = attempt(fixed, *constant((old.control, old.y)), target)
            y = old.y + moves[-1]
            if differentiated:
                t, h = start + stretch * (old.control.t - since), control.t - old.control.t
                y = sdirk.result(problem.field, jacobian, t, stretch * h, old.y, moves)
            share = (control.t / constant(problem.times[-1])) ** 0.25
            return _Point(y, control, problem.meter.step(old.meter, share))

        point = while_loop(
            lambda point: _is_running(point.control, target),
            step,
            point._replace(control=point.control._replace(steps=zero)),
            bound=problem.max_steps,
            levels=3,
            reversible=differentiated,
        )
        if differentiated:
            gap = jnp.where(target > since, 0, stop - start)
            point = point._replace(y=follow_time(problem.field, start, point.y, gap))
        return point, point.y

    y0, zero = constant(problem.y0), jnp.zeros((), jnp.int32)
    t0, mode = jnp.zeros((), y0.dtype), noise(y0) if differentiated else None
    status = jnp.where(jnp.isfinite(constant(problem.field)(t0, y0)).all(), zero, NOT_FINITE)
    h = t0 if problem.dt0 is None else constant(problem.dt0)
    key, allowed = jnp.zeros(2, jnp.uint32), t0 + jnp.inf
    control = _Control(t0, h, jnp.zeros_like(y0), (t0, y0), key, allowed, mode, zero, status)
    spans = jnp.stack([jnp.append(t0, problem.times[:-1]), problem.times], axis=1)
    last, ys = jax.lax.scan(reach, _Point(problem.y0, control, problem.meter.init()), spans)
    problem.meter.close(last.meter)
    return ys, last.control.status


def _is_running(control: _Control, target: Array) -> Array:
    return (control.t < target) & (control.status == OK)


def _attempt(
    problem: Problem, jacobian: sdirk.Jacobian, old: _Control, y: Flat, target: Array
) -> tuple[_Control, sdirk.Stages]:
    """Try one step towards `target`. If it is not accurate enough, t stays and the moves are 0."""
    fraction, shortest = 2 * _tolerance(problem) ** 0.25, shortest_step(old.t)
    h = jnp.where(old.h > 0, old.h, 2 * _tolerance(problem) * target)
    if problem.varying:
        h = jnp.minimum(h, problem.times[-1] / FEWEST_STEPS_IF_VARYING)
    if old.mode is not None:  # Equal steps of this length suit every mode that decays.
        h = jnp.minimum(h, fraction / 4 * target)
    left = target - old.t
    h = jnp.maximum(left / jnp.maximum(jnp.ceil(left / h / 1.05), 1), shortest)
    t = jnp.where(h < left, old.t + h, target)

    blurred = functools.partial(_blurred, jacobian, *old.anchor)
    key = jax.lax.cond(holds(old.key), lambda: old.key, lambda: register(blurred()))
    sigma = _shift(sdirk.GAMMA * h, problem)
    smooth, floor = functools.partial(precondition, key, sigma), _NOISE / 4 * rounding(y)[0]

    def allowed(move: Flat) -> Array:
        return jnp.minimum(old.allowed / (5 * _LEFTOVER), jnp.abs(move).max() / 50) + floor

    step = old.t, t - old.t, y
    moves, leftover, count = sdirk.find_stages(problem, smooth, *step, old.slope, allowed)
    error = sdirk.combine(sdirk.ERROR, moves)
    if problem.varying:
        error += _unsampled(problem, *step)
    error = smooth(error) + _LEFTOVER * leftover
    ratio, affordable = _judge(problem, key, error, y, moves[-1], h, t, target)
    mode = old.mode
    if mode is not None:  # A mode that grows must be followed even if the solution lacks it.
        mode, gains = jax.lax.scan(lambda v, _: _power(smooth(v), v), mode, length=4)
        ratio = jnp.maximum(ratio, (jnp.maximum(1 - 1 / gains[-1], 0) * h / sigma / fraction) ** 4)

    ratio = jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
    # A jump in the operator can only be located to the resolution of t.
    keep = ratio <= jnp.where(h <= shortest, 1e3, 1)
    most = jnp.where(keep, jnp.where(count > _SLOW, 1.5, 8), 0.8)
    proposal = h * jnp.clip(0.95 * ratio ** (-1 / 4), 0.2, most)
    proposal = jnp.where(keep & (t == target), jnp.maximum(proposal, old.h), proposal)
    slope = jnp.where(keep, sdirk.combine(sdirk.LAST_SLOPE, moves) / (t - old.t), old.slope)
    t, moves = jnp.where(keep, t, old.t), jnp.where(keep, moves, 0)
    is_stale = (count > _SLOW) | (~keep & leftover.any())
    anchor, key = jax.tree.map(
        functools.partial(jnp.where, is_stale), ((t, y + moves[-1]), 0 * key), (old.anchor, key)
    )
    exhausted = (old.steps + 1 >= problem.max_steps) & (t < target)
    stuck = ~keep & (h <= shortest)
    status = jnp.where(stuck, NOT_FINITE, jnp.where(exhausted, OUT_OF_STEPS, old.status))
    affordable = jnp.where(jnp.isfinite(affordable), affordable, old.allowed)
    return _Control(t, proposal, slope, anchor, key, affordable, mode, old.steps + 1, status), moves


def _tolerance(problem: Problem) -> Array:
    """The error estimate is that of a cruder method. This gives explicit steps' final error."""
    return jnp.minimum(250 * problem.rtol, 3 * problem.rtol ** (2 / 3))


def _shift(length: Array, problem: Problem) -> Array:
    """The nearest of the few shifts that are factorised."""
    top = _LONG * problem.times[-1]
    return top * _SHIFT_RATIO ** jnp.round(jnp.log(length / top) / jnp.log(_SHIFT_RATIO))


def _blurred(jacobian: sdirk.Jacobian, t: Array, y: Flat) -> System:
    """The mean of the Jacobians on two sides of y.

    Where y is flat, a Finsler Laplacian has another Jacobian for each direction. That of the
    direction which rounding picks may be far too small for the rest, and the iteration diverges.
    """
    shake = 1e-3 * jnp.ptp(y) * noise(y)
    sides = jacobian(t, y + shake), jacobian(t, y - shake)
    return jax.tree.map(lambda a, b: (a + b) / 2 if eqx.is_inexact_array(a) else a, *sides)


def _judge(
    problem: Problem, key: Key, error: Flat, y: Flat, move: Flat, h: Array, t: Array, target: Array
) -> tuple[Array, Array]:
    """The error over what is allowed, and the error that would have been just allowed."""
    y, moved = y + move, jnp.abs(move).max(axis=0)
    reach = problem.times[-1] / h * moved

    def ratio(error: Flat, y: Flat, moved: Array) -> Array:
        least = problem.least_error + _NOISE * rounding(y)
        return jnp.abs(error).max() / (least + _tolerance(problem) * signal(y, reach, moved))[0]

    # These resolvents damp less than a linear flow will. A nonlinear one may turn the error into a
    # displacement, which shrinks only as √t beside the solution, so the discount is limited.
    long, pair = _shift(_LONG * target, problem), jnp.concatenate([error, y], axis=1)
    count = jnp.minimum((target - t) / long, 2).astype(int)
    pair = jax.lax.fori_loop(0, count, lambda _, v: precondition(key, long, v), pair)
    later = ratio(pair[:, :1], pair[:, 1:], jnp.zeros_like(moved))
    now = ratio(error, y, jnp.minimum(moved, jnp.abs(y).max()))
    worst = jnp.maximum(later, now * jnp.minimum(jnp.sqrt(t / target), 0.1))
    return worst, jnp.abs(error).max() / worst


def _unsampled(problem: Problem, t: Array, h: Array, y: Flat) -> Flat:
    """The stages miss or underrate a jump of the operator. A fourth difference sees it."""
    fractions = jnp.linspace(0, 1, 5, dtype=t.dtype)
    slopes = jax.lax.map(lambda c: problem.field(t + c * h, y), fractions)
    return 10 * h * sdirk.combine(jnp.array([1, -4, 6, -4, 1]), slopes - slopes[0])


def _power(image: Flat, v: Flat) -> tuple[Flat, Array]:
    gain = jnp.abs(image).max()
    return jnp.where(jnp.isfinite(gain), normalized(image), v), gain
