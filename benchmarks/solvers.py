"""Harmonic extension, ten eigenpairs and `so.inverse`, against the libraries used directly.

Run `python benchmarks/solvers.py`. Both sides start from the graph's incidence matrix, form the
Laplacian themselves and aim at the same accuracy. On the Delaunay graph of random points the rivals
are qdldl and pyamg, and the faster is reported. Factors of a power-law graph fill in, so there the
rivals are SciPy's iterations.
"""

import argparse
import functools
import time
import warnings

import networkx as nx
import numpy as np
import pyamg
import qdldl
import scipy.sparse
import scipy.sparse.linalg as sla
import scipy.spatial
from harness import agree, race, report

import sheafops as so

COUNT, SHIFT = 10, 1e-9


def delaunay(n, rng):
    corners = scipy.spatial.Delaunay(rng.random((n, 2))).simplices.astype(np.int64)
    ends = np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]))
    return np.column_stack(np.divmod(np.unique(ends @ [n, 1]), n))


def power_law(n, rng):
    return np.array(nx.barabasi_albert_graph(n, 3, seed=0).edges)


def shifted(A, shift):
    return A + shift * scipy.sparse.eye_array(A.shape[0], format="csr")


def qdldl_in_eigsh(A):
    inverse = sla.LinearOperator(A.shape, qdldl.Solver(shifted(A, SHIFT).T).solve, dtype=float)
    return sla.eigsh(A, COUNT, sigma=-SHIFT, OPinv=inverse, tol=1e-6)


def lobpcg(A, preconditioner, tol):
    start = np.random.default_rng(0).normal(size=(A.shape[0], COUNT))
    with warnings.catch_warnings(action="ignore"):  # Agreement is checked below.
        return sla.lobpcg(A, start, M=preconditioner, tol=tol, largest=False, maxiter=2000)


def pyamg_in_lobpcg(A):
    """With a tiny shift, the kernel would swamp every other direction of the search."""
    cycle = pyamg.ruge_stuben_solver(shifted(A, 10 / A.shape[0])).aspreconditioner()
    return lobpcg(A, cycle, 1e-6)


def scipy_lobpcg(A):
    return lobpcg(A, scipy.sparse.diags_array(1 / A.diagonal()), 1e-5)


def qdldl_factors(A, b):
    return qdldl.Solver(A.T).solve(b)


def pyamg_with_cg(A, b):
    return pyamg.ruge_stuben_solver(A).solve(b, tol=1e-10, accel="cg")


def scipy_cg(A, b):
    return sla.cg(A, b, rtol=1e-10, M=scipy.sparse.diags_array(1 / A.diagonal()))[0]


def contest(work, ours, rivals, at_most):
    """These take up to a minute, so only the best rival is timed more than once."""
    seconds, expected = {}, ours()
    for route, run in rivals.items():
        start = time.perf_counter()
        agree(expected, run())
        seconds[route] = time.perf_counter() - start
    best = min(seconds, key=seconds.get)
    times = race(ours, rivals[best], rounds=3 if seconds[best] < 3 else 1)
    report(work, best.__name__.replace("_", " "), *times, at_most=at_most)


def extension(name, L, matrix, routes, count, rng, at_most):
    n = L.domain.size
    cells, values = rng.choice(n, count, replace=False), rng.random(count)

    def by(route):
        x, free = np.zeros(n), np.ones(n, bool)
        x[cells], free[cells] = values, False
        rows = matrix()[free]
        x[free] = route(rows[:, free], -(rows @ x))
        return x

    rivals = {route: functools.partial(by, route) for route in routes}
    work = f"harmonic extension from {count:,} nodes, {name}"
    contest(work, lambda: so.harmonic_extension(L, cells, values), rivals, at_most)


def eigenpairs(name, L, matrix, routes, at_most):
    rivals = {route: lambda route=route: np.sort(route(matrix())[0]) for route in routes}
    contest(f"ten eigenpairs, {name}", lambda: so.spectrum(L, COUNT)[0], rivals, at_most)


def second_application(name, L, A, rng):
    """The rival grounds one node. The allowance is for taking out the kernel, and for casts."""
    b = L(rng.normal(size=L.domain.size))
    inverse, factors = so.inverse(L), qdldl.Solver(A[1:][:, 1:].T)
    rest = np.asarray(b, float)[1:]
    x = np.append(0, factors.solve(rest))
    agree(inverse(b), x - x.mean(), 1e-3)
    times = race(lambda: inverse(b), lambda: factors.solve(rest), rounds=5)
    work = f"second application of inverse, {name}"
    report(work, "qdldl's two triangular solves", *times, at_most=1.5)


def laplacian(graph, n, rng):
    F = so.Sheaf.constant(so.CellComplex.from_edges(graph(n, rng)))
    d = F.d().to_scipy()
    d.indices, d.indptr = d.indices.astype(np.int32), d.indptr.astype(np.int32)
    return F.laplacian(), lambda: d.T.tocsr() @ d


def main(sizes=(100_000, 500_000)):
    rng = np.random.default_rng(0)
    for n in sizes:
        name, (L, matrix) = f"Delaunay graph of {n:,} nodes", laplacian(delaunay, n, rng)
        second_application(name, L, matrix(), rng)
        extension(name, L, matrix, [qdldl_factors, pyamg_with_cg], 10, rng, 1.25)
        eigenpairs(name, L, matrix, [qdldl_in_eigsh, pyamg_in_lobpcg], 1.25)
    n = sizes[0]
    name, (L, matrix) = f"power-law graph of {n:,} nodes", laplacian(power_law, n, rng)
    extension(name, L, matrix, [scipy_cg], 10, rng, 2)
    eigenpairs(name, L, matrix, [scipy_lobpcg], 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[100_000, 500_000])
    main(parser.parse_args().nodes)
