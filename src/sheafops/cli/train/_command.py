"""`sheafops train`: its options, for one graph or for a folder of many."""

import argparse
import sys
from typing import Any

MODELS = (
    *("diffusion", "continuous", "convolution", "polynomial", "nonlinear", "average"),
    *("gcn", "mlp"),
)
_MAPS = (
    *("identity", "diagonal", "householder", "cayley", "exponential", "general", "connection"),
    *("attention", "bundle", "cooperative", "directed", "gated"),
)
_SWITCH = {"action": argparse.BooleanOptionalAction}
_SETTINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "model": ("what each layer does with its Laplacian", {"choices": MODELS}),
    "maps": ("the kind of restriction map, or the family of sheaves", {"choices": _MAPS}),
    "frame": ("what surrounds each layer", {"choices": ("classic", "residual", "stacked")}),
    "shared": ("give all the layers one set of weights", _SWITCH),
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
    "monitor": ("the validation score to follow", {"choices": ("loss", "accuracy", "auc")}),
    "schedule": ("how the step size changes", {"choices": ("constant", "cosine")}),
    "readout": ("for many graphs, how nodes are pooled", {"choices": ("mean", "sum", "max")}),
    "batch_size": ("for many graphs, how many are in a step", {"type": int, "metavar": "N"}),
}


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "train",
        help="train a sheaf network on the nodes of a graph, or on whole graphs",
        description="Train a network on each split of a graph, and report its test score beside "
        "those of simple baselines. With no settings, a search on validation data chooses them.",
    )
    add = parser.add_argument
    layouts = "a CSV of edges, a GraphML or .npz file, or a Geom-GCN or TUDataset folder"
    add("graph", metavar="GRAPH", help=layouts)
    add("--nodes", metavar="FILE", help="the CSV of nodes that goes with a CSV of edges")
    add("--label", metavar="NAME", help="the column or attribute that holds the classes")
    add("--features", type=_names, metavar="A,B,...", help="the columns to use as features")
    add("--directed", action="store_true", help="keep the directions of the edges")
    tasks = ("classification", "regression")
    add("--task", choices=tasks, help="needed for a folder of many graphs that allows both")
    add("--splits", type=int, metavar="N", help="use the first N splits (default: all, or make 10)")
    add("--seed", type=int, default=0, help="of the weights, dropout and new splits (default: 0)")
    scalings = parser.add_mutually_exclusive_group()
    for flag, name, text in (
        ("--raw-features", "raw", "do not normalise the features"),
        ("--standardize", "standardized", "give each feature that is not 0 or 1 a variance of 1"),
    ):
        scalings.add_argument(flag, action="store_const", const=name, dest="scaling", help=text)
    add("--no-baselines", action="store_true", help="skip the MLP and the identity sheaf")
    add("--json", metavar="FILE", help="write the results and settings to this file")
    add("--save", metavar="FILE", help="save the model with the best validation score")
    add("--predict", metavar="FILE", help="write that model's predictions to this CSV")
    add("--quiet", action="store_true", help="print only the result")
    heading = "If any is given, there is no search, and a preset fills in the rest."
    group = parser.add_argument_group("settings", heading)
    for name, (text, details) in _SETTINGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **details)
    parser.set_defaults(run=_run)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _run(arguments: argparse.Namespace) -> None:
    from sheafops.cli.train._experiment import run

    options = {name: getattr(arguments, name) for name in _SETTINGS}
    given = {name: value for name, value in options.items() if value is not None}
    run(arguments, given, sys.stderr.isatty() and not arguments.quiet)
