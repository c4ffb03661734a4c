"""Derivatives that are given by a rule, and derivatives that are refused.

JAX can drop a `custom_jvp` rule when it splits a loop for reverse mode, and a second derivative
then goes through the function's body without a word. A primitive keeps its rule at every order.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from sheafops._base.guard import require

Inputs = TypeVar("Inputs")
_Rule = Callable[[Array, list[Array], list[Array | None]], Array]

_ruled = Primitive("sheafops_ruled")
_unknown = Primitive("sheafops_unknown")


def constant(tree: Inputs) -> Inputs:
    """`jax.lax.stop_gradient`, for a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def with_tangent(x: Array, inputs: Inputs, rule: Callable[[Array, Inputs, Inputs], Array]) -> Array:
    """`x`, as a function of `inputs` whose tangent is `rule(x, inputs, tangents)`.

    The tangent of an array that does not vary is None. The rule must not close over traced values.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)

    def flat(x: Array, leaves: list[Array], tangents: list[Array | None]) -> Array:
        return rule(x, eqx.combine(tree.unflatten(leaves), rest), tree.unflatten(tangents))

    return _ruled.bind(jax.lax.stop_gradient(x), *leaves, rule=flat)


def zero_to_order(order: int, x: Array, message: str) -> Array:
    """Zeros like `x`. Their derivatives in `x` vanish up to `order`, and the next is refused."""

    def rule(_: Array, x: Array, dx: Array) -> Array:
        if order == 0:
            raise ValueError(message)
        return zero_to_order(order - 1, x, message) * dx

    return with_tangent(jnp.zeros_like(x), x, rule)


def without_derivative(x: Array, source: Array, message: str) -> Array:
    """`x`, whose derivative is unknown wherever `source`, which broadcasts to it, varies.

    Reverse mode raises if the result depends on `x`. Forward mode, which cannot know whether it
    will, gives `x` a tangent of NaN.
    """

    def rule(x: Array, _: Array, tangent: Array) -> Array:
        return _unknown.bind(jnp.broadcast_to(tangent.astype(x.dtype), x.shape), message=message)

    return with_tangent(x, source, rule)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, rule: _Rule) -> tuple[Array, Any]:
    x = _ruled.bind(*primals, rule=rule)
    given = [
        None if isinstance(t, ad.Zero) or jax.typeof(t).dtype == jax.dtypes.float0 else t
        for t in tangents[1:]
    ]
    if all(t is None for t in given):
        return x, ad.Zero(jax.typeof(x).to_tangent_aval())
    return x, rule(x, list(primals[1:]), given)


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, rule: _Rule) -> tuple[Array, int]:
    (x, *leaves), (axis, *others) = args, axes
    size = next(arg.shape[i] for arg, i in zip(args, axes, strict=True) if i is not None)
    x = jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
    return _ruled.bind(x, *leaves, rule=jax.vmap(rule, (0, others, others))), 0


def _not_a_number(tangent: Array, *, message: str) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _refuse_if_used(cotangent: Any, _: Any, *, message: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    return [require(cotangent, cotangent != 0, ValueError, message)]


_ruled.def_impl(lambda x, *_, rule: x)
_ruled.def_abstract_eval(lambda x, *_, rule: x)
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batch
mlir.register_lowering(_ruled, lambda _, x, *__, rule: [x])

_unknown.def_impl(_not_a_number)
_unknown.def_abstract_eval(lambda x, message: x)
ad.deflinear2(_unknown, _refuse_if_used)
batching.defvectorized(_unknown)
mlir.register_lowering(_unknown, mlir.lower_fun(_not_a_number, multiple_results=False))
