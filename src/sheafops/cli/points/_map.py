"""A terrain as a map: shaded relief from above, with contours, a scale bar and north."""

from typing import Any

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.spatial import Delaunay

from sheafops.cli.points._ground import looks_solid
from sheafops.geometry import Mesh
from sheafops.io.internal import Frame
from sheafops.plot import field
from sheafops.plot.internal import INK, MUTED, Scene, scene_of

# Points closer than this share of the map's side fall on one pixel, and the highest is drawn.
_FINEST = 1 / 800
# Gaps wider than this many usual edges, such as water, stay blank.
_WIDEST_GAP = 16
# Heights are stretched until a quarter of the terrain is about this steep.
_SLOPE = 0.8
_CONTOUR = "#6b4423"


def is_terrain(points: Float[np.ndarray, "n D"]) -> bool:
    """Whether a view from above shows the shape: it is low, or has one height at each place."""
    if points.shape[1] != 3 or len(points) < 100:
        return False
    narrowest, widest = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(points[:, :2].T))))
    is_low = points[:, 2].std() < narrowest * (0.4 if looks_solid(points) else 3)
    return bool(is_low and narrowest > 10 * _FINEST * widest)


def draw_map(ax: Axes, points: np.ndarray, values: np.ndarray, frame: Frame, **style: Any) -> None:
    """Draw the values on the relief, which is lit from the north-west."""
    rows, triangles = _plan_triangles(points)
    corners = points[rows][triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    slope = np.quantile(np.hypot(*normals[:, :2].T) / (np.abs(normals[:, 2]) + 1e-300), 0.75)
    stretch = _round_below(np.clip(_SLOPE / max(slope, 1e-9), 1, 10))
    width, height = np.ptp(points[:, :2], axis=0)
    ax.figure.figure.set_size_inches(10, np.clip(8 * height / width, 2.5, 8.5) + 1.6)
    relief = Mesh(points[rows] * [1, 1, stretch], triangles)
    field(relief, values[rows], view=(90, -90), up="z", ax=ax, **style)
    scene, notes = scene_of(ax), ["lit from the north-west"]
    assert scene is not None
    if frame.unit is None:
        notes.append("y is taken for north")
    if stretch > 1:
        notes.append(f"relief exaggerated {stretch:g} times")
    if not looks_solid(points) and (step := _draw_contours(ax, scene, stretch)):
        notes.insert(0, f"contours every {step:g} {frame.height_unit or frame.unit or 'units'}")
    _mark_grid(ax, scene, frame)
    mark_scale(ax, frame)
    _mark_north(ax)
    ax.set_xlabel(f"{ax.get_xlabel()}\n{'; '.join(notes)}")


def _plan_triangles(points: np.ndarray) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, "t 3"]]:
    """The rows that are seen from above, and their Delaunay triangles in plan."""
    plan = points[:, :2] - points[:, :2].min(axis=0)
    cells = (plan // (_FINEST * plan.max())).astype(int) @ [1, 2**16]
    order = np.argsort(-points[:, 2])
    rows = order[np.unique(cells[order], return_index=True)[1]]
    triangles = Delaunay(plan[rows]).simplices
    corners = plan[rows][triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return rows, triangles[longest <= _WIDEST_GAP * np.median(longest)]


def _round_below(size: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that does not exceed the size."""
    power = 10 ** np.floor(np.log10(size))
    return float(power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= size))


def _draw_contours(ax: Axes, scene: Scene, stretch: float) -> float:
    """Return their interval, or 0 on level ground."""
    canvas, covered = scene.canvas, np.isfinite(scene.canvas.depth)
    layers = np.where(covered, canvas.depth, 0), covered.astype(float)
    total, share = (scipy.ndimage.gaussian_filter(layer, 2.5) for layer in layers)
    heights = (total / np.maximum(share, 1e-9) * canvas.pixel + scene.camera.center[2]) / stretch
    low, high = np.quantile(heights[covered], [0.001, 0.999])
    if high - low < 1e-3 * canvas.pixel:
        return 0
    step = _round_below((high - low) / 8)
    # A contour at the lowest or highest level would trace the rounding on a lake or a plateau.
    counts = np.arange(np.ceil(low / step + 0.05), high / step - 0.05) + 0.0  # No "-0".
    is_index = counts % 5 == 0
    lines = ax.contour(
        np.ma.masked_array(heights, ~covered),
        counts * step,
        extent=canvas.extent,
        origin="lower",
        colors=_CONTOUR,
        linewidths=np.where(is_index, 0.9, 0.4),
        linestyles="solid",
    )
    for label in ax.clabel(lines, counts[is_index] * step, fontsize=7, fmt="%g"):
        label.set_path_effects([withStroke(linewidth=2.5, foreground="white")])
    return step


def _mark_grid(ax: Axes, scene: Scene, frame: Frame) -> None:
    """Ticks at round coordinates, round a margin that holds the scale bar and the arrow."""
    ax.set_axis_on()
    ax.spines[:].set_color(MUTED)
    ax.tick_params(labelsize="small", color=MUTED)
    ends = np.reshape(scene.canvas.extent, (2, 2))
    ends = ends + scene.canvas.size * np.array([[-0.015, 0.06], [-0.065, 0.015]])
    ax.set(xlim=ends[0], ylim=ends[1])
    names, unit = ("easting", "northing"), f" ({frame.unit})" if frame.unit else ""
    for axis, (low, high), centre, name in zip(
        (ax.xaxis, ax.yaxis), ends, scene.camera.center, names, strict=False
    ):
        ticks = np.array(
            MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low + centre, high + centre)
        )
        ticks = ticks[(ticks >= low + centre) & (ticks <= high + centre)]
        axis.set_ticks(ticks - centre, [f"{tick:.10g}" for tick in ticks])
        axis.set_label_text(name + unit, size="small")


def mark_scale(ax: Axes, frame: Frame) -> None:
    """A bar of round length. The view has no perspective, so it holds at any depth."""
    length = _round_below(np.ptp(ax.get_xlim()) / 4)
    label, thickness = f"{length:g} {frame.unit or 'units'}", np.ptp(ax.get_xlim()) / 200
    look = {"color": INK, "frameon": False, "size_vertical": thickness, "label_top": True}
    ax.add_artist(AnchoredSizeBar(ax.transData, length, label, "lower right", 0.4, **look))


def _mark_north(ax: Axes) -> None:
    """Grid north, which is the direction of y."""
    place = {"xycoords": ax.transAxes, "textcoords": "offset points", "ha": "center"}
    arrow = {"facecolor": INK, "edgecolor": "white", "width": 4, "headwidth": 13}
    ax.annotate(
        "N", (0.972, 0.975), (0, -50), size="large", weight="bold", arrowprops=arrow, **place
    )
