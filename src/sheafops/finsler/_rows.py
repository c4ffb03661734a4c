"""From operators on a cloud's distinct points, in their own order, to operators on its rows.

`copies` holds the point of each row, and is None if the points are the rows.
"""

from typing import Any

import numpy as np

from sheafops._base.host import inverse_permutation, on_device
from sheafops.geometry import PointCloud
from sheafops.operators import Operator, Space, identify, stalkwise
from sheafops.operators.internal import Fused, Renumbered, named, without_owner
from sheafops.sheaves import Sheaf
from sheafops.sparse.internal import BlockSparse, Pattern
from sheafops.topology import CellComplex

Copies = np.ndarray | None


def copies_for(cloud: PointCloud, scheme: str) -> Copies:
    """Unless points repeat, the paper's operators lie on the rows, as its public sheaves do."""
    return cloud._copies if scheme == "stable" or cloud._multiplicity is not None else None


def gradient_on_rows(G: Operator, copies: Copies) -> Operator:
    if copies is None or len(copies) == G.domain.num_cells:
        return _renumbered(G, copies)
    return (_copying(copies, G.codomain) @ G @ _copying(copies, G.domain).T).fuse()


def laplacian_on_rows(L: Operator, copies: Copies, rate: Any) -> Operator:
    """L on the mean over copies. What sets copies apart decays at the `rate` of each point."""
    if copies is None or len(copies) == L.domain.num_cells:
        return _renumbered(L, copies)
    copy = _copying(copies, L.domain)
    rows = copy.codomain
    decay = stalkwise(rate[copies], rows, name="r")
    return (copy @ L @ copy.T + decay @ (identify(rows, rows, name="I") - copy @ copy.T)).fuse()


def _rows_space(copies: np.ndarray, space: Space) -> Space:
    """The rows share their point's weight. They have no edges, and so no d of their own."""
    stalk = space.shape[1] if len(space.shape) > 1 else None
    weights = (np.asarray(space.cell_weights) / np.bincount(copies))[copies]
    rows = Sheaf.constant(CellComplex.from_edges([], len(copies)), stalk, name=str(space)[3:-1])
    rows = rows if (weights == 1).all() else rows.with_weights({0: weights})
    return without_owner(rows.cochains(0))


def _renumbered(op: Operator, copies: Copies) -> Operator:
    if copies is None:
        return op
    assert isinstance(op, Fused)
    order, rank = on_device(inverse_permutation(copies)), on_device(copies)
    body = Renumbered(op.body, order, rank, op.body.domain, op.body.codomain)
    spaces = (_rows_space(copies, space) for space in (op.domain, op.codomain))
    return Fused(body, next(spaces), next(spaces), op.written)


def _copying(copies: np.ndarray, space: Space) -> Operator:
    """Copy each point's value to its rows. The adjoint averages them."""
    n = len(copies)
    pattern = Pattern.from_rows(np.arange(n + 1), copies, space.num_cells, width=1)
    matrix = BlockSparse(pattern, on_device(np.ones(n, np.float32)))
    return named(matrix, space, _rows_space(copies, space), "copy")
