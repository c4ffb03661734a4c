import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from builders import assert_close

import sheafops as so
from sheafops import nn
from sheafops.nn._dense import Dropout

KEY = jax.random.key(0)
# Node 6 is isolated.
EDGES = np.array([(0, 1), (1, 2), (2, 0), (3, 2), (3, 4), (5, 4)])
run = eqx.filter_jit(lambda module, *args, **options: module(*args, **options))


@pytest.fixture
def graph(rng):
    return nn.Graph(so.CellComplex.from_edges(EDGES, 7), rng.normal(size=(7, 5)))


@pytest.fixture
def x(rng):
    return rng.normal(size=(7, 3, 4)).astype(np.float32)


def coboundary(tail, head):
    p, q = tail.shape[1:]
    d = np.zeros((len(EDGES), p, 7, q))
    for e, (u, v) in enumerate(EDGES):
        d[e, :, u], d[e, :, v] = -tail[e], head[e]
    return d.reshape(-1, 7 * q)


def scaled_coboundary(tail, head, shift=1):
    d, q = coboundary(tail, head), tail.shape[2]
    degrees = (d.T @ d) * np.kron(np.eye(7), np.ones((q, q))) + shift * np.eye(7 * q)
    values, vectors = np.linalg.eigh(degrees)
    return d @ (vectors * np.where(values > 1e-9, abs(values) + 1e-30, np.inf) ** -0.5) @ vectors.T


def elu(x):
    return np.where(x > 0, x, np.expm1(np.minimum(x, 0)))


def lower(theta, d):
    matrix = np.zeros((d, d))
    matrix[np.tril_indices(d, -1)] = theta
    return matrix


def reflections(a):
    columns = (a + np.eye(len(a))).T
    factors = [np.eye(len(a)) - 2 * np.outer(v, v) / (v @ v) for v in columns]
    return np.linalg.multi_dot([np.eye(len(a)), *factors])


FORMULAS = {
    "householder": reflections,
    "cayley": lambda a: np.linalg.solve(2 * np.eye(len(a)) - a + a.T, 2 * np.eye(len(a)) + a - a.T),
    "exponential": lambda a: scipy.linalg.expm(a - a.T),
}


@pytest.mark.parametrize(("kind", "d"), [("householder", 1), *((kind, 4) for kind in FORMULAS)])
def test_orthogonal_maps_follow_their_formula(graph, x, kind, d):
    maps = nn.LearnedMaps(kind, d, 4, rows=3, pooled=d == 4, key=KEY)
    x = 4 * x
    weight = np.broadcast_to(maps.weight, (2, 3, *maps.weight.shape[2:]))
    for found, arcs in zip(run(maps, graph, x), (EDGES, EDGES[:, ::-1]), strict=True):
        for matrix, arc in zip(np.asarray(found), arcs, strict=True):
            theta = np.tanh(np.einsum("srco,src->o", weight, x[arc]))
            gates = [np.sum(np.asarray(maps.gate)[..., 0] * x[a]) for a in (arc, arc[::-1])]
            matrix = matrix * np.prod(1 + np.exp(-np.array(gates)))
            assert_close(matrix.T @ matrix, np.eye(d), 1e-5)
            assert_close(matrix, FORMULAS[kind](lower(theta, d)), 1e-5)


@pytest.mark.parametrize(
    ("kind", "normalization"),
    [("diagonal", "symmetric"), ("householder", "augmented"), ("general", "symmetric")],
)
def test_laplacian_is_the_normalized_one_with_spectrum_in_0_2(graph, x, kind, normalization):
    maps = nn.LearnedMaps(kind, 2, 4, rows=3, key=KEY)
    update = nn.SheafDiffusion(3, 4, key=KEY)
    layer = nn.SheafLayer(maps, update, normalization=normalization, low_pass=True)

    @eqx.filter_jit
    def study(layer, graph):
        return layer.sheaf(graph, x), layer.laplacian(graph, x).to_dense()

    sheaf, matrix = study(layer, graph)
    tail, head = map(np.asarray, sheaf.edge_maps())
    assert (tail[:, 2] == [0, 0, -1]).all() and (head[:, 2] == [0, 0, 1]).all()
    d = scaled_coboundary(tail, head, shift=normalization == "augmented")
    assert_close(matrix, d.T @ d, 1e-3)
    values = np.linalg.eigvalsh(np.asarray(matrix))
    assert values[0] > -1e-4 and values[-1] < 2 + 1e-3


def chebyshev_step(laplacian, x, y):
    values, vectors = np.linalg.eigh(laplacian)
    response = np.polynomial.chebyshev.chebval(values - 1, [0.5, -1.0, 0.3, 0.2])
    return x - elu(vectors * response @ vectors.T @ y(x))


def heun_steps(laplacian, x, y):
    for _ in range(2):
        slope = -elu(laplacian @ y(x))
        x = x + (slope - elu(laplacian @ y(x + slope / 2))) / 4
    return x


