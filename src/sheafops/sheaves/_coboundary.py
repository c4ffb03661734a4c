"""A sheaf's coboundary in one degree: its restriction maps, signed, in a sparse matrix."""

import math
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from sheafops._base.host import (
    Numbers,
    aligned_empty,
    array_module,
    eagerly,
    on_device,
    on_host,
    require_range,
    take,
)
from sheafops._base.module import Module
from sheafops._base.threads import in_parallel, slices
from sheafops.operators.internal import Stalks
from sheafops.sparse.internal import BlockSparse, Entries, Pattern, block_entries
from sheafops.topology import CellComplex
from sheafops.topology.internal import cell_name, incidence_of, signs_of


class Coboundary(Module):
    """The signed maps of one degree, in incidence order.

    With stalks of one size they are the blocks of a matrix on the complex's own pattern. Otherwise
    each of their numbers is an entry of `pattern`, which stores them in the given `order`.
    """

    signed_maps: Float[Array, "entries ..."]
    pattern: Pattern | None = None
    order: Int[Array, " entries"] | None = None

    @classmethod
    def of(
        cls, complex: CellComplex, k: int, stalks: tuple[Stalks, ...], maps: Numbers
    ) -> "Coboundary":
        require_range(maps, "the restriction maps")
        signed = _signed(complex, k, stalks, maps)
        if not _is_ragged(k, stalks):
            return cls(signed)
        _, rows, columns = coordinates(complex, k, stalks)
        shape = (stalks[k + 1].total, stalks[k].total)
        pattern, order = Pattern.from_coordinates(rows, columns, shape)
        return cls(signed, pattern, on_device(order.astype(np.int32)))

    def maps(self, complex: CellComplex, k: int, stalks: tuple[Stalks, ...]) -> Array:
        """The maps without their signs, as `of` takes them."""
        return _signed(complex, k, stalks, self.signed_maps)

    def matrix(self, complex: CellComplex, k: int) -> BlockSparse:
        if self.pattern is None:
            return BlockSparse(incidence_of(complex, k), self.signed_maps)
        return BlockSparse(self.pattern, eagerly(take, self.signed_maps, self.order))

    def one_end(self, complex: CellComplex, stalks: tuple[Stalks, ...], side: int) -> BlockSparse:
        """In degree 0, the maps from the edges' tails (side 0) or heads (side 1)."""
        maps = array_module(self.signed_maps).asarray(self.signed_maps)
        if self.pattern is None:
            pattern = incidence_of(complex, 0).one_end(side)
            return BlockSparse(pattern, on_device((2 * side - 1) * maps[side::2]))
        ends, rows, columns = coordinates(complex, 0, stalks)
        kept = np.flatnonzero(ends % 2 == side)
        entries = Entries(rows[kept], columns[kept], (2 * side - 1) * maps[kept])
        return BlockSparse.from_entries(entries, self.pattern.shape)


def _is_ragged(k: int, stalks: tuple[Stalks, ...]) -> bool:
    return stalks[k].shape is None or stalks[k + 1].shape is None


def coordinates(
    complex: CellComplex, k: int, stalks: tuple[Stalks, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The incidence, and the row and column of d, of each number in the full maps."""
    rows = incidence_of(complex, k).rows
    faces = on_host(rows.columns)
    return block_entries(rows.entry_rows(), faces, stalks[k + 1].sizes, stalks[k].sizes)


def _signed(complex: CellComplex, k: int, stalks: tuple[Stalks, ...], maps: Numbers) -> Array:
    xp = array_module(signs_of(complex, k), maps)
    signs, dtype = xp.asarray(signs_of(complex, k)), jax.dtypes.canonicalize_dtype(maps.dtype)
    if _is_ragged(k, stalks):
        signs = signs[coordinates(complex, k, stalks)[0]]
    if xp is not np:
        return maps * signs.reshape(-1, *[1] * (maps.ndim - 1)).astype(dtype)
    maps, signed = np.asarray(maps), aligned_empty(maps.shape, dtype)

    def fill(part: slice) -> None:  # NumPy broadcasts slowly along a short last axis.
        spread = signs[part].repeat(math.prod(maps.shape[1:])).reshape(maps[part].shape)
        np.multiply(maps[part], spread, out=signed[part])

    in_parallel(fill, slices(len(maps)))
    return on_device(signed)


def check_commutes(
    complex: CellComplex,
    k: int,
    stalks: tuple[Stalks, ...],
    lower: scipy.sparse.csr_array,
    upper: scipy.sparse.csr_array,
) -> None:
    """Refuse the coboundaries d^k and d^(k+1) unless their product vanishes, block by block."""

    def block_norms(matrix: scipy.sparse.csr_array, target: int, source: int) -> Any:
        coo, (a, b) = matrix.tocoo(), (stalks[target], stalks[source])
        rows, columns = (np.repeat(np.arange(s.count), s.sizes) for s in (a, b))
        entries = (abs(coo.data) ** 2, (rows[coo.row], columns[coo.col]))
        return scipy.sparse.csr_array(entries, shape=(a.count, b.count)).power(0.5)

    scale = block_norms(upper, k + 2, k + 1) @ block_norms(lower, k + 1, k)
    tolerance = math.sqrt(np.finfo(np.float32).eps) / 10
    cells, faces = (block_norms(upper @ lower, k + 2, k) > tolerance * scale).nonzero()
    if len(cells):
        face, cell = complex.cells(k)[faces[0]], complex.cells(k + 2)[cells[0]]
        raise ValueError(
            f"the maps do not commute: between the {cell_name(k)} {face!r} and "
            f"the {cell_name(k + 2)} {cell!r}, the two ways round give "
            f"different matrices ({len(cells)} such pairs in all)"
        )
