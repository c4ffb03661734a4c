"""Pictures of sheaves, operators, clouds and norms. matplotlib is imported on first use."""

from sheafops.plot._animation import diffusion
from sheafops.plot.cells._cochain import cochain
from sheafops.plot.cells._diagram import diagram
from sheafops.plot.cells._matrices import blocks, spectrum
from sheafops.plot.cells._sheaf import sheaf
from sheafops.plot.clouds._field import field
from sheafops.plot.clouds._norms import indicatrices, unit_ball

__all__ = [
    "blocks",
    "cochain",
    "diagram",
    "diffusion",
    "field",
    "indicatrices",
    "sheaf",
    "spectrum",
    "unit_ball",
]
