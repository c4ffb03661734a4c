"""The lowest eigenpairs of a system, with or without a matrix. Nothing here is differentiated."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops._base.guard import require
from sheafops._base.host import Numbers, array_module
from sheafops._base.rules import constant
from sheafops.operators.internal import Flat, has_matrix
from sheafops.solvers._callback import on_host
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._system import System, times
from sheafops.solvers.host import _eigen as host
from sheafops.solvers.host._matrices import asymmetry, row_sizes, symmetrized
from sheafops.solvers.matrix_free import _eigen as matrix_free
from sheafops.solvers.matrix_free._probes import checked, survey

_NOT_SELF_ADJOINT = (
    "{} is not self-adjoint in its space's inner product; use (L + L.T) / 2, or L.T @ L for "
    "singular values"
)
_FAILURE = (
    "the lowest eigenpairs did not converge, as the operator has no matrix and they lie too close "
    "together for its norm: give it a `matrix` method, or enable jax_enable_x64"
)


class Pairs(NamedTuple):
    """Ascending values, vectors in orthonormal coordinates, and the values' rounding errors."""

    values: Float[Array, " k"]
    vectors: Flat
    errors: Float[Array, " k"]


def is_iterated(system: System, k: int) -> bool:
    """Whether the system has no matrix, and a table of its entries would dwarf the k vectors."""
    is_large = not system.is_small and 4 * matrix_free.block_size(k) < system.columns
    return is_large and not has_matrix(system.body)


def lowest_pairs(system: System, k: int, name: str) -> Pairs:
    dtype, system = jnp.result_type(float), constant(system)
    rtol = 1e-10 if dtype == np.float64 else 1e-5
    if is_iterated(system, k):
        return _by_iteration(system, k, name, rtol)
    shapes = (k,), (system.columns, k), (k,)
    results = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    find = functools.partial(_by_matrix, k, name, rtol)
    if not has_matrix(system.body):
        table = system.tabulated()
        system = table.with_body(checked(table.body, survey(system)))
    return Pairs(*on_host(find, results, system))


def _by_matrix(k: int, name: str, rtol: float, system: System) -> tuple[np.ndarray, ...]:
    matrix, roots, _, _, eps, *_ = system.assemble()
    if (defect := asymmetry(matrix)) > eps**0.65:
        raise ValueError(_NOT_SELF_ADJOINT.format(name))
    values, vectors = host.lowest(symmetrized(matrix) if defect > 1e-15 else matrix, k, rtol)
    squares, sizes = vectors**2, row_sizes(matrix)
    typical = sizes @ squares
    if len(system.sparse_factors()) > 1:  # As in δ∘d, where it is the roots that are rounded.
        errors = 2 * eps * np.sqrt(np.abs(values) * typical) + 16 * eps**2 * typical
    else:
        errors = 4 * eps * np.sqrt(np.einsum("i,ij,ij->j", sizes**2, squares, squares))
    errors += 4 * eps * np.abs(values) + 1e-14 * typical
    return values, vectors * signs(vectors / roots), errors


def _by_iteration(system: System, k: int, name: str, rtol: float) -> Pairs:
    norm, defect = survey(system)
    is_asymmetric = defect > system.precision**0.65
    norm = require(norm, is_asymmetric, ValueError, _NOT_SELF_ADJOINT.format(name))
    values, vectors, converged = matrix_free.lowest(system, k, norm, rtol)
    values, vectors = require((values, vectors), ~converged, ConvergenceError, _FAILURE)
    errors = 8 * system.precision * (jnp.abs(values) + norm * jnp.linalg.norm(vectors**2, axis=0))
    return Pairs(values, vectors * signs(times(system.source, vectors, -0.5)), errors)


def signs(vectors: Numbers) -> Numbers:
    """A row with the sign of each column's entry of largest magnitude."""
    return array_module(vectors).where(vectors.max(axis=0) < -vectors.min(axis=0), -1, 1)[None]
