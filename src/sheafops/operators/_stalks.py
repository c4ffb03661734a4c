"""The sizes of the stalks over a set of cells."""

import dataclasses
import functools
import math

import numpy as np

from sheafops._base.host import offsets_of


@dataclasses.dataclass(frozen=True)
class Stalks:
    """Either one `shape`, () or (q,), for all `count` cells, or a size for each.

    Sizes decide the shapes of arrays, so they are static, and held as bytes to be hashable.
    """

    count: int
    shape: tuple[int, ...] | None
    packed_sizes: bytes = dataclasses.field(default=b"", repr=False)

    @classmethod
    def of_sizes(cls, sizes: np.ndarray) -> "Stalks":
        if len(sizes) == 0 or (sizes == sizes[0]).all():
            return cls(len(sizes), (int(sizes[0]) if len(sizes) else 0,))
        return cls(len(sizes), None, sizes.astype(np.int64).tobytes())

    @property
    def sizes(self) -> np.ndarray:
        if self.shape is None:
            return np.frombuffer(self.packed_sizes, np.int64)
        return np.full(self.count, math.prod(self.shape), np.int64)

    @functools.cached_property
    def total(self) -> int:
        return int(self.sizes.sum()) if self.shape is None else self.count * math.prod(self.shape)

    @property
    def array_shape(self) -> tuple[int, ...]:
        return (self.total,) if self.shape is None else (self.count, *self.shape)

    def same_sizes(self, other: "Stalks") -> bool:
        return (self.count, self.total, self.packed_sizes) == (
            other.count,
            other.total,
            other.packed_sizes,
        )

    def groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each size but zero: the cells that have it, and their coordinates, a row per cell."""
        sizes = self.sizes
        starts = offsets_of(sizes)
        cells = [np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 0])]
        return [(group, starts[group, None] + np.arange(int(sizes[group[0]]))) for group in cells]

    def __str__(self) -> str:
        if self.shape is None:
            return f"stalks of dimension {self.sizes.min()} to {self.sizes.max()}"
        return f"stalks of dimension {self.shape[0]}" if self.shape else "scalar stalks"
