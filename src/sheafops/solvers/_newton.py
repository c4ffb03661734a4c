"""Newton's method for L(x) = b on the free coordinates, with implicit derivatives."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sheafops.operators._operator import Flat, Operator
from sheafops.solvers import _pinv
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._inverse import Square
from sheafops.solvers._system import System, magnitudes, on_host, times

RUNNING, SOLVED, INCOMPATIBLE, FAILED = range(4)
_MOST_TRIALS = 60


class _State(NamedTuple):
    x: Flat
    count: Array
    status: Array
    shortest: Array  # The shortest Newton step so far, and the number of steps since.
    idle: Array


@eqx.filter_jit
def newton(
    system: System, b: Flat, start: Flat, max_steps: Any, guessed: Any
) -> tuple[Flat, Array]:
    """The solution that agrees with `start` off the free coordinates, and each channel's status.

    Unless `start` is `guessed`, the first two steps use a linear operator like this one: to extend
    the fixed values, and then to answer the right-hand side.
    """

    def channel(columns: tuple[Array, Array]) -> tuple[Array, Array]:
        x, status = _root((system, *(column[:, None] for column in columns)), max_steps, guessed)
        return x[:, 0], status

    x, status = jax.lax.map(channel, (b.T, start.T))
    return x.T, status


@eqx.filter_custom_jvp
def _root(problem: tuple[System, Flat, Flat], max_steps: Any, guessed: Any) -> Any:
    system, b, start = problem
    typical, eps = _typical_jacobian(system, start), float(jnp.finfo(start.dtype).eps)

    def residual(x: Flat) -> Flat:
        return system.masked(b - system.body._apply(x))

    def advance(state: _State) -> _State:
        x, extending = state.x, (state.count == 0) & ~guessed
        rough = extending | ((state.count == 1) & ~guessed & b.any())
        jacobian = system.with_body(_safe_jacobian(system, x, typical, rough))
        r = jnp.where(extending, -typical._apply(x), residual(x))
        like = jax.ShapeDtypeStruct(x.shape, x.dtype), jax.ShapeDtypeStruct((), np.int32)
        step, verdict = on_host(functools.partial(_step, eps), like, jacobian, r, x, b)
        length = jnp.abs(step).max()
        idle = jnp.where(length < 0.8 * state.shortest, 0, state.idle + 1)
        # Small residuals do not make x accurate, so go on until the steps stop shrinking.
        settled = (length <= 2 * eps * jnp.abs(x).max()) | (idle >= 3) | (verdict == FAILED)
        status = jnp.where(settled & ~rough, verdict, RUNNING)
        dual = times(system.source, step / jnp.where(length > 0, length, 1))
        scale = _line_search(lambda t: jnp.sum(dual * residual(x + t * step)), x.dtype)
        x = jnp.where(status == RUNNING, x + jnp.where(extending, 1, scale) * step, x)
        shortest = jnp.where(rough, jnp.inf, jnp.minimum(length, state.shortest))
        return _State(x, state.count + 1, status, shortest, idle)

    zero = jnp.zeros((), np.int32)
    state = jax.lax.while_loop(
        lambda state: (state.status == RUNNING) & (state.count < max_steps),
        advance,
        _State(start, zero, zero + RUNNING, jnp.full((), jnp.inf, start.dtype), zero),
    )
    return state.x, state.status


@_root.def_jvp
def _root_jvp(primals: Any, tangents: Any) -> Any:
    ((system, _, start), _, _), ((change, db, dstart), _, _) = primals, tangents
    x, status = _root(*primals)
    typical = _typical_jacobian(system, jax.lax.stop_gradient(start))
    jacobian = system.with_body(_safe_jacobian(system, x, typical, False))
    dx = jnp.zeros_like(x) if dstart is None else dstart - system.masked(dstart)
    force = (0 if db is None else db) - jacobian.body._apply(dx)
    if jax.tree.leaves(change.body):
        force -= eqx.filter_jvp(lambda body: body._apply(x), (system.body,), (change.body,))[1]
    dx += _pinv.solve(jacobian, force)[0]
    if change.source is not None:  # New weights change which solution has the least norm.
        dx -= _pinv.residual(jacobian.adjoint(), times(x, change.source / system.source))
    return (x, status), (dx, None)


def _step(eps: float, jacobian: System, r: np.ndarray, x: np.ndarray, b: np.ndarray) -> Any:
    """The Newton step, and whether the residual is down to what rounding x would leave."""
    step = np.zeros_like(x)
    if not np.isfinite(r).all():
        return step, FAILED
    if not r.any():
        return step, SOLVED
    try:
        assembled = jacobian.assemble()
        matrix, roots, _, kept, precision, _ = assembled
        solution, rest = Square(assembled, 1e-7).split(roots * r[kept])
    except (ConvergenceError, ValueError):
        return step, FAILED
    step[kept] = solution / roots
    size = np.linalg.norm(roots * b[kept])
    floor = 16 * eps * (size + np.abs(x).max() * np.linalg.norm(magnitudes(matrix) @ roots))
    if np.linalg.norm(roots * r[kept] - rest) > floor:
        return step, RUNNING
    compatible = np.linalg.norm(rest) <= floor + max(eps, precision) ** 0.6 * size
    return step, SOLVED if compatible else INCOMPATIBLE


def _typical_jacobian(system: System, start: Flat) -> Operator:
    """The Jacobian at a small, rough cochain, where no slope vanishes or has saturated."""
    size = jnp.abs(start).max()
    bits = jnp.arange(1, start.size + 1, dtype=np.uint32)
    for _ in range(3):  # A hash, which compiles far faster than jax.random.
        bits = (bits ^ (bits >> 15)) * np.uint32(2654435761)
    noise = (bits.astype(start.dtype).reshape(start.shape) / 2.0**32 - 0.5) / 32
    return system.body._jacobian(jnp.where(size > 0, size, 1) * noise)


def _safe_jacobian(system: System, x: Flat, typical: Operator, replace: Any) -> Operator:
    """The Jacobian at x, with slopes that vanish or blow up drawn towards `typical` ones.

    The p-Laplacian has one or the other wherever x is flat.
    """

    def blend(rule: Any) -> Operator:
        def leaf(own: Any, other: Any) -> Any:
            return rule(own, other).astype(own.dtype) if eqx.is_inexact_array(own) else own

        return jax.tree.map(leaf, jacobian, typical)

    jacobian = system.body._jacobian(x)
    finite = blend(lambda own, _: jnp.where(jnp.isfinite(own), own, 0))
    ours, theirs = (jnp.sum(x * times(system.source, op._apply(x))) for op in (finite, typical))
    ratio = jax.lax.stop_gradient(jnp.abs(ours / theirs))
    ratio = jnp.where(jnp.isfinite(ratio) & (ratio > 0), ratio, 1)
    steepest = float(jnp.finfo(x.dtype).eps) ** -0.5

    def safe(own: Array, other: Array) -> Array:
        scale = ratio.astype(own.dtype)
        most = steepest * jnp.maximum(scale, 1)
        tame = jnp.abs(own) <= 100 * most * jnp.abs(other).max(initial=0)
        stiff = jnp.where(jnp.isfinite(own), most, steepest * scale) * other
        mended = jnp.where(tame, own + 1e-11 * scale * other, stiff)
        return jnp.where(replace, other, jnp.where(own == other, own, mended))

    return blend(safe)


def _line_search(slope: Any, dtype: Any) -> Array:
    """A step t at which `slope` has nearly vanished: the least energy, if L is a gradient.

    The step grows from 1 until the sign changes, and is then refined by the method of false
    position, kept away from the ends of the bracket.
    """

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, done, *_ = state
        return ~done & (count < _MOST_TRIALS)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, t, initial, low, at_low, high, at_high = state
        value = slope(t)
        initial = jnp.where(count == 0, value, initial)
        value = jnp.where(count == 0, 1, value / initial)
        done = (initial == 0) | (jnp.abs(value) <= 0.1) | (high - low <= 0.02 * low)
        short = value > 0
        low, at_low = jnp.where(short, t, low), jnp.where(short, value, at_low)
        high, at_high = jnp.where(short, high, t), jnp.where(short, at_high, value)
        share = jnp.clip(jnp.nan_to_num(at_low / (at_low - at_high)), 0.1, 0.9)
        inside = low + share * (high - low)
        trial = jnp.where(jnp.isinf(high), jnp.maximum(1, 4 * low), inside)
        return count + 1, done, jnp.where(done, t, trial), initial, low, at_low, high, at_high

    numbers = (jnp.asarray(value, dtype) for value in (0, 1, 0, 1, jnp.inf, -1))
    _, done, t, *_ = jax.lax.while_loop(
        unfinished, refine, (jnp.int32(0), jnp.array(False), *numbers)
    )
    return jnp.where(done, t, 1)
