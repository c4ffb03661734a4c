"""Cell complexes: their cells, names and signed incidence. `sheafops` exports the class."""

from sheafops.topology._complex import CellComplex

__all__ = ["CellComplex"]
