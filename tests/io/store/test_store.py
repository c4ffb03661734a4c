"""Saved objects come back whole, and models only into the right template."""

import collections
import functools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pytest
from builders import ragged_maps, random_sheaf

import sheafops as so
from sheafops import finsler

FIXTURES = Path(__file__).parents[2] / "fixtures"
LABELS = [
    *(-7, 2**80, "é\n\udc80", "", 0.1, float("inf"), b"\x00\xff", None, True, 1j, ()),
    *((1, ("a", (None, 2.5))), frozenset({1, "b", (2,)}), (np.int16(3), np.float32(0.1))),
]


@pytest.fixture
def again(tmp_path):
    def again(obj, like=None):
        so.save(tmp_path / "saved", obj)
        assert list(tmp_path.iterdir()) == [tmp_path / "saved"]
        return so.load(tmp_path / "saved", like=like)

    return again


def assert_same(a, b):
    (ours, tree), (theirs, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    assert tree == other
    for x, y in zip(ours, theirs, strict=True):
        assert getattr(x, "dtype", type(x)) == getattr(y, "dtype", type(y))
        assert np.array_equal(x, y)


class Model(eqx.Module):
    mlp: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    extra: object
    steps: int = eqx.field(static=True)


@functools.cache
def mlp_shapes(width, activation):
    return eqx.filter_eval_shape(eqx.nn.MLP, 2, 2, width, 1, activation, key=jax.random.key(0))


def model(seed=0, width=3, activation=jax.nn.relu, p=0.5, extra=None, steps=2):
    shapes = mlp_shapes(width, activation)
    rng = np.random.default_rng(seed)

    def fill(leaf):
        is_array = isinstance(leaf, jax.ShapeDtypeStruct)
        return jax.device_put(rng.normal(size=leaf.shape).astype(leaf.dtype)) if is_array else leaf

    return Model(jax.tree.map(fill, shapes), eqx.nn.Dropout(p), extra, steps)


@pytest.mark.parametrize(
    "build",
    [
        lambda: so.CellComplex.from_edges([], 0),
        lambda: so.CellComplex.from_edges([(0, 0), (2, 1), (2, 1)], 5, weights=[1, 0, 2.5]),
        lambda: so.CellComplex.from_simplices([(5, 6, 7, 9), (9, 11)]),
        lambda: so.CellComplex.from_polygons(["abcd", "dce", "aebfcg", "abab"]),
        lambda: so.CellComplex.from_polygons([]),
        lambda: so.CellComplex.from_networkx(nx.complete_graph([3, 1, 2, 0, 4]), max_dim=3),
    ],
)
def test_complexes_and_their_constant_sheaves(again, build):
    K = build()
    for obj in (K, so.Sheaf.constant(K), so.Sheaf.constant(K, 0), so.Cosheaf.constant(K, 2)):
        assert_same(again(obj), obj)


def test_labels_keep_their_types(again):
    K = so.CellComplex.from_simplices([[label] for label in LABELS])
    labels = again(K).labels
    assert labels == LABELS
    assert [type(x) for x in (*labels, *labels[-1])] == [type(x) for x in (*LABELS, *LABELS[-1])]


@pytest.mark.parametrize(
    "label", [object(), collections.namedtuple("Point", "x")(1), (1, range(2))]
)
def test_other_labels_are_refused_before_writing(tmp_path, label):
    with pytest.raises(ValueError, match=r"label of node 1.*type (object|Point|range)"):
        so.save(tmp_path / "K", so.CellComplex.from_networkx(nx.path_graph([0, label])))
    assert not list(tmp_path.iterdir())


def test_sheaves_and_cosheaves(again, rng):
    K = so.CellComplex.from_simplices(["abc", "cd", "de"])
    ragged = so.Sheaf.from_maps(K, ragged_maps(rng, K), name="R")
    F = random_sheaf(rng)[0]
    half = np.ones((60, 2), jnp.bfloat16)
    for sheaf in (
        ragged,
        ragged.with_weights({0: rng.random(5) + 1, 2: rng.random(1) + 1}),
        F.with_weights({0: rng.random((30, 3)) + 1, 1: rng.random(60) + 1}),
        so.Sheaf.from_edge_maps(F.complex, half, half),
    ):
        assert_same(again(sheaf), sheaf)
        assert again(sheaf).cochains(1) == sheaf.cochains(1)
        assert again(sheaf.dual).chains(0) == sheaf.dual.chains(0)


def test_a_trained_sheaf_and_its_optimiser_state(again, rng):
    K = so.CellComplex.from_simplices(["abc"])
    start = so.Sheaf.constant(K).with_weights({1: [1.0, 2.0, 3.0]})

    def moved(tree):
        return jax.tree.map(lambda a: a + rng.random(a.shape, np.float32), tree)

    floats, rest = eqx.partition(start, eqx.is_inexact_array)
    trained = eqx.combine(moved(floats), rest)
    state = optax.TraceState(moved(floats))
    loaded = again((trained, state), like=(start, optax.TraceState(floats)))
    assert_same(loaded, (trained, state))
    assert loaded[0].cochains(0) == trained.cochains(0) == again(trained).cochains(0)
    for broken, message in (
        (eqx.tree_at(lambda F: F._scales[1], start, -np.ones(3)), "must be positive"),
        (floats, "filtered out"),
        (rest, "filtered out"),
    ):
        with pytest.raises(ValueError, match=message):
            again(broken)


def test_clouds(again, rng):
    points = rng.random((60, 2)) + np.array([600000, 0])
    cloud = finsler.PointCloud(points, epsilon=0.2, kernel="bump", period=[None, 1.0])

    class Holder(eqx.Module):
        leaf: finsler.PointCloud
        static: finsler.PointCloud = eqx.field(static=True)

    other = finsler.PointCloud(rng.random((60, 2)))
    held = again(Holder(cloud, cloud), like=Holder(other, other))
    for loaded in (again(cloud), held.leaf, held.static):
        assert np.array_equal(loaded.points, points)
        assert repr(loaded) == repr(cloud)


def test_every_kind_of_leaf(again):
    def extra(n):
        return {
            "half": jax.device_put(np.full(3, n + 0.5, jnp.bfloat16)),
            "host": np.full((2, 3), n + 0.1).T,
            "a.b": [n, str(n), np.float32(n), float(n), None, jax.device_put(np.bool_(n))],
            "a": {"b": np.zeros((0, 2), np.complex64)},
            "numbered": {1: n, 2: jax.tree_util.Partial(jnp.add, n)},
        }

    saved = eqx.nn.inference_mode(model(1, p=0.25, extra=extra(1)))
    like = model(2, extra=extra(0))
    assert_same(again(saved, like), saved)
    assert_same(again(saved, eqx.filter_eval_shape(lambda: like)), saved)
    assert type(again(saved, like).extra["host"]) is np.ndarray


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_random_keys(again, generator):
    key = jax.random.key(3, impl=generator)
    loaded = again({"key": key}, like={"key": jax.random.key(0)})["key"]
    assert loaded.dtype == key.dtype
    assert np.array_equal(jax.random.key_data(loaded), jax.random.key_data(key))


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (lambda: None, "holds a model .'Model'.*like="),
        (lambda: model().mlp, "model is Model in the file but MLP"),
        (lambda: model(width=4), r"model.mlp.width_size is 3 in the file but 4"),
        (lambda: model(steps=3), "setting model.steps is 2 in the file but 3"),
        (
            lambda: model(activation=jnp.tanh, extra=np.ones(2)),
            "activation is relu in the file but tanh",
        ),
        (lambda: model(activation=functools.partial(jax.nn.relu), extra=np.ones(2)), "but partial"),
        (lambda: model(), "the file has model.extra but `like` does not"),
        (lambda: model(extra=[np.ones(2)]), r"`like` has model.extra\[0\] but the file"),
        (lambda: model(extra=np.ones(3)), r"extra is floats of shape \(2,\).*shape \(3,\)"),
        (lambda: model(extra=np.ones(2, int)), "but integers"),
        (lambda: model(extra=1.0), "but a float"),
    ],
)
def test_the_wrong_template_is_refused(again, like, message):
    with pytest.raises(ValueError, match=message):
        again(model(extra=np.ones(2)), like())


