"""Calling an operator's compiled code with as little Python as possible.

A large product empties the caches, so the Python before the next call runs several times slower
than usual. At 100,000 points, flattening the operator again would take a tenth of the time.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from sheafops.operators._operator import Operator

_Arrays = list[Array | None]
_Program = Callable[[_Arrays, Array, tuple[int, ...]], Array]

_READY: weakref.WeakKeyDictionary[Operator, tuple[_Program, _Arrays]] = weakref.WeakKeyDictionary()


def run_compiled(body: Operator, x: Array, shape: tuple[int, ...]) -> Array:
    """`body` applied to `x` under `eqx.filter_jit`, as an array of this shape."""
    ready = _READY.get(body)
    if ready is None:
        leaves, tree = jax.tree.flatten(body)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        ready = _READY[body] = _program(tree, others), arrays
    program, arrays = ready
    return program(arrays, x, shape)


@functools.lru_cache(maxsize=1024)
def _program(tree: Any, others: tuple[object, ...]) -> _Program:
    """One jitted function for all the operators of a form, so that new values do not recompile."""

    @jax.jit(static_argnums=2)
    def apply(arrays: _Arrays, x: Array, shape: tuple[int, ...]) -> Array:
        pairs = zip(arrays, others, strict=True)
        body = jax.tree.unflatten(tree, [other if a is None else a for a, other in pairs])
        if x.size == 0:
            return jnp.zeros(shape, x.dtype)
        return body._apply(x.reshape(body.domain.size, -1)).reshape(shape)

    return apply
