"""Travel times on the shape, as bands between lines of equal time."""

import argparse

import numpy as np
from jaxtyping import Float, Int
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sheafops.cli.points._input import Input
from sheafops.cli.points._picture import draw
from sheafops.finsler import Mesh
from sheafops.plot.internal import INK, Scene, scene_of

_MOST_BANDS = 16
# Lines are cut into pieces of at most this many pixels, each of which is shown or hidden.
_PIECE = 3

_Segments = Float[np.ndarray, "s 2 3"]


def draw_times(
    mesh: Mesh,
    times: Float[np.ndarray, " n"],
    sources: list[int],
    file: Input,
    arguments: argparse.Namespace,
) -> Figure:
    """What no path reaches is grey."""
    times, spec = np.where(np.isfinite(times), times, np.nan), arguments.norm
    locator = MaxNLocator(_MOST_BANDS, steps=[1, 2, 2.5, 5, 10])
    levels = np.asarray(locator.tick_values(0, np.nanmax(times) or 1))
    unit = f" ({file.frame.unit})" if file.frame and file.frame.unit else ""
    name = f"distance{unit}" if spec.name == "euclidean" else "time at unit speed"
    figure = draw(
        mesh,
        times,
        sources=sources,
        drift=(spec.parameters, "wind v") if spec.name == "randers" else None,
        frame=file.frame,
        view=arguments.view,
        up=arguments.up,
        label=f"{name}, with a black line every {levels[1]:g}",
        limits=(0, levels[-1]),
        cmap=ListedColormap(colormaps["viridis_r"](np.linspace(0, 0.75, len(levels) - 1))),
    )
    ax, scene = figure.axes[0], scene_of(figure.axes[0])
    assert scene is not None
    figure.axes[1].set_yticks(levels[::2])  # The colour bar.
    seen = scene.camera.project(mesh.points)
    lines = np.concatenate([_level(seen, mesh.faces, times - level) for level in levels[1:]])
    # Maps and planes, which alone keep their axes, are seen from above and hide nothing.
    shown = lines[..., :2] if ax.axison else _visible(lines, scene)
    ax.add_collection(LineCollection(list(shown), colors=INK, linewidths=0.9, capstyle="round"))
    return figure


def _level(
    points: Float[np.ndarray, "n 3"], faces: Int[np.ndarray, "t 3"], values: Float[np.ndarray, " n"]
) -> _Segments:
    """Where the values, taken to be linear on each triangle, are zero."""
    starts, ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    known = np.isfinite(values[faces]).all(axis=1).repeat(3)
    crossed = known & ((values[starts] < 0) != (values[ends] < 0))  # Two edges of a face, or none.
    starts, ends = starts[crossed], ends[crossed]
    shares = (values[starts] / (values[starts] - values[ends]))[:, None]
    return (points[starts] + shares * (points[ends] - points[starts])).reshape(-1, 2, 3)


def _visible(lines: _Segments, scene: Scene) -> Float[np.ndarray, "p 2 2"]:
    """The pieces of these projected lines that the surface does not hide."""
    steps = lines[:, 1] - lines[:, 0]
    counts = 1 + (np.hypot(steps[:, 0], steps[:, 1]) / (_PIECE * scene.canvas.pixel)).astype(int)
    owners = np.repeat(np.arange(len(lines)), counts)
    places = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    shares = (places[:, None] + [0, 1]) / counts[owners, None]
    pieces = lines[owners, :1] + shares[..., None] * steps[owners, None]
    middles = pieces.mean(axis=1)
    return pieces[scene.canvas.shows(middles, _PIECE * scene.canvas.pixel), :, :2]
