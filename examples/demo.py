"""Isotropic and Randers heat, side by side, on real terrain.

The terrain is the elevation model of the Jacksboro fault in Tennessee that matplotlib ships.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import cbook, colormaps
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter

import sheafops as so
from sheafops import finsler

METRES_PER_DEGREE = 111_200
SOURCES = np.array([(7_000, 22_500), (19_500, 19_000), (11_000, 8_000)])  # Metres east and north.
TIME = 2.2e6  # In square metres: isotropic heat travels √(4t), about 3 km.
INK = "#22252b"


def load_terrain():
    """Eastings, northings and the heights on their grid, all in metres."""
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as dem:
        height = dem["elevation"][::-1].astype(float)
        latitude = np.radians((dem["ymin"] + dem["ymax"]) / 2)
        east = np.arange(height.shape[1]) * dem["dx"] * METRES_PER_DEGREE * np.cos(latitude)
        north = np.arange(height.shape[0]) * dem["dy"] * METRES_PER_DEGREE
    return east, north, height


def wind(x, y):
    """A meandering west wind of strength 0.6."""
    heading = 0.9 * np.sin((x + 0.6 * y) / 5_500 - 2.6)
    return 0.6 * np.stack([np.cos(heading), np.sin(heading), np.zeros_like(heading)], axis=-1)


def main(quick=False, out=Path("out")):
    east, north, height = terrain = load_terrain()
    step = 12 if quick else 3
    x, y = np.meshgrid(east[::step], north[::step])
    points = np.stack([x, y, height[::step, ::step]], axis=-1).reshape(-1, 3)
    cloud = finsler.PointCloud(points)
    print(cloud)

    rows = np.linalg.norm(points[:, None, :2] - SOURCES, axis=-1).argmin(axis=0)
    start = np.zeros(len(points))
    start[rows] = 1 / cloud.volumes[rows]

    # Under F*(ξ) = |ξ| + ⟨ξ, v⟩ heat runs farther along −v, so v points into the wind.
    drift = -wind(points[:, 0], points[:, 1])
    norms = {"Isotropic": finsler.Euclidean(), "Randers": finsler.Randers(drift)}
    heats, shifts = [], []
    for name, norm in norms.items():
        heat = np.asarray(so.diffuse(finsler.stable_laplacian(cloud, norm), start, TIME))
        total = cloud.volumes @ heat
        shifts.append((cloud.volumes * (heat - start)) @ points[:, 0] / total)
        print(f"{name:<9}  total heat {total:.4f}, its centre moved {shifts[-1]:z.0f} m east")
        assert abs(total / len(rows) - 1) < 1e-3
        spline = RectBivariateSpline(north[::step], east[::step], heat.reshape(x.shape))
        heats.append(spline(north, east))
    assert abs(shifts[0]) < 200 and shifts[1] > 1_000

    out.mkdir(parents=True, exist_ok=True)
    draw(terrain, heats, points[rows]).savefig(out / "demo.png", dpi=50 if quick else 160)
    print(f"wrote {out / 'demo.png'}")


def draw(terrain, heats, sources):
    east, north, height = terrain
    figure = Figure((10, 5.9))
    figure.subplots_adjust(left=0.008, right=0.992, bottom=0.05, top=0.935, wspace=0.016)
    left, right = figure.subplots(1, 2)
    light = LightSource(azdeg=225, altdeg=40)  # From the north-west, since row 0 is the south.
    relief = light.hillshade(gaussian_filter(height, 0.7), 1.5, dx=east[1], dy=north[1])[..., None]
    titles = "Isotropic heat:  F*(ξ) = |ξ|", "Randers heat in a wind:  F*(ξ) = |ξ| + ⟨ξ, v(x)⟩"
    for ax, heat, title in zip((left, right), heats, titles, strict=True):
        level = np.sqrt(np.clip(heat / np.max(heats), 0, 1))
        glow = colormaps["inferno"](0.08 + 0.9 * level)[..., :3] * (0.62 + 0.5 * relief)
        ground = np.array([0.04, 0.06, 0.11]) + np.array([0.3, 0.35, 0.42]) * relief**1.5
        share = np.clip(3.5 * level - 0.15, 0, 1)[..., None]
        picture = np.clip(share * glow + (1 - share) * ground, 0, 1)
        ax.imshow(
            picture, origin="lower", extent=(0, east[-1], 0, north[-1]), interpolation="bicubic"
        )
        ax.contour(
            east, north, level, np.arange(0.2, 1, 0.15), colors="w", linewidths=0.5, alpha=0.45
        )
        ax.plot(*sources[:, :2].T, "o", color="white", markeredgecolor=INK, markersize=5)
        ax.set_title(title, color=INK, size=13)
        ax.set_axis_off()
    x, y = np.meshgrid(np.linspace(0, east[-1], 13)[1:-1], np.linspace(0, north[-1], 14)[1:-1])
    u, v, _ = np.moveaxis(wind(x, y), -1, 0)
    right.quiver(x, y, u, v, color="#bfe9ff", alpha=0.75, pivot="mid", width=0.0032, scale=14)
    left.plot([1_500, 6_500], [1_300, 1_300], color="white", linewidth=2)
    left.text(4_000, 1_700, "5 km", color="white", ha="center", va="bottom")
    caption = "Jacksboro fault, Tennessee. Colour shows √heat from three points; arrows show −v."
    figure.supxlabel(caption, y=0.015, color="0.35", size=10)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a coarse grid")
    main(quick=parser.parse_args().quick)
