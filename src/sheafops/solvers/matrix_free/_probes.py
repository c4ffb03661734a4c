"""What a few products with rough vectors reveal about an operator."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from sheafops._base.guard import require
from sheafops.solvers._system import System

Tree = TypeVar("Tree")

_NOT_FINITE = "the operator returns NaN or infinite numbers: check its maps"
_NOT_LINEAR = (
    "the operator is declared linear, but A(u − 2v) is not A(u) − 2A(v); declare it nonlinear, "
    "and check that it treats each channel on its own"
)


class Survey(NamedTuple):
    """A rough norm, and how far the operator is from its adjoint, relative to that."""

    norm: Array
    asymmetry: Array


def noise(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Fixed pseudo-random values in [−1, 1]: a hash of the index compiles faster than a PRNG."""
    bits = jnp.arange(1, np.prod(shape) + 1, dtype=np.uint32).reshape(shape)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * np.uint32(2654435761)
    return bits.astype(dtype) / 2.0**31 - 1


def lengths(x: Array) -> Array:
    """The length of each column, or of a vector, with no overflow in the squares."""
    unit = jnp.abs(x).max(axis=0, keepdims=True, initial=0)
    return unit[0] * jnp.linalg.norm(x / jnp.where(unit > 0, unit, 1), axis=0)


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def survey(system: System) -> Survey:
    """It also checks the claim of linearity, which for traced arrays can only be done here."""
    found, is_finite, is_linear = _survey(system)
    found = require(found, ~is_finite, ValueError, _NOT_FINITE)
    return require(found, is_finite & ~is_linear, ValueError, _NOT_LINEAR)


@eqx.filter_jit
def _survey(system: System) -> tuple[Survey, Array, Array]:
    probes = system.masked(noise((system.columns, 4), jnp.result_type(float)))
    images = system.apply_orthonormal(jnp.hstack([probes, probes[:, :1] - 2 * probes[:, 1:2]]))
    size, misfit = lengths(images).max(), lengths(images[:, 0] - 2 * images[:, 1] - images[:, 4])
    unit, asymmetry = jnp.where(size > 0, size, 1), jnp.ones((), images.dtype)
    if len(images) == len(probes):
        pairings = product(probes.T, images[:, :4] / unit)
        asymmetry = jnp.abs(pairings - pairings.T).max() / 2
    norm = jnp.where(size > 0, size / lengths(probes).max(), 1)
    return Survey(norm, asymmetry), jnp.isfinite(images).all(), misfit <= 1e-2 * size


def checked(x: Tree, found: Survey) -> Tree:
    """`x`, made to depend on the survey, so that compilation keeps its checks."""
    return jax.tree.map(lambda a: jnp.where(jnp.isnan(found.norm), jnp.nan, a), x)
