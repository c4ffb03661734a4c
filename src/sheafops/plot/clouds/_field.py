"""A function on a point cloud or a mesh."""

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sheafops.plot._style import MUTED, Palette, Scale, axes, number, real
from sheafops.plot.clouds._camera import Camera, choose_camera
from sheafops.plot.clouds._canvas import Canvas, brightness
from sheafops.plot.clouds._samples import (
    Samples,
    Shape,
    area_vectors,
    coordinates,
    sample,
    unit_length,
)
from sheafops.plot.clouds._splats import splat
from sheafops.plot.clouds._triangles import rasterize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Recolor = Callable[[np.ndarray, Scale], None]


class Scene(NamedTuple):
    """How a cloud was drawn, for whatever is drawn over it."""

    camera: Camera
    canvas: Canvas


_SCENES: "weakref.WeakKeyDictionary[object, Scene]" = weakref.WeakKeyDictionary()


def scene_of(ax: "Axes") -> Scene | None:
    """The scene of the last field in these Axes."""
    return next((_SCENES[image] for image in ax.images[::-1] if image in _SCENES), None)


def field(
    points: Shape,
    values: ArrayLike,
    *,
    label: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Palette = None,
    colorbar: bool = True,
    view: tuple[float, float] | None = None,
    up: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a function on a cloud or a mesh in the plane or in space, or its graph over a line.

    A mesh is drawn by its faces. Each point of a cloud is a disc as wide as the local spacing,
    blended with its neighbours; far outliers are left out and counted. A surface in space is
    projected and shaded on ordinary Axes, and can be rotated on Axes with `projection="3d"`. NaN
    is grey.

    Args:
        points: A `PointCloud`, a `Mesh`, or coordinates of shape (n, D) with D at most 3.
        values: Shape (n,). Copies of a point of a cloud show their mean.
        label: The caption of the colour bar.
        limits: The values at the ends of the colour scale. By default their range, less any few
            that would flatten the rest, and symmetric about zero if they have both signs.
        cmap: A matplotlib colour map. By default viridis, or coolwarm for a symmetric range.
        colorbar: Whether to draw the colour bar.
        view: Elevation and azimuth in degrees. By default, the view that shows most of the shape
            and of the values that stand out.
        up: The axis that points up, such as `"y"` or `"-z"`. By default z, or y if the shape
            stands better that way.
        ax: Where to draw. By default a new figure.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> from sheafops import finsler, plot
        >>> points = finsler.manifolds.Sphere().sample(500)
        >>> ax = plot.field(points, points[:, 2], label="z", ax=Figure((2, 2)).subplots())
        >>> len(ax.images)
        1
    """
    count, array = len(coordinates(points)), real(values, "values")
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"values must have shape ({count},), one for each point, not {array.shape}; "
            "draw one channel or time at once"
        )
    frames = array.reshape(1, count)
    ax, show = draw_fields(points, frames, ax, label, limits, cmap, colorbar, view, up)
    show(0)
    return ax


def draw_fields(
    points: Shape,
    frames: np.ndarray,
    ax: "Axes | None",
    label: str | None = None,
    limits: ArrayLike | None = None,
    cmap: Palette = None,
    colorbar: bool = True,
    view: ArrayLike | None = None,
    up: str | None = None,
) -> tuple["Axes", Callable[[int], None]]:
    """Draw the shape, in a view that suits all the frames. The function returned shows one."""
    samples = sample(points)
    shown = np.stack([samples.gather(frame) for frame in frames])
    scale = Scale.of(shown, limits, cmap)
    camera = choose_camera(samples, _salience(shown[len(shown) // 2]), view, up)
    ax = axes(ax, flat=False)
    recolor, is_graph = draw_cloud(ax, samples, camera), samples.points.shape[1] == 1
    if is_graph:
        ax.set_ylabel(label or "")
    elif colorbar:
        bar = scale.bar(ax, label)
        if len(frames) > 1:  # Numerals of one width leave room for those of every later frame.
            bar.ax.yaxis.set_major_formatter(lambda value, _: number(value).ljust(7, "\u2007"))
    low, high = scale.colors.get_clim()

    def show(frame: int) -> None:
        if limits is None and not is_graph and len(frames) > 1:
            ends = Scale.of(shown[frame]).colors.get_clim()
            scale.colors.set_clim(np.abs(ends).max() * np.array([-1, 1]) if low == -high else ends)
        recolor(shown[frame], scale)

    return ax, show


def _salience(values: np.ndarray) -> np.ndarray:
    """How far each value stands out from the rest."""
    finite = np.isfinite(values)
    return np.where(finite, np.abs(values - np.median(values[finite] if finite.any() else 0)), 0)


def draw_cloud(ax: "Axes", samples: Samples, camera: Camera) -> Recolor:
    """Add the cloud to the Axes, and return the function that gives it its values."""
    if samples.outliers:
        note = f"{samples.outliers} far point{'s' * (samples.outliers > 1)} not shown"
        ax.annotate(note, (0.01, 0.01), xycoords="axes fraction", color=MUTED, size="small")
    if ax.name == "3d":
        return _in_space(ax, samples, camera)
    if samples.points.shape[1] == 1:
        return _graph(ax, samples)
    resolution = int(np.clip(1.8 * max(ax.bbox.size), 200, 1100))
    canvas = (splat if samples.triangles is None else rasterize)(samples, camera, resolution)
    image = ax.imshow(np.zeros((1, 1, 4)), extent=canvas.extent, origin="lower", aspect="equal")
    _SCENES[image] = Scene(camera, canvas._replace(blend=None))
    if samples.points.shape[1] == 3:
        ax.set_axis_off()
    else:
        label_plane(ax)
    return lambda values, scale: image.set_data(canvas.shade(scale.rgba(canvas.paint(values))))


def label_plane(ax: "Axes") -> None:
    """Few ticks, which spell out map coordinates in full."""
    ax.spines[:].set_visible(False)
    ax.locator_params(nbins=4)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ax.tick_params(labelsize="small", length=2, color=MUTED)


def _in_space(ax: Any, samples: Samples, camera: Camera) -> Recolor:
    if samples.points.shape[1] != 3:
        raise ValueError("Axes with projection='3d' need points in space; use ordinary Axes")
    if samples.triangles is None:
        widths = 0.6 * 72 / ax.figure.dpi * min(ax.bbox.size) * samples.radii / samples.extent
        artist = ax.scatter(*samples.points.T, s=(1 + widths) ** 2, linewidths=0, depthshade=False)
        corners, light = np.arange(len(widths))[:, None], 1.0
    else:
        corners = samples.triangles
        artist = ax.plot_trisurf(*samples.points.T, triangles=corners, antialiased=False)
        normals = unit_length(area_vectors(samples.points[corners])) @ camera.basis.T
        light = np.minimum(brightness(normals * np.sign(normals[:, 2:])), 1)[:, None]
    roll = 180 * camera.up.startswith("-")
    ax.view_init(*(np.array(camera.view) * (-1 if roll else 1)), roll, vertical_axis=camera.up[-1])
    ax.set_aspect("equal")
    ax.locator_params(nbins=4)
    return lambda values, scale: artist.set_facecolor(
        light * scale.rgba(values[corners].mean(axis=1))[:, :3]
    )


def _graph(ax: "Axes", samples: Samples) -> Recolor:
    order = np.argsort(samples.points[:, 0])
    (line,) = ax.plot(samples.points[order, 0], np.zeros(len(order)), marker=".", markersize=3)

    def update(values: np.ndarray, scale: Scale) -> None:
        line.set_ydata(values[order])
        low, high = scale.colors.get_clim()
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))

    return update
