"""The families and the frame, against dense algebra on a weighted graph with an isolated node."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from builders import assert_close

import sheafops as so
from sheafops import nn
from sheafops.nn._auc import roc_auc
from sheafops.nn.diffusion._updates import average
from sheafops.operators.internal import complement

KEY, N = jax.random.key(0), 6
EDGES = np.array([(0, 1), (1, 2), (3, 2), (0, 2), (4, 3), (4, 0)])
WEIGHTS, DIRECTIONS = np.array([1, 2, 0.5, 1, 3, 0]), np.array([1, -1, 0, 1, 1, 0.0])
X = np.cos(np.arange(N * 6.0) ** 2).reshape(N, 2, 3).astype(np.float32)
GRAPH = nn.Graph(
    so.CellComplex.from_edges(EDGES, N, weights=WEIGHTS), X.reshape(N, 6), directions=DIRECTIONS
)
A = np.zeros((N, N))
A[*EDGES.T] = WEIGHTS
A, I2 = A + A.T, np.eye(2)
DEGREES = A.sum(axis=1)
ROOTS = np.where(DEGREES > 0, DEGREES, np.inf) ** -0.5
DELTA = ROOTS[:, None] * (np.diag(DEGREES) - A) * ROOTS


def applied(maps):
    layer = nn.SheafLayer(maps, lambda x, laplacian, dropout: laplacian(x)(x))
    return np.reshape(eqx.filter_jit(layer)(GRAPH, X), (2 * N, 3))


def read(scores):
    return np.einsum("vic,ico->vo", X, scores.weight)


def turns(angles, sizes=1):
    """Cayley's rotation for a is by the angle 2 arctan(a/2)."""
    z = sizes * np.exp(2j * np.arctan(angles / 2))
    return np.stack([[z.real, -z.imag], [z.imag, z.real]]).transpose(2, 0, 1)


def test_attention():
    maps = nn.AttentionMaps(2, 3, key=KEY)
    listening, speaking, own, other = read(maps._scores).T
    scores = listening[:, None] + speaking
    alpha = (A + np.eye(N)) * np.exp(np.maximum(scores, 0.2 * scores))
    F = turns(np.tanh(own[:, None] + other).ravel()).reshape(N, N, 2, 2)
    blocks = (alpha / alpha.sum(1, keepdims=True))[..., None, None] * F.mT @ F.swapaxes(0, 1)
    expected = np.eye(2 * N) - blocks.swapaxes(1, 2).reshape(2 * N, 2 * N)
    assert_close(applied(maps), expected @ X.reshape(-1, 3), 1e-5)


@pytest.mark.parametrize("stalk", [1, 3])
def test_attention_and_its_gradient_are_those_of_its_sheaf(stalk):
    """The layer builds no sheaf, so it is compared with the definition, on a graph with a loop."""
    edges, weights = np.r_[EDGES, [(1, 1)]], np.r_[WEIGHTS, 2]
    graph = nn.Graph(so.CellComplex.from_edges(edges, N, weights=weights), X[:, 0])
    maps, x = nn.AttentionMaps(stalk, 6 // stalk, key=KEY), X.reshape(N, stalk, -1)
    (v, u), shares = np.r_[edges, edges[:, ::-1]].T, np.tile(weights, 2)

    def plain(x):
        tail, head = maps.sheaf(graph, x).edge_maps()
        listening, speaking = maps._scores(x)[:, :2].T
        scores = jnp.exp(jax.nn.leaky_relu(listening[:, None] + speaking, 0.2))
        heard = jnp.concatenate([tail.mT @ head, head.mT @ tail]) @ x[u]
        own, alpha = jnp.diag(scores), shares * scores[v, u]
        total = (own[:, None, None] * x).at[v].add(alpha[:, None, None] * heard)
        return x - total / own.at[v].add(alpha)[:, None, None]

    def results(f):
        y, back = jax.vjp(f, x)
        return y, back(y)

    pair = jax.jit(lambda: (results(lambda x: maps(graph, x)(x)), results(plain)))()
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-4), *pair)


def test_attention_averages_whatever_the_weights_of_the_edges():
    A = nn.AttentionMaps.adjacency(so.Sheaf.constant(GRAPH.complex, 2), X[:, 0, 0], X[:, 0, 1])
    assert_close(A(np.ones((N, 2))), np.ones((N, 2)), 1e-5)
    with pytest.raises(ValueError, match="one score for each of the 6 nodes"):
        nn.AttentionMaps.adjacency(so.Sheaf.constant(GRAPH.complex), X[:, 0], X[:, 0, 1])


