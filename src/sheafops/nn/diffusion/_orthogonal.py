"""Three ways from d(d − 1)/2 angles to an orthogonal matrix, which is then scaled by a weight.

Each angle, and each entry of a matrix under construction, is a vector along the batch. XLA then
emits plain loops along it, where its reductions over axes of length d would be far slower.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops.sparse.internal import matmul

Batch = Float[Array, " batch"]
Matrices = Float[Array, "batch d d"]


def householder(angles: Sequence[Batch], weights: Batch, d: int) -> Matrices:
    """The product of the reflections in the columns of a unit lower triangular matrix."""
    lower, product = _lower(angles, d), [[-weights]]
    for k in reversed(range(d - 1)):  # Reflections k and later act on the last d − k coordinates.
        v = [lower[i, k] for i in range(k + 1, d)]
        factor = -2 / (1 + _dot(v, v))
        first = [factor * weights, *(factor * _dot(v, c) for c in zip(*product, strict=True))]
        product = [[weights + first[0], *first[1:]]] + [
            [x * first[0], *(old + x * new for old, new in zip(row, first[1:], strict=True))]
            for x, row in zip(v, product, strict=True)
        ]
    return _stack(product)


def cayley(angles: Sequence[Batch], weights: Batch, d: int) -> Matrices:
    """(I − A/2)⁻¹(I + A/2) = 2(I − A/2)⁻¹ − I for a skew-symmetric A."""
    return _stack(_cayley(angles, weights, d))


def cayley_transport(
    tail: Sequence[Batch], head: Sequence[Batch], weights: Batch, d: int
) -> Matrices:
    """The `cayley` matrix of the tail's angles, transposed, times that of the head's."""
    left, right = (_cayley(angles, weights, d) for angles in (tail, head))
    return _stack([[_dot(a, b) for b in zip(*right, strict=True)] for a in zip(*left, strict=True)])


def _cayley(angles: Sequence[Batch], weights: Batch, d: int) -> list[list[Batch]]:
    one = jnp.ones_like(weights)
    rows = _skew([-angle / 2 for angle in angles], one, d)
    for k in range(d):  # Gauss–Jordan in place. The symmetric part is definite: no pivoting.
        inverse = 1 / rows[k][k]
        pivot = [inverse if j == k else x * inverse for j, x in enumerate(rows[k])]
        rows = [
            [(0 if j == k else x) - row[k] * pivot[j] for j, x in enumerate(row)] for row in rows
        ]
        rows[k] = pivot
    return [[weights * (2 * x - int(i == j)) for j, x in enumerate(r)] for i, r in enumerate(rows)]


def exponential(angles: Sequence[Batch], weights: Batch, d: int) -> Matrices:
    """exp(A) for a skew-symmetric A with entries in [−1, 1], by scaling and squaring."""
    squarings = math.ceil(math.log2(d))  # ‖A‖ < 2d/π, so the series is summed below 0.64.
    small = _stack(_skew(angles, jnp.zeros_like(weights), d)) / 2**squarings
    identity = jnp.eye(d, dtype=small.dtype)[None]
    orders = np.arange(15 if small.dtype == np.float64 else 8, 0, -1, dtype=small.dtype)
    result, _ = jax.lax.scan(
        lambda rest, k: (identity + matmul(small, rest) / k, None),
        jnp.broadcast_to(identity, small.shape),
        orders,
    )
    for _ in range(squarings):
        result = matmul(result, result)
    return weights[:, None, None] * result


def _lower(angles: Sequence[Batch], d: int) -> dict[tuple[int, int], Batch]:
    return dict(zip(((i, j) for i in range(d) for j in range(i)), angles, strict=True))


def _skew(angles: Sequence[Batch], diagonal: Batch, d: int) -> list[list[Batch]]:
    entries = _lower(angles, d)
    entries |= {(j, i): -angle for (i, j), angle in entries.items()}
    return [[entries.get((i, j), diagonal) for j in range(d)] for i in range(d)]


def _dot(left: Iterable[Batch], right: Iterable[Batch]) -> Batch:
    return functools.reduce(operator.add, map(operator.mul, left, right))


def _stack(rows: Sequence[Sequence[Batch]]) -> Matrices:
    entries = jnp.stack([entry for row in rows for entry in row])
    return entries.T.reshape(-1, len(rows), len(rows))
