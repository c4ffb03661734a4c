"""Sums, products, adjoints, lifts and conversions, against dense matrices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from builders import assert_close, ragged_maps, random_sheaf

import sheafops as so


@pytest.fixture
def weighted(rng):
    F, d = random_sheaf(rng)
    w0, w1 = rng.uniform(0.5, 2, (30, 3)), rng.uniform(0.5, 2, 60)
    return F.with_weights({0: w0, 1: w1}), d, w0.ravel(), np.repeat(w1, 2)


def test_linear_expressions(x64, rng, weighted):
    F, d, w0, w1 = weighted
    delta = d.T * w1 / w0[:, None]
    blocks, sparse = rng.normal(size=(60, 2, 2)), scipy.sparse.random_array((90, 90), rng=rng)
    M, m = so.stalkwise(blocks, F.cochains(1)), scipy.linalg.block_diag(*blocks)
    one = so.identify(F.cochains(1), F.cochains(1))
    cases = [
        (F.d(), d),
        (F.delta(), delta),
        (F.delta() @ (2 * M - one / 4) @ F.d(), delta @ (2 * m - np.eye(120) / 4) @ d),
        (np.float64(3) * F.d() @ F.delta() + -M, 3 * d @ delta - m),
        (sum([F.laplacian(), so.from_matrix(sparse, F.cochains(0))]), delta @ d + sparse.toarray()),
    ]
    for plain, matrix in cases:
        for A in (plain, plain.fuse()):
            x = rng.normal(size=(*A.domain.shape, 2))
            assert_close(A(x).reshape(-1, 2), matrix @ x.reshape(-1, 2))
            assert_close(A.to_dense(), matrix, 1e-6)
            left, right = (np.ravel(s.weights) for s in (A.domain, A.codomain))
            assert_close(A.T.to_scipy().toarray(), matrix.T * right / left[:, None], 1e-6)
            assert_close(A.T.T.to_scipy().toarray(), matrix, 1e-6)
            assert so.check_adjoint(A, rtol=1e-6) < 1e-6


def test_the_adjoint_check_catches_a_wrong_adjoint(weighted):
    F, d, _, _ = weighted
    with pytest.raises(ValueError, match="not the adjoint"):
        so.check_adjoint(F.d(), so.from_matrix(d.T, F.cochains(1), F.cochains(0)))
    assert so.check_adjoint(F.laplacian(), F.laplacian()) < 1e-5


def test_scipy_and_lineax_operators(rng, weighted):
    F, d, w0, w1 = weighted
    A, y = F.delta().to_scipy_operator(), rng.normal(size=90)
    assert_close(A.T @ y, (d.T * w1 / w0[:, None]).T @ y, 1e-5)
    assert_close(A @ np.eye(120), d.T * w1 / w0[:, None], 1e-5)
    shifted = F.laplacian() + 9 * so.identify(F.cochains(0), F.cochains(0))
    x = lineax.linear_solve(shifted.to_lineax(), jnp.asarray(y).reshape(30, 3), lineax.LU()).value
    assert_close(shifted(x).ravel(), y)


def test_to_scipy_stays_sparse_around_a_hub():
    star = so.Sheaf.constant(so.CellComplex.from_edges([(0, i) for i in range(1, 100_000)]))
    assert (star.laplacian() + star.laplacian()).to_scipy().nnz == 3 * 100_000 - 2


def test_linearize_is_the_jacobian(x64, rng):
    F, _ = random_sheaf(rng, n=8, m=12)
    mlp = eqx.nn.MLP(2, 2, 8, 1, jnp.tanh, key=jax.random.key(0))
    L = so.compose("J∘δ∘(σ + 2·I)∘d − J", F.cochains(0), σ=mlp, J=lambda v: v * jnp.sin(v[0]))
    x = rng.normal(size=(8, 3))
    expected = jax.jit(jax.jacobian(L.__call__))(x).reshape(24, 24)
    for A in (L.linearize(x), L.fuse().linearize(x), L.linearize(x).fuse()):
        assert A.is_linear
        assert_close(A.to_dense(), expected)


def test_lift_with_parameters_channels_and_another_codomain(rng):
    F, _ = random_sheaf(rng)
    scalars = so.Sheaf.constant(F.complex).cochains(0)
    x, w = rng.normal(size=(30, 3, 4)), rng.normal(size=(30, 3))
    J = so.lift(lambda v, p: jnp.tanh(v @ p["w"]), F.cochains(0), scalars, params={"w": w})
    assert_close(J(x), np.tanh(np.einsum("nqc,nq->nc", x, w)))


def test_lift_and_stalkwise_on_stalks_of_differing_size(x64, rng):
    K = so.CellComplex.from_simplices([(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (1, 3)])
    space = so.Sheaf.from_maps(K, ragged_maps(rng, K)).cochains(1)
    assert len(space.shape) == 1
    x, gains = rng.normal(size=space.shape), np.arange(1.0, 7.0)
    J = so.lift(lambda v, gain: gain * v * (v @ v), space, params=gains)
    parts = list(space.to_dict(x).values())
    assert_close(J(x), np.concatenate([g * v * (v @ v) for g, v in zip(gains, parts, strict=True)]))
    assert_close(J.linearize(x).to_dense(), jax.jit(jax.jacobian(J.__call__))(x))
    blocks = [rng.normal(size=(size, size)) for size in space.stalk_sizes]
    assert_close(so.stalkwise(blocks, space)(x), scipy.linalg.block_diag(*blocks) @ x)


def test_steps_show_each_factor():
    F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
    steps = so.compose("δ∘J∘d", F.cochains(0), J=jnp.square).steps([0.0, 2.0, 5.0])
    assert [(str(op), str(space), value.tolist()) for op, space, value in steps] == [
        ("d", "C¹(F)", [2, 3]),
        ("J", "C¹(F)", [4, 9]),
        ("δ", "C⁰(F)", [-4, -5, 9]),
    ]


def test_printing(rng):
    F, _ = random_sheaf(rng)
    L, M = F.laplacian(), so.stalkwise(np.eye(3), F.cochains(0))
    assert str(M @ (L - 0.5 * M) @ -L) == "M∘(δ∘d − 0.5·M)∘(−δ∘d)"
    assert str((M @ L).fuse().T) == str((M @ L).T) == "δ∘d∘M*"
    assert str(L - (L - M)) == "δ∘d − (δ∘d − M)"
    assert "δ∘d : C⁰(F) → C⁰(F)" in L._repr_html_()


def test_equal_shapes_are_not_enough(rng):
    K = so.CellComplex.from_edges([(0, 1), (1, 2)])
    F, T = so.Sheaf.constant(K), so.Sheaf.from_edge_maps(K, *rng.normal(size=(2, 2, 3)), name="T")
    with pytest.raises(
        so.SpaceMismatchError, match=r"d returns C¹\(F\).*δ takes C¹\(T\).*identify"
    ):
        T.delta() @ F.d()
    with pytest.raises(so.SpaceMismatchError):
        jax.jit(lambda F, T: T.delta() @ F.d())(F, T)
    A, B = (so.Sheaf.from_edge_maps(K, *rng.normal(size=(2, 2))) for _ in range(2))
    with pytest.raises(so.SpaceMismatchError, match="two different sheaves"):
        A.laplacian() + B.laplacian()
    assert (so.Sheaf.constant(K).delta() @ F.d()).domain == F.cochains(0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda F: F.d()(np.ones(7)), r"shape \(30, 3\)"),
        (lambda F: F.d()(np.ones((30, 3), complex)), "real"),
        (lambda F: F.d()("text"), "real numbers"),
        (lambda F: F.d() @ np.ones((30, 3)), r"A\(x\)"),
        (lambda F: F.d() @ jnp.tanh, "so.lift"),
        (lambda F: F.d() * F.d(), "use @"),
        (lambda F: F.d() * np.ones(3), "one number"),
        (lambda F: F.d() / 0, "zero"),
        (lambda F: F.d() + 1, "identify"),
        (lambda F: so.lift(jnp.tanh, F.cochains(0)).T, "linearize"),
        (lambda F: so.lift(jnp.sum, F.cochains(0)), r"into shape \(\)"),
        (lambda F: so.lift(np.tanh, F.cochains(0)), "jax.numpy"),
        (lambda F: so.lift(lambda v: jnp.eye(2) @ v, F.cochains(0)), "cannot act on"),
        (lambda F: so.lift(jnp.add, F.cochains(0), params=np.ones(4)), "30 cells"),
        (lambda F: so.lift(jnp.tanh, F), "needs a Space"),
        (lambda F: so.identify(F.cochains(0), F.cochains(1)), "cannot identify"),
        (lambda F: so.stalkwise(np.eye(2), F.cochains(0)), r"\(30, 3, 3\)"),
    ],
)
def test_mistakes_are_named(rng, mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(random_sheaf(rng)[0])
