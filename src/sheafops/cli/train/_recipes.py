"""A recipe: all that decides a run of `sheafops train`, its baselines, and the flags for it."""

import dataclasses

from sheafops.cli.train._networks import (
    PLAIN,
    PLAIN_WIDTH,
    Options,
    network_of,
    require_settings,
    unused,
)
from sheafops.cli.train._presets import (
    OPERATORS,
    PRESETS,
    Data,
    Settings,
    has_auc,
    preset_for,
    suited,
)
from sheafops.nn import GraphCollection

_TRAINING = (
    *("learning_rate", "weight_decay", "epochs", "patience", "monitor"),
    *("schedule", "batch_size"),
)
SCALINGS = {"normalized": "", "raw": "--raw-features", "standardized": "--standardize"}


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Everything that decides a run: the settings, and one of `SCALINGS` for the features."""

    preset: str
    settings: Settings
    scaling: str

    @classmethod
    def of(cls, data: Data, options: Options, scaling: str = "normalized") -> "Recipe":
        """The preset that suits the data, except where `options` differ."""
        preset = preset_for(data, options)
        settings = PRESETS[preset]
        chosen = {"monitor": "auc"} if has_auc(data) else {}
        if "maps" in options:
            chosen |= suited(settings, options["maps"])
        model, is_classic = options.get("model"), settings.frame == "classic"
        if model in PLAIN:
            require_settings(model, options | {"frame": settings.frame})
            chosen |= {"channels": PLAIN_WIDTH, "layers": 2} if is_classic else {}
        return cls(preset, dataclasses.replace(settings, **chosen | options), scaling)

    def changed(self, **changes: object) -> "Recipe":
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def with_maps(self, maps: str) -> "Recipe":
        return self.changed(maps=maps, **suited(self.settings, maps))

    def baselines(self) -> dict[str, "Recipe"]:
        """An MLP and the identity sheaf, with this frame and this training."""
        return {"mlp": self._mlp(), "identity": self._identity()}

    def _mlp(self) -> "Recipe":
        s = self.settings
        if s.model == "mlp":
            return self
        return self.changed(model="mlp", channels=PLAIN_WIDTH if s.frame == "classic" else s.width)

    def _identity(self) -> "Recipe":
        s = self.settings
        if s.model == "mlp":
            model = "convolution" if s.frame == "classic" else "average"
            return self.changed(model=model, maps="identity", stalk=1, high_pass=False)
        if s.model == "gcn" or s.maps == "identity":
            return self
        changes: Options = {"maps": "identity"}
        is_averaged = s.model == "average" and s.frame != "classic"
        if s.maps == "gated" or (is_averaged and not s.low_pass and not s.high_pass):
            changes |= {"stalk": 1, "channels": s.width}  # The same model, with smaller maps.
        if s.maps in OPERATORS:
            changes["normalization"] = self._defaults.normalization
        return self.changed(**changes)

    @property
    def _defaults(self) -> Settings:
        return PRESETS[self.preset.partition(",")[0]]

    @property
    def options(self) -> Options:
        """The settings that the model has."""
        absent = unused(self.settings.model, self.settings.frame)
        settings = dataclasses.asdict(self.settings)
        return {k: v for k, v in settings.items() if k not in absent and v is not None}

    @property
    def training(self) -> Options:
        """Keyword arguments for `fit_nodes` or `fit_graphs`."""
        return {name: value for name, value in self.options.items() if name in _TRAINING}

    def network(self, data: Data) -> Options:
        """Keyword arguments for `GraphNetwork`, as plain values."""
        outputs = data.num_outputs if isinstance(data, GraphCollection) else data.num_classes
        sizes = {"features": data.graph.num_features, "outputs": outputs}
        return sizes | network_of({k: v for k, v in self.options.items() if k not in _TRAINING})

    def flags(self) -> str:
        """The options of `sheafops train` that give this recipe."""
        words = SCALINGS[self.scaling].split()
        for name, value in self.options.items():
            flag = name.replace("_", "-")
            if not isinstance(value, bool):
                words.append(f"--{flag} {value}")
            elif value or getattr(self._defaults, name):
                words.append(f"--{flag}" if value else f"--no-{flag}")
        return " ".join(words)

    def describe(self) -> str:
        s = self.settings
        last = f"{s.readout} readout" if s.readout else f"dropout {s.dropout}"
        return (
            f"{s.frame} frame, {s.layers}{' shared' * s.shared} layer{'s' * (s.layers > 1)} of "
            f"{s.width}, {s.maps} maps, {last}, {self.scaling} features"
        )
