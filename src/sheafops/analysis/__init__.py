"""Cohomology and the Hodge decomposition. The public names are exported by `sheafops`."""

from sheafops.analysis._cohomology import betti, cohomology
from sheafops.analysis._consistency import consistency_radius, disagreement
from sheafops.analysis._hodge import (
    hodge_decomposition,
    nearest_section,
)

__all__ = [
    "betti",
    "cohomology",
    "consistency_radius",
    "disagreement",
    "hodge_decomposition",
    "nearest_section",
]
