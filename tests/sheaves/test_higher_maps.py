"""Maps as arrays, sheaves on posets, composite morphisms, and other libraries' complexes."""

import itertools
import types

import jax
import numpy as np
import pytest
from builders import assert_close, ragged_maps

import sheafops as so


def test_maps_as_arrays_are_those_of_the_dict_and_trace_briefly(rng):
    K = so.CellComplex.from_simplices(itertools.combinations(range(7), 3))
    bases = [np.eye(2) + 0.3 * rng.random((K.num_cells(k), 2, 2)) for k in range(3)]
    arrays, named = [], {}
    for k in range(2):
        faces, cells = map(np.asarray, K.incidences(k))
        arrays.append(bases[k + 1][cells] @ np.linalg.inv(bases[k][faces]))
        pairs = ((K.cells(k)[f], K.cells(k + 1)[c]) for f, c in zip(faces, cells, strict=True))
        named |= dict(zip(pairs, arrays[k], strict=True))
    x = rng.normal(size=(21, 2))

    def apply(K, arrays):
        return so.Sheaf.from_maps(K, arrays).laplacian(1)(x)

    assert_close(jax.jit(apply)(K, arrays), apply(K, named))
    assert len(jax.make_jaxpr(apply)(K, arrays).eqns) < 40
    C = so.Cosheaf.from_maps(K, [maps.mT for maps in arrays])
    assert_close(C.laplacian(1)(x), apply(K, named))
    with pytest.raises(ValueError, match="do not commute"):
        so.Sheaf.from_maps(K, [arrays[0], arrays[1][::-1]])


def test_the_cohomology_of_a_face_poset_is_that_of_the_complex(rng):
    K = so.CellComplex.from_simplices([(0, 1, 2), (2, 3), (3, 4), (2, 4)])
    maps = ragged_maps(rng, K)
    F = so.Sheaf.from_poset(maps)
    assert so.betti(F) == so.betti(so.Sheaf.from_maps(K, maps))
    composite = maps[(0, 1), (0, 1, 2)] @ maps[0, (0, 1)]
    assert_close(F.restriction(0, (0, (0, 1, 2))), composite)


def test_a_poset_with_scalars_and_traced_maps():
    circle = so.Sheaf.from_poset({(a, b): 1 for a in "ab" for b in "xy"})
    assert so.betti(circle) == (1, 1)

    def gap(r):  # The edges are (a, b), (a, c) and (b, c), with c the least.
        return so.Sheaf.from_poset({("c", "b"): r, ("b", "a"): 3.0}).d()([0.0, 0.0, 1.0])

    assert_close(jax.jit(jax.jacobian(gap))(2.0), [0.0, 3.0, 1.0])


@pytest.mark.parametrize(
    ("maps", "cause"),
    [
        ({(0, 1): 1, (1, 3): 1, (0, 2): 1, (2, 3): 2}, "do not commute: from 0 to 3"),
        ({(0, 1): 2, (1, 2): 2, (0, 2): 5}, "do not commute: from 0 to 2"),
        ({(0, 1): 1, (1, 0): 1}, "no partial order: 0 < 1 < 0"),
        ({(0, 1): np.eye(2), (1, 2): 1}, "stalk at 1 dimension 1"),
        ({(i, i + 1): 1 for i in range(30)}, "chains"),
    ],
)
def test_a_bad_poset_is_refused(maps, cause):
    with pytest.raises(ValueError, match=cause):
        so.Sheaf.from_poset(maps)


def test_morphisms_compose(rng):
    K = so.CellComplex.from_simplices([(0, 1, 2), (2, 3)])
    F, G, H = (so.Sheaf.constant(K, size, name=f"F{size}") for size in (3, 2, 1))
    a, b = rng.normal(size=(2, 3)), rng.normal(size=(1, 2))
    first, second = so.Morphism(F, G, [a] * 3), so.Morphism(G, H, [b] * 3, name="ψ")
    assert_close((second @ first).operator(1).to_dense(), np.kron(np.eye(4), b @ a))
    R = so.Sheaf.from_maps(K, ragged_maps(rng, K))
    twice = so.Morphism(R, R, [2] * 3)
    assert_close((twice @ twice).operator(0).to_dense(), 4 * np.eye(R.cochains(0).size))
    with pytest.raises(so.SpaceMismatchError, match="φ∘ψ"):
        first @ second


def foreign(name, **fields):
    """A stand-in with the names by which a class of TopoNetX is known."""
    base = type("Complex", (), {"__module__": "toponetx.classes.complex", "shape": (4, 4)})
    return type(name, (base,), {"__module__": "toponetx.classes", **fields})()


def test_the_complexes_of_other_libraries():
    pairs = [([0, 1, 2], 0.5), ([2, 3], 0), ([4], 0.0)]
    tree = types.SimpleNamespace(get_simplices=lambda: iter(pairs))
    simplicial = foreign("SimplicialComplex", simplices=[frozenset(s) for s, _ in pairs])
    for given in (pairs, tree, simplicial):
        assert so.CellComplex.from_simplices(given).cells(1) == [(0, 1), (0, 2), (1, 2), (2, 3)]
    cells = foreign("CellComplex", cells=["abcd"], edges=[("a", "e"), ("b", "a")], nodes="abcdef")
    K = so.CellComplex.from_polygons(cells)
    assert [K.num_cells(k) for k in range(3)] == [6, 5, 1]
    assert so.betti(so.Sheaf.constant(K)) == (2, 0, 0)
    with pytest.raises(ValueError, match="only simplicial and cell"):
        so.CellComplex.from_simplices(foreign("ColoredHyperGraph"))
