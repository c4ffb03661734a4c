import itertools

import jax
import numpy as np
import pytest
from builders import assert_close, ragged_maps

import sheafops as so

K = so.CellComplex.from_simplices([(0, 1, 2), (1, 2, 3), (3, 4)])
CELLS = [cell for k in range(3) for cell in K.cells(k)]


def nodes(cell):
    return set(cell) if isinstance(cell, tuple) else {cell}


def restriction(F, face, cell):
    if len(nodes(cell)) == len(nodes(face)) + 1:
        return np.asarray(F.restriction(face, cell))
    edge = next(edge for edge in K.cells(1) if nodes(face) < nodes(edge) < nodes(cell))
    return restriction(F, edge, cell) @ restriction(F, face, edge)


def test_each_pair_of_a_face_and_a_cell(rng):
    F = so.Sheaf.from_maps(K, ragged_maps(rng, K))
    F = F.with_weights({k: rng.uniform(0.5, 2, F.cochains(k).shape) for k in range(3)})
    weights = {
        c: w for k in range(3) for c, w in F.cochains(k).to_dict(F.cochains(k).weights).items()
    }
    x = {cell: rng.normal(size=(len(weights[cell]), 2)) for cell in CELLS}
    gaps = {
        (a, b): np.sqrt(weights[b] @ (restriction(F, a, b) @ x[a] - x[b]) ** 2)
        for a, b in itertools.product(CELLS, CELLS)
        if nodes(a) < nodes(b)
    }
    assert_close(so.consistency_radius(F, x), np.max(list(gaps.values()), axis=0))
    far = (3, K.cells(2)[1])
    assert_close(so.consistency_radius(F, {cell: x[cell] for cell in far}), gaps[far])
    on_nodes = {cell: x[cell] for cell in K.cells(0)}
    expected = so.consistency_radius(F, F.cochains(0).from_dict(on_nodes))
    assert_close(so.consistency_radius(F, on_nodes), expected)


def test_orientation_plays_no_part_and_values_may_be_traced():
    F = so.Sheaf.constant(K)
    radius = jax.value_and_grad(lambda a: so.consistency_radius(F, {0: 1, (1, 0): 1, (2, 1, 0): a}))
    assert_close(np.array(jax.jit(radius)(4.0)), [3, 1])
    assert so.consistency_radius(F, {}) == 0


@pytest.mark.parametrize(
    ("x", "message"),
    [({9: 1}, "one cell"), ({0: [1, 2]}, "dimension 1"), ({(0, 1): 1, (1, 0): 1}, "twice")],
)
def test_refusals(x, message):
    with pytest.raises(ValueError, match=message):
        so.consistency_radius(so.Sheaf.constant(K), x)
