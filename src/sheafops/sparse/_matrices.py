"""Matrices of blocks: sparse, diagonal and dense.

Each acts on an array of shape (coordinates, channels), with the coordinates flattened cell by
cell, and computes in that array's dtype. A scalar block is that multiple of the identity on a
stalk of any size.
"""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops._base.host import (
    Numbers,
    array_module,
    eagerly,
    gathered,
    inverse_permutation,
    is_concrete,
    offsets_of,
    on_device,
    on_host,
)
from sheafops._base.identity import Identity
from sheafops._base.module import Module
from sheafops.sparse import _blocks
from sheafops.sparse._blocks import Blocks
from sheafops.sparse._pattern import Pattern
from sheafops.sparse.kernels import _primitives


class Entries(NamedTuple):
    """A matrix coordinate by coordinate. Indices are on the host, and repeats add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: Numbers


class AbstractMatrix(Module):
    @abc.abstractmethod
    def apply(self, x: Float[Array, "columns channels"]) -> Float[Array, "rows channels"]:
        """The product with a nonempty `x`."""

    @property
    @abc.abstractmethod
    def T(self) -> "AbstractMatrix":
        """The plain transpose, at no cost."""

    @abc.abstractmethod
    def entries(self, size: int) -> Entries:
        """The entries, as a matrix that acts on `size` coordinates."""


class BlockSparse(AbstractMatrix):
    """Blocks at the entries of a pattern.

    `blocks` and `mirror` hold the matrix and its transpose; either may be left to be derived
    from the other, unless the matrix is `centred` (see `_primitives`).
    """

    pattern: Pattern
    blocks: Blocks | None
    mirror: Blocks | None = None
    centred: bool = eqx.field(static=True, default=False)

    @classmethod
    def from_entries(cls, entries: Entries, shape: tuple[int, int]) -> "BlockSparse":
        pattern, order = Pattern.from_coordinates(entries.rows, entries.columns, shape)
        return cls(pattern, on_device(gathered(entries.values, order)))

    @property
    def T(self) -> "BlockSparse":
        return BlockSparse(self.pattern.T, self.mirror, self.blocks, self.centred)

    @property
    def values(self) -> Blocks:
        """The blocks in row order."""
        if self.blocks is not None:
            return self.blocks
        assert self.mirror is not None
        if not is_concrete(self):
            return _mirrored(self.pattern.T, self.mirror)
        order = (
            self.pattern.order if self.pattern.flipped else inverse_permutation(self.pattern.order)
        )
        mirror = np.asarray(self.mirror)
        return on_device(gathered(mirror.mT if mirror.ndim == 3 else mirror, order))

    def identity(self) -> Identity:
        """Equal for matrices that are made of the very same arrays."""
        rows = self.pattern.rows
        return Identity(rows.offsets, rows.columns, self.blocks, self.mirror, self.centred)

    def prepared(self) -> "BlockSparse":
        """The same matrix with both layouts stored."""
        return BlockSparse(self.pattern, self.values, self.T.values, self.centred)

    @jax.jit
    def apply(self, x: Float[Array, "columns channels"]) -> Float[Array, "rows channels"]:
        def as_full(blocks: Blocks) -> Array:
            return blocks.astype(x.dtype).reshape(len(blocks), *_blocks.block_shape(blocks))

        blocks = as_full(self.values)
        mirror = None if self.mirror is None else as_full(self.mirror)
        stalks = x.reshape(self.pattern.shape[1], blocks.shape[2], -1)
        y = _primitives.product(self.pattern, blocks, stalks, self.centred, mirror)
        return y.reshape(-1, x.shape[1])

    def entries(self, size: int) -> Entries:
        columns, rows = on_host(self.pattern.rows.columns), self.pattern.rows.entry_rows()
        values = self.values
        if self.centred:  # Left as repeats, so that the caller can add them up in double precision.
            xp, others = array_module(values), np.diff(rows, prepend=-1) == 0
            values = xp.concatenate([values, -xp.asarray(values)[others]])
            rows, columns = np.append(rows, rows[others]), np.append(columns, rows[others])
        return _spread(rows, columns, values, size // max(self.pattern.shape[1], 1))


class BlockDiagonal(AbstractMatrix):
    """One block for each of `count` cells; `None` is the identity."""

    blocks: Blocks | None
    count: int = eqx.field(static=True)
    transposed: bool = eqx.field(static=True, default=False)

    @property
    def T(self) -> "BlockDiagonal":
        if self.blocks is None or self.blocks.ndim < 3:
            return self
        return BlockDiagonal(self.blocks, self.count, not self.transposed)

    def identity(self) -> Identity:
        """Equal for matrices that are made of the very same array."""
        return Identity(self.blocks, self.transposed)

    @property
    def values(self) -> Blocks:
        if self.blocks is None:
            return on_device(np.ones(1, np.float32))
        return eagerly(_blocks.transpose, self.blocks) if self.transposed else self.blocks

    @jax.jit
    def apply(self, x: Float[Array, "columns channels"]) -> Float[Array, "rows channels"]:
        if self.blocks is None:
            return x
        stalks = x.reshape(self.count, -1, x.shape[1])
        return _blocks.multiply(self.values.astype(x.dtype), stalks).reshape(-1, x.shape[1])

    def apply_to_coordinates(self, x: list[Array]) -> list[Array]:
        """The product with stalks given as one array for each coordinate, with a row per cell."""
        if self.blocks is None:
            return x
        flat = self.blocks.astype(x[0].dtype).reshape(len(self.blocks), -1, *[1] * (x[0].ndim - 1))
        numbers = jnp.unstack(flat, axis=1)
        if self.blocks.ndim < 3:
            return [numbers[i % len(numbers)] * value for i, value in enumerate(x)]
        places = np.arange(len(numbers)).reshape(self.blocks.shape[1:])
        return [
            functools.reduce(jnp.add, (numbers[k] * value for k, value in zip(row, x, strict=True)))
            for row in (places.T if self.transposed else places)
        ]

    def entries(self, size: int) -> Entries:
        blocks = self.values
        xp, cells = array_module(blocks), np.arange(self.count)
        blocks = xp.broadcast_to(xp.asarray(blocks), (self.count, *blocks.shape[1:]))
        return _spread(cells, cells, blocks, size // max(self.count, 1))


class Dense(AbstractMatrix):
    """A square matrix in which every cell acts on every other, and its transpose.

    It acts on the deviation from a constant, and the exact sums of its rows act on that constant,
    so that a difference operator ignores constants. The constant is the point of the input's range
    nearest zero: taking it away makes no value larger, so a large value drowns no small one.
    """

    matrix: Float[Array, "np nq"]
    mirror: Float[Array, "nq np"]
    sums: Float[Array, "np q"]
    mirror_sums: Float[Array, "nq p"]

    @classmethod
    def from_centred(cls, sparse: BlockSparse) -> "Dense | None":
        """None if a block is zero or unknown: 0·NaN would reach a cell that is no neighbour."""
        if not is_concrete(sparse):
            return None
        (matrix, sums), (mirror, mirror_sums) = (eagerly(_densify, a) for a in (sparse, sparse.T))
        n = sparse.pattern.shape[0]
        is_joined = np.asarray(matrix).reshape(n, -1, n, sums.shape[1]).any(axis=(1, 3))
        is_full = (is_joined | np.eye(n, dtype=bool)).all()
        return cls(matrix, mirror, sums, mirror_sums) if is_full else None

    @property
    def T(self) -> "Dense":
        return Dense(self.mirror, self.matrix, self.mirror_sums, self.sums)

    @jax.jit
    def apply(self, x: Float[Array, "columns channels"]) -> Float[Array, "rows channels"]:
        size, q = self.matrix.shape[1], self.sums.shape[1]
        stalks = x.reshape(size // q, q, -1)
        level = _primitives.level(stalks)
        deviation = (stalks - level).reshape(size, -1)
        y = jnp.matmul(self.matrix.astype(x.dtype), deviation, precision=jax.lax.Precision.HIGHEST)
        y += _blocks.matmul(self.sums.astype(x.dtype)[None], level)[0]
        return y.reshape(-1, x.shape[1])

    def entries(self, size: int) -> Entries:
        rows, columns = np.indices(self.matrix.shape).reshape(2, -1)
        values = array_module(self.matrix).asarray(self.matrix).reshape(-1)
        return _spread(rows, columns, values, size // self.matrix.shape[1])


def block_entries(
    rows: np.ndarray, columns: np.ndarray, row_sizes: np.ndarray, column_sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The block, row and column of each number in blocks of differing size, in row-major order."""
    widths = column_sizes[columns]
    areas = row_sizes[rows] * widths
    block = np.repeat(np.arange(len(rows)), areas)
    i, j = np.divmod(np.arange(len(block)) - offsets_of(areas)[block], widths[block])
    return (
        block,
        offsets_of(row_sizes)[rows[block]] + i,
        offsets_of(column_sizes)[columns[block]] + j,
    )


