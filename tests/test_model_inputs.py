"""What models, norms, clouds and pictures make of unusual numbers and ordinary mistakes."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from matplotlib.figure import Figure
from specimens import POINTS, SIGNAL, VECTOR, ellipse, graph

import sheafops as so
from sheafops import finsler, nn, plot
from sheafops.finsler.manifolds import Sphere

KEY = jax.random.key(0)
BIG = np.array([2**32 + 3, 4])
GRAPH, UPDATE = graph(), nn.SheafDiffusion(2, 2, key=KEY)
LAYER = nn.SheafLayer(nn.IdentityMaps(), UPDATE)
REPEATS = scipy.sparse.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])), shape=(4, 1))


def axes():
    return Figure().subplots()


def in_time(times, t):
    return finsler.Network([finsler.Lp(2), finsler.Lp(3)], times=times).norm_at(t).p


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: finsler.Euclidean()(BIG), 2**32),
        (lambda: finsler.Euclidean()([2**70, 0]), 2.0**70),
        (lambda: nn.PLaplacian(2)(BIG), 2.0**63),
        (lambda: nn.BoundedConfidence()(np.nan), np.nan),
        (lambda: in_time([1_700_000_000, 1_700_000_010], 1_700_000_005), 2.5),
        (lambda: GRAPH.pool(np.full(4, 100, np.int8), "sum"), 400),
        (lambda: GRAPH.pool(np.full(4, 2**40)), 2**40),
        (lambda: GRAPH.pool(np.array([True, False, True, True])), 0.75),
        (lambda: GRAPH.pool(np.full(4, 3e4, np.float16)), 3e4),
        (lambda: nn.Graph(GRAPH.complex, REPEATS).features[0], 200),
        (lambda: nn.Graph(GRAPH.complex, BCOO.fromdense(jnp.eye(4), nse=6)).features, np.eye(4)),
        (lambda: nn.LabeledGraph(GRAPH, np.ma.masked_equal([0, 1, 1, 9], 9)).labels, [0, 1, 1, -1]),
    ],
)
def test_values_are_kept(call, expected):
    np.testing.assert_allclose(call(), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LAYER(GRAPH, 1j * SIGNAL), "real"),
        (lambda: nn.SheafLayer(lambda g, x: (1j * np.ones(4),) * 2, UPDATE)(GRAPH, SIGNAL), "real"),
        (lambda: nn.Gradient(lambda x: 1j * x.sum())(VECTOR), "real"),
        (lambda: nn.PLaplacian(3)(VECTOR, 3 + 1j), "real"),
        (lambda: finsler.Norm.from_function(lambda x: 1j * x[0])(VECTOR), "real"),
        (lambda: finsler.PointCloud(POINTS, epsilon=np.complex64(1 + 1j)), "epsilon"),
        (lambda: Sphere().laplacian(jnp.sum, np.array([[1 + 1j, 0, 0]])), "real"),
        (lambda: Sphere().heat_kernel([1 + 1j, 0, 0], [[1, 0, 0]], 1), "real"),
        (lambda: plot.unit_ball(lambda x: (1 + 1j) * x, ax=axes()), "real"),
        (lambda: finsler.Norm.from_function(ellipse, params=BIG), "too large"),
        (lambda: finsler.PointCloud(POINTS.astype(int) + 2**60), "too large"),
        (lambda: plot.field(POINTS, np.arange(16) + 2**60, ax=axes()), "too large"),
        (lambda: GRAPH.pool(np.full(4, 2**32), "max"), "too large"),
        (lambda: GRAPH.pool(np.full(4, 2**30), "sum"), "too large"),
        (lambda: nn.GraphNetwork(3, 2, key=0), "random key"),
        (lambda: nn.LearnedMaps("general", 2, 2, key=None), "random key"),
        (lambda: nn.GraphNetwork(3, 2, update=nn.IdentityMaps(), key=KEY), r"update\(x, lap"),
        (lambda: nn.SheafLayer(UPDATE, nn.IdentityMaps()), r"maps\(graph, x\)"),
        (lambda: nn.SheafDiffusion(2, 2, activation="relu", key=KEY), "activation"),
        (lambda: nn.SheafFlow(2, 2, solver=diffrax.Kvaerno3(), key=KEY), "implicit"),
        (lambda: nn.fit_nodes(nn.GraphNetwork, None, key=KEY), "the class GraphNetwork"),
        (lambda: Sphere(None), "length"),
        (lambda: Sphere().sample(3, seed=KEY), "seed"),
        (lambda: plot.spectrum([1, 2], ax=axes(), colour="red"), "colour"),
        (lambda: plot.diffusion(POINTS, [POINTS[:, 0]], [0], color="red"), "no option color"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_features_that_float32_would_flatten_give_a_warning():
    with pytest.warns(UserWarning, match="feature 0 varies by only 3 "):
        nn.Graph(GRAPH.complex, 1_700_000_000 + np.arange(4)[:, None])


@pytest.mark.parametrize(
    ("J", "matrix"),
    [
        (nn.Tied(2, 4, key=KEY), np.eye(2)),
        (
            nn.Tied(2, 4, functools.partial(jax.nn.leaky_relu, negative_slope=0.5), key=KEY),
            np.eye(2),
        ),
        (nn.Tied(2, 4, jnp.tanh, key=KEY), np.eye(2) / np.tanh(1)),
        (finsler.NeuralNorm(2, 4, key=KEY).legendre, np.eye(2)),
        (finsler.Norm.from_function(ellipse).legendre, np.diag([1, 4])),
    ],
)
def test_the_derivative_at_zero_where_there_is_one(J, matrix):
    both = jax.jit(lambda x: (jax.jacfwd(J)(x), jax.jacrev(J)(x)))(jnp.zeros(2))
    np.testing.assert_allclose(both, [matrix, matrix], atol=1e-5)


def test_a_data_set_with_sparse_features_is_saved(tmp_path):
    def data(features, labels):
        return nn.LabeledGraph(nn.Graph(GRAPH.complex, scipy.sparse.csr_array(features)), labels)

    features = np.array([[0, 2, 3], [0, 0, 0], [4, 0, 0], [0, 0, 0]])
    saved = data(features, [0, 1, 1, 0])
    so.save(tmp_path / "data", saved)
    loaded = so.load(tmp_path / "data", like=data(np.eye(4, 3), [1, 0, 0, 0]))
    np.testing.assert_array_equal(loaded.graph.features, features)
    np.testing.assert_array_equal(loaded.graph._features.T.apply(np.eye(4)), features.T)
    np.testing.assert_array_equal(loaded.labels, saved.labels)
    np.testing.assert_array_equal(loaded.test, saved.test)


def test_a_template_must_have_the_saved_activation(tmp_path):
    def tied(slope):
        return nn.Tied(2, 4, functools.partial(jax.nn.leaky_relu, negative_slope=slope), key=KEY)

    so.save(tmp_path / "tied", tied(0.1))
    so.load(tmp_path / "tied", like=tied(0.1))
    with pytest.raises(ValueError, match="negative_slope"):
        so.load(tmp_path / "tied", like=tied(0.5))
