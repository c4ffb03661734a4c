"""Sums, products, pullbacks and restrictions, checked incidence by incidence."""

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close, ragged_maps, random_sheaf

import sheafops as so

K = so.CellComplex.from_simplices(["abcd", "cde", "ef"])


def incidences(complex):
    for k in range(1, complex.dim + 1):
        for cell in complex.cells(k):
            for face in complex.cells(k - 1):
                if set(face if k > 1 else [face]) <= set(cell):
                    yield face, cell


def weights_of(sheaf):
    found = {}
    for k in range(sheaf.complex.dim + 1):
        space = sheaf.cochains(k)
        weights = np.ones(space.size) if space.weights is None else np.ravel(space.weights)
        found |= zip(sheaf.complex.cells(k), np.split(weights, np.cumsum(space.stalk_sizes)))  # noqa: B905
    return found


@pytest.fixture(scope="module")
def sheaves():
    rng = np.random.default_rng(5)
    ragged = so.Sheaf.from_maps(K, ragged_maps(rng, K), name="R")
    assert ragged.cochains(2).stalk_sizes.min() == 0
    gauges = {cell: rng.normal(size=(2, 2)) for k in range(4) for cell in K.cells(k)}
    maps = {(f, c): gauges[c] @ np.linalg.inv(gauges[f]) for f, c in incidences(K)}
    return {
        "ragged": ragged.with_weights({k: 1 + rng.random(ragged.cochains(k).size) for k in (0, 1)}),
        "uniform": so.Sheaf.from_maps(K, maps).with_weights({0: 1 + rng.random((6, 2))}),
        "scalar": so.Sheaf.constant(K).with_weights({1: 1 + rng.random(K.num_cells(1))}),
        "constant": so.Sheaf.constant(K, 2).with_weights({1: 1 + rng.random(K.num_cells(1))}),
    }


@pytest.mark.parametrize(
    "names",
    ["ragged ragged", "uniform ragged", "constant uniform", "scalar constant", "scalar scalar"],
)
def test_sums_and_products(sheaves, names):
    F, G = map(sheaves.get, names.split())
    total, product = so.direct_sum(F, G), so.tensor_product(F, G)
    for pair in list(incidences(K))[::3]:
        a, b = np.asarray(F.restriction(*pair)), np.asarray(G.restriction(*pair))
        assert_close(total.restriction(*pair), scipy.linalg.block_diag(a, b))
        assert_close(product.restriction(*pair), np.kron(a, b))
    ours, theirs, joined, multiplied = map(weights_of, (F, G, total, product))
    for cell in ours:
        assert_close(joined[cell], np.r_[ours[cell], theirs[cell]])
        assert_close(multiplied[cell], np.kron(ours[cell], theirs[cell]))


def test_names_cosheaves_and_scalars(sheaves):
    F, C = sheaves["scalar"], so.Cosheaf.constant(K, 2)
    assert so.tensor_product(F, F).cochains(0).shape == (6,)
    assert so.tensor_product(so.direct_sum(F, F, F), F).name == "(F⊕F⊕F)⊗F"
    total = so.direct_sum(C.with_weights({0: np.full(6, 4.0)}), C)
    assert (type(total), total.name) == (so.Cosheaf, "C⊕C")
    assert total.chains(0).weights.tolist() == [[4, 4, 1, 1]] * 6
    assert so.restrict(C, "ab").chains(1).shape == (1, 2)


def test_operands_must_match():
    F, G = (so.Sheaf.constant(so.CellComplex.from_edges([e])) for e in [(0, 1), (1, 0)])
    with pytest.raises(ValueError, match="needs one complex"):
        so.direct_sum(F, G)
    with pytest.raises(ValueError, match="not Sheaf and Cosheaf"):
        so.tensor_product(F, F.dual)


def assert_pulled_back(pulled, F, images):
    def image(cell):
        nodes = tuple(sorted({images[v] for v in (cell if isinstance(cell, tuple) else [cell])}))
        return nodes if len(nodes) > 1 else nodes[0]

    ours, theirs = weights_of(pulled), weights_of(F)
    for cell in ours:
        assert_close(ours[cell], theirs[image(cell)])
    for face, cell in incidences(pulled.complex):
        same = image(face) == image(cell)
        expected = np.eye(len(ours[cell])) if same else F.restriction(image(face), image(cell))
        assert_close(pulled.restriction(face, cell), expected)


