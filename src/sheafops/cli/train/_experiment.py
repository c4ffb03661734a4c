"""One run of `sheafops train`: choose a recipe, train it on each split, and report."""

import argparse
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sheafops.cli._outputs import print_line
from sheafops.cli.train import _files, _regression, _report
from sheafops.cli.train._networks import Options, source
from sheafops.cli.train._recipes import Recipe
from sheafops.cli.train._runs import Fit, Runs
from sheafops.cli.train._search import lightened, search
from sheafops.nn import GraphCollection
from sheafops.nn.internal import DivergedError


def run(arguments: argparse.Namespace, given: Options, progress: bool) -> None:
    data = _files.read(arguments, given)
    runs = Runs(data, arguments.seed, progress)
    scoring = _regression if data.labels is None else _report
    say: Callable[[str], None] = (lambda _: None) if arguments.quiet else print_line
    recipe, fits = _chosen(runs, given, arguments.scaling, say), []
    for split in range(len(data.train)):
        fits.append(fit := runs.fit(recipe, split))
        validation, test = (scoring.split_scores(fit, part) for part in ("validation", "test"))
        last = len(fit.history["train_loss"])
        say(f"split {split}: validation {validation}, test {test}, at epoch {fit.epoch} of {last}")
    report = scoring.scores(fits) | _settings(recipe, runs)
    report["validation_loss"] = [fit.validation_loss for fit in fits]
    report["best_epoch"] = [fit.epoch for fit in fits]
    report["best_split"] = _best_split(report, recipe)
    say(result := scoring.result_line(report))
    # The baselines take long, and interrupting them must not cost the user the model.
    _files.write_model(arguments, runs, recipe, fits[report["best_split"]])
    rivals = {} if arguments.no_baselines else recipe.baselines()
    if rivals and rivals["mlp"] != recipe:  # A sheaf model's penalties can cripple an MLP.
        with suppress(DivergedError):
            rivals["mlp"] = lightened(runs, rivals["mlp"], {})
    trained = {name: _unless_diverged(runs, rival) for name, rival in rivals.items()}
    report |= scoring.baselines(data, trained, report["score"])
    lines = scoring.comparison(report, [name for name in rivals if rivals[name] == recipe])
    if rivals.get("identity") == recipe:
        lines.append("the model is the identity sheaf itself: it learns no restriction maps")
    print_line("; ".join([result, *lines]) if arguments.quiet else "\n".join(lines))
    _files.write_report(arguments, report, recipe)


def _chosen(runs: Runs, given: Options, scaling: str | None, say: Callable[[str], None]) -> Recipe:
    contents = repr(runs.data)[1:-1].partition(": ")[2]
    if given:
        usual = "standardized" if isinstance(runs.data, GraphCollection) else "normalized"
        recipe = lightened(runs, Recipe.of(runs.data, given, scaling or usual), given)
        say(f"{contents}; preset: {recipe.preset}")
    else:
        say(contents)
        recipe = search(runs, scaling, say)
        say(f"to repeat this choice without the search, add: {recipe.flags()}")
    return recipe


def _best_split(report: Options, recipe: Recipe) -> int:
    """Collections have few validation graphs, whose accuracies and AUCs often tie."""
    if recipe.settings.readout:
        return int(np.argmin(report["validation_loss"]))
    score = "auc" if recipe.settings.monitor == "auc" else "accuracy"
    return int(np.argmax(report[f"validation_{score}"]))


def _settings(recipe: Recipe, runs: Runs) -> Options:
    network = recipe.network(runs.data)
    return {
        "task": "regression" if runs.data.labels is None else "classification",
        "seed": runs.seed,
        "preset": recipe.preset,
        "model": recipe.settings.model,
        "network": network,
        "training": recipe.training,
        "like": source(network),
        "raw_features": recipe.scaling != "normalized",
        "scaling": recipe.scaling,
        "flags": recipe.flags(),
    }


def _unless_diverged(runs: Runs, recipe: Recipe) -> list[Fit] | None:
    try:
        return [runs.fit(recipe, split) for split in range(len(runs.data.train))]
    except DivergedError:
        return None