def test_a_template_of_another_kind_or_size_is_refused(again, rng):
    F, G = random_sheaf(rng)[0], random_sheaf(rng, q=2)[0]
    for saved, like in ((F, G), (F, F.dual), (F, model()), ([F], [G]), ([F], [F.complex])):
        with pytest.raises(ValueError, match="is a Sheaf on"):
            again(saved, like)


def test_a_class_may_move_to_another_module(again):
    classes = [collections.namedtuple("Net", "w", module=name) for name in ("a._old", "a._new")]
    assert again(classes[0](1.5), like=classes[1](0.0)) == classes[1](1.5)


def test_what_has_no_stored_form_is_refused(again, rng):
    class Plain:
        def __init__(self):
            self.weight = np.ones(2)

        def __call__(self, x):
            return self.weight @ x

    F = random_sheaf(rng)[0]
    for obj, message in (
        (Plain(), "state of a Plain cannot be stored"),
        ({"L": F.laplacian()}, r'model\["L"\] is an operator'),
        ([nx.Graph()], r"model\[0\].*type Graph"),
        ([np.array(["a"])], "cannot be stored"),
        (None, "is None"),
    ):
        with pytest.raises(ValueError, match=message):
            again(obj)
    for obj in (F, [np.ones(2)]):
        with pytest.raises(ValueError, match="traced"):
            jax.eval_shape(again, obj)


