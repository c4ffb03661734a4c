"""The result of `Operator.fuse`."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int

from sheafops._base.host import take
from sheafops.operators._algebra import factors_of
from sheafops.operators._derived import matrix_of
from sheafops.operators._formula import bracketed
from sheafops.operators._linear import between_weights
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space
from sheafops.operators.compiler._compiled import run_compiled
from sheafops.operators.compiler._evaluate import evaluate
from sheafops.operators.compiler._unweighted import unweighted

Outline = tuple[tuple[str, str, str], ...]


@final
class Renumbered(Operator):
    """An unweighted operator that works on cells in another order.

    Row i of the `body` is cell `order[i]`, and cell j is its row `rank[j]`.
    """

    body: Operator
    order: Int[Array, " rows"]
    rank: Int[Array, " cells"]
    domain: Space
    codomain: Space

    @property
    def is_linear(self) -> bool:
        return self.body.is_linear

    def enter(self, x: Flat) -> Flat:
        return take(x.reshape(len(self.rank), -1), self.order).reshape(-1, x.shape[1])

    def leave(self, y: Flat) -> Flat:
        return take(y.reshape(len(self.order), -1), self.rank).reshape(-1, y.shape[1])

    def apply(self, x: Flat) -> Flat:
        return self.leave(evaluate(self.body, self.enter(x)))

    def formula(self) -> str:
        return self.body.formula()

    def adjoint(self) -> Operator:
        return Renumbered(self.body.adjoint(), self.order, self.rank, self.codomain, self.domain)

    def jacobian(self, x: Flat) -> Operator:
        body = self.body.jacobian(self.enter(x))
        return Renumbered(body, self.order, self.rank, self.domain, self.codomain)

    def matrix(self) -> scipy.sparse.csr_array:
        rank = np.asarray(self.rank, np.int64)[:, None]
        sides = (space.size // len(rank) for space in (self.codomain, self.domain))
        rows, columns = ((rank * side + np.arange(side)).ravel() for side in sides)
        return scipy.sparse.csr_array(matrix_of(self.body)[rows][:, columns])


class Description(NamedTuple):
    """How an operator was written: its formula and its `outline`."""

    text: str
    outline: Outline


@final
class Fused(Operator):
    """An unweighted `body`, compiled as a whole, under the spaces and formula of the original.

    `written` describes the operator, and its adjoint if it has one.
    """

    body: Operator
    domain: Space
    codomain: Space
    written: tuple[Description, ...] = eqx.field(static=True)

    @property
    def is_linear(self) -> bool:
        return self.body.is_linear

    def __call__(self, x: jax.typing.ArrayLike) -> Array:
        return run_compiled(self.body, self.domain.check(x), flat=False)

    def apply(self, x: Flat) -> Flat:
        return run_compiled(self.body, x, flat=True)

    def formula(self) -> str:
        return self.written[0].text

    def adjoint(self) -> Operator:
        body = between_weights(self.body.adjoint(), self.codomain, self.domain)
        return Fused(body, self.codomain, self.domain, self.written[::-1])

    def jacobian(self, x: Flat) -> Operator:
        if self.is_linear:
            return self
        name = f"{bracketed(self)}′"
        source, target = str(self.domain), str(self.codomain)
        arrows = ((name, source, target), (f"{name}*", target, source))
        written = tuple(Description(arrow[0], (arrow,)) for arrow in arrows)
        return Fused(self.body.jacobian(x), self.domain, self.codomain, written)

    def matrix(self) -> scipy.sparse.csr_array:
        return matrix_of(self.body)


unweighted.register(Renumbered, lambda op: op)
unweighted.register(Fused, lambda op: op.body)


def descriptions(op: Operator) -> tuple[Description, ...]:
    forms = (op, op.adjoint()) if op.is_linear else (op,)
    return tuple(Description(form.formula(), outline(form)) for form in forms)


def outline(op: Operator) -> Outline:
    """The formula, domain and codomain of each factor as written, from the right, for drawing."""
    arrows: list[tuple[str, str, str]] = []
    for factor in reversed(factors_of(op)):
        if isinstance(factor, Fused):
            arrows += factor.written[0].outline
        else:
            arrows.append((str(factor), str(factor.domain), str(factor.codomain)))
    return tuple(arrows)
