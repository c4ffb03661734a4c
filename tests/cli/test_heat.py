import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from sheafops import finsler
from sheafops.cli import main
from sheafops.cli.heat._flow import default_time, unit_sources
from sheafops.cli.points._picture import draw
from sheafops.cli.points._sources import default_source
from sheafops.io import read_mesh, read_points, write_points
from sheafops.io.internal import Frame

# Every run that diffuses uses this grid and a Randers norm, so that all share one compilation.
GRID = np.mgrid[0:1:25j, 0:1:25j].reshape(2, -1).T
CENTER = len(GRID) // 2
SPHERE = finsler.manifolds.Sphere().sample(800)


@pytest.fixture
def heat(tmp_path, monkeypatch):
    """Run the command in a folder that holds grid.csv, and return the final values."""
    monkeypatch.chdir(tmp_path)
    write_points("grid.csv", GRID, np.cos(np.pi * GRID[:, 0]), name="wave")

    def run(*options, points="grid.csv", norm="randers:0,0"):
        assert main(["heat", points, "--norm", norm, "--out", "f.npy", *options]) == 0
        return np.load("f.npy")

    return run


def test_defaults_give_the_heat_kernel_and_are_printed(heat, capsys):
    values, lines = heat(), capsys.readouterr().out.splitlines()
    said = dict(line.split(maxsplit=1) for line in lines)
    assert all("(chosen)" in said[topic] for topic in ("dimension", "operator", "source", "time"))
    assert said["source"].startswith(f"{CENTER} at (0.5, 0.5)")
    assert said["operator"].startswith("mesh") and "from the points" in said["triangles"]
    t = float(said["time"].split()[0])
    kernel = np.exp(-np.sum((GRID - 0.5) ** 2, axis=1) / (4 * t)) / (4 * np.pi * t)
    assert np.linalg.norm(values - kernel) < 0.05 * np.linalg.norm(kernel)
    assert 0.1 < np.mean(values > 0.1 * values.max()) < 0.5


def test_heat_runs_against_the_drift_wherever_the_points_are(heat):
    values = heat(norm="randers:-0.4,0")
    shift = values @ (GRID - 0.5) / values.sum()
    assert shift[0] > 0.05 and abs(shift[1]) < 1e-3
    for scale, origin in [(1, (6e5, 4.8e6)), (1e-6, 0), (1e6, 0)]:
        np.save("moved.npy", scale * GRID + origin)
        moved = heat(points="moved.npy", norm="randers:-0.4,0")
        np.testing.assert_allclose(moved * scale**2, values, atol=1e-3 * values.max())


def test_each_source_is_one_unit_and_any_time_ends(heat):
    volumes = finsler.PointCloud(GRID).triangulate().volumes
    start = heat("--source", "3", "--source", "40", "--source", "3", "--time", "0")
    np.testing.assert_allclose((start * volumes)[[3, 40]], [2, 1])
    np.testing.assert_allclose(heat("--time", "1e30"), 1 / volumes.sum())


def test_initial_values_from_a_column_decay_at_the_right_rate(heat):
    expected = np.exp(-(np.pi**2) * 0.02) * np.cos(np.pi * GRID[:, 0])
    np.testing.assert_allclose(heat("--initial", "wave", "--time", "0.02"), expected, atol=0.02)
    np.savetxt("offset.txt", 1e9 + np.cos(np.pi * GRID[:, 0]))
    offset = heat("--initial", "offset.txt", "--time", "0.02")
    np.testing.assert_allclose(offset - 1e9, expected, atol=0.02)


@pytest.mark.parametrize("name", ["half.npy", "half.csv", "half.PLY"])
def test_a_run_continues_from_its_own_output(heat, name):
    heat("--initial", "grid.csv:2", "--time", "0")
    options = ["--norm", "randers:0,0", "--time", "0.004", "--out", name]
    assert main(["heat", "grid.csv", *options]) == 0
    whole = heat("--time", "0.008")
    np.testing.assert_allclose(heat("--initial", name, "--time", "0.004"), whole, atol=5e-3)
    if name != "half.npy":
        np.testing.assert_array_equal(read_points(name), GRID)


def test_columns_decimal_commas_and_the_other_operators(heat, tmp_path, capsys):
    rows = (f"{i};{x:.6f};{y:.6f}".replace(".", ",") for i, (x, y) in enumerate(GRID))
    (tmp_path / "table.txt").write_text("n;p;q\n" + "\n".join(rows))
    options = ["--columns", "q,1", "--decimal", ",", "--source", "1", "--time", "0"]
    heat(*options, "--scheme", "paper", "--epsilon", "0.03", points="table.txt", norm="LP:3")
    printed = capsys.readouterr().out
    assert "1 at (0.041667, 0)" in printed and "paper scheme, lp:3 norm" in printed


