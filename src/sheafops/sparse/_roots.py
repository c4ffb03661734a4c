"""The inverse square root of small semidefinite matrices, with finite derivatives of every order.

Derivatives of an eigendecomposition are infinite at repeated eigenvalues, although those of the
root are not. So the decomposition is held constant, and derivatives solve a Sylvester equation.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sheafops.sparse._blocks import Blocks, matmul, transpose

Square = Float[Array, "n q q"]


@jax.jit
def inverse_root(blocks: Blocks) -> Blocks:
    """A^(-1/2) on the range of each A, and zero on its kernel."""
    if blocks.ndim < 3 or blocks.shape[1] <= 1:
        return jnp.where(blocks > 0, jax.lax.rsqrt(jnp.where(blocks > 0, blocks, 1)), 0)
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(blocks))
    largest = values.max(axis=1, keepdims=True)
    scale = jnp.where(largest > 0, largest, 1)
    root, _ = _root_and_kernel(blocks / scale[:, :, None], values / scale, vectors)
    return root * jax.lax.rsqrt(scale)[:, :, None]


def _chain(*factors: Square) -> Square:
    return functools.reduce(matmul, factors)


def _spectrum(values: Float[Array, "n q"]) -> tuple[Array, Array]:
    """Which eigenvalues are zero to rounding, and the inverse roots with 1 in their place."""
    is_zero = values <= 2 * values.shape[1] * jnp.finfo(values.dtype).eps
    return is_zero, jax.lax.rsqrt(jnp.where(is_zero, 1, values))


@jax.custom_jvp
def _root_and_kernel(a: Square, values: Array, vectors: Square) -> tuple[Square, Square]:
    """The inverse root, and the projection on the kernel."""
    is_zero, roots = _spectrum(values)
    root = matmul(vectors * jnp.where(is_zero, 0, roots)[:, None, :], transpose(vectors))
    return root, matmul(jnp.where(is_zero[:, None, :], vectors, 0), transpose(vectors))


@_root_and_kernel.defjvp
def _derivative(
    primals: tuple[Square, Array, Square], tangents: tuple[Square, Array, Square]
) -> tuple[tuple[Square, Square], tuple[Square, Square]]:
    (_, values, vectors), da = primals, tangents[0]
    root, kernel = _root_and_kernel(*primals)
    inverse = matmul(root, root)
    d_kernel = -_chain(kernel, da, inverse) - _chain(inverse, da, kernel)
    # A + kernel is definite, and its inverse root S satisfies S dS + dS S = d(S²).
    definite, definite_inverse, roots = root + kernel, inverse + kernel, _spectrum(values)[1]

    def solve(_: object, b: Square) -> Square:
        rotated = _chain(transpose(vectors), b, vectors) / (roots[:, :, None] + roots[:, None, :])
        return _chain(vectors, rotated, transpose(vectors))

    d_definite = jax.lax.custom_linear_solve(
        lambda x: matmul(definite, x) + matmul(x, definite),
        -_chain(definite_inverse, da + d_kernel, definite_inverse),
        solve,
        symmetric=True,
    )
    return (root, kernel), (d_definite - d_kernel, d_kernel)
