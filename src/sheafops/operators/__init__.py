"""Spaces and typed operators between them. The public names are exported by `sheafops`."""

from sheafops.operators._adjoint_check import check_adjoint
from sheafops.operators._block import block
from sheafops.operators._function import from_function
from sheafops.operators._lift import lift, replace
from sheafops.operators._linear import identify, stalkwise
from sheafops.operators._new_spaces import space
from sheafops.operators._operator import Operator
from sheafops.operators._polynomial import polynomial
from sheafops.operators._space import Space, SpaceMismatchError
from sheafops.operators._sparse import from_blocks, from_matrix
from sheafops.operators.compiler._fuse import reindex
from sheafops.operators.devices._shard import ShardedOperator, shard

__all__ = [
    "Operator",
    "ShardedOperator",
    "Space",
    "SpaceMismatchError",
    "block",
    "check_adjoint",
    "from_blocks",
    "from_function",
    "from_matrix",
    "identify",
    "lift",
    "polynomial",
    "reindex",
    "replace",
    "shard",
    "space",
    "stalkwise",
]