def test_means_over_a_million_nodes_do_not_drift():
    x = np.resize(np.float32([0.1, 0.3]), (10**6, 1))
    graph = nn.Graph(so.CellComplex.from_edges([(0, 1)], len(x)), x)
    z = eqx.filter_jit(nn.Frame(1, 1, key=KEY).normalized)(graph, x[:, None])
    assert_close(z[:2].ravel(), np.array([-0.1, 0.1]) / np.sqrt(0.01 + 1e-5), 1e-5)
    assert_close(jax.jit(nn.Graph.pool)(graph, x), [[0.2]], 1e-4)


def test_bundle():
    maps, W = nn.BundleMaps(2, 3, time=3.0, key=KEY), np.array([[1, 2], [0, -1]], np.float32)
    maps = eqx.tree_at(lambda m: m.weight, maps, W)
    O = scipy.linalg.block_diag(*turns(read(maps._scores)[:, 0]))
    laplacian = maps.sheaf(GRAPH, X).normalized_laplacian().to_scipy().toarray()
    assert_close(laplacian, O.T @ np.kron(DELTA, I2) @ O, 1e-5)
    heat = scipy.linalg.expm(-3 * laplacian) @ O.T @ np.kron(np.eye(N), W) @ O
    assert_close(applied(maps), (np.eye(2 * N) - heat) @ X.reshape(-1, 3), 2e-4)


def test_cooperative():
    maps = nn.CooperativeMaps(2, 3, key=KEY)
    s, s_angle, t, t_angle = read(maps._scores).T
    S, T = (
        scipy.linalg.block_diag(*turns(a, 1 + np.tanh(r))) for r, a in [(s, s_angle), (t, t_angle)]
    )

    def laplacian(M):
        D = np.kron(np.diag(DEGREES), I2) @ M.T @ M
        root = np.diag((np.diag(D) + 1) ** -0.5)
        return root @ (D - T.T @ np.kron(A, I2) @ S) @ root

    assert_close(applied(maps), laplacian(T) @ laplacian(S) @ X.reshape(-1, 3), 1e-5)
    with pytest.raises(ValueError, match="no single sheaf"):
        nn.SheafLayer(maps, lambda x, laplacian, dropout: x).sheaf(GRAPH, X)


def test_gated():
    maps = nn.GatedMaps(2, 3, key=KEY)
    S, T = (np.diag(1 + np.tanh(read(part).ravel())) for part in (maps._speaking, maps._listening))
    expected = np.eye(2 * N) - T @ np.kron(np.eye(N) - DELTA, I2) @ S
    assert_close(applied(maps), expected @ X.reshape(-1, 3), 1e-5)


def test_averaging_cancels_only_a_true_identity():
    V = so.Sheaf.constant(GRAPH.complex, 2).cochains(0)
    I, M = so.identify(V, V), so.stalkwise(X[:, :, :2], V)
    operators = [I - M, I + M, I - M - M, M - M @ M, 2 * I - M, I + 2 * -M]
    assert [complement(L) is M for L in operators] == [True] + [False] * 5

    def values_and_gradients(update):
        pairs = [jax.vjp(lambda L, x: update(x, lambda _: L, None), L, X) for L in operators]
        return [(y, pullback(X)[1]) for y, pullback in pairs]

    plain = jax.jit(lambda: values_and_gradients(lambda x, laplacian, _: x - laplacian(x)(x)))
    assert_close(jax.jit(lambda: values_and_gradients(average))(), plain(), 1e-5)


def test_directed():
    maps, (tails, heads) = nn.DirectedMaps(2, 3, charge=0.2, key=KEY), EDGES.T
    own, other = np.einsum("vic,sic->sv", X, maps._maps.weight[..., 0])
    d, rows = np.zeros((len(EDGES), N), complex), np.arange(len(EDGES))
    d[rows, tails] = -np.exp(0.4j * np.pi * DIRECTIONS) * np.tanh(own[tails] + other[heads])
    d[rows, heads] = np.tanh(own[heads] + other[tails])
    L = d.conj().T @ np.diag(WEIGHTS) @ d
    root = (np.diag(L).real + 1) ** -0.5
    z = (root[:, None] * L * root) @ (X[:, 0] + 1j * X[:, 1])
    assert_close(applied(maps), np.stack([z.real, z.imag], axis=1).reshape(-1, 3), 1e-5)
    with pytest.raises(ValueError, match="directed=True"):
        maps(nn.Graph(GRAPH.complex, X[:, 0]), X)


