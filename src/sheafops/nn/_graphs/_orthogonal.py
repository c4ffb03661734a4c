"""Three ways from d(d − 1)/2 numbers to an orthogonal matrix.

The batch is the last axis throughout, so that every loop that XLA emits runs along it.
"""

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Angles = Float[Array, "angles batch"]
Matrices = Float[Array, "d d batch"]


def householder(angles: Angles, d: int) -> Matrices:
    """The product of the reflections in the columns of a unit lower triangular matrix."""
    identity = _identity(d, angles)
    columns = _lower(angles, d) + identity
    product = identity
    for k in reversed(range(d)):
        v = columns[:, k]
        scaled = v * (2 / _total(v * v))[None]
        product = product - scaled[:, None] * _total(v[:, None] * product)[None]
    return product


def cayley(angles: Angles, d: int) -> Matrices:
    """(I − A/2)⁻¹(I + A/2) for a skew-symmetric A."""
    identity, half = _identity(d, angles), _skew(angles, d) / 2
    system = jnp.concatenate([identity - half, identity + half], axis=1)
    for k in range(d):  # The symmetric part is definite, so elimination needs no pivoting.
        row = system[k] / system[k, k][None]
        system = system - (system[:, k] - identity[:, k])[:, None] * row[None]
    return system[:, d:]


def exponential(angles: Angles, d: int) -> Matrices:
    """exp(A) for a skew-symmetric A with entries in [−1, 1], by scaling and squaring."""
    squarings = math.ceil(math.log2(d))  # ‖A‖ < 2d/π, so the series is summed below 0.64.
    identity, small = _identity(d, angles), _skew(angles, d) / 2**squarings
    terms = 16 if angles.dtype == np.float64 else 9
    result = identity + small / terms
    for k in range(terms - 1, 0, -1):
        result = identity + _product(small, result) / k
    for _ in range(squarings):
        result = _product(result, result)
    return result


def _identity(d: int, like: Array) -> Matrices:
    return jnp.asarray(np.eye(d, dtype=like.dtype)[:, :, None])


def _lower(angles: Angles, d: int) -> Matrices:
    rows, zero = iter(angles), jnp.zeros(angles.shape[1], angles.dtype)
    entries = [next(rows) if j < i else zero for i in range(d) for j in range(d)]
    return jnp.stack(entries).reshape(d, d, len(zero))


def _skew(angles: Angles, d: int) -> Matrices:
    lower = _lower(angles, d)
    return lower - lower.swapaxes(0, 1)


def _total(terms: Array) -> Array:
    return terms.sum(axis=0)


def _product(a: Matrices, b: Matrices) -> Matrices:
    return (a[:, :, None] * b[None]).sum(axis=1)
