"""Recognising a linear operator that holds lifted functions, such as the Euclidean J.

Trying a function at some points cannot show that it is linear, so its program is read instead.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import DTypeLike

from sheafops.operators import Operator
from sheafops.operators.internal import Combination, Fused, Lift, Renumbered

_LINEAR = {"add", "add_any", "sub", "neg", "concatenate", "reduce_sum", "copy", "rev", "slice"}
_LINEAR |= {"reshape", "squeeze", "transpose", "broadcast_in_dim", "convert_element_type"}
_BILINEAR = {"mul", "dot_general"}
_CALLS = {"jit", "checkpoint", "remat2"}


def proves_linear(L: Operator, dtype: DTypeLike) -> bool:
    if L.is_linear:
        return True
    if isinstance(L, Fused | Renumbered):
        return proves_linear(L.body, dtype)
    if isinstance(L, Combination):
        return all(proves_linear(child, dtype) for child in L.children())
    if not isinstance(L, Lift):
        return False
    program = jax.make_jaxpr(lambda x: L.apply(x))(jax.ShapeDtypeStruct((L.domain.size, 1), dtype))
    return _linear_outputs(program, [True]) == [True]


def _linear_outputs(program: Jaxpr | ClosedJaxpr, inputs: Sequence[bool]) -> list[bool] | None:
    """Which outputs are linear in the marked inputs, the rest being constant. None if unknown."""
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    linear = {var for var, marked in zip(jaxpr.invars, inputs, strict=True) if marked}

    def marks(atoms: Sequence[object]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in linear for atom in atoms]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, marks(equation.invars)
        if not any(given):
            continue
        if name in _CALLS:
            found = _linear_outputs(equation.params["jaxpr"], given)
        elif name in _BILINEAR or name == "div":
            found = [True] if sum(given) == 1 and (given[0] or name != "div") else None
        else:
            kind = getattr(equation.outvars[0].aval, "dtype", bool) if name in _LINEAR else bool
            found = [True] if all(given) and jnp.issubdtype(kind, jnp.floating) else None
        if found is None:
            return None
        linear.update(var for var, marked in zip(equation.outvars, found, strict=True) if marked)
    return marks(jaxpr.outvars)
