"""Operators given by a matrix."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike

from sheafops._base.host import (
    Numbers,
    array_module,
    eagerly,
    is_concrete,
    on_device,
    real_array,
    stored,
)
from sheafops.operators._algebra import product_of
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import (
    Space,
    SpaceMismatchError,
    bare,
    described,
    require_spaces,
    stalks_of,
)
from sheafops.operators._stalks import Stalks
from sheafops.sparse.internal import (
    AbstractMatrix,
    BlockDiagonal,
    BlockSparse,
    Entries,
    block_entries,
)


@final
class Matrix(Operator):
    """The operator M, or, if `weighted`, W⁻¹ M W with the weights of its codomain and domain.

    The adjoint of either form is the other form of Mᵀ. `symbols` names it and its adjoint.
    """

    storage: AbstractMatrix
    domain: Space
    codomain: Space
    symbols: tuple[str, str] = eqx.field(static=True)
    weighted: bool = eqx.field(static=True, default=False)
    is_linear = True

    @property
    def needs_weights(self) -> bool:
        spaces = (self.domain, self.codomain)
        return self.weighted and any(space.cell_weights is not None for space in spaces)

    def unweighted(self) -> Operator:
        plain = Matrix(self.storage, bare(self.domain), bare(self.codomain), self.symbols)
        return between_weights(plain, self.domain, self.codomain) if self.weighted else plain

    def apply(self, x: Flat) -> Flat:
        if self.needs_weights:
            return self.unweighted().apply(x)
        if x.size == 0 or self.codomain.size == 0:
            return jnp.zeros((self.codomain.size, x.shape[1]), x.dtype)
        return self.storage.apply(x)

    def formula(self) -> str:
        return self.symbols[0]

    def adjoint(self) -> Operator:
        symbols = (self.symbols[1], self.symbols[0])
        return Matrix(self.storage.T, self.codomain, self.domain, symbols, not self.weighted)

    def matrix(self) -> scipy.sparse.csr_array:
        if self.needs_weights:
            return self.unweighted().matrix()
        rows, columns, values = self.storage.entries(self.domain.size)
        shape = (self.codomain.size, self.domain.size)
        return scipy.sparse.csr_array((np.asarray(values, float), (rows, columns)), shape=shape)


def named(matrix: AbstractMatrix, domain: Space, codomain: Space, name: str) -> Matrix:
    """An operator whose adjoint prints with a star."""
    return Matrix(matrix, domain, codomain, (name, f"{name}*"))


def scaling(factors: Numbers, space: Space) -> Matrix:
    """A plain operator that multiplies by one number, by one per cell, or by one per coordinate."""
    if factors.ndim == 0:
        factors = array_module(factors).asarray(factors).reshape(1)
    count = space.size if space.stalk_shape is None else space.num_cells
    return named(BlockDiagonal(on_device(factors), count), bare(space), bare(space), "W")


def between_weights(plain: Operator, domain: Space, codomain: Space, power: int = 1) -> Operator:
    """W⁻¹∘plain∘W for the weights of these two spaces, or with `power` −1 for their reciprocals."""

    def weights(space: Space, power: int) -> list[Operator]:
        if (values := space.cell_weights) is None:
            return []
        return [scaling(values if power == 1 else 1 / array_module(values).asarray(values), space)]

    return product_of([*weights(codomain, -power), plain, *weights(domain, power)])


def ragged_diagonal(values: Numbers, source: Stalks, target: Stalks) -> BlockSparse:
    """A block for each cell, of differing sizes, from all their entries in row-major order."""
    cells = np.arange(source.count)
    _, rows, columns = block_entries(cells, cells, target.sizes, source.sizes)
    return BlockSparse.from_entries(Entries(rows, columns, values), (target.total, source.total))


def grouped_diagonal(groups: Sequence[Array], stalks: Stalks) -> BlockSparse:
    """A square block for each cell, from one stack for each of `stalks.groups()`."""
    indices = [np.broadcast_arrays(at[:, :, None], at[:, None, :]) for _, at in stalks.groups()]
    rows, columns = (np.concatenate([pair[i].ravel() for pair in indices]) for i in (0, 1))
    xp = array_module(groups)
    values = xp.concatenate([xp.asarray(stack).ravel() for stack in groups])
    return BlockSparse.from_entries(Entries(rows, columns, values), (stalks.total, stalks.total))


def identify(source: Space, target: Space, *, name: str = "id") -> Operator:
    """The map that keeps a cochain's numbers and changes only the space it belongs to.

    The spaces must have as many cells, with stalks of the same sizes. `identify(X, X)` is the
    identity on X.

    Examples:
        >>> import sheafops as so
        >>> K = so.CellComplex.from_edges([(0, 1), (1, 2)])
        >>> F, G = so.Sheaf.constant(K), so.Sheaf.from_edge_maps(K, [1, 2], [3, 4], name="G")
        >>> G.delta() @ so.identify(F.cochains(1), G.cochains(1)) @ F.d()
        <Operator δ∘id∘d: C⁰(F) → C⁰(G)>
    """
    require_spaces("identify", source, target)
    if not stalks_of(source).same_sizes(stalks_of(target)):
        raise SpaceMismatchError(
            f"cannot identify {described(source)} with {described(target)}: they need the same "
            "number of cells and stalks of the same sizes; so.stalkwise maps between other sizes"
        )
    return named(BlockDiagonal(None, source.num_cells), source, target, name)


def stalkwise(
    matrices: ArrayLike | Sequence[ArrayLike],
    domain: Space,
    codomain: Space | None = None,
    *,
    name: str = "M",
) -> Operator:
    """The linear map that multiplies each cell's vector by a matrix: (M x)(c) = M_c x(c).

    Args:
        matrices: Shape (cells, p, q) for a matrix per cell, (p, q) for the same one everywhere, or
            (cells,) for a number per cell. Where stalks differ in size, a list of matrices.
        domain: The space it acts on, with stalks of size q.
        codomain: A space over as many cells, with stalks of size p. By default the domain.
        name: How it prints.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
        >>> conductance = so.stalkwise([1.0, 10.0], F.cochains(1))
        >>> (F.delta() @ conductance @ F.d())([0.0, 1.0, 0.0]).tolist()
        [-1.0, 11.0, -10.0]
    """
    codomain = domain if codomain is None else codomain
    require_spaces("stalkwise", domain, codomain)
    source, target = stalks_of(domain), stalks_of(codomain)
    if source.count != target.count:
        raise SpaceMismatchError(
            f"{name} acts cell by cell, but {domain} has {source.count} cells "
            f"and {codomain} has {target.count}"
        )
    if source.shape is None or target.shape is None:
        return named(_ragged_matrix(matrices, source, target, name), domain, codomain, name)
    blocks = stored(matrices, f"the matrices of {name}")
    count, (p,), (q,) = source.count, target.shape or (1,), source.shape or (1,)
    if blocks.shape == (p, q):
        blocks = on_device(array_module(blocks).asarray(blocks)[None])
    elif blocks.shape != (count, p, q) and not (blocks.shape == (count,) and p == q):
        numbers = f", or ({count},) for a number per cell" if p == q else ""
        raise ValueError(
            f"the matrices of {name} from {domain} to {codomain} must have shape "
            f"({count}, {p}, {q}) or ({p}, {q}){numbers}; got {blocks.shape}"
        )
    return named(BlockDiagonal(blocks, count), domain, codomain, name)


def _ragged_matrix(matrices: Any, source: Stalks, target: Stalks, name: str) -> BlockSparse:
    if not hasattr(matrices, "__len__") or len(matrices) != source.count:
        raise ValueError(
            f"stalks differ in size, so {name} needs a list of {source.count} matrices"
        )
    blocks = []
    for cell, (matrix, p, q) in enumerate(zip(matrices, target.sizes, source.sizes, strict=True)):
        block = real_array(matrix, f"matrix {cell} of {name}")
        if block.ndim == 0 and p == q:
            block = block * np.eye(p, dtype=block.dtype)
        if block.shape != (p, q) and (block.size or p * q):
            raise ValueError(
                f"matrix {cell} of {name} must have shape ({p}, {q}), not {block.shape}"
            )
        blocks.append(block.ravel())
    values = stored(array_module(blocks).concatenate(blocks), f"the matrices of {name}")
    return ragged_diagonal(values, source, target)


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
    shape, what = (codomain.size, domain.size), f"the matrix of {name}"
    found, (rows, columns, values) = _read_matrix(matrix, what)
    if found != shape:
        raise ValueError(f"{what} from {domain} to {codomain} must be {shape}, not {found}")
    entries = Entries(rows, columns, stored(values, what))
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
    dense = real_array(matrix, what)
    rows, columns = np.divmod(np.arange(dense.size), max((*dense.shape[-1:], 1)))
    return dense.shape, Entries(rows, columns, dense.ravel())
