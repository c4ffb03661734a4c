"""On many cells, cellwise maps run coordinate by coordinate, with the results of `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import assert_close
from jax.sharding import Mesh, PartitionSpec

import sheafops as so

N = 2000


def space(stalk, name="F"):
    return so.Sheaf.constant(so.CellComplex.from_edges([], N), stalk, name=name).cochains(0)


def mixed(v, A):
    w = jax.nn.relu(v @ A) + jnp.outer(v, v).min(axis=0) + (A * v).sum() * v.max()
    return w / jnp.linalg.norm(v) + jnp.where((v > 0).sum() > 1, A @ v, v @ v)


def rearranged(v, A):
    grid = jnp.concatenate([jnp.stack(jnp.unstack(v)[::-1])[None], A[::2]]).T
    return grid.reshape(-1)[1::3] * jnp.cross(v, A[1]) + jnp.sort(v) * jnp.cumsum(v).mean()


def wide(v, A):
    hidden = jnp.tanh(jnp.tile(A, (7, 1)) @ v)
    return (
        hidden[:3] * hidden.sum() + jax.nn.softmax(v) + jax.lax.cond(v.sum() > 0, abs, jnp.sin, v)
    )


def constant(v, A):
    return jnp.ones(3) * A[0].sum()


@pytest.mark.parametrize("fn", [mixed, rearranged, wide, constant])
def test_a_lifted_function_and_its_gradient(x64, rng, fn):
    x, matrix = rng.normal(size=(N, 3)), rng.normal(size=(3, 3))

    def results(spread):
        def apply(A, x):
            return spread(lambda v: fn(v, A))(x)

        gradient = jax.grad(lambda *args: jnp.sin(apply(*args)).sum(), (0, 1))
        return jax.jit(lambda *args: (apply(*args), gradient(*args)))(matrix, x)

    jax.tree.map(assert_close, results(lambda f: so.lift(f, space(3))), results(jax.vmap))


@pytest.mark.parametrize("channels", [1, 5])
def test_a_chain_of_matrices_sums_and_lifted_functions(x64, rng, channels):
    X, Y, Z = space(2, "X"), space(3, "Y"), space(None, "Z")
    shapes = [(N, 3, 2), (3, 3), (N,), (N, 3), (N, 2, channels)]
    U, C, scales, drift, x = (rng.normal(size=shape) for shape in shapes)

    def flux(v, drift):
        return v * (v @ drift) / jnp.sqrt(1 + v @ v)

    def ours(U, drift, x):
        frame, J = so.stalkwise(U, X, Y), so.lift(flux, Y, params=drift)
        middle = J - 2 * so.stalkwise(C, Y) @ so.stalkwise(scales, Y) + so.identify(Y, Y)
        return (so.lift(jnp.sum, X, Z) @ frame.T @ middle @ frame).fuse()(x)

    def by_hand(U, drift, x):
        v = jnp.einsum("npq,nqc->npc", U, x)
        w = jax.vmap(jax.vmap(flux, (1, None), 1))(v, drift)
        w += v - 2 * jnp.einsum("pq,n,nqc->npc", C, scales, v)
        return jnp.einsum("npq,npc->nc", U, w)

    def results(apply):
        gradient = jax.grad(lambda *args: (apply(*args) ** 2).sum(), (0, 1, 2))
        return jax.jit(lambda *args: (apply(*args), gradient(*args)))(U, drift, x)

    jax.tree.map(assert_close, results(ours), results(by_hand))


def test_no_short_axis_is_reduced_in_either_direction(rng):
    M = so.stalkwise(rng.normal(size=(N, 3, 3)), space(3))
    L = M @ so.lift(lambda v: v / jnp.linalg.norm(v), M.domain)
    program = jax.make_jaxpr(lambda x: jax.vjp(L, x)[1](x))(jnp.ones((N, 3)))
    assert "reduce_sum" not in str(program)


def test_a_long_function_under_second_derivatives_and_batches(x64, rng):
    def fn(v):
        for _ in range(12):
            v = v + jnp.sin(v) * v.mean() / 9
        return v

    def results(apply):
        def curvature(x):
            return jax.jvp(jax.grad(lambda x: (apply(x) ** 2).sum()), (x,), (x,))

        return jax.jit(jax.vmap(curvature))(x)

    L, x = so.lift(fn, space(2)), rng.normal(size=(2, N, 2))
    assert "cond" in str(jax.make_jaxpr(L)(x[0]))
    jax.tree.map(assert_close, results(L), results(jax.vmap(fn)))


def test_tied_extremes_share_their_derivative(rng):
    def fn(v):
        return v * v.max() + v.min() * (v > 0).astype(int).max()

    x = rng.integers(0, 2, (N, 3)).astype(np.float32)
    L, plain = so.lift(fn, space(3)), jax.vmap(fn)
    assert_close(*(jax.jit(jax.grad(lambda x, f=f: f(x).sum()))(x) for f in (L, plain)))


def test_half_precision_products_do_not_overflow():
    L = so.lift(lambda v: v * 0 + v @ jnp.array([300, -300, 1], v.dtype), space(3))
    assert (L.fuse()(jnp.full((N, 3), 300, jnp.float16)) == 300).all()


def test_no_channels_and_a_users_own_shard_map(rng):
    L = so.lift(lambda v: v / jnp.sqrt(1 + v @ v), space(3))
    assert jax.jit(L)(jnp.zeros((N, 3, 0))).shape == (N, 3, 0)
    mesh, split = Mesh(np.array(jax.devices()[:2]), ("batch",)), PartitionSpec("batch")
    spread = jax.shard_map(jax.vmap(L), mesh=mesh, in_specs=split, out_specs=split)
    x = rng.normal(size=(2, N, 3))
    assert_close(jax.jit(spread)(x), x / np.sqrt(1 + (x * x).sum(axis=2, keepdims=True)))
