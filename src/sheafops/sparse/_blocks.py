"""Algebra on stacks of small matrices.

A stack has shape (n,) for multiples of the identity, (n, q) for diagonal matrices, or (n, p, q).
A leading size of 1 stands for the same matrix throughout.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops._base.host import array_module

Blocks = Float[Array, "n ..."]

# XLA's batched matrix product is slow on tiny matrices; written out, they fuse into one loop.
_LARGEST_UNROLLED = 8
# At these sides it has a fast loop of its own. That beats the written-out form in chains, whose
# links XLA would recompute for every use, and in reverse mode.
_FAST_SQUARES = (2, 3)
_LARGEST_REPEATED = 9


def matmul(a: Float[Array, "n p q"], b: Float[Array, "n q r"]) -> Float[Array, "n p r"]:
    """The product of each pair of full matrices."""
    q = a.shape[2]
    is_fast = a.shape == b.shape and q in _FAST_SQUARES
    if is_fast or not 0 < q <= _LARGEST_UNROLLED:
        return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
    terms = (a[:, :, s : s + 1] * b[:, s : s + 1, :] for s in range(q))
    return functools.reduce(operator.add, terms)


def multiply(a: Blocks, b: Blocks) -> Blocks:
    """The product of each pair, in the most compact form that holds it."""
    dtype = _widest(a, b)
    a, b = a.astype(dtype), b.astype(dtype)
    if a.ndim == b.ndim == 3:
        return matmul(a, b)
    if a.ndim == 3 and b.ndim == 2:
        return a * b[:, None, :]
    if a.ndim == 1 and b.ndim == 3 and 1 < (area := b.shape[1] * b.shape[2]) <= _LARGEST_REPEATED:
        return _repeated(a, area).reshape(len(a), *b.shape[1:]) * b
    rank = max(a.ndim, b.ndim)
    return a.reshape(a.shape + (1,) * (rank - a.ndim)) * b.reshape(b.shape + (1,) * (rank - b.ndim))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _repeated(numbers: Float[Array, " n"], count: int) -> Float[Array, "n count"]:
    """Its tangent is a stack, whose transpose adds slices. XLA sums a short axis slowly."""
    return jnp.broadcast_to(numbers[:, None], (len(numbers), count))


_repeated.defjvp(lambda count, xs, slopes: (_repeated(*xs, count), jnp.stack(slopes * count, 1)))


def transpose(blocks: Blocks) -> Blocks:
    """The transpose of each matrix."""
    return blocks.swapaxes(1, 2) if blocks.ndim == 3 else blocks


def full(blocks: Blocks, size: int) -> Float[Array, "n p q"]:
    """The stack written out; `size` is the side of its scalar or diagonal matrices."""
    if blocks.ndim == 3:
        return blocks
    return multiply(blocks, jnp.eye(size, dtype=blocks.dtype)[None])


def total(stacks: list[Blocks], size: int) -> Blocks:
    """The sum of several stacks; `size` is the side of their scalar or diagonal matrices."""
    if len({stack.ndim for stack in stacks}) > 1:
        stacks = [full(stack, size) for stack in stacks]
    dtype = _widest(*stacks)
    return functools.reduce(operator.add, (stack.astype(dtype) for stack in stacks))


def realify(blocks: Float[Array, "n p q"]) -> Float[Array, "n 2p 2q"]:
    """Complex matrices as real ones, with [[a, −b], [b, a]] in place of each a + ib."""
    xp, (n, p, q) = array_module(blocks), blocks.shape
    a, b = xp.real(xp.asarray(blocks)), xp.imag(xp.asarray(blocks))
    rows = [xp.stack([a, -b], axis=-1), xp.stack([b, a], axis=-1)]
    return xp.stack(rows, axis=2).reshape(n, 2 * p, 2 * q)


def block_shape(blocks: Blocks) -> tuple[int, int]:
    """The shape in which the kernels see each matrix of a scalar or full stack."""
    return (blocks.shape[1], blocks.shape[2]) if blocks.ndim == 3 else (1, 1)


def _widest(*stacks: Blocks) -> jnp.dtype:
    dtypes = [stack.dtype for stack in stacks]
    if any(dtype.kind == "c" for dtype in dtypes):
        return np.result_type(*dtypes)
    return max(dtypes, key=lambda dtype: dtype.itemsize)
