"""Operators as SciPy and lineax objects."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array

if TYPE_CHECKING:
    from sheafops.operators._operator import Operator


def chain_product(matrices: list[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
    """Multiply the cheapest neighbouring pair first: d∘δ on a hub's edges is nearly dense."""

    def cost(a: scipy.sparse.csr_array, b: scipy.sparse.csr_array) -> int:
        return int(np.diff(b.indptr)[a.indices].sum(dtype=np.int64))

    chain = list(matrices)
    costs = [cost(chain[i], chain[i + 1]) for i in range(len(chain) - 1)]
    while costs:
        i = int(np.argmin(costs))
        chain[i : i + 2] = [scipy.sparse.csr_array(chain[i] @ chain[i + 1])]
        del costs[i]
        for j in {i - 1, i} & set(range(len(costs))):
            costs[j] = cost(chain[j], chain[j + 1])
    return chain[0]


def scipy_operator(op: "Operator") -> scipy.sparse.linalg.LinearOperator:
    fused, dtype = op.fuse(), jnp.result_type(float)
    shape = (op.codomain.size, op.domain.size)

    def product(apply: Callable[[Array], Array], x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x):
            return product(apply, np.real(x)) + 1j * product(apply, np.imag(x))
        return np.array(apply(jnp.array(x.reshape(len(x), -1).astype(dtype))))

    forward = functools.partial(product, fused._apply)
    backward = functools.partial(product, functools.partial(_transposed, fused))
    products = {"matvec": forward, "matmat": forward, "rmatvec": backward, "rmatmat": backward}
    return scipy.sparse.linalg.LinearOperator(shape=shape, dtype=dtype, **products)


@eqx.filter_jit
def _transposed(op: "Operator", y: Array) -> Array:
    like = jax.ShapeDtypeStruct((op.domain.size, y.shape[1]), y.dtype)
    return jax.linear_transpose(op._apply, like)(y)[0]


def lineax_operator(op: "Operator", tags: tuple[object, ...]) -> lineax.AbstractLinearOperator:
    like = jax.ShapeDtypeStruct(op.domain.shape, jnp.result_type(float))
    return lineax.FunctionLinearOperator(op.fuse(), like, tags)
