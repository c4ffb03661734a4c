"""Derivatives that are given by a rule, and derivatives that are refused.

JAX can drop a `custom_jvp` rule when it splits a loop for reverse mode, and a second derivative
then goes through the function's body without a word. A primitive keeps its rule at every order.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Inputs = TypeVar("Inputs")
_Rule = Callable[[Array, list[Array], list[Array | None]], Array]
_Forward = Callable[..., list[Array]]
_Backward = Callable[..., Array]

_ruled = Primitive("sheafops_ruled")
_linear = Primitive("sheafops_linear")
_linear.multiple_results = True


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


def linear_map(
    forward: _Forward, backward: _Backward, x: Array, constants: Sequence[Array]
) -> list[Array]:
    """`forward(x, *constants)`, which is linear in x, with `backward` as its transpose.

    That takes a list of cotangents, with None for a result that is not used, and the constants.
    """
    return _linear.bind(x, *constants, forward=forward, backward=backward)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, rule: _Rule
) -> tuple[Array, Array | ad.Zero]:
    x = _ruled.bind(*primals, rule=rule)
    given = [
        None if isinstance(t, ad.Zero) or jax.typeof(t).dtype == jax.dtypes.float0 else t
        for t in tangents[1:]
    ]
    if all(t is None for t in given):
        return x, ad.Zero(jax.typeof(x).to_tangent_aval())
    return x, rule(x, list(primals[1:]), given)


def _batched_first(args: Sequence[Array], axes: Sequence[int | None]) -> Array:
    """The first argument, with the batch on its first axis."""
    x, axis = args[0], axes[0]
    size = next(arg.shape[i] for arg, i in zip(args, axes, strict=True) if i is not None)
    return jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, rule: _Rule) -> tuple[Array, int]:
    batched = jax.vmap(rule, (0, list(axes[1:]), list(axes[1:])))
    return _ruled.bind(_batched_first(args, axes), *args[1:], rule=batched), 0


def _linear_value(*args: Array, forward: _Forward, backward: _Backward) -> list[Array]:
    return forward(*args)


def _linear_abstract(
    *args: jax.core.ShapedArray, forward: _Forward, backward: _Backward
) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(y.shape, y.dtype) for y in jax.eval_shape(forward, *args)]


def _linear_jvp(
    primals: Sequence[Array], tangents: Sequence[Array], **rules: Callable[..., object]
) -> tuple[list[Array], list[Array]]:
    change = ad.instantiate_zeros(tangents[0])
    return _linear.bind(*primals, **rules), _linear.bind(change, *primals[1:], **rules)


def _linear_transpose(
    cotangents: Sequence[Array | ad.Zero], _: object, *constants: Array, **rules: _Backward
) -> list[Array | None]:
    given = [None if isinstance(c, ad.Zero) else c for c in cotangents]
    return [rules["backward"](given, *constants), *[None] * len(constants)]


def _linear_batch(
    args: Sequence[Array], axes: Sequence[int | None], *, forward: _Forward, backward: _Backward
) -> tuple[list[Array], list[int]]:
    x, within = _batched_first(args, axes), (0, *axes[1:])
    results = linear_map(jax.vmap(forward, within), jax.vmap(backward, within), x, args[1:])
    return results, [0] * len(results)


_ruled.def_impl(lambda x, *_, rule: x)
_ruled.def_abstract_eval(lambda x, *_, rule: x)
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batch
mlir.register_lowering(_ruled, lambda _, x, *__, rule: [x])

_linear.def_impl(_linear_value)
_linear.def_abstract_eval(_linear_abstract)
ad.primitive_jvps[_linear] = _linear_jvp
ad.primitive_transposes[_linear] = _linear_transpose
batching.primitive_batchers[_linear] = _linear_batch
mlir.register_lowering(_linear, mlir.lower_fun(_linear_value), cacheable=False)
