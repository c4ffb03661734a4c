"""Pictures of sheaves, operators, clouds and norms. matplotlib is imported on first use."""

from sheafops.plot._animation import diffusion
from sheafops.plot._cochain import cochain
from sheafops.plot._diagram import diagram
from sheafops.plot._field import field
from sheafops.plot._matrices import blocks, spectrum
from sheafops.plot._norms import indicatrices, unit_ball
from sheafops.plot._sheaf import sheaf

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
