"""Operators that can only be applied, against the same operators with their matrices."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from builders import assert_close

import sheafops as so
from sheafops.solvers import _system

SIDE = 21
N = SIDE**2
RNG = np.random.default_rng(0)
TORUS = so.Sheaf.constant(so.CellComplex.from_networkx(nx.grid_2d_graph(SIDE, SIDE, periodic=True)))
F = TORUS.with_weights({0: RNG.uniform(0.5, 2, N), 1: RNG.uniform(0.5, 2, 2 * N)})
X, L, U = F.cochains(0), F.laplacian(), RNG.normal(size=N).astype(np.float32)


class Hidden(so.Operator):
    """Another operator, less its matrix."""

    inner: so.Operator
    domain = property(lambda self: self.inner.domain)
    codomain = property(lambda self: self.inner.codomain)
    is_linear = property(lambda self: self.inner.is_linear)

    def apply(self, x):
        return self.inner.apply(x)


class Diagonal(so.Operator):
    entries: jax.Array
    form: object
    label: object
    domain: so.Space
    codomain: so.Space
    is_linear = True

    def apply(self, x):
        return self.entries[:, None] * x

    def matrix(self):
        return self.form(self.entries)


@pytest.fixture(autouse=True)
def no_tables(monkeypatch):
    entries = _system._entries

    def small_only(body):
        assert body.domain.size < N
        return entries(body)

    monkeypatch.setattr(_system, "_entries", small_only)


def test_a_sharded_laplacian_has_true_multiplicities():
    ring = 2 - 2 * np.cos(2 * np.pi * np.arange(SIDE) / SIDE)
    S = so.shard(TORUS.laplacian(), jax.sharding.Mesh(jax.devices()[:2], ("cells",)))
    values, vectors = so.spectrum(S, 10)
    assert_close(values, np.sort(np.add.outer(ring, ring), None)[:10], 1e-5)
    assert_close(TORUS.laplacian()(np.asarray(vectors)), vectors * values[None], 1e-4)
    assert_close(vectors.T @ vectors, np.eye(10), 1e-5)
    assert_close(so.solve_poisson(S, S(U)), U - U.mean(), 1e-4)


def test_an_eigenspace_larger_than_the_block_and_an_outlier():
    A = so.from_function(lambda x: 3 * x - 600 * x.mean(), so.space(N), linear=True)
    np.testing.assert_allclose(so.spectrum(A, 3)[0], [-597, 3, 3], 1e-4)


@pytest.mark.parametrize("kind", ["semidefinite", "directed", "rectangular"])
def test_least_squares_of_least_norm(kind):
    drift = so.from_matrix(scipy.sparse.eye_array(N) - scipy.sparse.eye_array(N, k=1), X)
    A = {
        "semidefinite": -L,
        "directed": L + drift,
        "rectangular": F.d(),
    }[kind]
    b = np.cos(np.arange(2.0 * A.codomain.size) ** 2).reshape(-1, 2) + 0.3
    assert_close(so.inverse(Hidden(A))(b), so.inverse(A)(b), 1e-3)


@pytest.mark.parametrize(("linear", "size"), [(True, N), (False, 6)])
def test_derivatives_reach_what_a_function_closes_over(linear, size):
    G = F if size == N else so.Sheaf.constant(so.CellComplex.from_networkx(nx.path_graph(size)))
    u = U[:size] - np.average(U[:size], weights=G.cochains(0).weights)

    def operator(a):
        flux = so.from_function(
            lambda s: a * s ** (1 if linear else 3), G.cochains(1), linear=linear
        )
        return G.delta() @ flux @ G.d()

    # The solution is u a^(−1/power).
    b, power = operator(1.0)(u), 1 if linear else 3
    found = jax.jvp(lambda a: so.solve_poisson(operator(a), b), (1.0,), (1.0,))
    assert_close(np.array(found), [u, -u / power], 1e-3)


def test_a_p_laplacian_that_is_flat_at_the_start():
    flux = so.lift(lambda s: jnp.abs(s) * s, F.cochains(1))
    A, boundary = F.delta() @ flux @ F.d(), ([0, 200], [0.0, 1.0])
    assert_close(so.harmonic_extension(Hidden(A), *boundary), so.harmonic_extension(A, *boundary))


@pytest.mark.parametrize("form", [jnp.diag, lambda d: scipy.sparse.diags_array(np.asarray(d))])
def test_a_matrix_of_its_own_from_traced_fields(form):
    Y, b = so.space(3), np.array([1.0, 2.0, 6.0])

    def loss(d):
        A = Diagonal(d, form, {"unhashable"}, Y, Y)
        return so.solve_poisson(A, b).sum() + so.spectrum(A, 1)[0][0]

    value, slope = jax.jit(jax.value_and_grad(loss))(jnp.array([2.0, 1.0, 3.0]))
    assert_close(np.append(value, slope), [5.5, -0.25, -1, -2 / 3])


def test_false_claims_are_refused():
    curved = so.from_function(jnp.tanh, X, linear=True)
    for call in (so.inverse, lambda A: so.spectrum(A, 2), lambda A: so.solve_poisson(A, U)):
        with pytest.raises(ValueError, match="declared linear"):
            call(curved)
    with pytest.raises(ValueError, match="not self-adjoint"):
        so.spectrum(so.from_function(jnp.cumsum, X, linear=True), 2)
    with pytest.raises(ValueError, match="no solution"):
        so.solve_poisson(Hidden(-L), np.column_stack([U, U + 1]))
