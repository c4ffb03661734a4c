"""Values enter and leave operators unchanged, or are refused with the reason."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from builders import assert_close
from jax.experimental import sparse

import sheafops as so

K = so.CellComplex.from_edges([(0, 1), (1, 2)])
F = so.Sheaf.constant(K)
X, L = F.cochains(0), F.laplacian()


@pytest.mark.parametrize(
    "x",
    [
        [0, 3_000_000_000, 0],
        [0, 10**25, 0],
        np.array([0, 2**63, 0], np.uint64),
        np.array([0, 200, 0], np.uint8),
        jnp.array([0, -128, 0], jnp.int8),
        [False, True, False],
    ],
)
def test_integers_of_any_size_keep_their_values(x):
    value = float(x[1])
    assert_close(L(x), [-value, 2 * value, -value])
    assert_close(so.stalkwise(x, X)(np.ones(3)), [0, value, 0])


@pytest.mark.parametrize("size", [1e60, 1e-60])
def test_values_beyond_float32_are_refused(size):
    takers = [
        lambda: L([0, size, 0]),
        lambda: size * L,
        lambda: X.from_dict({0: size}),
        lambda: so.from_matrix(size * scipy.sparse.eye_array(3), X),
        lambda: so.lift(jnp.multiply, X, params=np.full(3, size)),
        lambda: so.Sheaf.from_edge_maps(K, [size, size], [size, size]),
    ]
    for take in takers:
        with pytest.raises(ValueError, match="must fit in float32"):
            take()


def test_imaginary_parts_are_never_dropped():
    x = np.array([1j, 2, 0])
    assert_close(L.to_scipy_operator() @ x, L.to_scipy() @ x, 1e-6)
    assert_close(L.to_scipy_operator().H @ x, L.to_scipy() @ x, 1e-6)
    with pytest.raises(ValueError, match="returns complex numbers"):
        so.lift(lambda v: jnp.exp(1j * v), X)


def test_sparse_matrices_of_jax():
    matrix = np.array([[0, 2.0, 0], [0, 0, 0], [3, 0, 4]])
    padded = sparse.BCOO.fromdense(matrix, nse=5)
    for given in (padded, sparse.BCSR.fromdense(matrix), sparse.BCOO.fromdense(matrix, n_batch=1)):
        assert_close(so.from_matrix(given, X).to_dense(), matrix)

    def total(data):
        return so.from_matrix(sparse.BCOO((data, padded.indices), shape=(3, 3)), X)([1, 2, 3]).sum()

    assert_close(jax.grad(total)(padded.data), [2.0, 1, 3, 0, 0])


def test_repeats_in_an_adjacency_matrix_of_bytes_add_up():
    matrix = scipy.sparse.coo_array((np.uint8([200, 100]), ([0, 0], [1, 1])), (2, 2))
    assert so.CellComplex.from_edges(matrix).weights.tolist() == [300]


def test_powers():
    assert_close((L**3).to_dense(), np.linalg.matrix_power(L.to_dense(), 3))


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: 1 - L, "identify"),
        (lambda: L / L, "divides by a number"),
        (lambda: L**-1, "whole number"),
        (lambda: L(np.ma.masked_equal([1, 2, 3], 2)), "masked"),
        (lambda: L(scipy.sparse.eye_array(3)), "dense array"),
        (lambda: so.check_adjoint(np.eye(3)), "takes operators"),
        (lambda: X.from_dict([1, 2, 3]), "takes a dict"),
        (lambda: so.lift(jnp.multiply, X, params=[1, 2, 2**40]), "too large"),
        (lambda: jax.jit(lambda K: so.Sheaf.from_maps(K, {}))(K), "close over the complex"),
        (lambda: jax.jit(lambda F: F.restriction(0, (0, 1)))(F), "close over the complex"),
        (lambda: jax.jit(F.laplacian)(0), "cannot be traced"),
    ],
)
def test_mistakes_name_their_cause(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()


def test_the_derivative_at_a_weight_of_zero_comes_with_a_warning():
    def total(weights):
        weighted = so.CellComplex.from_edges([(0, 1), (1, 2)], weights=weights)
        return so.Sheaf.constant(weighted).laplacian()([0, 1, 3])[2]

    slope = jax.jit(jax.grad(total))
    with pytest.warns(UserWarning, match="weight zero"):
        slope(jnp.array([1.0, 0.0])).block_until_ready()
        jax.effects_barrier()


def test_faint_neighbours_in_a_complete_graph_do_not_drown_small_values():
    edges = np.array(list(itertools.combinations(range(4), 2)))
    weights = np.where(edges[:, 1] == 3, 1e-30, 1.0)
    full = so.Sheaf.constant(so.CellComplex.from_edges(edges, weights=weights)).laplacian()
    x = np.float32([0.001, 0.002, 0.004, 1e9])
    assert_close(full.fuse()(x)[:3], [-0.004, -0.001, 0.005])
    assert_close(jax.linear_transpose(full.fuse(), x)(x)[0][:3], [-0.004, -0.001, 0.005])
    assert_close(jax.vmap(full.fuse())(np.stack([x, -x]))[1, :3], [0.004, 0.001, -0.005])
