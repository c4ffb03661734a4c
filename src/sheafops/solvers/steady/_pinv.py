"""The pseudo-inverse of a linear operator as a JAX primitive.

It maps b to x = A⁺b and r = b − A x, in the inner products of A's spaces. The derivatives are
those of Golub and Pereyra (1973), and hold wherever the rank of A is constant.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from sheafops._base.guard import require
from sheafops._base.host import is_concrete
from sheafops.operators.internal import Flat, has_matrix
from sheafops.solvers._callback import Memo, is_traced, on_host, taken_apart
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._system import System, cells_of, times
from sheafops.solvers.host._inverse import Rectangular, Split, Square, image_of
from sheafops.solvers.matrix_free._least_squares import least_squares
from sheafops.solvers.matrix_free._probes import checked, lengths, survey

Factors = Memo[Square | Rectangular]

_NOT_FINITE = "a linear solve was given NaN or infinite values: replace them"
_FAILURE = (
    "a linear solve did not converge, as the operator has no matrix and is too ill-conditioned to "
    "iterate on: give it a `matrix` method, fix more cells, or enable jax_enable_x64"
)

_pinv = Primitive("sheafops_pinv")
_pinv.multiple_results = True


class Job(enum.Flag):
    """Whether A maps a space to itself, and whether x is wanted as well as r."""

    SQUARE = enum.auto()
    SOLVE = enum.auto()


class _Task(NamedTuple):
    """The primitive's parameter. `rebuild` makes the system from its other operands."""

    rebuild: Callable[..., System]
    job: Job
    columns: int
    memo: Factors | None


def solve(
    system: System, b: Flat, job: Job = Job.SQUARE, memo: Factors | None = None
) -> tuple[Flat, Flat]:
    """The least-squares solution of least norm, and its residual. A `memo` keeps the factors."""
    return _bind(system, b, job | Job.SOLVE, memo)


def residual(system: System, b: Flat, job: Job = Job.SQUARE, memo: Factors | None = None) -> Flat:
    """The part of b that is orthogonal to the image."""
    return _bind(system, b, job & ~Job.SOLVE if memo is None else job | Job.SOLVE, memo)[1]


def _bind(system: System, b: Flat, job: Job, memo: Factors | None) -> tuple[Flat, Flat]:
    # The host can read known arrays where they are, so they need not pass through the program.
    leaves, rebuild = taken_apart(system, is_traced if has_matrix(system.body) else eqx.is_array)
    x, r = _pinv.bind(b, *leaves, task=_Task(rebuild, job, system.columns, memo))
    return x, r


def _evaluate(b: Array, *leaves: Array, task: _Task) -> Sequence[Array]:
    system = task.rebuild(*leaves)
    if not b.size or not task.columns:
        return jnp.zeros((task.columns, b.shape[1]), b.dtype), b
    if has_matrix(system.body):
        return _by_matrix(system, b, task)
    b = require(b, ~jnp.isfinite(b).all(), ValueError, _NOT_FINITE)
    if system.flipped:  # An adjoint is linear even if the operator only claims to be.
        b = checked(b, survey(system.adjoint()))
    if system.is_small:
        x, r, converged = _by_table(system, checked(b, survey(system)), task)
    else:
        x, r, converged = least_squares(system, b, Job.SQUARE in task.job)
    return require((x, r), ~converged, ConvergenceError, _FAILURE)


def _by_table(system: System, b: Flat, task: _Task) -> tuple[Flat, Flat, Array]:
    """The table's entries are rounded, so the operator itself corrects the solution."""
    table, task = system.tabulated(), task._replace(job=task.job | Job.SOLVE)
    x, r = _by_matrix(table, b, task)
    change = _by_matrix(table, b - r - system.apply(x), task)[0]
    scale = lengths(x) + lengths(b) / survey(system).norm.astype(b.dtype)
    return x + change, r, (lengths(change) <= system.precision**0.25 * scale).all()


def _by_matrix(system: System, b: Flat, task: _Task) -> tuple[Flat, Flat]:
    results = tuple(jax.ShapeDtypeStruct((n, b.shape[1]), b.dtype) for n in (task.columns, len(b)))
    prepare = functools.partial(prepared, task.job, task.memo, b.dtype)
    if task.memo is not None and is_concrete(system):
        ready = prepare(system)
        return on_host(functools.partial(_split, task, lambda _: ready), results, None, b)
    return on_host(functools.partial(_split, task, prepare), results, system, b)


