import equinox as eqx
import jax
import networkx as nx
import numpy as np
import optax
import pytest
import scipy.sparse
from builders import assert_close

import sheafops as so
from sheafops import nn

KEY = jax.random.key(0)
run = eqx.filter_jit(lambda network, graph: network(graph))


def make_graph(edges, features):
    return nn.Graph(so.CellComplex.from_edges(edges, len(features)), features)


def random_graph(rng, nodes, edges):
    """Its last node is isolated."""
    pairs = np.column_stack(np.triu_indices(nodes - 1, 1))
    return make_graph(rng.permutation(pairs)[:edges], rng.normal(size=(nodes, 4)))


@pytest.mark.parametrize("maps", ["householder", "general", "connection"])
def test_renumbering_nodes_and_turning_edges_permutes_the_output(rng, maps):
    edges = np.asarray(random_graph(rng, 12, 14).complex.edges)
    features, order = rng.integers(2, size=(12, 6)), rng.permutation(12)
    moved = rng.permuted(rng.permutation(np.argsort(order)[edges]), axis=1)
    graphs = [make_graph(edges, features), make_graph(moved, features[order])]
    network = nn.GraphNetwork(6, 3, maps=maps, stalk=2, layers=1, low_pass=True, key=KEY)
    before, after = (np.asarray(run(network, g.with_connection(2))) for g in graphs)
    assert_close(after, before[order], 1e-4)


def test_padding_changes_neither_values_nor_gradients_and_compiles_once(rng):
    options = {"maps": "general", "stalk": 2, "layers": 1, "normalization": "symmetric"}
    network = nn.GraphNetwork(4, 2, **options, dropout=0.3, readout="mean", key=KEY)
    traces = []

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def slope(network, batch):
        traces.append(batch.num_graphs)
        return (network(batch, key=KEY)[:2] ** 2).sum()

    graphs = [random_graph(rng, 6, 9), random_graph(rng, 7, 12)]
    totals = {"num_nodes": 20, "num_edges": 30, "num_graphs": 4}
    tight = slope(network, nn.Graph.batch(graphs))
    padded = slope(network, nn.Graph.batch(graphs, **totals))
    more = slope(network, nn.Graph.batch([*graphs, random_graph(rng, 4, 2)], **totals))
    assert traces == [2, 4]
    for expected, *others in zip(*map(jax.tree.leaves, (tight, padded, more)), strict=True):
        assert np.isfinite(expected).all() and np.any(expected)
        for other in others:
            assert_close(other, expected, 1e-3)


def test_gradients_are_finite_at_isolated_nodes_and_zero_maps(rng):
    options = {"maps": "diagonal", "stalk": 2, "layers": 1, "normalization": "symmetric"}
    network = nn.GraphNetwork(4, 2, **options, key=KEY)
    zero = eqx.tree_at(lambda n: n.layers[0].maps.weight, network, replace_fn=lambda w: 0 * w)
    slope = eqx.filter_jit(eqx.filter_grad(lambda n, graph: (n(graph) ** 2).sum()))
    graph = random_graph(rng, 9, 4)
    for leaf in jax.tree.leaves([slope(network, graph), slope(zero, graph)]):
        assert np.isfinite(leaf).all()


def test_a_graph_without_edges_runs(rng):
    network = nn.GraphNetwork(4, 2, stalk=2, layers=1, key=KEY)
    graph, mlp = random_graph(rng, 3, 0), eqx.tree_at(lambda n: n.layers, network, ())
    assert_close(run(network, graph), run(mlp, graph), 1e-5)


def test_pooling(rng):
    batch = nn.Graph.batch([random_graph(rng, n, 1) for n in (3, 4)], num_nodes=9, num_graphs=3)
    values = np.where(batch.mask, -np.arange(1.0, 10), np.nan)
    pool = jax.jit(lambda g, v: [g.pool(v, name) for name in ("sum", "mean", "max")])
    assert np.array(pool(batch, values)).tolist() == [[-6, -22, 0], [-2, -5.5, 0], [-1, -4, 0]]


