import itertools

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close, ragged_maps, random_sheaf
from scipy.spatial.transform import Rotation

import sheafops as so
from sheafops.analysis import _rank

PROJECTIVE_PLANE = ["124", "126", "134", "135", "156", "235", "236", "245", "346", "456"]


def glued_square(n, twist):
    def node(i, j):
        return (i % n) * n + (-j if twist and i == n else j) % n

    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    faces = [[node(i + a, j + b) for a, b in corners] for i in range(n) for j in range(n)]
    return so.CellComplex.from_polygons(faces)


def cycle(n):
    return so.CellComplex.from_edges(np.column_stack([np.arange(n), (np.arange(n) + 1) % n]))


def random_ragged(rng, weighted=True):
    K = so.CellComplex.from_networkx(nx.gnp_random_graph(8, 0.55, seed=rng), max_dim=3)
    F = so.Sheaf.from_maps(K, ragged_maps(rng, K))
    weights = {k: rng.uniform(0.2, 5, F.cochains(k).shape) for k in range(K.dim + 1)}
    return F.with_weights(weights) if weighted else F


def dense_betti(F):
    ds = [F.d(k).to_scipy().toarray() for k in range(F.complex.dim)]
    ranks = [0, *(np.linalg.matrix_rank(d, tol=1e-5) if d.size else 0 for d in ds), 0]
    return tuple(F.cochains(k).size - ranks[k] - ranks[k + 1] for k in range(len(ds) + 1))


def weights_of(space):
    return np.ones(space.size) if space.weights is None else np.ravel(space.weights).astype(float)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: so.CellComplex.from_simplices(itertools.combinations(range(4), 3)), (1, 0, 1)),
        (lambda: so.CellComplex.from_simplices(itertools.combinations(range(5), 4)), (1, 0, 0, 1)),
        (lambda: glued_square(30, twist=False), (1, 2, 1)),
        (lambda: glued_square(30, twist=True), (1, 1, 0)),
        (lambda: so.CellComplex.from_simplices(map(tuple, PROJECTIVE_PLANE)), (1, 0, 0)),
        (lambda: so.CellComplex.from_edges([(0, 0), (1, 2), (2, 1)], 4), (3, 2)),
        (lambda: so.CellComplex.from_edges([], 3), (3, 0)),
    ],
    ids=["sphere", "3-sphere", "torus", "Klein bottle", "projective plane", "loops", "no edges"],
)
def test_known_spaces(build, expected):
    K = build()
    F = so.Sheaf.constant(K)
    assert so.betti(F) == so.betti(F.dual) == expected
    assert so.betti(so.Sheaf.constant(K, 2)) == tuple(2 * b for b in expected)
    for k, count in enumerate(expected):
        basis = np.asarray(so.cohomology(F, k), float)
        np.testing.assert_allclose(basis.T @ basis, np.eye(count), atol=1e-6)
        np.testing.assert_allclose(F.laplacian(k).to_scipy() @ basis, 0, atol=1e-6)


@pytest.mark.parametrize("n", [3, 30_000])
def test_long_cycles_with_weights_of_many_orders(n, rng):
    K, weights = cycle(n), 10 ** rng.uniform(-12, 12, n)
    assert so.betti(so.Sheaf.signed(K, weights)) == (1, 1)
    assert_close(so.cohomology(so.Sheaf.signed(K, weights)), np.full((n, 1), n**-0.5))
    weights[0] *= -1
    assert so.betti(so.Sheaf.signed(K, weights)) == (0, 0)  # The Möbius sheaf.


def test_holonomy_is_judged_to_the_precision_of_the_maps(rng):
    n = 2000
    frames = Rotation.random(n, rng=rng).as_matrix()
    transports = np.roll(frames, -1, axis=0) @ frames.mT
    F = so.Sheaf.connection(cycle(n), transports)
    assert so.betti(F) == (3, 3)
    sections = np.asarray(so.cohomology(F))
    assert_close(sections @ sections[0].T * n, frames @ frames[0].T, 1e-4)
    transports[0] @= Rotation.from_rotvec([0, 0, 0.01]).as_matrix()
    assert so.betti(so.Sheaf.connection(cycle(n), transports)) == (1, 1)
    turn = Rotation.from_rotvec([0, 0, 2 * np.pi * 77 / n]).as_matrix()[:2, :2]
    assert so.betti(so.Sheaf.connection(cycle(n), np.tile(turn, (n, 1, 1)))) == (2, 2)


