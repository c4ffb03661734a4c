"""Synchronisation by eigenvectors, after Singer, *Angular synchronization by eigenvectors and
semidefinite programming* (2011), here for rotations of any dimension.

The edge from u to v measures R_v R_uᵀ. The lowest eigenvectors of the connection Laplacian give
every R_v, up to one rotation that they all share.
"""

import jax.numpy as jnp
import networkx as nx
import numpy as np
from scipy.spatial.transform import Rotation

import sheafops as so


def synchronize(K, ratios):
    """The rotations, and the lowest eigenvalues, which are zero if the ratios agree."""
    values, blocks = so.spectrum(so.Sheaf.connection(K, ratios).laplacian(), ratios.shape[-1])
    blocks = blocks.at[..., -1].multiply(jnp.sign(jnp.linalg.det(blocks).sum()))  # Undo a mirror.
    U, _, Vt = jnp.linalg.svd(blocks)
    return U.at[..., -1].multiply(jnp.linalg.det(U @ Vt)[:, None]) @ Vt, values


def main():
    """Orient 200 cameras from comparisons of which more and more are nonsense."""
    n, rng = 200, np.random.default_rng(0)
    K = so.CellComplex.from_networkx(nx.random_regular_graph(20, n, seed=0))
    truth, (u, v) = Rotation.random(n, rng=rng).as_matrix(), K.edges.T
    for share in [0.0, 0.2, 0.4, 0.6]:
        nonsense = Rotation.random(len(u), rng=rng).as_matrix()
        ratios = np.where(rng.random((len(u), 1, 1)) < share, nonsense, truth[v] @ truth[u].mT)
        offsets = Rotation.from_matrix(truth.mT @ np.asarray(synchronize(K, ratios)[0]))
        error = np.degrees(np.median((offsets * offsets.mean().inv()).magnitude()))
        print(f"with {share:.0%} of the comparisons random, the median error is {error:.1f}°")


if __name__ == "__main__":
    main()
