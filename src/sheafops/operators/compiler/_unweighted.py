"""The form that the compiler and the solvers work on.

An *unweighted* expression is the same map between bare spaces, which have the standard inner
product and hold no arrays. Every weight and number is a factor of its own, so its adjoint is the
plain transpose.
"""

import functools
from typing import final

import scipy.sparse

from sheafops.operators._algebra import Combination, Scaled, product_of
from sheafops.operators._derived import checked_apply
from sheafops.operators._lift import Lift
from sheafops.operators._linear import Matrix, between_weights, scaling
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space, bare


@final
class Opaque(Operator):
    """An operator whose inside is unknown, between bare spaces."""

    operand: Operator

    @property
    def domain(self) -> Space:
        return bare(self.operand.domain)

    @property
    def codomain(self) -> Space:
        return bare(self.operand.codomain)

    @property
    def is_linear(self) -> bool:
        return self.operand.is_linear

    def apply(self, x: Flat) -> Flat:
        return checked_apply(self.operand, x)

    def adjoint(self) -> Operator:
        op = self.operand.adjoint()
        return between_weights(unweighted(op), op.domain, op.codomain, power=-1)

    def jacobian(self, x: Flat) -> Operator:
        return unweighted(self.operand.jacobian(x))

    def matrix(self) -> scipy.sparse.csr_array:
        return self.operand.matrix()

    def formula(self) -> str:
        return self.operand.formula()


@functools.singledispatch
def unweighted(op: Operator) -> Operator:
    return op if isinstance(op, Opaque) else Opaque(op)


@unweighted.register
def _(op: Combination) -> Operator:
    return op.map(unweighted)


@unweighted.register
def _(op: Scaled) -> Operator:
    return product_of([scaling(op.factor, op.codomain), unweighted(op.operand)])


@unweighted.register
def _(op: Lift) -> Operator:
    return Lift(op.fn, op.params, bare(op.domain), bare(op.codomain), op.name)


unweighted.register(Matrix, Matrix.unweighted)
