"""The search's decisions, on training runs whose validation curves are made up."""

import jax
import numpy as np
import pytest

import sheafops as so
from sheafops.cli.train import _networks, _regression, _report, _runs, _search
from sheafops.nn.internal import DivergedError

DATA = so.nn.homophily_graph(200, num_classes=4, splits=2)


class Scripted(_runs.Runs):
    def __init__(self, data, score):
        super().__init__(data, 0, False)
        self.score, self.seen = score, []

    def train(self, recipe, data, split):
        self.seen.append((recipe, data.train[split], data.validation[split]))
        curve = np.broadcast_to(self.score(recipe), 40)
        history = {"train_loss": curve, "validation_accuracy": curve}
        if data.labels is None:
            history = {"train_loss": curve, "validation_loss": curve}
            return so.nn.GraphFit(None, 1, curve.min(), {}, {}, None, history)
        return so.nn.NodeFit(None, 1, 1.0, curve.max(), np.nan, history)


def chosen(score, data=DATA, scaling=None):
    runs, lines = Scripted(data, score), []
    return _search.search(runs, scaling, lines.append), runs.seen, lines


def test_it_finds_the_frame_the_scaling_the_family_and_the_depth():
    def score(recipe):
        s = recipe.settings
        merits = [s.frame == "stacked", recipe.scaling == "raw", s.maps == "gated", s.layers == 6]
        return 0.4 + 0.1 * sum(merits)

    recipe, _, lines = chosen(score)
    assert score(recipe) == pytest.approx(0.8)
    assert sum(line.endswith("it leads") for line in lines) == 5


def test_neither_a_gain_within_the_noise_nor_one_lucky_epoch_wins():
    lucky = np.r_[0.6, np.full(39, 0.5)]
    for rival in (0.505, lucky):
        recipe, _, _ = chosen(
            lambda r, rival=rival: 0.5 if r.settings.frame == "classic" else rival
        )
        assert recipe.settings.frame == "classic"


def test_epochs_that_are_not_kept_earn_nothing():
    late = np.r_[0.4, np.full(39, 0.9)]
    recipe, _, _ = chosen(lambda r: 0.5 if r.settings.frame == "classic" else late)
    assert recipe.settings.frame == "classic"


def test_every_rival_of_a_model_with_fixed_coordinates_can_be_built():
    data = so.nn.homophily_graph(40, homophily=0.1, splits=1)
    recipe, seen, _ = chosen(lambda _: 0.5, data)
    assert recipe.settings.low_pass and "attention" in {run.settings.maps for run, _, _ in seen}
    for run in {run for run, _, _ in seen}:
        _networks.build(run.network(data), jax.random.key(0))


def test_only_the_first_splits_known_nodes_take_part():
    _, seen, _ = chosen(lambda _: 0.5)
    sizes = np.bincount(DATA.labels[DATA.train[0]])
    assert len({train.tobytes() for _, train, _ in seen}) == 4
    for _, train, validation in seen:
        assert ((train ^ validation) == ~DATA.test[0]).all()
        assert (np.bincount(DATA.labels[train]) == sizes).all()

    labels = np.where(DATA.test[0], (DATA.labels + 1) % 4, DATA.labels)
    other = so.nn.LabeledGraph(DATA.graph, labels, splits=(DATA.train, DATA.validation, DATA.test))
    for ours, theirs in zip(seen, chosen(lambda _: 0.5, other)[1], strict=True):
        assert ours[0] == theirs[0] and (ours[1] == theirs[1]).all()


def test_a_given_scaling_is_kept_and_a_diverging_rival_is_passed_over():
    def score(recipe):
        if recipe.settings.frame == "classic":
            raise DivergedError
        return 0.5

    recipe, seen, lines = chosen(score, scaling="raw")
    assert {run.scaling for run, _, _ in seen} == {"raw"}
    assert recipe.settings.frame == "stacked" and "finite" in lines[0]


def test_a_graph_too_large_for_the_budget_still_gets_a_model(monkeypatch):
    monkeypatch.setattr(_search, "_MOST_BUDGET", 0.0)
    recipe, seen, _ = chosen(lambda _: 0.5)
    assert recipe.settings.frame == "residual" and {run for run, _, _ in seen} == {recipe}


def test_a_regression_on_many_graphs_takes_the_clearly_lower_error():
    graphs = [so.nn.homophily_graph(8, degree=2).graph] * 100
    data = so.nn.GraphCollection(graphs, targets=np.arange(100.0))

    def error(recipe):
        s = recipe.settings
        merits = [s.readout == "sum", s.maps == "gated", 0.02 * (s.layers == 6)]
        return 1e-3 * 0.5 ** sum(merits)

    recipe, seen, lines = chosen(error, data)
    assert "--maps gated" in recipe.flags() and "--readout sum" in recipe.flags()
    assert recipe.settings.layers == 3 and "error 0.0005; it leads" in lines[1]
    assert all(((train ^ validation) == ~data.test[0]).all() for _, train, validation in seen)


def test_the_report_judges_each_target_in_its_own_units():
    each = {"mean": [[9, 9e-20]] * 3, "mlp": [[1, 2e-20]] * 3, "identity": None}
    report = {"test_mae": [[2, 1e-20]] * 3, "baseline_splits": each}
    report["baselines"] = {name: errors and errors[0] for name, errors in each.items()}
    first, *verdicts = _regression.comparison(report, [])
    assert "the MLP 1 / 2e-20, the identity sheaf has no score" in first
    assert verdicts == ["on target 1, the model does not beat the MLP"]


def test_the_report_says_when_the_model_is_no_better():
    each = {"majority": [0.3] * 3, "mlp": [0.7, 0.8, 0.9], "identity": [0.6, 0.85, 0.85]}
    means = {name: np.mean(values) for name, values in each.items()}
    report = {"score": "accuracy", "test_accuracy": [0.7, 0.8, 0.85], "test_mean": 0.783}
    report |= {"baselines": means, "baseline_accuracy": means, "baseline_splits": each}
    assert _report.comparison(report, [])[1:] == [
        "the model does not beat the MLP",
        "its lead over the identity sheaf is within the noise between splits",
    ]
