import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sheafops.io import read_points, write_points
from sheafops.io._atomic import atomic_write


@pytest.mark.parametrize("extension", ["ply", "CSV", "npy"])
@pytest.mark.parametrize("dim", [1, 2, 3, 5])
@pytest.mark.parametrize("count", [1, 50])
def test_round_trip_keeps_every_bit(tmp_path, rng, extension, dim, count):
    points = rng.normal(size=(count, dim)) * 10.0 ** rng.integers(-300, 300, (count, dim))
    points[0, 0] = -0.0
    values = np.r_[np.nan, np.inf, 1e308, -1e308, rng.normal(size=count)][:count]
    path = tmp_path / f"out.{extension}"
    write_points(path, points)
    assert read_points(path).tobytes() == points.tobytes()
    write_points(path, points, values)
    if extension == "npy":
        assert_array_equal(np.load(path), values, strict=True)
    else:
        assert_array_equal(read_points(path), points, strict=True)
        assert_array_equal(read_points(path, columns="value"), values[:, None])


@pytest.mark.parametrize("extension", ["ply", "csv"])
@pytest.mark.parametrize("name", ["quality", "red", "Wärme", "t_0.5", "height"])
def test_values_read_back_by_name(tmp_path, rng, extension, name):
    path, points, values = tmp_path / f"out.{extension}", rng.random((4, 3)), rng.random((4, 1))
    write_points(path, points, values, name=name)
    assert_array_equal(read_points(path, columns=name), values)
    assert_array_equal(read_points(path), points)


def test_ply_has_the_fields_that_viewers_show(tmp_path):
    write_points(tmp_path / "out.ply", np.eye(3), [0, 1, 2], name="heat")
    header, body = (tmp_path / "out.ply").read_bytes().split(b"end_header\n")
    assert header.endswith(b"property float quality\nproperty double scalar_heat\n")
    rows = np.frombuffer(body, [("p", "<f8", 3), ("rgb", "u1", 3), ("q", "<f4"), ("s", "<f8")])
    assert_array_equal(rows["p"], np.eye(3))
    assert rows["q"].tolist() == rows["s"].tolist() == [0, 1, 2]
    assert (np.diff(rows["rgb"].sum(axis=1, dtype=int)) > 0).all()


@pytest.mark.parametrize(
    ("file", "points", "values", "name", "message"),
    [
        ("a.obj", np.eye(2), None, "v", "extension"),
        ("absent/a.ply", np.eye(2), None, "v", "folder does not exist"),
        ("a.ply", np.ones(3), None, "v", "points must have shape"),
        ("a.ply", np.eye(2) * 1j, None, "v", "real numbers"),
        ("a.ply", np.eye(2), [1], "v", "values must have shape"),
        ("a.ply", np.eye(2), [1, 2], "a b", "one word"),
        ("a.ply", np.eye(2), [1, 2], "X", "coordinate"),
        ("a.csv", np.eye(2), [1, 2], "z", "coordinate"),
    ],
)
def test_refusals_leave_no_file(tmp_path, file, points, values, name, message):
    with pytest.raises(ValueError, match=message):
        write_points(tmp_path / file, points, values, name=name)
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_permissions_and_links_are_kept(tmp_path):
    plain, path, link = tmp_path / "plain", tmp_path / "file", tmp_path / "link"
    plain.touch()
    with atomic_write(path):
        pass
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink() and path.read_bytes() == b"new"
    assert path.stat().st_mode & 0o777 == 0o600
