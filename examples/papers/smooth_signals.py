"""A sheaf learned from data, after Hansen and Ghrist, *Learning sheaf Laplacians from smooth
signals* (2019).

The best Laplacian minimises tr(XᵀLX) − α Σ log tr L_vv + β Σ ‖L_uv‖². The paper solves this convex
problem for L. Here the unknowns are the maps on every pair of nodes, into edge stalks twice as
large as the nodes', which can express the same Laplacians. X has the shape (nodes, stalk, signals).
"""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from _shared import minimize, rotation, save
from matplotlib.figure import Figure

import sheafops as so


def objective(F, X, alpha, beta):
    tail, head = F.edge_maps()
    squares = jnp.sum(jnp.stack([tail, head], axis=1) ** 2, axis=(2, 3))
    traces = jax.ops.segment_sum(squares.ravel(), F.complex.edges.ravel(), len(X))
    roughness, couplings = jnp.sum(F.d()(X) ** 2), jnp.sum((tail.mT @ head) ** 2)
    return roughness - alpha * jnp.log(traces).sum() + beta * couplings


def learn_sheaf(X, alpha, beta, key, steps=2000):
    n, stalk, _ = X.shape
    K = so.CellComplex.from_networkx(nx.complete_graph(n))

    def loss(maps):
        return objective(so.Sheaf.from_edge_maps(K, *maps), X, alpha, beta)

    start = 0.1 * jax.random.normal(key, (2, K.num_cells(1), 2 * stalk, stalk))
    return so.Sheaf.from_edge_maps(K, *minimize(loss, start, steps))


def main():
    """Recover a hidden graph, and the rotations on its edges, from signals smooth on them."""
    rng, graph = np.random.default_rng(0), nx.random_regular_graph(3, 12, seed=0)
    K = so.CellComplex.from_networkx(nx.Graph(sorted(map(sorted, graph.edges))))
    hidden = so.Sheaf.connection(K, rotation(rng.uniform(0, 2 * np.pi, 18)))
    X = so.diffuse(hidden.laplacian(), rng.normal(size=(12, 2, 400)) / 20, 0.5)
    F = learn_sheaf(X, alpha=1.0, beta=0.05, key=jax.random.key(0))
    tail, head = F.edge_maps()
    strongest = F.complex.edges[jnp.argsort(-jnp.linalg.norm(tail.mT @ head, axis=(1, 2)))[:18]]
    found = {frozenset(edge) for edge in strongest.tolist()}
    hits = sum(frozenset(edge) in found for edge in K.edges.tolist())
    print(f"of the 18 strongest pairs among 66, {hits} are edges of the hidden graph")
    between = np.kron(1 - np.eye(12), np.ones((2, 2)))
    blocks = [between * sheaf.laplacian().to_dense() for sheaf in (hidden, F)]
    correlation = np.corrcoef(blocks[0].ravel(), blocks[1].ravel())[0, 1]
    print(f"the two Laplacians' blocks between nodes have the correlation {correlation:.2f}")
    figure = Figure((8, 4.2), layout="constrained")
    for ax, name, matrix in zip(figure.subplots(1, 2), ["hidden", "learned"], blocks, strict=True):
        ax.imshow(matrix / abs(matrix).max(), cmap="coolwarm", vmin=-1, vmax=1)
        ax.set(title=f"{name} blocks between nodes", xticks=[], yticks=[])
    save(figure, "smooth_signals")


if __name__ == "__main__":
    main()
