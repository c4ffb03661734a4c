"""The Dirac operator of a sheaf, a standard construction that belongs to no one paper.

D = d + δ acts on the cochains of all degrees at once, and D² is the Hodge Laplacian in each. Its
eigenvalues come in pairs ±λ that the Laplacian cannot tell apart, so a filter in D can use a
signal on the edges to clean one on the nodes.
"""

import networkx as nx
import numpy as np
from _shared import relative_error

import sheafops as so


def band_filter(F, signals, centre, gamma):
    """The x that minimises ‖x − y‖² + γ‖(D − centre)x‖², for a list y of a cochain per degree."""
    D = F.dirac()
    I = so.identify(D.domain, D.domain)
    A = D - centre * I
    return D.domain.split(so.solve_poisson(I + gamma * A.T @ A, D.domain.join(signals)))


def main():
    """Clean very noisy values on the nodes of a mesh with the help of those on its edges."""
    rng = np.random.default_rng(0)
    K = so.CellComplex.from_networkx(nx.triangular_lattice_graph(10, 20), max_dim=2)
    F = so.Sheaf.constant(K)
    values, vectors = so.spectrum(F.laplacian(), 12)
    centre, x = values[-1] ** 0.5, vectors[:, -1]
    clean = [x, F.d()(x) / centre, np.zeros(K.num_cells(2))]  # An eigenvector of D.
    noisy = [clean[0] + rng.normal(scale=0.1, size=len(x)), *clean[1:]]
    print(f"error on the nodes: {relative_error(noisy[0], x):.0%}")
    L, I = F.laplacian(), so.identify(F.cochains(0), F.cochains(0))
    alone = so.solve_poisson(I + 30 * (L - centre**2 * I) ** 2 / (2 * centre) ** 2, noisy[0])
    together = band_filter(F, noisy, centre, 30.0)[0]
    print(f"after a Laplacian filter of the same band: {relative_error(alone, x):.0%}")
    print(f"after the Dirac filter, which also sees the edges: {relative_error(together, x):.0%}")


if __name__ == "__main__":
    main()
