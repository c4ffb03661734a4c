"""Names of nodes and cells, and finding a cell by its name."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Labels:
    """The nodes' names as a static field, hashed only once."""

    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, names: Sequence[Hashable]) -> "Labels | None":
        """None stands for the names 0, 1, 2, ..."""
        plain = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
        return None if all(type(n) is int and n == i for i, n in enumerate(plain)) else cls(plain)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.names)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[tuple[Hashable, ...]]]:
        return Labels, (self.names,)  # Another process hashes strings differently.


def cell_name(k: int) -> str:
    return {0: "node", 1: "edge"}.get(k, f"{k}-cell")


def cell_keys(corners: list[tuple[Hashable, ...]]) -> list[Hashable]:
    """Each cell's tuple of nodes; the j-th repeat of a tuple has j appended."""
    seen: dict[Hashable, int] = {}
    keys: list[Hashable] = []
    for cell in corners:
        seen[cell] = repeat = seen.get(cell, -1) + 1
        keys.append((*cell, repeat) if repeat else cell)
    return keys


class CellIndex:
    """Finds cells of one dimension by their keys, or by their nodes in any order."""

    def __init__(
        self, dim: int, keys: Sequence[Hashable], corners: Sequence[tuple[Hashable, ...]] = ()
    ) -> None:
        self._dim, self._corners = dim, corners
        self._rows = {key: row for row, key in enumerate(keys)}

    @functools.cached_property
    def _by_nodes(self) -> dict[frozenset[Hashable], list[int]]:
        rows: dict[frozenset[Hashable], list[int]] = {}
        for row, cell in enumerate(self._corners):
            rows.setdefault(frozenset(cell), []).append(row)
        return rows

    def find(self, cell: Any) -> tuple[int, int] | None:
        """The cell's row, and −1 if it was named against its orientation; None if it is absent."""
        cell = cell.tolist() if hasattr(cell, "tolist") else cell
        cell = tuple(cell) if isinstance(cell, list) else cell
        if not isinstance(cell, Hashable):
            raise ValueError(f"a cell is a node's label or a tuple of them, not {cell!r}")
        if cell in self._rows:
            return self._rows[cell], 1
        if not isinstance(cell, tuple):
            return None
        rows = self._by_nodes.get(frozenset(cell), [])
        rows = [row for row in rows if len(self._corners[row]) == len(cell)]
        if len(rows) > 1:
            raise ValueError(f"{len(rows)} cells have the nodes {cell!r}; name one as K.cells does")
        return (rows[0], self._orientation(self._corners[rows[0]], cell)) if rows else None

    def locate(self, cell: Any) -> tuple[int, int]:
        found = self.find(cell)
        if found is None:
            raise ValueError(f"the complex has no {cell_name(self._dim)} {cell!r}")
        return found

    def _orientation(self, stored: tuple[Hashable, ...], given: tuple[Hashable, ...]) -> int:
        places = [stored.index(node) for node in given]
        if self._dim == 2:  # A polygon is oriented by the direction of travel around it.
            return 1 if (places[1] - places[0]) % len(places) == 1 else -1
        return (-1) ** sum(a > b for i, a in enumerate(places) for b in places[i + 1 :])
