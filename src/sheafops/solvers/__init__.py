"""Solvers for equations in any operator, and the analysis of sheaves."""

from sheafops.solvers._chebyshev import Chebyshev
from sheafops.solvers._cohomology import betti, cohomology
from sheafops.solvers._diffuse import diffuse
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._hodge import (
    consistency_radius,
    disagreement,
    hodge_decomposition,
    nearest_section,
)
from sheafops.solvers._solve import harmonic_extension, solve_poisson
from sheafops.solvers._spectrum import spectrum

__all__ = [
    "Chebyshev",
    "ConvergenceError",
    "betti",
    "cohomology",
    "consistency_radius",
    "diffuse",
    "disagreement",
    "harmonic_extension",
    "hodge_decomposition",
    "nearest_section",
    "solve_poisson",
    "spectrum",
]
