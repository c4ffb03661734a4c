"""Morphisms commute with d and ∂, or are refused by the names of the cells."""

import jax
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close, ragged_maps

import sheafops as so

K = so.CellComplex.from_simplices(["abc", "bcd", "de"])


@pytest.fixture(scope="module")
def regauged():
    """The maps of a ragged sheaf and of its image under a change of basis in each stalk."""
    rng = np.random.default_rng(1)
    maps = ragged_maps(rng, K)
    sizes = {c: n for pair, m in maps.items() for c, n in zip(pair, m.shape[::-1], strict=True)}
    bases = {cell: np.eye(n) + 0.2 * rng.normal(size=(n, n)) for cell, n in sizes.items()}
    return (
        maps,
        {(f, c): bases[c] @ m @ np.linalg.inv(bases[f]) for (f, c), m in maps.items()},
        bases,
    )


def test_a_change_of_basis_is_a_chain_map(regauged):
    old, new, bases = regauged
    F, G = so.Sheaf.from_maps(K, old), so.Sheaf.from_maps(K, new, name="G")
    phi = so.Morphism(F, G.with_weights({0: np.full(G.cochains(0).size, 2.0)}), bases)
    for k in range(3):
        expected = scipy.linalg.block_diag(*(bases[cell] for cell in K.cells(k)))
        assert_close(phi.operator(k).to_scipy().toarray(), expected, 1e-6)
    assert_close(phi.operator().T.to_scipy().toarray(), 2 * phi.operator().to_scipy().toarray().T)
    square = so.compose("d∘p − q∘d", F.cochains(1), p=phi.operator(1), q=phi.operator(2))
    assert abs(square.to_scipy()).max() < 1e-5
    with pytest.raises(ValueError, match=r"not natural.*node 'e' and the edge \('d', 'e'\)"):
        so.Morphism(F, G, bases | {"e": 1.01 * bases["e"]})
    with pytest.raises(ValueError, match=r"edge \('b', 'c'\) and the 2-cell \('a', 'b', 'c'\)"):
        so.Morphism(F, G, bases | {("a", "b", "c"): -bases["a", "b", "c"]})

    transposes = {cell: basis.T for cell, basis in bases.items()}
    psi = so.Morphism(G.dual, F.dual, transposes)
    square = F.dual.boundary() @ psi.operator(1) - psi.operator(0) @ G.dual.boundary()
    assert abs(square.to_scipy()).max() < 1e-5
    with pytest.raises(ValueError, match="not natural"):
        so.Morphism(F.dual, G.dual, bases)
    assert_close(so.Morphism(F, F, [3, 3, 3]).operator(1).to_scipy().diagonal().mean(), 3.0)


def test_each_end_of_a_loop_is_checked():
    loop = so.CellComplex.from_edges([(0, 0)])
    F = so.Sheaf.constant(loop)
    with pytest.raises(ValueError, match="not natural"):
        so.Morphism(F, F, [1.0, 2.0])


def test_forms_of_maps_agree_and_differentiate():
    F, G = so.Sheaf.constant(K, 2), so.Sheaf.constant(K)
    row, x = np.array([[1.0, 2.0]], np.float32), np.ones((5, 2), np.float32)
    by_cell = {cell: row[0] for k in range(3) for cell in K.cells(k)}
    for maps in ([row] * 3, by_cell, [np.tile(row, (K.num_cells(k), 1, 1)) for k in range(3)]):
        matrix = so.Morphism(F, G, maps).operator(2).to_scipy().toarray()
        assert_close(matrix, np.kron(np.eye(2), row))
    gradient = jax.jit(jax.grad(lambda r: so.Morphism(F, G, [r] * 3).operator()(x).sum()))(row)
    assert gradient.tolist() == [[5, 5]]


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ([1.0], "list of 3 items"),
        ([np.ones((3, 3))] * 3, "must have shape"),
        ({"a": 1.0}, "at 'b' must have shape .2, 2., but it is missing"),
        ({"z": 1.0}, "'z', which is not a cell"),
        ({("a", "b"): 1.0, ("b", "a"): 1.0}, "twice"),
        ([np.nan] * 3, "finite"),
    ],
)
def test_bad_maps_are_refused(maps, message):
    F = so.Sheaf.constant(K, 2)
    with pytest.raises(ValueError, match=message):
        so.Morphism(F, F, maps)
