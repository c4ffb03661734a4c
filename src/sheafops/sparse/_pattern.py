"""Where the entries of a sparse matrix lie, by rows and by columns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int

from sheafops._base.host import (
    Numbers,
    array_module,
    is_concrete,
    offsets_of,
    on_device,
    repeated_range,
    take,
)
from sheafops._base.module import Module
from sheafops.sparse.kernels._grouping import group

MAX_ENTRIES = 2**31 - 1
SEGMENT = 8


class Rows(Module):
    """Compressed rows: row i holds the entries `offsets[i]` to `offsets[i + 1]`.

    The portable product cuts rows into segments of `SEGMENT` entries, so that a hub costs no more
    than its entries. Row i's segments start at number `offsets[i] // SEGMENT + i`, and `owners`
    gives the row of each. Their count depends on sizes alone, so another graph of the same size
    needs no new compilation. Rows that all have the same `width` need no segments, and `aligned`
    rows are a whole number of them, with no gaps between.
    """

    offsets: Int[Array, " rows+1"]
    columns: Int[Array, " entries"]
    owners: Int[Array, " segments"] | None
    width: int | None = eqx.field(static=True)
    aligned: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, offsets: Numbers, columns: Numbers, width: int | None = None) -> "Rows":
        owners = None
        if width is None:
            xp = array_module(offsets)
            counts = xp.diff(xp.asarray(offsets) // SEGMENT) + 1
            owners = on_device(repeated_range(counts, len(columns) // SEGMENT + len(counts)))
        return cls(on_device(offsets), on_device(columns), owners, width)

    @property
    def count(self) -> int:
        return self.offsets.shape[0] - 1

    def entry_rows(self) -> Any:
        """The row of each entry."""
        xp = array_module(self.offsets)
        return repeated_range(xp.diff(xp.asarray(self.offsets)), len(self.columns))


class Pattern(Module):
    """The rows of a matrix and of its transpose, so that neither product has to scatter.

    Entry k of the transpose is entry `order[k]` of the matrix; if `flipped`, the other way round.
    """

    rows: Rows
    transposed: Rows
    order: Int[Array, " entries"]
    flipped: bool = eqx.field(static=True, default=False)

    @classmethod
    def from_rows(
        cls, offsets: np.ndarray, columns: np.ndarray, num_columns: int, width: int | None = None
    ) -> "Pattern":
        """Build on the host. The kernels trust the indices, so they are checked here."""
        if max(len(columns), len(offsets), num_columns) > MAX_ENTRIES:
            raise ValueError(f"a sparse matrix holds at most {MAX_ENTRIES:,} rows and entries")
        if offsets[0] != 0 or offsets[-1] != len(columns) or (offsets[1:] < offsets[:-1]).any():
            raise ValueError("row offsets must rise from 0 to the number of entries")
        if len(columns) and not 0 <= columns.min() <= columns.max() < num_columns:
            raise ValueError(f"column indices must lie between 0 and {num_columns - 1}")
        offsets, columns = np.asarray(offsets, np.int32), np.asarray(columns, np.int32)
        positions = np.arange(len(columns), dtype=np.int32)
        shape = (len(offsets) - 1, num_columns)
        flip = scipy.sparse.csr_array((positions, columns, offsets), shape=shape).tocsc()
        transposed = Rows.of(np.asarray(flip.indptr, np.int32), np.asarray(flip.indices, np.int32))
        return cls(Rows.of(offsets, columns, width), transposed, on_device(flip.data))

    @classmethod
    def from_coordinates(
        cls, rows: Numbers, columns: Numbers, shape: tuple[int, int]
    ) -> tuple["Pattern", Numbers]:
        """The pattern with these entries, and the order in which it stores them.

        Traced coordinates cannot be checked, so they must be int32 and known to lie in range.
        """
        if is_concrete(rows, columns):
            order = np.argsort(np.asarray(rows), kind="stable")
            offsets = offsets_of(np.bincount(rows, minlength=shape[0]))
            return cls.from_rows(offsets, np.asarray(columns)[order], shape[1]), order

        def by(keys: Numbers, others: Numbers, count: int) -> tuple[Rows, Array]:
            offsets, order = group(jnp.asarray(keys), count)
            return Rows.of(offsets, take(others, order)), order

        by_row, order = by(rows, columns, shape[0])
        by_column, back = by(by_row.columns, take(rows, order), shape[1])
        return cls(by_row, by_column, back), order

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.count, self.transposed.count

    @property
    def num_entries(self) -> int:
        return self.order.shape[0]

    @property
    def T(self) -> "Pattern":
        return Pattern(self.transposed, self.rows, self.order, not self.flipped)

    def one_end(self, side: int) -> "Pattern":
        """Of a pattern with two entries a row, the first or second of each. It takes no sort."""
        xp, count = array_module(self), self.shape[0]
        ends, columns = xp.asarray(self.order), xp.asarray(self.rows.columns)[side::2]
        is_kept = ends % 2 == side
        kept = np.flatnonzero(is_kept) if xp is np else jnp.flatnonzero(is_kept, size=count)
        offsets = offsets_of(is_kept.astype(np.int32))[xp.asarray(self.transposed.offsets)]
        rows, order = Rows.of(np.arange(count + 1, dtype=np.int32), columns, 1), ends[kept] // 2
        return Pattern(rows, Rows.of(offsets, order), on_device(order))

    def to_transposed_order(self, values: Array) -> Array:
        """One value per entry, rearranged as the transpose stores them."""
        if self.flipped:
            return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)
        return take(values, self.order)

    def same_as(self, other: "Pattern") -> bool:
        """Whether the two are known to be equal. Traced patterns must be the same object."""
        if self.shape != other.shape or self.flipped != other.flipped:
            return False
        pairs = [(self.rows.offsets, other.rows.offsets), (self.rows.columns, other.rows.columns)]
        return all(a is b or (is_concrete(a, b) and np.array_equal(a, b)) for a, b in pairs)
