"""The connection Laplacian of a cloud against closed-form spectra."""

import numpy as np
import pytest
import scipy.linalg

from sheafops import finsler
from sheafops.finsler._connection import connection_sheaf


def sphere(rng, n, shift=0.0):
    points = rng.normal(size=(n, 3)) + np.array([0, 0, shift])
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def spectrum(cloud, k):
    sheaf = connection_sheaf(cloud)
    roots = np.sqrt(np.asarray(sheaf.cochains(0).weights, float)).ravel()
    matrix = roots[:, None] * sheaf.laplacian().to_scipy().toarray() / roots
    return scipy.linalg.eigh(matrix, eigvals_only=True, subset_by_index=(0, k - 1))


@pytest.mark.parametrize(("shift", "radius"), [(0, 1), (0.7, 1e-6)])
def test_the_sphere_at_any_density_and_scale(rng, shift, radius):
    """The eigenvalues are l(l + 1) − 1, each 2(2l + 1) times."""
    values = spectrum(finsler.PointCloud(radius * sphere(rng, 600, shift)), 16) * radius**2
    np.testing.assert_allclose(values, [1] * 6 + [5] * 10, rtol=0.1)


def test_a_flat_torus_has_two_copies_of_the_scalar_spectrum():
    grid = np.indices((16, 16)).reshape(2, -1).T * 2 * np.pi / 16
    values = spectrum(finsler.PointCloud(grid, period=2 * np.pi), 10)
    np.testing.assert_allclose(values, [0] * 2 + [1] * 8, atol=0.05)


def test_transport_follows_great_circles(rng):
    cloud = finsler.PointCloud(sphere(rng, 600))
    tail, head = map(np.asarray, connection_sheaf(cloud).edge_maps())
    x, y = cloud.edges.T
    p, q, vectors = cloud.points[x, :, None], cloud.points[y, :, None], cloud.frames[x]
    moved = vectors - (p + q) * (q.mT @ vectors) / (1 + p.mT @ q)
    assert np.abs(cloud.frames[y].mT @ moved - head.mT @ tail).mean() < 0.01


def test_copies_and_an_outlier_leave_the_spectrum_alone(rng):
    points = sphere(rng, 200)
    clean = spectrum(finsler.PointCloud(points), 6)
    soup = rng.permutation(np.concatenate([points, points, points[:50]]))
    np.testing.assert_allclose(spectrum(finsler.PointCloud(soup), 6), clean, rtol=0.03)
    with pytest.warns(UserWarning, match="isolated"):
        values = spectrum(finsler.PointCloud(np.r_[points, [[50, 0, 0]] * 2]), 8)
    np.testing.assert_allclose(values, [0, 0, *clean], atol=0.03)


def test_only_a_cloud_is_taken():
    with pytest.raises(ValueError, match="expected a PointCloud"):
        connection_sheaf(np.zeros((5, 3)))
