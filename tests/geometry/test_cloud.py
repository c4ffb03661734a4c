"""A cloud's attributes, its handling of dirty data, and its refusals."""

import json
import pickle
import re
import warnings

import jax
import numpy as np
import pytest
from scipy.spatial import ConvexHull, SphericalVoronoi, Voronoi
from scipy.spatial.distance import pdist

from sheafops.finsler import PointCloud
from sheafops.geometry.internal import settings_of
from sheafops.io import read_points


def sphere(rng, n, ambient=3):
    points = rng.normal(size=(n, ambient))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def helix(n):
    t = np.linspace(0, 10 * np.pi, n)
    return np.stack([np.cos(t), np.sin(t), 0.05 * t], axis=1)


@pytest.mark.parametrize(
    ("make", "dim"),
    [
        (lambda rng: sphere(rng, 300, 2), 1),
        (lambda rng: rng.random((50, 1)), 1),
        (lambda rng: helix(2000), 1),
        (lambda rng: sphere(rng, 60), 2),
        (lambda rng: sphere(rng, 2000) + 0.03 * rng.normal(size=(2000, 3)), 2),
        (lambda rng: sphere(rng, 300) @ np.linalg.qr(rng.normal(size=(100, 3)))[0].T, 2),
        (lambda rng: grid(np.arange(150.0), 6.1 * np.arange(20), [0.0]), 2),
        (lambda rng: grid(np.arange(150.0), 12.0 * np.arange(12), [0.0]), 2),
        (lambda rng: rng.random((1000, 3)), 3),
        (lambda rng: sphere(rng, 1000, 5), 4),
    ],
)
def test_dimension_is_estimated(rng, make, dim):
    assert PointCloud(make(rng)).dim == dim


@pytest.mark.parametrize("ambient", [3, 50])
def test_frames_are_orthonormal_and_tangent(rng, ambient):
    points = sphere(rng, 1000) @ np.linalg.qr(rng.normal(size=(ambient, 3)))[0].T
    frames = PointCloud(points).frames
    assert np.allclose(frames.transpose(0, 2, 1) @ frames, np.eye(2))
    assert np.abs(np.einsum("ni,nij->nj", points, frames)).max() < 0.15


def test_volumes_match_spherical_voronoi_cells(rng):
    points = sphere(rng, 2000)
    exact = SphericalVoronoi(points).calculate_areas()
    assert np.abs(PointCloud(points).volumes - exact).sum() < 0.01 * 4 * np.pi


@pytest.mark.parametrize(("dim", "tolerance"), [(2, 1e-6), (3, 0.02)])
def test_volumes_match_flat_voronoi_cells(rng, dim, tolerance):
    points = rng.random((1000, dim))
    cells = Voronoi(points)
    inner = np.flatnonzero(np.abs(points - 0.5).max(axis=1) < 0.25)
    exact = [ConvexHull(cells.vertices[cells.regions[cells.point_region[i]]]).volume for i in inner]
    errors = np.abs(PointCloud(points).volumes[inner] / exact - 1)
    assert np.quantile(errors, 0.9) < tolerance


@pytest.mark.parametrize("shape", [(40,), (30, 30), (90, 15), (11, 11, 11)])
def test_cells_end_at_an_open_boundary(shape):
    cloud = PointCloud(grid(*(np.linspace(0, 1, size) for size in shape)))
    assert cloud.volumes.sum() == pytest.approx(1, rel=0.02)


def test_period_wraps_only_the_axes_named():
    points = grid(np.arange(20) / 10 - 7, np.linspace(-1, 0, 11))
    assert PointCloud(points, period=(2, None)).volumes.sum() == pytest.approx(2, rel=1e-3)
    seam = PointCloud(grid(*[np.linspace(0, 1, 11)] * 2), period=1)
    assert seam._copies.max() + 1 == 100
    assert seam.volumes.sum() == pytest.approx(1)


def test_a_given_bandwidth_gives_the_radius_graph(rng):
    points = rng.random((200, 2))
    expected = np.stack(np.triu_indices(200, 1), axis=1)
    assert np.array_equal(PointCloud(points, epsilon=0.1, cutoff=None).edges, expected)
    cloud = PointCloud(points, epsilon=0.1, cutoff=2)
    assert np.array_equal(cloud.edges, expected[pdist(points) <= 0.2])


