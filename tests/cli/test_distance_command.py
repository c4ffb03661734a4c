import numpy as np
import pytest
from matplotlib.image import imread

from sheafops import finsler
from sheafops.cli import main
from sheafops.cli.distance import _run
from sheafops.io import read_mesh, read_points, write_points

GRID = np.mgrid[0:1:25j, 0:1:25j].reshape(2, -1).T
SOLID = np.random.default_rng(0).random((400, 3))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("grid.npy", GRID)


def distance(*options, points="grid.npy"):
    assert main(["distance", points, "--out", "u.npy", *options]) == 0
    return np.load("u.npy")


def test_the_default_is_the_distance_from_the_middle(capsys):
    np.testing.assert_allclose(distance(), np.linalg.norm(GRID - 0.5, axis=1), atol=1e-5)
    said = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert said["source"].endswith("(chosen)") and said["distance"].startswith("up to 0.70711")


@pytest.mark.parametrize("flags, sign", [((), 1), (("--reverse",), -1)])
def test_sources_in_a_wind(flags, sign):
    found = distance("--norm", "randers:0.5,0", "--source", "30", "--source", "500", *flags)
    x, y = sign * (GRID[:, None] - GRID[[30, 500]]).T
    exact = (np.sqrt(x**2 + 0.75 * y**2) - 0.5 * x) / 0.75
    np.testing.assert_allclose(found, exact.min(axis=0), atol=1e-5)


@pytest.mark.parametrize("out", ["u.csv", "u.ply"])
def test_what_no_path_reaches_is_infinite(out, capsys):
    triangle = np.array([[0.0, 0, 0], [3, 0, 0], [0, 4, 0]])
    write_points("two.ply", np.r_[triangle, triangle + 5], faces=[[0, 1, 2], [3, 4, 5]])
    assert main(["distance", "two.ply", "--source", "1", "--out", out, "--plot", "u.png"]) == 0
    assert "3 of 6 points" in capsys.readouterr().out and imread("u.png").std() > 0.05
    assert read_points(out, columns="distance")[:, 0].tolist() == [3, 0, 5, *[np.inf] * 3]
    assert out == "u.csv" or len(read_mesh(out)[1]) == 2


def test_a_solid_is_measured_only_on_demand(capsys):
    np.save("solid.npy", SOLID)
    assert distance("--dim", "2", points="solid.npy").shape == (400,)
    assert "too coarse" in capsys.readouterr().err


def test_the_lines_are_those_of_equal_time_on_the_near_side(monkeypatch):
    figures = []
    monkeypatch.setattr(_run, "write_figure", lambda _, figure, caption: figures.append(figure))
    np.save("sphere.npy", np.r_[[[0, 0, 1]], finsler.manifolds.Sphere().sample(3000)])
    distance("--source", "0", "--plot", "u.png", "--view", "90", "0", points="sphere.npy")
    ends = np.concatenate(figures[0].axes[0].collections[-1].get_segments())
    radii = np.linalg.norm(ends, axis=1)
    rings = np.arcsin(radii[radii < 0.9]) / 0.2
    assert set(rings.round()) == {1, 2, 3, 4, 5} and np.abs(rings - rings.round()).max() < 0.15


@pytest.mark.parametrize(
    "points, options, cause",
    [
        (GRID, ["--source", "625"], "out of range"),
        (GRID, ["--norm", "randers:0.5,0,0"], "3 components"),
        (GRID, ["--norm", "randers:1,0"], "shorter than 1"),
        (np.linspace([0, 0, 0], [1, 2, 3], 100), [], "need a surface"),
        (SOLID, [], "dimension 3; pass --dim 2"),
    ],
)
def test_a_mistake_is_one_line(points, options, cause, capsys):
    np.save("points.npy", points)
    assert main(["distance", "points.npy", *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
