"""Dividing cells among devices so that few neighbours are parted."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sheafops._base.host import inverse_permutation, offsets_of
from sheafops.sparse._pattern import Pattern, Rows


class Partition(NamedTuple):
    """Device d holds `cells[d]`. Its first `counts[d]` are real; the rest repeat its first.

    Cell i is at position `slots[i]` of `cells` flattened.
    """

    cells: np.ndarray
    counts: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, order: np.ndarray, counts: np.ndarray) -> "Partition":
        """Deal the cells out in this order, so many to each device."""
        places = np.arange(max(counts.max(), 1))
        real = places < counts[:, None]
        starts = np.minimum(offsets_of(counts)[:-1, None], len(order) - 1)
        slots = np.flatnonzero(real)[inverse_permutation(order)]
        return cls(order[starts + places * real].astype(np.int32), counts, slots.astype(np.int32))

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def renumbered(self, order: np.ndarray, rank: np.ndarray) -> "Partition":
        """The same places, where cell `order[i]` is now called i."""
        return Partition(rank[self.cells], self.counts, self.slots[order])


def even_counts(total: int, parts: int) -> np.ndarray:
    return np.diff(total * np.arange(parts + 1) // parts)


def connectivity(pattern: Pattern) -> scipy.sparse.csr_array:
    rows = pattern.rows
    arrays = (np.ones(pattern.num_entries, bool), np.array(rows.columns), np.array(rows.offsets))
    return scipy.sparse.csr_array(arrays, shape=pattern.shape)


def bisection(graph: scipy.sparse.csr_array, parts: int) -> Partition:
    """Cut a symmetric graph across its longest direction, and each side likewise."""

    def arrange(block: scipy.sparse.csr_array, counts: np.ndarray) -> np.ndarray:
        order, half = reverse_cuthill_mckee(block, symmetric_mode=True), len(counts) // 2
        if not half:
            return order
        sides = zip(np.split(order, [counts[:half].sum()]), np.split(counts, [half]), strict=True)
        return np.concatenate([side[arrange(block[side][:, side], c)] for side, c in sides])

    counts = even_counts(len(graph.indptr) - 1, parts)
    return Partition.of(arrange(graph, counts), counts)


def following(rows: Rows, columns: Partition) -> Partition:
    """Put each row with one of its columns: each in turn, which keeps the parts even."""
    offsets, parts = np.asarray(rows.offsets), len(columns.counts)
    entry = offsets[:-1] + np.arange(rows.count) % np.maximum(np.diff(offsets), 1)
    slots = columns.slots[np.asarray(rows.columns)[np.minimum(entry, offsets[-1] - 1)]]
    counts = np.bincount(slots // columns.width, minlength=parts)
    return Partition.of(np.argsort(slots, kind="stable"), counts)