def test_sparse_features_act_like_dense_ones(rng):
    counts = rng.poisson(0.3, size=(9, 4))
    counts[0] = 0
    K = random_graph(rng, 9, 4).complex
    dense, sparse = (nn.Graph(K, f).normalized() for f in (counts, scipy.sparse.coo_array(counts)))
    assert_close(sparse.features, counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), 1e-6)
    network = nn.GraphNetwork(4, 2, layers=0, key=KEY)
    assert_close(run(network, sparse), run(network, dense), 1e-5)
    standard = np.asarray(nn.Graph(K, (counts - 1e3) * [1, 5, 0, 1]).normalized().features)
    assert_close(standard.std(axis=0), [1, 1, 0, 1], 1e-5)


def test_a_learned_sheaf_separates_what_the_identity_sheaf_mixes():
    """Diffusion on a connected bipartite graph ends in the sheaf's sections (Bodnar et al., 2022).

    The constant sheaf's are constant. Maps of opposite sign give the sides opposite values.
    """
    sides = np.arange(40) % 2
    ring = [(i, (i + step) % 40) for i in range(40) for step in (1, 5, 13)]
    features = 2 * sides[:, None] - 1 + np.random.default_rng(0).normal(size=(40, 1))
    data = nn.LabeledGraph(make_graph(ring, features), sides)

    def heat(x, laplacian, _):
        L = laplacian(x)
        return jax.lax.fori_loop(0, 30, lambda _, y: y - 0.5 * L(y), x)

    def accuracy(maps):
        options = {"stalk": 1, "channels": 4, "layers": 1, "normalization": "symmetric"}
        network = nn.GraphNetwork(1, 2, maps=maps, update=lambda *_, key: heat, **options, key=KEY)
        fit = nn.fit_nodes(network, data, epochs=200, key=KEY)
        return fit.test_accuracy

    assert accuracy("diagonal") == 1 and accuracy("identity") < 0.7


def test_training_stops_early_keeps_the_best_and_ignores_test_labels():
    data = nn.homophily_graph(60)
    network = nn.GraphNetwork(16, 2, layers=0, dropout=0.2, key=KEY)
    fit = nn.fit_nodes(network, data, patience=13, key=KEY)
    losses = fit.history["validation_loss"]
    assert fit.epoch == losses.argmin() + 1 and len(losses) == fit.epoch + 13
    is_right = np.asarray(run(fit.model, data.graph)).argmax(axis=1) == data.labels
    assert fit.test_accuracy == is_right[data.test[0]].mean()
    flipped = nn.LabeledGraph(data.graph, data.labels ^ data.test[0], splits=masks_of(data))
    again = nn.fit_nodes(network, flipped, patience=13, key=KEY)
    assert eqx.tree_equal(again.model, fit.model)
    assert again.test_accuracy == pytest.approx(1 - fit.test_accuracy)
    fit = nn.fit_nodes(network, data, epochs=25, monitor="accuracy", key=KEY)
    assert fit.epoch == fit.history["validation_accuracy"].argmax() + 1
    with pytest.raises(ValueError, match="lower the learning rate"):
        nn.fit_nodes(network, data, learning_rate=1e30, key=KEY)


def test_the_history_is_that_of_a_plain_loop():
    data = nn.homophily_graph(60)
    network = nn.GraphNetwork(16, 2, layers=0, dropout=0.2, key=KEY)
    fit = nn.fit_nodes(network, data, epochs=21, key=KEY)
    optimizer = optax.chain(optax.add_decayed_weights(5e-4), optax.adam(0.02))
    weights, rest = eqx.partition(network, eqx.is_inexact_array)

    def loss(weights, mask, key=None):
        logits = eqx.combine(weights, rest)(data.graph, key=key)
        return optax.softmax_cross_entropy_with_integer_labels(logits, data.labels)[mask].mean()

    def step(carry, epoch):
        key = jax.random.fold_in(KEY, epoch)
        before, gradient = jax.value_and_grad(loss)(carry[0], data.train[0], key)
        change, moments = optimizer.update(gradient, carry[1], carry[0])
        weights = optax.apply_updates(carry[0], change)
        return (weights, moments), (before, loss(weights, data.validation[0]), weights)

    _, (*losses, steps) = jax.lax.scan(step, (weights, optimizer.init(weights)), np.arange(21))
    assert_close([fit.history["train_loss"], fit.history["validation_loss"]], losses, 1e-4)
    assert_close(fit.model.decoder.weight, steps.decoder.weight[fit.epoch - 1], 1e-4)


