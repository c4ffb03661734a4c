"""Files in and out: points as PLY, OBJ, OFF, NPY or tables of text, and labelled graphs."""

from ._graphs import read_graph
from ._read import read_points
from ._write import write_points

__all__ = ["read_graph", "read_points", "write_points"]
