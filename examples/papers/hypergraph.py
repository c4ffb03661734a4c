"""The two Laplacians of a sheaf on a hypergraph, after Duta, Cassarà, Silvestri and Liò, *Sheaf
hypergraph networks* (2023).

Membership i puts node v[i] in hyperedge e[i], and has the map maps[i]. The linear Laplacian pulls
each member towards the mean of its hyperedge. The nonlinear one, in the form given here, pulls
together only the two members that differ most. Both weigh a hyperedge by 1/|e|.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _shared import relative_error, rotation
from scipy.sparse import coo_array

import sheafops as so


def linear_laplacian(v, e, maps):
    V, E = so.space(v.max() + 1, maps.shape[2]), so.space(e.max() + 1, maps.shape[1])
    B, D = so.from_blocks(e, v, maps, V, E), so.from_blocks(v, v, maps.mT @ maps, V)
    return D - B.T @ so.stalkwise(1 / np.bincount(e), E) @ B


def normalized(L, v, maps):
    """D^(−1/2) L D^(−1/2). D is the degree of a sheaf with a one-sided loop for each membership."""
    F = so.Sheaf.from_edge_maps(so.CellComplex.from_edges(np.c_[v, v]), 0 * maps, maps)
    root = so.identify(F.cochains(0), L.domain) @ F.degree(-0.5)
    return root.T @ L @ root


def nonlinear_laplacian(v, e, maps):
    members = coo_array((np.ones(len(e)), (np.arange(len(e)), e)))
    i, j = (members @ members.T).nonzero()  # The pairs of memberships that share a hyperedge.
    K, size = so.CellComplex.from_edges(np.c_[v[i], v[j]]), np.bincount(e)
    d = so.Sheaf.from_edge_maps(K, maps[i], maps[j]).d()

    def keep_widest(gaps):
        order = jnp.lexsort((jnp.sum(gaps**2, axis=1), e[i]))
        widest = order[np.cumsum(size**2) - 1]
        return jnp.zeros_like(gaps).at[widest].set(gaps[widest] / size[:, None])

    return d.T @ so.from_function(keep_widest, d.codomain) @ d


def main():
    """Denoise one vector that sixty nodes, in groups of five, each hold in a frame of their own."""
    n, groups, rng = 60, 50, np.random.default_rng(0)
    v = np.concatenate([rng.choice(n, 5, replace=False) for _ in range(groups)])
    e, frames = np.arange(groups).repeat(5), rotation(rng.uniform(0, 2 * np.pi, n))
    truth = frames.mT @ jnp.array([1.0, 2.0])
    noisy = truth + rng.normal(size=(n, 2))
    print(f"error of the noisy values: {relative_error(noisy, truth):.0%}")
    for name, L in [
        ("linear Laplacian", linear_laplacian(v, e, frames[v])),
        ("nonlinear Laplacian", nonlinear_laplacian(v, e, frames[v])),
        ("linear Laplacian with identity maps", linear_laplacian(v, e, rotation(0.0 * v))),
    ]:
        x = jax.lax.fori_loop(0, 200, lambda _, x, L=L: x - 0.1 * L(x), noisy)
        print(f"after diffusion by the {name}: {relative_error(x, truth):.0%}")


if __name__ == "__main__":
    main()
