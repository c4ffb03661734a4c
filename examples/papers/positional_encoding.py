"""Positional encodings from a sheaf, in the manner of He, Bodnar and Liò, *Sheaf-based positional
encodings for graph neural networks* (2023).

Here a node's encoding is its block of the lowest eigenvectors of the Laplacian. These have
derivatives, so the sheaf can be learned through them. Where eigenvalues repeat, the basis is
arbitrary, and a loss should use only the projector onto the eigenspace.
"""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from _shared import minimize, rotation

import sheafops as so


def encoding(F, k):
    """An array of the shape (nodes, stalk, k)."""
    return so.spectrum(F.laplacian(), k)[1]


def similarity(encodings, u, v):
    """The trace of the projector's block between each node in u and each node in v."""
    return jnp.einsum("usk,vsk->uv", encodings[u], encodings[v])


def main():
    """Learn which cue on the edges tells two camps apart, from the camps of twelve nodes."""
    n, rng = 60, np.random.default_rng(0)
    K = so.CellComplex.from_networkx(nx.random_regular_graph(6, n, seed=0))
    camp, known, others = (-1) ** np.arange(n), np.arange(12), np.arange(12, n)
    cues = rng.normal(size=(K.num_cells(1), 3))
    cues[:, 1] -= 1.5 * camp[K.edges].prod(axis=1)  # Only this cue says anything.

    @jax.jit
    def encode(w):  # With rotations as maps, every eigenvalue is double.
        return encoding(so.Sheaf.connection(K, rotation(jnp.pi * jax.nn.sigmoid(cues @ w))), 2)

    def loss(w):
        agreement = n / 2 * similarity(encode(w), known, known)
        return jnp.mean((agreement - np.outer(camp[known], camp[known])) ** 2)

    start = np.array([0.5, 0.0, -0.5])
    for name, w in [("before", start), ("after", minimize(loss, start, 40, 0.3))]:
        votes = similarity(encode(w), others, known) @ camp[known]
        accuracy = np.mean(np.sign(votes) == camp[others])
        print(f"{name} training: weights {np.asarray(w).round(1)}, accuracy {accuracy:.0%}")


if __name__ == "__main__":
    main()
