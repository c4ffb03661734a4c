"""From operators on distinct points, in their own order, to operators on the rows as given.

`copies` holds the point of each row, and is None if the points are the rows.
"""

import numpy as np
from jaxtyping import ArrayLike

from sheafops._base.host import array_module, inverse_permutation
from sheafops.geometry.internal import first_rows
from sheafops.operators import Operator, Space, from_blocks, identify, reindex, space, stalkwise

Copies = np.ndarray | None


def renumbered(op: Operator, copies: Copies) -> Operator:
    """The operator, fused, on rows that are its own cells in some order."""
    return op.fuse() if copies is None else reindex(op, inverse_permutation(copies))


def copying(copies: np.ndarray, X: Space) -> Operator:
    """Copy each point's value to its rows, which share its weight. The adjoint averages them."""
    weights = array_module(X.cell_weights).asarray(X.cell_weights)
    shares = (weights / np.bincount(copies).astype(weights.dtype))[copies]
    rows = space(
        len(copies), *X.shape[1:], weights=None if _all_ones(shares) else shares, name=str(X)
    )
    return from_blocks(np.arange(len(copies)), copies, 1.0, X, rows, name="copy")


def _all_ones(shares: np.ndarray) -> bool:
    return isinstance(shares, np.ndarray) and bool((shares == 1).all())


def averaged(L: Operator, copies: np.ndarray, rate: ArrayLike) -> Operator:
    """L on the mean over copies. What sets copies apart decays at the `rate` of each row."""
    copy = copying(copies, L.domain)
    rows = copy.codomain
    decay = stalkwise(rate, rows, name="r")
    return (copy @ L @ copy.T + decay @ (identify(rows, rows, name="I") - copy @ copy.T)).fuse()


def mean_and_rest(copies: np.ndarray, X: Space) -> tuple[Operator, Operator]:
    """The mean over each point's copies, and each row's difference from that mean.

    Both start from the differences Δ to the first copy, so that no rounding touches a constant.
    """
    copy, first = copying(copies, X), first_rows(copies)
    rows, later = copy.codomain, np.flatnonzero(first[copies] != np.arange(len(copies)))
    pick = from_blocks(np.arange(len(first)), first, 1.0, rows, X, name="first")
    ends = np.stack([first[copies[later]], later], axis=1).ravel()
    delta = from_blocks(later.repeat(2), ends, np.tile([-1.0, 1.0], len(later)), rows, name="Δ")
    return pick + copy.T @ delta, (identify(rows, rows, name="I") - copy @ copy.T) @ delta
