"""Checks on the values, keys and functions that models are given."""

import functools
import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sheafops._base.host import float_array, require_range


def floats(values: object, what: str) -> Array:
    """A JAX array of floats with these values. No integer wraps and no imaginary part is lost."""
    if isinstance(values, jax.Array) and jnp.issubdtype(values.dtype, jnp.floating):
        return values
    array = float_array(values, what)
    require_range(array, what)
    return jnp.asarray(array)


def require_key(key: object) -> None:
    """One key, of either of JAX's two kinds."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape:
            return
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            return
    raise ValueError(f"key must be one random key such as jax.random.key(0), not {key!r}")


def signature_of(fn: Callable[..., object]) -> inspect.Signature | None:
    """The arguments that remain to be given, or None if Python cannot tell."""
    if isinstance(fn, eqx.Partial):
        fn = functools.partial(fn.func, *fn.args, **fn.keywords)
    try:
        return inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return None


def accepts(fn: Callable[..., object], count: int, *names: str) -> bool:
    """Whether `fn` may be called with this many positional arguments and these named ones."""
    signature = signature_of(fn)
    try:
        if signature is not None:
            signature.bind(*range(count), **dict.fromkeys(names))
    except TypeError:
        return False
    return True
