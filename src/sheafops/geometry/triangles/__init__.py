"""Triangles from the points of a surface."""
