"""A failed solve fails under every transform, and a sound one under none."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sheafops as so
from sheafops._base.guard import require
from sheafops.solvers.time._fixed_steps import plan, step_through

pytestmark = pytest.mark.optimised

F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
L, X, NAN = F.laplacian(), np.array([1.0, 0.0, -1.0], np.float32), np.nan


def through(fn, params=None):
    return F.delta() @ so.lift(fn, F.cochains(1), params=params) @ F.d()


def cubic(s, weight):
    return s + weight * s**3


def flow(**options):
    """Its arguments are the size of f0, the time, and a rate."""
    return lambda x, a: so.diffuse(a[2] * L, x * a[0], a[1], max_steps=200, **options)


FLOWS = {"max_steps": [1, 1e30, 1], "not negative": [1, -1, 1], "f0 holds": [NAN, 1, 1]}

# A solver is linear in x where it can be, so that its derivative has no need of its value. It is
# followed by sound arguments, and by those that bring each message.
SOLVERS = {
    "guard": (lambda x, a: require(x, a < 0, ValueError, "sign"), [1], {"sign": [-1]}),
    "chebyshev": (
        flow(solver=so.Chebyshev()),
        [1, 1, 1],
        FLOWS | {"max_steps": [1, 1e9, 1], "blew up|factor must be finite": [1, 1, NAN]},
    ),
    "diffrax": (flow(solver=diffrax.Bosh3(), rtol=1e-3), [1, 1, 1], FLOWS),
    "fixed steps": (
        lambda x, a: step_through(a[0] * L, x * X, plan(1.0, 0.25)),
        [1],
        {"unstable": [100]},
    ),
    "linear": (
        lambda x, a: so.solve_poisson(a[1] * L, x[0] * X + a[0]),
        [0, 1],
        {"no solution": [1, 1], "NaN|factor must be finite": [0, NAN]},
    ),
    "cells": (
        lambda x, a: so.harmonic_extension(L, a.astype(int), x[:2]),
        [0, 2],
        {"twice|repeats": [0, 0], "not a row|strays": [0, 3]},
    ),
    "newton": (
        lambda x, a: so.solve_poisson(through(jnp.tanh), x[0] * X * a[1] + a[0], max_steps=12),
        [0, 0.5],
        {"no solution": [0.1, 0], "did not converge": [0, 2]},
    ),
    "spectrum": (
        lambda x, a: so.spectrum(
            x[0] * through(cubic, jnp.full(2, a[0]))
            + a[1] * so.from_matrix(np.eye(3, k=1), L.domain),
            2,
        )[0],
        [0, 0],
        {"not linear": [1, 0], "not self-adjoint": [0, 1]},
    ),
    "no matrix": (
        lambda x, a: so.inverse(so.from_function(lambda v: v + a[0] * v**2, L.domain, linear=True))(
            x
        ),
        [0],
        {"declared linear": [1]},
    ),
    "hodge": (
        lambda x, a: so.nearest_section(F.with_weights({0: a[0] * jnp.ones(3)}), x),
        [1],
        {"NaN|finite": [NAN]},
    ),
}


def batched(f):
    return lambda x, sound, a: jax.vmap(f, (None, None, 0))(x, sound, jnp.stack([sound, a]))


def at_compile_time(f):
    def run(*args):
        with jax.ensure_compile_time_eval():
            return jax.jit(f)(*args)

    return run


TRANSFORMS = {
    "eager": lambda f: f,
    "jit": jax.jit,
    "grad": jax.grad,
    "vmap": batched,
    "jit(grad)": lambda f: jax.jit(jax.grad(f)),
    "jit(jacfwd)": lambda f: jax.jit(jax.jacfwd(f)),
    "jit(vmap(grad))": lambda f: jax.jit(batched(jax.grad(f))),
    "compile time": at_compile_time,
}


def check(solver, transform):
    solve, sound, failures = solver
    run, sound = transform(lambda x, _, a: solve(x, a)[1]), jnp.array(sound, float)
    assert np.isfinite(run(jnp.asarray(X), sound, sound)).all()
    for message, arguments in failures.items():
        with pytest.raises((ValueError, RuntimeError), match=message):
            jax.block_until_ready(run(jnp.asarray(X), sound, jnp.array(arguments, float)))


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", SOLVERS)
def test_every_failure_under_every_transform(name, transform):
    solver = SOLVERS[name]
    if (name, transform) == ("diffrax", "jit(jacfwd)"):
        forward = flow(solver=diffrax.Bosh3(), rtol=1e-3, adjoint=diffrax.ForwardMode())
        solver = forward, *solver[1:]
    check(solver, TRANSFORMS[transform])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_a_check_outlives_a_second_derivative_of_zero(outer, inner):
    check(SOLVERS["guard"], lambda f: jax.jit(outer(inner(f))))


def test_a_solve_inside_a_lift_has_a_spectrum():
    def reduced(x):
        return L(so.harmonic_extension(L, [0, 2], x))[::2]

    one_stalk = so.Sheaf.constant(so.CellComplex.from_edges([], 1), 2).cochains(0)
    np.testing.assert_allclose(so.spectrum(so.lift(reduced, one_stalk), 2)[0], [0, 1], atol=1e-5)
