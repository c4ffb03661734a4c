import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from sheafops.finsler.manifolds import Cylinder, PeriodicSquare, Sphere, Torus
from sheafops.finsler.norms._norms import Lp, Randers, Riemannian


def test_samples_are_uniform_in_area():
    x, y, z = Torus(3, 2).sample(20_000).T
    angle = np.arctan2(z, np.hypot(x, y) - 3) % (2 * np.pi)
    np.testing.assert_allclose(np.hypot(z, np.hypot(x, y) - 3), 2)
    sphere, tube = Sphere(2).sample(20_000), Cylinder(2, 3).sample(20_000, seed=1)
    np.testing.assert_allclose(np.linalg.norm(sphere, axis=1), 2)
    np.testing.assert_allclose(np.linalg.norm(tube[:, :2], axis=1), 2)
    for uniform in [
        (angle + 2 / 3 * np.sin(angle)) / (2 * np.pi),
        sphere[:, 0] / 4 + 0.5,
        tube[:, 2] / 3 + 0.5,
        PeriodicSquare(5).sample(20_000).ravel() / 5,
    ]:
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_laplacians_match_closed_forms(x64):
    p = Sphere(2).sample(20)
    np.testing.assert_allclose(
        Sphere(2).laplacian(lambda x: x[0] * x[1], p), 1.5 * p[:, 0] * p[:, 1]
    )
    p = Torus().sample(20)
    r = np.hypot(p[:, 0], p[:, 1])
    np.testing.assert_allclose(Torus().laplacian(lambda x: x[2], p), p[:, 2] * (2 * r - 2) / r)
    p = Cylinder(2).sample(20)
    result = Cylinder(2).laplacian(lambda x: x[0] + x[2] ** 2, p, lambda xi: 3 * xi)
    np.testing.assert_allclose(result, 3 * (p[:, 0] / 4 - 2))
    p = PeriodicSquare(2 * np.pi).sample(20)
    result = PeriodicSquare(2 * np.pi).laplacian(lambda x: jnp.sin(x[0]), p, Randers([0.5, 0]))
    np.testing.assert_allclose(result, (1 + 0.5 * np.sign(np.cos(p[:, 0]))) ** 2 * np.sin(p[:, 0]))


@pytest.mark.parametrize("norm", [Lp(3), Riemannian(np.diag([1.0, 2.0, 5.0]))])
def test_laplacian_integrates_by_parts_on_a_curved_surface(norm):
    p = Sphere().sample(100_000)
    gradient = np.array([0, 0, 1]) - p[:, 2:] * p
    energy = jnp.vectorize(norm, signature="(d)->()")(gradient) ** 2
    pairing = p[:, 2] * Sphere().laplacian(lambda x: x[2], p, norm)
    np.testing.assert_allclose(pairing.mean(), energy.mean(), rtol=0.02)


def test_heat_kernel_has_unit_mass_and_the_right_first_moment():
    z, weights = np.polynomial.legendre.leggauss(200)
    p = 2 * np.stack([np.sqrt(1 - z**2), 0 * z, z], axis=1)
    heat = Sphere(2).heat_kernel([0, 0, 2], p, 0.1) * weights * Sphere(2).volume / 2
    np.testing.assert_allclose([heat.sum(), heat @ z], [1, np.exp(-2 * 0.1 / 4)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sphere(0), "radius"),
        (lambda: Cylinder(height=np.nan), "height"),
        (lambda: Torus(1, 2), "minor"),
        (lambda: Sphere().sample(-1), "whole number"),
        (lambda: Sphere().laplacian(jnp.sum, np.ones((4, 2))), "shape"),
        (lambda: Sphere().laplacian(jnp.sin, np.eye(3)), "scalar"),
        (lambda: Sphere().heat_kernel([0, 0, 1], np.eye(3), 0), "t must"),
        (lambda: Sphere().heat_kernel([0, 0, 2], np.eye(3), 1), "lie on"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
