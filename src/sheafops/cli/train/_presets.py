"""The settings of `sheafops train`, and the presets that fill in those that are left out."""

import dataclasses

import numpy as np

from sheafops.cli.train._networks import PLAIN, Options
from sheafops.nn import GraphCollection, LabeledGraph

Data = LabeledGraph | GraphCollection

_FEW_LABELS = 500
_HOMOPHILOUS = 0.3
# These maps build their whole operator, so they take no normalisation or fixed coordinates.
OPERATORS = ("attention", "bundle", "cooperative", "gated")
FAMILIES = (*OPERATORS, "directed")


@dataclasses.dataclass(frozen=True)
class Settings:
    """A model, and arguments of `GraphNetwork` and of a trainer; by default Bodnar et al.'s.

    Those that are None do not apply to the kind of data.
    """

    model: str = "diffusion"
    maps: str = "householder"
    frame: str = "classic"
    shared: bool = False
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
    schedule: str | None = "constant"
    readout: str | None = None
    batch_size: int | None = None

    @property
    def width(self) -> int:
        """The number of values at a node, with those of the fixed coordinates."""
        rows = 1 if self.model in PLAIN else self.stalk + self.low_pass + self.high_pass
        return rows * self.channels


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
_RESIDUAL = Settings(
    model="average",
    maps="identity",
    frame="residual",
    stalk=1,
    channels=32,
    layers=4,
    dropout=0.3,
    pooled=False,
    normalization="symmetric",
    learning_rate=0.01,
    weight_decay=0.0,
    epochs=200,
    patience=100,
    monitor="accuracy",
    schedule="cosine",
)
PRESETS["residual"] = _RESIDUAL
PRESETS["stacked"] = dataclasses.replace(
    _RESIDUAL, frame="stacked", channels=64, layers=3, normalization="augmented"
)
PRESETS["shared"] = dataclasses.replace(
    _RESIDUAL, shared=True, channels=16, layers=16, learning_rate=0.02, epochs=300
)
_IN_BATCHES: Options = {
    "readout": "mean",
    "batch_size": 32,
    "dropout": 0.0,
    "learning_rate": 0.005,
    "weight_decay": 0.0,
    "epochs": 300,
    "patience": 40,
    "monitor": "loss",
    "schedule": None,
    "layers": 3,
}
PRESETS["many graphs"] = dataclasses.replace(_SMALL, **_IN_BATCHES)
PRESETS["many graphs in a frame"] = dataclasses.replace(_RESIDUAL, **_IN_BATCHES)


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


def has_auc(data: Data) -> bool:
    """Whether there are two classes, and every split validates on both."""
    if (labels := data.labels) is None:
        return False
    both = (len(np.unique(labels[mask])) == 2 for mask in data.validation)
    return len(np.unique(labels[labels >= 0])) == 2 and all(both)


def preset_for(data: Data, options: Options) -> str:
    """The name of the preset for the frame that the options name or need."""
    needs_frame = options.get("maps") in FAMILIES or options.get("model") == "average"
    frame = options.get("frame", "residual" if needs_frame or options.get("shared") else "classic")
    if isinstance(data, GraphCollection):
        return "many graphs" if frame == "classic" else "many graphs in a frame"
    if frame == "classic":
        return choose_preset(data)
    return "shared" if options.get("shared") and frame == "residual" else frame


def suited(settings: Settings, maps: str) -> Options:
    """The settings that follow from a choice of maps. In a frame, they keep a node's width."""
    width, is_classic = settings.stalk * settings.channels, settings.frame == "classic"
    changes: Options = {"low_pass": False, "high_pass": False} if maps in FAMILIES else {}
    if maps in OPERATORS:
        changes["normalization"] = "augmented"
    if maps == "gated":
        return changes | {"stalk": width, "channels": 1}
    if not is_classic:
        stalk = 1 if maps == "identity" else 2
        return changes | {"stalk": stalk, "channels": -(-width // stalk)}
    if maps in ("identity", "diagonal"):
        return changes
    # Full maps of side 1 are mere numbers.
    return changes | {"stalk": 2 if maps == "directed" else max(settings.stalk, 2)}
