"""Matrices of operators, between sums of spaces."""

import math
from collections.abc import Callable, Sequence
from typing import final

import jax.numpy as jnp
import scipy.sparse

from sheafops.operators._derived import matrix_of
from sheafops.operators._new_spaces import sum_space
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space, described, require_same

Grid = tuple[tuple[Operator | None, ...], ...]


@final
class Block(Operator):
    grid: Grid
    domain: Space
    codomain: Space

    @property
    def is_linear(self) -> bool:
        return all(child.is_linear for child in self.children())

    def _parts(self, x: Flat) -> tuple[Flat, ...]:
        return self.domain.split(x) if self.grid[0][1:] else (x,)

    def _each(self, change: Callable[[Operator, int], Operator]) -> Grid:
        return tuple(tuple(A and change(A, j) for j, A in enumerate(row)) for row in self.grid)

    def apply(self, x: Flat) -> Flat:
        parts, c = self._parts(x), x.shape[1]
        rows = (
            [A(parts[j].reshape(*A.domain.shape, c)) for j, A in enumerate(row) if A is not None]
            for row in self.grid
        )
        sums = (sum(rest, first) for first, *rest in rows)
        return jnp.concatenate([y.reshape(math.prod(y.shape[:-1]), c) for y in sums])

    def adjoint(self) -> Operator:
        grid = tuple(zip(*self._each(lambda A, _: A.adjoint()), strict=True))
        return Block(grid, self.codomain, self.domain)

    def jacobian(self, x: Flat) -> Operator:
        parts = self._parts(x)
        grid = self._each(lambda A, j: A.jacobian(parts[j].reshape(-1, 1)))
        return Block(grid, self.domain, self.codomain)

    def matrix(self) -> scipy.sparse.csr_array:
        grid = [[A and matrix_of(A) for A in row] for row in self.grid]
        return scipy.sparse.csr_array(scipy.sparse.block_array(grid))

    def formula(self) -> str:
        return f"[{'; '.join(', '.join(str(A or 0) for A in row) for row in self.grid)}]"

    def children(self) -> tuple[Operator, ...]:
        return tuple(A for row in self.grid for A in row if A is not None)

    def with_children(self, parts: Sequence[Operator]) -> Operator:
        remaining = iter(parts)
        return Block(self._each(lambda *_: next(remaining)), self.domain, self.codomain)


def block(rows: Sequence[Sequence[Operator | None]]) -> Operator:
    """The operator between sums of spaces that has these operators as its blocks.

    The blocks of a column share a domain, and those of a row a codomain. None is a block of zeros.
    A sum of spaces keeps their weights, and its elements are flat: `join` makes one from its parts,
    and `split` takes it apart. The blocks need not be linear.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
        >>> D = so.block([[None, F.delta()], [F.d(), None]])
        >>> D
        <Operator [0, δ; d, 0]: C⁰(F)⊕C¹(F) → C⁰(F)⊕C¹(F)>
        >>> [y.tolist() for y in D.codomain.split(D(D.domain.join([[0, 1, 3], [1, 0]])))]
        [[-1.0, 1.0, 0.0], [1.0, 2.0]]
    """
    is_grid = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    if not is_grid or len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError("block takes a list of rows of one length, such as [[A, B], [C, None]]")
    grid = tuple(map(tuple, rows))
    for entry in (A for row in grid for A in row if not isinstance(A, Operator | None)):
        raise ValueError(
            f"a block is an Operator, or None for zeros, not {type(entry).__name__}; "
            "wrap a matrix with so.from_matrix"
        )
    columns = zip(*grid, strict=True)
    sources = [_shared(line, "domain", f"column {j}") for j, line in enumerate(columns)]
    targets = [_shared(line, "codomain", f"row {i}") for i, line in enumerate(grid)]
    return Block(grid, sum_space(sources), sum_space(targets))


def _shared(line: Sequence[Operator | None], side: str, where: str) -> Space:
    found = [(A, getattr(A, side)) for A in line if A is not None]
    if not found:
        raise ValueError(f"{where} holds only None, so its space is unknown; put 0 * A there")
    (first, space), *others = found
    for A, other in others:
        problem = (
            f"the blocks of {where} need one {side}, but that of {first} is {described(space)} "
            f"and that of {A} is {described(other)}"
        )
        require_same(space, other, problem)
    return space