def masks_of(data):
    return data.train, data.validation, data.test


@pytest.mark.parametrize("homophily", [0, 0.25, 1])
def test_generator_meets_its_homophily_with_seeded_balanced_splits(homophily):
    data, same, other = (
        nn.homophily_graph(100, homophily=homophily, num_classes=4, seed=s) for s in (1, 1, 2)
    )
    edges = np.asarray(data.graph.complex.edges)
    assert len({frozenset(edge) for edge in edges.tolist() if edge[0] != edge[1]}) == 300
    assert np.equal(*data.labels[edges].T).mean() == homophily
    assert (np.sum(masks_of(data), axis=0) == 1).all()
    assert [np.bincount(data.labels[m[3]]).tolist() for m in masks_of(data)] == [
        [size] * 4 for size in (12, 8, 5)
    ]
    assert (data.test == same.test).all() and (data.test != other.test).any()
    assert (data.test[0] != data.test[1]).any()


def test_networkx_attributes():
    graph = nx.MultiDiGraph([("a", "b"), ("b", "a"), ("c", "c"), ("d", "e")])
    for i, (node, kind) in enumerate(zip("abcde", ["y", "x", None, "y", "x"], strict=True)):
        graph.add_node(node, x=[i, 1], age=-i, kind=kind)
    data = nn.LabeledGraph.from_networkx(graph, features=["age", "x"], label="kind")
    assert data.labels.tolist() == [1, 0, -1, 1, 0] and not np.any(masks_of(data), axis=(0, 1))[2]
    assert data.graph.features.tolist()[3] == [-3, 3, 1]
    assert data.graph.complex.cells(1) == [("a", "b"), ("d", "e")]
    with pytest.raises(ValueError, match="no attribute 'size'"):
        nn.LabeledGraph.from_networkx(graph, features="size", label="kind")


PATH = make_graph([(0, 1), (1, 2), (2, 3)], np.eye(4))


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        ("row for each", lambda: nn.Graph(PATH.complex, np.ones((3, 2)))),
        ("finite", lambda: nn.Graph(PATH.complex, np.full((4, 2), np.nan))),
        ("need 8", lambda: nn.Graph.batch([PATH, PATH], num_nodes=7)),
        ("one or more", lambda: nn.Graph.batch([])),
        ("whole numbers", lambda: nn.LabeledGraph(PATH, [0, 1, 0.5, 1])),
        ("two classes", lambda: nn.LabeledGraph(PATH, [1, 1, 1, -1])),
        ("disjoint", lambda: nn.LabeledGraph(PATH, [0, 1, 0, 1], splits=[np.ones(4)] * 3)),
        ("no labelled test", lambda: nn.LabeledGraph(PATH, [0, 1, -1, 1], splits=np.eye(3, 4))),
        ("lower degree", lambda: nn.homophily_graph(10, degree=10)),
        ("dropout", lambda: nn.GraphNetwork(4, 2, dropout=1, key=KEY)),
        ("householder", lambda: nn.GraphNetwork(4, 2, maps="unknown", key=KEY)),
        ("takes 5 features", lambda: nn.GraphNetwork(5, 2, key=KEY)(PATH)),
    ],
)
def test_mistakes_are_named(message, mistake):
    with pytest.raises(ValueError, match=message):
        mistake()
