"""Solvers for equations in any operator. The public names are exported by `sheafops`."""

from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers.steady._operators import inverse, schur
from sheafops.solvers.steady._solve import harmonic_extension, solve_poisson
from sheafops.solvers.steady._spectrum import spectrum
from sheafops.solvers.time._chebyshev import Chebyshev
from sheafops.solvers.time._diffuse import diffuse

__all__ = [
    "Chebyshev",
    "ConvergenceError",
    "diffuse",
    "harmonic_extension",
    "inverse",
    "schur",
    "solve_poisson",
    "spectrum",
]
