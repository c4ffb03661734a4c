"""Operators as dense arrays and as SciPy objects."""

import functools
from collections.abc import Callable

import jax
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
from sheafops.operators._static import compiled
from sheafops.operators.compiler._evaluate import evaluate


def dense_matrix(op: Operator) -> Float[Array, "codomain domain"]:
    if not has_matrix(op):
        require_truly_linear(op)
    elif is_concrete(op):
        require_true_matrices(op)
        return jnp.asarray(matrix_of(op).toarray())
    return evaluate(op, jnp.eye(op.domain.size, dtype=dtype_in(op.domain)))


def scipy_operator(op: Operator) -> scipy.sparse.linalg.LinearOperator:
    fused, dtype = op.fuse(), dtype_in(op.domain)
    shape = (op.codomain.size, op.domain.size)

    def product(apply: Callable[[Array], Array], x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x) and not op.domain.is_complex:
            return product(apply, np.real(x)) + 1j * product(apply, np.imag(x))
        return np.array(apply(jnp.array(x.reshape(len(x), -1).astype(dtype))))

    forward = functools.partial(product, fused.apply)
    backward = functools.partial(product, functools.partial(_transposed, fused))
    products = {"matvec": forward, "matmat": forward, "rmatvec": backward, "rmatmat": backward}
    return scipy.sparse.linalg.LinearOperator(shape=shape, dtype=dtype, **products)


@compiled
def _transposed(op: Operator, y: Array) -> Array:
    _, pull_back = jax.vjp(op.apply, jnp.zeros((op.domain.size, y.shape[1]), y.dtype))
    return pull_back(y.conj())[0].conj()
