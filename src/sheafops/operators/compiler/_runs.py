"""Finding the runs δ∘(linear maps on edges)∘d in an expression, and multiplying them out."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sheafops._base.host import eagerly, is_concrete, take
from sheafops.operators._algebra import Product, Sum, leaves_of, product_of
from sheafops.operators._linear import Matrix, named
from sheafops.operators._operator import Operator
from sheafops.operators._space import Space
from sheafops.operators._stalks import Stalks
from sheafops.sparse.internal import (
    AbstractMatrix,
    Adjacency,
    BlockDiagonal,
    Blocks,
    BlockSparse,
    Dense,
    Entries,
    Pattern,
    adjacency,
    blockwise,
    count_terms,
    entry_product,
    in_frames,
    node_product,
    one_way_product,
)

# A product is formed only if it takes at most this many times the storage of its factors.
_MOST_GROWTH = 16


class Run:
    """Factors, leftmost first, from a fall in cell dimension back to the rise before it.

    `flanks` are the stalkwise matrices on its two sides, where it takes them in.
    """

    def __init__(self, factors: Sequence[Any], flanks: tuple[Any, Any] | None = None) -> None:
        self.fall, *self.middle, self.rise = factors
        self.flanks = flanks
        self.factors = [flanks[0], *factors, flanks[1]] if flanks else list(factors)

    @functools.cached_property
    def incidence(self) -> Pattern | None:
        """The graph that both ends share, if the run can become a node-to-node block matrix."""
        a, b = self.fall.storage.T, self.rise.storage
        if (
            b.pattern.rows.width != 2
            or not b.pattern.num_entries
            or not b.pattern.same_as(a.pattern)
        ):
            return None
        return b.pattern if self._is_blockwise(b.pattern.shape[0]) else None

    @property
    def is_one_way(self) -> bool:
        """Whether each edge is reached from one node and goes to one, as in head*∘M∘tail."""
        a, b = self.fall.storage.T.pattern, self.rise.storage.pattern
        is_single = a.rows.width == b.rows.width == 1 and a.shape[0] == b.shape[0] > 0
        return is_single and self._is_blockwise(b.shape[0])

    def _is_blockwise(self, edges: int) -> bool:
        """Whether its product has a block of modest size for each edge."""
        spaces = (self.fall.codomain, self.fall.domain, self.rise.codomain, self.rise.domain)
        p, r, s, q = map(_side, spaces)
        is_modest = 0 not in (p, r, s, q) and p * q <= _MOST_GROWTH * (p * r + s * q)
        return is_modest and all(is_cellwise(op, edges) for op in self.middle)

    def key(self, transposed: bool = False) -> Hashable:
        """Equal for runs that combine the very same arrays in the same way."""
        return _key(Product(tuple(self.factors)), transposed)


def _key(op: Any, transposed: bool) -> Hashable:
    if isinstance(op, Sum):
        return "sum", *(_key(term, transposed) for term in op.terms)
    if isinstance(op, Product):
        keys = [_key(factor, transposed) for factor in op.factors[:: -1 if transposed else 1]]
        return "product", *(key for key in keys if key is not None)
    if isinstance(op.storage, BlockDiagonal) and op.storage.blocks is None:
        return None
    return (op.storage.T if transposed else op.storage).identity()


class _Factored(NamedTuple):
    """The matrix diag(left) · core · diag(right)ᵀ, where a missing frame is the identity."""

    core: AbstractMatrix
    left: Blocks | None = None
    right: Blocks | None = None

    @property
    def T(self) -> "_Factored":
        return _Factored(self.core.T, self.right, self.left)

    def as_operator(self, whole: Operator) -> Operator:
        before, after = _frame(self.right, whole.domain), _frame(self.left, whole.codomain)
        source = before[0].domain if before else whole.domain
        target = after[0].domain if after else whole.codomain
        core = Matrix(self.core, source, target, (str(whole), str(whole.adjoint())))
        return product_of([*after, core, *(frame.adjoint() for frame in before)])


def _frame(frames: Blocks | None, space: Space) -> list[Operator]:
    """The map into a space from the coordinates of its frames, if it has any."""
    if frames is None:
        return []
    inner = Space(str(space), space.degree, Stalks(len(frames), frames.shape[2:]))
    return [named(BlockDiagonal(frames, len(frames)), inner, space, "frame")]


class Multiplier:
    """Turns runs into matrices. A run and its transpose share storage, as do all on one graph."""

    def __init__(self, order: np.ndarray | None) -> None:
        self._order = order
        self._layouts: list[tuple[Pattern, Adjacency]] = []
        self._products: dict[Hashable, _Factored] = {}

    def multiply(self, run: Run) -> Operator | None:
        """The run multiplied out, or None if it is better left as it is."""
        product = self._product(run)
        return None if product is None else product.as_operator(Product(tuple(run.factors)))

    def _product(self, run: Run) -> _Factored | None:
        if run.is_one_way:
            middle = _cell_blocks(Product(tuple(run.middle)))
            return _Factored(one_way_product(run.fall.storage.T, middle, run.rise.storage))
        if run.incidence is None:
            matrix = _by_entries(run.factors)
            return None if matrix is None else _Factored(matrix)
        if run.key(transposed=True) in self._products:
            return self._products[run.key(transposed=True)].T
        if run.key() not in self._products:
            self._products[run.key()] = self._by_blocks(run, run.incidence)
        return self._products[run.key()]

    def _layout(self, incidence: Pattern) -> Adjacency:
        for known, layout in self._layouts:
            if known.same_as(incidence):
                return layout
        self._layouts.append((incidence, adjacency(incidence, self._order)))
        return self._layouts[-1][1]

    def _by_blocks(self, run: Run, incidence: Pattern) -> _Factored:
        a, b = run.fall.storage.T.values, run.rise.storage.values
        symmetric = run.key() == run.key(transposed=True)
        if run.flanks:
            left, right = run.flanks[0].storage.T.values, run.flanks[1].storage.values
            b = eagerly(_times_node_blocks, b, right, incidence.rows.columns)
            a = b if symmetric else eagerly(_times_node_blocks, a, left, incidence.rows.columns)
        middle = _cell_blocks(Product(tuple(run.middle)))
        layout = self._layout(incidence)
        if layout.pattern.num_entries >= incidence.shape[1] ** 2 and is_concrete(layout, a, b):
            dense = Dense.from_centred(node_product(layout, a, middle, b, symmetric))
            if dense is not None:
                return _Factored(dense)
        left = right = None
        p, q = _side(run.fall.codomain), _side(run.rise.domain)
        if p > q:
            a, left = self._framed(incidence, a)
        elif q > p:
            b, right = self._framed(incidence, b)
        return _Factored(node_product(layout, a, middle, b, symmetric), left, right)

    def _framed(self, incidence: Pattern, blocks: Blocks) -> tuple[Blocks, Blocks | None]:
        found = in_frames(incidence, blocks)
        if found is None:
            return blocks, None
        order = self._order
        return found.blocks, found.frames if order is None else eagerly(take, found.frames, order)


def find_run(factors: Sequence[Operator], start: int) -> Run | None:
    """The run that begins at `factors[start]`, if one does."""
    first = factors[start]
    if _is_square_block(first) and (inner := _bare_run(factors, start + 1)):
        after = factors[start + 1 + len(inner.factors) :][:1]
        if after and _is_square_block(after[0]) and inner.incidence is not None:
            return Run(inner.factors, (first, after[0]))
    return _bare_run(factors, start)


def _bare_run(factors: Sequence[Operator], start: int) -> Run | None:
    if start >= len(factors) or _change_of_degree(factors[start]) >= 0:
        return None
    for stop in range(start + 1, len(factors)):
        if _change_of_degree(factors[stop]) > 0:
            return Run(factors[start : stop + 1])
        if not all(isinstance(leaf, Matrix) for leaf in leaves_of(factors[stop])):
            return None
        if factors[stop].domain.degree != factors[stop].codomain.degree:
            return None
    return None


def _change_of_degree(op: Operator) -> int:
    if isinstance(op, Matrix) and isinstance(op.storage, BlockSparse) and not op.storage.centred:
        return op.codomain.degree - op.domain.degree
    return 0


def is_cellwise(op: Operator, count: int) -> bool:
    """Whether an unweighted operator is a matrix at each of `count` cells with like stalks."""
    return all(
        isinstance(leaf, Matrix)
        and isinstance(leaf.storage, BlockDiagonal)
        and leaf.storage.count == leaf.domain.num_cells == count
        and leaf.domain.stalk_shape is not None
        for leaf in leaves_of(op)
    )


def _is_square_block(op: Operator) -> bool:
    if not (isinstance(op, Matrix) and isinstance(op.storage, BlockDiagonal)):
        return False
    blocks = op.storage.blocks
    return blocks is not None and blocks.ndim == 3 and blocks.shape[1] == blocks.shape[2]


def _side(space: Space) -> int:
    return math.prod(space.stalk_shape or ())


@jax.jit
def _times_node_blocks(blocks: Blocks, at_nodes: Blocks, nodes: jax.Array) -> Blocks:
    return blockwise.multiply(blocks, at_nodes if len(at_nodes) == 1 else take(at_nodes, nodes))


def _cell_blocks(op: Any) -> Blocks | None:
    """The blocks of a cellwise expression; None for the identity."""
    if isinstance(op, Product):
        stacks = [stack for stack in map(_cell_blocks, op.factors) if stack is not None]
        return (
            eagerly(functools.partial(functools.reduce, blockwise.multiply), stacks)
            if stacks
            else None
        )
    if isinstance(op, Sum):
        identity = BlockDiagonal(None, 1).values
        stacks = [identity if stack is None else stack for stack in map(_cell_blocks, op.terms)]
        return eagerly(functools.partial(blockwise.total, size=_side(op.domain)), stacks)
    return None if op.storage.blocks is None else op.storage.values


def _by_entries(factors: Sequence[Any]) -> BlockSparse | None:
    """Any other run, such as one over higher cells or stalks of differing size."""
    if not all(isinstance(op, Matrix) for op in factors):
        return None
    if not is_concrete([getattr(op.storage, "pattern", None) for op in factors]):
        return None
    parts: list[Entries] = [op.storage.entries(op.domain.size) for op in factors]
    budget = _MOST_GROWTH * sum(len(part.rows) for part in parts)
    result = parts[0]
    for op, part in zip(factors[1:], parts[1:], strict=True):
        if not 0 < count_terms(result, part, op.codomain.size) <= budget:
            return None
        result = entry_product(result, part, op.codomain.size)
    shape = (factors[0].codomain.size, factors[-1].domain.size)
    return BlockSparse.from_entries(result, shape).prepared()
