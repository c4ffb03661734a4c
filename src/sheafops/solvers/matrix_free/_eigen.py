"""The lowest eigenpairs by Chebyshev-filtered subspace iteration (Zhou and Saad, 2007).

A block finds every copy of a repeated eigenvalue. JAX's LOBPCG will not serve: its small problem
mixes in the top of the spectrum, whose rounding in float32 hides the bottom.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sheafops.operators.internal import Flat
from sheafops.solvers._system import System
from sheafops.solvers.matrix_free._probes import lengths, noise, product

_LANCZOS_STEPS = 40
_MOST_PRODUCTS = 200_000
_MOST_ROUNDS = 200
# A round enlarges the least unfinished eigenvector by about e to this power.
_GAIN = 6


class _Block(NamedTuple):
    values: Float[Array, " block"]
    vectors: Flat
    done: Array
    top: Array
    degree: Array
    products: Array
    rounds: Array


def block_size(k: int) -> int:
    return k + max(6, k // 2)


@eqx.filter_jit
def lowest(system: System, k: int, norm: Array, rtol: float) -> tuple[Array, Flat, Array]:
    """The k least eigenvalues, their vectors in orthonormal coordinates, and if they converged."""
    size, dtype = block_size(k), norm.dtype
    eps = float(jnp.finfo(dtype).eps)

    def apply(x: Flat) -> Flat:
        return system.apply_orthonormal(x) / norm

    def unfinished(block: _Block) -> Array:
        has_time = (block.products < _MOST_PRODUCTS) & (block.rounds < _MOST_ROUNDS)
        return ~block.done[:k].all() & has_time & jnp.isfinite(block.values).all()

    def advance(block: _Block) -> _Block:
        filtered, degree = _filtered(apply, block)
        basis = jnp.linalg.qr(filtered)[0]
        images = apply(basis)
        values, mixes = jnp.linalg.eigh(product(basis.T, images))
        vectors = product(basis, mixes)
        residuals = lengths(product(images, mixes) - vectors * values[None])
        reach = jnp.maximum(jnp.abs(values[0]), jnp.abs(block.top))
        # Rounding leaves a residual that hides slow errors, so then the vector must stop moving.
        moved = lengths(vectors - product(block.vectors, product(block.vectors.T, vectors)))
        scale = jnp.minimum(jnp.abs(values[:k]).max(), values[-1] - values[0])
        # Within an eigenspace that is larger than the block, it never does.
        is_flat = values[-1] - values[0] <= 16 * eps * (jnp.abs(values[0]) + reach / len(basis))
        settled = (residuals <= 64 * eps * reach) & ((moved <= eps**0.45) | is_flat)
        done = jnp.cumprod((residuals <= rtol * scale) | settled).astype(bool)
        top = jnp.maximum(block.top, values[-1] + 0.05 * (values[-1] - values[0]) + 4 * eps)
        return _Block(values, vectors, done, top, degree, block.products + degree, block.rounds + 1)

    start, zero = noise((system.columns, size), dtype), jnp.int32(0)
    bottom, top = _ends(apply, start[:, :1])
    guesses = jnp.linspace(bottom, (bottom + top) / 2, size, dtype=dtype)
    first = _Block(guesses, start, jnp.zeros(size, bool), top, zero + 2, zero, zero)
    block = jax.lax.while_loop(unfinished, advance, first)
    return norm * block.values[:k], block.vectors[:, :k], block.done[:k].all()


def _ends(apply: Callable[[Flat], Flat], start: Flat) -> tuple[Array, Array]:
    """Roughly the least eigenvalue, and a bound above the largest, from Lanczos's iteration."""

    def step(
        state: tuple[Flat, Flat, Array], _: None
    ) -> tuple[tuple[Flat, Flat, Array], tuple[Array, Array]]:
        vector, last, coupling = state
        image = apply(vector) - coupling * last
        diagonal = jnp.sum(vector * image)
        image -= diagonal * vector
        coupling = lengths(image)[0]
        new = jnp.where(coupling > 0, image / coupling, vector)
        return (new, vector, coupling), (diagonal, coupling)

    first = start / lengths(start)[0], jnp.zeros_like(start), jnp.zeros((), start.dtype)
    diagonal, couplings = jax.lax.scan(step, first, length=_LANCZOS_STEPS)[1]
    values = jnp.linalg.eigvalsh(jnp.diag(diagonal) + 2 * jnp.diag(couplings[:-1], -1))
    return values[0], values[-1] + 0.05 * (values[-1] - values[0]) + 8 * jnp.finfo(start.dtype).eps


def _filtered(apply: Callable[[Flat], Flat], block: _Block) -> tuple[Flat, Array]:
    """A polynomial that damps the spectrum above the block, applied to it, and its degree.

    The recurrence adds small steps, which keeps the slow modes accurate. Finished vectors are
    kept out of those steps, or they would outgrow the others.
    """
    low = block.values[jnp.argmin(block.done)]
    width, most = jnp.maximum(block.top - low, 1e3 * jnp.finfo(low.dtype).eps), 2 * block.degree
    gap = jnp.clip(block.values[-1] - low, width * (_GAIN / 2 / most) ** 2, width / 2)
    degree = jnp.clip(jnp.ceil(_GAIN / 2 * jnp.sqrt(width / gap)), 2, most).astype(jnp.int32)
    centre, radius = (width + gap) / 2, (width - gap) / 2
    finished = jnp.where(block.done[None], block.vectors, 0)

    def slope(x: Flat) -> Flat:
        y = apply(x) - low * x
        y = jax.lax.cond(
            (low - block.values[0]) > gap,
            lambda: y - product(finished, product(finished.T, y)),
            lambda: y,
        )
        return jnp.where(block.done[None], 0, y)

    def step(i: Array, state: tuple[Flat, Flat, Array]) -> tuple[Flat, Flat, Array]:
        x, change, last = state
        ratio = 1 / (jnp.where(i == 0, 1, 2) * centre / radius - last)
        change = ratio * last * change - jnp.where(i == 0, 1, 2) * ratio / radius * slope(x)
        return x + change, change, ratio

    start = block.vectors, jnp.zeros_like(block.vectors), jnp.zeros_like(low)
    return jax.lax.fori_loop(0, degree, step, start)[0], degree
