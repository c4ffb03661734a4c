"""Files in and out: points as PLY, OBJ, OFF, NPY or tables of text, and labelled graphs."""

from sheafops.io.graphs._graphs import read_graph
from sheafops.io.points._read import read_points
from sheafops.io.points._write import write_points

__all__ = ["read_graph", "read_points", "write_points"]
