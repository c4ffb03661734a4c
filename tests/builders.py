"""Random sheaves, with their matrices worked out independently in dense NumPy."""

import numpy as np

import sheafops as so


def random_edges(rng, n, m):
    """Loops, repeats and, since the last node is never used, an isolated node."""
    return rng.integers(0, n - 1, size=(m, 2))


def dense_coboundary(edges, n, tail, head):
    m, p, q = tail.shape
    d = np.zeros((m, p, n, q))
    for e, (u, v) in enumerate(edges):
        d[e, :, u] -= tail[e]
        d[e, :, v] += head[e]
    return d.reshape(m * p, n * q)


def random_sheaf(rng, n=30, m=60, p=2, q=3, name="F"):
    edges = random_edges(rng, n, m)
    tail, head = rng.normal(size=(2, m, p, q))
    sheaf = so.Sheaf.from_edge_maps(so.CellComplex.from_edges(edges, n), tail, head, name=name)
    return sheaf, dense_coboundary(edges, n, tail, head)


def ragged_maps(rng, complex, ambient=4):
    """Maps that commute: a cell keeps the coordinates that its nodes share, in a random basis."""
    keeps = {node: rng.random(ambient) < 0.75 for node in complex.labels}
    for k in range(1, complex.dim + 1):
        keeps |= {cell: np.all([keeps[v] for v in cell], axis=0) for cell in complex.cells(k)}
    bases = {cell: np.eye(ambient)[keep] for cell, keep in keeps.items()}
    mixes = {
        c: np.eye(len(b)) + 0.3 * rng.uniform(-1, 1, (len(b), len(b))) for c, b in bases.items()
    }
    maps = {}
    for k in range(1, complex.dim + 1):
        for cell in complex.cells(k):
            for face in complex.cells(k - 1):
                if set(face if k > 1 else [face]) <= set(cell):
                    plain = bases[cell] @ bases[face].T
                    maps[face, cell] = mixes[cell] @ plain @ np.linalg.inv(mixes[face])
    return maps


def assert_close(actual, expected, tolerance=None):
    """Agreement relative to the largest entry, at the precision of `actual`."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    tolerance = tolerance or (2e-5 if actual.dtype == np.float32 else 1e-11)
    scale = np.abs(expected).max(initial=0) or 1.0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)
