"""The rewrite behind `Operator.fuse`."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from sheafops.operators._fused import Description, Fused, Renumbered
from sheafops.operators._lift import Lift, rows_of
from sheafops.operators._linear import Matrix
from sheafops.operators._operator import Operator, Sum, factors_of, product_of
from sheafops.operators._outline import outline
from sheafops.operators._runs import Multiplier, Run, find_run, is_cellwise
from sheafops.sparse._host import eagerly, inverse_permutation, is_concrete, on_device, take
from sheafops.sparse._matrices import BlockDiagonal, BlockSparse
from sheafops.sparse._ordering import local_order
from sheafops.sparse._pair import can_ride


def fuse(op: Operator) -> Operator:
    if isinstance(op, Fused) and not op.is_linear:
        return op
    plain = op._plain()
    order = _choose_order(plain)
    body = _rewrite(plain, _Preparer(order))
    if order is not None:
        rank = on_device(inverse_permutation(order))
        body = Renumbered(body, on_device(order), rank, plain.domain, plain.codomain)
    forms = (op, op._adjoint()) if op.is_linear else (op,)
    written = tuple(Description(*form._text(), outline(form)) for form in forms)
    return Fused(body, op.domain, op.codomain, written)


class _Preparer:
    """Rebuilds a run or a leaf for many applications, with the nodes in the given order."""

    def __init__(self, order: np.ndarray | None) -> None:
        self._order, self._multiplier = order, Multiplier(order)
        self._prepared: dict[Hashable, BlockSparse] = {}

    def __call__(self, part: Any) -> Operator:
        if isinstance(part, Run):
            product = self._multiplier.multiply(part)
            if product is None:
                return product_of([_rewrite(factor, self) for factor in part.factors])
            return product
        if self._order is not None:
            return at_cells(part, self._order)
        if isinstance(part, Matrix) and isinstance(part.matrix, BlockSparse):
            return Matrix(self._both_layouts(part.matrix), part.domain, part.codomain, part.symbols)
        return part

    def _both_layouts(self, matrix: BlockSparse) -> BlockSparse:
        if matrix.identity() not in self._prepared:
            self._prepared[matrix.identity()] = both = matrix.prepared()
            self._prepared.setdefault(matrix.T.identity(), both.T)
        return self._prepared[matrix.identity()]


def _rewrite(op: Operator, replace: Callable[[Any], Operator]) -> Operator:
    """Replace each run, and each leaf outside the runs."""
    if isinstance(op, Sum):
        return _paired(Sum(tuple(_rewrite(term, replace) for term in op.terms)))
    factors, parts, i = factors_of(op), [], 0
    while i < len(factors):
        part = find_run(factors, i) or factors[i]
        parts.append(_rewrite(part, replace) if isinstance(part, Sum) else replace(part))
        i += len(part.factors) if isinstance(part, Run) else 1
    return product_of(parts)


def _paired(total: Sum) -> Sum:
    """Let two terms share their first pass over a graph. A linear sum must stay transposable."""
    firsts = [factors_of(term)[-1] for term in total.terms]
    matrices = {i: op.matrix for i, op in enumerate(firsts) if isinstance(op, Matrix)}
    pairs = (p for p in itertools.permutations(matrices, 2) if can_ride(*(matrices[i] for i in p)))
    return total if total.is_linear else Sum(total.terms, next(pairs, None))


def _choose_order(plain: Operator) -> np.ndarray | None:
    """A better order of the nodes, if there is one and every factor can follow it."""
    parts: list[Any] = []

    def collect(part: Any) -> Operator:
        parts.append(part)
        return part.rise if isinstance(part, Run) else part

    _rewrite(plain, collect)
    graphs: list[Any] = [part.incidence for part in parts if isinstance(part, Run)]
    if not graphs or any(graph is None or graph.shape[1] != graphs[0].shape[1] for graph in graphs):
        return None
    others = [part for part in parts if not isinstance(part, Run)]
    if not is_concrete(graphs) or not all(acts_on_cells(op, graphs[0].shape[1]) for op in others):
        return None
    return local_order(graphs[0])


def acts_on_cells(leaf: Operator, count: int) -> bool:
    """Whether a plain leaf treats each of `count` cells, with stalks of one size, on its own."""
    if isinstance(leaf, Lift):
        return leaf.domain._stalks.shape is not None and leaf.domain.num_cells == count
    return is_cellwise(leaf, count)


def at_cells(leaf: Any, cells: np.ndarray) -> Operator:
    """A leaf that acts on cells, rebuilt for a new list of them."""
    domain, codomain = (space._resized(len(cells)) for space in (leaf.domain, leaf.codomain))
    if isinstance(leaf, Lift):
        params = eagerly(rows_of, leaf.params, cells)
        return Lift(leaf.fn, params, domain, codomain, leaf.name)
    blocks = leaf.matrix.blocks
    if blocks is not None and len(blocks) > 1:
        blocks = eagerly(take, blocks, cells)
    matrix = BlockDiagonal(blocks, len(cells), leaf.matrix.transposed)
    return Matrix(matrix, domain, codomain, leaf.symbols)
