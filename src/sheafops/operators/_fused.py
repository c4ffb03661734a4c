"""The result of `Operator.fuse`."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int

from sheafops.operators._compiled import run_compiled
from sheafops.operators._linear import between_weights
from sheafops.operators._operator import ATOM, Flat, Operator
from sheafops.operators._space import Space
from sheafops.sparse._host import take


@final
class Renumbered(Operator):
    """A plain operator that works on cells in another order.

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

    def _enter(self, x: Flat) -> Flat:
        return take(x.reshape(len(self.rank), -1), self.order).reshape(-1, x.shape[1])

    def _leave(self, y: Flat) -> Flat:
        return take(y.reshape(len(self.order), -1), self.rank).reshape(-1, y.shape[1])

    def _apply(self, x: Flat) -> Flat:
        return self._leave(self.body._apply(self._enter(x)))

    def _text(self) -> tuple[str, int]:
        return self.body._text()

    def _plain(self) -> Operator:
        return self

    def _adjoint(self) -> Operator:
        return Renumbered(self.body._adjoint(), self.order, self.rank, self.codomain, self.domain)

    def _jacobian(self, x: Flat) -> Operator:
        body = self.body._jacobian(self._enter(x))
        return Renumbered(body, self.order, self.rank, self.domain, self.codomain)

    def _sparse(self) -> scipy.sparse.csr_array:
        rank = np.asarray(self.rank, np.int64)[:, None]
        sides = (space.size // len(rank) for space in (self.codomain, self.domain))
        rows, columns = ((rank * side + np.arange(side)).ravel() for side in sides)
        return scipy.sparse.csr_array(self.body._sparse()[rows][:, columns])


class Description(NamedTuple):
    """How an operator was written: its formula, how tightly that binds, and its `outline`."""

    text: str
    binding: int
    outline: tuple[tuple[str, str, str], ...]


@final
class Fused(Operator):
    """A plain `body`, compiled as a whole, under the spaces and formula of the original.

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

    def _apply(self, x: Flat) -> Flat:
        return run_compiled(self.body, x, flat=True)

    def _text(self) -> tuple[str, int]:
        return self.written[0].text, self.written[0].binding

    def _plain(self) -> Operator:
        return self.body

    def _adjoint(self) -> Operator:
        body = between_weights(self.body._adjoint(), self.codomain, self.domain)
        return Fused(body, self.codomain, self.domain, self.written[::-1])

    def _jacobian(self, x: Flat) -> Operator:
        if self.is_linear:
            return self
        name = f"{self}′" if self.written[0].binding == ATOM else f"({self})′"
        source, target = str(self.domain), str(self.codomain)
        arrows = ((name, source, target), (f"{name}*", target, source))
        written = tuple(Description(arrow[0], ATOM, (arrow,)) for arrow in arrows)
        return Fused(self.body._jacobian(x), self.domain, self.codomain, written)

    def _sparse(self) -> scipy.sparse.csr_array:
        return self.body._sparse()
