"""Orthogonal transports between the local principal directions of a graph's features."""

from typing import Any, cast

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

# The size of the nudges that settle ties, so that the order of the nodes cannot.
_NUDGE = 1e-6


def local_transports(
    features: np.ndarray | scipy.sparse.csr_array,
    edges: Int[np.ndarray, "m 2"],
    real: Bool[np.ndarray, " m"],
    stalk: int,
) -> Float[np.ndarray, "m stalk stalk"]:
    """The transport from tail to head on each edge. Only `real` edges make nodes neighbours."""
    nodes, width = cast(tuple[int, int], features.shape)
    if stalk > width:
        raise ValueError(f"{width} features have no {stalk} principal directions; lower stalk")
    generic = np.random.default_rng(0).uniform(size=width)
    features = scipy.sparse.csr_array(features, dtype=np.float64)
    features = features @ scipy.sparse.diags_array(1 + _NUDGE * generic)
    tails, heads = edges[real].T
    links = scipy.sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes))
    links = scipy.sparse.csr_array(links + links.T)
    frames = [
        _frame(features[np.append(node, around)], stalk, generic)
        for node, around in enumerate(np.split(links.indices, links.indptr[1:-1]))
    ]
    overlaps = np.empty((len(edges), stalk, stalk))
    for edge, (tail, head) in enumerate(edges):
        (columns, source), (others, target) = frames[tail], frames[head]
        _, i, j = np.intersect1d(columns, others, assume_unique=True, return_indices=True)
        overlaps[edge] = target[j].T @ source[i]
    overlaps[edges[:, 0] == edges[:, 1]] = np.eye(stalk)
    left, _, right = np.linalg.svd(overlaps + _NUDGE * np.eye(stalk))
    return left @ right


def _frame(rows: Any, stalk: int, generic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features that occur around the node in the first row, and its directions in them."""
    columns = np.unique(rows.indices)
    block = rows[:, columns].toarray()
    _, values, directions = np.linalg.svd(block - block[0], full_matrices=False)
    directions = directions[values > _NUDGE * values.max(initial=0)][:stalk]
    frame = np.zeros((len(columns), stalk))
    frame[:, : len(directions)] = directions.T * np.copysign(1, directions @ generic[columns])
    return columns, frame
