"""The features of a graph's nodes, from a dense or a sparse array."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array

from sheafops._base.host import float_array, is_concrete, stored
from sheafops.sparse.internal import BlockSparse, Entries


def read_features(features: Any, num_nodes: int) -> Array | BlockSparse:
    """A checked copy in JAX's default floats, which is sparse if the features are."""
    features = _from_jax(features) if isinstance(features, BCOO | BCSR) else features
    is_sparse = scipy.sparse.issparse(features)
    matrix = features if is_sparse else stored(features, "the features")
    if matrix.ndim != 2 or matrix.shape[0] != num_nodes or not matrix.shape[1]:
        raise ValueError(
            f"the features need a nonempty row for each of the {num_nodes} nodes, "
            f"not the shape {matrix.shape}"
        )
    if not is_sparse:
        if num_nodes and is_concrete(matrix):
            _warn_if_rounded_away(np.asarray(features))
        return matrix.astype(jnp.result_type(float))
    coo = scipy.sparse.coo_array(matrix, copy=True)
    if coo.dtype != bool:  # Repeated entries add up, which small integers would not survive.
        coo.data = float_array(coo.data, "the features")
    coo.sum_duplicates()
    values = stored(coo.data, "the features").astype(jnp.result_type(float))
    return BlockSparse.from_entries(Entries(coo.row, coo.col, values), (num_nodes, matrix.shape[1]))


def _from_jax(matrix: BCOO | BCSR) -> scipy.sparse.coo_array | Array:
    matrix = matrix.to_bcoo() if isinstance(matrix, BCSR) else matrix
    if not is_concrete(matrix) or not matrix.ndim == matrix.n_sparse == 2:
        return matrix.todense()
    places, values = np.asarray(matrix.indices), float_array(matrix.data, "the features")
    kept = (places < matrix.shape).all(axis=1)  # Entries out of range are padding.
    return scipy.sparse.coo_array((values[kept].astype(float), places[kept].T), shape=matrix.shape)


def _warn_if_rounded_away(features: np.ndarray) -> None:
    """Time stamps and identifiers may differ only in digits that float32 lacks."""
    if features.dtype.kind == "f" and features.itemsize <= 4:
        return
    low, high = features.min(axis=0).astype(float), features.max(axis=0).astype(float)
    spread, size = high - low, np.maximum(-low, high)
    held = jnp.finfo(jnp.result_type(float))
    for column in np.flatnonzero((spread > 1e-12 * size) & (spread < 100 * held.eps * size))[:1]:
        warnings.warn(
            f"feature {column} varies by only {spread[column]:.3g} about {high[column]:.3g}, which "
            f"{held.dtype} rounds away; subtract its mean first, or enable jax_enable_x64",
            stacklevel=5,
        )
