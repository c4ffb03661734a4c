"""Finding the subspace of each stalk that a sheaf's maps use.

Tangent vectors of a surface are stored with three coordinates, yet all the maps at one point span
only a plane. Writing them in a frame of that plane shrinks every block of a product.
"""

import threading
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from sheafops._base.host import aligned_empty, is_concrete, on_device
from sheafops._base.threads import in_parallel, slices
from sheafops.sparse._blocks import Blocks
from sheafops.sparse._pattern import Pattern

# With fewer numbers than this the blocks stay in the cache, and looking costs more than it saves.
_FEWEST_NUMBERS = 1 << 19
_NUMBERS_PER_CHUNK = 1 << 18
_FLOAT = np.finfo(np.float32)
# How far a coordinate may lie from the others' span, relative to its own size: rounding, no more.
_TOLERANCE = 4 * float(_FLOAT.eps)


class Framed(NamedTuple):
    """The block of an end at node v is `blocks[end] @ frames[v].T`."""

    blocks: Float[Array, "ends s rank"]
    frames: Float[Array, "nodes p rank"]


class _Choice(NamedTuple):
    """The coordinates that each node keeps, a power of two for each, and the frame they give."""

    kept: Int[np.ndarray, "nodes rank"]
    scales: Float[np.ndarray, "nodes rank"]
    frames: Float[np.ndarray, "nodes p rank"]


def in_frames(incidence: Pattern, blocks: Blocks) -> Framed | None:
    """The blocks of a matrix with two entries a row in fewer coordinates, if that pays.

    Each node keeps some of its coordinates, and its frame gives the others from them (an
    interpolative decomposition). The search works on Gram matrices in double precision, which
    resolves the rounding of float32 only.
    """
    if not is_concrete(incidence, blocks) or blocks.ndim != 3 or blocks.dtype != np.float32:
        return None
    (ends, s, p), nodes, values = blocks.shape, incidence.shape[1], np.asarray(blocks)
    most = int(p * ends * s / (ends * s + 2 * nodes * p))  # The frames take half the saving.
    if blocks.size < _FEWEST_NUMBERS or most < 1 or _ignores_constants(values):
        return None
    offsets, by_node = np.asarray(incidence.transposed.offsets), np.asarray(incidence.order)
    counts, step = np.diff(offsets), max(_NUMBERS_PER_CHUNK // (s * p), 1)
    used = np.flatnonzero(counts)
    parts = np.split(used, np.flatnonzero(np.diff(offsets[used] // step)) + 1)
    hopeless = threading.Event()

    def search(part: np.ndarray) -> _Choice | None:
        if hopeless.is_set():
            return None
        maps = values.take(by_node[offsets[part[0]] : offsets[part[-1] + 1]], axis=0)
        choice = _choose(maps.reshape(-1, p).T.copy(), s * counts[part], most)
        return hopeless.set() if choice is None else choice

    found = [choice for choice in in_parallel(search, parts) if choice is not None]
    if hopeless.is_set():
        return None
    rank = max(1, *(choice.kept.shape[1] for choice in found))
    whole = _Choice(
        np.zeros((nodes, rank), np.int32),
        np.zeros((nodes, rank), np.float32),
        np.zeros((nodes, p, rank), np.float32),
    )
    for part, choice in zip(parts, found, strict=True):
        for target, source in zip(whole, choice, strict=True):
            target[part, ..., : source.shape[-1]] = source
    kept = _kept_columns(values, whole, np.asarray(incidence.rows.columns), step)
    return Framed(kept, on_device(whole.frames))


def _ignores_constants(values: np.ndarray) -> bool:
    """Whether this looks like a plain difference, whose exact zeros a frame would round away."""
    pairs = values.reshape(len(values) // 2, 2, -1)[:: max(1, len(values) // 2000)]
    return not (pairs[:, 0] + pairs[:, 1]).any()


def _choose(maps: Float[np.ndarray, "p k"], counts: np.ndarray, most: int) -> _Choice | None:
    """Cholesky's method with pivoting, on the Gram matrix of each node's `counts` columns.

    Every map, and then every coordinate, is first scaled to unit size, so that a small one is not
    mistaken for rounding.
    """
    largest = np.abs(maps).max(axis=0)
    if not (largest < _FLOAT.max * _FLOAT.eps).all():
        return None
    maps = maps * (1 / np.maximum(largest, _FLOAT.tiny / _FLOAT.eps, dtype=float))
    starts, each, total = np.cumsum(counts) - counts, np.arange(len(counts)), maps.shape[1]
    sizes = np.sqrt(np.add.reduceat(maps * maps, starts, axis=1).T)
    widest, left = sizes.max(axis=1, keepdims=True), (sizes > 0).astype(float)
    sizes[sizes == 0] = 1
    kept, factor = np.zeros((len(counts), 0), int), np.zeros((*sizes.shape, 0))
    while (active := left.max(axis=1) > _TOLERANCE**2).any():
        if kept.shape[1] == most:
            return None
        pivot = left.argmax(axis=1)
        chosen = maps.take(np.repeat(pivot * total, counts) + np.arange(total))
        gram = np.add.reduceat(maps * chosen, starts, axis=1).T / (sizes * sizes[each, pivot, None])
        gram -= np.einsum("npr,nr->np", factor, factor[each, pivot])
        column = gram / np.sqrt(np.where(active, left[each, pivot], np.inf))[:, None]
        left -= column**2
        kept, factor = np.column_stack([kept, pivot]), np.dstack([factor, column])
    frames = _interpolating(factor * sizes[:, :, None], kept)
    # A product subtracts the values of neighbours, whichever coordinates they keep. So all that
    # are kept get the size of the largest.
    scales = np.ldexp(1.0, np.frexp(widest / sizes[each[:, None], kept])[1] - 1)
    if scales.max(initial=0) > _FLOAT.eps / _FLOAT.tiny:
        return None
    return _Choice(kept, scales * frames.any(axis=1), frames / scales[:, None, :])


def _interpolating(factor: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The factor divided by the triangle in its kept rows, which makes those the identity."""
    triangle = np.take_along_axis(factor, kept[:, :, None], axis=1)
    for r in reversed(range(kept.shape[1])):
        factor[:, :, r] /= np.where(triangle[:, r, r] > 0, triangle[:, r, r], np.inf)[:, None]
        factor[:, :, :r] -= factor[:, :, r, None] * triangle[:, None, r, :r]
    return factor


def _kept_columns(values: np.ndarray, choice: _Choice, nodes: np.ndarray, step: int) -> Array:
    _, s, p = values.shape
    result = aligned_empty((len(values), s, choice.kept.shape[1]), values.dtype)
    starts = np.repeat(p * np.arange(step * s), result.shape[2]).reshape(step, s, -1)

    def fill(part: slice) -> None:
        kept, scales = (table.take(nodes[part], axis=0)[:, None] for table in choice[:2])
        np.multiply(values[part].take(starts[: len(kept)] + kept), scales, out=result[part])

    in_parallel(fill, slices(len(values), step))
    return on_device(result)
