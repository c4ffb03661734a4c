"""Time stepping by `diffrax.diffeqsolve`, with steps that suit the derivatives too.

A controller watches only the solution, so at a steady state it takes steps far too long for any
perturbation. A differentiated run therefore carries a rough perturbation beside the solution.
"""

import functools
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from sheafops._base.rules import constant
from sheafops.solvers.time._problem import (
    GAVE_UP,
    NOT_FINITE,
    OK,
    OUT_OF_STEPS,
    Field,
    Problem,
    Solution,
    follow_time,
    noise,
)

Controller = diffrax.AbstractStepSizeController
Adjoint = diffrax.AbstractAdjoint
Task = tuple[Problem, diffrax.AbstractSolver, Controller | None, Adjoint | None]


@eqx.filter_custom_jvp
def integrate(task: Task) -> Solution:
    return _run(task, differentiated=False)


@integrate.def_jvp
def _integrate_jvp(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Solution, Solution]:
    return eqx.filter_jvp(functools.partial(_run, differentiated=True), primals, tangents)


def _run(task: Task, differentiated: bool) -> Solution:
    problem, solver, given, adjoint = task
    y0, times = problem.y0, constant(problem.times)
    controller = constant(_default_controller(problem, solver) if given is None else given)
    adjoint = _sound(adjoint) if differentiated else adjoint
    term, probed = _alone, False
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        if probed := differentiated:
            y0 = jnp.stack([y0, _probe(y0, controller)])
            term = functools.partial(_probed, isinstance(adjoint, diffrax.ForwardMode))
        if times.size > 1:  # Stepping on to each time makes it as accurate as the last.
            controller = diffrax.ClipStepSizeController(controller, step_ts=times)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(term),
        solver,
        t0=jnp.zeros((), times.dtype),
        t1=times[-1],
        dt0=constant(problem.dt0),
        y0=y0,
        args=problem.field,
        saveat=diffrax.SaveAt(ts=times) if times.size > 1 else diffrax.SaveAt(t1=True),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint,
        max_steps=problem.max_steps,
        progress_meter=problem.meter,
        throw=False,
    )
    ys = jnp.asarray(solution.ys)[:, 0] if probed else jnp.asarray(solution.ys)
    if differentiated:

        def follow(t: Array, y: Array, moving: Array) -> Array:
            return follow_time(problem.field, t, y, moving - t)

        ys = jax.lax.map(lambda point: follow(*point), (times, ys, problem.times))
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    failed = jnp.where(exhausted, OUT_OF_STEPS, NOT_FINITE if given is None else GAVE_UP)
    return ys, jnp.where(solution.result == diffrax.RESULTS.successful, OK, failed)


def _default_controller(problem: Problem, solver: diffrax.AbstractSolver) -> Controller:
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return diffrax.ConstantStepSize()
    size = jnp.mean(jnp.abs(problem.y0))
    atol = problem.atol + problem.rtol * jnp.where(size > 0, size, 1)
    # Steps that shrink to nothing mean a NaN: stop then, not when max_steps runs out.
    shortest = float(jnp.finfo(problem.y0.dtype).tiny) ** 0.8
    return diffrax.PIDController(rtol=problem.rtol, atol=atol, dtmin=shortest, force_dtmin=False)


def _sound(adjoint: Adjoint | None) -> Adjoint | None:
    """Heat cannot be run backwards, and at a finite time it has not forgotten its start."""
    if not isinstance(adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint):
        return adjoint
    warnings.warn(
        f"{type(adjoint).__name__} gives wrong derivatives of heat flow, so diffuse uses "
        "diffrax.RecursiveCheckpointAdjoint() in its place",
        stacklevel=2,
    )
    return diffrax.RecursiveCheckpointAdjoint()


def _probe(y0: Array, controller: diffrax.AbstractAdaptiveStepSizeController) -> Array:
    """Noise so large that the controller's absolute tolerance does not excuse its errors."""
    size = 4 * controller.atol / jnp.clip(controller.rtol, 1e-12, 1e-4)
    return (jnp.where(size > 0, size, 1) * noise(y0)).astype(y0.dtype)


def _alone(t: ArrayLike, y: Array, field: Field) -> Array:
    return field(jnp.asarray(t, y.dtype), y)


def _probed(forward: bool, t: ArrayLike, pair: Array, field: Field) -> Array:
    """In reverse mode the probe follows the transposed Jacobian, which has the same eigenvalues."""
    held, y = functools.partial(_alone, constant(t), field=constant(field)), constant(pair[0])
    change = jax.jvp(held, (y,), (pair[1],))[1] if forward else jax.vjp(held, y)[1](pair[1])[0]
    return jnp.stack([_alone(t, pair[0], field), jnp.where(jnp.isfinite(change), change, 0)])
