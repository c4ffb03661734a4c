"""A fire front on real terrain, driven by the wind and by the slope.

The terrain and the wind are those of demo.py. The rates of spread are plausible but not calibrated.
"""

import argparse
from pathlib import Path

import numpy as np
from demo import INK, load_terrain, wind
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, LightSource, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from scipy.ndimage import gaussian_filter

from sheafops import finsler

IGNITION = (8_000, 14_000)  # Metres east and north.
RATE = 600  # Metres an hour, on level ground and in still air.
CLIMB = 1.2  # A slope of 1 in 2 pushes the fire about as hard as the wind does.
HOURS = np.arange(0, 17, 2)


def terrain_mesh(east, north, height):
    """The grid's points, row by row, and its squares."""
    points = np.stack([*np.meshgrid(east, north), height], axis=-1).reshape(-1, 3)
    first = np.arange(len(points)).reshape(height.shape)[:-1, :-1].reshape(-1, 1)
    return finsler.Mesh(points, first + np.array([0, 1, len(east) + 1, len(east)]))


def drift(mesh, east, north, height):
    """The push of wind and slope together, held to 0.85 so that the fire can still creep back."""
    slope_north, slope_east = (part.ravel() for part in np.gradient(height, north, east))
    uphill = np.stack([slope_east, slope_north, slope_east**2 + slope_north**2], axis=-1)
    push = wind(*mesh.points[:, :2].T) + CLIMB * uphill
    strength = np.linalg.norm(push, axis=1, keepdims=True)
    return push / np.maximum(strength / 0.85, 1)


def main(quick=False, out=Path("out")):
    east, north, height = load_terrain()
    step = 6 if quick else 1
    terrain = east[::step], north[::step], gaussian_filter(height, 1)[::step, ::step]
    mesh = terrain_mesh(*terrain)
    print(mesh)

    source = np.linalg.norm(mesh.points[:, :2] - IGNITION, axis=1).argmin()
    calm = finsler.distance(mesh, source) / RATE
    driven = finsler.distance(mesh, source, finsler.Randers(drift(mesh, *terrain))) / RATE

    reaches = []
    for name, hours in (("Distance alone", calm), ("Wind and slope", driven)):
        burnt = hours <= HOURS[-1]
        reaches.append((mesh.points[burnt, 0].max() - mesh.points[source, 0]) / 1e3)
        area = mesh.volumes[burnt].sum() / 1e6
        print(f"{name}: {area:.0f} km² burnt in {HOURS[-1]} hours, up to {reaches[-1]:.1f} km east")
    assert 0.9 < 1e3 * reaches[0] / (RATE * HOURS[-1]) <= 1 and reaches[1] > 1.2 * reaches[0]

    out.mkdir(parents=True, exist_ok=True)
    figure = draw(terrain, *(hours.reshape(terrain[2].shape) for hours in (calm, driven)))
    figure.savefig(out / "fire-front.png", dpi=50 if quick else 130)
    print(f"wrote {out / 'fire-front.png'}")


def draw(terrain, calm, driven):
    east, north, height = terrain
    figure = Figure((9.4, 7.2), layout="constrained")
    ax = figure.subplots()
    light = LightSource(azdeg=225, altdeg=40)  # From the north-west, since row 0 is the south.
    relief = light.hillshade(height, 1.5, dx=east[1], dy=north[1])[..., None]
    flames = ListedColormap(colormaps["inferno"](np.linspace(0.3, 0.95, len(HOURS) - 1)))
    scale = ScalarMappable(BoundaryNorm(HOURS, flames.N), flames)
    burnt = scale.to_rgba(driven)[..., :3] * (0.5 + 0.65 * relief)
    forest = np.array([0.1, 0.17, 0.16]) + np.array([0.42, 0.47, 0.4]) * relief**1.5
    picture = np.where((driven < HOURS[-1])[..., None], burnt, forest).clip(0, 1)
    ax.imshow(picture, origin="lower", extent=(0, east[-1], 0, north[-1]), interpolation="bicubic")
    ax.contour(east, north, driven, HOURS[1:], colors=INK, linewidths=0.7)
    ax.contour(east, north, calm, HOURS[-1:], colors="white", linewidths=1.1, linestyles="dashed")
    ax.plot(*IGNITION, "*", color="white", markeredgecolor=INK, markersize=15)

    x, y = np.meshgrid(np.arange(1_500, east[-1], 2_700), np.arange(1_500, north[-1], 2_700))
    u, v, _ = np.moveaxis(wind(x, y), -1, 0)
    ax.quiver(x, y, u, v, color="#d5f1ff", alpha=0.8, pivot="mid", width=0.0025, scale=18)
    outline = {"color": "white", "path_effects": [withStroke(linewidth=3, foreground=INK)]}
    ax.plot([23_500, 28_500], [2_700, 2_700], linewidth=2, **outline)
    ax.text(26_000, 2_950, "5 km", ha="center", va="bottom", **outline)
    ax.set(xlim=(0, east[-1]), ylim=(2_000, 27_000), xticks=[], yticks=[])
    ax.set_title("A fire front under wind and slope", color=INK, size=14)
    ax.set_xlabel(
        "Jacksboro fault, Tennessee, with north up. Arrows show the wind.\n"
        f"The dashed line is the front after {HOURS[-1]} hours if nothing drives it.",
        color="0.35",
    )
    figure.colorbar(scale, ax=ax, shrink=0.7, label="hours since ignition")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a coarse grid")
    main(quick=parser.parse_args().quick)
