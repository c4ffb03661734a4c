"""Products of sparse matrices, differentiable in their values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from sheafops.sparse import _blocks
from sheafops.sparse._blocks import Blocks
from sheafops.sparse._host import (
    LARGE,
    aligned_empty,
    array_module,
    eagerly,
    inverse_permutation,
    is_concrete,
    offsets_of,
    on_device,
    repeated_range,
    take,
)
from sheafops.sparse._matrices import BlockSparse, Entries
from sheafops.sparse._native import backend
from sheafops.sparse._pattern import SEGMENT, Pattern, Rows

# Padding makes the shapes depend on the degrees, and so costs a compilation for each graph.
_WORTH_ALIGNING = 50_000
_CHUNK = 1 << 16


class Adjacency(NamedTuple):
    """The pattern of AᵀB, where A and B have the same two entries in each row.

    Call such a row an edge and its columns nodes. A node's row of AᵀB has a diagonal entry, then
    one entry for each of its `ends`: the entries of A in its column. The other end of the same
    edge is `end ^ 1`, so the pattern takes no sorting and can be worked out under `jit`.
    """

    pattern: Pattern
    ends: Int[Array, " entries"]
    owners: Int[Array, " ends"]  # The row of each end's node.


def adjacency(incidence: Pattern, order: np.ndarray | None = None) -> Adjacency:
    """Lay out the product, with node `order[i]` in row and column i."""
    xp = array_module(incidence)
    nodes, starts, by_node = (
        xp.asarray(a)
        for a in (incidence.rows.columns, incidence.transposed.offsets, incidence.order)
    )
    starts, counts = starts[:-1], xp.diff(starts) + 1
    if order is not None:
        starts, counts = starts[order], counts[order]
    offsets, size = offsets_of(counts), len(nodes) + len(counts)
    row = repeated_range(counts, size)
    position = xp.arange(size, dtype=np.int32)
    is_diagonal = position == offsets[row]
    # Diagonal entries are numbered after the ends, which makes `ends` a permutation.
    ends = by_node[xp.maximum(position + (starts - offsets[:-1] - 1)[row], 0)]
    ends = xp.where(is_diagonal, row + len(nodes), ends)
    other = xp.where(is_diagonal, 0, ends ^ 1)
    mirror = xp.where(is_diagonal, position, inverse_permutation(ends)[other])
    del position, other
    rows = Rows.of(offsets, row[mirror])
    owners = incidence.rows.columns if order is None else inverse_permutation(order)[nodes]
    layout = Adjacency(Pattern(rows, rows, on_device(mirror)), on_device(ends), on_device(owners))
    is_native = jax.default_backend() == "cpu" and backend() == "native"
    return layout if is_native or xp is not np or size < _WORTH_ALIGNING else _aligned(layout)


def _aligned(layout: Adjacency) -> Adjacency:
    """Each row padded to whole segments with zeros on the diagonal, for the portable product."""
    rows, size = layout.pattern.rows, layout.pattern.num_entries
    old = np.asarray(rows.offsets)
    segments = -(-np.diff(old) // SEGMENT)
    offsets = SEGMENT * offsets_of(segments)
    place = np.arange(size, dtype=np.int32) + (offsets - old)[rows.entry_rows()]
    owners = repeated_range(segments, offsets[-1] // SEGMENT)
    columns, mirror = np.repeat(owners, SEGMENT), np.arange(offsets[-1], dtype=np.int32)
    ends = np.full_like(mirror, size)
    columns[place], ends[place] = rows.columns, layout.ends
    mirror[place] = place[np.asarray(layout.pattern.order)]
    rows = Rows(on_device(offsets), on_device(columns), on_device(owners), None, aligned=True)
    return Adjacency(Pattern(rows, rows, on_device(mirror)), on_device(ends), layout.owners)


def node_product(
    layout: Adjacency, a: Blocks, middle: Blocks | None, b: Blocks, symmetric: bool
) -> BlockSparse:
    """The centred matrix Aᵀ·diag(middle)·B, from the blocks of A and B in edge order."""
    blocks = _node_blocks(layout, a, middle, b)
    flipped = None if middle is None else eagerly(_blocks.transpose, middle)
    mirror = blocks if symmetric else _node_blocks(layout, b, flipped, a)
    return BlockSparse(layout.pattern, blocks, mirror, centred=True)


def _node_blocks(layout: Adjacency, a: Blocks, middle: Blocks | None, b: Blocks) -> Blocks:
    """Products are taken in edge order and moved once, so a gradient scatters only once."""
    if max(a.nbytes, b.nbytes) < LARGE or not is_concrete(layout, a, middle, b):
        return eagerly(_moved_terms, layout, a, middle, b)
    # On the host, a large matrix takes half the memory on the way, and ends up in huge pages.
    blocks, sums = map(np.asarray, eagerly(_terms, layout, a, middle, b))
    ends = np.asarray(layout.ends)
    moved = aligned_empty((len(ends), *blocks.shape[1:]), blocks.dtype)
    for start in range(0, len(ends), _CHUNK):
        part = slice(start, start + _CHUNK)
        blocks.take(ends[part], axis=0, out=moved[part], mode="clip")
    diagonal = np.flatnonzero(ends >= len(blocks))
    moved[diagonal] = sums[ends[diagonal] - len(blocks)]
    return on_device(moved)


@jax.jit
def _moved_terms(layout: Adjacency, a: Blocks, middle: Blocks | None, b: Blocks) -> Blocks:
    return take(jnp.concatenate(_terms(layout, a, middle, b)), layout.ends)


@jax.jit
def _terms(layout: Adjacency, a: Blocks, middle: Blocks | None, b: Blocks) -> tuple[Blocks, Blocks]:
    """The block of each end; and the sum of each row, followed by a zero for padding."""
    left, far = _blocks.transpose(a), b.reshape(-1, 2, *b.shape[1:])[:, ::-1].reshape(b.shape)
    if middle is not None:
        left = _blocks.multiply(left, middle if len(middle) == 1 else jnp.repeat(middle, 2, axis=0))
    # Adding an edge's two blocks first makes the row sums of a difference exactly zero.
    blocks, sums = _blocks.multiply(left, far), _blocks.multiply(left, b + far)
    sums = jax.ops.segment_sum(sums, layout.owners, layout.pattern.shape[0] + 1)
    if blocks.ndim == 2:
        return _blocks.full(blocks, blocks.shape[1]), _blocks.full(sums, blocks.shape[1])
    return blocks, sums


def count_terms(a: Entries, b: Entries, inner: int) -> int:
    """How many products of entries it takes to form AB, where A has `inner` columns."""
    return int(np.bincount(b.rows, minlength=inner)[a.columns].sum())


def entry_product(a: Entries, b: Entries, inner: int) -> Entries:
    """The entries of AB, each listed once, where A has `inner` columns."""
    lengths = np.bincount(b.rows, minlength=inner)
    counts = lengths[a.columns]
    from_a = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(from_a)) - offsets_of(counts)[from_a]
    from_b = np.argsort(b.rows, kind="stable")[offsets_of(lengths)[a.columns[from_a]] + within]
    width = int(b.columns.max(initial=0)) + 1
    keys, slot = np.unique(a.rows[from_a] * width + b.columns[from_b], return_inverse=True)
    dtype = np.promote_types(a.values.dtype, b.values.dtype)
    terms = a.values[from_a].astype(dtype) * b.values[from_b].astype(dtype)
    return Entries(*np.divmod(keys, width), add_at(terms, slot, len(keys)))


def add_at(values: Any, slots: np.ndarray, count: int) -> Any:
    """The sum of the values that fall in each of `count` slots."""
    if is_concrete(values):
        return np.bincount(slots, np.asarray(values), count).astype(values.dtype)
    return jax.ops.segment_sum(values, slots, count)
