"""Lifted layers and their nonlinearities."""

from sheafops.nn._lifted._check import check_finslerian
from sheafops.nn._lifted._layer import LiftedLayer
from sheafops.nn._lifted._maps import MLP, Gradient, Tied, Untied
from sheafops.nn._lifted._potentials import BoundedConfidence, PLaplacian, TargetDistance

__all__ = [
    "MLP",
    "BoundedConfidence",
    "Gradient",
    "LiftedLayer",
    "PLaplacian",
    "TargetDistance",
    "Tied",
    "Untied",
    "check_finslerian",
]
