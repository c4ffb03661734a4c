"""Compiling operators whose fields `jit` may be unable to hash, such as a SciPy matrix."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from sheafops.operators._operator import Operator

Kind = TypeVar("Kind", bound=Operator)


def is_hashable(op: Operator) -> bool:
    """Whether every leaf that is not an array can be a static argument of `jit`."""
    return all(eqx.is_array(leaf) or isinstance(leaf, Hashable) for leaf in jax.tree.leaves(op))


def compiled(function: Callable[[Kind, Array], Array]) -> Callable[[Kind, Array], Array]:
    """`eqx.filter_jit`, except that an operator that cannot be hashed runs as it is written."""
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def run(op: Kind, x: Array) -> Array:
        return (jitted if is_hashable(op) else function)(op, x)

    return run
