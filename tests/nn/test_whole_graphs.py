"""Whole graphs: their batches, their trainer, the TUDataset layout and the command."""

import csv
import json

import equinox as eqx
import jax
import numpy as np
import pytest

import sheafops as so
from sheafops import nn
from sheafops.cli import main
from sheafops.nn.data._batches import Batcher

KEY = jax.random.key(0)
SIZES = 3 + np.arange(40) % 5
VALUES = np.random.default_rng(0).normal(size=40)
TRACES = []


def path(nodes, value, **options):
    K = so.CellComplex.from_edges([(i, i + 1) for i in range(nodes - 1)], nodes, **options)
    features = np.column_stack([np.full(nodes, value), np.arange(nodes) % 2])
    return nn.Graph(K, features, directions=(-1) ** np.arange(nodes - 1))


@pytest.fixture(scope="module")
def graphs():
    return list(map(path, SIZES, VALUES))


class Linear(eqx.Module):
    weight: jax.Array

    def __call__(self, batch, *, key=None):
        TRACES.append(batch.features.shape)
        return batch.pool(batch.features) @ self.weight[:2] + self.weight[2:]


def test_batches_equal_those_of_graph_batch_and_a_giant_has_its_own_shape(graphs):
    special = [path(4, 1.0, weights=[1, 2, 3]), path(1, 2.0), path(500, 3.0)]
    every = [graph.with_connection(1) for graph in graphs[:20] + special]
    order = np.random.default_rng(0).permutation(len(every))
    batches = list(Batcher(nn.Graph.batch(every, num_nodes=700, num_edges=700), 4)(order))
    assert sorted(np.concatenate([chosen for chosen, _ in batches])) == sorted(order)
    shapes = [(b.complex.num_cells(0), b.complex.num_cells(1), b.num_graphs) for _, b in batches]
    assert len(set(shapes)) == 2 and sorted(shapes)[-2][0] < 30
    for (chosen, batch), (n, m, g) in zip(batches, shapes, strict=True):
        plain = nn.Graph.batch([every[i] for i in chosen], num_nodes=n, num_edges=m, num_graphs=g)
        assert jax.tree.structure(batch) == jax.tree.structure(plain)
        jax.tree.map(np.testing.assert_array_equal, batch, plain)


def test_regression_finds_a_linear_law_in_any_units_and_compiles_once(graphs):
    targets = np.column_stack([5000 + 300 * VALUES, -1e-3 * VALUES])
    data, before = nn.GraphCollection(graphs, targets=targets), len(TRACES)
    options = {"batch_size": 8, "learning_rate": 0.2, "epochs": 60, "key": KEY}
    fit = nn.fit_graphs(Linear(jax.numpy.zeros((3, 2))), data, **options)
    assert (fit.test["mae"] < [1, 1e-5]).all()
    assert fit.epoch == fit.history["validation_loss"].argmin() + 1

    changed = nn.GraphCollection(graphs, targets=targets + 7 * data.test[0][:, None])
    again = nn.fit_graphs(Linear(jax.numpy.zeros((3, 2))), changed, **options)
    np.testing.assert_array_equal(again.predictions, fit.predictions)
    np.testing.assert_allclose(again.test["mae"][1], 7, 1e-4)
    assert len(TRACES) - before == 2  # Once to train and once to predict.
    np.testing.assert_allclose(eqx.filter_jit(fit.model)(data.graph), fit.predictions, 1e-4, 1e-8)