def test_neighbors_gives_the_symmetrised_nearest_neighbour_graph(rng):
    points = sphere(rng, 300)
    nearest = np.argsort(-points @ points.T, axis=1)[:, 1:21]
    expected = {(min(x, y), max(x, y)) for x, row in enumerate(nearest) for y in row}
    assert np.array_equal(PointCloud(points, neighbors=20).edges, sorted(expected))


@pytest.mark.parametrize("jitter", [0, 1e-15, 1e-7, 1e-5])
def test_repeats_are_merged(rng, jitter):
    points = sphere(rng, 300)
    rows = np.concatenate([np.arange(300), rng.permutation(1500) % 300])
    cloud = PointCloud(points[rows] + jitter * rng.normal(size=(1800, 3)))
    clean = PointCloud(points)
    assert clean._copies is None
    assert cloud._copies.dtype == np.int32
    assert np.array_equal(cloud._copies, rows)
    assert np.allclose(6 * cloud.volumes, clean.volumes[rows], rtol=1e-12 + 1e3 * jitter)
    assert (cloud.num_components, cloud.frames.shape) == (1, (1800, 3, 2))
    ties = cloud.edges[cloud.edges[:, 1] >= 300]
    assert len(ties) == 1500
    assert np.array_equal(ties[:, 0], rows[ties[:, 1]])


def test_a_heap_of_points_is_one_point_but_chance_pairs_stay(rng):
    points = sphere(rng, 500)
    heap = PointCloud(np.vstack([points, points[7] + 1e-9 * rng.normal(size=(200, 3))]))
    assert np.array_equal(heap._copies, np.r_[np.arange(500), np.full(200, 7)])
    seam = PointCloud(np.vstack([points, points[:9].astype(np.float32)]))
    assert np.array_equal(seam._copies, np.r_[np.arange(500), np.arange(9)])
    assert PointCloud(sphere(rng, 3000, 2))._copies is None
    assert PointCloud([[0.0, 1], [-0.0, 1], [1, 0], [2, 2]])._copies.tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize("sizes", [(800, 800), (800, 20, 10, 8), (12, 12), (15,) * 12])
def test_separate_parts_are_never_joined(rng, sizes):
    parts = [sphere(rng, n) * (n / 800) ** 0.5 + [4 * i, 0, 0] for i, n in enumerate(sizes)]
    cloud = PointCloud(np.vstack(parts), dim=2)
    labels = np.arange(len(sizes)).repeat(sizes)[cloud.edges]
    assert cloud.num_components == len(sizes)
    assert np.array_equal(labels[:, 0], labels[:, 1])


@pytest.mark.parametrize("epsilon", [None, 0.12])
def test_outliers_and_a_stray_line_warn_once_and_leave_the_rest_alone(rng, epsilon):
    points = sphere(rng, 1000)
    line = np.linspace(3, 4, 40)[:, None] * [1, 0, 0]
    cloud = PointCloud(np.vstack([points, [[1e9, 0, 0], [0, 0, 2]], line]), epsilon=epsilon)
    with pytest.warns(UserWarning, match=r"42 of 1042 points.*rows 1000, 1001.*1e\+09") as caught:
        volumes, frames = cloud.volumes, cloud.frames
    assert len(caught) == 1
    assert cloud.num_components == 4
    assert np.isfinite(frames).all()
    assert (volumes > 0).all()
    assert np.allclose(volumes[:1000], PointCloud(points, epsilon=epsilon).volumes)


def test_an_outlier_leaves_the_rest_alone_when_all_pairs_are_kept(rng):
    points = sphere(rng, 200)
    with pytest.warns(UserWarning, match="1 of 201"):
        volumes = PointCloud(np.vstack([points, [[1e6, 0, 0]]]), 2, 0.2, cutoff=None).volumes
    assert np.allclose(volumes[:200], PointCloud(points, 2, 0.2, cutoff=None).volumes)
    assert volumes[:200].sum() == pytest.approx(4 * np.pi, rel=0.05)


