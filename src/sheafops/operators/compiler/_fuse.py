"""The rewrite behind `Operator.fuse`."""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike, PyTree

from sheafops._base.host import eagerly, inverse_permutation, is_concrete, on_device
from sheafops._base.identity import Identity
from sheafops.operators._algebra import Sum, factors_of, product_of
from sheafops.operators._lift import Lift, rows_of
from sheafops.operators._linear import Matrix
from sheafops.operators._operator import Operator
from sheafops.operators._space import bare, reordered
from sheafops.operators.compiler._fused import Fused, Renumbered, descriptions
from sheafops.operators.compiler._paired import PairedSum, paired
from sheafops.operators.compiler._real_form import Complexified, has_complex_part, real_body
from sheafops.operators.compiler._runs import Multiplier, Run, find_run, is_cellwise
from sheafops.operators.compiler._unweighted import Opaque, unweighted
from sheafops.sparse.internal import BlockDiagonal, BlockSparse, local_order


def fuse(op: Operator) -> Fused:
    if isinstance(op, Fused) and not op.is_linear:
        return op
    plain = unweighted(op)
    real = real_body(plain) if has_complex_part(plain) else plain
    order = _choose_order(real)
    body = _rewrite(real, _Preparer(order))
    if order is not None:
        body = _renumbered(body, order)
    if op.domain.is_complex or op.codomain.is_complex:
        body = Complexified(body, plain.domain, plain.codomain)
    return Fused(body, op.domain, op.codomain, descriptions(op))


def reindex(op: Operator, order: ArrayLike) -> Operator:
    """The operator, fused, for cochains whose row `order[i]` belongs to its cell i.

    Products are fastest when neighbours lie close in memory. So build an operator on points sorted
    by position, then reindex it to take and return values in their first order. `diffuse` and
    `shard` change the order only at the start and the end.

    Args:
        op: An operator with as many cells in its domain as in its codomain, and stalks of one size.
        order: Each row number once.

    Examples:
        >>> import sheafops as so
        >>> L = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)])).laplacian()
        >>> so.reindex(L, [1, 0, 2])([1.0, 0.0, 0.0]).tolist()
        [2.0, -1.0, -1.0]
    """
    if not isinstance(op, Operator) or not is_concrete(order):
        raise ValueError("reindex takes an Operator, and an order that is not traced")
    order, spaces = np.asarray(order), (op.domain, op.codomain)
    if any(X.stalk_shape is None or X.num_cells != op.domain.num_cells for X in spaces):
        raise ValueError(f"cannot reindex {op!r}: its cells or their stalks differ in number")
    count = op.domain.num_cells
    is_valid = order.shape == (count,) and order.dtype.kind in "iu" and (order >= 0).all()
    if not is_valid or (np.bincount(order.clip(max=count).astype(int), minlength=count) != 1).any():
        raise ValueError(f"order must hold each of the integers 0 to {count - 1} once")
    fused, order = op if isinstance(op, Fused) else fuse(op), order.astype(np.int32)
    body, rank = fused.body, inverse_permutation(order)
    if isinstance(body, Renumbered):
        body, order = body.body, order[np.asarray(body.order)]
    domain, codomain = (reordered(space, rank) for space in spaces)
    return Fused(_renumbered(body, order), domain, codomain, fused.written)


def _renumbered(body: Operator, order: np.ndarray) -> Renumbered:
    rank = on_device(inverse_permutation(order))
    return Renumbered(body, on_device(order), rank, body.domain, body.codomain)


class _Preparer:
    """Rebuilds a run or a leaf for many applications, with the nodes in the given order."""

    def __init__(self, order: np.ndarray | None) -> None:
        self._order, self._multiplier = order, Multiplier(order)
        self._prepared: dict[Identity, BlockSparse] = {}

    def __call__(self, part: Run | Operator) -> Operator:
        if isinstance(part, Run):
            product = self._multiplier.multiply(part)
            if product is None:
                return product_of([_rewrite(factor, self) for factor in part.factors])
            return product
        if self._order is not None:
            order = self._order
            return at_cells(part, len(order), lambda rows: eagerly(rows_of, rows, order))
        if isinstance(part, Matrix) and isinstance(part.storage, BlockSparse):
            both = self._both_layouts(part.storage)
            return Matrix(both, part.domain, part.codomain, part.symbols)
        if isinstance(part, Opaque) and (children := part.operand.children()):
            return Opaque(part.operand.with_children([fuse(child) for child in children]))
        return part

    def _both_layouts(self, matrix: BlockSparse) -> BlockSparse:
        if matrix.identity() not in self._prepared:
            self._prepared[matrix.identity()] = both = matrix.prepared()
            self._prepared.setdefault(matrix.T.identity(), both.T)
        return self._prepared[matrix.identity()]


def _rewrite(op: Operator, replace: Callable[[Run | Operator], Operator]) -> Operator:
    """Replace each run, and each leaf outside the runs."""
    if isinstance(op, Sum | PairedSum):
        return paired(Sum(tuple(_rewrite(term, replace) for term in op.terms)))
    factors, parts, i = factors_of(op), [], 0
    while i < len(factors):
        part = find_run(factors, i) or factors[i]
        is_sum = isinstance(part, Sum | PairedSum)
        parts.append(_rewrite(factors[i], replace) if is_sum else replace(part))
        i += len(part.factors) if isinstance(part, Run) else 1
    return product_of(parts)


def _choose_order(plain: Operator) -> np.ndarray | None:
    """A better order of the nodes, if there is one and every factor can follow it."""
    runs: list[Run] = []
    others: list[Operator] = []

    def collect(part: Run | Operator) -> Operator:
        runs.append(part) if isinstance(part, Run) else others.append(part)
        return part.rise if isinstance(part, Run) else part

    _rewrite(plain, collect)
    graphs = [run.incidence for run in runs if run.incidence is not None]
    if len(graphs) < len(runs) or len({graph.shape[1] for graph in graphs}) != 1:
        return None
    if not is_concrete(graphs) or not all(acts_on_cells(op, graphs[0].shape[1]) for op in others):
        return None
    return local_order(graphs[0])


def acts_on_cells(leaf: Operator, count: int) -> bool:
    """Whether an unweighted leaf treats each of `count` cells, with like stalks, on its own."""
    if isinstance(leaf, Lift):
        return leaf.domain.stalk_shape is not None and leaf.domain.num_cells == count
    return is_cellwise(leaf, count)


def at_cells(leaf: Operator, count: int, pick: Callable[[PyTree], PyTree]) -> Operator:
    """A leaf that acts on cells, rebuilt for `count` of them. `pick` takes their rows of arrays."""
    domain, codomain = bare(leaf.domain, count), bare(leaf.codomain, count)
    if isinstance(leaf, Lift):
        return Lift(leaf.fn, pick(leaf.params), domain, codomain, leaf.name)
    assert isinstance(leaf, Matrix) and isinstance(leaf.storage, BlockDiagonal)
    blocks = leaf.storage.blocks
    blocks = pick(blocks) if blocks is not None and len(blocks) > 1 else blocks
    matrix = BlockDiagonal(blocks, count, leaf.storage.transposed)
    return Matrix(matrix, domain, codomain, leaf.symbols)
