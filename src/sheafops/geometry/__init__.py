"""Samples of manifolds, and the geometry that they imply. `finsler` exports the classes."""

from sheafops.geometry.cloud._cloud import PointCloud
from sheafops.geometry.mesh._mesh import Mesh

__all__ = ["Mesh", "PointCloud"]
