"""A sum of which two terms share their first pass over a graph."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import final

import equinox as eqx

from sheafops.operators._algebra import Combination, Product, Sum, factors_of
from sheafops.operators._linear import Matrix
from sheafops.operators._operator import Flat, Operator
from sheafops.operators.compiler._evaluate import evaluate
from sheafops.sparse.internal import BlockSparse, apply_pair, can_pair


@final
class PairedSum(Combination):
    """A nonlinear sum. The terms at the places `pair` start with matrices fit for `apply_pair`."""

    terms: tuple[Operator, ...]
    pair: tuple[int, int] = eqx.field(static=True)

    def children(self) -> tuple[Operator, ...]:
        return self.terms

    def with_children(self, parts: Sequence[Operator]) -> Operator:
        return Sum(tuple(parts))

    def apply(self, x: Flat) -> Flat:
        firsts = _first_matrices(self.terms)
        results = apply_pair(firsts[self.pair[0]], firsts[self.pair[1]], x)
        steps = [(term, x) for term in self.terms]
        for i, y in zip(self.pair, results, strict=True):
            steps[i] = Product(factors_of(self.terms[i])[:-1]), y
        values = (evaluate(op, y) if factors_of(op) else y for op, y in steps)
        return functools.reduce(operator.add, values)

    def jacobian(self, x: Flat) -> Operator:
        return Sum(self.terms).jacobian(x)

    def formula(self) -> str:
        return Sum(self.terms).formula()


def paired(total: Sum) -> Operator:
    """The sum, paired if it can be. A linear one is not, since it must stay transposable."""
    firsts = _first_matrices(total.terms)
    pairs = (p for p in itertools.permutations(firsts, 2) if can_pair(firsts[p[0]], firsts[p[1]]))
    pair = None if total.is_linear else next(pairs, None)
    return total if pair is None else PairedSum(total.terms, pair)


def _first_matrices(terms: Sequence[Operator]) -> dict[int, BlockSparse]:
    return {
        i: op.storage
        for i, op in enumerate(factors_of(term)[-1] for term in terms)
        if isinstance(op, Matrix) and isinstance(op.storage, BlockSparse)
    }
