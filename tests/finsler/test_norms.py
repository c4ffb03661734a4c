import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sheafops.finsler import Euclidean, Lp, Norm, Randers, Riemannian

A = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.25], [0.0, 0.25, 3.0]])
V = np.array([0.5, -0.25, 0.125])
CASES = {
    "euclidean": (Euclidean(), np.linalg.norm),
    "riemannian": (Riemannian(A), lambda x: np.sqrt(x @ A @ x)),
    "l1.5": (Lp(1.5), lambda x: np.linalg.norm(x, 1.5)),
    "l3": (Lp(3), lambda x: np.linalg.norm(x, 3)),
    "randers": (Randers(V), lambda x: np.linalg.norm(x) + x @ V),
    "function": (
        Norm.from_function(lambda x: jnp.sum(jnp.abs(x) ** 1.5) ** (1 / 1.5)),
        lambda x: np.linalg.norm(x, 1.5),
    ),
}
every_norm = pytest.mark.parametrize(("norm", "formula"), CASES.values(), ids=CASES)


@every_norm
def test_values_match_the_formula_at_every_scale(norm, formula, rng, x64):
    xi = np.vstack([rng.normal(size=(8, 3)), np.eye(3)])
    slope = [
        [(formula(x + h) ** 2 - formula(x - h) ** 2) / 4e-6 for h in 1e-6 * np.eye(3)] for x in xi
    ]
    both = jax.jit(jax.vmap(lambda x: (norm(x), norm.legendre(x))))
    for scale in [1e-30, 1, 1e30]:
        value, legendre = both(np.float32(scale * xi))
        assert value.dtype == legendre.dtype == np.float32
        np.testing.assert_allclose(value / scale, [formula(x) for x in xi], rtol=1e-5)
        np.testing.assert_allclose(legendre / scale, slope, rtol=1e-5, atol=1e-6)


@every_norm
def test_derivatives_are_finite_and_definite_at_zero(norm, formula):
    params, rest = eqx.partition(norm, eqx.is_array)

    def outputs(args):
        norm = eqx.combine(args[1], rest)
        return jnp.append(norm.legendre(args[0]), norm(args[0]))

    def derivatives(xi):
        first = jax.jacrev(outputs)
        return outputs((xi, params)), first((xi, params)), jax.jacfwd(first)((xi, params))

    scales = np.array([0, 1e-44, 1e-38, 1e-35, 1e-33, 1e-20, 1, 1e30])[:, None, None]
    xi = np.float32(scales * [[1, -2, 3], [1, 0, 0], [0, 1, -1]]).reshape(-1, 3)
    result = jax.jit(jax.vmap(derivatives))(xi)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    assert not result[0][0].any()
    assert np.linalg.eigvalsh(result[1][0][0, :3]).min() > 0.1


def test_parameter_gradients_match_differences(x64):
    xi = jnp.array([1.0, -2.0, 0.5])
    for make in [lambda s: Lp(2 + s), lambda s: Randers([s, 0, 0.1]), lambda s: Riemannian(s * A)]:
        legendre = jax.jit(lambda s, make=make: make(s).legendre(xi))
        expected = (legendre(0.5 + 1e-6) - legendre(0.5 - 1e-6)) / 2e-6
        np.testing.assert_allclose(jax.jacrev(legendre)(0.5), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("field", "last"),
    [
        (Randers([0 * V, V]), Randers(V)),
        (Riemannian([2 * A, A]), Riemannian(A)),
        (Lp([2, 3]), Lp(3)),
        (
            Norm.from_function(
                eqx.Partial(lambda s, x, v: s[0] * jnp.linalg.norm(x) + x @ v, jnp.ones(5)),
                params=np.stack([0 * V, V]),
            ),
            Randers(V),
        ),
    ],
)
def test_a_slice_of_a_field_is_a_plain_norm(field, last):
    assert (field.num_points, last.num_points) == (2, None)
    result = eqx.filter_jit(eqx.filter_vmap(lambda norm: norm.legendre(A[0])))(field)
    np.testing.assert_allclose(result[1], last.legendre(A[0]), rtol=1e-5)
    with pytest.raises(ValueError, match="varies over 2 points"):
        field(V)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Randers([0.6, 0.8]), "shorter than 1"),
        (lambda: Randers([[0, 0], [0, 2]]), "point 1"),
        (lambda: Randers([np.nan, 0]), "finite"),
        (lambda: Randers(0.5), "shape"),
        (lambda: Lp(1), "greater than 1"),
        (lambda: Lp(np.inf), "finite"),
        (lambda: Lp("3"), "real numbers"),
        (lambda: Riemannian([[1, 1], [0, 1]]), "symmetric"),
        (lambda: Riemannian([[1, 2], [2, 1]]), "positive definite"),
        (lambda: Riemannian(np.ones((2, 3))), "square"),
        (lambda: Randers(V)([1, 2]), "dimension 3"),
        (lambda: Euclidean().legendre(A), "one real covector"),
        (lambda: Norm.from_function(jnp.abs)(V), "scalar"),
        (lambda: Norm.from_function(jnp.dot, params=(V, A[:2])), "leading axis"),
    ],
)
def test_bad_input_is_refused_even_inside_jit(call, message):
    for run in [call, jax.jit(call)]:
        with pytest.raises(ValueError, match=message):
            run()


@pytest.mark.parametrize("names", [("compute_value", "compute_legendre"), ("_value", "_legendre")])
def test_a_subclass_defines_either_pair_of_methods(names):
    methods = (lambda self, xi: 2 * jnp.linalg.norm(xi), lambda self, xi: 4 * xi)
    norm = type("Doubled", (Norm,), dict(zip(names, methods, strict=True)))()
    assert norm([3, 4]) == 10
    assert norm.legendre([3, 4]).tolist() == [12, 16]
    with pytest.raises(TypeError, match="compute_legendre"):
        type("Half", (Norm,), {names[0]: methods[0]})()