def test_classes_early_stopping_and_the_loss(graphs):
    data = nn.GraphCollection(graphs, labels=np.where(VALUES > 0, 1, -1))
    assert data.class_names == (-1, 1) and data.train.sum(axis=1).tolist() == [32] * 10
    options = {"batch_size": 8, "learning_rate": 0.05, "monitor": "accuracy", "key": KEY}
    fit = nn.fit_graphs(Linear(jax.numpy.zeros((3, 2))), data, patience=5, **options)
    assert len(fit.history["train_loss"]) == fit.epoch + 5 and fit.validation["accuracy"] == 1
    right = fit.predictions[np.arange(40), data.labels]
    odds = [fit.predictions[data.test[0] & (data.labels == k), 1] for k in (0, 1)]
    auc = (odds[1][:, None] > odds[0]).mean()
    assert fit.test == {"accuracy": (right > 0.5)[data.test[0]].mean(), "auc": auc}
    assert fit.validation_loss == pytest.approx(-np.log(right[data.validation[0]]).mean())
    options |= {"batch_size": 8, "learning_rate": 1e-9, "epochs": 1}
    uneven = nn.GraphCollection(graphs, labels=data.labels, splits=np.eye(3)[[0] * 38 + [1, 2]].T)
    still = nn.fit_graphs(Linear(jax.numpy.zeros((3, 2))), uneven, **options)
    assert still.history["train_loss"][0] == pytest.approx(np.log(2))


def test_two_classes_are_selected_and_scored_by_their_auc(graphs):
    labels = VALUES + np.sin(np.arange(40)) > 0
    splits = np.eye(3)[np.arange(40) % 3].T
    data, model = nn.GraphCollection(graphs, labels=labels, splits=splits), jax.numpy.zeros((3, 2))
    options = {"batch_size": 8, "learning_rate": 0.05, "monitor": "auc", "epochs": 9, "key": KEY}
    fit = nn.fit_graphs(Linear(model), data, **options)
    history = fit.history
    assert fit.epoch == (history["validation_auc"] - history["validation_loss"] / 50).argmax() + 1
    for scores, mask in ((fit.validation, data.validation[0]), (fit.test, data.test[0])):
        pairs = fit.predictions[mask & labels, 1][:, None] > fit.predictions[mask & ~labels, 1]
        assert 1 > scores["auc"] == pytest.approx(pairs.mean())
    with pytest.raises(ValueError, match="two classes, not 3"):
        nn.fit_graphs(Linear(model), nn.GraphCollection(graphs, labels=SIZES % 3), **options)


@pytest.mark.parametrize(
    ("message", "goals"),
    [
        ("either labels", {}),
        ("as targets", {"labels": VALUES}),
        ("no label", {"labels": [None] + [0, 1, 2] * 13}),
        ("finite", {"targets": VALUES * np.inf}),
        ("shape", {"targets": VALUES[1:]}),
        ("readout", {"targets": VALUES}),
    ],
)
def test_mistakes(graphs, message, goals):
    with pytest.raises(ValueError, match=message):
        data = nn.GraphCollection(graphs, **goals)
        nn.fit_graphs(nn.GraphNetwork(2, 1, layers=0, key=KEY), data, key=KEY)


FILES = {"A": "1,3 3,1 2,4 4,5", "graph_indicator": "1 2 1 2 2 3", "graph_labels": "1 -1 1"}


def folder(path, files):
    for name, rows in files.items():
        if rows is not None:
            (path / f"DS_{name}.txt").write_text(rows.replace(" ", "\r\n").replace(",", ", "))
    return path


def test_the_layout_with_and_without_features(tmp_path):
    data = so.io.read_graphs(folder(tmp_path, FILES))
    assert [g.complex.edges.tolist() for g in data] == [[[0, 1]], [[0, 1], [1, 2]], []]
    assert np.asarray(data[1].features)[:, :32].argmax(axis=1).tolist() == [1, 2, 1]
    assert (data.labels.tolist(), data.class_names) == ([1, 0, 1], (-1, 1))
    more = {"node_labels": "7 7 9 9 7 9", "node_attributes": ".5 1 2 3 4 5", "edge_labels": "0"}
    folder(tmp_path, more | {"graph_attributes": "1,2 3,4 5,6"})
    with pytest.warns(UserWarning, match="edge_labels"):
        data = so.io.read_graphs(tmp_path, task="regression")
    assert data[0].features.tolist() == [[0.5, 1, 0], [2, 0, 1]]
    assert data.targets.tolist() == [[1, 2], [3, 4], [5, 6]]
    with pytest.raises(ValueError, match="read_graphs"):
        so.io.read_graph(tmp_path)


