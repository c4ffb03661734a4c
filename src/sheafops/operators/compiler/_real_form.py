"""Complex operators as real ones of twice the size, which the kernels and the solvers take.

The real and imaginary parts of each coordinate lie side by side, so a block stays one block.
"""

from collections.abc import Sequence
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, PyTree

from sheafops._base.host import array_module, conjugate, eagerly, on_device
from sheafops.operators._algebra import Combination, leaves_of
from sheafops.operators._derived import checked_apply, matrix_of
from sheafops.operators._lift import Lift, Wrapper
from sheafops.operators._linear import Matrix
from sheafops.operators._new_spaces import real_space
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space, bare
from sheafops.operators.compiler._evaluate import evaluate
from sheafops.operators.compiler._fused import Fused, Renumbered, descriptions
from sheafops.operators.compiler._unweighted import Opaque, unweighted
from sheafops.sparse.internal import BlockDiagonal, Blocks, BlockSparse, blockwise


def to_pairs(x: Array, axis: int = 0) -> Array:
    """Each complex number along an axis as two real ones. A real array stays as it is."""
    if not jnp.iscomplexobj(x):
        return x
    shape = (*x.shape[:axis], 2 * x.shape[axis], *x.shape[axis + 1 :])
    return jnp.stack([x.real, x.imag], axis=axis + 1).reshape(shape)


def from_pairs(x: Array, space: Space, axis: int = 0) -> Array:
    """Undo `to_pairs` for coordinates of this space."""
    if not space.is_complex:
        return x
    pairs = x.reshape(*x.shape[:axis], x.shape[axis] // 2, 2, *x.shape[axis + 1 :])
    return jax.lax.complex(*jnp.unstack(pairs, axis=axis + 1))


def to_real(x: ArrayLike, space: Space) -> Array:
    """An element of a space as one of its `real_space`."""
    x = space.check(x)
    channels = x.shape[len(space.shape) :]
    return to_pairs(x.reshape(space.size, *channels)).reshape(*real_space(space).shape, *channels)


def from_real(x: Array, space: Space, leading: int = 0) -> Array:
    """Undo `to_real`, behind so many leading axes."""
    real = real_space(space)
    before, after = x.shape[:leading], x.shape[leading + len(real.shape) :]
    flat = from_pairs(x.reshape(*before, real.size, *after), space, leading)
    return flat.reshape(*before, *space.shape, *after)


def real_form(op: Operator) -> Operator:
    """The same map between the real forms of its spaces."""
    written = op.written if isinstance(op, Fused) else descriptions(op)
    return Fused(real_body(unweighted(op)), real_space(op.domain), real_space(op.codomain), written)


def complex_form(op: Operator, domain: Space, codomain: Space) -> Operator:
    """Undo `real_form`."""
    body = Complexified(unweighted(op), bare(domain), bare(codomain))
    return Fused(body, domain, codomain, descriptions(op))


def has_complex_part(plain: Operator) -> bool:
    return any(leaf.domain.is_complex or leaf.codomain.is_complex for leaf in leaves_of(plain))


def real_body(op: Operator) -> Operator:
    """The real form of an unweighted expression."""
    if isinstance(op, Combination):
        return op.map(real_body)
    if not has_complex_part(op):
        return op
    spaces = real_space(op.domain), real_space(op.codomain)
    if isinstance(op, Complexified):
        return op.body
    if isinstance(op, Renumbered):
        return Renumbered(real_body(op.body), op.order, op.rank, *spaces)
    if isinstance(op, Matrix):
        return Matrix(_real_storage(op), *spaces, op.symbols)
    if isinstance(op, Lift):
        return Lift(_OnPairs(op.fn, op.domain, op.codomain), op.params, *spaces, op.name)
    assert isinstance(op, Opaque)
    return Opaque(Realified(op.operand))


def _real_storage(op: Matrix) -> BlockSparse | BlockDiagonal:
    storage = op.storage
    if isinstance(storage, BlockSparse):
        side = op.domain.size // max(storage.pattern.shape[1], 1)
        if storage.blocks is None:  # A real form's transpose is that of the conjugate transpose.
            assert storage.mirror is not None
            mirror = _real_blocks(conjugate(storage.mirror), side)
            return BlockSparse(storage.pattern, None, mirror)
        return BlockSparse(storage.pattern, _real_blocks(storage.blocks, side))
    assert isinstance(storage, BlockDiagonal)
    if storage.blocks is None:
        return storage
    side = op.domain.size // max(storage.count, 1)
    return BlockDiagonal(_real_blocks(storage.values, side), storage.count)


def _real_blocks(blocks: Blocks, side: int) -> Blocks:
    if blocks.ndim == 3 or np.iscomplexobj(blocks):
        return on_device(blockwise.realify(eagerly(blockwise.full, blocks, side)))
    return blocks if blocks.ndim == 1 else on_device(array_module(blocks).repeat(blocks, 2, axis=1))


@final
class _OnPairs(Wrapper):
    domain: Space
    codomain: Space

    def __call__(self, vector: Array, *params: PyTree) -> Array:
        shape = (-1,) if self.domain.stalk_shape is None else self.domain.stalk_shape
        vector = from_pairs(vector, self.domain).reshape(shape)
        value = jnp.asarray(self.fn(vector, *params))
        if self.codomain.is_complex:
            return jnp.stack([value.real, value.imag], axis=-1).ravel()
        return value


@final
class Realified(Operator):
    """The real form of an operator whose inside is unknown."""

    operand: Operator

    @property
    def domain(self) -> Space:
        return real_space(self.operand.domain)

    @property
    def codomain(self) -> Space:
        return real_space(self.operand.codomain)

    @property
    def is_linear(self) -> bool:
        return self.operand.is_linear

    def apply(self, x: Flat) -> Flat:
        return to_pairs(checked_apply(self.operand, from_pairs(x, self.operand.domain)))

    def adjoint(self) -> Operator:
        return Realified(self.operand.adjoint())

    def matrix(self) -> scipy.sparse.csr_array:
        A = matrix_of(self.operand)
        kron = scipy.sparse.kron
        return scipy.sparse.csr_array(kron(A.real, np.eye(2)) + kron(A.imag, [[0, -1], [1, 0]]))

    def formula(self) -> str:
        return self.operand.formula()

    def children(self) -> tuple[Operator, ...]:
        return self.operand.children()

    def with_children(self, parts: Sequence[Operator]) -> Operator:
        return Realified(self.operand.with_children(parts))


@final
class Complexified(Operator):
    """The unweighted operator whose real form is `body`."""

    body: Operator
    domain: Space
    codomain: Space

    @property
    def is_linear(self) -> bool:
        return self.body.is_linear

    def apply(self, x: Flat) -> Flat:
        return from_pairs(evaluate(self.body, to_pairs(x)), self.codomain)

    def adjoint(self) -> Operator:
        return Complexified(self.body.adjoint(), self.codomain, self.domain)

    def matrix(self) -> scipy.sparse.csr_array:
        A = matrix_of(self.body)[:, ::2]
        return scipy.sparse.csr_array(A[::2] + 1j * A[1::2])

    def formula(self) -> str:
        return self.body.formula()


unweighted.register(Complexified, lambda op: op)