def test_a_haze_of_outliers_stays_off_the_surface(rng):
    haze = sphere(rng, 100) * rng.uniform(1.5, 3, (100, 1))
    cloud = PointCloud(np.vstack([sphere(rng, 2000), haze]))
    on_surface = cloud.edges < 2000
    assert np.array_equal(on_surface[:, 0], on_surface[:, 1])


def test_a_cloud_is_immutable_and_static(rng):
    points = sphere(rng, 100)
    cloud = PointCloud(points)
    points[0] = 0
    assert cloud.points[0].any()
    assert jax.tree.leaves(cloud) == []
    assert jax.jit(lambda cloud, x: x * len(cloud))(cloud, 2) == 200
    assert len({cloud, PointCloud(cloud.points)}) == 2
    assert repr(cloud).startswith("PointCloud(100 points in 3D, dim=2, epsilon=")
    with pytest.raises(AttributeError, match="immutable"):
        cloud.dim = 3
    for array in (cloud.points, cloud.volumes, cloud.frames):
        assert not array.flags.writeable


@pytest.mark.parametrize(
    "settings",
    [{}, {"epsilon": np.float32(0.2), "cutoff": None}, {"period": [1, np.inf], "neighbors": 9}],
)
def test_points_and_settings_rebuild_the_cloud(rng, settings):
    cloud = PointCloud(rng.random((100, 2)), **settings)
    rebuilt = PointCloud(
        cloud.points, **json.loads(json.dumps(settings_of(cloud), allow_nan=False))
    )
    assert np.array_equal(rebuilt.volumes, cloud.volumes)
    assert np.array_equal(pickle.loads(pickle.dumps(cloud)).edges, cloud.edges)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 0], [1, np.nan], [2, 1], [np.inf, 0]], "2 of 4 points.*rows 1, 3"),
        (np.ma.masked_equal([[0, 0], [1, -9], [2, 1]], -9), "masked.*row 1"),
        (np.arange(5.0), r"shape \(n, D\)"),
        (np.zeros((0, 3)), "too few"),
        (np.ones((9, 3)), "too few.*there are 1"),
        (np.eye(3) * 1e-200, "scale them up"),
        (np.eye(3) * 1j, "real numbers"),
        ([[1, 2], [3]], "real numbers"),
        ("scan.ply", "real numbers"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(ValueError, match=message):
        PointCloud(points)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dim": 4}, "exceeds"),
        ({"dim": 3}, "at least 4 distinct"),
        ({"dim": 1.5}, "dim must be"),
        ({"epsilon": 0}, "epsilon must be"),
        ({"epsilon": np.nan}, "epsilon must be"),
        ({"cutoff": -1}, "cutoff must be"),
        ({"kernel": "box"}, "one of gaussian"),
        ({"kernel": "bump", "cutoff": None}, "finite cutoff"),
        ({"inverse": None}, "one of rank"),
        ({"period": [1, 2]}, "2 sides"),
        ({"period": -1}, "period must be"),
        ({"neighbors": 1, "dim": 2}, "cannot span"),
        ({"neighbors": 2, "epsilon": 1}, "only one"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        PointCloud(np.eye(3), **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"epsilon": 1e-4}, "too small"),
        ({"epsilon": 1e-4, "cutoff": None}, "too small"),
        ({"epsilon": 5.0}, "too large"),
        ({"epsilon": 0.03, "cutoff": None}, "too large"),
    ],
)
def test_a_hopeless_bandwidth_is_refused_with_one_that_works(rng, settings, message):
    points = sphere(rng, 16_000)
    with pytest.raises(ValueError, match=message) as caught:
        PointCloud(points, dim=2, **settings)
    epsilon = float(re.search(r"try epsilon=([\d.]+)", str(caught.value))[1])
    assert PointCloud(points, dim=2, epsilon=epsilon).num_components == 1


@pytest.mark.parametrize("name", ["Wuson.ply", "b9_training.ply", "kitten.xyz", "spot.obj"])
def test_public_scans_are_connected_surfaces(reference_data, name):
    cloud = PointCloud(read_points(reference_data / "points" / name))
    assert cloud.dim == 2
    assert np.bincount(cloud._graph.parts).max() > 0.9 * len(cloud._distinct)
    with warnings.catch_warnings(action="ignore"):
        assert (cloud.volumes > 0).all()