@pytest.mark.parametrize(
    ("rule", "formula"),
    [
        (nn.SheafDiffusion, lambda L, x, y: x - elu(L @ y(x))),
        (nn.SheafConvolution, lambda L, x, y: np.maximum(y(x) - L @ y(x), 0)),
        (nn.SheafPolynomial, chebyshev_step),
        (nn.SheafFlow, heun_steps),
    ],
)
def test_updates_on_the_users_own_maps_match_dense_algebra(graph, x, rng, rule, formula):
    tail, head = rng.normal(size=(2, len(EDGES), 2, 3))
    update, left = rule(3, 4, key=KEY), rng.normal(size=(3, 3)).astype(np.float32)
    mixing = getattr(update, "step", update).mixing
    update = eqx.tree_at(lambda u: getattr(u, "step", u).mixing.left, update, left)
    if rule is nn.SheafPolynomial:
        update = eqx.tree_at(lambda u: u.coefficients, update, np.float32([0.5, -1, 0.3, 0.2]))
    layer = nn.SheafLayer(lambda *_: (tail, head), update, normalization="none")
    d, right = coboundary(tail, head), np.asarray(mixing.right)
    assert_close(right.T @ right, np.eye(4), 1e-5)
    expected = formula(d.T @ d, x.reshape(21, 4), lambda x: np.kron(np.eye(7), left) @ x @ right)
    assert_close(run(layer, graph, x), expected.reshape(x.shape), 1e-4)


def test_nonlinearity_acts_on_each_edge_stalk(graph, x, rng):
    tail, head = rng.normal(size=(2, len(EDGES), 3))
    sigma = eqx.Partial(lambda w, v: jax.nn.relu(w @ v), rng.normal(size=(3, 3)).astype("f"))
    layer = nn.SheafLayer(lambda *_: (tail, head), lambda x, L, _: L(x)(x), nonlinearity=sigma)
    d = scaled_coboundary(tail[:, None] * np.eye(3), head[:, None] * np.eye(3))
    on_edges = np.maximum(sigma.args[0] @ (d @ x.reshape(21, 4)).reshape(-1, 3, 4), 0)
    assert_close(run(layer, graph, x), (d.T @ on_edges.reshape(-1, 4)).reshape(x.shape), 1e-4)


def test_identity_convolution_is_kipf_and_wellings_on_a_weighted_graph(x, rng):
    weights = rng.uniform(size=len(EDGES))
    graph = nn.Graph(so.CellComplex.from_edges(EDGES, 7, weights=weights), np.ones((7, 1)))
    layer = nn.SheafLayer(nn.IdentityMaps(), nn.SheafConvolution(1, 4, key=KEY))
    links = scipy.sparse.coo_array((weights, EDGES.T), shape=(7, 7)).toarray()
    links += links.T + np.eye(7)
    links /= np.sqrt(np.outer(links.sum(axis=0), links.sum(axis=0)))
    expected = np.maximum(links @ x[:, 0] @ np.asarray(layer.update.mixing.right), 0)
    assert_close(run(layer, graph, x[:, :1]), expected[:, None], 1e-5)


def test_connection_is_orthogonal_and_flat_on_a_plane(rng):
    edges = np.column_stack(np.triu_indices(5, 1))
    plane = rng.normal(size=(5, 2)) @ rng.normal(size=(2, 6))
    graph = nn.Graph(so.CellComplex.from_edges(edges), plane).with_connection(2)
    matrix = so.Sheaf.connection(graph.complex, graph.transports).laplacian().to_scipy()
    assert (np.linalg.eigvalsh(matrix.toarray()) < 1e-4).sum() == 2


def test_dropout_masks_are_unbiased_and_independent():
    drop, ones = Dropout(0.7), np.ones((300, 300), np.float32)
    pairs = [(KEY, 0), (KEY, 1), (jax.random.key(1), 0)]
    masks = [np.asarray(run(drop, ones, key, stream)) for key, stream in pairs]
    masks += [np.roll(masks[0], 1, axis) for axis in (0, 1)]
    assert abs(masks[0].mean() - 1) < 0.02 and abs((masks[0] == 0).mean() - 0.7) < 0.01
    assert abs(np.corrcoef([mask.ravel() for mask in masks]) - np.eye(5)).max() < 0.015
    assert drop(ones, None) is ones


def test_mistakes_are_named(graph, x):
    update = nn.SheafDiffusion(3, 4, key=KEY)
    for message, maps, values in [
        ("with_connection", nn.ConnectionMaps(), x),
        (r"shape \(7, stalk, channels\)", nn.IdentityMaps(), x[0]),
        ("must return", lambda *_: np.ones((2, 6, 2)), x),
        ("rows and channels", nn.LearnedMaps("general", 3, 5, key=KEY), x),
    ]:
        with pytest.raises(ValueError, match=message):
            run(nn.SheafLayer(maps, update), graph, values)
    with pytest.raises(ValueError, match="instance"):
        nn.SheafLayer(nn.LearnedMaps, update)
    with pytest.raises(ValueError, match="stalk and channels"):
        run(nn.SheafLayer(nn.IdentityMaps(), update), graph, x[:, :2])
