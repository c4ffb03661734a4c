"""Writing out the short sums in a function of one small stalk.

Mapped over many cells, a norm or a dot product becomes a reduction over a tiny last axis. XLA runs
those up to ten times slower than the same sum written term by term, which it fuses into one loop.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jaxtyping import Array

_MOST_TERMS = 8
_COMBINE = {"reduce_sum": jnp.add, "reduce_max": jnp.maximum, "reduce_min": jnp.minimum}


def call_unrolled(fn: Callable[[Array], Array], vector: Array) -> Array:
    """`fn(vector)`, up to the order of its sums."""
    (result,) = _evaluate(jax.make_jaxpr(fn)(vector), vector)
    return result


class _Inlined(Primitive):
    """Takes a primitive's place in a jaxpr, and runs a function when the jaxpr is evaluated."""

    def __init__(self, original: Primitive, function: Callable[..., Any]) -> None:
        super().__init__(original.name)
        self.multiple_results, self._function = original.multiple_results, function

    def bind(self, *args: Any, **_: Any) -> Any:
        return self._function(*args)


def _evaluate(closed: Any, *args: Array) -> list[Any]:
    equations = [
        eqn.replace(primitive=_Inlined(eqn.primitive, form)) if (form := _written_out(eqn)) else eqn
        for eqn in closed.jaxpr.eqns
    ]
    return jax.core.eval_jaxpr(closed.jaxpr.replace(eqns=equations), closed.consts, *args)


def _written_out(eqn: Any) -> Callable[..., Any] | None:
    name, params = eqn.primitive.name, eqn.params
    if name == "jit":
        return functools.partial(_evaluate, params["jaxpr"])
    if name not in (*_COMBINE, "dot_general"):
        return None
    inputs, result = [v.aval for v in eqn.invars], eqn.outvars[0].aval
    if any(a.dtype != result.dtype for a in inputs) or result.size > _MOST_TERMS**2:
        return None
    if name in _COMBINE:
        terms = math.prod(inputs[0].shape[axis] for axis in params["axes"])
        form = functools.partial(_reduce, _COMBINE[name], params["axes"])
    else:
        axes, (batch, _) = params["dimension_numbers"]
        terms = (
            0
            if batch or result.size > _MOST_TERMS
            else math.prod(inputs[0].shape[i] for i in axes[0])
        )
        form = functools.partial(_dot, axes)
    return form if 0 < terms <= _MOST_TERMS else None


def _slices(array: Array, axes: tuple[int, ...]) -> list[Array]:
    moved = jnp.moveaxis(array, axes, tuple(range(len(axes))))
    return list(moved.reshape(-1, *moved.shape[len(axes) :]))


def _reduce(combine: Callable[[Array, Array], Array], axes: tuple[int, ...], array: Array) -> Array:
    return functools.reduce(combine, _slices(array, axes))


def _dot(axes: tuple[tuple[int, ...], tuple[int, ...]], a: Array, b: Array) -> Array:
    pairs = zip(_slices(a, axes[0]), _slices(b, axes[1]), strict=True)
    return functools.reduce(jnp.add, (jnp.multiply.outer(left, right) for left, right in pairs))
