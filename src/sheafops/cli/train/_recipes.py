"""What `sheafops train` runs: named models, and settings chosen from the data."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sheafops._base.checks import whole_number
from sheafops.nn import GraphNetwork, LabeledGraph, NodeFit, fit_nodes

_FEW_LABELS = 500
_HOMOPHILOUS = 0.3
_BASELINE_WIDTH = 64
_TRAINING = ("learning_rate", "weight_decay", "epochs", "patience", "monitor")
_OF_SHEAVES = ("maps", "stalk", "pooled", "low_pass", "high_pass")


@dataclasses.dataclass(frozen=True)
class Settings:
    """A model, and arguments of `GraphNetwork` and `fit_nodes`; by default Bodnar et al.'s."""

    model: str = "diffusion"
    maps: str = "householder"
    stalk: int = 3
    channels: int = 20
    layers: int = 4
    dropout: float = 0.7
    input_dropout: float = 0.0
    pooled: bool = True
    normalization: str = "augmented"
    low_pass: bool = False
    high_pass: bool = False
    learning_rate: float = 0.02
    weight_decay: float = 5e-3
    epochs: int = 1500
    patience: int = 200
    monitor: str = "loss"


_SMALL = Settings(maps="diagonal", stalk=2, channels=16, layers=2, pooled=False, patience=50)
PRESETS = {
    "few labels": Settings(),
    "heterophilous": dataclasses.replace(_SMALL, dropout=0.7, weight_decay=1.5e-3),
    "homophilous": dataclasses.replace(
        _SMALL,
        model="polynomial",
        stalk=1,
        channels=32,
        high_pass=True,
        dropout=0.4,
        input_dropout=0.8,
        weight_decay=1e-4,
        patience=60,
        monitor="accuracy",
    ),
}
# The presets regularise heavily, which some graphs do better without.
_LIGHTER = {"dropout": 0.2, "input_dropout": 0.2, "weight_decay": 1e-5}


def choose_preset(data: LabeledGraph) -> str:
    """The name of a preset, from the graph and the first split's training labels."""
    edges = np.asarray(data.graph.complex.edges)
    if _adjusted_homophily(data.labels, edges, data.train[0]) > _HOMOPHILOUS:
        return "homophilous"
    return "few labels" if data.train[0].sum() < _FEW_LABELS else "heterophilous"


def _adjusted_homophily(labels: np.ndarray, edges: np.ndarray, known: np.ndarray) -> float:
    """How much more often than by chance known neighbours agree (Platonov et al., 2023)."""
    ends = labels[edges[known[edges].all(axis=1)]]
    chance = ((np.bincount(ends.ravel()) / max(ends.size, 1)) ** 2).sum()
    if not 0 < chance < 1:
        return 0.0
    return float(((ends[:, 0] == ends[:, 1]).mean() - chance) / (1 - chance))


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Keyword arguments for `GraphNetwork` and `fit_nodes`, as plain values."""

    preset: str
    model: str
    network: dict[str, Any]
    training: dict[str, Any]

    @classmethod
    def of(cls, data: LabeledGraph, options: dict[str, object]) -> "Recipe":
        """The preset that suits the data, except where `options` differ."""
        preset = choose_preset(data)
        network = dataclasses.asdict(dataclasses.replace(PRESETS[preset], **options))
        if "stalk" not in options and network["maps"] not in ("identity", "diagonal"):
            network["stalk"] = max(network["stalk"], 2)  # Full maps of side 1 are mere numbers.
        model, training = network.pop("model"), {name: network.pop(name) for name in _TRAINING}
        sizes = {"features": data.graph.num_features, "outputs": data.num_classes}
        return cls(preset, model, sizes | _as_model(model, network, options), training)

    def build(self, key: jax.Array) -> GraphNetwork:
        network = self.network.copy()
        if "nonlinearity" in network:
            network["nonlinearity"] = getattr(jax.nn, network["nonlinearity"])
        return GraphNetwork(**network, key=key)

    def source(self) -> str:
        """Python that builds the same network, to load saved weights into."""
        arguments = ", ".join(
            f"{name}=jax.nn.{value}" if name == "nonlinearity" else f"{name}={value!r}"
            for name, value in self.network.items()
        )
        return f"so.nn.GraphNetwork({arguments}, key=jax.random.key(0))"

    def fit(self, data: LabeledGraph, split: int, seed: int, progress: bool) -> NodeFit:
        """Train a new network on one split."""
        words = np.random.SeedSequence([whole_number(seed, "seed", 0), split]).generate_state(2)
        first, second = map(jax.random.key, words)
        model = self.build(first)
        return fit_nodes(model, data, split=split, **self.training, progress=progress, key=second)


def run_splits(
    data: LabeledGraph, options: dict[str, object], seed: int, progress: bool
) -> Iterator[tuple[Recipe, NodeFit]]:
    """Settle the recipe on the first split's validation nodes, and train it on each split."""
    recipe = Recipe.of(data, options)
    if recipe.network["maps"] == "connection":
        data = data.with_graph(data.graph.with_connection(recipe.network["stalk"]))
    fit = recipe.fit(data, 0, seed, progress)
    if not options.keys() & _LIGHTER.keys():
        preset = dataclasses.asdict(PRESETS[recipe.preset])
        lighter = {name: min(preset[name], most) for name, most in _LIGHTER.items()}
        rival = Recipe.of(data, options | lighter)
        trial = rival.fit(data, 0, seed, progress)
        # The preset gives way only to a gain of about two standard errors.
        margin = 1 + 2 / math.sqrt(data.validation[0].sum())
        if trial.validation_loss * margin < fit.validation_loss:
            recipe, fit = dataclasses.replace(rival, preset=f"{rival.preset}, lighter"), trial
    yield recipe, fit
    for split in range(1, len(data.train)):
        yield recipe, recipe.fit(data, split, seed, progress)


def _as_model(model: str, network: dict[str, object], options: dict[str, object]) -> dict:
    if model == "nonlinear":
        return network | {"nonlinearity": "tanh"}
    if model not in ("gcn", "mlp"):
        return network | {"update": model}
    unused = (*_OF_SHEAVES, "normalization", *(["layers"] if model == "mlp" else []))
    for name in options.keys() & unused:
        raise ValueError(f"the model {model} has no setting {name}; leave that option out")
    plain = {name: value for name, value in network.items() if name not in unused}
    plain |= {"maps": "identity", "stalk": 1, "channels": options.get("channels", _BASELINE_WIDTH)}
    if model == "mlp":
        return plain | {"layers": 0}
    return plain | {"update": "convolution", "layers": options.get("layers", 2)}
