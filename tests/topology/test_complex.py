"""Graphs as users bring them, and the incidence of higher cells."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from builders import assert_close

import sheafops as so

K = so.CellComplex


def laplacian(complex):
    return so.Sheaf.constant(complex).laplacian().to_scipy().toarray()


def untidy(kind):
    graph = kind()
    graph.add_nodes_from(["z", (1, 2), 7, frozenset({3}), "alone"])
    graph.add_edge(7, "z", weight=2.5)
    graph.add_edge((1, 2), 7)
    graph.add_edge("z", 7, weight=0.5)
    graph.add_edge(7, 7, weight=4.0)
    graph.add_edge(frozenset({3}), "z", weight=0.0)
    return graph


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph, nx.DiGraph, nx.MultiDiGraph])
def test_laplacian_equals_networkx(kind):
    graph = untidy(kind)
    complex = K.from_networkx(graph)
    undirected = nx.MultiGraph()
    undirected.add_nodes_from(graph)
    undirected.add_edges_from(graph.edges(data=True))
    assert complex.labels == list(graph)
    expected = nx.laplacian_matrix(undirected).toarray()
    assert_close(laplacian(complex), expected)
    assert_close(nx.laplacian_matrix(complex.to_networkx()).toarray(), expected)


def test_weights_can_be_ignored():
    graph = nx.karate_club_graph()
    expected = nx.laplacian_matrix(graph, weight=None).toarray()
    assert_close(laplacian(K.from_networkx(graph, weight=None)), expected)


def test_every_layout_gives_the_same_graph():
    edges = np.array([(0, 1), (0, 3), (1, 2)])
    adjacency = nx.to_scipy_sparse_array(nx.Graph(edges.tolist()), nodelist=range(4))
    layouts = [edges.tolist(), edges.T, edges.astype(np.uint8), 1.0 * edges, jax.numpy.array(edges)]
    layouts += [iter(map(tuple, edges)), adjacency, scipy.sparse.triu(adjacency), adjacency > 0]
    for layout in layouts:
        assert K.from_edges(layout).edges.tolist() == edges.tolist()
    both_ways = np.concatenate([edges, edges[:, ::-1], [(2, 2)]]).T
    assert K.from_edges(both_ways).num_cells(1) == 7
    simple = K.from_edges(both_ways, weights=[1, 2, 3, 3, 2, 3, 9], simple=True)
    assert (simple.edges.tolist(), simple.weights.tolist()) == (edges.tolist(), [2, 2, 3])


def test_the_input_is_copied():
    edges = np.array([(0, 1), (1, 2), (2, 3)] * 100, np.int32)
    complex = K.from_edges(edges)
    edges[:] = 10**9
    assert complex.edges.max() == 3


def test_empty_graphs():
    assert laplacian(K.from_networkx(nx.empty_graph(3))).tolist() == [[0] * 3] * 3
    assert K.from_networkx(nx.Graph()).num_cells(0) == K.from_edges([]).num_cells(0) == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: K.from_edges([(0, 3)], 3), "node 3, out of the range 0 to 2"),
        (lambda: K.from_edges([(0, -1)]), "node -1"),
        (lambda: K.from_edges([(0, 2**40)]), "out of the range"),
        (lambda: K.from_edges([(0, 1.5)]), "whole-number"),
        (lambda: K.from_edges([(0, np.nan)]), "whole-number"),
        (lambda: K.from_edges([("a", "b")]), "from_networkx"),
        (lambda: K.from_edges(np.zeros((3, 3))), "adjacency"),
        (lambda: K.from_edges([(0, 1), (2,)]), "pairs"),
        (lambda: K.from_edges([(0, 1)], 2.5), "num_nodes"),
        (lambda: K.from_edges([(0, 1)], weights=[np.inf]), "finite"),
        (lambda: K.from_edges(scipy.sparse.eye_array(2, 3)), "square"),
        (lambda: jax.jit(K.from_edges)(np.array([(0, 1)])), "outside jit"),
        (lambda: K.from_networkx(nx.Graph([(0, 1, {"weight": "heavy"})])), "weight=None"),
        (lambda: so.Sheaf.constant(K.from_edges([(0, 1)], weights=[-1])), "Sheaf.signed"),
        (lambda: so.Sheaf.constant(nx.path_graph(3)), "from_networkx"),
        (lambda: K.from_simplices([(0, 1, 1)]), r"\(0, 1, 1\) repeats"),
        (lambda: K.from_simplices([range(40)]), "limit"),
        (lambda: K.from_simplices([0, 1, 2]), "lists of nodes"),
        (lambda: K.from_polygons([(0, 1)]), "three nodes"),
        (lambda: K.from_polygons([(0, 1, 2, 0)]), "twice in a row"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_triangle_by_hand():
    complex = K.from_simplices([(3, 1, 2)])
    assert complex.labels == [1, 2, 3]
    assert so.Sheaf.constant(complex).d(1).to_dense().tolist() == [[1, -1, 1]]
    assert K.from_simplices(np.array([(3, 1, 2)]), num_nodes=5).num_cells(0) == 5


def test_polygons_keep_their_direction():
    complex = K.from_polygons([("a", "b", "c", "d"), ("b", "a", "e")])
    F = so.Sheaf.constant(complex)
    around = F.cochains(1).from_dict({("a", "b"): 1, ("b", "c"): 1, ("c", "d"): 1, ("d", "a"): 1})
    assert F.cochains(2).to_dict(F.d(1)(around)) == {("a", "b", "c", "d"): 4, ("b", "a", "e"): -1}
    assert F.cochains(2).from_dict({("c", "b", "a", "d"): 1, ("e", "b", "a"): 1}).tolist() == [
        -1,
        1,
    ]
    assert (F.d(1) @ F.d(0)).to_scipy().nnz == 0


@pytest.mark.parametrize("seed", range(3))
def test_clique_complexes(seed):
    graph = nx.gnp_random_graph(12, 0.4, seed=seed, directed=True)
    complex = K.from_networkx(graph, max_dim=3)
    cliques = list(nx.enumerate_all_cliques(graph.to_undirected()))
    for k in (1, 2, 3):
        expected = {frozenset(c) for c in cliques if len(c) == k + 1}
        assert set(map(frozenset, complex.cells(k))) == expected
        assert complex.num_cells(k) == len(expected)
    d = [so.Sheaf.constant(complex).d(k).to_scipy() for k in range(3)]
    assert all(not (b @ a).toarray().any() for a, b in itertools.pairwise(d))
    assert complex.skeleton().edges.tolist() == complex.edges.tolist()


def test_parallel_edges_have_their_own_keys():
    space = so.Sheaf.constant(K.from_edges([(0, 1), (0, 1), (1, 0)])).cochains(1)
    values = space.to_dict([1.0, 2.0, 3.0])
    assert values == {(0, 1): 1, (0, 1, 1): 2, (1, 0): 3}
    assert space.from_dict(values).tolist() == [1, 2, 3]
