"""A linear operator as the solvers see it, and its passage from JAX to SciPy."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float

from sheafops._base.host import array_module, is_concrete, on_device
from sheafops.operators import Operator, Space
from sheafops.operators.internal import (
    Flat,
    evaluate,
    matrix_of,
    product_of,
    require_same,
    scaling,
    unweighted,
)
from sheafops.sparse.internal import AbstractMatrix, BlockDiagonal, BlockSparse, Dense

# SciPy's sparse arrays carry no usable annotations.
Sparse = Any


class Assembled(NamedTuple):
    """A matrix in orthonormal coordinates: x has the coordinates `source * x[kept]`.

    `precision` is the machine epsilon of the numbers that it was made from, and `zero` is the
    largest eigenvalue, relative to its norm, that their rounding could have made out of zero.
    """

    matrix: Sparse
    source: Float[np.ndarray, "columns 1"]
    target: Float[np.ndarray, "rows 1"]
    kept: np.ndarray | slice
    precision: float
    zero: float


@final
class System(eqx.Module):
    """A plain `body` and the weights of its two spaces, restricted to the `free` coordinates."""

    body: Operator
    source: Float[Array, "columns 1"] | None
    target: Float[Array, "rows 1"] | None
    free: Bool[Array, "rows 1"] | None
    precision: float = eqx.field(static=True)

    @classmethod
    def of(cls, op: Operator, free: Any = None) -> "System":
        source, target = (weight_column(space) for space in (op.domain, op.codomain))
        body = unweighted(op)
        return cls(body, source, target, free, precision_of((body, source, target)))

    def with_body(self, body: Operator) -> "System":
        return dataclasses.replace(self, body=body)

    def masked(self, x: Flat) -> Flat:
        return x if self.free is None else jnp.where(self.free, x, 0)

    def apply(self, x: Flat) -> Flat:
        return self.masked(evaluate(self.body, self.masked(x)))

    def adjoint(self) -> "System":
        body = self.body.adjoint()
        if self.target is not None:
            body = product_of([body, scaling(self.target.reshape(body.domain.shape), body.domain)])
        if self.source is not None:
            inverse = 1 / self.source.reshape(body.codomain.shape)
            body = product_of([scaling(inverse, body.codomain), body])
        return System(body, self.target, self.source, self.free, self.precision)

    def assemble(self) -> Assembled:
        """The matrix on the host, in float64."""
        matrix: Sparse = matrix_of(self.body)
        whole = self.free is None or bool(np.asarray(self.free).all())
        kept = slice(None) if whole else np.flatnonzero(np.asarray(self.free))
        source, target = (
            np.ones((size, 1))[kept] if weights is None else np.asarray(weights, float)[kept] ** 0.5
            for weights, size in ((self.source, matrix.shape[1]), (self.target, matrix.shape[0]))
        )
        if not whole:
            matrix = matrix[kept][:, kept]
        if not np.isfinite(matrix.data).all():
            raise ValueError("the operator holds NaN or infinite numbers: check its maps")
        if self.source is not None or self.target is not None:
            matrix = scaled(matrix, target[:, 0], 1 / source[:, 0])
        matrix.eliminate_zeros()
        return Assembled(matrix, source, target, kept, self.precision, self._zero(whole))

    def _zero(self, whole: bool) -> float:
        """Errors in d move the kernel of δ∘d to second order, but those of a fused one to first."""
        eps = min(self.precision, float(np.finfo(np.float32).eps))
        nodes = jax.tree.leaves(self.body, is_leaf=lambda node: isinstance(node, AbstractMatrix))
        sparse = [node for node in nodes if isinstance(node, BlockSparse | Dense)]
        fused = len(sparse) == 1 and getattr(sparse[0], "centred", True)
        if fused and whole:  # With fixed cells, a kernel is less likely than slow modes.
            return max(1e-14, 4 * eps / np.sqrt(self.body.domain.size))
        return max(1e-14, 64 * eps**2)


def cells_of(space: Space) -> np.ndarray:
    """The cell of each coordinate."""
    return np.repeat(np.arange(space.num_cells), space.stalk_sizes)


def weight_column(space: Space) -> Float[Array, "size 1"] | None:
    weights = space.weights
    if weights is None:
        return None
    return on_device(array_module(weights).asarray(weights).reshape(-1, 1))


def times(weights: Any, x: Flat, power: int = 1) -> Flat:
    return x if weights is None else x * weights.astype(x.dtype) ** power


def precision_of(tree: Any) -> float:
    """The machine epsilon of the coarsest floats in `tree`."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return max(float(jnp.finfo(dtype).eps) for dtype in [*dtypes, jnp.result_type(float)])


