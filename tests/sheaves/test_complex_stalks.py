"""Sheaves with complex maps, against dense complex matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close

import sheafops as so

RNG = np.random.default_rng(0)
N, EDGES = 6, np.array([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 2), (1, 1)])
K = so.CellComplex.from_edges(EDGES)


def noise(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def coboundary(maps):
    ends = np.eye(N)[EDGES.T] * np.array([-1, 1])[:, None, None]
    return jnp.einsum("sen,sepq->epnq", ends, maps).reshape(-1, N * maps.shape[-1])


MAPS, MASS, X0 = noise(2, len(EDGES), 2, 2) / 2, RNG.uniform(1, 2, N), noise(N, 2)
F = so.Sheaf.from_edge_maps(K, *MAPS).with_weights({0: MASS})
D = np.asarray(coboundary(MAPS), complex)
DENSE = D.conj().T @ D / MASS.repeat(2)[:, None]


def close(actual, expected, tolerance=3e-5):
    assert_close(actual, expected, tolerance)


def test_the_algebra_is_conjugate_linear_where_it_should_be():
    X, M = F.cochains(0), noise(2, 2)
    A = (1 + 2j) * F.laplacian() @ so.stalkwise(M, X) + F.head().T @ F.tail()
    tail, head = (np.asarray(coboundary(MAPS * np.eye(2)[s][:, None, None, None])) for s in (0, 1))
    expected = (1 + 2j) * DENSE @ np.kron(np.eye(N), M)
    expected -= head.conj().T @ tail / MASS.repeat(2)[:, None]
    for form in (A, A.fuse()):
        close(form(X0).ravel(), expected @ X0.ravel())
        close(form.to_scipy().toarray(), expected)
        assert so.check_adjoint(form, form.T) < 1e-5
    close(A.to_scipy_operator().H @ X0.ravel(), expected.conj().T @ X0.ravel())
    close(X.inner(1j * X0, X0), -1j * np.sum(MASS[:, None] * abs(X0) ** 2))


def test_operators_with_no_matrix_of_their_own():
    X, L = F.cochains(0), F.laplacian()
    S = so.from_function(lambda x: 1j * jnp.roll(x, 1, axis=0), X, linear=True)
    A = so.block([[so.polynomial(L, [1j, 2, 3]), S]])
    shifted, eye = DENSE - np.eye(2 * N), np.eye(2 * N)
    P = 1j * eye + 2 * shifted + 3 * (2 * shifted @ shifted - eye)
    close(A.fuse().to_dense(), np.c_[P, 1j * np.roll(eye, 2, axis=0)])
    assert so.check_adjoint(A, A.T) < 1e-5
    assert so.check_adjoint(A, A.fuse().T) < 1e-5
    with pytest.raises(ValueError, match="declared linear"):
        _ = so.from_function(jnp.conj, X, linear=True).T


def test_gradients_in_the_maps_through_a_fused_lift():
    def bend(v):
        return v * jnp.tanh(abs(v))

    def ours(maps):
        X = so.Sheaf.from_edge_maps(K, *maps).cochains(0)
        size = so.lift(abs, X, so.space(N, 2))
        return (size @ so.compose("δ∘d∘σ∘δ∘d", X, σ=bend)).fuse()(X0).sum()

    def theirs(maps):
        L = coboundary(maps).conj().T @ coboundary(maps)
        return abs(L @ bend(L @ X0.ravel())).sum()

    close(jax.jit(jax.grad(ours))(MAPS), jax.jit(jax.grad(theirs))(MAPS))


def test_degrees_duals_and_constructions():
    blocks = [DENSE[i : i + 2, i : i + 2] + np.eye(2) for i in range(0, 2 * N, 2)]
    root = np.linalg.inv(scipy.linalg.sqrtm(scipy.linalg.block_diag(*blocks)))
    close(F.normalized_laplacian(1).to_dense(), root @ DENSE @ root)
    C = so.Cosheaf.from_edge_maps(K, *MAPS)
    close(C.extension(0, (0, 1)), MAPS[0, 0])
    close(C.boundary().to_dense(), coboundary(MAPS.swapaxes(2, 3)).T)
    both = so.direct_sum(F, so.Sheaf.constant(K))
    close(both.restriction(1, (1, 2)), scipy.linalg.block_diag(MAPS[0, 1], 1))
    turn = so.Morphism(F, F, [1j, 1j])
    close((turn @ turn).operator(0)(X0), -X0)
