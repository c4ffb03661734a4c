"""Operators given by a matrix."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike

from sheafops._base.host import (
    Numbers,
    Values,
    array_module,
    conjugate,
    on_device,
    real_array,
    stored,
)
from sheafops.operators._algebra import Scaled, Sum, product_of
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

    The adjoint of either form is the other form of Mᵀ, conjugated.
    `symbols` names it and its adjoint.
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
        storage = self.storage.T
        if self.domain.is_complex:
            storage = jax.tree.map(conjugate, storage)
        return Matrix(storage, self.codomain, self.domain, symbols, not self.weighted)

    def matrix(self) -> scipy.sparse.csr_array:
        if self.needs_weights:
            return self.unweighted().matrix()
        rows, columns, values = self.storage.entries(self.domain.size)
        shape = (self.codomain.size, self.domain.size)
        values = np.asarray(values, complex if self.domain.is_complex else float)
        return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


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
    require_one_field(name, source, target)
    if not stalks_of(source).same_sizes(stalks_of(target)):
        raise SpaceMismatchError(
            f"cannot identify {described(source)} with {described(target)}: they need the same "
            "number of cells and stalks of the same sizes; so.stalkwise maps between other sizes"
        )
    return named(BlockDiagonal(None, source.num_cells), source, target, name)


def complement(op: object) -> Operator | None:
    """A, if `op` was written as I − A. Then x − op(x) is A(x), in two passes fewer."""
    match op:
        case Sum(terms=(Matrix() as first, Scaled(negation=True, operand=rest))):
            is_plain = first.domain == first.codomain and not first.needs_weights
            if is_plain and isinstance(first.storage, BlockDiagonal):
                return rest if first.storage.blocks is None else None
    return None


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
            (cells,) for a number per cell, or one number. Where stalks differ in size, a list
            of matrices.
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
    require_one_field(name, domain, codomain)
    source, target = stalks_of(domain), stalks_of(codomain)
    if source.count != target.count:
        raise SpaceMismatchError(
            f"{name} acts cell by cell, but {domain} has {source.count} cells "
            f"and {codomain} has {target.count}"
        )
    if source.shape is None or target.shape is None:
        values = read_blocks(matrices, target.sizes, source.sizes, name, domain.is_complex)
        return named(ragged_diagonal(values, source, target), domain, codomain, name)
    blocks = stored(matrices, f"the matrices of {name}", domain.is_complex)
    count, (p,), (q,) = source.count, target.shape or (1,), source.shape or (1,)
    if blocks.shape == (p, q) or (blocks.ndim == 0 and p == q):
        blocks = on_device(array_module(blocks).asarray(blocks)[None])
    elif blocks.shape != (count, p, q) and not (blocks.shape == (count,) and p == q):
        numbers = f", or ({count},) for a number per cell" if p == q else ""
        raise ValueError(
            f"the matrices of {name} from {domain} to {codomain} must have shape "
            f"({count}, {p}, {q}) or ({p}, {q}){numbers}; got {blocks.shape}"
        )
    return named(BlockDiagonal(blocks, count), domain, codomain, name)


def read_blocks(
    matrices: Values, heights: np.ndarray, widths: np.ndarray, name: str, is_complex: bool
) -> Array:
    """Matrices of these shapes, run together row by row. A number is a multiple of the identity."""
    if not isinstance(matrices, Sequence | np.ndarray | Array) or len(matrices) != len(heights):
        raise ValueError(
            f"stalks differ in size, so {name} needs a list of {len(heights)} matrices"
        )
    blocks: list[Numbers] = [np.zeros(0, np.float32)]
    for i, (matrix, p, q) in enumerate(zip(matrices, heights, widths, strict=True)):
        block = real_array(matrix, f"matrix {i} of {name}", is_complex)
        if block.ndim == 0 and p == q:
            block = block * np.eye(p, dtype=block.dtype)
        if block.shape != (p, q) and (block.size or p * q):
            raise ValueError(f"matrix {i} of {name} must have shape ({p}, {q}), not {block.shape}")
        blocks.append(block.ravel())
    return stored(array_module(blocks).concatenate(blocks), f"the matrices of {name}", is_complex)


def require_one_field(name: str, domain: Space, codomain: Space) -> None:
    if domain.is_complex != codomain.is_complex:
        raise SpaceMismatchError(
            f"{name} is linear, so {domain} and {codomain} must be both real or both complex; "
            "so.lift maps between the two kinds"
        )
