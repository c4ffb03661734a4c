"""Ten eigenpairs and a harmonic extension on large graphs, against SciPy's best sparse route.

Run `python benchmarks/solvers.py`. Both sides start from the graph's incidence matrix, form the
Laplacian themselves and aim at the same accuracy. Each of SciPy's routes that suits the graph is
run, and the fastest that converges is reported. Factors of the power-law graph fill in, so none
are attempted there.
"""

import argparse
import time
import warnings

import jax
import networkx as nx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg as sla
import scipy.spatial
from harness import agree, race, report

import sheafops as so

COUNT, SHIFT = 10, 1e-9


def mesh(n, rng):
    corners = scipy.spatial.Delaunay(rng.random((n, 2))).simplices
    return np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)


def power_law(n, rng):
    return np.array(nx.barabasi_albert_graph(n, 3, seed=0).edges)


def factors(A):
    options = {"SymmetricMode": True}
    return sla.splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def shift_invert(A):
    lu = factors(A + SHIFT * scipy.sparse.eye_array(A.shape[0]))
    inverse = sla.LinearOperator(A.shape, lu.solve, dtype=float)
    return sla.eigsh(A, COUNT, sigma=-SHIFT, OPinv=inverse, tol=1e-6)


def lobpcg(A):
    start = np.random.default_rng(0).normal(size=(A.shape[0], COUNT))
    jacobi = scipy.sparse.diags_array(1 / A.diagonal())
    with warnings.catch_warnings(action="ignore"):  # Agreement is checked below.
        return sla.lobpcg(A, start, M=jacobi, tol=1e-5, largest=False, maxiter=2000)


def direct(A, b):
    return factors(A).solve(b)


def conjugate_gradients(A, b):
    x, failed = sla.cg(A, b, rtol=1e-10, M=scipy.sparse.diags_array(1 / A.diagonal()), maxiter=2000)
    return None if failed else x


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def eigenpairs(name, L, d, route):
    """These take seconds and compile nothing, so each is timed once."""
    ours, (values, _) = timed(lambda: so.spectrum(L, COUNT))
    theirs, (expected, _) = timed(lambda: route(d.T.tocsr() @ d))
    agree(values, np.sort(expected))
    report(f"ten eigenpairs, {name}", f"SciPy, {route.__name__}", ours, theirs, at_most=2, unit="s")


def extension(name, L, d, routes, cells, values):
    def by_scipy(route):
        x, free = np.zeros(d.shape[1]), np.ones(d.shape[1], bool)
        x[cells], free[cells] = values, False
        rows = (d.T.tocsr() @ d)[free]
        if (solution := route(rows[:, free], -(rows @ x))) is None:
            return None
        x[free] = solution
        return x

    trials = {route: timed(lambda route=route: by_scipy(route)) for route in routes}
    best = min((r for r in routes if trials[r][1] is not None), key=lambda r: trials[r][0])
    agree(so.harmonic_extension(L, cells, values), trials[best][1])
    times = race(lambda: so.harmonic_extension(L, cells, values), lambda: by_scipy(best), rounds=3)
    work = f"harmonic extension from {len(cells):,} nodes, {name}"
    report(work, f"SciPy, {best.__name__}", *times, at_most=2)


def main(n=100_000):
    rng = np.random.default_rng(0)
    cases = [
        (mesh, shift_invert, [direct, conjugate_gradients]),
        (power_law, lobpcg, [conjugate_gradients]),
    ]
    for graph, eigensolver, solvers in cases:
        F = so.Sheaf.constant(so.CellComplex.from_edges(graph(n, rng)))
        name, L = f"{graph.__name__.replace('_', '-')} graph of {n:,} nodes", F.laplacian()
        d = F.d().to_scipy()
        for count in (10, n // 100):
            extension(name, L, d, solvers, rng.choice(n, count, replace=False), rng.random(count))
        eigenpairs(name, L, d, eigensolver)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=100_000)
    main(parser.parse_args().nodes)
