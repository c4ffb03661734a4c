"""Sheaves, cosheaves and their constructions. The public names are exported by `sheafops`."""

from sheafops.sheaves._compose import compose
from sheafops.sheaves._cosheaf import Cosheaf
from sheafops.sheaves._morphism import Morphism
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sheaves.constructions._products import direct_sum, tensor_product
from sheafops.sheaves.constructions._pullback import pullback, restrict
from sheafops.sheaves.constructions._pushforward import pushforward

__all__ = [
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
