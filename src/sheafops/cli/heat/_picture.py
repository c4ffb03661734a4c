"""The picture of a heat experiment: the result, its sources and its drift."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sheafops.finsler import PointCloud
from sheafops.plot import field
from sheafops.plot.internal import INK, MUTED, Scene, number, scene_of, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDS = 12
_MARK = "#19e3ff"


def heat_figure(
    cloud: PointCloud,
    values: np.ndarray,
    *,
    title: str,
    sources: Sequence[int],
    drift: Sequence[float] | None,
    view: tuple[float, float] | None,
    up: str | None,
) -> "Figure":
    """A figure that belongs to no window, so that it needs no display."""
    from matplotlib.figure import Figure

    figure = Figure((8, 6.8), layout="constrained")
    ax = figure.subplots()
    style = _banded(values) if sources else {}
    field(cloud, values, label="heat", view=view, up=up, ax=ax, **style)
    ax.set_title(title.replace("$", r"\$"), color=INK)
    scene, points = scene_of(ax), cloud.points[list(sources)]
    if scene is None:
        ax.plot(points[:, 0], values[list(sources)], "o", color=INK, label="source")
    else:
        ax.set_autoscale_on(False)
        _mark_sources(ax, scene, points)
        if drift is not None and any(drift):
            _mark_drift(ax, scene, points, np.array(drift))
        if cloud.points.shape[1] == 3:
            _mark_axes(figure, scene)
    if sources or (scene is not None and drift is not None and any(drift)):
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _banded(values: np.ndarray) -> dict[str, Any]:
    """Bands serve as contours, which show a lopsided spread. Cold is pale, to show the shape."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    colors = colormaps["magma_r"](np.linspace(0, 0.9, _BANDS))
    colors[0] = (0.9, 0.89, 0.86, 1)
    return {"cmap": ListedColormap(colors), "limits": (0, values.max())}


def _mark_sources(ax: "Axes", scene: Scene, points: np.ndarray) -> None:
    seen = scene.camera.project(points)
    visible = scene.canvas.shows(seen, 0.04 * scene.canvas.size)
    dot = {"label": "source", "markerfacecolor": _MARK, "markeredgecolor": INK}
    ring = {"label": "hidden source", "fillstyle": "none", "color": _MARK, "markeredgewidth": 2}
    for chosen, style in ((visible, dot), (~visible, ring)):
        if chosen.any():
            ax.plot(*seen[chosen, :2].T, "o", markersize=9, zorder=4)[0].set(**style)


def _mark_drift(ax: "Axes", scene: Scene, points: np.ndarray, drift: np.ndarray) -> None:
    """An arrow along −v from the first source, or else from the middle of the picture."""
    from matplotlib.patheffects import withStroke

    middle = np.reshape(scene.canvas.extent, (2, 2)).mean(axis=1)
    start = scene.camera.project(points[0])[:2] if len(points) else middle
    step = -0.2 * scene.canvas.size * scene.camera.basis[:2] @ drift / np.linalg.norm(drift)
    style = {"arrowstyle": "-|>", "color": _MARK, "linewidth": 2, "mutation_scale": 18}
    style["path_effects"] = [withStroke(linewidth=3.6, foreground=INK)]
    ax.annotate("", tuple(start + step), tuple(start), arrowprops=style, annotation_clip=False)
    label = f"drift, along −v = ({', '.join(number(-x) for x in drift)})"
    key = {"markerfacecolor": _MARK, "markeredgecolor": INK, "markersize": 9}
    ax.plot([], [], ">" if step[0] > 0 else "<", label=label, **key)


def _mark_axes(figure: "Figure", scene: Scene) -> None:
    """The directions of x, y and z, in the corner."""
    ax = figure.add_axes((0.005, 0.005, 0.11, 0.13), xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))
    ax.set_aspect("equal")
    ax.set_axis_off()
    for name, tip in zip("xyz", scene.camera.basis[:2].T, strict=True):
        ax.plot([0, tip[0]], [0, tip[1]], color=MUTED, linewidth=1.2)
        place = tip * (1 + 0.3 / max(np.linalg.norm(tip), 0.1))
        write(ax, place, name, color=MUTED)
