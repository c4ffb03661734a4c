"""Orders of the nodes that keep neighbours close in memory, or on one device."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sheafops._base.host import inverse_permutation
from sheafops.sparse._pattern import Pattern

# Below this many nodes a cochain stays in the cache, whatever its order.
_FEWEST_TO_REORDER = 20_000


def local_order(incidence: Pattern) -> np.ndarray | None:
    """A better order for the nodes of a matrix with two entries a row, if there is a clear one."""
    num_edges, num_nodes = incidence.shape
    if num_nodes < _FEWEST_TO_REORDER or num_edges < 2 * num_nodes:
        return None
    ends = np.asarray(incidence.rows.columns)
    sample = ends.reshape(-1, 2)[:: max(1, num_edges // 10_000)]

    def spread(pairs: np.ndarray) -> float:
        return float(np.quantile(np.abs(pairs[:, 0] - pairs[:, 1]), 0.75))

    if spread(sample) < _FEWEST_TO_REORDER / 4:
        return None
    neighbours = ends[np.asarray(incidence.order) ^ 1]
    graph = scipy.sparse.csr_array(
        (np.ones(len(ends), np.int8), neighbours, np.asarray(incidence.transposed.offsets)),
        shape=(num_nodes, num_nodes),
    )
    order = np.ascontiguousarray(reverse_cuthill_mckee(graph, symmetric_mode=True), np.int32)
    return order if 4 * spread(inverse_permutation(order)[sample]) < spread(sample) else None
