"""Sorting traced indices into groups. On a CPU, XLA's own sort takes about 100 times as long."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32

from sheafops._base.host import offsets_of
from sheafops.sparse.kernels._native import backend

_Groups = tuple[Int32[Array, " count+1"], Int32[Array, " keys"]]


def group(keys: Int32[Array, " keys"], count: int) -> _Groups:
    """Where each group starts, and the stable order of the keys, which lie in range(count)."""
    portably = functools.partial(_by_sorting, count=count)
    if backend() != "native" or not len(keys):
        return portably(keys)
    natively = functools.partial(_by_counting, count=count)
    return jax.lax.platform_dependent(keys, cpu=natively, default=portably)


def _by_sorting(keys: Array, count: int) -> _Groups:
    sizes = jnp.bincount(keys, length=count).astype(jnp.int32)
    return offsets_of(sizes), jnp.argsort(keys).astype(jnp.int32)


def _by_counting(keys: Array, count: int) -> _Groups:
    results = [jax.ShapeDtypeStruct((size,), jnp.int32) for size in (count + 1, len(keys))]
    offsets, order = jax.ffi.ffi_call("sheafops_group", results, vmap_method="sequential")(keys)
    return offsets, order
