"""Free spaces, blocks, sums of spaces and polynomials, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import assert_close, random_sheaf

import sheafops as so


def dense_blocks(rows, cols, blocks, m, n):
    places = np.eye(m)[rows][:, :, None] * np.eye(n)[cols][:, None]
    return jnp.einsum("kij,kpq->ipjq", places, blocks).reshape(m * blocks.shape[1], -1)


def test_blocks_add_up_and_honour_weights(backend, rng):
    X, Y = so.space(5, 3, weights=rng.uniform(1, 2, (5, 3))), so.space(4, 2, weights=[1, 2, 3, 4])
    rows, cols, blocks = rng.integers(4, size=30), rng.integers(5, size=30), rng.random((30, 2, 3))
    A, x = so.from_blocks(rows, cols, blocks, X, Y), rng.normal(size=(5, 3))
    assert_close(A.to_dense(), dense_blocks(rows, cols, blocks, 4, 5))
    assert so.check_adjoint(A.fuse(), A.T) < 1e-5

    def ours(blocks, rows, cols):
        B = so.from_blocks(rows, cols, blocks, X, Y)
        return jnp.sin((B.T @ B)(x)).sum()

    def theirs(blocks):
        B = dense_blocks(rows, cols, blocks, 4, 5)
        return jnp.sin(B.T @ (Y.weights.ravel() * (B @ x.ravel())) / X.weights.ravel()).sum()

    batch = np.stack([blocks, -blocks[::-1]]) / 9
    slopes = jax.jit(jax.vmap(jax.grad(ours), (0, None, None)))
    assert_close(slopes(batch, rows, cols), jax.jit(jax.vmap(jax.grad(theirs)))(batch))
    with pytest.raises(Exception, match="cols must lie between 0 and 4"):
        slopes(batch, rows, cols + 1)


def test_a_large_matrix_is_compiled_to_the_same_result(rng):
    X, order, x = so.space(10_000, 2), rng.permutation(10_000), rng.normal(size=(10_000, 2))
    A = so.from_blocks(np.arange(10_000), order, [[0, 1], [2, 0]], X)
    assert_close(A(x), x[order, ::-1] * [1, 2])
    assert_close(A.T(x)[order], x[:, ::-1] * [2, 1])


def test_the_short_forms_of_blocks():
    X, V = so.space(2), so.space(2, 2)
    assert so.from_blocks([0], [1], 3, V).to_dense()[:2, 2:].tolist() == [[3, 0], [0, 3]]
    assert so.from_blocks([1], [0], [[1, 2]], V, X).to_dense().tolist() == [[0] * 4, [1, 2, 0, 0]]
    assert so.stalkwise(3, V)(np.ones((2, 2))).tolist() == [[3, 3], [3, 3]]
    assert not so.from_blocks([], [], [], V, X)(np.ones((2, 2))).any()
    K = so.CellComplex.from_edges([(0, 1)])
    R = so.Sheaf.from_maps(K, {(0, (0, 1)): [[1.0]], (1, (0, 1)): [[1.0, 2.0]]}).cochains(0)
    ragged = so.from_blocks([0, 1], [1, 1], [[[4, 5]], 2], R)
    assert ragged.to_dense().tolist() == [[0, 4, 5], [0, 2, 0], [0, 0, 2]]


def test_a_block_matrix_with_weights_and_a_lift(rng):
    F, d = random_sheaf(rng, 6, 9)
    F = F.with_weights({1: rng.uniform(1, 2, 9)})
    delta = d.T * F.cochains(1).weights.ravel()
    B = so.block([[F.laplacian(), F.delta()], [2 * F.d(), None]])
    expected = np.block([[delta @ d, delta], [2 * d, np.zeros((18, 18))]])
    assert_close(B.to_scipy().toarray(), expected, 1e-6)
    assert_close(jax.jit(lambda B: (B @ B).fuse().to_dense())(B), expected @ expected)
    assert so.check_adjoint(B, B.fuse().T) < 1e-5

    x, y = rng.normal(size=(6, 3, 2)), rng.normal(size=(9, 2, 2))
    jax.tree.map(assert_close, B.domain.split(B.domain.join([x, y])), (x, y))
    row = so.block([[F.d(), so.lift(jnp.sin, F.cochains(1))]])
    z = row.domain.join([x[..., 0], y[..., 0]])
    assert (row.domain, row.codomain) == (B.domain, F.cochains(1))
    assert_close(row.linearize(z).to_dense(), np.c_[d, np.diag(np.cos(y[..., 0]).ravel())])


@pytest.mark.parametrize("degree", [0, 1, 12])
def test_a_polynomial_is_one_of_the_eigenvalues(rng, degree):
    F, d = random_sheaf(rng, 6, 9)
    values, vectors = np.linalg.eigh(d.T @ d)
    interval, c, x = (-1, values[-1]), rng.normal(size=degree + 1), rng.normal(size=(6, 3))

    def matrix(c):
        return vectors * np.polynomial.Chebyshev(c, interval)(values) @ vectors.T

    P = so.polynomial(F.laplacian(), c, interval=interval)
    assert_close(P.to_scipy().toarray(), matrix(c), 1e-4)
    assert_close(P.fuse().T(x).ravel(), matrix(c) @ x.ravel(), 1e-4)
    assert len(jax.tree.leaves(P)) == len(jax.tree.leaves(F.laplacian())) + 2
    slope = jax.grad(lambda c: so.polynomial(F.laplacian(), c, interval=interval)(x).sum())
    assert_close(slope(c), [np.sum(matrix(e) @ x.ravel()) for e in np.eye(degree + 1)], 1e-4)


X = so.space(3)
A = so.identify(X, X)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: so.space(2, weights=[1, 0]), "positive"),
        (lambda: A @ so.identify(*[so.space(3, weights=[1, 2, 3])] * 2), "so.identify"),
        (lambda: so.from_blocks([0], [-1], [1.0], X), "between 0 and 2"),
        (lambda: so.from_blocks([2**32], [0], [1.0], X), "between 0 and 2"),
        (lambda: so.from_blocks([0.5], [0], [1.0], X), "integers"),
        (lambda: so.from_blocks([0, 1], [0], [1.0], X), "2 entries"),
        (lambda: so.from_blocks([0], [0], [1j], X), "real numbers"),
        (lambda: so.block([[A, None], [A, None]]), "column 1 holds only None"),
        (lambda: so.block([[A], [so.identify(so.space(3, name="Y"), X)]]), "need one domain"),
        (lambda: so.block([[np.eye(3)]]), "from_matrix"),
        (lambda: so.block([[A, A]]).domain.join([np.ones(3)]), "each summand"),
        (lambda: so.polynomial(so.lift(jnp.sin, X), [1.0]), "linear"),
        (lambda: so.polynomial(A, [1.0], interval=(2, 2)), "a < b"),
    ],
)
def test_mistakes_name_their_cause(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()


def test_ragged_rows_are_refused_by_name():
    with pytest.raises(ValueError, match="rows must be a flat array of integers"):
        so.from_blocks([[0], [1, 2]], [0, 1], 1.0, so.space(3))