def test_the_scheme_suits_the_file_and_is_printed(heat, tmp_path, capsys, rng):
    def said(*options, **more):
        heat("--time", "0", *options, norm="euclidean", **more)
        return dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())

    angles = np.arange(20) * np.pi / 10
    tube = np.array([(np.cos(a), np.sin(a), z) for z in (0, 4) for a in angles] + [(9, 9, 9)])
    faces = [[k, (k + 1) % 20, (k + 1) % 20 + 20, k + 20] for k in range(20)]
    write_points("tube.ply", tube, faces=faces)
    lines = said(points="tube.ply")
    said("--out", "out.ply", points="tube.ply")
    assert (lines["triangles"], lines["parts"]) == ("40 from the file's faces", "1")
    assert lines["dimension"].startswith("2") and read_mesh("out.ply")[1].tolist() == faces
    assert main(["heat", "tube.ply", "--source", "40"]) == 2
    assert "in no face" in capsys.readouterr().err
    np.save("solid.npy", rng.random((400, 3)))
    assert said(points="solid.npy")["operator"] == "stable scheme, euclidean norm (chosen)"
    assert said("--scheme", "mesh", points="solid.npy")["operator"] == "mesh scheme, euclidean norm"
    np.save("lines.npy", np.mgrid[0:1:500j, 0:1:12j].reshape(2, -1).T)
    assert said(points="lines.npy")["operator"].startswith("mesh")
    np.save("ring.npy", np.c_[np.cos(angles), np.sin(angles)])
    assert said(points="ring.npy")["operator"].startswith("stable")
    assert said("--epsilon", "0.03")["operator"].startswith("stable")
    assert "nearest neighbours" in said("--scheme", "stable")["bandwidth"]


def test_a_wood_is_cleared_by_its_classes_and_every_row_is_written(heat, capsys, rng):
    laspy = pytest.importorskip("laspy")
    las, trees = laspy.create(point_format=6), rng.random((400, 3)) * [100, 100, 60]
    las.x, las.y, las.z = np.vstack([trees, 100 * np.pad(GRID, [(0, 0), (0, 1)])]).T + 500
    las.classification = [5] * 400 + [2] * 625
    las.withheld = np.arange(1025) == 1024
    las.write("wood.las")
    options = {"points": "wood.las", "norm": "euclidean"}
    assert np.isnan(heat("--time", "0", **options)).sum() == 1
    assert "add --classes 2, which keeps the 624" in capsys.readouterr().err
    values = heat("--classes", "2", "--source", "700", "--time", "0", **options)
    assert np.isnan(values[:400]).all() and np.flatnonzero(values > 0).tolist() == [700]
    assert not capsys.readouterr().err
    again = heat("--classes", "2", "--initial", "wood.las:x", "--time", "0", **options)
    np.testing.assert_array_equal(again[400:-1], las.x[400:-1])
    assert main(["heat", "wood.las", "--classes", "2", "--source", "3"]) == 2


def test_a_terrain_is_a_map_with_true_contours_scale_and_north():
    origin = np.array([6e5, 4.8e6, 100])
    points = np.column_stack([400 * GRID, 40 * GRID[:, 0]]) + origin
    figure = draw(finsler.PointCloud(points), GRID[:, 1], sources=[0], frame=Frame("m"))
    ax = figure.axes[0]
    (contours,), (bar,), middle = ax.collections, ax.artists, origin + np.array([200, 200, 0])
    assert contours.levels.min() > 100.5  # None runs along the lowest level, which may be a lake.
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(path.vertices[:, 0] + 200, 10 * (level - 100), atol=1)
    assert (
        bar.txt_label.get_text() == "100 m" == f"{bar.size_bar.get_children()[0].get_width():g} m"
    )
    assert "contours every 2 m" in ax.get_xlabel() and ax.texts[-1].get_text() == "N"
    northings = [float(label.get_text()) for label in ax.get_yticklabels()]
    np.testing.assert_allclose(northings, ax.get_yticks() + middle[1])
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[-200, -200]], atol=1e-6)


