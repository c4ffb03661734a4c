"""Operators as dense arrays and as SciPy objects."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jaxtyping import Array, Float

from sheafops._base.host import is_concrete
from sheafops.operators._derived import (
    has_matrix,
    matrix_of,
    require_true_matrices,
    require_truly_linear,
)
from sheafops.operators._operator import Operator
from sheafops.operators._space import dtype_in
from sheafops.operators.compiler._compiled import run_compiled
from sheafops.operators.compiler._evaluate import evaluate
from sheafops.operators.compiler._fuse import fuse


def dense_matrix(op: Operator) -> Float[Array, "codomain domain"]:
    if not has_matrix(op):
        require_truly_linear(op)
    elif is_concrete(op):
        require_true_matrices(op)
        return jnp.asarray(matrix_of(op).toarray())
    return evaluate(op, jnp.eye(op.domain.size, dtype=dtype_in(op.domain)))


def scipy_operator(op: Operator) -> scipy.sparse.linalg.LinearOperator:
    fused, dtype = fuse(op), dtype_in(op.domain)
    shape = (op.codomain.size, op.domain.size)

    def product(apply: Callable[[Array], Array], x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x) and not op.domain.is_complex:
            return product(apply, np.real(x)) + 1j * product(apply, np.imag(x))
        return np.array(apply(jnp.array(x.reshape(len(x), -1).astype(dtype))))

    transposed = functools.partial(run_compiled, fused.body.adjoint(), flat=True)
    forward = functools.partial(product, fused.apply)
    backward = functools.partial(product, transposed)
    products = {"matvec": forward, "matmat": forward, "rmatvec": backward, "rmatmat": backward}
    return scipy.sparse.linalg.LinearOperator(shape=shape, dtype=dtype, **products)
