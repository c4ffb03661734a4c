"""Cell complexes, sheaves and cosheaves. The public names are exported by `sheafops`."""

from sheafops.sheaves._complex import CellComplex
from sheafops.sheaves._compose import compose
from sheafops.sheaves._cosheaf import Cosheaf
from sheafops.sheaves._sheaf import Sheaf

__all__ = ["CellComplex", "Cosheaf", "Sheaf", "compose"]
