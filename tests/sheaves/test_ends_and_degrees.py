"""One end of each edge, powers of the degree and the Dirac operator, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close, dense_coboundary, ragged_maps, random_edges

import sheafops as so


def test_a_one_way_message(backend, rng):
    edges, maps, mix = (
        random_edges(rng, 8, 20),
        rng.normal(size=(2, 20, 2, 3)),
        rng.random((20, 2, 2)),
    )
    K, x, weights = so.CellComplex.from_edges(edges, 8), rng.normal(size=(8, 3)), rng.random(8) + 1

    def message(K, maps):
        F = so.Sheaf.from_edge_maps(K, *maps).with_weights({0: weights})
        return F.head().T @ so.stalkwise(mix, F.cochains(1)) @ F.tail()

    def by_hand(maps, x):
        sent = jnp.einsum("erp,ers,esq,eq->ep", maps[1], mix, maps[0], x[edges[:, 0]])
        return jnp.zeros_like(x).at[edges[:, 1]].add(sent) / weights[:, None]

    def slopes(apply):
        return jax.value_and_grad(lambda *args: jnp.sin(apply(*args)).sum(), (0, 1))(maps, x)

    ours = jax.jit(lambda K: slopes(lambda maps, x: message(K, maps).fuse()(x)))(K)
    jax.tree.map(assert_close, ours, jax.jit(lambda: slopes(by_hand))())
    A = message(K, maps)
    assert_close(A.fuse().to_dense(), A.to_dense())
    assert so.check_adjoint(A.fuse(), A.fuse().T) < 1e-5
    assert "[20,2," not in str(jax.make_jaxpr(A.fuse())(x))  # Nothing is computed on the edges.


def test_head_minus_tail_is_d(rng):
    K = so.CellComplex.from_simplices([(0, 1, 2), (2, 3)])
    for F in (so.Sheaf.from_maps(K, ragged_maps(rng, K)), so.Sheaf.constant(K, 2)):
        assert_close((F.head() - F.tail()).to_dense(), F.d().to_dense())
        A = F.head().T @ F.tail()
        assert_close(A.fuse().to_dense(), F.head().to_dense().T @ F.tail().to_dense())
    assert so.Sheaf.constant(K).tail()([5, 6, 7, 8]).tolist() == [5, 5, 6, 7]


@pytest.mark.parametrize(
    ("power", "shift"), [(1, 0), (-1, 0), (0.5, 0), (-0.3, 0), (1.7, 2), (0, 0)]
)
def test_powers_of_the_degree(x64, rng, power, shift):
    """Node 3 has a singular block, node 4 is isolated, and node 0 has a loop."""
    edges, maps = [(0, 1), (1, 2), (2, 0), (0, 0), (2, 3), (1, 2)], rng.normal(size=(2, 6, 1, 2))
    weights = rng.uniform(1, 2, 5)
    F = so.Sheaf.from_edge_maps(so.CellComplex.from_edges(edges, 5), *maps)
    d, blocks = dense_coboundary(edges, 5, *maps).reshape(6, 5, 2), []
    for v in range(5):
        values, axes = np.linalg.eigh(d[:, v].T @ d[:, v] / weights[v] + shift * np.eye(2))
        raised = np.where(values > 1e-12, np.maximum(values, 1e-12) ** power, float(power == 0))
        blocks.append(axes * raised @ axes.T)
    D = F.with_weights({0: weights}).degree(power, shift)
    assert_close(D.to_dense(), scipy.linalg.block_diag(*blocks), 1e-9)


def test_derivatives_of_a_power_at_a_repeated_eigenvalue(x64):
    K = so.CellComplex.from_edges([(0, 1)])

    def entry(a):  # The block of node 0 is diag(a², 1).
        tail = jnp.diag(jnp.array([a, 1.0]))[None]
        return so.Sheaf.from_edge_maps(K, tail, tail).degree(0.375)(np.ones((2, 2)))[0, 0]

    found = jax.jit(lambda a: jax.jvp(jax.grad(entry), (a,), (1.0,)))(1.0)
    assert_close(np.array(found), [0.75, -0.75 * 0.25], 1e-9)


def test_the_square_of_the_dirac_operator(rng):
    K = so.CellComplex.from_simplices([(0, 1, 2), (1, 2, 3), (3, 4)])
    F = so.Sheaf.from_maps(K, ragged_maps(rng, K))
    F = F.with_weights({k: rng.uniform(1, 3, K.num_cells(k)) for k in (0, 2)})
    for G in (F, F.dual):
        D = G.dirac()
        expected = scipy.linalg.block_diag(*(G.laplacian(k).to_dense() for k in range(3)))
        assert_close((D @ D).to_dense(), expected)
    assert so.check_adjoint(D, D) < 1e-5
