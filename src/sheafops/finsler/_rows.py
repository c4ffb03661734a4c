"""From operators on a cloud's distinct points to operators on its rows, where points repeat."""

from typing import Any

import numpy as np

from sheafops.finsler._cloud import PointCloud
from sheafops.operators import Operator, Space, identify, stalkwise
from sheafops.operators._linear import named
from sheafops.sheaves import CellComplex, Sheaf
from sheafops.sparse._host import on_device
from sheafops.sparse._matrices import BlockSparse
from sheafops.sparse._pattern import Pattern


def _copying(copies: np.ndarray, space: Space, name: str) -> Operator:
    """Copy each point's value to its rows, which share its weight. The adjoint averages them."""
    n, stalk = len(copies), space.shape[1] if len(space.shape) > 1 else None
    weights = (np.asarray(space._scales) / np.bincount(copies))[copies]
    rows = Sheaf.constant(CellComplex.from_edges([], n), stalk, name=name)
    rows = rows if (weights == 1).all() else rows.with_weights({0: weights})
    pattern = Pattern.from_rows(np.arange(n + 1), copies.copy(), space.num_cells, width=1)
    matrix = BlockSparse(pattern, on_device(np.ones(n, np.float32)))
    return named(matrix, space, rows.cochains(0), "copy")


def gradient_on_rows(G: Operator, cloud: PointCloud) -> Operator:
    if cloud._copies is None:
        return G
    functions = _copying(cloud._copies, G.domain, "F")
    return (_copying(cloud._copies, G.codomain, "T") @ G @ functions.T).fuse()


def laplacian_on_rows(L: Operator, cloud: PointCloud, rate: Any) -> Operator:
    """L on the mean over copies. What sets copies apart decays at the `rate` of each point."""
    if cloud._copies is None:
        return L
    copy = _copying(cloud._copies, L.domain, "F")
    rows = copy.codomain
    decay = stalkwise(rate[cloud._copies], rows, name="r")
    return (copy @ L @ copy.T + decay @ (identify(rows, rows, name="I") - copy @ copy.T)).fuse()