def _spread(rows: np.ndarray, columns: np.ndarray, blocks: Numbers, side: int) -> Entries:
    xp = array_module(blocks)
    blocks = xp.asarray(blocks)
    if blocks.ndim == 3:
        p, q = blocks.shape[1:]
        i, j = np.indices((p, q)).reshape(2, -1)
    else:
        p = q = side
        i = j = np.arange(side)
        blocks = xp.broadcast_to(blocks[:, None] if blocks.ndim == 1 else blocks, (len(rows), side))
    rows, columns = rows.astype(np.int64)[:, None], columns.astype(np.int64)[:, None]
    return Entries((rows * p + i).ravel(), (columns * q + j).ravel(), blocks.reshape(-1))


@jax.jit
def _mirrored(pattern: Pattern, blocks: Blocks) -> Blocks:
    return _blocks.transpose(pattern.to_transposed_order(blocks))


@jax.jit
def _densify(sparse: BlockSparse) -> tuple[Array, Array]:
    rows, (p, q) = sparse.pattern.rows, _blocks.block_shape(sparse.values)
    blocks = _primitives.uncentred(rows, sparse.values).reshape(-1, p, q)
    grid = jnp.zeros((rows.count, rows.count, p, q), blocks.dtype)
    grid = grid.at[rows.entry_rows(), rows.columns].add(blocks)
    matrix = grid.swapaxes(1, 2).reshape(rows.count * p, rows.count * q)
    return matrix, sparse.values[rows.offsets[:-1]].reshape(rows.count * p, q)
