"""Compositions, sums and multiples of operators."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import final

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.host import conjugate, eagerly, is_concrete, stored
from sheafops.operators._derived import matrix_of
from sheafops.operators._formula import bracketed
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space, described, require_same


class Combination(Operator):
    """An operator that takes its input as its last child does, and returns as its first does."""

    @property
    def domain(self) -> Space:
        return self.children()[-1].domain

    @property
    def codomain(self) -> Space:
        return self.children()[0].codomain

    @property
    def is_linear(self) -> bool:
        return all(child.is_linear for child in self.children())

    def map(self, change: Callable[[Operator], Operator]) -> Operator:
        return self.with_children([change(child) for child in self.children()])


@final
class Product(Combination):
    """A composition. The last factor acts first."""

    factors: tuple[Operator, ...]

    def children(self) -> tuple[Operator, ...]:
        return self.factors

    def with_children(self, parts: Sequence[Operator]) -> Operator:
        return product_of(parts)

    def apply(self, x: Flat) -> Flat:
        for factor in reversed(self.factors):
            x = factor.apply(x)
        return x

    def formula(self) -> str:
        first, *rest = self.factors
        return "∘".join([bracketed(first, products=False), *map(bracketed, rest)])

    def adjoint(self) -> Operator:
        return product_of([factor.adjoint() for factor in reversed(self.factors)])

    def jacobian(self, x: Flat) -> Operator:
        jacobians = []
        for i in reversed(range(len(self.factors))):
            jacobians.append(self.factors[i].jacobian(x))
            if not all(later.is_linear for later in self.factors[:i]):
                x = self.factors[i].apply(x)
        return product_of(jacobians[::-1])

    def matrix(self) -> scipy.sparse.csr_array:
        """Multiply the cheapest neighbouring pair first: d∘δ on a hub's edges is nearly dense."""

        def cost(a: scipy.sparse.csr_array, b: scipy.sparse.csr_array) -> int:
            return int(np.diff(b.indptr)[a.indices].sum(dtype=np.int64))

        chain = [matrix_of(factor) for factor in self.factors]
        costs = [cost(chain[i], chain[i + 1]) for i in range(len(chain) - 1)]
        while costs:
            i = int(np.argmin(costs))
            chain[i : i + 2] = [scipy.sparse.csr_array(chain[i] @ chain[i + 1])]
            del costs[i]
            for j in {i - 1, i} & set(range(len(costs))):
                costs[j] = cost(chain[j], chain[j + 1])
        return chain[0]


@final
class Sum(Combination):
    """A pointwise sum."""

    terms: tuple[Operator, ...]

    def children(self) -> tuple[Operator, ...]:
        return self.terms

    def with_children(self, parts: Sequence[Operator]) -> Operator:
        return Sum(tuple(parts))

    def apply(self, x: Flat) -> Flat:
        return functools.reduce(operator.add, (term.apply(x) for term in self.terms))

    def formula(self) -> str:
        first, *rest = (str(term) for term in self.terms)
        return first + "".join(f" − {t[1:]}" if t.startswith("−") else f" + {t}" for t in rest)

    def adjoint(self) -> Operator:
        return self.map(lambda term: term.adjoint())

    def jacobian(self, x: Flat) -> Operator:
        return self.map(lambda term: term.jacobian(x))

    def matrix(self) -> scipy.sparse.csr_array:
        return functools.reduce(operator.add, map(matrix_of, self.terms))


@final
class Scaled(Combination):
    """A multiple. A `negation` prints as a bare minus sign."""

    factor: Float[Array, ""]
    operand: Operator
    negation: bool = eqx.field(static=True, default=False)

    def children(self) -> tuple[Operator, ...]:
        return (self.operand,)

    def with_children(self, parts: Sequence[Operator]) -> Operator:
        return Scaled(self.factor, parts[0], self.negation)

    def apply(self, x: Flat) -> Flat:
        return self.times(self.operand.apply(x))

    def times(self, y: Flat) -> Flat:
        return self.factor.astype(y.dtype) * y

    def formula(self) -> str:
        known = is_concrete(self.factor) and np.ndim(self.factor) == 0 and self.factor is not None
        number = f"{self.factor.item():.6g}".replace("-", "−") if known else "c"
        number = f"({number.replace('j', 'i')})" if number.endswith("j") else number
        operand = bracketed(self.operand, products=False)
        operand = f"({operand})" if operand.startswith("−") else operand
        return ("−" if self.negation else f"{number}·") + operand

    def adjoint(self) -> Operator:
        return Scaled(conjugate(self.factor), self.operand.adjoint(), self.negation)

    def jacobian(self, x: Flat) -> Operator:
        return self.map(lambda operand: operand.jacobian(x))

    def matrix(self) -> scipy.sparse.csr_array:
        return self.factor.item() * matrix_of(self.operand)


def factors_of(op: Operator) -> tuple[Operator, ...]:
    return op.factors if isinstance(op, Product) else (op,)


def leaves_of(op: Operator) -> list[Operator]:
    """The operators that an expression adds, scales and composes."""
    if isinstance(op, Combination):
        return [leaf for child in op.children() for leaf in leaves_of(child)]
    return [op]


def product_of(operators: Sequence[Operator]) -> Operator:
    """A flat composition of operators whose spaces are known to meet."""
    factors = tuple(factor for op in operators for factor in factors_of(op))
    return factors[0] if len(factors) == 1 else Product(factors)


def composed(outer: Operator, inner: Operator) -> Operator:
    whole = product_of([outer, inner])
    if inner.codomain != outer.domain:
        problem = (
            f"cannot compose {whole}: {factors_of(inner)[0]} returns {described(inner.codomain)}, "
            f"but {factors_of(outer)[-1]} takes {described(outer.domain)}"
        )
        require_same(inner.codomain, outer.domain, problem)
    return whole


def sum_of(operators: Sequence[Operator]) -> Operator:
    """A flat sum of operators, which must map between the same spaces."""
    first, *rest = operators
    for other in rest:
        sides = ("takes", first.domain, other.domain), ("returns", first.codomain, other.codomain)
        for verb, ours, theirs in sides:
            if ours != theirs:
                problem = (
                    f"cannot add {first} and {other}: the first {verb} {described(ours)}, "
                    f"but the second {verb} {described(theirs)}"
                )
                require_same(ours, theirs, problem)
    terms = (term for op in operators for term in (op.terms if isinstance(op, Sum) else [op]))
    return Sum(tuple(terms)) if rest else first


def scaled(factor: ArrayLike, op: Operator, negation: bool = False) -> Operator:
    if isinstance(factor, Operator):
        raise ValueError(f"* scales by a number; to compose {op} with {factor}, use @")
    number = stored(factor, "an operator's factor", op.codomain.is_complex)
    if number.ndim:
        raise ValueError(
            f"a factor of {op} must be one number, not an array of shape {number.shape}; "
            "call the operator to apply it, or use so.stalkwise for a factor per cell"
        )
    if isinstance(op, Scaled) and not negation:
        return Scaled(eagerly(operator.mul, number, op.factor), op.operand)
    return Scaled(number, op, negation)
