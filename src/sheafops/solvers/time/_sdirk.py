"""One step of an L-stable, singly diagonally implicit Runge–Kutta method of order 4.

The method is the one of five stages in Hairer and Wanner, "Solving Ordinary Differential Equations
II", section IV.6. Stage i moves y by Dᵢ = Σⱼ αᵢⱼ Dⱼ + γh field(t + cᵢh, y + Dᵢ), and the last stage
is the result. Written so, a stiff field never multiplies a rounding error that is then kept.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops._base.rules import constant, with_tangent
from sheafops.operators.internal import Flat
from sheafops.solvers._system import System, times
from sheafops.solvers.time._anderson import Result, fixed_point
from sheafops.solvers.time._problem import Field, Problem
from sheafops.solvers.time._resolvent import solve

Jacobian = Callable[[Array, Flat], System]
Stages = Float[Array, "5 size 1"]

GAMMA = 1 / 4
_A = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_ALPHA, _C = np.tril(np.eye(5) - GAMMA * np.linalg.inv(_A), -1), _A.sum(axis=1)
# Combinations of the stages: the difference from a method of order 3, and h times the last slope.
ERROR = (_A[-1] - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]) @ np.linalg.inv(_A)
LAST_SLOPE = np.linalg.inv(_A)[-1]


def _guesses() -> np.ndarray:
    """Each stage from those before it, fitted on decaying modes."""
    z = -np.geomspace(0.1, 30, 20)
    moves = np.linalg.solve(np.eye(5) - z[:, None, None] * _A, np.ones(5)) - 1
    moves /= (z * (1 - z) ** 0.5)[:, None]
    rows = [np.linalg.lstsq(moves[:, :i], moves[:, i])[0] for i in range(1, 5)]
    return np.stack([np.zeros(5), *(np.pad(row, (0, 5 - len(row))) for row in rows)])


_GUESSES = _guesses()


def combine(weights: np.ndarray | Array, stages: Stages) -> Flat:
    return (jnp.asarray(weights, stages.dtype)[:, None, None] * stages).sum(axis=0)


def find_stages(
    problem: Problem,
    precondition: Callable[[Flat], Flat],
    t: Array,
    h: Array,
    y: Flat,
    slope: Flat,
    allowed: Callable[[Flat], Array],
) -> Result:
    """The moves Dᵢ, with the largest leftover of their iterations and the largest count."""

    eps = jnp.finfo(y.dtype).eps

    def stage(moves: Stages, i: Array) -> tuple[Stages, tuple[Flat, Array]]:
        alpha, c, guesses = (jnp.asarray(a, y.dtype)[i] for a in (_ALPHA, _C, _GUESSES))
        known = combine(alpha, moves)

        def correct(move: Flat) -> tuple[Flat, Array]:
            residual = known - move + GAMMA * h * problem.field(t + c * h, y + move)
            # At a tiny cell the residual can be so large that its rounding makes or loses heat.
            heat = times(problem.weights, jnp.abs(y) + jnp.abs(known) + jnp.abs(move)).sum()
            error = jnp.linalg.norm(times(problem.weights, residual) / heat)
            return precondition(residual), ~(error > jnp.maximum(problem.rtol / eps / 16, 1))

        guess = jnp.where(i == 0, GAMMA * h * slope, combine(guesses, moves))
        move, leftover, count = fixed_point(correct, guess, allowed)
        return moves.at[i].set(move), (leftover, count)

    empty = jnp.zeros((5, *y.shape), y.dtype)
    moves, (leftovers, counts) = jax.lax.scan(stage, empty, jnp.arange(5))
    return Result(moves, leftovers[jnp.abs(leftovers).max(axis=(1, 2)).argmax()], counts.max())


def result(field: Field, jacobian: Jacobian, t: Array, h: Array, y: Flat, moves: Stages) -> Flat:
    """The end of the step, as a function of the field, t, h and y that can be differentiated."""
    return with_tangent(y + moves, ((field, t, h), y, constant(jacobian)), _tangents)[-1]


Inputs = tuple[tuple[Field, Array, Array], Flat, Jacobian]


def _tangents(points: Stages, inputs: Inputs, tangents: Inputs) -> Stages:
    """Differentiate each stage's equation, and solve it with the factors of its own Jacobian."""
    (setting, y, jacobian), (changes, dy, _) = inputs, tangents
    dy = jnp.zeros_like(y) if dy is None else dy

    def stage(moves: Stages, row: tuple[Array, ...]) -> tuple[Stages, None]:
        i, alpha, c, point = row

        def push(setting: tuple[Field, Array, Array], point: Flat = point) -> Flat:
            field, t, h = setting
            return GAMMA * h * field(t + c * h, point)

        def operator(v: Flat) -> Flat:
            return v - jax.jvp(lambda point: push(setting, point), (point,), (v,))[1]

        b = dy + combine(alpha, moves)
        if jax.tree.leaves(changes):
            b += eqx.filter_jvp(push, (setting,), (changes,))[1]
        t, h, at = constant((*setting[1:], point))
        system = constant(jacobian)(t + c * h, at)
        change = jax.lax.custom_linear_solve(
            operator,
            b,
            lambda _, b: solve(system, GAMMA * h, b, False),
            lambda _, b: solve(system, GAMMA * h, b, True),
        )
        return moves.at[i].set(change - dy), None

    rows = jnp.arange(5), jnp.asarray(_ALPHA, y.dtype), jnp.asarray(_C, y.dtype), points
    return dy + jax.lax.scan(stage, jnp.zeros_like(points), rows)[0]
