"""Finding each point's nearest neighbours. Those at equal distances come in the order of rows."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Int

from sheafops._base.threads import in_parallel
from sheafops.geometry.cloud._neighbours import CHUNK, Sites
from sheafops.geometry.triangles import _native
from sheafops.geometry.triangles._loops import loops
from sheafops.geometry.triangles._patches import Patches, shortest

Result = TypeVar("Result")

# The most neighbours that a point may look at.
_MOST = 512


class Search:
    """The patches of some points. The native tree serves open space of up to three dimensions."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        is_native = loops() is _native and sites.period is None and sites.points.shape[1] <= 3
        self._tree = _native.Tree(sites.points) if is_native else None
        self.rows: Int[np.ndarray, " n"] = self._tree.rows if self._tree else sites.tree.indices
        """All rows, with those that are close in space close together."""

    def visit(self, rows: np.ndarray, k: int, visit: Callable[[Patches], Result]) -> list[Result]:
        """The results of `visit`, called from several threads on chunks of the rows."""

        def work(rows: np.ndarray) -> Result:
            found = self._tree.nearest(rows, k) if self._tree else self._nearest(rows, k, k + 1)
            return visit(Patches(rows, *found))

        size = max(1, CHUNK // (2 * k * max(3, self.sites.points.shape[1])))
        return in_parallel(work, np.array_split(rows, -(-len(rows) // size)))

    def widen(self, k: int, visit: Callable[[Patches, bool], Bool[np.ndarray, " b"]]) -> None:
        """Visit all patches, and then with twice the neighbours those for which `visit` asks.

        Its second argument says whether it may ask.
        """
        rows, most = self.rows, min(_MOST, len(self.sites) - 1)

        def unsettled(patches: Patches) -> np.ndarray:
            return patches.rows[visit(patches, patches.others.shape[1] < most)]

        while len(rows):
            rows, k = np.concatenate(self.visit(rows, min(k, most), unsettled)), 2 * k

    def _nearest(self, rows: np.ndarray, k: int, asked: int) -> tuple[np.ndarray, ...]:
        """The k first of the `asked` nearest, or of more where a tie runs to the end of those."""
        sites = self.sites
        others = sites.nearest(rows, min(asked, len(sites) - 1))[1]
        offsets = shortest(sites, sites.points.take(others, axis=0) - sites.points[rows, None])
        squares = (offsets * offsets).sum(axis=2)
        mixed = np.flatnonzero((squares[:, 1:] <= squares[:, :-1]).any(axis=1))
        order = mixed[:, None], np.lexsort((others[mixed], squares[mixed]))
        for part in (others, offsets, squares):
            part[mixed] = part[order]
        found = others[:, :k], offsets[:, :k], squares[:, :k]
        tied = squares[:, -1] <= squares[:, k - 1] * (1 + 1e-12)
        if asked < len(sites) - 1 and tied.any():
            for part, more in zip(found, self._nearest(rows[tied], k, 2 * asked), strict=True):
                part[tied] = more
        return found
