"""The files that `sheafops train` reads and writes, for one graph or for a folder of many."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np

from sheafops import save
from sheafops._base.checks import whole_number
from sheafops.cli._outputs import check_outputs, print_line
from sheafops.cli.train._networks import Options
from sheafops.cli.train._presets import Data, has_auc
from sheafops.cli.train._recipes import Recipe
from sheafops.cli.train._runs import Fit, Runs
from sheafops.io import read_graph, read_graphs
from sheafops.io.internal import (
    as_path,
    atomic_write,
    collection_files,
    graph_files,
    write_classes,
    write_predictions,
    write_table,
)
from sheafops.nn import GraphCollection, GraphFit, LabeledGraph

_OF_ONE_GRAPH = ("nodes", "label", "features", "directed", "schedule")
_OF_MANY_GRAPHS = ("task", "readout", "batch_size")


def read(arguments: argparse.Namespace, given: Options) -> Data:
    """The data. Options that do not suit them are refused now, and not after some splits."""
    files = collection_files(as_path(arguments.graph))
    data = _read_many(arguments, given, files[0].parent) if files else _read_one(arguments, given)
    if given.get("monitor") == "auc" and data.labels is not None and not has_auc(data):
        raise ValueError(
            "the AUC needs two classes, and both among the validation "
            f"{'graphs' if files else 'nodes'} of every split; "
            "monitor the loss or the accuracy instead"
        )
    return data


def _check_outputs(arguments: argparse.Namespace, inputs: list[str]) -> None:
    check_outputs({f"--{n}": getattr(arguments, n) for n in ("json", "save", "predict")}, inputs)


def _read_one(arguments: argparse.Namespace, given: Options) -> LabeledGraph:
    for name in _OF_MANY_GRAPHS:
        if getattr(arguments, name) is not None:
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} applies only to a folder of many graphs; leave it out")
    _check_outputs(arguments, list(map(str, graph_files(arguments.graph, arguments.nodes))))
    if arguments.scaling == "standardized" and given.get("maps") == "connection":
        raise ValueError("--standardize cannot be used with connection maps; leave it out")
    reading = {name: getattr(arguments, name) for name in ("nodes", "label", "features", "splits")}
    needs_directions = given.get("maps") == "directed"
    directed = arguments.directed or needs_directions
    data = read_graph(arguments.graph, **reading, directed=directed, seed=arguments.seed)
    if given and directed and not needs_directions:
        warnings.warn(
            "these settings ignore the directions; --maps directed uses them", stacklevel=1
        )
    return data


def _read_many(arguments: argparse.Namespace, given: Options, folder: Path) -> GraphCollection:
    for name in filter(vars(arguments).get, _OF_ONE_GRAPH):
        raise ValueError(f"--{name} does not apply to a folder of many graphs; leave it out")
    if given.get("maps") == "directed":
        raise ValueError("the graphs of a folder are read as undirected; choose other maps")
    _check_outputs(arguments, list(map(str, folder.glob("*.txt"))))
    splits = 10 if arguments.splits is None else arguments.splits
    seed = whole_number(arguments.seed, "seed", 0)
    return read_graphs(arguments.graph, task=arguments.task, splits=splits, seed=seed)


def write_model(arguments: argparse.Namespace, runs: Runs, recipe: Recipe, best: Fit) -> None:
    """Write the model and its predictions. Its encoder takes over a standardisation."""
    if arguments.predict and isinstance(runs.data, GraphCollection):
        assert isinstance(best, GraphFit)
        _write_graphs(arguments.predict, runs.data, best.predictions)
    elif arguments.predict and isinstance(runs.data, LabeledGraph):
        assert not isinstance(best, GraphFit) and best.probabilities is not None
        write_predictions(arguments.predict, runs.data, best.probabilities)
    if arguments.save:
        is_folded = recipe.scaling == "standardized"
        save(arguments.save, runs.columns.folded_into(best.model) if is_folded else best.model)


def _write_graphs(path: str, data: GraphCollection, predictions: np.ndarray) -> None:
    """Graphs go by their numbers in the folder, from 1."""
    numbers = range(1, len(data) + 1)
    if data.class_names is not None:
        write_classes(path, "graph", numbers, data.class_names, predictions)
        return
    rows = predictions.reshape(len(data), -1).tolist()
    names = [f"prediction_{i + 1}" for i in range(len(rows[0]))]
    header = ["graph", *(names if len(names) > 1 else ["prediction"])]
    write_table(
        path, [header, *([str(n), *map(str, r)] for n, r in zip(numbers, rows, strict=True))]
    )


def write_report(arguments: argparse.Namespace, report: Options, recipe: Recipe) -> None:
    """Write the JSON file, and say how to load the saved model."""
    if arguments.json:
        with atomic_write(arguments.json) as file:
            file.write(json.dumps(report, indent=2).encode() + b"\n")
    if arguments.save:
        split, takes = report["best_split"], _input_of(recipe)
        print_line(f"saved the model of split {split}, which takes {takes}; load it with")
        print_line(f"so.load({arguments.save!r}, like={report['like']})")


def _input_of(recipe: Recipe) -> str:
    """What the saved model is to be called on."""
    maps, steps = recipe.options.get("maps"), ".normalized()" * (recipe.scaling == "normalized")
    steps += f".with_connection({recipe.settings.stalk})" * (maps == "connection")
    graph = f"graph{steps}" if steps else "the graph as it is read"
    return graph + " (with directed=True)" * (maps == "directed")
