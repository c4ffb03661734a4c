"""The operator interface, and the sums and products that every operator can enter."""

import abc
import functools
import html
import itertools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array, ArrayLike, Float

from sheafops.operators import _convert
from sheafops.operators._coordinates import Coordinates, by_coordinates
from sheafops.operators._space import Arrow, Space, require_addable
from sheafops.sparse._host import eagerly, is_concrete, real_array, stored
from sheafops.sparse._module import Module
from sheafops.sparse._pair import apply_pair

# Inside an expression, cochains travel flattened, with an axis of channels.
Flat = Float[Array, "size channels"]

# How tightly a printed expression binds.
SUM, PRODUCT, ATOM = range(3)


class Step(NamedTuple):
    """One stage of `Operator.steps`: the factor applied, the space reached, the cochain there."""

    operator: "Operator"
    space: Space
    value: Array


class Operator(Module, Arrow):
    """A map from one `Space` to another, linear or not.

    Operators come from sheaves (`F.d()`), from `lift`, `identify`, `stalkwise` and `from_matrix`,
    and from each other: `A @ B` composes, and `A + B`, `A - B`, `-A`, `2 * A` and `A / 2` act
    pointwise. `A ** 2` is `A @ A`. Spaces that do not meet raise `SpaceMismatchError` at once. An
    operator is a pytree, so `jit`, `grad` and `vmap` pass through it.

    Attributes:
        domain: The space of its inputs.
        codomain: The space of its outputs.
        is_linear: Whether it is linear by construction. A lifted function never counts as linear.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
        >>> L = 2 * F.delta() @ F.d()
        >>> print(L)
        2·δ∘d
        >>> L([1.0, 0.0, 0.0]).tolist()
        [2.0, -2.0, 0.0]
    """

    __array_ufunc__ = None  # A NumPy scalar on the left defers to __rmul__.

    # Compared by identity, as functions are, so that `jax.jit(operator)` works.
    __eq__: ClassVar[Any] = object.__eq__
    __hash__: ClassVar[Any] = object.__hash__

    @abc.abstractmethod
    def _apply(self, x: Flat) -> Flat:
        """The value at x, in x's dtype."""

    @abc.abstractmethod
    def _text(self) -> tuple[str, int]:
        """The formula, and how tightly it binds."""

    @abc.abstractmethod
    def _plain(self) -> "Operator":
        """The same map between plain spaces, as sums and products with every weight explicit."""

    @abc.abstractmethod
    def _adjoint(self) -> "Operator":
        """The adjoint of a linear operator."""

    @abc.abstractmethod
    def _jacobian(self, x: Flat) -> "Operator":
        """The derivative at a single channel."""

    @abc.abstractmethod
    def _sparse(self) -> scipy.sparse.csr_array:
        """The matrix of a linear operator, in float64."""

    def _takes_coordinates(self) -> bool:
        """Whether it acts cell by cell on many small stalks, and so has `_on_coordinates`."""
        return False

    def _prefers_coordinates(self, x: Flat) -> bool:
        """Whether, compiled for inputs like x, it gains from taking them."""
        return False

    def _is_faster_by_coordinates(self, x: Flat) -> bool:
        is_compiled = x.size > 0 and not is_concrete(x)
        return is_compiled and self._takes_coordinates() and self._prefers_coordinates(x)

    def _on_coordinates(self, x: Coordinates) -> Coordinates:
        raise AssertionError(f"{self} does not act cell by cell")

    def __call__(self, x: ArrayLike) -> Array:
        """Apply to a cochain, each channel on its own. The result has the dtype of `x`."""
        x = self.domain.check(x)
        channels = x.shape[len(self.domain.shape) :]
        y = self._apply(x.reshape(self.domain.size, *(channels or (1,))))
        return y.reshape(*self.codomain.shape, *channels)

    @property
    def T(self) -> "Operator":
        """The adjoint of a linear operator: ⟨A x, y⟩ = ⟨x, A.T y⟩ in the spaces' inner products."""
        self._require_linear("an adjoint")
        return self._adjoint()

    def linearize(self, x: ArrayLike) -> "Operator":
        """The Jacobian at the cochain `x`, as a linear operator of the same sparse structure."""
        x = self.domain.check(x)
        if self.is_linear:
            return self
        if x.shape != self.domain.shape:
            raise ValueError(f"each channel has its own Jacobian: linearize {self} at one channel")
        return self._jacobian(x.reshape(-1, 1))

    def fuse(self) -> "Operator":
        """The same map, prepared for many applications.

        Each run δ∘(linear maps on edges)∘d becomes one node-to-node matrix, stored by rows and by
        columns, or densely if all nodes are neighbours. Nodes in a scattered order are renumbered
        internally, directions of a stalk that no map uses are left out, and the whole is compiled
        once. Derivatives pass through `fuse`; to train restriction maps, keep the sheaf as the
        parameter and fuse inside the loss.
        """
        from sheafops.operators._fuse import fuse

        return fuse(self)

    def steps(self, x: ArrayLike) -> list[Step]:
        """Apply a composition factor by factor, from the right. A fused operator is one factor.

        Each step is a named tuple: the `operator` applied, the `space` reached, the `value` there.
        """
        value, steps = self.domain.check(x), []
        for factor in reversed(factors_of(self)):
            value = factor(value)
            steps.append(Step(factor, factor.codomain, value))
        return steps

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix of a linear operator on flattened cochains, as float64 CSR."""
        self._require_linear("a matrix")
        if not is_concrete(self):
            raise ValueError("SciPy cannot hold traced values: under jit or grad, use to_dense()")
        matrix = self._sparse()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def to_dense(self) -> Float[Array, "codomain domain"]:
        """The matrix of a linear operator on flattened cochains. It can be differentiated."""
        self._require_linear("a matrix")
        if is_concrete(self):
            return jnp.asarray(self._sparse().toarray())
        return self._apply(jnp.eye(self.domain.size))

    def to_scipy_operator(self) -> scipy.sparse.linalg.LinearOperator:
        """A matrix-free SciPy operator on flattened cochains. Its transpose ignores weights."""
        self._require_linear("a matrix")
        return _convert.scipy_operator(self)

    def to_lineax(self, *tags: object) -> lineax.AbstractLinearOperator:
        """A lineax operator on cochains, with these lineax tags. Its transpose ignores weights."""
        self._require_linear("a matrix")
        return _convert.lineax_operator(self, tags)

    def _require_linear(self, what: str) -> None:
        if not self.is_linear:
            raise ValueError(
                f"only a linear operator has {what}, and {self} contains a lifted function; "
                "take its Jacobian with .linearize(x), or use so.stalkwise for matrices"
            )

    def __matmul__(self, other: "Operator") -> "Operator":
        _require_operator(self, "@", other)
        factors = (*factors_of(self), *factors_of(other))
        if other.codomain != self.domain:
            left, right = factors_of(self)[-1], factors_of(other)[0]
            raise other.codomain._mismatch(
                self.domain,
                f"cannot compose {Product(factors)}: {right} returns "
                f"{other.codomain._described()}, but {left} takes {self.domain._described()}",
            )
        return Product(factors)

    def __rmatmul__(self, other: Any) -> "Operator":
        _require_operator(self, "@", other)
        return other @ self

    def __add__(self, other: "Operator") -> "Operator":
        _require_operator(self, "+", other)
        require_addable(self, other)
        return Sum((*terms_of(self), *terms_of(other)))

    def __radd__(self, other: Any) -> "Operator":
        if not (isinstance(other, int) and other == 0):  # Zero is where sum() starts.
            _require_operator(self, "+", other)
        return self

    def __sub__(self, other: "Operator") -> "Operator":
        _require_operator(self, "-", other)
        return self + -other

    def __rsub__(self, other: Any) -> "Operator":
        return other + -self

    def __neg__(self) -> "Operator":
        return Scaled(stored(-1.0, "a factor"), self, negation=True)

    def __mul__(self, factor: ArrayLike) -> "Operator":
        if isinstance(factor, Operator):
            raise ValueError(f"* scales by a number; to compose {self} with {factor}, use @")
        scalar = stored(factor, "an operator's factor")
        if scalar.ndim:
            raise ValueError(
                f"a factor of {self} must be one number, not an array of shape {scalar.shape}; "
                "call the operator to apply it, or use so.stalkwise for a factor per cell"
            )
        if isinstance(self, Scaled):
            return Scaled(eagerly(operator.mul, scalar, self.factor), self.operand)
        return Scaled(scalar, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        if isinstance(divisor, Operator):
            raise ValueError(f"/ divides by a number, not by the operator {divisor}")
        number = real_array(divisor, "an operator's divisor")
        if is_concrete(number) and not number.all():
            raise ValueError(f"cannot divide {self} by zero")
        return self * (1 / number)

    def __pow__(self, exponent: int) -> "Operator":
        if isinstance(exponent, bool) or not isinstance(exponent, int | np.integer) or exponent < 1:
            raise ValueError(f"a power of {self} must be a whole number from 1, not {exponent!r}")
        return functools.reduce(operator.matmul, [self] * int(exponent))

    def __str__(self) -> str:
        return self._text()[0]

    def __repr__(self) -> str:
        return f"<Operator {self}: {self.domain} → {self.codomain}>"

    def _repr_html_(self) -> str:
        kind = "linear" if self.is_linear else "nonlinear"
        formula = html.escape(f"{self} : {self.domain} → {self.codomain}")
        shapes = f"{kind}, {self.domain.shape} → {self.codomain.shape}"
        return f'<span style="font-size:1.2em">{formula}</span> <small>({shapes})</small>'


@final
class Product(Operator):
    """A composition. The last factor acts first."""

    factors: tuple[Operator, ...]

    @property
    def domain(self) -> Space:
        return self.factors[-1].domain

    @property
    def codomain(self) -> Space:
        return self.factors[0].codomain

    @property
    def is_linear(self) -> bool:
        return all(factor.is_linear for factor in self.factors)

    def _apply(self, x: Flat) -> Flat:
        for is_cellwise, group in itertools.groupby(
            reversed(self.factors), lambda factor: factor._takes_coordinates()
        ):
            chain = Product(tuple(group)[::-1])
            if is_cellwise and chain._is_faster_by_coordinates(x):
                x = by_coordinates(chain._on_coordinates, x, chain.domain.num_cells)
                continue
            for factor in reversed(chain.factors):
                x = factor._apply(x)
        return x

    def _takes_coordinates(self) -> bool:
        return all(factor._takes_coordinates() for factor in self.factors)

    def _prefers_coordinates(self, x: Flat) -> bool:
        return any(factor._prefers_coordinates(x) for factor in self.factors)

    def _on_coordinates(self, x: Coordinates) -> Coordinates:
        for factor in reversed(self.factors):
            x = factor._on_coordinates(x)
        return x

    def _text(self) -> tuple[str, int]:
        first, *rest = self.factors
        texts = [_bracketed(first, PRODUCT), *(_bracketed(factor, ATOM) for factor in rest)]
        return "∘".join(texts), PRODUCT

    def _plain(self) -> Operator:
        return product_of([factor._plain() for factor in self.factors])

    def _adjoint(self) -> Operator:
        return product_of([factor._adjoint() for factor in reversed(self.factors)])

    def _jacobian(self, x: Flat) -> Operator:
        jacobians = []
        for i in reversed(range(len(self.factors))):
            jacobians.append(self.factors[i]._jacobian(x))
            if not all(later.is_linear for later in self.factors[:i]):
                x = self.factors[i]._apply(x)
        return product_of(jacobians[::-1])

    def _sparse(self) -> scipy.sparse.csr_array:
        return _convert.chain_product([factor._sparse() for factor in self.factors])


@final
class Sum(Operator):
    """A pointwise sum. `paired` names two terms that start with matrices fit for `apply_pair`."""

    terms: tuple[Operator, ...]
    paired: tuple[int, int] | None = eqx.field(static=True, default=None)

    @property
    def domain(self) -> Space:
        return self.terms[0].domain

    @property
    def codomain(self) -> Space:
        return self.terms[0].codomain

    @property
    def is_linear(self) -> bool:
        return all(term.is_linear for term in self.terms)

    def _apply(self, x: Flat) -> Flat:
        started: dict[int, Flat] = {}
        if self.paired is not None:
            firsts: list[Any] = [factors_of(self.terms[i])[-1] for i in self.paired]
            results = apply_pair(firsts[0].matrix, firsts[1].matrix, x)
            started = dict(zip(self.paired, results, strict=True))
        values = (
            Product(factors_of(term)[:-1])._apply(started[i]) if i in started else term._apply(x)
            for i, term in enumerate(self.terms)
        )
        return functools.reduce(operator.add, values)

    def _takes_coordinates(self) -> bool:
        return all(term._takes_coordinates() for term in self.terms)

    def _prefers_coordinates(self, x: Flat) -> bool:
        return any(term._prefers_coordinates(x) for term in self.terms)

    def _on_coordinates(self, x: Coordinates) -> Coordinates:
        results = zip(*(term._on_coordinates(x) for term in self.terms), strict=True)
        return [functools.reduce(operator.add, terms) for terms in results]

    def _text(self) -> tuple[str, int]:
        first, *rest = (str(term) for term in self.terms)
        signed = (f" − {text[1:]}" if text.startswith("−") else f" + {text}" for text in rest)
        return first + "".join(signed), SUM

    def _plain(self) -> Operator:
        return Sum(tuple(term._plain() for term in self.terms))

    def _adjoint(self) -> Operator:
        return Sum(tuple(term._adjoint() for term in self.terms))

    def _jacobian(self, x: Flat) -> Operator:
        return Sum(tuple(term._jacobian(x) for term in self.terms))

    def _sparse(self) -> scipy.sparse.csr_array:
        return functools.reduce(operator.add, (term._sparse() for term in self.terms))


@final
class Scaled(Operator):
    """A multiple. A `negation` prints as a bare minus sign."""

    factor: Float[Array, ""]
    operand: Operator
    negation: bool = eqx.field(static=True, default=False)

    @property
    def domain(self) -> Space:
        return self.operand.domain

    @property
    def codomain(self) -> Space:
        return self.operand.codomain

    @property
    def is_linear(self) -> bool:
        return self.operand.is_linear

    def _apply(self, x: Flat) -> Flat:
        return self.factor.astype(x.dtype) * self.operand._apply(x)

    def _text(self) -> tuple[str, int]:
        known = is_concrete(self.factor) and np.ndim(self.factor) == 0 and self.factor is not None
        number = f"{float(self.factor):.6g}".replace("-", "−") if known else "c"
        operand = _bracketed(self.operand, PRODUCT)
        operand = f"({operand})" if operand.startswith("−") else operand
        return ("−" if self.negation else f"{number}·") + operand, PRODUCT

    def _plain(self) -> Operator:
        from sheafops.operators._linear import scaling

        return product_of([scaling(self.factor, self.codomain), self.operand._plain()])

    def _adjoint(self) -> Operator:
        return Scaled(self.factor, self.operand._adjoint(), self.negation)

    def _jacobian(self, x: Flat) -> Operator:
        return Scaled(self.factor, self.operand._jacobian(x), self.negation)

    def _sparse(self) -> scipy.sparse.csr_array:
        return float(self.factor) * self.operand._sparse()


def factors_of(op: Operator) -> tuple[Operator, ...]:
    return op.factors if isinstance(op, Product) else (op,)


def terms_of(op: Operator) -> tuple[Operator, ...]:
    return op.terms if isinstance(op, Sum) else (op,)


def product_of(operators: Sequence[Operator]) -> Operator:
    """A flat composition of operators whose spaces are known to meet."""
    factors = tuple(factor for op in operators for factor in factors_of(op))
    return factors[0] if len(factors) == 1 else Product(factors)


def _bracketed(op: Operator, needed: int) -> str:
    text, binding = op._text()
    return text if binding >= needed else f"({text})"


def _require_operator(op: Operator, symbol: str, other: object) -> None:
    if isinstance(other, Operator):
        return
    if callable(other):
        advice = "lift a function to a space first, with so.lift(function, space)"
    elif symbol == "@":
        advice = "to apply an operator A to a cochain x, write A(x)"
    else:
        advice = "a multiple of the identity is c * so.identify(space, space)"
    raise ValueError(
        f"{symbol} joins {op} to another operator, not to {type(other).__name__}; {advice}"
    )
