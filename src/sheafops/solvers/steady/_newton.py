"""Newton's method for L(x) = b on the free coordinates, with implicit derivatives.

Optimistix's root finders will not serve: they take full steps, which diverge on a p-Laplacian, and
have no remedy for a Jacobian that vanishes or blows up where x is flat.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike

from sheafops._base.host import Numbers, array_module
from sheafops._base.rules import constant, with_tangent
from sheafops.operators import Operator
from sheafops.operators.internal import Flat, evaluate, has_matrix, product_of, scaling, sum_of
from sheafops.solvers._callback import on_host
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._system import System, times
from sheafops.solvers.host._inverse import Square
from sheafops.solvers.host._matrices import magnitudes
from sheafops.solvers.matrix_free._least_squares import least_squares
from sheafops.solvers.matrix_free._probes import lengths, noise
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
    system: System,
    b: Flat,
    fixed: Flat,
    guess: Flat,
    max_steps: ArrayLike,
    guessed: np.bool_ | Array,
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
        typical = constant(jacobian)(_rough_like(constant(fixed + guess)))
        equation = _Equation(apply, jacobian, system.with_body(typical), b, fixed, guess)
        x, status = _root(constant(equation), max_steps, guessed)
        return with_tangent(x, equation, _tangent)[:, 0], status

    x, status = jax.lax.map(channel, (b.T, fixed.T, guess.T))
    return x.T, status


def _root(
    equation: _Equation, max_steps: ArrayLike, guessed: np.bool_ | Array
) -> tuple[Flat, Array]:
    system, b, start = equation.system, equation.b, equation.fixed + equation.guess
    typical, eps = system.body, float(jnp.finfo(start.dtype).eps)

    def residual(x: Flat) -> Flat:
        return system.masked(b - equation.apply(x))

    def advance(state: _State) -> _State:
        x, extending = state.x, (state.count == 0) & ~guessed
        rough = extending | ((state.count == 1) & ~guessed & b.any())
        jacobian = system.with_body(_safe_jacobian(equation, x, rough))
        r = jnp.where(extending, -evaluate(typical, x), residual(x))
        step, verdict = _step(jacobian, r, x, b)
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


def _step(jacobian: System, r: Flat, x: Flat, b: Flat) -> tuple[Flat, Array]:
    """The Newton step, and whether the residual is down to what rounding x would leave."""
    eps = float(jnp.finfo(x.dtype).eps)
    if jacobian.is_small or has_matrix(jacobian.body):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype), jax.ShapeDtypeStruct((), np.int32)
        return on_host(functools.partial(_step_on_host, eps), like, jacobian.tabulated(), r, x, b)

    def length(v: Flat) -> Array:
        return lengths(times(jacobian.target, jacobian.masked(v), 0.5))[0]

    step, rest, converged = least_squares(jacobian, r, square=True)
    reach = 4 * jnp.abs(x).max() * length(jacobian.apply(noise(x.shape, x.dtype)))
    verdict = _verdict(eps, jacobian.precision, length(b), reach, length(r - rest), length(rest))
    # An inexact step may still lead downhill, but it proves nothing about the rest.
    verdict = jnp.where(converged | (verdict == SOLVED), verdict, RUNNING)
    is_finite = jnp.isfinite(r).all() & jnp.isfinite(step).all()
    return jnp.where(is_finite, step, 0), jnp.where(is_finite, verdict, FAILED).astype(np.int32)


def _verdict(
    eps: float, precision: float, size: Numbers, reach: Numbers, error: Numbers, rest: Numbers
) -> Numbers:
    """From the lengths of b, of |J| |x|, and of the residual's parts in and out of the image."""
    xp, floor = array_module(size, reach, error, rest), 16 * eps * (size + reach)
    compatible = rest <= floor + max(eps, precision) ** 0.6 * size
    return xp.where(error > floor, RUNNING, xp.where(compatible, SOLVED, INCOMPATIBLE))


def _step_on_host(
    eps: float, jacobian: System, r: np.ndarray, x: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, Numbers | int]:
    step = np.zeros_like(x)
    if not np.isfinite(r).all():
        return step, FAILED
    if not r.any():
        return step, SOLVED
    try:
        assembled = jacobian.assemble()
        matrix, roots, _, kept, precision, *_ = assembled
        solution, rest = Square(assembled, 1e-7).split(roots * r[kept])
    except (ConvergenceError, ValueError):
        return step, FAILED
    step[kept] = solution / roots
    parts = b[kept] * roots, np.abs(x).max() * (magnitudes(matrix) @ roots), roots * r[kept] - rest
    return step, _verdict(eps, precision, *np.linalg.norm([*parts, rest], axis=(1, 2)))


def _rough_like(x: Flat) -> Flat:
    """A small, rough cochain, at which no slope vanishes or has saturated."""
    size = jnp.abs(x).max()
    return jnp.where(size > 0, size, 1) * noise(x.shape, x.dtype) / 64


def _safe_jacobian(equation: _Equation, x: Flat, replace: Array | bool) -> Operator:
    """The Jacobian at x, with slopes that vanish or blow up drawn towards typical ones.

    The p-Laplacian has one or the other wherever x is flat.
    """
    if not has_matrix(equation.system.body):
        return _damped_jacobian(equation, x, replace)

    def blend(rule: Callable[[Array, Array], Array]) -> Operator:
        def leaf(own: Array, other: Array) -> Array:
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


def _damped_jacobian(equation: _Equation, x: Flat, replace: Array | bool) -> Operator:
    """With no slopes to mend, step aside from any that blow up, and add a little of the typical."""
    typical, eps = equation.system.body, float(jnp.finfo(x.dtype).eps)
    rough = _rough_like(constant(x))
    is_finite = jnp.isfinite(evaluate(constant(equation.jacobian(x)), rough)).all()
    point = jnp.where(replace, rough, jnp.where(is_finite, x, x + 4096 * eps * rough))
    jacobian = equation.jacobian(point)
    ours, theirs = (lengths(evaluate(op, rough))[0] for op in constant((jacobian, typical)))
    damping = jnp.where(ours > 0, eps**0.75 * ours / jnp.where(theirs > 0, theirs, 1), 1)
    return sum_of([jacobian, product_of([scaling(damping, typical.codomain), typical])])


def _line_search(slope: Callable[[Array], Array], dtype: DTypeLike) -> Array:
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
