"""Linear operators from a sparse matrix, given by numbers or by blocks."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from sheafops._base.guard import require
from sheafops._base.host import (
    Numbers,
    Values,
    array_module,
    eagerly,
    is_concrete,
    real_array,
    stored,
)
from sheafops.operators._linear import named, read_blocks, require_one_field
from sheafops.operators._operator import Operator
from sheafops.operators._space import Space, require_spaces
from sheafops.sparse.internal import BlockSparse, Entries, block_entries


def from_blocks(
    rows: Values,
    cols: Values,
    blocks: Values,
    domain: Space,
    codomain: Space | None = None,
    *,
    name: str = "A",
) -> Operator:
    """The block-sparse map in which `blocks[i]` takes cell `cols[i]` to cell `rows[i]`.

    Blocks at the same place add up. Every array may be traced.

    Args:
        rows: A cell of the codomain for each block.
        cols: A cell of the domain for each block.
        blocks: Shape (k, p, q) between stalks of sizes q and p, where the axis of a scalar stalk
            may be left out; or (k,) for multiples of the identity; or one matrix or number for
            all. Where stalks differ in size, a list of matrices.
        domain: The space of its inputs.
        codomain: The space of its outputs. By default the domain.
        name: How it prints.

    Examples:
        >>> import sheafops as so
        >>> A = so.from_blocks([1, 2, 0], [0, 1, 2], [2.0, 3.0, 5.0], so.space(3))
        >>> A([1.0, 10.0, 100.0]).tolist()
        [500.0, 2.0, 30.0]
    """
    codomain = domain if codomain is None else codomain
    require_spaces("from_blocks", domain, codomain)
    require_one_field(name, domain, codomain)
    targets, sources = _cells(rows, "rows", codomain), _cells(cols, "cols", domain)
    if len(targets) != len(sources):
        raise ValueError(f"rows has {len(targets)} entries, but cols has {len(sources)}")
    if domain.stalk_shape is not None and codomain.stalk_shape is not None:
        values = _uniform_blocks(blocks, len(targets), domain, codomain, name)
        entries, shape = Entries(targets, sources, values), (codomain.num_cells, domain.num_cells)
    elif is_concrete(targets, sources):
        heights, widths = codomain.stalk_sizes, domain.stalk_sizes
        values = read_blocks(blocks, heights[targets], widths[sources], name, domain.is_complex)
        _, *places = block_entries(targets, sources, heights, widths)
        entries, shape = Entries(places[0], places[1], values), (codomain.size, domain.size)
    else:
        raise ValueError("where stalks differ in size, rows and cols cannot be traced")
    return named(BlockSparse.from_entries(entries, shape), domain, codomain, name)


def _cells(given: Values, what: str, space: Space) -> np.ndarray:
    try:
        cells, count = array_module(given).asarray(given), space.num_cells
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a flat array of integers") from error
    if cells.ndim != 1 or (cells.size and cells.dtype.kind not in "iu"):
        raise ValueError(
            f"{what} must be a flat array of integers, not {cells.dtype} of shape {cells.shape}"
        )
    problem = f"{what} must lie between 0 and {count - 1}, the cells of {space}"
    if not is_concrete(cells):  # A narrow type could not hold the count.
        cells = cells.astype(int) if cells.dtype.itemsize < 4 else cells
    is_outside = (cells < 0) | (cells >= count)
    # The kernel trusts its indices, and may run before a traced check has been reported.
    safe = array_module(cells).where(is_outside, 0, cells).astype(np.int32)
    return require(safe, is_outside, ValueError, problem)


def _uniform_blocks(given: Values, k: int, domain: Space, codomain: Space, name: str) -> Numbers:
    blocks = stored(given, f"the blocks of {name}", domain.is_complex)
    xp, sides = array_module(blocks), (codomain.stalk_shape or (), domain.stalk_shape or ())
    blocks, (p, q) = xp.asarray(blocks), map(math.prod, sides)
    if p == q and blocks.shape in ((), (k,)):
        return xp.broadcast_to(blocks, (k,))
    if blocks.shape in ((k, p, q), (k, *sides[0], *sides[1])) or blocks.size == k == 0:
        return blocks.reshape(k, p, q)
    if blocks.shape == (p, q):
        return xp.broadcast_to(blocks, (k, p, q))
    raise ValueError(
        f"the blocks of {name} from {domain} to {codomain} must have shape ({k}, {p}, {q})"
        f"{f', or ({k},) for numbers' if p == q else ''}; got {blocks.shape}"
    )


def from_matrix(
    matrix: Any, domain: Space, codomain: Space | None = None, *, name: str = "A"
) -> Operator:
    """The linear map with this matrix on flattened cochains: dense, or sparse in SciPy or JAX.

    `matrix` has shape (codomain.size, domain.size), and the codomain is by default the domain.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1)]))
        >>> so.from_matrix([[0, 1], [1, 0]], F.cochains(0))([3.0, 4.0]).tolist()
        [4.0, 3.0]
    """
    codomain = domain if codomain is None else codomain
    require_spaces("from_matrix", domain, codomain)
    require_one_field(name, domain, codomain)
    shape, what = (codomain.size, domain.size), f"the matrix of {name}"
    found, (rows, columns, values) = _read_matrix(matrix, what)
    if found != shape:
        raise ValueError(f"{what} from {domain} to {codomain} must be {shape}, not {found}")
    entries = Entries(rows, columns, stored(values, what, domain.is_complex))
    return named(BlockSparse.from_entries(entries, shape), domain, codomain, name)


def _read_matrix(matrix: Any, what: str) -> tuple[tuple[int, ...], Entries]:
    """The shape, and the entries if there are two axes."""
    if hasattr(matrix, "to_bcoo"):
        matrix = eagerly(type(matrix).to_bcoo, matrix)
    if hasattr(matrix, "n_batch"):  # JAX's BCOO, whose module is slow to import.
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        if not is_concrete(matrix.indices):
            raise ValueError(f"the indices of {what} cannot be traced; pass only its data to jit")
        indices = np.asarray(matrix.indices)
        kept = np.flatnonzero((indices < matrix.shape).all(axis=1))  # The rest are padding.
        values = array_module(matrix.data).asarray(matrix.data)[kept]
        return matrix.shape, Entries(indices[kept, 0], indices[kept, -1], values)
    if scipy.sparse.issparse(matrix):
        coo = scipy.sparse.coo_array(matrix)
        return matrix.shape, Entries(coo.row, coo.col, coo.data)
    dense = real_array(matrix, what, or_complex=True)
    rows, columns = np.divmod(np.arange(dense.size), max((*dense.shape[-1:], 1)))
    return dense.shape, Entries(rows, columns, dense.ravel())