def prepared(
    job: Job, memo: Factors | None, dtype: np.dtype, system: System
) -> Square | Rectangular:
    """The solver on the host, for a system whose arrays are known."""
    # Iteration to this relative residual leaves an error near the rounding of the dtype.
    rtol = 1e-15 if dtype == np.float64 else 1e-10
    kind = Square if Job.SQUARE in job else Rectangular
    if memo is not None:
        plain = system.adjoint() if system.flipped else system
        inverse = memo.get((plain, rtol), lambda: kind(plain.assemble(), rtol, reused=True))
        return inverse.adjoint if system.flipped else inverse
    if job:
        return kind(system.assemble(), rtol)
    domain = system.body.codomain if system.flipped else system.body.domain
    return image_of(system.assemble(), cells_of(domain), rtol)


def _split(
    task: _Task,
    prepare: Callable[[System], Square | Rectangular],
    system: System,
    b: np.ndarray,
) -> Split:
    """The primitive itself, in NumPy."""
    x, r = np.zeros((task.columns, b.shape[1])), np.zeros_like(b)
    if not np.isfinite(b).all():
        raise ValueError(_NOT_FINITE)
    if not b.any():
        return x, r
    inverse = prepare(system)
    matrix, source, target, kept, *_ = inverse.assembled
    if not matrix.nnz:
        r[kept] = b[kept]
    elif Job.SOLVE in task.job:
        solution, rest = inverse.split(target * b[kept])
        x[kept], r[kept] = solution / source, rest / target
    else:
        r[kept] = inverse.residual(target * b[kept]) / target
    return x, r


def _abstract(b: jax.core.ShapedArray, *_: object, task: _Task) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray((n, b.shape[1]), b.dtype) for n in (task.columns, b.shape[0])]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, task: _Task
) -> tuple[tuple[Flat, Flat], tuple[Flat, Flat]]:
    (b, *leaves), (db, *changes), (rebuild, job, _, memo) = primals, tangents, task
    system, db = rebuild(*leaves), ad.instantiate_zeros(db)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, ad.Zero)]
    if not moving:
        return _bind(system, b, job, memo), _bind(system, db, job, memo)

    def variation(v: Flat, adjoint: bool) -> Flat:
        def apply(*moved: Array) -> Flat:
            new = dict(zip(moving, moved, strict=True))
            varied = rebuild(*(new.get(i, old) for i, old in enumerate(leaves)))
            return (varied.adjoint() if adjoint else varied).apply(v)

        return jax.jvp(apply, [leaves[i] for i in moving], [changes[i] for i in moving])[1]

    (x, r), adjoint = solve(system, b, job, memo), system.adjoint()
    tilt = solve(adjoint, variation(r, adjoint=True), job, memo)[0]
    dx, dr = _bind(system, db - variation(x, adjoint=False) + tilt, job, memo)
    if Job.SOLVE not in job:
        return (jnp.zeros_like(x), r), (dx, dr - tilt)
    dx += residual(adjoint, variation(solve(adjoint, x, job, memo)[0], adjoint=True), job, memo)
    return (x, r), (dx, dr - tilt)


def _transpose(
    cotangents: Sequence[Array | ad.Zero], b: ad.UndefinedPrimal, *leaves: Array, task: _Task
) -> list[Array | None]:
    (rebuild, job, _, memo), (x, r) = task, cotangents
    system, total = rebuild(*leaves), ad.instantiate_zeros(ad.Zero(b.aval))
    if Job.SOLVE in job and not isinstance(x, ad.Zero):
        total += solve(system.adjoint(), times(system.source, x, -1), job, memo)[0]
    if not isinstance(r, ad.Zero):
        total += residual(system, times(system.target, r, -1), job, memo)
    return [times(system.target, total), *[None] * len(leaves)]


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, task: _Task
) -> tuple[list[Array], list[int]]:
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    if batched == [0]:  # More channels, which share one factorisation.
        b = jnp.moveaxis(args[0], axes[0] or 0, 1)
        rows, count, channels = b.shape
        results = _pinv.bind(b.reshape(rows, count * channels), *args[1:], task=task)
        return [result.reshape(len(result), count, channels) for result in results], [1, 1]

    def one(slices: dict[int, Array]) -> list[Array]:
        return _pinv.bind(*(slices.get(i, arg) for i, arg in enumerate(args)), task=task)

    return jax.lax.map(one, {i: jnp.moveaxis(args[i], axes[i] or 0, 0) for i in batched}), [0, 0]


_pinv.def_impl(_evaluate)
_pinv.def_abstract_eval(_abstract)
ad.primitive_jvps[_pinv] = _jvp
ad.primitive_transposes[_pinv] = _transpose
batching.primitive_batchers[_pinv] = _batch
mlir.register_lowering(_pinv, mlir.lower_fun(_evaluate), cacheable=False)
