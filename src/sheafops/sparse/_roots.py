"""Roots and powers of small semidefinite matrices, with finite derivatives of every order.

Derivatives of an eigendecomposition are infinite at repeated eigenvalues, although those of the
root are not. So the decomposition is held constant, and derivatives solve a Sylvester equation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops._base.rules import with_tangent
from sheafops.sparse._blocks import Blocks, matmul, realify, transpose

Square = Float[Array, "n q q"]
# A stack of matrices entry by entry, so that arithmetic runs along the stack.
Entries = dict[tuple[int, int], Float[Array, " n"]]

# LAPACK spends microseconds on each matrix; beyond this side, unrolling compiles too slowly.
_LARGEST_JACOBI = 3
_MOST_SWEEPS = 16


@jax.jit
def inverse_root(blocks: Blocks) -> Blocks:
    """A^(-1/2) on the range of each A, and zero on its kernel."""
    if blocks.ndim < 3 or blocks.shape[1] <= 1:
        return jnp.where(blocks > 0, jax.lax.rsqrt(jnp.where(blocks > 0, blocks, 1)), 0)
    values, vectors = _eigh(jax.lax.stop_gradient(blocks))
    largest = values.max(axis=1, keepdims=True)
    scale = jnp.where(largest > 0, largest, 1)
    root, _ = _root_and_kernel(blocks / scale[:, :, None], values / scale, vectors)
    return root * jax.lax.rsqrt(scale)[:, :, None]


def matrix_power(blocks: Blocks, power: float) -> Blocks:
    """A^power for each semidefinite A. A negative power is zero on its kernel.

    It is a product of repeated square roots, one for each binary digit of the power, so it has
    their derivatives of every order.
    """
    if jnp.iscomplexobj(blocks):
        if blocks.ndim < 3:
            return matrix_power(blocks.real, power)
        real = matrix_power(realify(blocks), power)
        return jax.lax.complex(real[:, ::2, ::2], real[:, 1::2, ::2])
    is_diagonal = blocks.ndim < 3 or blocks.shape[1] <= 1
    if power >= 0 and power == int(power):
        return blocks ** int(power) if is_diagonal else _whole_power(blocks, int(power))
    if power == -0.5:
        return inverse_root(blocks)
    if is_diagonal:
        return jnp.where(blocks > 0, jnp.where(blocks > 0, blocks, 1) ** power, 0)
    root = inverse_root(blocks)
    half = root if power < 0 else matmul(blocks, root)
    whole, fraction = divmod(2 * abs(power), 1)
    result = _whole_power(half, int(whole))
    if not fraction:
        return result
    # The roots are taken of a definite matrix, which differs only on the kernel.
    eye, on_range = jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None], _chain(root, blocks, root)
    size = jax.lax.stop_gradient(abs(half).max(axis=(1, 2), keepdims=True))
    definite = half + jnp.where(size > 0, size, 1) * (eye - on_range)

    def step(state: tuple[Square, Square], digit: Array) -> tuple[tuple[Square, Square], None]:
        root = matmul(state[0], inverse_root(state[0]))
        return (root, jnp.where(digit, matmul(state[1], root), state[1])), None

    places = jnp.finfo(blocks.dtype).nmant
    digits = np.trim_zeros(np.floor(fraction * 2.0 ** np.arange(1, places + 1)) % 2 == 1, "b")
    return jax.lax.scan(step, (definite, matmul(result, on_range)), digits)[0][1]


def _whole_power(blocks: Square, power: int) -> Square:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.matrix_power(blocks, power)


def _eigh(blocks: Square) -> tuple[Float[Array, "n q"], Square]:
    """Eigenvalues in any order, and eigenvectors. Small matrices take Jacobi's method in step."""
    q = blocks.shape[1]
    if q > _LARGEST_JACOBI:
        values, vectors = jnp.linalg.eigh(blocks)
        return values, vectors
    pairs = [(i, j) for i in range(q) for j in range(i)]
    tolerance = jnp.finfo(blocks.dtype).eps / 4

    def goes_on(state: tuple[Entries, Entries, int]) -> Array:
        a, _, sweeps = state
        large = [abs(a[i, j]) > tolerance * (abs(a[i, i]) + abs(a[j, j])) for i, j in pairs]
        return functools.reduce(jnp.logical_or, large).any() & (sweeps < _MOST_SWEEPS)

    def sweep(state: tuple[Entries, Entries, int]) -> tuple[Entries, Entries, int]:
        a, v = dict(state[0]), dict(state[1])
        for i, j in pairs:
            _rotate(a, v, i, j, q)
        return a, v, state[2] + 1

    a = {(i, j): (blocks[:, i, j] + blocks[:, j, i]) / 2 for i in range(q) for j in range(i + 1)}
    v = {(i, j): jnp.full_like(a[0, 0], i == j) for i in range(q) for j in range(q)}
    a, v, _ = jax.lax.while_loop(goes_on, sweep, (a, v, 0))
    values = jnp.stack([a[i, i] for i in range(q)], axis=1)
    return values, jnp.stack([v[at] for at in sorted(v)], axis=1).reshape(blocks.shape)


def _rotate(a: Entries, v: Entries, i: int, j: int, q: int) -> None:
    """Zero the entry (i, j) of the lower triangle `a`, and turn the columns of `v` likewise."""
    ratio = (a[j, j] - a[i, i]) / (2 * jnp.where(a[i, j] == 0, 1, a[i, j]))
    tangent = jnp.where(ratio < 0, -1, 1) / (abs(ratio) + jnp.sqrt(1 + ratio * ratio))
    tangent = jnp.where(a[i, j] == 0, 0, tangent)
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)
    sine, change = tangent * cosine, tangent * a[i, j]
    a[i, i], a[j, j], a[i, j] = a[i, i] - change, a[j, j] + change, jnp.zeros_like(change)
    turned = [(v, (k, i), (k, j)) for k in range(q)]
    for k in set(range(q)) - {i, j}:
        turned.append((a, (max(k, i), min(k, i)), (max(k, j), min(k, j))))
    for m, x, y in turned:
        m[x], m[y] = cosine * m[x] - sine * m[y], sine * m[x] + cosine * m[y]


def _chain(*factors: Square) -> Square:
    return functools.reduce(matmul, factors)


def _spectrum(values: Float[Array, "n q"]) -> tuple[Array, Array]:
    """Which eigenvalues are zero to rounding, and the inverse roots with 1 in their place."""
    is_zero = values <= 2 * values.shape[1] * jnp.finfo(values.dtype).eps
    return is_zero, jax.lax.rsqrt(jnp.where(is_zero, 1, values))


def _root_and_kernel(a: Square, values: Array, vectors: Square) -> Float[Array, "2 n q q"]:
    """The inverse root, and the projection on the kernel."""
    is_zero, roots = _spectrum(values)
    root = matmul(vectors * jnp.where(is_zero, 0, roots)[:, None, :], transpose(vectors))
    kernel = matmul(jnp.where(is_zero[:, None, :], vectors, 0), transpose(vectors))
    return with_tangent(jnp.stack([root, kernel]), (a, values, vectors), _derivative)


def _derivative(both: Array, inputs: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
    (root, kernel), (_, values, vectors), da = both, inputs, tangents[0]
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
    return jnp.stack([d_definite - d_kernel, d_kernel])
