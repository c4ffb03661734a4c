"""`sheafops train`: classify the nodes of a graph, over all its splits."""

import argparse
import json
import statistics
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sheafops.cli.train._recipes import Recipe
    from sheafops.nn import NodeFit

MODELS = ("diffusion", "continuous", "convolution", "polynomial", "nonlinear", "gcn", "mlp")
_MAPS = ("identity", "diagonal", "householder", "cayley", "exponential", "general", "connection")
_SWITCH = {"action": argparse.BooleanOptionalAction}
_SETTINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "model": ("the network", {"choices": MODELS}),
    "maps": ("the kind of restriction map", {"choices": _MAPS}),
    "stalk": ("the size of the restriction maps", {"type": int, "metavar": "D"}),
    "channels": ("the number of channels", {"type": int, "metavar": "N"}),
    "layers": ("the number of layers", {"type": int, "metavar": "N"}),
    "dropout": ("the rate of dropout on hidden values", {"type": float, "metavar": "P"}),
    "input_dropout": ("the rate of dropout on the features", {"type": float, "metavar": "P"}),
    "pooled": ("learn maps from the sum of each stalk's rows", _SWITCH),
    "normalization": ("that of the Laplacian", {"choices": ("augmented", "symmetric", "none")}),
    "low_pass": ("add a fixed coordinate that diffuses by Deg + A", _SWITCH),
    "high_pass": ("add a fixed coordinate that diffuses by Deg - A", _SWITCH),
    "learning_rate": ("Adam's step size", {"type": float, "metavar": "R"}),
    "weight_decay": ("the L2 penalty", {"type": float, "metavar": "W"}),
    "epochs": ("the most epochs on each split", {"type": int, "metavar": "N"}),
    "patience": ("stop after this many epochs without progress", {"type": int, "metavar": "N"}),
    "monitor": ("the validation score that measures progress", {"choices": ("loss", "accuracy")}),
}


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "train",
        help="train a sheaf network to classify the nodes of a graph",
        description="Train a network on each split of a graph, and report its test accuracy.",
    )
    add = parser.add_argument
    add("graph", metavar="GRAPH", help="a folder in the Geom-GCN layout, or a .npz file")
    add("--splits", type=int, metavar="N", help="use the first N splits (default: all, or make 10)")
    add("--seed", type=int, default=0, help="of the weights, dropout and new splits (default: 0)")
    add("--raw-features", action="store_true", help="do not normalise the features")
    add("--json", metavar="FILE", help="write the results and settings to this file")
    add("--save", metavar="FILE", help="save the model with the best validation accuracy")
    add("--quiet", action="store_true", help="print only the result")
    group = parser.add_argument_group("settings", "Those left out are chosen to suit the graph.")
    for name, (text, details) in _SETTINGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **details)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from sheafops.cli._outputs import check_outputs
    from sheafops.io import read_graph

    check_outputs({"--json": arguments.json, "--save": arguments.save}, [arguments.graph])
    data = read_graph(arguments.graph, splits=arguments.splits, seed=arguments.seed)
    from sheafops.cli.train._recipes import run_splits

    data = data if arguments.raw_features else data.with_graph(data.graph.normalized())
    given = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    progress, runs = sys.stderr.isatty() and not arguments.quiet, []
    for recipe, fit in run_splits(data, given, arguments.seed, progress):
        if not arguments.quiet:
            if not runs:
                print(f"{repr(data)[1:-1].partition(': ')[2]}; preset: {recipe.preset}")
            print(_line(len(runs), fit), flush=True)
        runs.append((recipe, fit))
    _finish(arguments, runs[0][0], [fit for _, fit in runs])


def _finish(arguments: argparse.Namespace, recipe: "Recipe", fits: list["NodeFit"]) -> None:
    from sheafops import save
    from sheafops.io.internal import atomic_write

    best = max(range(len(fits)), key=lambda split: fits[split].validation_accuracy)
    report = _report(fits) | {"seed": arguments.seed, "best_split": best}
    report |= vars(recipe) | {"like": recipe.source(), "raw_features": arguments.raw_features}
    print(
        f"test accuracy {100 * report['test_mean']:.1f} ± {100 * report['test_std']:.1f}% "
        f"over {len(fits)} split{'s' * (len(fits) > 1)} ({recipe.model})"
    )
    if arguments.json:
        with atomic_write(arguments.json) as file:
            file.write(json.dumps(report, indent=2).encode() + b"\n")
    if arguments.save:
        save(arguments.save, fits[best].model)
        print(f"saved the model of split {best}; load it with")
        print(f"so.load({arguments.save!r}, like={recipe.source()})")


def _line(split: int, fit: "NodeFit") -> str:
    return (
        f"split {split}: validation {fit.validation_accuracy:.1%}, test {fit.test_accuracy:.1%}, "
        f"at epoch {fit.epoch} of {len(fit.history['train_loss'])}"
    )


def _report(fits: list["NodeFit"]) -> dict[str, Any]:
    accuracies = [fit.test_accuracy for fit in fits]
    return {
        "test_accuracy": accuracies,
        "test_mean": statistics.fmean(accuracies),
        "test_std": statistics.pstdev(accuracies),
        "validation_accuracy": [fit.validation_accuracy for fit in fits],
        "validation_loss": [fit.validation_loss for fit in fits],
        "best_epoch": [fit.epoch for fit in fits],
    }
