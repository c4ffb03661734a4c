"""Calling an operator's compiled code with as little Python as possible.

A large product empties the caches, so the Python before the next call runs several times slower
than usual. At 100,000 points, flattening the operator again would take a tenth of the time.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from sheafops._base.host import is_concrete
from sheafops._base.identity import Identity
from sheafops.operators._linear import Matrix
from sheafops.operators._operator import Operator
from sheafops.operators._static import is_hashable
from sheafops.operators.compiler._evaluate import evaluate


class _Programs(NamedTuple):
    """Jitted functions of an input and the operator's distinct arrays."""

    shaped: Callable[..., Array]
    flat: Callable[..., Array]


_WORTH_COMPILING = 20_000
_READY = weakref.WeakKeyDictionary[Operator, tuple[_Programs, tuple[Array, ...]]]()


def call(op: Operator, x: Array) -> Array:
    """The value at a checked cochain. A large matrix is compiled, since each reshape is a copy."""
    if isinstance(op, Matrix) and x.size >= _WORTH_COMPILING and is_concrete(x):
        return run_compiled(op, x, flat=False)
    channels = x.shape[len(op.domain.shape) :]
    y = evaluate(op, x.reshape(op.domain.size, *(channels or (1,))))
    return y.reshape(*op.codomain.shape, *channels)


def run_compiled(body: Operator, x: Array, *, flat: bool) -> Array:
    """`body.apply(x)` if `flat`, and otherwise `body(x)`, as under `eqx.filter_jit`."""
    ready = _READY.get(body)
    if ready is None:
        leaves, tree = jax.tree.flatten(body)
        arrays = {Identity(leaf): leaf for leaf in leaves if eqx.is_array(leaf)}
        numbers = {key: number for number, key in enumerate(arrays)}
        places = tuple(numbers.get(Identity(leaf)) for leaf in leaves)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        build = _programs if is_hashable(body) else _programs.__wrapped__
        ready = _READY[body] = build(tree, places, *others), tuple(arrays.values())
    programs, distinct = ready
    return (programs.flat if flat else programs.shaped)(x, *distinct)


@functools.lru_cache(maxsize=1024, typed=True)
def _programs(tree: Any, places: tuple[int | None, ...], *others: object) -> _Programs:
    """Operators of one form share these, so that new values do not recompile."""

    def apply(flat: bool, x: Array, *arrays: Array) -> Array:
        pairs = zip(places, others, strict=True)
        body = jax.tree.unflatten(tree, [other if i is None else arrays[i] for i, other in pairs])
        channels = x.shape[1 if flat else len(body.domain.shape) :]
        shape = (*((body.codomain.size,) if flat else body.codomain.shape), *channels)
        if x.size == 0:
            return jnp.zeros(shape, x.dtype)
        return evaluate(body, x.reshape(body.domain.size, -1)).reshape(shape)

    return _Programs(*(jax.jit(functools.partial(apply, flat)) for flat in (False, True)))
