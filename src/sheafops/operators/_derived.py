"""Adjoints, Jacobians and matrices of operators that may have nothing but `apply`."""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from sheafops._base.host import eagerly, is_concrete
from sheafops.operators._formula import bracketed
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space, dtype_in, weighed
from sheafops.operators._static import compiled


@final
class Adjoint(Operator):
    """The adjoint of a linear operand, by reverse-mode differentiation."""

    operand: Operator
    is_linear = True

    @property
    def domain(self) -> Space:
        return self.operand.codomain

    @property
    def codomain(self) -> Space:
        return self.operand.domain

    @compiled
    def apply(self, x: Flat) -> Flat:
        zero = jnp.zeros((self.codomain.size, x.shape[1]), x.dtype)
        _, pull_back = jax.vjp(lambda v: checked_apply(self.operand, v), zero)
        return weighed(pull_back(weighed(x, self.domain).conj())[0].conj(), self.codomain, -1)

    def adjoint(self) -> Operator:
        return self.operand

    def matrix(self) -> scipy.sparse.csr_array:
        left, right = (
            scipy.sparse.diags_array(np.ones(X.size) if X.weights is None else np.ravel(X.weights))
            for X in (self.codomain, self.domain)
        )
        return left.astype(float).power(-1) @ matrix_of(self.operand).conj().T @ right

    def formula(self) -> str:
        return f"{bracketed(self.operand)}*"


@final
class Jacobian(Operator):
    """The operand's derivative at a point, by forward-mode differentiation."""

    operand: Operator
    point: Flat
    is_linear = True

    @property
    def domain(self) -> Space:
        return self.operand.domain

    @property
    def codomain(self) -> Space:
        return self.operand.codomain

    @compiled
    def apply(self, x: Flat) -> Flat:
        point = jnp.broadcast_to(self.point.astype(x.dtype), x.shape)
        return jax.jvp(lambda v: checked_apply(self.operand, v), (point,), (x,))[1]

    def adjoint(self) -> Operator:
        return Adjoint(self)

    def formula(self) -> str:
        return f"{bracketed(self.operand)}′"


def checked_apply(op: Operator, x: Flat) -> Flat:
    """`op.apply(x)` in the precision of x, with a subclass's usual mistakes named."""
    try:
        y = jnp.asarray(op.apply(x))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"JAX cannot trace {op}: write it with jax.numpy, and jnp.where in place of if"
        ) from error
    if y.shape != (op.codomain.size, x.shape[1]):
        raise ValueError(
            f"{op}.apply returned shape {y.shape} for {x.shape}; it takes flattened cochains with "
            f"a last axis of channels, and must return shape {(op.codomain.size, x.shape[1])}"
        )
    if jnp.iscomplexobj(y) and not op.codomain.is_complex:
        raise ValueError(f"{op} returns complex numbers, but {op.codomain} is real")
    return y.astype(dtype_in(op.codomain, x.dtype))


def require_truly_linear(op: Operator) -> None:
    """Try the claim on random cochains before relying on it. Traced values cannot be tried."""
    if not is_concrete(op):
        return
    u, v, w = np.random.default_rng(0).normal(size=(3, op.domain.size))
    u, c = (u + 1j * w, 2 + 1j) if op.domain.is_complex else (u, 2)
    images = checked_apply(op, jnp.asarray(np.stack([u, v, u - c * v], axis=1)))
    if is_concrete(images):
        images = np.asarray(images)
        if np.linalg.norm(images @ [1, -c, -1]) > 1e-2 * np.linalg.norm(images):
            raise ValueError(
                f"{op} is declared linear, but A(u − cv) is not A(u) − cA(v); declare it "
                "nonlinear, and check that it treats each channel on its own"
            )


def require_true_matrices(op: Operator) -> None:
    """Try the `matrix` of each subclass from outside the library against its `apply`."""
    if type(op).matrix.__module__.partition(".")[0] == "sheafops":
        for part in _held(op):
            require_true_matrices(part)
    elif op.is_linear and is_concrete(op) and has_matrix(op):
        eagerly(_compare_with_matrix, op)


def _compare_with_matrix(op: Operator) -> None:
    x = np.random.default_rng(0).normal(size=(op.domain.size, 2))
    images = checked_apply(op, jnp.asarray(x, dtype_in(op.domain)))
    if not is_concrete(images):
        return
    matrix = matrix_of(op)
    gap, size = (np.linalg.norm(y) for y in (np.asarray(images) - matrix @ x, abs(matrix) @ abs(x)))
    if gap > 1e-2 * size:
        raise ValueError(
            f"{op}.matrix() and {op}.apply are different maps; the matrix acts on cochains that "
            "are flattened cell by cell, and has a row for each coordinate of the codomain"
        )


def _held(op: Operator) -> list[Operator]:
    held = jax.tree.leaves(vars(op), is_leaf=lambda node: isinstance(node, Operator | Space))
    return [node for node in held if isinstance(node, Operator)]


def has_matrix(op: Operator) -> bool:
    """Whether it, and every operator that it holds, has a `matrix` of its own that stays sparse."""
    if getattr(op, "fills_in", False):
        return False
    return type(op).matrix is not Operator.matrix and all(map(has_matrix, _held(op)))


def matrix_of(op: Operator) -> scipy.sparse.csr_array:
    """`op.matrix()` as CSR in double precision, whichever form a subclass gave it."""
    given, shape = op.matrix(), (op.codomain.size, op.domain.size)
    if not is_concrete(given):
        raise ValueError(
            f"{op}.matrix() returns traced values; keep the arrays that it uses as fields of the "
            "operator, and not in a function's closure"
        )
    matrix = scipy.sparse.csr_array(given if scipy.sparse.issparse(given) else np.asarray(given))
    if matrix.shape != shape:
        raise ValueError(f"the matrix of {op} must have shape {shape}, not {matrix.shape}")
    return scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.data, np.float64))
