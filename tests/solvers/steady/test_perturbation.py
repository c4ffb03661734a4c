"""The derivatives of eigenvectors, against differences of dense projectors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close

import sheafops as so

pytestmark = pytest.mark.filterwarnings("error")


def ring(n, a, matrix_free=False):
    """Edge weights a[:n] and masses a[n:]. If each are equal, the eigenvalues come in pairs."""
    K = so.CellComplex.from_edges((np.arange(n)[:, None] + [0, 1]) % n)
    L = so.Sheaf.constant(K).with_weights({1: a[:n], 0: a[n:]}).laplacian()
    return so.from_function(lambda x: L(x), L.domain, linear=True) if matrix_free else L


def of_eigenspace(values, vectors):
    """It depends on the second and third pairs only through their sum and their projector."""
    places = np.arange(len(vectors)) / len(vectors)
    left, right = np.exp(-3 * places) @ vectors[:, 1:3], places**2 @ vectors[:, 1:3]
    return left @ right / len(vectors) + values[1:3].sum()


def dense_slope(n, a, direction):
    def loss(a):
        d = np.roll(np.eye(n), 1, axis=1) - np.eye(n)
        return of_eigenspace(*scipy.linalg.eigh(d.T * a[:n] @ d, np.diag(a[n:])))

    return (loss(a + 1e-4 * direction) - loss(a - 1e-4 * direction)) / 2e-4


@pytest.mark.parametrize(("n", "matrix_free"), [(7, False), (420, True)])
def test_repeated_nearly_repeated_and_simple_eigenvalues_in_float32(n, matrix_free, rng):
    def loss(a):
        return of_eigenspace(*so.spectrum(ring(n, a, matrix_free), 3))

    a = 0.7 + np.outer([0, 1e-6, 1e-4, 0.3], rng.uniform(size=2 * n))
    direction = np.cos(np.arange(2 * n) * 12 / n) + np.arange(2 * n) / n
    expected = [dense_slope(n, row, direction) for row in a]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(a) @ direction, expected, 2e-3)
    if n == 7:
        forward = jax.jit(lambda a: jax.jvp(loss, (a,), (direction,))[1])
        for i in (0, 3):
            assert_close(forward(a[i]), expected[i], 1e-4)


def test_one_eigenvector_and_the_whole_spectrum():
    K = so.CellComplex.from_edges([(0, 1)])

    def square(k, a):
        L = so.Sheaf.from_edge_maps(K, a[None], jnp.ones(1)).laplacian()
        return so.spectrum(L, k)[1][0, 0] ** 2  # 1 / (1 + a²)

    for k in (1, 2):
        assert jax.jit(jax.grad(functools.partial(square, k)))(jnp.array(2.0)) == pytest.approx(
            -0.16, 1e-5
        )


def test_what_has_no_derivative_is_reported():
    a, pulls = np.ones(14), np.zeros((7, 4))
    slope = jax.jit(jax.grad(lambda a, pulls: (so.spectrum(ring(7, a), 4)[1] ** 2 * pulls).sum()))
    pulls[2, :3] = 1
    assert np.isfinite(slope(a, pulls)).all()
    with pytest.warns(UserWarning, match="tells apart the copies"):
        slope(a, pulls * [1, 1, 0, 0]).block_until_ready()
    with pytest.raises((ValueError, RuntimeError), match="k cuts through"):
        slope(a, pulls + 1).block_until_ready()
    with pytest.warns(UserWarning, match="k cuts through"):
        moves = np.array(jax.jit(jax.jacfwd(lambda s: so.spectrum(ring(7, s * a), 4)[1]))(1.0))
    assert np.isnan(moves).all(axis=0).tolist() == [False, False, False, True]
