"""The nearest neighbours of some points, in the form that the inner loops take."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sheafops.geometry.cloud._neighbours import Sites


class Patches(NamedTuple):
    """The k nearest neighbours of b points, nearest first."""

    rows: Int[np.ndarray, " b"]
    others: Int[np.ndarray, "b k"]
    offsets: Float[np.ndarray, "b k D"]
    squares: Float[np.ndarray, "b k"]

    def in_three_dimensions(self) -> Float[np.ndarray, "b k 3"]:
        """The offsets, padded with zeros or projected on each patch's three principal axes."""
        _, k, ambient = self.offsets.shape
        if ambient <= 3:
            return self.offsets if ambient == 3 else np.pad(self.offsets, [(0, 0), (0, 0), (0, 1)])
        lengths = np.sqrt(self.squares)[..., None]
        units = self.offsets / lengths
        if ambient <= max(k, 3) or k < 3:
            return self.offsets @ np.linalg.eigh(units.mT @ units)[1][..., -3:]
        values, vectors = np.linalg.eigh(units @ units.mT)
        return lengths * vectors[..., -3:] * np.sqrt(np.abs(values[:, None, -3:]))


def shortest(sites: Sites, vectors: Float[np.ndarray, "... D"]) -> Float[np.ndarray, "... D"]:
    """Differences of points, taken the shortest way round a periodic box."""
    if sites.period is None:
        return vectors
    side = sites.period
    return vectors - side * np.rint(vectors / np.where(side > 0, side, np.inf))
