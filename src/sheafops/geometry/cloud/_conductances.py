"""Weights on a cloud's edges, with which squared differences sum to about ∫|∇f|²."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from sheafops.geometry._arguments import check_range
from sheafops.geometry.cloud._cloud import PointCloud
from sheafops.geometry.cloud._neighbours import Stars, visit_stars
from sheafops.geometry.cloud._stencil import EdgeEnds


def conductances(
    cloud: PointCloud, edges: Int[np.ndarray, "m 2"], dtype: DTypeLike
) -> Float[np.ndarray, " m"]:
    """m_x w_xy + m_y w_yx on the cloud's `edges`, with w_xy ∝ κ_xy m_y and Σ_y w_xy |x−y|² = d.

    A copy is tied as firmly as its point is to all others.
    """
    graph, volumes = cloud._graph, cloud._tangents.volumes
    check_range(volumes, graph.bandwidths, dtype)
    ends = EdgeEnds(len(graph.pairs.heads), (), np.float64)

    def visit(stars: Stars) -> None:
        weights = graph.weights(stars) * volumes[stars.others]
        spread = np.einsum("bk,bk->b", weights, stars.squares)
        weights /= np.where(spread > 1e-290, spread, np.inf)[:, None]
        ends.put(stars, cloud.dim * volumes[stars.rows, None] * weights)

    visit_stars(cloud._distinct, graph.pairs, visit)
    if cloud._copies is None:
        return ends.tail + ends.head
    upper = graph.pairs.matrix(ends.tail + ends.head)
    totals = upper.sum(axis=0) + upper.sum(axis=1)
    ties = np.where(totals > 0, totals, np.median(totals))
    low, high = np.sort(cloud._copies[edges], axis=1).T
    return np.where(low == high, ties[low], upper[low, high])
