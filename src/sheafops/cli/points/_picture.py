"""A command's picture: values on the shape, with the sources and the drift."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from sheafops.cli.points._map import draw_map, is_terrain, mark_scale
from sheafops.cli.points._shape import Shape
from sheafops.io.internal import Frame
from sheafops.plot import field
from sheafops.plot.internal import INK, MUTED, Scene, number, scene_of, write

_BANDS = 12
_MARK = "#19e3ff"


def draw(
    shape: Shape,
    values: np.ndarray,
    *,
    sources: Sequence[int],
    drift: tuple[Sequence[float], str] | None = None,
    frame: Frame | None = None,
    view: tuple[float, float] | None = None,
    up: str | None = None,
    **style: Any,
) -> Figure:
    """A figure that needs no display. `drift` is an arrow and its name; `style` goes to `field`."""
    figure, up = Figure((8, 6.8), layout="constrained"), up or (frame and "z")
    ax, points = figure.subplots(), shape.points[list(sources)]
    is_map = frame is not None and view is None and up == "z" and is_terrain(shape.points)
    if frame is not None and is_map:
        draw_map(ax, shape.points, values, frame, **style)
    else:
        field(shape, values, view=view, up=up, ax=ax, **style)
    scene = scene_of(ax)
    if scene is None:
        ax.plot(
            points[:, 0], values[list(sources)], "o", color=INK, label="source" if sources else ""
        )
    else:
        ax.set_autoscale_on(False)
        _mark_sources(ax, scene, points, np.inf if is_map else 0.04 * scene.canvas.size)
        if drift is not None and any(drift[0]):
            _mark_drift(ax, scene, points, np.array(drift[0]), drift[1])
        if shape.points.shape[1] == 3 and not is_map:
            _mark_axes(figure, scene, ("E", "N", "up") if frame else "xyz")
            if frame is not None:
                ax.set_ylim(bottom=scene.canvas.extent[2] - 0.06 * scene.canvas.size)
                mark_scale(ax, frame)
    if ax.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def banded(largest: float) -> dict[str, object]:
    """Bands serve as contours, which show a lopsided spread. Cold is pale, to show the shape."""
    colors = colormaps["magma_r"](np.linspace(0, 0.9, _BANDS))
    colors[0] = (0.9, 0.89, 0.86, 1)
    return {"cmap": ListedColormap(colors), "limits": (0, largest)}


def _mark_sources(ax: Axes, scene: Scene, points: np.ndarray, slack: float) -> None:
    seen = scene.camera.project(points)
    visible = scene.canvas.shows(seen, slack)
    dot = {"label": "source", "markerfacecolor": _MARK, "markeredgecolor": INK}
    ring = {"label": "hidden source", "fillstyle": "none", "color": _MARK, "markeredgewidth": 2}
    for chosen, style in ((visible, dot), (~visible, ring)):
        if chosen.any():
            ax.plot(*seen[chosen, :2].T, "o", markersize=9, zorder=4)[0].set(**style)


def _mark_drift(ax: Axes, scene: Scene, points: np.ndarray, drift: np.ndarray, name: str) -> None:
    """An arrow from the first source, or else from the middle of the picture."""
    middle = np.reshape(scene.canvas.extent, (2, 2)).mean(axis=1)
    start = scene.camera.project(points[0])[:2] if len(points) else middle
    step = 0.2 * scene.canvas.size * scene.camera.basis[:2] @ drift / np.linalg.norm(drift)
    style = {"arrowstyle": "-|>", "color": _MARK, "linewidth": 2, "mutation_scale": 18}
    style["path_effects"] = [withStroke(linewidth=3.6, foreground=INK)]
    ax.annotate("", tuple(start + step), tuple(start), arrowprops=style, annotation_clip=False)
    label = f"{name} = ({', '.join(number(x) for x in drift)})"
    key = {"markerfacecolor": _MARK, "markeredgecolor": INK, "markersize": 9}
    ax.plot([], [], ">" if step[0] > 0 else "<", label=label, **key)


def _mark_axes(figure: Figure, scene: Scene, names: Sequence[str]) -> None:
    """The directions of x, y and z, in the corner."""
    ax = figure.add_axes((0.005, 0.005, 0.11, 0.13), xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))
    ax.set_aspect("equal")
    ax.set_axis_off()
    for name, tip in zip(names, scene.camera.basis[:2].T, strict=True):
        ax.plot([0, tip[0]], [0, tip[1]], color=MUTED, linewidth=1.2)
        place = tip * (1 + 0.3 / max(np.linalg.norm(tip), 0.1))
        write(ax, place, name, color=MUTED)
