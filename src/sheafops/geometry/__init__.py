"""Samples of manifolds, and the geometry that they imply. `finsler` exports the classes."""

from sheafops.geometry.cloud._cloud import PointCloud

__all__ = ["PointCloud"]
