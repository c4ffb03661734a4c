"""One-way messages, block-sparse operators and polynomials, on a mesh of 100,000 nodes."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial
from harness import agree, race, report

import sheafops as so

RNG = np.random.default_rng(0)


def arcs(n):
    """Both directions of each edge of the Delaunay graph of random points, in k-d tree order."""
    points = RNG.random((n, 2))
    mesh = scipy.spatial.Delaunay(points[scipy.spatial.cKDTree(points).indices])
    offsets, tails = mesh.vertex_neighbor_vertices
    return np.c_[tails, np.repeat(np.arange(n), np.diff(offsets))], offsets


@jax.jit
def by_scatter(edges, blocks, x):
    sent = (blocks * x[edges[:, 0], None]).sum(axis=2)
    return jax.ops.segment_sum(sent, edges[:, 1], len(x), indices_are_sorted=True)


def messages(n, stalk):
    edges, offsets = arcs(n)
    blocks = RNG.normal(size=(len(edges), stalk, stalk)).astype(np.float32)
    F = so.Sheaf.constant(so.CellComplex.from_edges(edges, n), stalk)
    ours = {
        "head*∘M∘tail, fused": (F.head().T @ so.stalkwise(blocks, F.cochains(1)) @ F.tail()).fuse(),
        "from_blocks": so.from_blocks(edges[:, 1], edges[:, 0], blocks, F.cochains(0)),
    }
    x = jnp.asarray(RNG.normal(size=(n, stalk)), jnp.float32)
    bsr = scipy.sparse.bsr_array((blocks, edges[:, 0].astype(np.int32), offsets.astype(np.int32)))
    csr, flat, on_device = bsr.tocsr(), np.ravel(x), (jnp.asarray(edges), jnp.asarray(blocks), x)
    agree(by_scatter(*on_device), csr @ flat)
    for name, A in ours.items():
        agree(A(x), csr @ flat)
        rivals = (lambda: csr @ flat, lambda: bsr @ flat, lambda: by_scatter(*on_device))
        own, *scipys, scatter = race(lambda A=A: A(x), *rivals, rounds=9)
        work = f"{name}, stalks of {stalk}"
        report(work, "SciPy, the faster of CSR and BSR", own, min(scipys), at_least=2)
        report(work, "gather and segment_sum", own, scatter, at_least=4)


def polynomials(n, stalk=3):
    edges, _ = arcs(n)
    K = so.CellComplex.from_edges(edges, n, simple=True)
    F = so.Sheaf.from_edge_maps(K, *RNG.normal(size=(2, K.num_cells(1), stalk, stalk)))
    L, x = F.normalized_laplacian().fuse(), jnp.asarray(RNG.normal(size=(n, stalk)), jnp.float32)
    compiling = {}
    for k in (4, 12, 100):
        P = so.polynomial(L, RNG.normal(size=k + 1))
        start = time.perf_counter()
        jax.jit(lambda P, x: P(x)).lower(P, x).compile()
        compiling[k] = time.perf_counter() - start
        own, one = race(lambda P=P: P(x), lambda: L(x), rounds=9)
        report(f"polynomial of degree {k}", f"{k} applications", own, k * one, at_most=1.2)
    report("compiling degree 100", "degree 12", compiling[100], compiling[12], at_most=1.5)


if __name__ == "__main__":
    for stalk in (1, 2, 4):
        messages(100_000, stalk)
    polynomials(100_000)
