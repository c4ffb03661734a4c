"""Morphisms of sheaves and of cosheaves."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array

from sheafops._base.host import (
    Numbers,
    Values,
    array_module,
    eagerly,
    is_concrete,
    offsets_of,
    real_array,
)
from sheafops.operators import Operator, Space, stalkwise
from sheafops.operators.internal import Matrix, named, ragged_diagonal, stalks_of
from sheafops.sheaves._cosheaf import Cosheaf
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sheaves.constructions._construct import (
    as_sheaves,
    full_maps,
    incidences,
    map_shapes,
    places,
    runs,
)
from sheafops.sparse.internal import BlockDiagonal, BlockSparse, block_entries, blockwise
from sheafops.topology.internal import cell_index, cell_name

_TOLERANCE = math.sqrt(np.finfo(np.float32).eps) / 10


@final
class Morphism(eqx.Module):
    """A linear map φ_c from each stalk of one sheaf to that of another, respecting their maps.

    For each face x of a cell e, φ_e F_{x→e} = G_{x→e} φ_x, so φ commutes with d and takes sections
    to sections. Between cosheaves it commutes with ∂. This is checked unless values are traced.
    `ψ @ φ` is the composite that applies φ first.

    Args:
        source: A sheaf or cosheaf.
        target: Another of the same kind, on the same complex.
        maps: A list with an item for each dimension of cell, each a number or the matrices that
            `stalkwise` takes. Or `{cell: matrix}`, with cells named as in `Sheaf.from_maps`; those
            with a stalk of size zero may be left out.
        name: How its operators print.

    Attributes:
        maps: For each dimension, a stack of matrices or numbers or, if stalks vary in size, the
            matrices run together row by row.

    Raises:
        ValueError: If a square does not commute. The message names the face and the cell.

    Examples:
        >>> import sheafops as so
        >>> K = so.CellComplex.from_edges([(0, 1), (1, 2)])
        >>> F, G = so.Sheaf.constant(K, 2), so.Sheaf.constant(K, name="G")
        >>> total = so.Morphism(F, G, [[[1.0, 1.0]], [[1.0, 1.0]]])
        >>> G.d() @ total.operator(0) - total.operator(1) @ F.d()
        <Operator d∘φ − φ∘d: C⁰(F) → C¹(G)>
    """

    source: Sheaf | Cosheaf
    target: Sheaf | Cosheaf
    maps: tuple[Array, ...]
    name: str = eqx.field(static=True)

    def __init__(
        self,
        source: Sheaf | Cosheaf,
        target: Sheaf | Cosheaf,
        maps: Sequence[Values] | Mapping[Any, Values],
        *,
        name: str = "φ",
    ) -> None:
        F, G = as_sheaves("Morphism", source, target)
        spaces = [(source._space(k), target._space(k)) for k in range(source.complex.dim + 1)]
        maps = _by_degree(source, maps, spaces) if isinstance(maps, Mapping) else maps
        if not isinstance(maps, list | tuple) or len(maps) != len(spaces):
            raise ValueError(
                f"maps must be a list of {len(spaces)} items, one for each dimension of cell from "
                "the nodes up, or a dict {cell: matrix}"
            )
        self.source, self.target, self.name = source, target, str(name)
        self.maps = tuple(
            _blocks(m, *pair, self.name) for m, pair in zip(maps, spaces, strict=True)
        )
        if is_concrete(F, G, self.maps):
            matrices = [
                _operator(b, *pair, "").to_scipy()
                for b, pair in zip(self.maps, spaces, strict=True)
            ]
            if isinstance(source, Cosheaf):
                F, G, matrices = G, F, [matrix.T.conj().tocsr() for matrix in matrices]
            for k in range(F.complex.dim):
                _check_natural(F, G, k, matrices[k], matrices[k + 1], self.name)

    def operator(self, k: int = 0) -> Operator:
        """The map of k-cochains, or of k-chains: (φ x)(c) = φ_c x(c)."""
        k = self.source._degree(k)
        return _operator(self.maps[k], self.source._space(k), self.target._space(k), self.name)

    def __matmul__(self, other: "Morphism") -> "Morphism":
        """The composite that applies `other` first."""
        if not isinstance(other, Morphism):
            raise ValueError(
                f"@ joins {self.name} to another Morphism, not to {type(other).__name__}; "
                f"for its action on cochains, use {self.name}.operator(k)"
            )
        degrees, maps = range(len(self.maps)), []
        for outer, inner in ((self.operator(k), other.operator(k)) for k in degrees):
            whole = outer @ inner
            if any(X.stalk_shape is None for X in (inner.domain, outer.domain, outer.codomain)):
                maps.append([a @ b for a, b in zip(*map(_at_cells, (outer, inner)), strict=True)])
                continue
            product = eagerly(blockwise.multiply, *(m.maps[len(maps)] for m in (self, other)))
            shape = (whole.domain.num_cells, *product.shape[1:])
            maps.append(array_module(product).broadcast_to(product, shape))
        return Morphism(other.source, self.target, maps, name=f"({self.name}∘{other.name})")

    def __repr__(self) -> str:
        return f"<Morphism {self.name}: {self.source.name} → {self.target.name}>"


def _operator(blocks: Array, domain: Space, codomain: Space, name: str) -> Operator:
    source, target = stalks_of(domain), stalks_of(codomain)
    if source.shape is None or target.shape is None:
        return named(ragged_diagonal(blocks, source, target), domain, codomain, name)
    return named(BlockDiagonal(blocks, source.count), domain, codomain, name)


def _at_cells(op: Operator) -> list[Numbers]:
    """The matrix at each cell, from the operator that `_operator` makes."""
    assert isinstance(op, Matrix) and isinstance(op.storage, BlockDiagonal | BlockSparse)
    xp = array_module(op.storage)
    values, sizes = xp.asarray(op.storage.values), (op.codomain.stalk_sizes, op.domain.stalk_sizes)
    if isinstance(op.storage, BlockDiagonal):
        return [
            values[i % len(values)] * (1 if values.ndim == 3 else np.eye(q))
            for i, q in enumerate(sizes[1])
        ]
    pieces = xp.split(values, np.cumsum(np.multiply(*sizes))[:-1])
    return [piece.reshape(p, q) for piece, p, q in zip(pieces, *sizes, strict=True)]


def _blocks(matrices: Any, domain: Space, codomain: Space, name: str) -> Array:
    if not isinstance(matrices, list | tuple) and np.ndim(matrices) == 0:
        number = real_array(matrices, f"the maps of {name}", domain.is_complex)
        matrices = array_module(number).broadcast_to(number, (domain.num_cells,))
    operator: Any = stalkwise(matrices, domain, codomain, name=name)
    return operator.storage.blocks


def _by_degree(
    source: Sheaf | Cosheaf, maps: Mapping[Hashable, Values], spaces: list[tuple[Space, Space]]
) -> list[Values]:
    complex = source.complex
    indices = [cell_index(complex, k) for k in range(len(spaces))]
    given: list[dict[int, Numbers]] = [{} for _ in spaces]
    for cell, matrix in maps.items():
        found = ((k, at[0]) for k, index in enumerate(indices) if (at := index.find(cell)))
        k, row = next(found, (None, 0))
        if k is None or row in given[k]:
            problem = "not a cell of the complex" if k is None else "given twice, in two orders"
            raise ValueError(f"maps names {cell!r}, which is {problem}")
        given[k][row] = real_array(matrix, f"the map at {cell!r}", spaces[0][0].is_complex)
    lists = []
    for k, (domain, codomain) in enumerate(spaces):
        shapes = zip(codomain.stalk_sizes.tolist(), domain.stalk_sizes.tolist(), strict=True)
        cells = enumerate(zip(complex.cells(k), shapes, strict=True))
        blocks = [_block(given[k].get(row), *shape, cell) for row, (cell, shape) in cells]
        shape = [math.prod(space.stalk_shape or ()) for space in (codomain, domain)]
        lists.append(blocks or np.zeros((0, *shape), np.float32))
    return lists


def _block(matrix: Numbers | None, p: int, q: int, cell: Hashable) -> Numbers:
    if p * q == 0 and (matrix is None or matrix.size == 0):
        return np.zeros((p, q), np.float32)
    if matrix is not None and matrix.ndim == 0 and p == q:
        return matrix * np.eye(p, dtype=matrix.dtype)
    if matrix is None or matrix.shape not in [(p, q)] + [(p * q,)] * (1 in (p, q)):
        found = "it is missing" if matrix is None else f"it has shape {matrix.shape}"
        raise ValueError(f"the map at {cell!r} must have shape ({p}, {q}), but {found}")
    return matrix.reshape(p, q)


def _check_natural(
    F: Sheaf,
    G: Sheaf,
    k: int,
    lower: scipy.sparse.csr_array,
    upper: scipy.sparse.csr_array,
    name: str,
) -> None:
    """Compare the two ways round each incidence, since d would merge the two ends of a loop."""
    cells, faces = incidences(F.complex, k)
    (ours, our_norms), (theirs, their_norms) = _stacked_maps(F, k), _stacked_maps(G, k)
    heights, widths = G._stalks[k + 1].sizes, F._stalks[k + 1].sizes
    every = np.arange(len(cells))
    _, rows, columns = block_entries(every, every, heights[cells], widths[cells])
    _, from_rows, from_columns = block_entries(cells, cells, heights, widths)
    values = upper[from_rows, from_columns] if len(rows) else np.zeros(0)
    repeated = scipy.sparse.csr_array(
        (values, (rows, columns)), (heights[cells].sum(), widths[cells].sum())
    )
    errors = _norms(theirs @ lower - repeated @ ours, heights[cells])
    scales = their_norms * _norms(lower, G._stalks[k].sizes)[faces]
    scales = scales + our_norms * _norms(upper, heights)[cells]
    if len(bad := np.flatnonzero(errors > _TOLERANCE * scales)):
        face, cell = F.complex.cells(k)[faces[bad[0]]], F.complex.cells(k + 1)[cells[bad[0]]]
        raise ValueError(
            f"{name} is not natural: between the {cell_name(k)} {face!r} and the "
            f"{cell_name(k + 1)} {cell!r}, the two ways round differ by {errors[bad[0]]:.3g} "
            f"({len(bad)} such pairs in all); for maps that need not commute, use so.stalkwise"
        )


def _stacked_maps(sheaf: Sheaf, k: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The maps from k-cells with rows of their own for each incidence, and the norm of each."""
    heights, widths = map_shapes(sheaf.complex, k, sheaf._stalks)
    n, i, j = places(heights, widths)
    starts = offsets_of(sheaf._stalks[k].sizes)[incidences(sheaf.complex, k)[1]]
    values = np.ravel(full_maps(sheaf, k)) * np.ones(1)
    entries = (values, (offsets_of(heights)[n] + i, starts[n] + j))
    matrix = scipy.sparse.csr_array(entries, (int(heights.sum()), sheaf._stalks[k].total))
    return matrix, _norms(matrix, heights)


def _norms(matrix: Any, heights: np.ndarray) -> np.ndarray:
    """The Frobenius norm of each band of rows."""
    coo = matrix.tocoo()
    return np.sqrt(np.bincount(runs(heights)[0][coo.row], abs(coo.data) ** 2, len(heights)))
