from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.figure import Figure

from sheafops import finsler, plot
from sheafops.plot.clouds._field import scene_of

GRID = np.mgrid[0:1:21j, 0:1:21j].reshape(2, -1).T
SPHERE = finsler.manifolds.Sphere().sample(1500)


def picture(points, values, **options):
    return plot.field(points, values, colorbar=False, ax=Figure((2, 2)).subplots(), **options)


def pixels(ax):
    return np.asarray(ax.images[0].get_array())


def color_at(ax, x, y):
    left, right, bottom, top = ax.images[0].get_extent()
    height, width, _ = pixels(ax).shape
    row, column = (y - bottom) / (top - bottom) * height, (x - left) / (right - left) * width
    return pixels(ax)[int(row), int(column)]


def test_importing_plot_leaves_matplotlib_alone():
    for file in Path(plot.__file__).parent.glob("*.py"):
        lines = file.read_text(encoding="utf-8").splitlines()
        assert not any(line.startswith(("import matplotlib", "from matplotlib")) for line in lines)


def test_a_plane_field_has_each_value_at_its_place(ax):
    assert plot.field(GRID, GRID[:, 0] * GRID[:, 1], label="xy", ax=ax) is ax
    for x, y in [(0.2, 0.9), (0.5, 0.5), (0.9, 0.8)]:
        np.testing.assert_allclose(color_at(ax, x, y), colormaps["viridis"](x * y), atol=0.02)
    assert pixels(ax)[..., 3].all()
    assert ax.figure.axes[1].get_ylabel() == "xy"


@pytest.mark.parametrize(
    ("values", "limits"),
    [
        (GRID[:, 0] - 0.25, (-0.75, 0.75)),
        (np.append(GRID[1:, 0], 1e9), (0, 1)),
        (np.eye(len(GRID))[5], (0, 1)),
        (np.full(len(GRID), 2.0), (1.8, 2.2)),
        (np.full(len(GRID), np.nan), (0, 1)),
    ],
)
def test_default_limits(ax, values, limits):
    plot.field(GRID, values, ax=ax)
    np.testing.assert_allclose(ax.figure.axes[1].get_ylim(), limits)


def test_the_near_side_hides_the_far_side():
    for elevation, hot in [(90, True), (-90, False)]:
        ax = picture(SPHERE, SPHERE[:, 2] > 0, view=(elevation, 0), cmap="gray")
        assert (color_at(ax, 0, 0)[0] > 0.6) == hot


@pytest.mark.parametrize("direction", [(1, 0, 0), (-0.6, 0.8, 0), (0, 0, -1)])
def test_the_view_turns_to_a_hot_spot(direction):
    ax = picture(SPHERE, np.exp(20 * SPHERE @ direction))
    assert scene_of(ax).camera.basis[2] @ direction > 0.8


@pytest.mark.parametrize(("order", "up"), [([0, 1, 2], "z"), ([1, 2, 0], "y")])
def test_a_cone_stands_on_its_base(rng, order, up):
    radius, angle = np.sqrt(rng.random(800)), 2 * np.pi * rng.random(800)
    cone = np.stack([radius * np.cos(angle), radius * np.sin(angle), 2 - 2 * radius], axis=1)
    camera = scene_of(picture(cone[:, order], radius)).camera
    assert camera.up == up
    assert camera.basis[1, "xyz".index(up)] > 0.5 and np.linalg.det(camera.basis) > 0.99


def test_position_scale_copies_and_outliers_change_nothing():
    values = SPHERE[:, 0]
    expected = pixels(picture(SPHERE, values))
    for points in (SPHERE + np.array([6e5, 4.8e6, 90]), SPHERE * 1e-6):
        assert np.abs(pixels(picture(points, values)) - expected).mean() < 1e-3
    dirty = picture(np.vstack([SPHERE, SPHERE, [1e4, 0, 0]]), np.r_[values, values, 50])
    np.testing.assert_allclose(pixels(dirty), expected, atol=1e-6)
    assert dirty.texts[0].get_text() == "1 far point not shown"


@pytest.mark.parametrize("seed", range(12))
def test_any_small_cloud_gives_a_picture(seed):
    rng = np.random.default_rng(seed)
    count, ambient = [1, 2, 26, 200][seed % 4], 2 + seed % 2 * (seed > 3) + (seed == 0)
    points = rng.normal(size=(count, 1 + seed % 3)) @ rng.normal(size=(1 + seed % 3, ambient))
    image = pixels(picture(points, rng.normal(size=count)))
    assert np.isfinite(image).all() and image[..., 3].any()


