"""The pushforward, against dense algebra on the sections over the fibres."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close, ragged_maps, random_sheaf

import sheafops as so


def dense(F):
    """The coboundary between orthonormal bases."""
    lower, upper = (
        np.ones(s.size) if s.weights is None else np.sqrt(np.ravel(s.weights))
        for s in (F.cochains(0), F.cochains(1))
    )
    return upper[:, None] * F.d().to_scipy().toarray() / lower


def complete_graph(n, rng):
    return so.CellComplex.from_edges([rng.permutation(e) for e in np.c_[np.triu_indices(n, 1)]], n)


@pytest.mark.parametrize("seed", range(9))
def test_the_laplacian_is_compressed_to_sections_over_the_fibres(seed, x64):
    """So H⁰ is kept, and the other eigenvalues are those of the compression."""
    rng = np.random.default_rng(seed)
    if seed % 3 == 0:
        K = so.CellComplex.from_simplices([rng.permutation(12)[:2] for _ in range(16)])
        F = so.Sheaf.from_maps(K, ragged_maps(rng, K))
    else:
        F = random_sheaf(rng, n=12, m=16, p=seed % 3, q=2)[0]
        F = so.Sheaf.constant(F.complex, 2) if seed == 8 else F
    if seed % 2:
        F = F.with_weights({k: 0.5 + rng.random(F.cochains(k).shape) for k in (0, 1)})
    images = rng.integers(3, size=F.complex.num_cells(0))
    pushed = dense(so.pushforward(F, complete_graph(4, rng), images))

    ends = images[np.asarray(F.complex.edges)]
    collapsed, d = np.repeat(ends[:, 0] == ends[:, 1], F.cochains(1).stalk_sizes), dense(F)
    expected = d[~collapsed] @ scipy.linalg.null_space(d[collapsed], rcond=1e-12)
    assert pushed.shape == expected.shape
    assert_close(*(np.linalg.svd(m, compute_uv=False) for m in (pushed, expected)), 1e-9)
    assert len({m.shape[1] - np.linalg.matrix_rank(m, 1e-9) for m in (pushed, d)}) == 1


def test_a_covering_keeps_coordinates_in_row_order():
    cover = so.CellComplex.from_edges([(0, 1), (3, 2)])
    F = so.Sheaf.from_edge_maps(cover, [1, 2], [3, 4]).with_weights({0: [5, 6, 7, 8], 1: [2, 3]})
    G = so.pushforward(F, so.CellComplex.from_simplices(["uv"]), "uvuv")
    assert [m.tolist() for m in G.edge_maps()] == [[[[1, 0], [0, 4]]], [[[3, 0], [0, 2]]]]
    assert [G.cochains(k).weights.tolist() for k in (0, 1)] == [[[5, 7], [6, 8]], [[2, 3]]]


@pytest.mark.parametrize(("sign", "size"), [(1, 1), (-1, 0)])
def test_over_a_point_lie_the_global_sections_however_weak_an_edge(sign, size):
    cycle, point = (
        so.CellComplex.from_edges([(0, 1), (1, 2), (2, 0)]),
        so.CellComplex.from_edges([], 1),
    )
    F = so.Sheaf.signed(cycle, [0.3, 7.0, sign * 1e-14])
    assert so.pushforward(F, point, [0, 0, 0]).cochains(0).size == size
    assert so.pushforward(F.dual, point, [0, 0, 0]).chains(0).size == size


def test_a_constant_sheaf_keeps_its_axes():
    F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (2, 1), (2, 3), (3, 4)]), 3)
    tail, head = so.pushforward(F, so.CellComplex.from_edges([(0, 1)]), [0, 0, 0, 0, 1]).edge_maps()
    assert_close(np.r_[tail, head], [np.eye(3) / 2, np.eye(3)])


@pytest.mark.parametrize("images", [[0, 1, 0, 1], [0, 0, 1, 1]])
def test_derivatives(rng, x64, images):
    path, edge = (so.CellComplex.from_edges(e) for e in ([(0, 1), (1, 2), (2, 3)], [(0, 1)]))
    maps, direction = rng.normal(size=(2, 2, 3, 1, 2))

    def energy(maps):
        F = so.Sheaf.from_edge_maps(path, *maps).with_weights({0: [1.0, 2.0, 3.0, 4.0]})
        tail, head = so.pushforward(F, edge, images).edge_maps()
        return (tail * head).sum()

    gradient = jax.grad(energy) if images[1] == 0 else jax.jit(jax.grad(energy))
    difference = float(energy(maps + 1e-6 * direction) - energy(maps - 1e-6 * direction)) / 2e-6
    assert np.vdot(gradient(jnp.asarray(maps)), direction) == pytest.approx(difference, rel=1e-6)


def test_refusals():
    path = so.CellComplex.from_edges(np.c_[:5000, 1:5001])
    point, zeros = so.CellComplex.from_edges([], 1), [0] * 5001
    with pytest.raises(ValueError, match="smaller steps"):
        so.pushforward(so.Sheaf.constant(path), point, zeros)
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(
            lambda w: so.pushforward(so.Sheaf.signed(path, w), point, zeros), np.ones(5000)
        )
    with pytest.raises(ValueError, match="has higher cells"):
        so.pushforward(so.Sheaf.constant(so.CellComplex.from_simplices(["abc"])), point, zeros[:3])
