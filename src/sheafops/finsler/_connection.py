"""The connection sheaf of a point cloud."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from sheafops.finsler._sheaves import checked_cloud
from sheafops.geometry import PointCloud
from sheafops.geometry.internal import conductances
from sheafops.sheaves import Sheaf
from sheafops.topology import CellComplex

# Edges whose frames are aligned at once, times the numbers in a frame.
_CHUNK = 1 << 20


def connection_sheaf(cloud: PointCloud, *, name: str = "O") -> Sheaf:
    """The sheaf of tangent vectors in local frames, with parallel transport along the edges.

    With O_x = `cloud.frames[x]`, an edge from x to y has (d v)(e) = v_y − R_e v_x, where R_e is the
    orthogonal matrix nearest to O_yᵀO_x, as in Singer and Wu, *Vector diffusion maps and the
    connection Laplacian* (2012). Points weigh their volumes, and edges are weighted so that ‖d v‖²
    approximates ∫|∇v|². The Laplacian then approximates the connection Laplacian ∇*∇, whatever the
    sampling density.

    A 0-cochain v has shape (n, dim), and stands for the ambient vectors O_x v_x. Rows and edges
    are those of the cloud.

    Examples:
        >>> import numpy as np
        >>> from sheafops import finsler
        >>> cloud = finsler.PointCloud(finsler.manifolds.Sphere().sample(500))
        >>> O = finsler.connection_sheaf(cloud)
        >>> v = np.einsum("nDd,D->nd", cloud.frames, [0, 0, 1])  # It has eigenvalue 1.
        >>> inner = O.cochains(0).inner
        >>> round(float(inner(v, O.laplacian()(v)) / inner(v, v)))
        1
    """
    dtype, edges = jnp.result_type(float), checked_cloud(cloud).edges
    # An inner product needs positive weights, and a kernel may vanish on an edge.
    weights = np.maximum(conductances(cloud, edges, dtype), np.finfo(dtype).tiny ** 0.9)
    K = CellComplex.from_edges(edges, len(cloud))
    sheaf = Sheaf.connection(K, _transports(cloud.frames, edges).astype(dtype), name=name)
    return sheaf.with_weights({0: cloud.volumes, 1: weights})


def _transports(
    frames: Float[np.ndarray, "n D d"], edges: Int[np.ndarray, "m 2"]
) -> Float[np.ndarray, "m d d"]:
    """The orthogonal factor of O_headᵀ O_tail on each edge."""
    dim, step = frames.shape[2], max(_CHUNK // frames[0].size, 1)
    transports = np.empty((len(edges), dim, dim))
    for start in range(0, len(edges), step):
        tails, heads = edges[start : start + step].T
        u, _, vt = np.linalg.svd(frames[heads].mT @ frames[tails])
        transports[start : start + step] = u @ vt
    return transports
