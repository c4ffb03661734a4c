"""Products of sparse matrices, differentiable in their values."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from sheafops._base.host import (
    LARGE,
    Numbers,
    aligned_empty,
    array_module,
    eagerly,
    gathered,
    inverse_permutation,
    is_concrete,
    offsets_of,
    on_device,
    repeated_range,
    take,
)
from sheafops._base.threads import slices
from sheafops.sparse import _blocks
from sheafops.sparse._blocks import Blocks
from sheafops.sparse._matrices import BlockSparse, Entries
from sheafops.sparse._pattern import SEGMENT, Pattern, Rows
from sheafops.sparse.kernels._native import backend

# Padding makes the shapes depend on the degrees, and so costs a compilation for each graph.
_WORTH_ALIGNING = 50_000
_BYTES_PER_CHUNK = 1 << 21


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
    rank = (
        xp.arange(len(starts) - 1, dtype=np.int32) if order is None else inverse_permutation(order)
    )
    counts = xp.diff(starts) + 1
    offsets = offsets_of(counts if order is None else counts[order])
    place = gathered(offsets[rank] + 1 - starts[:-1], nodes)
    place += inverse_permutation(by_node)
    # Diagonal entries are numbered after the ends, which makes `ends` a permutation.
    ends = inverse_permutation(xp.concatenate([place, offsets[:-1]]))

    def from_far_ends(at_ends: Numbers, on_diagonal: Numbers) -> Numbers:
        far = xp.stack([at_ends[1::2], at_ends[::2]], axis=1).ravel()
        return gathered(xp.concatenate([far, on_diagonal]), ends)

    mirror = on_device(from_far_ends(place, offsets[:-1]))
    del place
    owners = incidence.rows.columns if order is None else on_device(gathered(rank, nodes))
    rows = Rows.of(offsets, from_far_ends(xp.asarray(owners), xp.arange(len(rank), dtype=np.int32)))
    layout, size = Adjacency(Pattern(rows, rows, mirror), on_device(ends), owners), len(ends)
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
    if max(a.nbytes, b.nbytes) < LARGE or not is_concrete(layout, a, middle, b):
        return eagerly(_at_once, layout, a, middle, b)
    return eagerly(_chunk_by_chunk, layout, a, middle, b)


@jax.jit
def _at_once(layout: Adjacency, a: Blocks, middle: Blocks | None, b: Blocks) -> Blocks:
    """Products are taken in edge order and moved once, so a gradient scatters only once."""
    far = b.reshape(-1, 2, *b.shape[1:])[:, ::-1].reshape(b.shape)
    if middle is not None and len(middle) > 1:
        middle = jnp.repeat(middle, 2, axis=0)
    blocks, shares = _terms(a, middle, b, far)
    sums = jax.ops.segment_sum(shares, layout.owners, layout.pattern.shape[0] + 1)
    return take(_written_out(jnp.concatenate([blocks, sums])), layout.ends)  # Padding is zero.


def _chunk_by_chunk(layout: Adjacency, a: Blocks, middle: Blocks | None, b: Blocks) -> Blocks:
    """The same with no large temporary, and with the result in huge pages."""
    ends, offsets = np.asarray(layout.ends), np.asarray(layout.pattern.rows.offsets)
    like, _ = jax.eval_shape(_terms_at, a, middle, b, ends[:1])
    result = aligned_empty((len(ends), *like.shape[1:]), like.dtype)
    step = min(max(_BYTES_PER_CHUNK // result[:1].nbytes, 1), len(ends))
    sums = np.zeros((len(offsets) - 1, *like.shape[1:]), like.dtype)

    def start(part: slice) -> tuple[Blocks, Blocks]:
        padding = np.full(step - len(ends[part]), len(a), ends.dtype)
        return _terms_at(a, middle, b, np.concatenate([ends[part], padding]))

    parts = slices(len(ends), step)
    # XLA works on the next chunk while this one is copied.
    started = itertools.pairwise(itertools.chain(map(start, parts), [()]))
    for part, (terms, _) in zip(parts, started, strict=True):
        (blocks, shares), size = map(np.asarray, terms), len(ends[part])
        result[part] = blocks[:size]
        span = np.array([part.start, part.start + size - 1], offsets.dtype)
        first, last = offsets.searchsorted(span, "right")
        starts = np.maximum(offsets[first - 1 : last] - part.start, 0)
        sums[first - 1 : last] += np.add.reduceat(shares, starts)
    result[offsets[:-1]] = sums
    return on_device(result)


@jax.jit
def _terms_at(a: Blocks, middle: Blocks | None, b: Blocks, ends: Array) -> tuple[Blocks, Blocks]:
    """The terms of these ends, and zeros for the numbers past the last end."""
    near = jnp.minimum(ends, len(a) - 1)
    if middle is not None and len(middle) > 1:
        middle = take(middle, near // 2)
    left = jnp.where((ends == near).reshape(-1, *[1] * (a.ndim - 1)), take(a, near), 0)
    blocks, shares = _terms(left, middle, take(b, near), take(b, near ^ 1))
    return _written_out(blocks), _written_out(shares)


def _terms(a: Blocks, middle: Blocks | None, near: Blocks, far: Blocks) -> tuple[Blocks, Blocks]:
    """The block of each end, and its share of its row's sum."""
    left = _blocks.transpose(a)
    if middle is not None:
        left = _blocks.multiply(left, middle)
    # Adding an edge's two blocks first makes the row sums of a difference exactly zero.
    return _blocks.multiply(left, far), _blocks.multiply(left, near + far)


def _written_out(blocks: Blocks) -> Blocks:
    return _blocks.full(blocks, blocks.shape[1]) if blocks.ndim == 2 else blocks


def one_way_product(a: BlockSparse, middle: Blocks | None, b: BlockSparse) -> BlockSparse:
    """Aᵀ·diag(middle)·B, where A and B have one entry in each row: a block for each such row."""
    ours, theirs = a.pattern, b.pattern
    rows, transposed = (
        Rows.of(p.transposed.offsets, gathered(q.rows.columns, p.order))
        for p, q in ((ours, theirs), (theirs, ours))
    )
    order = on_device(gathered(inverse_permutation(ours.order), theirs.order))
    blocks = eagerly(_one_way_blocks, a.values, middle, b.values, ours.order)
    return BlockSparse(Pattern(rows, transposed, order), blocks).prepared()


@jax.jit
def _one_way_blocks(a: Blocks, middle: Blocks | None, b: Blocks, order: Array) -> Blocks:
    left = (
        _blocks.transpose(a) if middle is None else _blocks.multiply(_blocks.transpose(a), middle)
    )
    return _written_out(take(_blocks.multiply(left, b), order))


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


def add_at(values: Numbers, slots: np.ndarray, count: int) -> Numbers:
    """The sum of the values that fall in each of `count` slots."""
    if np.iscomplexobj(values):
        return add_at(np.real(values), slots, count) + 1j * add_at(np.imag(values), slots, count)
    if is_concrete(values):
        return np.bincount(slots, np.asarray(values), count).astype(values.dtype)
    return jax.ops.segment_sum(values, slots, count)
