"""The least-squares solution of least norm, by the cheapest Krylov method that reaches it.

No method is trusted. Each solution is refined with its true residual, and accepted only if that
residual and the last correction are small. The operator is scaled to a norm of about one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
from jaxtyping import Array, Float

from sheafops._base.host import is_concrete
from sheafops.operators.internal import Flat
from sheafops.solvers._system import System, times
from sheafops.solvers.matrix_free._probes import lengths, noise, product, survey

Vector = Float[Array, " size"]
Map = Callable[[Vector], Vector]

_MOST_STEPS = 100_000
_MOST_ROUNDS = 6


class Solution(NamedTuple):
    """b = A x + rest, with the rest orthogonal to the image, if it has `converged`."""

    x: Array
    rest: Array
    converged: Array


Method = Callable[[Map, Map, Vector], Solution]


def least_squares(system: System, b: Flat, square: bool) -> Solution:
    """If no method converges, the result is the attempt of the last."""
    norm, asymmetry = survey(system)
    found = Solution(
        jnp.zeros((system.columns, b.shape[1]), b.dtype), jnp.zeros_like(b), jnp.array(False)
    )
    symmetric = asymmetry <= system.precision**0.65
    methods = [(_semidefinite, symmetric), (_regular, True)] if square else []
    for method, suits in [*methods, (_general, True)]:
        attempt = functools.partial(_by_columns, method, system, b, norm)
        wanted = suits & ~found.converged
        if is_concrete(wanted):
            found = attempt() if wanted else found
        else:
            found = jax.lax.cond(wanted, attempt, lambda found=found: found)
    return found


@eqx.filter_jit
def _by_columns(method: Method, system: System, b: Flat, norm: Array) -> Solution:
    norm = norm.astype(b.dtype)

    def on_vectors(system: System) -> Map:
        return lambda v: system.apply_orthonormal(v[:, None])[:, 0] / norm

    def solve(column: Vector) -> Solution:
        size = lengths(column)
        unit = column / jnp.where(size > 0, size, 1)
        x, rest, converged = method(on_vectors(system), on_vectors(system.adjoint()), unit)
        return Solution(x * (size / norm), rest * size, converged)

    x, rest, converged = jax.lax.map(solve, times(system.target, system.masked(b), 0.5).T)
    x, rest = times(system.source, x.T, -0.5), times(system.target, rest.T, -0.5)
    return Solution(x, rest, converged.all())


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def _off(x: Vector, direction: Vector) -> Vector:
    size = jnp.linalg.norm(direction)
    unit = direction / jnp.where(size > 0, size, 1)
    return x - product(unit, x) * unit


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    smooth_x: Vector
    smooth_residual: Vector
    square: Array
    smooth_square: Array
    sign: Array
    is_null: Array
    count: Array


def conjugate_gradients(apply: Map, b: Vector, goal: Array | float) -> Solution:
    """Iterate on a semidefinite operator of either sign, until the residual is below `goal`.

    JAX's and lineax's versions diverge if b has a part in the kernel. Here the residuals are
    smoothed (Zhou and Walker, 1994), so that they tend to that part, and the iteration stops at a
    direction whose curvature is lost in rounding.
    """
    eps, steps = _eps(b), min(10 * len(b), _MOST_STEPS)

    def unfinished(state: _Iterate) -> Array:
        return (state.smooth_square > goal**2) & ~state.is_null & (state.count < steps)

    def advance(state: _Iterate) -> _Iterate:
        p, image = state.direction, apply(state.direction)
        curvature, length = product(p, image), product(p, p)
        sign = jnp.where(state.count == 0, jnp.sign(curvature), state.sign)
        rounding = jax.lax.cond(
            sign * curvature > 64 * eps * length,
            lambda: jnp.zeros_like(curvature),
            lambda: jnp.abs(product(p, apply(1.37 * p) / 1.37 - image)),
        )
        is_null = ~(sign * curvature > 64 * rounding + 1e3 * eps**2 * length)
        step = jnp.where(is_null, 0, state.square / curvature)
        x, residual = state.x + step * p, state.residual - step * image
        square = product(residual, residual)
        share = jnp.where(is_null, 0, state.smooth_square / (state.smooth_square + square))
        return _Iterate(
            x,
            residual,
            residual + square / state.square * p,
            state.smooth_x + share * (x - state.smooth_x),
            state.smooth_residual + share * (residual - state.smooth_residual),
            square,
            jnp.where(is_null, state.smooth_square, share * square),
            sign,
            is_null,
            state.count + 1,
        )

    zero, square = jnp.zeros_like(b), product(b, b)
    start = _Iterate(zero, b, b, zero, b, square, square, square, jnp.array(False), jnp.int32(0))
    end = jax.lax.while_loop(unfinished, advance, start)
    rest = jnp.where(end.is_null, end.smooth_residual, 0)
    return Solution(_off(end.smooth_x, rest), rest, end.count < steps)


def _refined(
    improve: Callable[[Array, Vector, Vector], tuple[Vector, Vector, Array]],
    start: tuple[Vector, Vector],
    least: int,
) -> Solution:
    """Repeat `improve`, which takes the round, x and the rest, until x no longer moves."""
    eps = _eps(start[0])

    def unfinished(state: tuple[Array, Solution, Array]) -> Array:
        count, found, change = state
        moving = (count < least) | (change > eps**0.5)
        return found.converged & moving & (count < _MOST_ROUNDS)

    def advance(state: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
        count, found, _ = state
        new = Solution(*improve(count, found.x, found.rest))
        return count + 1, new, jnp.linalg.norm(new.x - found.x) / (jnp.linalg.norm(new.x) + 1)

    first = jnp.int32(0), Solution(*start, jnp.array(True)), jnp.ones((), start[0].dtype)
    _, found, change = jax.lax.while_loop(unfinished, advance, first)
    return found._replace(converged=found.converged & (change <= eps**0.4))


def _verified(apply: Map, transpose: Map, b: Vector, found: Solution) -> Solution:
    x, rest, converged = found
    rounding = 256 * _eps(b) * (jnp.linalg.norm(x) + 1)
    errors = jnp.linalg.norm(b - rest - apply(x)), jnp.linalg.norm(transpose(rest))
    return Solution(x, rest, converged & (jnp.maximum(*errors) <= rounding))


def _semidefinite(apply: Map, _: Map, b: Vector) -> Solution:
    """The first round splits b, the second takes the slow modes out of the rest, others refine."""

    def improve(count: Array, x: Vector, rest: Vector) -> tuple[Vector, Vector, Array]:
        cleaning = count == 1
        residual = jnp.where(cleaning, 0, b - rest) - apply(jnp.where(cleaning, -rest, x))
        goal = _eps(b) * jnp.where(cleaning, jnp.linalg.norm(rest) / len(b) ** 0.5, 0.25)
        step, left, converged = conjugate_gradients(apply, residual, goal)
        rest = jnp.where(count == 0, left, jnp.where(cleaning, rest - step, rest))
        return _off(jnp.where(cleaning, x, x + step), rest), rest, converged

    zero = jnp.zeros_like(b)
    return _verified(apply, apply, b, _refined(improve, (zero, zero), 3))


def _paired(apply: Map, transpose: Map) -> Map:
    """`apply`, with the operator's own adjoint in the place of JAX's transpose."""
    call = jax.custom_derivatives.linear_call
    return lambda v: call(lambda _, v: apply(v), lambda _, v: transpose(v), (), v)


def _regular(apply: Map, transpose: Map, b: Vector) -> Solution:
    """BiCGSTAB. Its solution need not have the least norm, so it must also solve for noise."""
    zero, steps = jnp.zeros_like(b), min(2 * len(b), _MOST_STEPS // 20)

    def solve(b: Vector) -> Solution:
        def improve(_: Array, x: Vector, rest: Vector) -> tuple[Vector, Vector, Array]:
            residual = b - apply(x)
            step = jax.scipy.sparse.linalg.bicgstab(
                _paired(apply, transpose), residual, tol=_eps(b) ** 0.5, maxiter=steps
            )[0]
            return x + step, rest, jnp.isfinite(step).all()

        found = _verified(apply, transpose, b, _refined(improve, (zero, zero), 2))
        return found._replace(
            converged=found.converged & (_eps(b) * jnp.linalg.norm(found.x) < 0.1)
        )

    probe = noise(b.shape, b.dtype)  # Fixed coordinates are zero rows and columns: leave them out.
    probe = jnp.where((apply(probe) == 0) & (b == 0) & (transpose(probe) == 0), 0, probe)
    x, rest, converged = jax.lax.map(solve, jnp.stack([b, probe / jnp.linalg.norm(probe)]))
    return Solution(x[0], rest[0], converged.all())


def _general(apply: Map, transpose: Map, b: Vector) -> Solution:
    """LSMR (Fong and Saunders, 2011), whose steps grow with the condition number, not its root."""
    eps, zero = _eps(b), jnp.zeros_like(transpose(b))
    solver = lineax.LSMR(eps / 30, 0.0, max_steps=_MOST_STEPS, conlim=eps**-2)
    operator = lineax.FunctionLinearOperator(_paired(apply, transpose), zero, closure_convert=False)

    def improve(_count: Array, x: Vector, _rest: Vector) -> tuple[Vector, Vector, Array]:
        step, _, statistics = solver.compute(operator, b - apply(x), {})
        rest = b - apply(x + step)
        is_rounding = jnp.linalg.norm(rest) <= 8 * eps * (jnp.linalg.norm(x + step) + 1)
        return x + step, jnp.where(is_rounding, 0, rest), statistics["num_steps"] < _MOST_STEPS

    return _verified(apply, transpose, b, _refined(improve, (zero, jnp.zeros_like(b)), 2))
