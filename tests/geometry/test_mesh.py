"""Meshes as files bring them, against areas known in closed form."""

import copy
import pickle

import jax
import numpy as np
import pytest

import sheafops as so
from sheafops.finsler import Mesh
from sheafops.geometry.mesh._mesh import sampled_mesh

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def star(rng, k):
    angles = 2 * np.pi * (np.arange(k) + 0.4 * rng.random(k)) / k
    return rng.uniform(0.1, 1, k) * np.exp(1j * angles)


def test_polygons_of_any_shape_are_covered_once(rng):
    comb = np.array([0, 1, 2, 3, 3 + 2j, 2 + 2j, 2 + 1j, 1 + 1j, 1 + 2j, 2j])
    outlines = [np.roll(comb, i) for i in range(10)] + [star(rng, k) for k in [*range(3, 15)] * 5]
    outlines = [z[:: rng.choice([-1, 1])] + 10 * i for i, z in enumerate(outlines)]
    z, sizes = np.concatenate(outlines), [len(z) for z in outlines]
    points = np.stack([z.real, z.imag], axis=1) @ np.linalg.qr(rng.normal(size=(4, 2)))[0].T
    faces, weights = np.split(np.arange(len(z)), np.cumsum(sizes)[:-1]), rng.random(len(sizes))
    mesh = Mesh(points, faces, weights=weights)
    areas = [abs((z.conj() * np.roll(z, 1)).imag.sum()) / 2 for z in outlines]
    np.testing.assert_allclose([mesh.volumes[face].sum() for face in faces], weights * areas)
    assert mesh.num_components == len(faces)


@pytest.mark.parametrize(("gap", "parts"), [(0, 1), (1e-16, 1), (1e-7, 1), (1e-4, 2)])
def test_only_rounding_is_welded(gap, parts):
    points = np.vstack([SQUARE[:3], SQUARE[[0, 2, 3]] + [-gap, gap]])
    mesh = Mesh(points, [[0, 1, 2], [3, 4, 5]])
    assert mesh.num_components == parts
    assert mesh.volumes.sum() == pytest.approx(1, abs=1e-6)


def test_faces_in_columns_are_refused_but_a_few_long_polygons_are_not():
    points = np.mgrid[:4, :4].reshape(2, -1).T
    quads = np.arange(16).reshape(4, 4)[:3, :3].reshape(-1, 1) + np.array([[0, 4, 5, 1]])
    with pytest.raises(ValueError, match="each column"):
        Mesh(points, Mesh(points, quads).faces.T)
    strips = np.array([[0, 1, 2, 3, 7, 6, 5, 4, 0]]) + np.array([[0], [4], [8]])
    assert Mesh(points, strips).volumes.sum() == pytest.approx(9)


def test_a_tiny_part_is_not_welded_shut():
    mesh = Mesh(np.vstack([SQUARE + 1, 1e-9 * SQUARE]), [[0, 1, 2, 3], [4, 5, 6, 7]])
    assert mesh.volumes[4:].sum() / 1e-18 == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"faces": [[0, 1, 4]]}, "face 0 names vertex 4"),
        ({"faces": [[0, 1, 2], [0, 1, 2, -1]]}, "face 1 names vertex -1"),
        ({"faces": [[0, 1]]}, "3 or more"),
        ({"faces": [0, 1, 2]}, "shape"),
        ({"faces": [[0, 1, 2.5]]}, "whole numbers"),
        ({"faces": None}, "triangulate"),
        ({"faces": np.zeros((0, 3), int)}, "no faces"),
        ({"faces": [[0, 1, 1]]}, "any area"),
        ({"points": SQUARE[:, :1]}, "2 or more"),
        ({"points": SQUARE * np.nan}, "NaN"),
        ({"weights": [1, 1]}, "one for each face"),
        ({"weights": [-1]}, "negative"),
        ({"points": SQUARE, "period": 2}, "half the period"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        _ = Mesh(**{"points": SQUARE, "faces": [[0, 1, 2]]} | arguments).volumes


def test_hidden_points_are_never_left_unjoined():
    area = jax.jit(lambda points: Mesh(points, [[0, 1, 2], [3, 4, 5]]).volumes.sum())
    assert area(np.vstack([SQUARE[:3], SQUARE[:3] + 2])) == pytest.approx(1)
    with pytest.raises(Exception, match="with_points"):
        area(SQUARE[[0, 1, 2, 0, 2, 3]]).block_until_ready()


def test_a_mesh_is_immutable_and_survives_saving(tmp_path, rng):
    points = np.vstack([SQUARE, SQUARE[0] + 0.01]) + 1e7
    mesh = Mesh(points, [[0, 1, 2], [4, 2, 3]], weights=[1, 0.5], period=(None, 9))
    mesh = sampled_mesh(mesh, np.array([3, 1, 2, 0, 3]), points + 0.1 * rng.random((5, 2)))
    with pytest.raises(AttributeError, match="immutable"):
        mesh.points = points
    assert copy.deepcopy(mesh) is mesh
    so.save(tmp_path / "mesh", mesh)
    so.save(tmp_path / "model", {"mesh": mesh})
    inside = so.load(tmp_path / "model", like={"mesh": mesh})["mesh"]
    for twin in (so.load(tmp_path / "mesh"), inside, pickle.loads(pickle.dumps(mesh))):
        assert repr(twin) == "Mesh(5 points in 2D, 2 triangles, period=(None, 9.0))"
        for name in ("points", "faces", "weights", "volumes"):
            np.testing.assert_array_equal(getattr(twin, name), getattr(mesh, name))
