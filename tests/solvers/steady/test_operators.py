"""`inverse` and `schur`, against dense algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from builders import assert_close, ragged_maps

import sheafops as so
from sheafops.solvers.host._ldl import LDL

PARTS = so.CellComplex.from_edges([(0, 1), (1, 2), (2, 0), (2, 3), (4, 5)])


def dense_inverse(A):
    source, target = (
        np.ones(X.size) if X.weights is None else np.ravel(X.weights) ** 0.5
        for X in (A.domain, A.codomain)
    )
    plain = np.linalg.pinv(target[:, None] * A.to_scipy().toarray() / source, 1e-10)
    return plain * target / source[:, None]


def dense_schur(A, kept):
    A = np.asarray(A)
    rest = np.setdiff1d(np.arange(len(A)), kept)
    inside = np.linalg.pinv(A[np.ix_(rest, rest)], 1e-10)
    return A[np.ix_(kept, kept)] - A[np.ix_(kept, rest)] @ inside @ A[np.ix_(rest, kept)]


def ragged(rng):
    K = so.CellComplex.from_simplices([(0, 1, 2), (1, 2, 3), (3, 4), (2, 4)])
    F = so.Sheaf.from_maps(K, ragged_maps(rng, K))
    return F.with_weights({k: rng.uniform(0.2, 5, F.cochains(k).shape) for k in range(3)})


def test_inverses_of_square_and_rectangular_maps(rng, x64):
    F = ragged(rng)
    skew = F.laplacian() @ so.from_matrix(rng.normal(size=(F.cochains(0).size,) * 2), F.cochains(0))
    for A in (F.d(), F.delta(1), F.up_laplacian(1), skew, 0 * F.d()):
        assert_close(so.inverse(A).to_dense(), dense_inverse(A), 1e-8)
        assert_close(so.inverse(A).T.to_dense(), dense_inverse(A.T), 1e-8)


@pytest.mark.parametrize("cells", [[3, 0], [2, 0, 1]], ids=["zero", "a cycle"])
def test_schur_on_ragged_edges_with_a_singular_interior(cells, rng, x64):
    L = ragged(rng).up_laplacian(1)
    owners = np.repeat(np.arange(L.domain.num_cells), L.domain.stalk_sizes)
    kept = np.concatenate([np.flatnonzero(owners == cell) for cell in cells])
    S = so.schur(L, cells)
    assert S.domain.stalk_sizes.tolist() == L.domain.stalk_sizes[cells].tolist()
    assert_close(np.ravel(S.domain.weights), np.ravel(L.domain.weights)[kept])
    expected, units = dense_schur(L.to_dense(), kept), np.eye(len(kept))
    for found in (S.to_dense(), S.T.to_dense(), S.apply(jnp.asarray(units))):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert so.spectrum(S, len(kept))[0].sum() == pytest.approx(np.trace(expected), abs=1e-9)


def test_schur_keeps_a_weak_link_in_float32():
    n = 20_000
    L = so.Sheaf.constant(so.CellComplex.from_edges(np.arange(n - 1)[:, None] + [0, 1])).laplacian()
    assert_close(so.schur(L, [n - 1, 0])([2.0, 1.0]) * (n - 1), [1, -1], 1e-6)


def test_they_are_ordinary_operators():
    F = so.Sheaf.constant(PARTS).with_weights({0: np.arange(1.0, 7.0)})
    L, G = F.laplacian(), so.inverse(F.laplacian())
    S = so.schur(L, [3, 0, 4])
    assert [str(A) for A in (G, so.inverse(F.d()).T, S)] == ["(δ∘d)⁺", "d⁺*", "schur(δ∘d)"]
    for A in (G, S):
        so.check_adjoint(A)
    x = L(np.arange(6.0) ** 2)
    assert_close((L @ G).fuse()(x), x)
    assert_close(so.solve_poisson(G, x), L(x))
    assert_close(-1 / so.spectrum(-G, 2)[0], so.spectrum(L, 4)[0][2:])
    assert_close(so.diffuse(S, [1.0, 0.0, 2.0], 100.0), [0.8, 0.8, 2], 1e-3)
    with pytest.raises(so.SpaceMismatchError):
        S @ so.schur(L, [0, 3, 4])


def test_derivatives_in_the_maps_under_jit_and_vmap(rng, x64):
    def loss(a):
        F = so.Sheaf.signed(PARTS, a[:5]).with_weights({0: a[5:]})
        through = so.inverse(F.d())(jnp.arange(5.0)) + so.inverse(F.laplacian()).T(a[5:])
        return (through**3).sum() + (so.schur(F.laplacian(), [3, 0])(a[:2]) ** 3).sum()

    a, step = rng.uniform(0.5, 2, 11), 1e-6 * rng.normal(size=11)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.stack([a - step, a, a + step]))
    assert_close(slopes[1] @ step, (values[2] - values[0]) / 2, 1e-6)


@pytest.mark.parametrize("kind", ["graph", "rectangular", "sections"])
def test_a_second_application_is_one_solve(kind, rng, monkeypatch):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(26, 26))
    K, frames = so.CellComplex.from_networkx(graph), np.linalg.qr(rng.normal(size=(676, 2, 2)))[0]
    tails, heads = np.asarray(K.edges).T
    F = so.Sheaf.constant(K)
    if kind == "sections":
        F = so.Sheaf.connection(K, frames[heads] @ frames[tails].mT)
    A, x = F.d() if kind == "rectangular" else F.laplacian(), rng.normal(size=F.cochains(0).shape)
    solves, solve = [], LDL.solve
    monkeypatch.setattr(LDL, "solve", lambda self, b: solves.append(self) or solve(self, b))
    G, b, expected = so.inverse(A), A(x), x - so.nearest_section(F, x)
    for apply in (G, jax.jit(G), eqx.Partial(eqx.filter_jit(lambda G, b: G(b)), G)):
        assert_close(apply(b), expected)
        first, count = solves[-1], len(solves)
        assert_close(apply(2 * b), 2 * expected)
        assert solves[count:] == [first]


def test_new_arrays_get_new_factors():
    L = so.Sheaf.constant(PARTS).laplacian()
    G, b, apply = so.inverse(2.0 * L), L(np.arange(6.0)), jax.jit(lambda G, b: G(b))
    doubled = jax.tree.map(lambda a: 2 * a if eqx.is_inexact_array(a) else a, G)
    for other, ratio in ((doubled, 8), (so.inverse(6.0 * L), 3), (G, 1)):
        assert_close(G(b), ratio * other(b))
        assert_close(apply(G, b), ratio * apply(other, b))


def test_refusals():
    F = so.Sheaf.constant(PARTS)
    curved = so.lift(jnp.tanh, F.cochains(0))
    cases = {
        "linear operator": lambda: so.inverse(curved),
        "linearize": lambda: so.schur(curved, [0]),
        "needs an Operator": lambda: so.inverse(np.eye(2)),
        "to itself": lambda: so.schur(F.d(), [0]),
        "twice": lambda: so.schur(F.laplacian(), [1, 1]),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()
