"""Work on known arrays at once, even while JAX is tracing, so that `jit` never repeats it."""

import math
import numbers
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike

from sheafops._base.threads import in_parallel, slices

Result = TypeVar("Result")
# An array that is NumPy's while its values are known, and JAX's while they are traced.
Numbers = np.ndarray | Array
# Numbers as users give them, which may be nested lists.
Values = ArrayLike | Sequence[object]

# From this many bytes, it matters how an array's memory is obtained.
LARGE = 1 << 22
_ALIGNMENT = 64


def is_concrete(*trees: object) -> bool:
    """Whether no leaf is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def eagerly(function: Callable[..., Result], *args: object) -> Result:
    """Call `function` outside any trace, if its arguments allow that."""
    if not is_concrete(args):
        return function(*args)
    with jax.ensure_compile_time_eval():
        return function(*args)


def on_device(array: ArrayLike) -> Array:
    """A JAX array with these values. A NumPy array may be shared, so it must not change later."""
    if isinstance(array, jax.Array):
        return array
    array = np.asarray(array)
    if array.nbytes >= LARGE and (array.ctypes.data % _ALIGNMENT or not array.flags.c_contiguous):
        array, source = aligned_empty(array.shape, array.dtype), array
        array[...] = source
    return eagerly(jax.device_put, array)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Memory that JAX adopts without a copy. NumPy, unlike XLA, asks for huge pages for it."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def array_module(*arrays: object) -> ModuleType:
    """NumPy, which compiles nothing, for known arrays; `jax.numpy` for traced ones."""
    return np if is_concrete(arrays) else jnp


def conjugate(array: Array) -> Array:
    """The complex conjugate. A real array is returned itself, so caches still know it."""
    return on_device(array_module(array).conj(array)) if np.iscomplexobj(array) else array


def on_host(indices: Numbers, caller: str = "this step") -> np.ndarray:
    """Indices of a complex's cells, for work that cannot be traced."""
    if not is_concrete(indices):
        raise ValueError(
            f"{caller} needs to know the cells, but the complex is being traced; close over the "
            "complex, and pass only the maps through jit or vmap"
        )
    return np.asarray(indices)


def float_array(values: object, what: str, or_complex: bool = False) -> Any:
    """`values` as floats that JAX can hold: a JAX array if traced, and otherwise a NumPy one.

    Known integers become float64, so that none wraps round on its way through int32.
    """
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(f"{what} must not be masked anywhere; choose values with .filled(...)")
    if hasattr(values, "todense"):
        raise ValueError(f"{what} must be a dense array, not a sparse one; use .todense()")
    try:
        array = array_module(values).asarray(values)
        if array.dtype == object and all(isinstance(v, numbers.Real) for v in array.flat):
            array = array.astype(float)  # Integers beyond 64 bits, and fractions.
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{what} must form a rectangular array of numbers") from error
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return array.astype(float)
    if not jnp.issubdtype(array.dtype, jnp.inexact if or_complex else jnp.floating):
        found = type(values).__name__ if array.dtype == object and not array.ndim else array.dtype
        raise ValueError(f"{what} must be {'' if or_complex else 'real '}numbers, not {found}")
    return array


def require_range(array: Numbers, what: str) -> None:
    """Refuse known floats that JAX would round to infinity, or all to zero."""
    held = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
    if held == array.dtype or not array.size or not is_concrete(array):
        return
    array = np.abs(array) if np.iscomplexobj(array) else array
    largest, limits = max(array.max(), -array.min()), np.finfo(held)
    if not np.isfinite(largest):
        largest = np.abs(array[np.isfinite(array)]).max(initial=0)
    if largest > limits.max or 0 < largest < limits.tiny:
        raise ValueError(
            f"{what} must fit in {held}, but the largest is {largest:.3g} in size; "
            "rescale, or enable jax_enable_x64"
        )


def real_array(values: object, what: str, or_complex: bool = False) -> Any:
    """The `float_array` of `values`, checked to be finite if it is known."""
    array = float_array(values, what, or_complex)
    if is_concrete(array) and not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ValueError(f"{what} must be finite; found {array[where]} at index {where}")
    return array


def stored(values: object, what: str, or_complex: bool = False) -> Array:
    """A checked copy of the user's `values`, to keep as a leaf."""
    array = real_array(values, what, or_complex)
    if isinstance(values, jax.Array) and values.dtype == array.dtype:
        return values
    require_range(array, what)
    return on_device(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)))


def repeated_range(counts: Numbers, total: int) -> Any:
    """Each index i, `counts[i]` times over."""
    if is_concrete(counts):
        return np.repeat(np.arange(len(counts), dtype=np.int32), np.asarray(counts))
    return jnp.repeat(jnp.arange(len(counts), dtype=jnp.int32), counts, total_repeat_length=total)


def inverse_permutation(order: Numbers) -> Any:
    """The array `rank` with `rank[order[i]] = i`."""
    if not is_concrete(order):
        positions = jnp.arange(len(order), dtype=jnp.int32)
        return jnp.zeros_like(positions).at[order].set(positions, unique_indices=True)
    order, rank = np.asarray(order), aligned_empty((len(order),), np.int32)

    def fill(part: slice) -> None:
        rank[order[part].astype(np.intp)] = np.arange(*part.indices(len(order)), dtype=np.int32)

    in_parallel(fill, slices(len(order)))
    return rank


def gathered(array: Numbers, index: Numbers) -> Any:
    """`array[index]` for indices in range: on the host, and ready for `on_device`, if known."""
    if not is_concrete(array, index):
        return take(array, index)
    array, index = np.asarray(array), np.asarray(index)
    result = aligned_empty((len(index), *array.shape[1:]), array.dtype)
    in_parallel(lambda part: array.take(index[part], 0, result[part], "clip"), slices(len(index)))
    return result


def offsets_of(counts: Numbers) -> Any:
    """Where each of several consecutive runs starts, followed by their total length."""
    xp = array_module(counts)
    return xp.concatenate([xp.zeros(1, counts.dtype), xp.cumsum(counts, dtype=counts.dtype)])


def take(array: Numbers, index: Numbers) -> Array:
    """Rows of `array`, at indices that are known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
