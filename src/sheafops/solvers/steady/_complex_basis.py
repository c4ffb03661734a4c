"""A complex basis from a real one of twice the size."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sheafops.operators import Space
from sheafops.operators.internal import from_pairs
from sheafops.solvers._system import times, weight_column


def complex_basis(real: Float[Array, "*shape 2k"], space: Space) -> Float[Array, "*shape k"]:
    """Orthonormal vectors of the space, from orthonormal ones of its real form.

    Early vectors are preferred, so eigenvectors in ascending order give eigenvectors in that order.
    The largest entry of each is real and positive.
    """
    k, weights = real.shape[-1] // 2, weight_column(space)
    vectors = from_pairs(real.reshape(2 * space.size, 2 * k), space)
    return (_independent(vectors, weights) if k else vectors).reshape(*space.shape, k)


@jax.jit
def _independent(vectors: Array, weights: Array | None) -> Array:
    k, vectors = vectors.shape[1] // 2, times(weights, vectors, 0.5)

    def choose(gram: Array, _: None) -> tuple[Array, Array]:
        # While an eigenspace is incomplete, one of its vectors has 1/k or more of its square left.
        pivot = jnp.argmax(gram.diagonal().real > 0.5 / k)
        return gram - jnp.outer(gram[:, pivot], gram[pivot]) / gram[pivot, pivot], pivot

    gram = jax.lax.stop_gradient(jnp.matmul(vectors.conj().T, vectors, precision="highest"))
    basis = jnp.linalg.qr(vectors[:, jax.lax.scan(choose, gram, length=k)[1]])[0]
    basis = times(weights, basis, -0.5)
    largest = basis[jnp.abs(basis).argmax(axis=0), jnp.arange(k)]
    return basis * (jnp.abs(largest) / largest)[None]
