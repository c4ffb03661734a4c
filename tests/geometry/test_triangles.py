"""Triangles from points, against Delaunay triangulations and the spectra of simple shapes."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import eigsh
from scipy.spatial import ConvexHull, Delaunay

from sheafops.finsler import PointCloud, manifolds
from sheafops.geometry.cloud._neighbours import Sites
from sheafops.geometry.internal import surface_of
from sheafops.geometry.triangles import _native
from sheafops.geometry.triangles._search import Search

SPHERE = np.repeat([2.0, 6.0], [3, 5])


@pytest.fixture(autouse=True)
def no_other_warning():
    with warnings.catch_warnings(action="error"):
        yield


def sphere(n, noise=0.0):
    """Random points, with noise as a share of their spacing."""
    scatter = np.random.default_rng(7).normal(size=(n, 3))
    return manifolds.Sphere().sample(n) + noise * np.sqrt(4 * np.pi / n) * scatter


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def scan_lines(noise=0.0):
    """The unit square in 3D, in lines that are 30 times as far apart as their points."""
    flat = grid(np.linspace(0, 1, 11), np.linspace(0, 1, 301))
    return np.column_stack([flat, noise * np.random.default_rng(0).normal(size=len(flat))])


def turned(points, ambient):
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(ambient, points.shape[1])))[0]
    return points @ axes.T


def triangles(faces):
    return set(map(tuple, np.sort(faces, axis=1).tolist()))


def weighted(mesh):
    return dict(zip(map(tuple, np.sort(mesh.faces, axis=1).tolist()), mesh.weights, strict=True))


def eigenvalues(mesh, k=8):
    """The least nonzero ones of linear finite elements, assembled here."""
    surface = surface_of(mesh)
    faces, sides = np.asarray(surface.triangles), np.asarray(surface.sides())
    gram = sides @ sides.mT
    areas = surface.weights * np.sqrt(np.linalg.det(gram)) / 2
    d = np.array([[-1.0, 1, 0], [-1, 0, 1]])
    local = areas[:, None, None] * d.T @ np.linalg.inv(gram) @ d
    ends = faces.repeat(3, axis=1).ravel(), np.tile(faces, 3).ravel()
    mass = sparse.diags_array(np.bincount(faces.ravel(), areas.repeat(3) / 3))
    values = eigsh(sparse.csc_array((local.ravel(), ends)), k + 1, mass, sigma=-0.1)[0]
    return np.sort(values)[1:]


@pytest.mark.parametrize("ambient", [3, 5, 40])
def test_a_sphere_gives_its_convex_hull(ambient):
    points = sphere(800)
    mesh = PointCloud(turned(points, ambient)).triangulate()
    hull = ConvexHull(points)
    assert mesh.weights.sum() == len(hull.simplices)
    assert len(triangles(mesh.faces) - triangles(hull.simplices)) < 0.02 * len(hull.simplices)
    assert mesh.volumes.sum() == pytest.approx(hull.area, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_periodic_square_gives_its_delaunay_triangles(seed):
    points = np.random.default_rng(seed).random((400, 2))
    tiled = (grid(*2 * [[0, -1, 1]])[:, None] + points).reshape(-1, 2)
    faces = Delaunay(tiled).simplices
    mesh = PointCloud(points - 3, period=1.0).triangulate()
    assert triangles(mesh.faces) >= triangles(faces[(faces < 400).any(axis=1)] % 400)
    assert mesh.weights.sum() == 800
    assert mesh.volumes.sum() == pytest.approx(1.0)


def test_a_grid_takes_both_diagonals_even_far_from_the_origin():
    points = turned(grid(np.arange(20.0), np.arange(15.0)), 3) + np.array([6e5, 5e6, 100])
    mesh = PointCloud(points).triangulate()
    np.testing.assert_array_equal(mesh.points, points)
    np.testing.assert_array_equal(mesh.weights, np.full(4 * 19 * 14, 0.5))
    np.testing.assert_allclose(mesh.volumes.reshape(20, 15)[1:-1, 1:-1], 1, rtol=1e-6)


def test_a_hole_stays_open():
    points = grid(*2 * [np.linspace(-1, 1, 60)])
    points += np.random.default_rng(0).normal(0, 0.003, points.shape)
    mesh = PointCloud(points[np.abs(points).max(axis=1) > 0.5]).triangulate()
    assert np.abs(mesh.points[mesh.faces].mean(axis=1)).max(axis=1).min() > 0.35
    assert mesh.volumes.sum() == pytest.approx(3, rel=0.04)


@pytest.mark.parametrize("noise", [0, 0.002])
def test_scan_lines_are_joined(noise):
    mesh = PointCloud(scan_lines(noise), dim=2).triangulate()
    np.testing.assert_allclose(eigenvalues(mesh, 3), np.pi**2 * np.array([1, 1, 2]), rtol=0.03)


@pytest.mark.parametrize("noise", [0, 0.1, 0.25, 0.5])
def test_noise_is_smoothed_but_the_rows_keep_their_coordinates(noise):
    points = sphere(2000, noise)
    mesh = PointCloud(points).triangulate()
    np.testing.assert_array_equal(mesh.points, points)
    assert np.array_equal(surface_of(mesh).vertices, points) == (noise == 0)
    np.testing.assert_allclose(eigenvalues(mesh), SPHERE, rtol=0.025)


def test_copies_share_a_vertex():
    points = sphere(500)
    rows = np.random.default_rng(0).permutation(np.r_[:500, :200])
    mesh, plain = (PointCloud(x).triangulate() for x in (points[rows], points))
    np.testing.assert_allclose(np.bincount(rows, mesh.volumes), plain.volumes)
    np.testing.assert_allclose(eigenvalues(mesh), eigenvalues(plain), rtol=1e-4)


def test_outliers_are_reported_and_leave_the_spectrum_alone():
    outliers = np.random.default_rng(0).uniform(-3, 3, (100, 3))
    with pytest.warns(UserWarning, match=r"of 2100 points are outliers.*rows 200"):
        mesh = PointCloud(np.vstack([sphere(2000), outliers])).triangulate()
    np.testing.assert_allclose(eigenvalues(mesh), SPHERE, rtol=0.02)
    assert mesh.volumes.min() > 0


def test_an_estimate_of_the_dimension_yields_to_triangles_that_fit():
    cloud = PointCloud(grid(np.linspace(0, 1, 21), np.linspace(0, 1, 1001))[: 15 * 1001])
    assert cloud.dim == 1
    with pytest.warns(UserWarning, match="do form a surface"):
        assert cloud.triangulate().volumes.sum() == pytest.approx(0.7)


def test_a_noisy_curve_is_refused_but_lines_without_a_boundary_are_not(rng):
    t = np.linspace(0, 1, 1000)
    with pytest.raises(ValueError, match="dimension 1"):
        PointCloud(np.c_[4 * t, np.sin(8 * t)] + rng.normal(0, 0.002, (1000, 2))).triangulate()
    lines = PointCloud(np.mgrid[:400, :8].reshape(2, -1).T / [[400, 8]], period=1)
    with pytest.warns(UserWarning, match="do form a surface"):
        assert lines.triangulate().volumes.sum() == pytest.approx(1)


def test_a_curve_called_a_surface_gets_a_warning():
    turn = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    with pytest.warns(UserWarning, match="too coarse"):
        PointCloud(np.stack([np.cos(turn), np.sin(turn), np.sin(3 * turn)], 1), dim=2).triangulate()


def test_a_tube_thinner_than_the_spacing_gets_a_warning():
    with pytest.warns(UserWarning, match="too coarse"):
        PointCloud(manifolds.Torus(1.0, 0.06).sample(200), dim=2).triangulate()


@pytest.mark.parametrize(
    ("points", "dim", "message"),
    [
        (np.random.default_rng(0).random((500, 3)), None, "dimension 3"),
        (grid(*3 * [np.arange(8.0)]), None, "dimension 3"),
        (np.arange(50.0)[:, None] * [1, 2, 3], None, "dimension 1"),
        (np.exp(0.1j * np.arange(63))[:, None].view(float), None, "dimension 1"),
        (sphere(200), 3, "dimension 3"),
        (np.arange(50.0)[:, None] * [1, 2, 3], 2, "no surface"),
    ],
)
def test_what_is_no_surface_is_refused(points, dim, message):
    with pytest.raises(ValueError, match=message):
        PointCloud(points, dim=dim).triangulate()


@pytest.mark.parametrize(
    ("points", "period"),
    [
        (sphere(600, 0.4), None),
        (turned(sphere(300), 6), None),
        (manifolds.Torus(1.0, 0.15).sample(400), None),
        (scan_lines()[::3], None),
        (np.vstack([sphere(40) * [3, 1, height] for height in (0.3, -0.3)]), None),
        (grid(np.arange(12.0), np.arange(9.0)), (12, None)),
        (np.random.default_rng(0).random((300, 2)), 1.0),
    ],
)
def test_both_paths_give_the_same_triangles(points, period, monkeypatch):
    if _native.library() is None:
        pytest.skip("the native triangulator is not built")
    warnings.simplefilter("ignore", UserWarning)
    cloud = PointCloud(points, dim=2, period=period)
    monkeypatch.delenv("SHEAFOPS_BACKEND", raising=False)
    native = cloud.triangulate()
    monkeypatch.setenv("SHEAFOPS_BACKEND", "jax")
    monkeypatch.setattr(_native, "call_compiled", None)
    portable = cloud.triangulate()
    assert weighted(native) == weighted(portable)
    np.testing.assert_allclose(native.volumes, portable.volumes, rtol=1e-6)


@pytest.mark.parametrize("k", [1, 16, 200])
def test_the_search_orders_neighbours_by_distance_and_then_by_row(k, backend):
    rng = np.random.default_rng(0)
    parts = grid(*3 * [np.arange(6.0)]), rng.normal(size=(200, 3)) ** 5, [[1e6, 0, 0]]
    points = rng.permutation(np.vstack(parts))
    search = Search(Sites(points, None))
    others = np.vstack(search.visit(search.rows, k, lambda patches: patches.others))
    squares = ((points[search.rows, None] - points) ** 2).sum(axis=2)
    np.testing.assert_array_equal(others, squares.argsort(axis=1, kind="stable")[:, 1 : k + 1])


def test_an_outdated_library_is_not_used(monkeypatch):
    monkeypatch.setattr(_native, "_VERSION", -1)
    monkeypatch.setattr(_native, "library", _native.library.__wrapped__)
    monkeypatch.setattr(_native, "call_compiled", None)
    monkeypatch.delenv("SHEAFOPS_BACKEND", raising=False)
    cloud = PointCloud(sphere(200))
    assert cloud.triangulate().weights.sum() == 2 * 200 - 4
    monkeypatch.setenv("SHEAFOPS_BACKEND", "native")
    with pytest.raises(ValueError, match="out of date"):
        cloud.triangulate()
