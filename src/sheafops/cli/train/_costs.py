"""What a recipe costs, in seconds of one processor core, as estimated from sizes alone."""

import math
from typing import NamedTuple

from sheafops.cli.train._presets import Data, Settings
from sheafops.nn.internal import features_of

# The nanoseconds that the host needs to cut a mini-batch and to hand it over.
_PER_BATCH = 1.5e6


class _Cost(NamedTuple):
    """That of one layer: seconds to compile, and nanoseconds in an epoch."""

    compiling: float
    per_value: float
    per_edge_end: float
    fixed: float


_COSTS = {
    "identity": _Cost(0.4, 17, 8, 1e5),
    "gated": _Cost(0.6, 30, 8, 1e5),
    "cooperative": _Cost(2.5, 80, 20, 4e5),
    "bundle": _Cost(2.5, 80, 40, 4e5),
    "attention": _Cost(3.0, 25, 80, 4e5),
}
_COST_OF_EDGE_MAPS = _Cost(2.0, 20, 250, 4e5)


class Costs:
    def __init__(self, data: Data) -> None:
        graph, self._rows = data.graph, data.train.shape[1]
        self.nodes, self._ends = graph.complex.num_cells(0), 2 * graph.complex.num_cells(1)
        self._features, self._entries = graph.num_features, features_of(graph).nnz

    @staticmethod
    def compiling(s: Settings) -> float:
        layers = (3 if s.shared else s.layers) * (1 if s.maps == "gated" else max(s.stalk / 2, 1))
        return 2 + layers * _COSTS.get(s.maps, _COST_OF_EDGE_MAPS).compiling

    def epoch(self, s: Settings) -> float:
        _, per_value, per_end, fixed = _COSTS.get(s.maps, _COST_OF_EDGE_MAPS)
        batches = 0 if s.batch_size is None else math.ceil(self._rows / s.batch_size)
        layer = per_value * self.nodes * s.width + per_end * self._ends + fixed * max(batches, 1)
        weights = s.width * (10 * self._features + self._entries / 4)
        return 1e-9 * (s.layers * layer + weights + _PER_BATCH * batches)
