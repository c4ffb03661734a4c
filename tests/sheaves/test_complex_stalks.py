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


def test_the_spectrum_has_true_multiplicities_and_derivatives():
    """On a flat bundle of rank 2 over a square, each eigenvalue of the graph occurs twice."""
    square = so.CellComplex.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)])
    frames = np.linalg.qr(noise(4, 2, 2))[0]
    flat = so.Sheaf.from_edge_maps(square, frames, np.roll(frames, -1, axis=0))
    L = flat.with_weights({0: np.full(4, 2.0)}).laplacian()
    values, vectors = so.spectrum(L, 7)
    close(values, [0, 0, 1, 1, 1, 1, 2])
    close(L(vectors), vectors * values)
    close(2 * jnp.einsum("nqa,nqb->ab", vectors.conj(), vectors), np.eye(7))
    assert so.betti(flat) == (2, 2)
    sections = so.cohomology(flat)
    assert sections.shape == (4, 2, 2) and abs(flat.d()(sections)).max() < 1e-5

    def ours(maps):
        values, vectors = so.spectrum(so.Sheaf.from_edge_maps(K, *maps).laplacian(), 2)
        return values[1] + jnp.sum(abs(vectors[0, 0]) ** 2)

    def theirs(maps):
        values, vectors = jnp.linalg.eigh(coboundary(maps).conj().T @ coboundary(maps))
        return values[1] + jnp.sum(abs(vectors[0, :2]) ** 2)

    close(jax.jit(jax.grad(ours))(MAPS), jax.jit(jax.grad(theirs))(MAPS), 1e-3)


def test_flows_and_solves(tmp_path):
    L, x, inner = F.laplacian(), X0.ravel(), DENSE[2:, 2:]
    close(so.diffuse(1j * L, X0, [0.5])[0].ravel(), scipy.linalg.expm(-0.5j * DENSE) @ x, 1e-3)
    close(so.solve_poisson(L, X0).ravel(), np.linalg.solve(DENSE, x), 1e-3)
    extension = -np.linalg.solve(inner, DENSE[2:, :2])
    close(so.harmonic_extension(L, [0], X0[:1])[1:].ravel(), extension @ X0[0], 1e-3)
    close(so.schur(L, [0]).to_dense(), DENSE[:2, :2] + DENSE[:2, 2:] @ extension, 1e-3)
    gaps = noise(len(EDGES), 2)
    exact = D @ np.linalg.pinv(D) @ gaps.ravel()
    close(so.inverse(F.d())(gaps).ravel(), np.linalg.pinv(D) @ gaps.ravel(), 1e-3)
    close(so.hodge_decomposition(F, gaps, 1)[0].ravel(), exact, 1e-3)
    close(so.disagreement(F, X0), np.linalg.norm((D @ x).reshape(-1, 2), axis=1))
    so.save(tmp_path / "F.npz", F)
    loaded = so.load(tmp_path / "F.npz")
    assert loaded.cochains(0) == F.cochains(0)
    close(loaded.laplacian().to_dense(), DENSE)
