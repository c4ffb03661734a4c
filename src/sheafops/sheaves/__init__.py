"""Cell complexes, sheaves and cosheaves. The public names are exported by `sheafops`."""

from sheafops.sheaves._complex import CellComplex
from sheafops.sheaves._compose import compose
from sheafops.sheaves._cosheaf import Cosheaf
from sheafops.sheaves._morphism import Morphism
from sheafops.sheaves._products import direct_sum, tensor_product
from sheafops.sheaves._pullback import pullback, restrict
from sheafops.sheaves._pushforward import pushforward
from sheafops.sheaves._sheaf import Sheaf

__all__ = [
    "CellComplex",
    "Cosheaf",
    "Morphism",
    "Sheaf",
    "compose",
    "direct_sum",
    "pullback",
    "pushforward",
    "restrict",
    "tensor_product",
]
