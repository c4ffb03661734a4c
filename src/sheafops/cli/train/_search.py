"""Choosing a recipe from the training and validation nodes, or graphs, of the first split.

One recipe leads at any time. Each step proposes a rival that differs from it in one respect, and
the rival takes over if it is clearly better. The work is bounded by an estimate that depends on
sizes alone, and not by the clock, so that a seed always gives the same choice.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from sheafops.cli.train._costs import Costs
from sheafops.cli.train._networks import Options
from sheafops.cli.train._presets import Data, Settings
from sheafops.cli.train._recipes import Recipe
from sheafops.cli.train._runs import Fit, Runs
from sheafops.nn import GraphCollection, LabeledGraph
from sheafops.nn.internal import DivergedError

# The classic presets regularise heavily, which some graphs do better without.
_LIGHTER = {"dropout": 0.2, "input_dropout": 0.2, "weight_decay": 1e-5}
# With few labels, fixed coordinates stand in for depth.
_SHALLOW: Options = {
    "maps": "diagonal",
    "layers": 2,
    "channels": 32,
    "pooled": False,
    "low_pass": True,
    "high_pass": True,
    "weight_decay": 7e-4,
    "epochs": 500,
}
# Few validation nodes are dealt again, up to this many times, until this many have been scored.
_MOST_DEALS, _ENOUGH_NODES = 4, 1000
# The deals together hold at most this many nodes, unless there is only one.
_MOST_DEALT = 40_000
# A score is the best mean over this many epochs in a row, since the best single one is luck.
_WINDOW = 15

# Work is counted in seconds of one processor core.
_LEAST_BUDGET, _MOST_BUDGET, _BUDGET_PER_NODE = 75.0, 330.0, 0.025


def lightened(runs: Runs, recipe: Recipe, given: Options) -> Recipe:
    """A classic preset, or a lighter one if that gains two standard errors in validation loss."""
    fit = runs.fit(recipe, 0)
    if recipe.settings.frame != "classic" or given.keys() & _LIGHTER.keys():
        return recipe
    rival, margin = _lighter(recipe), 1 + 2 / math.sqrt(runs.data.validation[0].sum())
    with suppress(DivergedError):
        if runs.fit(rival, 0).validation_loss * margin < fit.validation_loss:
            return rival
    return recipe


def _lighter(recipe: Recipe) -> Recipe:
    rates = {name: min(getattr(recipe.settings, name), most) for name, most in _LIGHTER.items()}
    return dataclasses.replace(recipe.changed(**rates), preset=f"{recipe.preset}, lighter")


def search(runs: Runs, scaling: str | None, say: Callable[[str], None]) -> Recipe:
    """The best recipe that the budget finds. A `scaling` that is given is not varied."""
    contest = _Contest(runs, scaling, say)
    rivals = _graph_rivals if isinstance(runs.data, GraphCollection) else _node_rivals
    for rival in rivals(runs, scaling, lambda: contest.leader):
        contest.enter(rival)
    return contest.leader


def _node_rivals(runs: Runs, scaling: str | None, leader: Callable[[], Recipe]) -> Iterator[Recipe]:
    """Frames, then scalings, families and sizes. Costly families come last."""
    data = runs.data
    scalings = (
        ["raw", "normalized"] if runs.columns.is_trivial else ["standardized", "raw", "normalized"]
    )
    scalings = scalings if scaling is None else [scaling]
    classic = Recipe.of(data, {}, scalings[-1])
    if classic.preset == "few labels":
        yield classic.changed(**_SHALLOW)
    yield classic
    for options in ({"frame": "stacked"}, {"frame": "residual"}, {"shared": True}):
        yield Recipe.of(data, options, scalings[0])
    for other in [other for other in scalings if other != leader().scaling]:
        yield dataclasses.replace(leader(), scaling=other)
    if data.graph.directions is not None and np.any(data.graph.directions):
        residual = Recipe.of(data, {"frame": "residual"}, leader().scaling)
        yield (residual if leader().settings.frame == "classic" else leader()).with_maps("directed")
    if leader().settings.frame == "classic":
        yield _lighter(leader())
    else:
        yield leader().with_maps("gated")
    if leader().settings.shared:  # It has so few weights that both can grow at once.
        yield _larger(leader(), deeper=1.5, wider=1.5)
    elif leader().settings.frame != "classic" or leader().settings.layers <= 2:
        yield _larger(leader(), deeper=2)  # The classic frame bears no more than four layers.
    if leader().preset == "residual":
        yield _larger(leader(), wider=2)
    for maps in ("attention", "cooperative", "bundle"):
        yield leader().with_maps(maps)


def _graph_rivals(
    runs: Runs, scaling: str | None, leader: Callable[[], Recipe]
) -> Iterator[Recipe]:
    """Readouts, then the other frame, the other scaling, families and depth."""
    yield Recipe.of(runs.data, {"frame": "residual"}, scaling or "standardized")
    for readout in ("sum", "max"):
        yield leader().changed(readout=readout)
    yield Recipe.of(runs.data, {"readout": leader().settings.readout}, leader().scaling)
    if scaling is None and not runs.columns.is_trivial:
        yield dataclasses.replace(leader(), scaling="raw")
    if leader().settings.frame != "classic":
        yield leader().with_maps("gated")
    yield _larger(leader(), deeper=2)
    yield leader().with_maps("attention")


def _larger(recipe: Recipe, deeper: float = 1, wider: float = 1) -> Recipe:
    s, side = recipe.settings, "stalk" if recipe.settings.maps == "gated" else "channels"
    return recipe.changed(layers=int(deeper * s.layers), **{side: int(wider * getattr(s, side))})


class _Contest:
    def __init__(self, runs: Runs, scaling: str | None, say: Callable[[str], None]) -> None:
        self._runs, self._say, data = runs, say, runs.data
        self._size, self._costs = int(data.validation[0].sum()), Costs(data)
        nodes = self._costs.nodes
        deals = min(math.ceil(_ENOUGH_NODES / self._size), _MOST_DEALS, _MOST_DEALT // nodes)
        self._deals = _dealt(data, max(deals, 1), runs.seed)
        self._budget = min(max(_BUDGET_PER_NODE * nodes, _LEAST_BUDGET), _MOST_BUDGET)
        self._regresses = data.labels is None
        self._left, self._best, self._scores = self._budget, None, []
        self._compiled: set[Settings] = set()
        self._fallback = Recipe.of(data, {"frame": "residual"}, scaling or "standardized")

    @property
    def leader(self) -> Recipe:
        return self._best or self._fallback

    def enter(self, rival: Recipe) -> None:
        """Train a rival, unless it would take over a third of the budget or more than is left."""
        s, epoch = rival.settings, self._costs.epoch(rival.settings) * len(self._deals.train)
        work = epoch * min(s.epochs, 2 * s.patience + 100)
        is_affordable = work <= min(self._budget / 3, self._left - self._compiling(rival))
        if is_affordable:  # Early stopping may come late, or never.
            rival = rival.changed(epochs=min(s.epochs, int(self._budget / 2 / epoch)))
        elif self._best is not None or s.frame != "residual":  # Some model must be trained.
            self._say(f"search: {rival.describe()}: skipped, as it would take too long")
            return
        try:
            scores = self._score(rival)
        except DivergedError:
            self._say(f"search: {rival.describe()}: its loss stopped being finite")
            return
        is_complete = len(scores) == len(self._deals.train)
        wins = self._best is None or (is_complete and self._lead(scores) > self._noise(scores) / 2)
        theirs = self._scores[: len(scores)]
        verdict = "; it leads" if wins else f", against {self._figure(theirs)}"
        measure = "AUC" if s.monitor == "auc" else "error" if self._regresses else "accuracy"
        self._say(f"search: {rival.describe()}: {measure} {self._figure(scores)}{verdict}")
        if wins:
            self._best, self._scores = rival, scores

    def _score(self, rival: Recipe) -> list[float]:
        """The validation score on each deal, until the rival has clearly lost."""
        scores: list[float] = []
        self._left -= self._compiling(rival)
        self._compiled.add(_form(rival))
        for deal in range(len(self._deals.train)):
            fit = self._runs.train(rival, self._deals, deal) if deal else self._runs.fit(rival, 0)
            self._left -= self._costs.epoch(rival.settings) * len(fit.history["train_loss"])
            scores.append(_steady_score(fit))
            if self._best is not None and self._lead(scores) < -self._noise(scores):
                break
        return scores

    def _lead(self, scores: list[float]) -> float:
        return float(np.mean(scores) - np.mean(self._scores[: len(scores)]))

    def _noise(self, scores: list[float]) -> float:
        """About the standard error of a score."""
        best = float(np.mean(self._scores))
        variance = 2 * (1 - best) ** 2 if self._regresses else max(best * (1 - best), 0)
        return math.sqrt(variance / (self._size * min(len(scores), 2)))

    def _figure(self, scores: list[float]) -> str:
        return f"{1 - np.mean(scores):.3g}" if self._regresses else f"{100 * np.mean(scores):.1f}"

    def _compiling(self, recipe: Recipe) -> float:
        return 0.0 if _form(recipe) in self._compiled else self._costs.compiling(recipe.settings)


def _form(recipe: Recipe) -> Settings:
    """Recipes of one form share their compiled code."""
    return _lighter(recipe).changed(epochs=1).settings


def _steady_score(fit: Fit) -> float:
    """The AUC, the accuracy, or one less the squared error of the scaled targets."""
    curve = fit.history.get("validation_auc", fit.history.get("validation_accuracy"))
    curve = 1 - fit.history["validation_loss"] if curve is None else curve
    window = min(_WINDOW, len(curve))
    steady = np.convolve(curve, np.ones(window) / window, "valid").max()
    return float(min(steady, curve[fit.epoch - 1]))  # A rising loss can keep a poor, early epoch.


def _dealt(data: Data, count: int, seed: int) -> Data:
    """The first split, then copies in which training and validation rows swap within classes."""
    labels = np.zeros(data.train.shape[1]) if data.labels is None else data.labels
    rng, known = (
        np.random.default_rng([seed, count]),
        np.flatnonzero(data.train[0] | data.validation[0]),
    )
    by_class = known[np.argsort(labels[known], kind="stable")]
    train, validation, test = (
        np.tile(m[0], (count, 1)) for m in (data.train, data.validation, data.test)
    )
    for deal in range(1, count):
        shuffled = known[np.lexsort((rng.random(len(known)), labels[known]))]
        train[deal, shuffled], validation[deal, shuffled] = (
            train[0, by_class],
            validation[0, by_class],
        )
    splits = train, validation, test
    if isinstance(data, GraphCollection):
        return GraphCollection(data.graph, labels=data.labels, targets=data.targets, splits=splits)
    return LabeledGraph(data.graph, data.labels, splits=splits)