def test_double_precision(tmp_path, x64):
    F = so.Sheaf.from_edge_maps(so.CellComplex.from_edges([(0, 1)]), [0.1], [0.2])
    so.save(tmp_path / "F", F)
    assert_same(so.load(tmp_path / "F"), F)
    for name, value in (("small", 0.1), ("large", 1e300), ("long", 2**40)):
        so.save(tmp_path / name, [jax.device_put(np.array(value))])
    jax.config.update("jax_enable_x64", False)
    assert so.load(tmp_path / "F").edge_maps()[0] == np.float32(0.1)
    assert so.load(tmp_path / "small", like=[0.0])[0].dtype == np.float32
    for name in ("large", "long"):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            so.load(tmp_path / name, like=[0.0])


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    so.save(tmp_path / "file", [np.ones(2)])
    before = (tmp_path / "file").read_bytes()

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        so.save(tmp_path / "file", [np.zeros(2)])
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]
    assert (tmp_path / "file").read_bytes() == before


def test_files_of_version_1():
    """These files are never regenerated: they stand for the ones that users have."""
    K = so.load(FIXTURES / "v1-complex.npz")
    assert K.labels == ["a", (1, 2.5), None, b"z", frozenset({7})]
    assert [K.num_cells(k) for k in range(4)] == [5, 7, 4, 1]
    assert K.weights.tolist() == [1, 2, 3, 4, 5, 6, 7]

    F = so.load(FIXTURES / "v1-sheaf.npz")
    assert F.name == "R"
    assert F.d().to_scipy().toarray().tolist() == [[-1, -2, 3], [0, 0, -4], [0, 0, -5]]
    assert F.cochains(0).weights.tolist() == [2, 4, 1]

    C = so.load(FIXTURES / "v1-cosheaf.npz")
    assert C.boundary().to_scipy().toarray().tolist() == [[-1], [-2], [3], [4]]
    assert (C.name, C.chains(1).weights.tolist()) == ("C", [[4]])

    cloud = so.load(FIXTURES / "v1-cloud.npz")
    assert cloud.points.tolist() == [[i / 8] for i in range(8)]
    assert (cloud.epsilon, cloud.kernel, cloud.period) == (0.1, "wendland", (1.0,))

    extra = {"sheaf": F, "key": jax.random.key(0), "half": np.zeros(2), "step": 0}
    extra["act"] = functools.partial(jax.nn.leaky_relu, negative_slope=0.5)
    loaded = so.load(FIXTURES / "v1-model.npz", like=model(extra=extra))
    assert loaded.mlp.layers[0].weight.tolist() == [[0, 1], [2, 3], [4, 5]]
    assert (loaded.dropout.p, loaded.extra["step"]) == (0.25, 12)
    assert loaded.extra["half"].dtype == jnp.bfloat16
    assert loaded.extra["half"].tolist() == [1.5, -2]
    assert jax.random.key_data(loaded.extra["key"]).tolist() == [0, 42]
    assert loaded.extra["sheaf"].restriction("x", ("x", "y")).tolist() == [[2, 4]]