def scaled(matrix: Sparse, left: np.ndarray, right: np.ndarray) -> Sparse:
    """diag(left) · matrix · diag(right), for a CSR matrix."""
    data = matrix.data * np.repeat(left, np.diff(matrix.indptr))
    data *= right[matrix.indices]
    return scipy.sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def magnitudes(matrix: Sparse) -> Sparse:
    """The absolute values of a CSR matrix, without the sort that `abs` would make."""
    data = np.abs(matrix.data)
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def row_sizes(matrix: Sparse) -> np.ndarray:
    """The sum of the absolute values in each row."""
    return magnitudes(matrix) @ np.ones(matrix.shape[1])


def asymmetry(matrix: Sparse) -> float:
    """The largest relative difference between a row and its column, seen on a random vector."""
    sizes = row_sizes(matrix)
    scales = np.where(sizes > 0, sizes, sizes.max(initial=0) or 1) ** -0.5
    probe = scales * np.random.default_rng(0).uniform(0.5, 1.5, len(sizes))
    totals = magnitudes(matrix) @ probe
    differences = np.abs(matrix @ probe - matrix.T @ probe)
    return float((differences / np.maximum(totals + differences, 1e-300)).max(initial=0))


def symmetrized(matrix: Sparse) -> Sparse:
    return scipy.sparse.csr_array((matrix + matrix.T) * 0.5)


def on_host(function: Callable[..., Any], results: Any, system: System, *arrays: Any) -> Any:
    """`function(system, *arrays)` in NumPy: at once if the values are known, else by callback."""

    def run(system: System, *arrays: Any) -> Any:
        found = function(system, *(np.asarray(array, float) for array in arrays))
        return jax.tree.map(lambda like, value: np.asarray(value, like.dtype), results, found)

    system, arrays = jax.tree.map(_held, (system, arrays))
    if is_concrete(system, arrays):
        return jax.tree.map(on_device, run(system, *arrays))
    stored = jax.tree.map(_by_rows, system, is_leaf=_is_matrix)
    return jax.pure_callback(
        lambda *args: run(*jax.tree.map(np.asarray, args)),
        results,
        stored,
        *arrays,
        vmap_method="sequential",
    )


def _held(leaf: Any) -> Any:
    return leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


def _is_matrix(node: Any) -> bool:
    return isinstance(node, BlockSparse | BlockDiagonal)


def _by_rows(node: Any) -> Any:
    """A matrix that can be read without calling JAX, which a callback must not do."""
    if isinstance(node, BlockSparse):
        return BlockSparse(node.pattern, node.values, None, node.centred)
    return BlockDiagonal(node.values, node.count) if isinstance(node, BlockDiagonal) else node


def require_endomorphism(L: object, caller: str) -> None:
    if not isinstance(L, Operator):
        raise ValueError(
            f"{caller} needs an Operator, such as F.laplacian(), not {type(L).__name__}; "
            "wrap a matrix with so.from_matrix"
        )
    problem = f"{caller} needs a map from a space to itself, not {L.domain} → {L.codomain}"
    require_same(L.domain, L.codomain, problem)
