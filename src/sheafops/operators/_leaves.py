"""Walking the leaves of a plain expression."""

from collections.abc import Callable
from typing import Any

from sheafops.operators._operator import Operator, Product, Sum, product_of


def leaves_of(op: Operator) -> list[Operator]:
    """The operators that a plain expression adds and composes."""
    if isinstance(op, Product | Sum):
        parts = op.factors if isinstance(op, Product) else op.terms
        return [leaf for part in parts for leaf in leaves_of(part)]
    return [op]


def map_leaves(op: Operator, replace: Callable[[Any], Operator]) -> Operator:
    """A plain expression with each of its leaves replaced."""
    if isinstance(op, Product):
        return product_of([map_leaves(factor, replace) for factor in op.factors])
    if isinstance(op, Sum):
        return Sum(tuple(map_leaves(term, replace) for term in op.terms))
    return replace(op)
