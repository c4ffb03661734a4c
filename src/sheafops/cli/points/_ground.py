"""Telling a bare terrain from one under trees and buildings."""

import argparse
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from sheafops.cli.points._input import Input
from sheafops.io.internal import as_path, doubts_held, in_classes

GROUND = 2
_NEIGHBORS, _JUDGED = 12, 2000


def looks_solid(points: Float[np.ndarray, "n 3"]) -> bool:
    """Whether, in over a tenth of places, the points lie above one another more than beside."""
    if points.shape[1] != 3 or len(points) <= _NEIGHBORS:
        return False
    plan = points[:, :2] - points[0, :2]
    tree = KDTree(plan, balanced_tree=False, compact_nodes=False)
    distances, others = map(np.asarray, tree.query(plan[:: len(plan) // _JUDGED + 1], _NEIGHBORS))
    return bool(np.mean(np.ptp(points[others, 2], axis=1) > 4 * distances[:, -1]) > 0.1)


def suggest_ground(file: Input, arguments: argparse.Namespace, dim: int) -> None:
    """Warn if the file has a ground class, and what stands on the ground is in the way."""
    path = as_path(arguments.points)
    if arguments.classes or (file.frame is None and not _mentions_classes(path)):
        return
    with suppress(ValueError), doubts_held():
        ground = in_classes(path, GROUND, arguments.decimal)[file.kept]
        if not ground.all() and (dim == 3 or looks_solid(file.points[file.kept])):
            warnings.warn(
                "the cloud looks solid, as trees and buildings make it; for the terrain alone, "
                f"add --classes {GROUND}, which keeps the {ground.sum()} ground points",
                stacklevel=1,
            )


def _mentions_classes(path: Path) -> bool:
    """A glance at the header, which saves reading most files twice."""
    with path.open("rb") as file:
        return b"classification" in file.read(2**16).lower()