def test_sections_survive_arbitrary_bases_on_a_grid(rng):
    K = so.CellComplex.from_networkx(nx.grid_2d_graph(20, 20))
    tails, heads = np.asarray(K.edges).T
    for _ in range(3):
        nodes, edges = (rng.normal(size=(K.num_cells(k), 3, 3)) + 2 * np.eye(3) for k in (0, 1))
        F = so.Sheaf.from_edge_maps(K, edges @ nodes[tails], edges @ nodes[heads])
        assert so.betti(F) == (3, 3 * 19**2)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_random_sheaves_agree_with_dense_algebra(precision, rng):
    with jax.enable_x64(precision == "float64"):
        for _ in range(2):
            F = random_ragged(rng)
            numbers = so.betti(F)
            assert numbers == dense_betti(F)
            euler = sum((-1) ** k * (F.cochains(k).size - b) for k, b in enumerate(numbers))
            assert euler == 0
            for G, k in itertools.product((F, F.dual), (0, 1)):
                L = G.laplacian(k)
                basis = np.asarray(so.cohomology(G, k), float).reshape(L.domain.size, numbers[k])
                gram = basis.T @ (weights_of(L.domain)[:, None] * basis)
                tolerance = 1e-4 if precision == "float32" else 1e-10
                np.testing.assert_allclose(gram, np.eye(numbers[k]), atol=tolerance)
                np.testing.assert_allclose(L.to_scipy() @ basis, 0, atol=tolerance)


@pytest.mark.parametrize(("p", "q", "m"), [(1, 2, 110), (1, 3, 250), (2, 3, 80), (3, 2, 50)])
def test_generic_maps(p, q, m, rng):
    F, _ = random_sheaf(rng, 60, m, p, q)
    assert so.betti(F) == dense_betti(F)


def test_the_rank_where_elimination_would_fill_in(rng):
    _, d = random_sheaf(rng, 60, 400, 1, 3)
    rows, columns = np.nonzero(d)
    matrix = _rank.perturbed(rows, columns, d[rows, columns], np.ones(len(rows)), 1e-7)
    assert _rank._spectral_rank(matrix) == np.linalg.matrix_rank(d)


def test_hodge_decomposition_matches_dense_projections(rng, x64):
    F = random_ragged(rng)
    for G, up in ((F, F.d), (F.dual, lambda k: F.dual.boundary(k + 1).T)):
        space = up(1).domain
        x, root = rng.normal(size=(*space.shape, 2)), weights_of(space)[:, None] ** 0.5
        parts = [np.reshape(part, (-1, 2)) for part in so.hodge_decomposition(G, x, 1)]
        assert_close(sum(parts), x.reshape(-1, 2))
        for part, op in zip(parts, (up(0), up(1).T), strict=False):
            basis = scipy.linalg.orth(root * op.to_scipy().toarray(), 1e-10)
            assert_close(root * part, basis @ basis.T @ (root * x.reshape(-1, 2)))


def test_nearest_section_among_many(rng, x64):
    F, d = random_sheaf(rng, 250, 300, 1, 3)
    x, kernel = rng.normal(size=(250, 3)), scipy.linalg.null_space(d)
    assert_close(so.nearest_section(F, x).ravel(), kernel @ kernel.T @ x.ravel(), 1e-8)


def test_derivatives_follow_a_moving_kernel(rng, x64):
    K = so.CellComplex.from_edges([(0, 1), (1, 2), (2, 0)])
    x = rng.normal(size=(3, 2))

    def loss(a):
        F = so.Sheaf.from_edge_maps(K, a[:, :2], a[:, 2:4])
        return (so.nearest_section(F.with_weights({0: a[:, 4] ** 2}), x * a[:, 5:]) ** 3).sum()

    a, step = rng.uniform(0.5, 2, (3, 6)), 1e-6 * rng.normal(size=(3, 6))
    run = jax.jit(jax.value_and_grad(loss))
    assert_close(np.vdot(run(a)[1], step), (run(a + step)[0] - run(a - step)[0]) / 2, 1e-6)


def test_disagreement(rng):
    F = random_ragged(rng)
    x, edges = rng.normal(size=(*F.cochains(0).shape, 2)), F.cochains(1)
    squares = weights_of(edges)[:, None] * (F.d().to_scipy() @ x.reshape(-1, 2)) ** 2
    pieces = np.split(squares, np.cumsum(edges.stalk_sizes)[:-1])
    expected = np.sqrt([piece.sum(axis=0) for piece in pieces])
    assert_close(so.disagreement(F, x), expected)
    assert_close(so.consistency_radius(F, x), expected.max(axis=0))
    G = so.Sheaf.constant(cycle(3))
    assert not np.any(jax.jit(jax.grad(lambda x: so.consistency_radius(G, x)))(np.ones(3)))


def test_refusals():
    F = so.Sheaf.constant(cycle(3))
    with pytest.raises(ValueError, match=r"Sheaf\.constant"):
        so.betti(F.complex)
    with pytest.raises(ValueError, match="between 0 and 1"):
        so.cohomology(F, 2)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(so.betti)(F)
    with pytest.raises(ValueError, match="NaN"):
        so.nearest_section(F, [0, 1, np.nan])