def test_lines_point_clouds_and_rotatable_axes(ax):
    plot.field([[2.0], [0.0], [1.0]], [5, 3, 4], ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 3], [1, 4], [2, 5]]
    assert pixels(picture(finsler.PointCloud(SPHERE), SPHERE[:, 0]))[..., 3].mean() > 0.6
    solid = plot.field(SPHERE, SPHERE[:, 0], ax=Figure().add_subplot(projection="3d"))
    assert len(solid.collections[0].get_offsets()) == len(SPHERE)


def test_unit_balls_of_a_norm_and_of_a_bare_j(ax):
    plot.unit_ball(finsler.Randers([0.3, -0.2, 0.1]), label="Randers", ax=ax)
    plot.unit_ball(lambda xi: jnp.array([4.0, 1.0]) * xi, label="J", linestyle="--", ax=ax)
    randers, ellipse = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(np.hypot(*randers.T) + randers @ [0.3, -0.2], 1, atol=1e-5)
    np.testing.assert_allclose(ellipse**2 @ [4, 1], 1, atol=1e-5)
    assert [text.get_text() for text in ax.get_legend().texts] == ["Randers", "J"]


def test_a_randers_indicatrix_is_a_circle_moved_by_the_local_drift(ax):
    plot.indicatrices(np.vstack([GRID, GRID]), finsler.Randers(np.vstack([GRID, GRID]) / 2), ax=ax)
    curves, points = np.array(ax.collections[0].get_segments()), ax.collections[1].get_offsets()
    centers = curves[:, :-1].mean(axis=1)
    radii = np.linalg.norm(curves - centers[:, None], axis=-1)
    np.testing.assert_allclose(radii, radii.mean(), rtol=1e-4)
    np.testing.assert_allclose((centers - points) / radii.mean(), points / 2, atol=1e-4)


def test_indicatrices_on_a_surface_take_the_view_of_the_field():
    ax = plot.indicatrices(SPHERE, None, count=1, ax=picture(SPHERE, SPHERE[:, 0], view=(0, 0)))
    (curve,), (center,) = ax.collections[0].get_segments(), ax.collections[1].get_offsets()
    radii = np.linalg.norm(curve - center, axis=1)
    assert len(ax.images) == 1 and np.linalg.norm(center) < 0.2 and radii.min() > 0.95 * radii.max()


@pytest.mark.parametrize(("limits", "last"), [(None, (0, 0.01)), ((0, 2), (0, 2))])
def test_an_animation_rescales_unless_it_has_limits(ax, limits, last):
    movie = plot.diffusion(GRID, [GRID[:, 0], GRID[:, 1] / 100], [0, 0.5], limits=limits, ax=ax)
    movie.to_jshtml()
    assert ax.get_title() == "t = 0.5"
    np.testing.assert_allclose(ax.figure.axes[1].get_ylim(), last)
    expected = colormaps["viridis"](0.008 / last[1])
    np.testing.assert_allclose(color_at(ax, 0.3, 0.8), expected, atol=0.02)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.field(GRID, GRID), "one for each point"),
        (lambda: plot.field(np.eye(4), np.ones(4)), "up to three"),
        (lambda: plot.field([[0, np.nan]], [1]), "NaN"),
        (lambda: plot.field(GRID, GRID[:, 0] * 1j), "real numbers"),
        (lambda: plot.field(GRID, GRID[:, 0], limits=(1, 0)), "lower first"),
        (lambda: plot.field(GRID, GRID[:, 0], cmap="nope"), "no colour map"),
        (lambda: plot.field(GRID, GRID[:, 0], up="w"), "up must"),
        (lambda: plot.field(GRID, GRID[:, 0], view=3), "elevation"),
        (lambda: plot.field(GRID, GRID[:, 0], ax=[]), "one matplotlib Axes"),
        (lambda: plot.unit_ball(finsler.Lp), "norm must"),
        (lambda: plot.unit_ball(jnp.sum), "from_function"),
        (lambda: plot.unit_ball(finsler.Randers(GRID / 2)), "indicatrices"),
        (lambda: plot.indicatrices(GRID, finsler.Randers(GRID[1:] / 2)), "varies over"),
        (lambda: plot.indicatrices(GRID, None, count=0), "positive integer"),
        (lambda: plot.diffusion(GRID, GRID.T, [0.0]), "one frame for each"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
