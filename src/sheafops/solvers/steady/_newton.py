"""Newton's method for L(x) = b on the free coordinates, with implicit derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sheafops.operators import Operator
from sheafops.operators.internal import Flat, evaluate
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._rules import constant, with_tangent
from sheafops.solvers._system import System, magnitudes, on_host, times
from sheafops.solvers.host._inverse import Square
from sheafops.solvers.steady import _pinv

RUNNING, SOLVED, INCOMPATIBLE, FAILED = range(4)
_MOST_TRIALS = 60


class _State(NamedTuple):
    x: Flat
    count: Array
    status: Array
    shortest: Array  # The shortest Newton step so far, and the number of steps since.
    idle: Array


class _Equation(NamedTuple):
    """L(x) = b in one channel. The body of `system` is a typical Jacobian of L."""

    apply: Callable[[Flat], Flat]
    jacobian: Callable[[Flat], Operator]
    system: System
    b: Flat
    fixed: Flat
    guess: Flat


@eqx.filter_jit
def newton(
    system: System, b: Flat, fixed: Flat, guess: Flat, max_steps: Any, guessed: Any
) -> tuple[Flat, Array]:
    """The solution that agrees with `fixed` off the free coordinates, and each channel's status.

    It starts from `fixed + guess`. Unless that is `guessed`, the first two steps use a linear
    operator like this one: to extend the fixed values, and then to answer the right-hand side.
    """
    # This exposes to differentiation the arrays that lifted functions close over.
    apply = eqx.filter_closure_convert(lambda x: evaluate(system.body, x), fixed[:, :1])
    jacobian = eqx.filter_closure_convert(lambda x: system.body.jacobian(x), fixed[:, :1])

    def channel(columns: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        b, fixed, guess = (column[:, None] for column in columns)
        typical = _typical_jacobian(*constant((jacobian, fixed + guess)))
        equation = _Equation(apply, jacobian, system.with_body(typical), b, fixed, guess)
        x, status = _root(constant(equation), max_steps, guessed)
        return with_tangent(x, equation, _tangent)[:, 0], status

    x, status = jax.lax.map(channel, (b.T, fixed.T, guess.T))
    return x.T, status


def _root(equation: _Equation, max_steps: Any, guessed: Any) -> tuple[Flat, Array]:
    system, b, start = equation.system, equation.b, equation.fixed + equation.guess
    typical, eps = system.body, float(jnp.finfo(start.dtype).eps)

    def residual(x: Flat) -> Flat:
        return system.masked(b - equation.apply(x))

    def advance(state: _State) -> _State:
        x, extending = state.x, (state.count == 0) & ~guessed
        rough = extending | ((state.count == 1) & ~guessed & b.any())
        jacobian = system.with_body(_safe_jacobian(equation, x, rough))
        r = jnp.where(extending, -evaluate(typical, x), residual(x))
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


def _tangent(x: Flat, equation: _Equation, change: _Equation) -> Flat:
    """The implicit function theorem."""
    system = equation.system
    jacobian = system.with_body(_safe_jacobian(equation, x, False))
    dx = jnp.zeros_like(x) if change.fixed is None else change.fixed - system.masked(change.fixed)
    force = (0 if change.b is None else change.b) - evaluate(jacobian.body, dx)
    if jax.tree.leaves(change.apply):
        force -= eqx.filter_jvp(lambda apply: apply(x), (equation.apply,), (change.apply,))[1]
    dx += _pinv.solve(jacobian, force)[0]
    # Of many solutions, the one nearest to the guess is found: it moves with that and the weights.
    drifts = [] if change.guess is None else [change.guess]
    if change.system.source is not None and system.source is not None:
        drifts.append(times(equation.guess - x, change.system.source / system.source))
    return dx + _pinv.residual(jacobian.adjoint(), sum(drifts[1:], drifts[0])) if drifts else dx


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


def _typical_jacobian(jacobian: Callable[[Flat], Operator], start: Flat) -> Operator:
    """The Jacobian at a small, rough cochain, where no slope vanishes or has saturated."""
    size = jnp.abs(start).max()
    bits = jnp.arange(1, start.size + 1, dtype=np.uint32)
    for _ in range(3):  # A hash, which compiles far faster than jax.random.
        bits = (bits ^ (bits >> 15)) * np.uint32(2654435761)
    noise = (bits.astype(start.dtype).reshape(start.shape) / 2.0**32 - 0.5) / 32
    return jacobian(jnp.where(size > 0, size, 1) * noise)


def _safe_jacobian(equation: _Equation, x: Flat, replace: Any) -> Operator:
    """The Jacobian at x, with slopes that vanish or blow up drawn towards typical ones.

    The p-Laplacian has one or the other wherever x is flat.
    """

    def blend(rule: Any) -> Operator:
        def leaf(own: Any, other: Any) -> Any:
            return rule(own, other).astype(own.dtype) if eqx.is_inexact_array(own) else own

        return jax.tree.map(leaf, jacobian, typical)

    system, typical, jacobian = equation.system, equation.system.body, equation.jacobian(x)
    finite = blend(lambda own, _: jnp.where(jnp.isfinite(own), own, 0))
    ours, theirs = (jnp.sum(x * times(system.source, evaluate(op, x))) for op in (finite, typical))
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
