"""Solvers for equations in any operator."""

from sheafops.solvers._chebyshev import Chebyshev
from sheafops.solvers._diffuse import diffuse
from sheafops.solvers._errors import ConvergenceError

__all__ = ["Chebyshev", "ConvergenceError", "diffuse"]