@pytest.mark.parametrize("frame", ["residual", "stacked"])
def test_a_network_of_shared_frames_follows_its_formula(frame):
    options = {"maps": "identity", "update": "average", "normalization": "symmetric", "stalk": 1}
    network = nn.GraphNetwork(6, 2, **options, frame=frame, shared=True, layers=3, key=KEY)
    (f,), x = network.frames, np.asarray(network.encoder(X.reshape(N, 6)))

    def normalized(x):
        return (x - x.mean(axis=0)) / np.sqrt(x.var(axis=0) + 1e-5)

    for _ in range(3):
        z = normalized(x)
        y = (z - DELTA @ z) @ f.neighbours + (z @ f.own if frame == "residual" else 0)
        x = (frame == "residual") * x + np.maximum(y, 0) @ f.output
    assert_close(eqx.filter_jit(network)(GRAPH), network.decoder(normalized(x)), 1e-3)


@pytest.mark.parametrize("maps", ["attention", "gated"])
def test_neither_padding_nor_another_graph_changes_values_or_gradients(maps):
    sizes = {"stalk": 2, "channels": 2, "layers": 1}
    network = nn.GraphNetwork(6, 2, maps=maps, update="average", frame="residual", **sizes, key=KEY)
    slope = eqx.filter_jit(eqx.filter_value_and_grad(lambda n, g: (n(g)[:N, 0] ** 3).sum()))
    other = nn.Graph(so.CellComplex.from_edges([(0, 1)]), 9 * X[:2].reshape(2, 6))
    graphs = [[GRAPH]] if maps == "attention" else [[GRAPH, other]]
    batch = nn.Graph.batch(*graphs, num_nodes=10, num_edges=9)
    alone, padded = (
        np.concatenate([np.ravel(a) for a in jax.tree.leaves(slope(network, graph))])
        for graph in (GRAPH, batch)
    )
    assert_close(padded, alone, 1e-3)


def test_padding_does_not_overflow_in_a_deep_network():
    options = {"maps": "identity", "update": "none", "stalk": 1, "shared": True, "layers": 32}
    network = nn.GraphNetwork(6, 2, frame="stacked", **options, key=KEY)
    batch = nn.Graph.batch([GRAPH], num_nodes=10, num_graphs=2)
    assert np.abs(network.values(batch)[-1]).max() < 100


def test_only_the_directed_family_takes_fixed_coordinates():
    options = {"stalk": 2, "channels": 2, "layers": 1, "low_pass": True, "key": KEY}
    (layer,) = nn.GraphNetwork(6, 2, maps="directed", **options).layers
    assert jax.eval_shape(layer.__call__, GRAPH, X.mT).shape == (N, 3, 2)
    for maps in ("attention", "bundle", "cooperative", "gated"):
        with pytest.raises(ValueError, match="low_pass would have no effect"):
            nn.GraphNetwork(6, 2, maps=maps, **options)


def test_a_fit_keeps_its_probabilities_and_its_auc(tmp_path):
    bare = nn.NodeFit(None, 1, 0.5, 1.0, 0.7, {})
    fit = bare._replace(probabilities=np.eye(2) / 3, validation_auc=np.nan, test_auc=0.75)
    so.save(tmp_path / "fit.npz", fit)
    loaded = so.load(tmp_path / "fit.npz", like=bare)
    for same in (loaded, pickle.loads(pickle.dumps(fit)), fit._replace(epoch=2)):
        assert (same.probabilities == np.eye(2) / 3).all()
        assert np.isnan(same.validation_auc) and same.test_auc == 0.75
    assert bare.test_auc is None


def test_the_auc_is_the_mann_whitney_statistic(rng):
    scores, kinds = rng.integers(8, size=200).astype(np.float32), rng.integers(3, size=200)
    u = scipy.stats.mannwhitneyu(scores[kinds == 1], scores[kinds == 0]).statistic
    for auc in (roc_auc, jax.jit(roc_auc)):
        found = auc(scores, kinds == 0, kinds == 1)
        assert found == pytest.approx(u / (kinds == 0).sum() / (kinds == 1).sum())
