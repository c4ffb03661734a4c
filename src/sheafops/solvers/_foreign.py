"""Operators that the library did not write, in forms that its solvers can transform."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csr_array

from sheafops._base.host import is_concrete
from sheafops.operators import Operator, Space
from sheafops.operators.internal import Flat, Opaque, evaluate, has_matrix, is_hashable


@final
class Tabulated(Operator):
    """An unweighted operator given by all its entries."""

    entries: Float[Array, "rows columns"]
    domain: Space
    codomain: Space
    is_linear = True

    def apply(self, x: Flat) -> Flat:
        return jnp.matmul(self.entries.astype(x.dtype), x, precision="highest")

    def matrix(self) -> csr_array:
        return csr_array(np.asarray(self.entries, float))


@final
class _Traced(Operator):
    """An unweighted operator as a traced program for one channel, whose constants are leaves."""

    program: Callable[[Flat], Flat]
    domain: Space
    codomain: Space
    is_linear: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def apply(self, x: Flat) -> Flat:
        columns = x.astype(self.dtype)[:, :, None]
        return jax.vmap(self.program, 1, 1)(columns)[:, :, 0].astype(x.dtype)

    def formula(self) -> str:
        return self.name


def foreign_parts(body: Operator) -> list[Opaque]:
    return [node for node in jax.tree.leaves(body, is_leaf=_is_opaque) if _is_opaque(node)]


def _is_opaque(node: object) -> bool:
    return isinstance(node, Opaque)


def exposed(body: Operator) -> Operator:
    """The same unweighted map, fit to be an argument of a compiled solver or of a derivative rule.

    A function may close over traced arrays, which no rule would see unless they became leaves.
    """
    if all(map(has_matrix, foreign_parts(body))) and (body.is_linear or is_hashable(body)):
        return body
    x = jax.ShapeDtypeStruct((body.domain.size, 1), jnp.result_type(float))
    arrays, rest = eqx.partition(body, eqx.is_array)
    traced = jax.make_jaxpr(lambda arrays, x: evaluate(eqx.combine(arrays, rest), x))(arrays, x)
    if is_concrete(traced.consts) and is_hashable(body):
        return body
    program = eqx.filter_closure_convert(lambda x: evaluate(body, x), jnp.zeros(x.shape, x.dtype))
    return _Traced(program, body.domain, body.codomain, body.is_linear, x.dtype, str(body))


def with_dense_parts_tabulated(body: Operator) -> Operator:
    """Call now each `matrix` that is written in JAX, since a callback must not call JAX."""

    def tabulated(node: object) -> object:
        if not isinstance(node, Opaque):
            return node
        try:
            entries = node.matrix()
        except (TypeError, ValueError, IndexError):  # It needs values, which a callback will have.
            return node
        is_dense = isinstance(entries, jax.Array)
        return Tabulated(entries, node.domain, node.codomain) if is_dense else node

    return jax.tree.map(tabulated, body, is_leaf=_is_opaque)
