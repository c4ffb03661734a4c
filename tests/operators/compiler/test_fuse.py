"""Fusion changes the cost of an operator, and nothing else."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import assert_close, ragged_maps, random_edges, random_sheaf

import sheafops as so
from sheafops.operators._algebra import leaves_of
from sheafops.operators.compiler._fused import Renumbered
from sheafops.sparse import _multiply
from sheafops.sparse._matrices import Dense

FORMULA = "δ∘id*∘d∘J∘δ∘id∘d"


class Gate(eqx.Module):
    weight: jax.Array

    def __call__(self, v):
        return jnp.tanh(self.weight @ v)


def paper_form(K, maps, weight):
    F, T = so.Sheaf.constant(K), so.Sheaf.from_edge_maps(K, maps[0], maps[1], name="T")
    ident = so.identify(F.cochains(1), T.cochains(1))
    return so.compose(FORMULA, F.cochains(0), id=ident, J=Gate(weight))


def by_hand(edges, n, maps, weight, f):
    tail, head = np.eye(n, dtype=f.dtype)[edges.T]
    df = (head - tail) @ f
    g = head.T @ (maps[1] * df[:, None]) - tail.T @ (maps[0] * df[:, None])
    v = jnp.tanh(g @ weight.T)
    return (head - tail).T @ (maps[1] * (head @ v) - maps[0] * (tail @ v)).sum(axis=1)


def all_transforms(apply, arguments, direction):
    def loss(*args):
        return jnp.sin(apply(*args)).sum()

    gradient = jax.grad(loss, (0, 1, 2))
    stacked = [jnp.stack(pair) for pair in zip(arguments, direction, strict=True)]
    return (
        jax.jvp(apply, arguments, direction),
        jax.jvp(gradient, arguments, direction),
        jax.grad(lambda *args: sum((g**2).sum() for g in gradient(*args)), (0, 1, 2))(*arguments),
        jax.vmap(apply)(*stacked),
        jax.vmap(apply, (None, None, 0))(*arguments[:2], stacked[2]),
    )


@pytest.mark.parametrize(
    ("form", "n", "dtype"),
    [
        ("plain", 20, np.float64),
        ("fused", 20, np.float32),
        ("fused", 20, np.float64),
        ("fused", 6, np.float64),
    ],
)
def test_every_transform_in_input_maps_and_parameters(backend, x64, rng, form, n, dtype):
    edges = random_edges(rng, n, 40)
    K = so.CellComplex.from_edges(edges, n)
    arguments, direction = (
        tuple(jnp.asarray(0.3 * rng.normal(size=s), dtype) for s in [(2, 40, 3), (3, 3), n])
        for _ in range(2)
    )

    def ours(maps, weight, f):
        L = paper_form(K, maps, weight)
        return (L.fuse() if form == "fused" else L)(f)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        actual = jax.jit(lambda *a: all_transforms(ours, *a))(arguments, direction)
    expected = jax.jit(lambda *a: all_transforms(lambda *b: by_hand(edges, n, *b), *a))(
        arguments, direction
    )
    assert all(leaf.dtype == dtype for leaf in jax.tree.leaves(actual))
    jax.tree.map(assert_close, actual, expected)


def test_no_edge_sized_intermediate_and_no_scatter(rng):
    K = so.CellComplex.from_edges(random_edges(rng, 50, 123), 50)
    L = paper_form(K, rng.normal(size=(2, 123, 3)), jnp.eye(3)).fuse()
    program = str(jax.make_jaxpr(jax.grad(lambda f: L(f).sum()))(jnp.ones(50)))
    assert "123" not in program
    assert "scatter" not in program
    transposed, _, gradient = leaves_of(L.body)
    assert transposed.storage.blocks is gradient.storage.mirror


@pytest.mark.parametrize(("n", "m"), [(200, 1500), (12, 600)])
def test_constants_survive_in_float32(backend, rng, n, m):
    K = so.CellComplex.from_edges(rng.integers(n, size=(m, 2)), n, weights=rng.uniform(1, 1e4, m))
    L = so.Sheaf.constant(K).laplacian().fuse()
    assert isinstance(leaves_of(L.body)[0].storage, Dense) == (n == 12)
    for A in (L, L.T):
        assert np.abs(A(np.full(n, 1234.567, np.float32))).max() < 1e-4


def test_new_values_and_new_graphs_do_not_retrace(rng):
    traces = []

    @jax.jit
    def apply(F, x):
        traces.append(1)
        return F.laplacian().fuse()(x)

    @jax.jit
    def call(L, x):
        traces.append(1)
        return L(x)

    x = rng.normal(size=(30, 3))
    for _ in range(3):
        F, d = random_sheaf(rng)
        assert_close(apply(F, x).ravel(), d.T @ d @ x.ravel())
        L = so.compose("J∘δ∘d", F.cochains(0), J=jnp.tanh).fuse()
        assert_close(call(L, x / 9).ravel(), np.tanh(d.T @ d @ x.ravel() / 9))
    assert len(traces) == 2


def test_different_graphs_of_one_size_are_not_confused(rng):
    (F, d), (G, e) = random_sheaf(rng), random_sheaf(rng, name="G")
    A, x = G.delta() @ so.identify(F.cochains(1), G.cochains(1)) @ F.d(), rng.normal(size=(30, 3))
    for y in (A.fuse()(x), jax.jit(lambda A: A.fuse()(x))(A)):
        assert_close(y.ravel(), e.T @ d @ x.ravel())


def test_higher_cells_and_ragged_stalks(x64, rng):
    K = so.CellComplex.from_simplices([(0, 1, 2, 3), (2, 3, 4), (4, 5)])
    for F in (so.Sheaf.from_maps(K, ragged_maps(rng, K)), so.Sheaf.constant(K, 2)):
        for k in range(3):
            assert len(leaves_of(F.up_laplacian(k).fuse().body)) == 1
            x = rng.normal(size=F.cochains(k).shape)
            assert_close(F.laplacian(k).fuse()(x).ravel(), F.laplacian(k).to_scipy() @ x.ravel())


def test_scattered_nodes_are_renumbered_inside(backend, monkeypatch, rng):
    monkeypatch.setattr(_multiply, "LARGE", 1000)  # Assemble on the host, as for millions of edges.
    monkeypatch.setattr(_multiply, "_BYTES_PER_CHUNK", 100_000)
    side = 160
    grid = rng.permutation(side**2).reshape(side, side)
    edges = np.concatenate(
        [np.c_[grid.ravel(), np.roll(grid, s, (0, 1)).ravel()] for s in [(0, 1), (1, 0), (1, 1)]]
    )
    n, K = side**2, so.CellComplex.from_edges(edges)
    F = so.Sheaf.from_edge_maps(K, *rng.normal(size=(2, len(edges), 2))).with_weights(
        {0: rng.uniform(1, 2, n)}
    )
    J = so.lift(lambda v, gain: jnp.tanh(gain * v), F.cochains(0), params=rng.random(n))
    L, x = J @ F.laplacian() + F.normalized_laplacian(1.0), rng.normal(size=(n, 2))
    fused = L.fuse()
    assert isinstance(fused.body, Renumbered)
    assert_close(fused(x), L(x))
    assert_close(fused.linearize(x).T(x), L.linearize(x).T(x))
    assert_close(F.laplacian().fuse().to_scipy() @ x.ravel(), F.laplacian()(x).ravel(), 1e-5)


def test_a_graph_without_edges():
    F = so.Sheaf.constant(so.CellComplex.from_edges([], 3), 2)
    for L in (F.laplacian(), F.laplacian().fuse(), F.normalized_laplacian().fuse()):
        assert not L(np.ones((3, 2))).any()
        assert L.to_scipy().nnz == 0
    assert F.d().fuse()(np.ones((3, 2))).shape == (0, 2)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_terms_on_one_graph_share_their_first_pass(backend, rng, width):
    n, m = 60, 500
    edges = random_edges(rng, n, m)
    K, maps = so.CellComplex.from_edges(edges, n), rng.normal(size=(2, m, width)) / 9
    springs, f, batch = rng.random(m) / 9, rng.normal(size=n), rng.normal(size=(2, n))

    def operator(springs):
        L = paper_form(K, maps, jnp.eye(width))
        return (so.compose("δ∘W∘d", L.domain, W=springs) + L).fuse()

    def expected(springs, f):
        d = np.eye(n)[edges[:, 1]] - np.eye(n)[edges[:, 0]]
        return d.T @ (springs * (d @ f)) + by_hand(edges, n, maps, np.eye(width), f)

    def results(apply):
        gradient = jax.grad(lambda *args: jnp.sin(apply(*args)).sum(), (0, 1))
        curvature = jax.jvp(gradient, (springs, f), (springs, batch[0]))
        return apply(springs, f), curvature, jax.vmap(apply, (None, 0))(springs, batch)

    actual = jax.jit(lambda: results(lambda springs, f: operator(springs)(f)))()
    jax.tree.map(assert_close, actual, jax.jit(lambda: results(expected))())
    L = operator(springs)
    assert_close(L(batch.T).T, actual[2])
    assert ("sheafops_pair" in jax.jit(L).lower(f).as_text()) == (backend == "native")
    assert "sheafops_pair" not in jax.export.export(jax.jit(L), platforms=["cuda"])(f).mlir_module()
