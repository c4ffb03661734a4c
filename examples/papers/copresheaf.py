"""Copresheaf message passing, after Hajij and others, *Copresheaf topological neural networks*
(2025).

There are no stalks on the edges. An arc u → v carries a matrix ρ from the stalk of u straight to
that of v, and a node adds up what arrives. X has the shape (nodes, stalk, channels).
"""

import jax.numpy as jnp
import networkx as nx
import numpy as np
from _shared import minimize, relative_error

import sheafops as so


def messages(arcs, rho, num_nodes, attention=1.0):
    """The operator x ↦ Σ_u α_uv ρ_uv x_u, where the attention α is one number or one per arc."""
    u, v = arcs.T
    blocks = jnp.reshape(attention, (-1, 1, 1)) * rho
    return so.from_blocks(v, u, blocks, so.space(num_nodes, rho.shape[-1]))


def layer(arcs, rho, X, W_own, W_message, attention=1.0, sigma=jnp.tanh):
    return sigma(X @ W_own + messages(arcs, rho, len(X), attention)(X) @ W_message)


def main():
    """Recover the matrix of every arc from noisy observations of one layer."""
    n, rng = 30, np.random.default_rng(0)
    arcs = np.array(nx.gnm_random_graph(n, 90, seed=0, directed=True).edges)
    hidden, X = rng.normal(scale=0.3, size=(90, 2, 2)), rng.normal(size=(n, 2, 100))

    def output(rho):
        return layer(arcs, rho, X, 0.5 * jnp.eye(100), jnp.eye(100))

    observed = output(hidden) + rng.normal(scale=0.02, size=X.shape)
    rho = minimize(lambda rho: jnp.mean((output(rho) - observed) ** 2), 0 * hidden)
    print(f"90 matrices from 100 noisy signals, with an error of {relative_error(rho, hidden):.1%}")


if __name__ == "__main__":
    main()
