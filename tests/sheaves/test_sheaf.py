"""Sheaves and cosheaves against dense algebra, networkx and published values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close, dense_coboundary, ragged_maps, random_edges, random_sheaf
from jax.test_util import check_grads

import sheafops as so

PATH = so.CellComplex.from_edges([(0, 1), (1, 2)])


def dense(op):
    return op.to_scipy().toarray()


@pytest.mark.parametrize(
    ("shape", "nodes", "edges"), [((), (), ()), ((3,), (3,), ()), ((2, 3), (3,), (2,))]
)
def test_edge_maps_of_every_shape(rng, shape, nodes, edges):
    pairs, (tail, head) = random_edges(rng, 9, 14), rng.normal(size=(2, 14, *shape))
    F = so.Sheaf.from_edge_maps(so.CellComplex.from_edges(pairs, 9), tail, head)
    assert (F.cochains(0).shape, F.cochains(1).shape) == ((9, *nodes), (14, *edges))
    full = (14, *(edges or (1,)), *(nodes or (1,)))
    d, x = (
        dense_coboundary(pairs, 9, tail.reshape(full), head.reshape(full)),
        rng.normal(size=(9, *nodes)),
    )
    assert_close(F.laplacian()(x).ravel(), d.T @ d @ x.ravel())
    jax.tree.map(assert_close, F.edge_maps(), (tail, head))


def test_published_laplacians(x64, reference_data):
    data = np.load(reference_data / "reference" / "sheaf_laplacian.npz")
    F = so.Sheaf.from_edge_maps(
        so.CellComplex.from_edges(data["edges"]), data["tail"], data["head"]
    )
    assert_close(F.laplacian().fuse().to_dense(), data["laplacian"], 1e-9)
    assert_close(F.normalized_laplacian(shift=1).fuse().to_dense(), data["normalized"], 1e-7)


def random_complex(rng):
    return so.CellComplex.from_simplices(
        [rng.choice(8, rng.integers(2, 5), replace=False) for _ in range(7)]
    )


@pytest.mark.parametrize("seed", range(4))
def test_random_sheaves_with_varying_stalks(x64, seed):
    rng = np.random.default_rng(seed)
    K = random_complex(rng)
    maps = ragged_maps(rng, K)
    F = so.Sheaf.from_maps(K, maps)
    F = F.with_weights({k: rng.uniform(0.5, 2, F.cochains(k).shape) for k in range(K.dim + 1)})
    weights = [np.ravel(F.cochains(k).weights) for k in range(K.dim + 1)]
    for k in range(K.dim):
        sizes = dict(zip(K.cells(k), F.cochains(k).stalk_sizes, strict=True))
        rows = []
        for cell, size in zip(K.cells(k + 1), F.cochains(k + 1).stalk_sizes, strict=True):
            faces = [cell[:i] + cell[i + 1 :] if k else cell[1 - i] for i in range(k + 2)]
            signed = {face: (-1) ** i * maps[face, cell] for i, face in enumerate(faces)}
            rows.append(np.hstack([signed.get(f, np.zeros((size, q))) for f, q in sizes.items()]))
        d = np.vstack(rows)
        assert_close(dense(F.d(k)), d)
        assert_close(dense(F.delta(k)), d.T * weights[k + 1] / weights[k][:, None])
        assert_close(dense(F.dual.boundary(k + 1)), d.T)
        assert np.abs(dense(F.d(k + 1) @ F.d(k))).max(initial=0) < 1e-12
    x = rng.normal(size=F.cochains(1).shape)
    assert_close(
        F.laplacian(1)(x).ravel(), dense(F.up_laplacian(1) + F.down_laplacian(1)) @ x.ravel()
    )
    assert_close(F.cochains(1).from_dict(F.cochains(1).to_dict(x)), x)
    for key in list(maps)[::9]:
        assert_close(F.restriction(*key), maps[key])


def test_from_maps_with_labels_and_missing_pieces():
    graph = nx.Graph([((0, 0), "b"), ("b", "c")])
    graph.add_node("alone")
    K = so.CellComplex.from_networkx(graph)
    maps = {((0, 0), ("b", (0, 0))): [[1, 2]], ("b", ((0, 0), "b")): [[3]]}
    with pytest.raises(ValueError, match="no map touches the node 'c'"):
        so.Sheaf.from_maps(K, maps)
    F = so.Sheaf.from_maps(K, maps, stalks={"c": 1, "alone": 0, ("c", "b"): 0})
    assert F.d().to_dense().tolist() == [[-1, -2, 3, 0]]


def test_maps_that_do_not_commute_are_named(rng):
    K = so.CellComplex.from_simplices([("a", "b", "c")])
    maps = {key: np.eye(2) for key in ragged_maps(rng, K)}
    maps["b", ("b", "c")] = np.diag([1.0, 1.01])
    with pytest.raises(ValueError, match=r"node 'b' and the 2-cell \('a', 'b', 'c'\)"):
        so.Sheaf.from_maps(K, maps)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: so.Sheaf.from_edge_maps(PATH, np.ones(3), np.ones(3)), "2 edges"),
        (lambda: so.Sheaf.from_edge_maps(PATH, [1, np.nan], [1, 1]), "finite"),
        (lambda: so.Sheaf.from_maps(PATH, {(0, (0, 1)): 1}), "is missing"),
        (lambda: so.Sheaf.from_maps(PATH, {(0, (0, 2)): 1}), "no edge"),
        (lambda: so.Sheaf.from_maps(PATH, {(2, (0, 1)): 1}), "not a face"),
        (
            lambda: so.Sheaf.from_maps(PATH, {(0, (0, 1)): np.eye(2), (1, (0, 1)): np.eye(3)}),
            "elsewhere",
        ),
        (lambda: so.Sheaf.constant(PATH).with_weights({0: [1, 0, 1]}), "positive"),
        (lambda: so.Sheaf.constant(PATH).laplacian(2), "between 0 and 1"),
        (lambda: so.Sheaf.constant(PATH).normalized_laplacian(-1), "shift"),
        (lambda: so.Sheaf.constant(PATH).cochains(0).from_dict({5: 1}), "no node 5"),
        (lambda: so.Sheaf.connection(PATH, np.ones((2, 2, 2))), "orthogonal"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_signed_and_connection_sheaves():
    assert_close(
        dense(so.Sheaf.signed(PATH, [4, -9]).laplacian()), [[4, -4, 0], [-4, 13, 9], [0, 9, 9]]
    )
    turn = np.array([[0, -1], [1, 0]])
    assert not so.Sheaf.connection(PATH, [turn, turn]).d()([[1, 0], [0, 1], [-1, 0]]).any()


def test_cosheaves(rng):
    tail, head = rng.normal(size=(2, 2, 3, 2))
    C = so.Cosheaf.from_edge_maps(PATH, tail, head).with_weights({0: [1.0, 2.0, 4.0]})
    chain = rng.normal(size=(2, 2))
    expected = [-tail[0] @ chain[0], head[0] @ chain[0] - tail[1] @ chain[1], head[1] @ chain[1]]
    assert_close(C.boundary()(chain), expected)
    assert_close(C.extension(1, (1, 2)), tail[1])
    assert so.check_adjoint(C.boundary()) < 1e-5
    assert C.dual.dual == C and C.dual.dual.dual is C.dual
    assert C.chains(0) != C.dual.cochains(0)
    assert C.chains(0).weights[:, 0].tolist() == [1, 2, 4]
    maps = {(v, (e, e + 1)): (tail, head)[v - e][e] for e in range(2) for v in (e, e + 1)}
    assert_close(so.Cosheaf.from_maps(PATH, maps).boundary()(chain), expected)
    assert so.Cosheaf.constant(PATH).boundary()([1, 1]).tolist() == [-1, 0, 1]


def test_normalized_laplacian_matches_networkx():
    graph = nx.karate_club_graph()
    graph.add_node("alone")
    L = so.Sheaf.constant(so.CellComplex.from_networkx(graph), 2).normalized_laplacian()
    assert_close(
        dense(L.fuse()), np.kron(nx.normalized_laplacian_matrix(graph).toarray(), np.eye(2)), 1e-6
    )


@pytest.mark.parametrize("shift", [0.0, 0.5])
@pytest.mark.parametrize("ragged", [False, True])
def test_normalized_laplacian_by_definition(x64, rng, ragged, shift):
    K = random_complex(rng)
    F = so.Sheaf.from_maps(K, ragged_maps(rng, K)) if ragged else random_sheaf(rng, m=30)[0]
    F = F.with_weights({k: rng.uniform(0.5, 2, F.cochains(k).shape) for k in (0, 1)})
    root = np.sqrt(np.ravel(F.cochains(0).weights))
    L = root[:, None] * dense(F.laplacian()) / root
    mask = scipy.linalg.block_diag(*(np.ones((s, s)) for s in F.cochains(0).stalk_sizes))
    values, vectors = np.linalg.eigh(L * mask + shift * np.eye(len(L)))
    S = vectors * np.where(values > 1e-10, np.abs(values + 1e-300) ** -0.5, 0) @ vectors.T
    assert_close(
        root[:, None] * dense(F.normalized_laplacian(shift).fuse()) / root, S @ L @ S, 1e-9
    )


def test_normalized_gradients_with_orthogonal_maps_and_an_isolated_node(x64, rng):
    K = so.CellComplex.from_edges([(0, 1), (1, 2), (2, 0)], 5)
    x = rng.normal(size=(5, 3))

    @jax.jit
    def loss(maps):
        return jnp.sin(so.Sheaf.from_edge_maps(K, *maps).normalized_laplacian().fuse()(x)).sum()

    check_grads(loss, (np.linalg.qr(rng.normal(size=(2, 3, 3, 3)))[0],), order=1, eps=1e-5)


def test_a_sheaf_can_be_trained_as_a_module(rng):
    F, _ = random_sheaf(rng)
    x = rng.normal(size=(30, 3))
    tail, head = (
        eqx.filter_grad(lambda F: (F.d()(x) ** 2).sum() / 2)(F)
        ._coboundaries[0]
        .signed_maps.reshape(60, 2, 2, 3)
        .swapaxes(0, 1)
    )
    for end, gradient in enumerate((tail, head)):
        assert_close(
            gradient, np.einsum("ep,eq->epq", F.d()(x), x[np.asarray(F.complex.edges)[:, end]])
        )
