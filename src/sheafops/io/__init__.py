"""Point files in and out: PLY, OBJ, OFF, NPY and tables of text."""

from ._read import read_points
from ._write import write_points

__all__ = ["read_points", "write_points"]
