"""Persistent sheaf Laplacians, after Wei and Wei, *Persistent sheaf Laplacians* (2021).

For a subcomplex of a sheaf's complex, the kernel of this operator counts the cohomology classes
that the two share, and its other eigenvalues describe their geometry. The sheaf here is that of
points with charges.
"""

import itertools

import networkx as nx
import numpy as np
from _shared import save
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform

import sheafops as so


def charged_sheaf(K, points, charges):
    """Adding the node v to σ to make τ has the map q_v w(σ)/w(τ); w multiplies the edge lengths."""
    cells = [np.reshape(K.cells(k), (-1, k + 1)).astype(int) for k in range(K.dim + 1)]
    w = [np.array([pdist(points[cell]).prod() for cell in level]) for level in cells]
    maps = []
    for k in range(K.dim):
        sigma, tau = K.incidences(k)
        v = cells[k + 1][tau].sum(axis=1) - cells[k][sigma].sum(axis=1)
        maps.append(charges[v] * w[k][sigma] / w[k + 1][tau])
    return so.Sheaf.from_maps(K, maps)


def persistent_laplacian(F, k, cells):
    """`cells` are the rows of the k-cells of the subcomplex."""
    up = so.schur(F.up_laplacian(k), cells)
    keep = so.from_blocks(np.arange(len(cells)), cells, 1.0, F.cochains(k), up.domain)
    return up + keep @ F.down_laplacian(k) @ keep.T


def main():
    """Follow the hole in a ring of charges from a Rips complex of scale 0.7 to larger ones."""
    n, rng = 16, np.random.default_rng(0)
    angles = 2 * np.pi * (np.arange(n) + rng.uniform(-0.2, 0.2, n)) / n
    points, charges = np.c_[np.cos(angles), np.sin(angles)], rng.uniform(1, 2, n)
    distances, scales, spectra = squareform(pdist(points)), [0.7, 1.0, 1.3, 1.6, 1.9], []
    for scale in scales:
        cliques = nx.find_cliques(nx.from_numpy_array(distances * (distances < scale)))
        simplices = [s for c in cliques for s in itertools.combinations(c, min(len(c), 3))]
        K = so.CellComplex.from_simplices(simplices, n)
        early = np.flatnonzero(distances[tuple(K.edges.T)] < scales[0])
        L = persistent_laplacian(charged_sheaf(K, points, charges), 1, early)
        spectra.append(values := np.asarray(so.spectrum(L, len(early))[0]))
        print(f"holes that persist up to the scale {scale}: {np.sum(values < 1e-3)}")
    figure = Figure((5.5, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.plot(scales, spectra, ".-", color="C0", linewidth=0.7)
    ax.set_yscale("symlog", linthresh=1)
    ax.set(title="The spectrum on the early edges", xlabel="scale of the larger complex")
    save(figure, "persistent")


if __name__ == "__main__":
    main()
