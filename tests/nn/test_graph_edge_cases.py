"""Loops, repeated edges, isolated nodes, padding, and the forms that a network's parts take."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import assert_close
from specimens import SIGNAL, graph

import sheafops as so
from sheafops import finsler, nn
from sheafops.nn._dense import elu

KEY = jax.random.key(0)
UPDATE = nn.SheafDiffusion(2, 2, key=KEY)
# Node 2 has only a loop, and node 3 nothing.
EDGES = np.array([(0, 1), (0, 0), (1, 0), (2, 2), (0, 1)])
WEIGHTS = np.array([1.0, 2.0, 0.5, 3.0, 1.0])


class Rotations(eqx.Module):
    """Orthogonal maps whose difference on a loop has no orthogonal columns."""

    orthogonal_columns = True

    def __call__(self, graph, x):
        c, s = jnp.cos(x[0, 0, 1] + jnp.arange(5.0)), jnp.sin(x[0, 0, 1] + jnp.arange(5.0))
        tail = jnp.stack([c, -s, s, c], axis=1).reshape(5, 2, 2)
        return tail, jnp.broadcast_to(jnp.diag(jnp.array([2.0, -1.0])), tail.shape)


def unequal_diagonals(graph, x):
    return jnp.ones((5, 2)) * x[1, 0, :][None], jnp.arange(10.0).reshape(5, 2)


@pytest.mark.parametrize(
    "maps",
    [
        nn.IdentityMaps(),
        nn.LearnedMaps("householder", 2, 2, key=KEY),
        unequal_diagonals,
        Rotations(),
    ],
)
def test_degrees_with_loops_are_those_of_the_dense_laplacian(maps):
    g = nn.Graph(so.CellComplex.from_edges(EDGES, 4, weights=WEIGHTS), np.ones((4, 1)))
    layer = nn.SheafLayer(maps, UPDATE)
    plain = nn.SheafLayer(lambda g, x: tuple(map(as_matrices, maps(g, x))), UPDATE)

    def as_matrices(m):
        return m if m.ndim == 3 else m.reshape(5, -1, 1) * jnp.eye(2)[None]

    @eqx.filter_jit
    def run(layer, g):
        y, pullback = jax.vjp(lambda x: layer.laplacian(g, x).fuse()(x), jnp.asarray(SIGNAL))
        return layer.sheaf(g, SIGNAL).edge_maps(), y, pullback(y)[0]

    (tails, heads), y, gradient = run(layer, g)
    d = np.zeros((5, 2, 4, 2))
    for e, (u, v) in enumerate(EDGES):
        d[e, :, u] -= tails[e]
        d[e, :, v] += heads[e]
    L = d.reshape(10, 8).T @ d.reshape(10, 8)
    values, vectors = np.linalg.eigh(L * np.kron(np.eye(4), np.ones((2, 2))) + np.eye(8))
    S = vectors / np.sqrt(values) @ vectors.T
    assert_close(y.reshape(8, 2), S @ L @ S @ SIGNAL.reshape(8, 2))
    assert_close(gradient, run(plain, g)[2])


def test_padding_and_a_spoilt_graph_leave_the_others_alone():
    def inverse_distances(g, x):
        gaps = x[g.complex.edges[:, 0], 0, 0] - x[g.complex.edges[:, 1], 0, 0]
        return 1 / gaps, 1 / gaps

    layer = nn.SheafLayer(inverse_distances, UPDATE, nonlinearity=lambda v: v / jnp.linalg.norm(v))
    batch = nn.Graph.batch([graph(), graph()], num_nodes=9, num_edges=10)
    x = np.concatenate([SIGNAL, np.nan * SIGNAL, SIGNAL[:1]])
    assert_close(eqx.filter_jit(layer)(batch, x)[:4], eqx.filter_jit(layer)(graph(), SIGNAL))


def test_a_negative_weight_fails_in_a_compiled_gradient():
    def loss(weights):
        g = nn.Graph(so.CellComplex.from_edges(EDGES, 4, weights=weights), np.ones((4, 1)))
        return g.complex.weights.sum()

    assert_close(jax.jit(jax.grad(loss))(WEIGHTS), np.ones(5))
    with pytest.raises(Exception, match="must not be negative"):
        jax.jit(jax.grad(loss))(-WEIGHTS).block_until_ready()


class KeyedMaps(eqx.Module):
    def __call__(self, g, x, *, key=None):
        return nn.IdentityMaps()(g, x)


@pytest.mark.parametrize(
    "maps",
    [
        nn.IdentityMaps(),
        nn.IdentityMaps,
        KeyedMaps(),
        lambda g, x: nn.IdentityMaps()(g, x),
        lambda graph, x, key=None: nn.IdentityMaps()(graph, x),
        eqx.Partial(lambda maps, g, x: maps(g, x), nn.IdentityMaps()),
        lambda *_, **__: nn.IdentityMaps(),
        eqx.Partial(lambda stalk, channels, key: nn.IdentityMaps()),
    ],
)
def test_a_network_takes_parts_and_factories(maps):
    (layer,) = nn.GraphNetwork(
        3, 2, maps=maps, update=UPDATE, stalk=2, channels=2, layers=1, key=KEY
    ).layers
    assert layer.update is UPDATE
    assert_close(layer.maps(graph(), SIGNAL)[0], np.ones(4))


@pytest.mark.parametrize(
    ("given", "meant"),
    [(finsler.Lp(3), finsler.Lp(3).legendre), (nn.PLaplacian(3), nn.Gradient(nn.PLaplacian(3)))],
)
def test_a_norm_or_a_potential_stands_for_its_map(given, meant):
    @eqx.filter_jit
    def run(sigma):
        layer = nn.SheafLayer(nn.IdentityMaps(), UPDATE, nonlinearity=sigma)
        d = so.Sheaf.constant(graph().complex).d() if isinstance(given, nn.PLaplacian) else None
        lifted = 0 if d is None else nn.LiftedLayer(sigma)(d, SIGNAL[:, 0, 0])
        return jnp.append(layer(graph(), SIGNAL), lifted)

    assert_close(run(given), run(meant))


def test_elu_and_its_two_derivatives_near_zero():
    x = np.array([-5, -0.11, -0.09, -1e-4, -1e-9, 1e-9, 2], np.float32)
    slope = functools.partial(np.where, x > 0)
    expected = [slope(x, np.expm1(x)), slope(1, np.exp(x)), slope(0, np.exp(x))]
    for f, values in zip((elu, jax.grad(elu), jax.grad(jax.grad(elu))), expected, strict=True):
        np.testing.assert_allclose(jax.jit(jax.vmap(f))(x), values, rtol=1e-5)
