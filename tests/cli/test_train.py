import dataclasses
import json
import runpy
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import sheafops as so
from sheafops.cli import main
from sheafops.cli.train import _command as _train
from sheafops.cli.train import _recipes
from sheafops.nn.diffusion import _network

DATA = so.nn.homophily_graph(60, noise=0.3)


@pytest.fixture
def path(tmp_path):
    features, edges = DATA.graph.features, DATA.graph.complex.edges
    np.savez(tmp_path / "g.npz", node_features=features, node_labels=DATA.labels, edges=edges)
    return tmp_path / "g.npz"


def train(path, options, *more):
    report = path.with_suffix(".json")
    assert main(["train", str(path), *options.split(), *more, "--json", str(report)]) == 0
    return json.loads(report.read_text())


def test_the_seed_fixes_the_result_and_the_saved_model_loads(path, capsys):
    options, saved = "--maps identity --layers 1 --splits 2 --epochs 30", path.with_name("m.npz")
    report = train(path, options, "--save", str(saved))
    lines = capsys.readouterr().out.splitlines()
    assert f"{100 * np.mean(report['test_accuracy']):.1f} ± " in lines[3]
    assert len(report["test_accuracy"]) == 2 and report["test_mean"] > 0.7
    assert train(path, options) == report
    assert train(path, options, "--seed", "1")["validation_loss"] != report["validation_loss"]

    model, data = eval(lines[-1], {"so": so, "jax": jax}), so.io.read_graph(path)
    logits = eqx.filter_jit(model)(data.graph.normalized())
    best, is_right = report["best_split"], np.argmax(np.asarray(logits), axis=1) == data.labels
    assert is_right[data.test[best]].mean() == report["test_accuracy"][best]


@pytest.mark.parametrize("model", _train.MODELS)
def test_every_model_can_be_rebuilt_from_its_report(tmp_path, model):
    recipe = _recipes.Recipe.of(DATA, {"model": model} | ({} if model == "mlp" else {"layers": 1}))
    network = recipe.build(jax.random.key(1))
    so.save(tmp_path / "m.npz", network)
    loaded = so.load(tmp_path / "m.npz", like=eval(recipe.source(), {"so": so, "jax": jax}))
    assert jax.tree.all(jax.tree.map(np.array_equal, *map(jax.tree.leaves, (loaded, network))))
    assert eqx.filter_eval_shape(loaded, DATA.graph).shape == (60, 2)


def test_the_options_are_the_librarys():
    assert _train._MAPS == _network.MAPS
    assert list(_train._SETTINGS) == [field.name for field in dataclasses.fields(_recipes.Settings)]


@pytest.mark.parametrize(
    ("nodes", "homophily", "preset"),
    [(200, 0.2, "few labels"), (2000, 0.2, "heterophilous"), (200, 0.9, "homophilous")],
)
def test_the_preset_follows_the_data(nodes, homophily, preset):
    assert _recipes.choose_preset(so.nn.homophily_graph(nodes, homophily=homophily)) == preset


def test_lighter_settings_replace_a_preset_that_underfits():
    data = so.nn.homophily_graph(60, noise=0.0, splits=1)
    data = data.with_graph(so.nn.Graph(data.graph.complex, data.graph.features / 10))
    ((recipe, _),) = _recipes.run_splits(data, {"model": "mlp", "epochs": 50}, 0, False)
    assert recipe.preset == "few labels, lighter" and recipe.training["weight_decay"] == 1e-5


@pytest.mark.parametrize(
    "options",
    [
        "--model transformer",
        "--model mlp --stalk 2",
        "--splits 0",
        "--seed -1",
        "--dropout 1",
        "--learning-rate nan",
        "--epochs 0",
        "--channels 0",
        "--maps connection --stalk 17",
        "--json missing/report.json",
        "--save g.npz",
    ],
)
def test_a_mistake_is_one_line(path, capsys, monkeypatch, options):
    monkeypatch.chdir(path.parent)
    assert main(["train", str(path), *options.split()]) == 2
    captured = capsys.readouterr()
    assert not captured.out and captured.err.count("\n") == 1


def test_the_table_example(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "graph_table.py"
    runpy.run_path(str(script))["main"](quick=True, out=tmp_path)