def test_the_picture_is_written(heat):
    heat("--plot", "heat.PNG", norm="randers:0.3,0")
    assert imread("heat.PNG", "png").std() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--norm finsler", "euclidean, lp:P"),
        ("--norm lp", "euclidean, lp:P"),
        ("--norm lp:1", "greater than 1"),
        ("--norm lp:nan", "finite"),
        ("--norm randers:0.8,-0.8", "shorter than 1"),
        ("--norm randers:0.1,0,0", "randers:0.4,0"),
        ("--source 625", "0 to 624"),
        ("--source -1", "counted from 0"),
        ("--time -1", "forwards"),
        ("--dim 0", "positive"),
        ("--scheme mesh --epsilon 1", "no bandwidth"),
        ("--classes trees", "class numbers"),
        ("--classes 2", "no column 'classification'"),
        ("--dim 3", "exceeds"),
        ("--epsilon 1e-9", "try epsilon="),
        ("--columns x,x", "different columns"),
        ("--columns x,w", "no column"),
        ("--source 1 --initial wave", "only one"),
        ("--initial missing.npy", "no file 'missing.npy'"),
        ("--initial grid.csv", "grid.csv:COLUMN"),
        ("--initial line.csv", "line.csv:COLUMN"),
        ("--initial short.npy", "3 values but there are 625"),
        ("--initial nan.npy", "row 0"),
        ("--initial nan.npy --out nan.npy", "overwrite"),
        ("--out ./grid.csv", "overwrite"),
        ("--out link.csv", "overwrite"),
        ("--out f.txt", ".npy, .csv, .ply"),
        ("--out nowhere/f.npy", "folder does not exist"),
        ("--plot f.gif", ".png"),
        ("--up y", "add --plot"),
    ],
)
def test_mistakes_end_in_one_line_before_any_work(heat, tmp_path, capsys, options, message):
    np.save("short.npy", np.ones(3))
    np.save("nan.npy", np.full(len(GRID), np.nan))
    write_points("line.csv", GRID[:, :1], GRID[:, 1], name="warmth")
    (tmp_path / "link.csv").symlink_to("grid.csv")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert main(["heat", "grid.csv", *options.split()]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_degrees_beside_metres_are_refused_and_other_doubts_are_told(heat, tmp_path, capsys):
    (tmp_path / "gps.csv").write_text("lat,lon,alt\n47.31,8.52,410\n47.32,8.51,432\n")
    for options in ([], ["--columns", "lon,lat,alt"]):
        assert main(["heat", "gps.csv", *options]) == 2
        assert "project them to metres" in capsys.readouterr().err
    assert main(["heat", "gps.csv", "--columns", "lon,lat"]) == 2
    assert "in degrees" in capsys.readouterr().err
    heat("--time", "0")
    assert "--columns 'x','y','wave'" in capsys.readouterr().err
    heat("--time", "0", "--initial", "wave")
    assert not capsys.readouterr().err


def test_parsing_needs_neither_numpy_nor_jax():
    code = "import sys, sheafops.cli as c; c.main(['heat']); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


@pytest.mark.filterwarnings("ignore:.*isolated")
def test_the_default_source_and_time_ignore_outliers_and_small_parts():
    clean = finsler.PointCloud(SPHERE)
    clutter = np.vstack([[0, 0, 1.4], [1e5, 0, 0], 0.1 * SPHERE[:200] + [0, 0, 3]])
    dirty = finsler.PointCloud(np.vstack([clutter, SPHERE]))
    row = default_source(dirty)
    assert row >= len(clutter)
    expected = default_time(clean, unit_sources(clean, [0]))
    assert default_time(dirty, unit_sources(dirty, [row])) == pytest.approx(expected, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*isolated")
def test_the_default_source_is_on_the_ground_and_not_up_a_bush(rng):
    bush = rng.uniform([0.42, 0.42, 0], [0.58, 0.58, 0.15], (60, 3))
    cloud = finsler.PointCloud(np.vstack([bush, np.pad(GRID, [(0, 0), (0, 1)])]), dim=2)
    assert cloud.points[default_source(cloud), 2] < 0.015


def test_a_source_is_shared_among_copies():
    soup, clean = finsler.PointCloud(np.repeat(GRID, 3, axis=0)), finsler.PointCloud(GRID)
    assert default_source(soup) == 3 * CENTER
    np.testing.assert_allclose(unit_sources(soup, [22]), unit_sources(clean, [7]).repeat(3))


def test_the_picture_shows_the_source_and_the_drift():
    cloud = finsler.PointCloud(SPHERE * [1, 0.9, 0.6])
    near = default_source(cloud)
    far = int((SPHERE @ SPHERE[near]).argmin())
    options = {"drift": ((-0.4, 0, 0), "drift, along −v"), "view": None, "up": "y"}
    figure = draw(cloud, np.exp(8 * SPHERE @ SPHERE[near]), sources=[near, far], **options)
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["source", "hidden source", "drift, along −v = (−0.4, 0, 0)"]
    arrow = figure.axes[0].texts[0]
    np.testing.assert_allclose(arrow.xyann, figure.axes[0].lines[0].get_xydata()[0])
    step = np.subtract(arrow.xy, arrow.xyann)
    assert step[0] < -3 * abs(step[1])
