"""Polynomials of an operator, in the Chebyshev basis."""

from collections.abc import Sequence
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.guard import require
from sheafops._base.host import Values, array_module, conjugate, stored
from sheafops.operators._derived import matrix_of
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space, require_same
from sheafops.operators._static import compiled
from sheafops.operators.compiler._compiled import run_compiled
from sheafops.operators.compiler._evaluate import evaluate


@final
class Polynomial(Operator):
    operand: Operator
    coefficients: Float[Array, " terms"]
    interval: Float[Array, " 2"]
    is_linear = True
    fills_in: ClassVar[bool] = True

    @property
    def domain(self) -> Space:
        return self.operand.domain

    @property
    def codomain(self) -> Space:
        return self.operand.codomain

    def __call__(self, x: ArrayLike) -> Array:
        return run_compiled(self, self.domain.check(x), flat=False)

    @compiled
    def apply(self, x: Flat) -> Flat:
        """Clenshaw's recurrence, in a loop whose body is compiled once."""
        c, (low, high) = self.coefficients.astype(x.dtype), self.interval.astype(x.dtype)
        if len(c) == 1:
            return c[0] * x
        scale, shift = 2 / (high - low), (high + low) / (high - low)

        def step(state: tuple[Flat, Flat], term: tuple[Array, Array]) -> tuple[tuple, None]:
            (b, earlier), (coefficient, factor) = state, term
            moved = scale * evaluate(self.operand, b) - shift * b
            return (coefficient * x + factor * moved - earlier, b), None

        factors = jnp.asarray(np.append(np.full(len(c) - 2, 2), 1), x.dtype)
        return jax.lax.scan(step, (c[-1] * x, 0 * x), (c[-2::-1], factors))[0][0]

    def adjoint(self) -> Operator:
        return Polynomial(self.operand.adjoint(), conjugate(self.coefficients), self.interval)

    def matrix(self) -> scipy.sparse.csr_array:
        (low, high), (first, *rest) = self.interval.tolist(), self.coefficients.tolist()
        eye = scipy.sparse.eye_array(self.domain.size, format="csr")
        S = (2 * matrix_of(self.operand) - (high + low) * eye) / (high - low)
        total, term, earlier = first * eye, eye, S
        for coefficient in rest:
            term, earlier = 2 * S @ term - earlier, term
            total = total + coefficient * term
        return scipy.sparse.csr_array(total)

    def formula(self) -> str:
        return f"p({self.operand})"

    def children(self) -> tuple[Operator, ...]:
        return (self.operand,)

    def with_children(self, parts: Sequence[Operator]) -> Operator:
        return Polynomial(parts[0], self.coefficients, self.interval)


def polynomial(L: Operator, coefficients: Values, *, interval: Values = (0, 2)) -> Operator:
    """Σ c_k T_k(S), for the Chebyshev polynomials T_k and S = (2L − (a + b)·I)/(b − a).

    It holds L once, and a polynomial of degree k applies it k times. To approximate a function f
    of L, take the coefficients of `numpy.polynomial.Chebyshev.interpolate(f, k, interval)`.

    Args:
        L: A linear operator from a space to itself.
        coefficients: c_0 to c_k. They may be traced.
        interval: The numbers (a, b), between which the eigenvalues of L should lie. The default
            suits a normalised Laplacian.

    Examples:
        >>> import sheafops as so
        >>> L = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1)])).laplacian()
        >>> so.polynomial(L, [0.0, 1.0])([1.0, 0.0]).tolist()  # T_1 is L − I.
        [0.0, -1.0]
    """
    if not isinstance(L, Operator) or not L.is_linear:
        raise ValueError(f"polynomial needs a linear Operator, not {L!r}")
    require_same(L.domain, L.codomain, f"polynomial needs a map from a space to itself, not {L!r}")
    terms = stored(coefficients, "the coefficients", L.domain.is_complex)
    ends = stored(interval, "the interval")
    if terms.ndim != 1 or not terms.size:
        raise ValueError(f"the coefficients must be a list of numbers, not of shape {terms.shape}")
    problem = "the interval must be a pair (a, b) with a < b"
    if ends.shape != (2,):
        raise ValueError(problem)
    low, high = array_module(ends).asarray(ends)
    return Polynomial(L, require(terms, ~(low < high), ValueError, problem), ends)
