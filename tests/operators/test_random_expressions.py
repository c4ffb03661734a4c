"""Plain, fused and sharded forms of random expressions, and their derivatives, against NumPy.

Set SHEAFOPS_DRAWS to a larger number for a longer search.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import assert_close
from expressions import PARAMETERS, draw
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import sheafops as so

pytestmark = pytest.mark.optimised
DRAWS = int(os.environ.get("SHEAFOPS_DRAWS", 3))
STEP = 1e-30j


def inputs(drawer, seed):
    rng = np.random.default_rng(seed)
    shape = (*drawer.F.cochains(0).shape, 1 + seed % 3)
    return rng.uniform(0.5, 1, PARAMETERS), *rng.normal(size=(3, *shape))


def flat(x):
    return np.reshape(x, (-1, x.shape[-1]))


def sharded(op):
    try:
        return so.shard(op, jax.make_mesh((2,), ("devices",)))
    except ValueError as error:
        assert "is complete" in str(error)
        return op.fuse()


FORMS = {"plain": lambda op: op, "fused": lambda op: op.fuse(), "sharded": sharded}


@pytest.mark.parametrize("seed", range(4 * DRAWS))
def test_fusing_keeps_the_values_and_the_components_apart(x64, seed):
    drawer, drawn = draw(seed)
    θ, x, *_ = inputs(drawer, seed)
    fused = drawn.build(θ).fuse()
    expected = drawn.value(θ, flat(x)).reshape(x.shape)
    assert_close(fused(x), expected)

    n = drawer.counts[0]
    graph = coo_array((np.ones(len(drawer.edges)), tuple(drawer.edges.T)), (n, n))
    is_apart = connected_components(graph, directed=False)[1] != 0
    for stray in (1e15, np.nan):
        y = fused(np.where(is_apart[:, None, None], stray, x))
        assert_close(y[~is_apart], expected[~is_apart])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(100, 100 + DRAWS))
def test_values_and_derivatives(x64, seed, form):
    drawer, drawn = draw(seed)
    θ, x, u, v = inputs(drawer, seed)

    def apply(θ, x):
        return FORMS[form](drawn.build(θ))(x)

    @jax.jit
    def results(θ, x):
        def slopes(x):
            y, pull = jax.vjp(apply, θ, x)
            return y, *pull(jnp.asarray(u))

        return jax.jvp(slopes, (x,), (jnp.asarray(v),))

    def expected(x):
        def along(dθ, dx):
            return (
                np.sum(flat(u) * drawn.value(θ + STEP * dθ, flat(x + STEP * dx)).imag) / STEP.imag
            )

        in_θ = [along(dθ, 0) for dθ in np.eye(PARAMETERS)]
        in_x = [along(0, dx.reshape(x.shape)) for dx in np.eye(x.size)]
        return drawn.value(θ, flat(x)).reshape(x.shape), np.array(in_θ), np.reshape(in_x, x.shape)

    first, second = results(θ, x)
    jax.tree.map(assert_close, first, expected(x))
    h = 1e-5
    sides = zip(second, expected(x + h * v), expected(x - h * v), strict=True)
    for ours, ahead, behind in sides:
        scale = np.abs(ahead).max()
        np.testing.assert_allclose(ours, (ahead - behind) / (2 * h), rtol=1e-5, atol=1e-5 * scale)


@pytest.mark.parametrize("seed", range(200, 200 + DRAWS))
def test_jacobians_and_their_adjoints(x64, seed):
    drawer, drawn = draw(seed)
    θ, x, u, _ = (a[..., :1] if a.ndim > 1 else a for a in inputs(drawer, seed))
    matrix = drawn.value(θ, flat(x) + STEP * np.eye(x.size)).imag / STEP.imag
    op = drawn.build(θ)
    for form in (op, op.fuse()):
        assert_close(form.linearize(x[..., 0]).to_scipy().toarray(), matrix)
    for form in (op.fuse(), sharded(op)):
        adjoint = form.linearize(x[..., 0]).T
        assert_close(flat(adjoint(u)), drawer.adjoint(matrix, 0, 0) @ flat(u))
