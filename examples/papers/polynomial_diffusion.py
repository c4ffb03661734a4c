"""Polynomial sheaf diffusion, after Borgi, Silvestri and Liò, *Polynomial neural sheaf diffusion*
(2025).

One layer filters by a convex mixture of Chebyshev polynomials of the normalised Laplacian, so it
reaches as many edges away as the mixture's degree. X has the shape (nodes, stalk, channels).
"""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from _shared import minimize, rotation

import sheafops as so


def layer(F, X, W1, W2, eta, alpha, epsilon, largest=2.0, sigma=jax.nn.elu):
    laplacian, Z = F.normalized_laplacian(), W1 @ X @ W2
    p = so.polynomial(laplacian, jax.nn.softmax(eta), interval=(0, largest))
    return (1 + jnp.tanh(epsilon)) * X - sigma(p(Z) + alpha * (Z - laplacian(Z) / largest))


def main():
    """Recover a hidden filter of degree five from one noisy pair of input and output."""
    rng, K = np.random.default_rng(0), so.CellComplex.from_networkx(nx.grid_2d_graph(20, 20))
    F = so.Sheaf.connection(K, rotation(rng.normal(scale=0.3, size=K.num_cells(1))))
    X, hidden = rng.normal(size=(400, 2, 1)), np.array([0.05, 0.1, 0.4, 0.05, 0.1, 0.3])

    @jax.jit
    def output(eta):
        return layer(F, X, jnp.eye(2), jnp.eye(1), eta, alpha=0.5, epsilon=0.0)

    observed = output(np.log(hidden)) + rng.normal(scale=0.05, size=X.shape)
    eta = minimize(lambda eta: jnp.mean((output(eta) - observed) ** 2), np.zeros(6))
    print("hidden coefficients:", hidden)
    print("fitted coefficients:", np.asarray(jax.nn.softmax(eta)).round(2))


if __name__ == "__main__":
    main()