@pytest.mark.parametrize(
    ("message", "files"),
    [
        ("both.*task", {"graph_attributes": "1 2 3"}),
        ("regression", {"graph_labels": "0.5 1 2"}),
        ("may be amounts", {"graph_labels": "17 40 23"}),
        ("nothing to predict", {"graph_labels": None}),
        ("2 lines for 3 graphs", {"graph_labels": "0 1"}),
        ("2 lines for 6 nodes", {"node_labels": "0 1"}),
        ("names node 0", {"A": "0,2"}),
        ("different graphs", {"A": "1,2"}),
        ("line 2", {"A": "1,3 3"}),
        ("DS_A.txt.*no such file", {"A": None}),
        ("skip none", {"graph_indicator": "1 1 1 3 3 4"}),
    ],
)
def test_bad_folders(tmp_path, message, files):
    with pytest.raises(ValueError, match=message):
        so.io.read_graphs(folder(tmp_path, FILES | files))


@pytest.mark.parametrize("task", ["classification", "regression"])
def test_the_command_reports_and_its_saved_model_takes_the_graphs_as_read(tmp_path, capsys, task):
    files = {
        "A": " ".join(f"{2 * i + 1},{2 * i + 2}" for i in range(40)),
        "graph_indicator": " ".join(map(str, np.repeat(range(1, 41), 2))),
        "node_attributes": " ".join(map(str, np.repeat(200 + 50 * VALUES, 2))),
        "graph_labels": " ".join(str(int(value > 0.3)) for value in VALUES),
        "graph_attributes": " ".join(map(str, 90 + 10 * VALUES)),
    }
    outputs = {name: str(tmp_path / name) for name in ("json", "save", "predict")}
    words = ["train", str(folder(tmp_path, files)), "--splits=2", f"--task={task}", "--model=mlp"]
    words += ["--no-baselines"] * (task == "classification")
    words += ["--epochs=40", "--quiet", *(f"--{name}={path}" for name, path in outputs.items())]
    assert main([*words, "--directed"]) == 2
    assert "--directed does not apply" in capsys.readouterr().err
    assert main(words) == 0
    report, data = (
        json.loads((tmp_path / "json").read_text()),
        so.io.read_graphs(tmp_path, task=task, splits=2),
    )
    assert (report["task"], report["best_split"]) == (task, np.argmin(report["validation_loss"]))
    model = so.load(outputs["save"], like=eval(report["like"]))
    values = np.asarray(eqx.filter_jit(model)(data.graph))
    rows = list(csv.DictReader((tmp_path / "predict").read_text().splitlines()))
    predicted, splits = (
        [float(row["prediction"]) for row in rows],
        zip(data.train, data.test, strict=True),
    )
    if task == "regression":
        np.testing.assert_allclose(values[:, 0], predicted, 1e-5)
        errors = [abs(data.targets[b] - data.targets[a].mean()).mean() for a, b in splits]
        assert report["baselines"]["mean"] == pytest.approx(np.mean(errors))
        assert report["baselines"]["mlp"] == report["test_mean"] < np.mean(errors) / 3
        assert report["test_mean"] != report["baselines"]["identity"] < np.mean(errors)
    else:
        assert values.argmax(axis=1).tolist() == predicted and report["test_auc"] == [1, 1]
        shares = [
            (data.labels[b] == np.bincount(data.labels[a]).argmax()).mean() for a, b in splits
        ]
        assert report["baseline_accuracy"]["majority"] == pytest.approx(np.mean(shares))
    result, _, _ = capsys.readouterr().out.splitlines()
    assert f"baselines: the {'mean' if task == 'regression' else 'commonest class'} " in result
    assert ("ROC AUC 100.0" in result) == (task == "classification")
