"""The two kernels in plain JAX, for any device. See `_primitives` for what they compute."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sheafops._base.host import take
from sheafops.sparse._blocks import matmul
from sheafops.sparse._pattern import SEGMENT, Rows


def product(
    rows: Rows, blocks: Float[Array, "e p q"], x: Float[Array, "m q c"], centred: bool
) -> Float[Array, "n p c"]:
    if rows.width is not None and rows.width <= SEGMENT and not centred:
        total = jnp.zeros((rows.count, blocks.shape[1], x.shape[2]), x.dtype)
        for k in range(rows.width):
            total += matmul(blocks[k :: rows.width], take(x, rows.columns[k :: rows.width]))
        return total
    if rows.aligned:
        return _aligned_product(rows, blocks, x, centred)
    owners = rows.owners if rows.owners is not None else Rows.of(rows.offsets, rows.columns).owners
    assert owners is not None
    first, stop = take(rows.offsets, owners), take(rows.offsets, owners + 1)
    segment = jnp.arange(len(owners), dtype=jnp.int32) - (first // SEGMENT + owners)
    start = first + segment * SEGMENT
    total = jnp.zeros((len(owners), blocks.shape[1], x.shape[2]), x.dtype)
    for k in range(SEGMENT):
        entry = jnp.minimum(start + k, len(rows.columns) - 1)
        value = take(x, take(rows.columns, entry))
        if centred:
            centre = take(x, owners)
            value -= jnp.where((segment == 0)[:, None, None], 0, centre) if k == 0 else centre
        total += jnp.where((start + k < stop)[:, None, None], matmul(take(blocks, entry), value), 0)
    return _sum_by_row(total, owners, rows.count)


def _aligned_product(rows: Rows, blocks: Array, x: Array, centred: bool) -> Array:
    """Segments are slices here, which takes half the time of gathering them."""
    owners = rows.owners
    assert owners is not None
    is_first = take(rows.offsets, owners) == SEGMENT * jnp.arange(len(owners), dtype=jnp.int32)
    blocks, columns = (
        blocks.reshape(-1, SEGMENT, *blocks.shape[1:]),
        rows.columns.reshape(-1, SEGMENT),
    )
    total = jnp.zeros((len(owners), blocks.shape[2], x.shape[2]), x.dtype)
    for k in range(SEGMENT):
        value = take(x, columns[:, k])
        if centred:
            centre = take(x, owners)
            value -= jnp.where(is_first[:, None, None], 0, centre) if k == 0 else centre
        total += matmul(blocks[:, k], value)
    return _sum_by_row(total, owners, rows.count)


def _sum_by_row(segments: Array, owners: Array, count: int) -> Array:
    return jax.ops.segment_sum(
        segments, owners, count, indices_are_sorted=True, mode="promise_in_bounds"
    )


def outer(
    rows: Rows, u: Float[Array, "n p c"], x: Float[Array, "m q c"], centred: bool
) -> Float[Array, "e p q"]:
    owner = rows.entry_rows()
    value = take(x, rows.columns)
    if centred:
        first = jnp.arange(len(owner), dtype=jnp.int32) == take(rows.offsets, owner)
        value -= jnp.where(first[:, None, None], 0, take(x, owner))
    return matmul(take(u, owner), value.swapaxes(1, 2))
