"""The pseudo-inverse of a linear operator as a JAX primitive.

It maps b to x = A⁺b and r = b − A x, in the inner products of A's spaces. SciPy does the work. The
derivatives are those of Golub and Pereyra (1973), and hold wherever the rank of A is constant.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from sheafops.operators.internal import Flat
from sheafops.solvers._system import System, on_host, times
from sheafops.solvers.host import _inverse

_pinv = Primitive("sheafops_pinv")
_pinv.multiple_results = True


class Job(enum.Flag):
    """Whether A maps a space to itself, and whether x is wanted as well as r."""

    SQUARE = enum.auto()
    SOLVE = enum.auto()


def solve(system: System, b: Flat, job: Job = Job.SQUARE) -> tuple[Flat, Flat]:
    """The least-squares solution of least norm, and its residual."""
    return _bind(system, b, job | Job.SOLVE)


def residual(system: System, b: Flat, job: Job = Job.SQUARE) -> Flat:
    """The part of b that is orthogonal to the image."""
    return _bind(system, b, job & ~Job.SOLVE)[1]


def _bind(system: System, b: Flat, job: Job) -> tuple[Flat, Flat]:
    leaves, tree = jax.tree.flatten(system)
    x, r = _pinv.bind(b, *leaves, tree=tree, job=job, size=system.body.domain.size)
    return x, r


def solver_tolerance(dtype: Any) -> float:
    """The relative residual at which iteration leaves an error near the rounding of `dtype`."""
    return 1e-15 if dtype == np.float64 else 1e-10


def on_free_rows(job: Job, rtol: float, system: System, b: np.ndarray) -> _inverse.Split:
    """The primitive itself, in NumPy."""
    x, r = np.zeros((system.body.domain.size, b.shape[1])), np.zeros_like(b)
    if not np.isfinite(b).all():
        raise ValueError("a linear solve was given NaN or infinite values: replace them")
    if not b.any():
        return x, r
    assembled = system.assemble()
    source, target, kept = assembled.source, assembled.target, assembled.kept
    if not assembled.matrix.nnz:
        r[kept] = b[kept]
        return x, r
    if Job.SQUARE in job:
        inverse = _inverse.Square(assembled, rtol)
    elif Job.SOLVE in job:
        inverse = _inverse.Rectangular(assembled, rtol)
    else:
        inverse = _inverse.image_of(assembled, system.body.domain, rtol)
    if Job.SOLVE in job:
        solution, rest = inverse.split(target * b[kept])
        x[kept], r[kept] = solution / source, rest / target
    else:
        r[kept] = inverse.residual(target * b[kept]) / target
    return x, r


def _abstract(b: Any, *leaves: Any, tree: Any, job: Job, size: int) -> list[Any]:
    return [jax.core.ShapedArray(shape, b.dtype) for shape in ((size, b.shape[1]), b.shape)]


def _evaluate(b: Array, *leaves: Array, tree: Any, job: Job, size: int) -> list[Array]:
    results = tuple(jax.ShapeDtypeStruct(s, b.dtype) for s in ((size, b.shape[1]), b.shape))
    run = functools.partial(on_free_rows, job, solver_tolerance(b.dtype))
    return list(on_host(run, results, jax.tree.unflatten(tree, leaves), b))


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, tree: Any, job: Job, size: int
) -> tuple[Any, Any]:
    (b, *leaves), (db, *changes) = primals, tangents
    system, db = jax.tree.unflatten(tree, leaves), ad.instantiate_zeros(db)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, ad.Zero)]
    if not moving:
        return _bind(system, b, job), _bind(system, db, job)

    def variation(v: Flat, adjoint: bool) -> Flat:
        def apply(*moved: Array) -> Flat:
            new = dict(zip(moving, moved, strict=True))
            varied = jax.tree.unflatten(tree, [new.get(i, old) for i, old in enumerate(leaves)])
            return (varied.adjoint() if adjoint else varied).apply(v)

        return jax.jvp(apply, [leaves[i] for i in moving], [changes[i] for i in moving])[1]

    (x, r), adjoint = solve(system, b, job), system.adjoint()
    tilt = solve(adjoint, variation(r, adjoint=True), job)[0]
    dx, dr = _bind(system, db - variation(x, adjoint=False) + tilt, job)
    if Job.SOLVE not in job:
        return (jnp.zeros_like(x), r), (dx, dr - tilt)
    dx += residual(adjoint, variation(solve(adjoint, x, job)[0], adjoint=True), job)
    return (x, r), (dx, dr - tilt)


def _transpose(
    cotangents: Sequence[Any], b: Any, *leaves: Any, tree: Any, job: Job, size: int
) -> list[Array | None]:
    system, (x, r) = jax.tree.unflatten(tree, leaves), cotangents
    total = jnp.zeros(b.aval.shape, b.aval.dtype)
    if Job.SOLVE in job and not isinstance(x, ad.Zero):
        total += solve(system.adjoint(), times(system.source, x, -1), job)[0]
    if not isinstance(r, ad.Zero):
        total += residual(system, times(system.target, r, -1), job)
    return [times(system.target, total), *[None] * len(leaves)]


def _batch(args: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Any, Any]:
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    if batched == [0]:  # More channels, which share one factorisation.
        b = jnp.moveaxis(args[0], axes[0] or 0, 1)
        rows, count, channels = b.shape
        results = _pinv.bind(b.reshape(rows, count * channels), *args[1:], **params)
        return [result.reshape(len(result), count, channels) for result in results], [1, 1]

    def one(slices: dict[int, Array]) -> list[Array]:
        return _pinv.bind(*(slices.get(i, arg) for i, arg in enumerate(args)), **params)

    return jax.lax.map(one, {i: jnp.moveaxis(args[i], axes[i] or 0, 0) for i in batched}), [0, 0]


_pinv.def_impl(_evaluate)
_pinv.def_abstract_eval(_abstract)
ad.primitive_jvps[_pinv] = _jvp
ad.primitive_transposes[_pinv] = _transpose
batching.primitive_batchers[_pinv] = _batch
mlir.register_lowering(_pinv, mlir.lower_fun(_evaluate), cacheable=False)
