"""Training recipes on the splits of one graph, or of a collection of graphs."""

from typing import Any

from sheafops.cli.train._networks import build, keys_of
from sheafops.cli.train._presets import Data
from sheafops.cli.train._recipes import Recipe
from sheafops.cli.train._scaling import ColumnScaling
from sheafops.nn import Graph, GraphCollection, GraphFit, NodeFit, fit_graphs, fit_nodes
from sheafops.nn.internal import features_of, with_features

Fit = NodeFit | GraphFit


def score_of(fit: Fit, part: str, name: str) -> Any:
    """A score on the `"validation"` or the `"test"` part, or None if the task has no such score."""
    if isinstance(fit, GraphFit):
        return getattr(fit, part).get(name)
    return getattr(fit, f"{part}_{name}")


class Runs:
    """Trains recipes on the splits of one data set, and none of them twice."""

    def __init__(self, data: Data, seed: int, progress: bool) -> None:
        self.data, self.seed, self.progress = data, seed, progress
        self._fits: dict[tuple[str, int], Fit] = {}
        self._graphs: dict[tuple[str, int], Graph] = {}
        self.columns = ColumnScaling.of(features_of(data.graph))

    def graph(self, recipe: Recipe) -> Graph:
        """The graph as the recipe's network takes it."""
        stalk = recipe.settings.stalk if recipe.options.get("maps") == "connection" else 0
        if (form := (recipe.scaling, stalk)) not in self._graphs:
            graph = self.data.graph
            graph = graph.normalized() if recipe.scaling == "normalized" else graph
            # A saved model takes over a standardisation, so the connection must not depend on it.
            graph = graph.with_connection(stalk) if stalk else graph
            is_scaled = recipe.scaling == "standardized"
            self._graphs[form] = self._standardized(graph) if is_scaled else graph
        return self._graphs[form]

    def _standardized(self, graph: Graph) -> Graph:
        features = self.columns.applied(raw := features_of(graph))
        if isinstance(self.data, GraphCollection):
            return with_features(graph, features.toarray().astype(raw.dtype))
        is_dense = 4 * features.nnz > len(self.data.labels) * graph.num_features
        features = features.toarray() if is_dense else features
        return Graph(graph.complex, features, directions=graph.directions)

    def fit(self, recipe: Recipe, split: int) -> Fit:
        if (run := (recipe.flags(), split)) not in self._fits:
            self._fits[run] = self.train(recipe, self.data, split)
        return self._fits[run]

    def train(self, recipe: Recipe, data: Data, split: int) -> Fit:
        """Train a new network. `data` has the same graph and labels, but may have other splits."""
        first, second = keys_of(self.seed, split)
        model, data = build(recipe.network(self.data), first), data.with_graph(self.graph(recipe))
        options = recipe.training | {"split": split, "progress": self.progress}
        if isinstance(data, GraphCollection):
            return fit_graphs(model, data, **options, key=second)
        return fit_nodes(model, data, **options, key=second)