@pytest.mark.parametrize("name", ["ragged", "uniform", "constant"])
def test_pullback_along_a_simplicial_map(sheaves, name):
    source = so.CellComplex.from_simplices([(0, 1, 2, 3), (3, 4, 5), (5, 6, 7), (7, 8, 9)])
    images = dict(enumerate("dbabcddeee"))
    images[4] = "a"
    assert_pulled_back(so.pullback(sheaves[name], source, images), sheaves[name], images)


@pytest.mark.parametrize("name", ["ragged", "uniform", "scalar"])
def test_restriction(sheaves, name):
    F, same = sheaves[name], {label: label for label in K.labels}
    induced = so.restrict(F, ["e", "d", "c", "a"])
    assert induced.complex.cells(2) == [("a", "c", "d"), ("c", "d", "e")]
    assert_pulled_back(induced, F, same)
    assert_pulled_back(so.restrict(F, so.CellComplex.from_polygons(["dba"])), F, same)
    assert so.restrict(F, []).cochains(0).size == 0


def test_restriction_keeps_loops_and_parallel_edges(rng):
    F, d = random_sheaf(rng, n=4, m=20)
    for to in (F.complex.skeleton(1), range(4)):
        assert_close(so.restrict(F, to).d().to_scipy().toarray(), d, 1e-6)
    weighted = so.Sheaf.constant(so.CellComplex.from_networkx(nx.karate_club_graph()))
    part = so.restrict(weighted, range(5, 20))
    expected = nx.laplacian_matrix(nx.karate_club_graph().subgraph(range(5, 20)), range(5, 20))
    assert_close(part.laplacian().to_scipy().toarray(), expected.toarray())


def test_the_double_cover_untwists_a_mobius_loop():
    loop, cover = (so.CellComplex.from_edges(e) for e in ([(0, 0)], [(0, 1), (1, 0)]))
    onto = dict.fromkeys(cover.cells(1), (0, 0))
    pulled = so.pullback(so.Sheaf.signed(loop, [-1.0]), cover, [0, 0], edges=onto)
    assert pulled.d().to_scipy().toarray().tolist() == [[1, 1], [1, 1]]


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        ([0, 2], None, r"edge \(0, 1\) go to \(0, 2\), but no edge"),
        ([0, 1], None, "2 edges join them"),
        ([0, 1], {(0, 1): (1, 2)}, "cannot go to"),
        ([0, 1], {(0, 1): None}, "cannot go to"),
        ([0, 7], None, "no node 7"),
        ([0], None, "each of the 2 nodes"),
        ({0: 0}, None, "no image for the node 1"),
        (3, None, "flat list"),
        ([True, False], None, "not by a mask"),
    ],
)
def test_what_is_not_a_graph_map_is_refused(nodes, edges, message):
    F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (0, 1), (1, 2)]))
    with pytest.raises(ValueError, match=message):
        so.pullback(F, so.CellComplex.from_edges([(0, 1)]), nodes, edges=edges)


def test_higher_cells_need_an_image():
    triangle, square = (so.CellComplex.from_polygons([range(n)]) for n in (3, 4))
    with pytest.raises(ValueError, match=r"2-cell \(0, 1, 2\) must go"):
        so.restrict(so.Sheaf.constant(triangle.skeleton(1)), triangle)
    with pytest.raises(ValueError, match="split polygons"):
        so.pullback(so.Sheaf.constant(triangle), square, [0, 1, 2, 2])


def test_gradients_pass_through_under_jit(rng):
    path = so.CellComplex.from_edges([(0, 1), (1, 2)])
    G = so.Sheaf.from_maps(path, ragged_maps(rng, path))
    maps, direction = rng.normal(size=(2, 2, 2, 1, 2)).astype(np.float32)

    def energy(maps):
        F = so.Sheaf.from_edge_maps(path, *maps)
        mixed = so.tensor_product(so.direct_sum(so.direct_sum(F, F), G), G)
        pulled = so.pullback(so.restrict(mixed, [1, 2]), path, [2, 1, 1])
        return sum((leaf**2).sum() for leaf in jax.tree.leaves(pulled) if leaf.dtype == "float32")

    slope = np.vdot(jax.jit(jax.grad(energy))(maps), direction)
    difference = float(energy(maps + direction) - energy(maps - direction)) / 2
    assert slope == pytest.approx(difference, rel=1e-3)


def test_a_traced_complex(sheaves):
    F = sheaves["uniform"]
    for join in (so.direct_sum, so.tensor_product):
        assert jax.eval_shape(join, F, F).cochains(0).shape == (6, 4)
    with pytest.raises(ValueError, match="close over the complex"):
        jax.eval_shape(lambda F: so.restrict(F, "ab"), F)
