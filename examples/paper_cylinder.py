"""Isotropic and Randers heat from two point sources on a cylinder, under both schemes.

This is the first figure of Roddenberry and Baraniuk (2026). The cylinder is drawn unrolled.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sheafops as so
from sheafops import finsler, plot

DRIFT, TIME = np.array([0.0, 0.3, 0.4]), 0.25
SOURCES = np.array([[-1.5, -0.4], [0.6, 0.8]])  # Angle and height.


def exact_isotropic(flat, sources):
    """The plane's heat kernel, from each source and its images round the cylinder."""
    images = np.concatenate([sources + np.array([2 * np.pi * turn, 0]) for turn in (-1, 0, 1)])
    squares = np.sum((flat[:, None] - images) ** 2, axis=-1)
    return np.exp(-squares / (4 * TIME)).sum(axis=1) / (4 * np.pi * TIME)


def main(quick=False, out=Path("out")):
    n, epsilon = (600, 0.35) if quick else (6000, 0.15)
    cylinder = finsler.manifolds.Cylinder()
    points = cylinder.sample(n)
    flat = np.stack([np.arctan2(points[:, 1], points[:, 0]), points[:, 2]], axis=1)
    sources = np.linalg.norm(flat[:, None] - SOURCES, axis=-1).argmin(axis=0)
    exact = exact_isotropic(flat, flat[sources])

    # On tangent covectors only the tangential part of the drift counts.
    along = points[:, 0] * DRIFT[1] - points[:, 1] * DRIFT[0]
    unrolled = np.stack([along, np.full(n, DRIFT[2])], axis=1)
    strengths = {"isotropic": 0.0, "Randers": 1.0}
    cloud = finsler.PointCloud(points)
    schemes = {
        "paper": (
            finsler.laplacian,
            finsler.PointCloud(points, epsilon=epsilon),
            np.full(n, cylinder.volume / n),
        ),
        "stable": (finsler.stable_laplacian, cloud, cloud.volumes),
    }

    figure, results = Figure((9, 7.6), layout="constrained"), {}
    print("| scheme | norm | heat left on the two sources | mean rise | error |")
    for (scheme, (build, cloud, volumes)), row in zip(
        schemes.items(), figure.subplots(2, 2), strict=True
    ):
        f0 = np.isin(np.arange(n), sources) / volumes
        for (name, strength), ax in zip(strengths.items(), row, strict=True):
            L = build(cloud, finsler.Randers(strength * DRIFT))
            f = np.asarray(so.diffuse(L, f0, TIME))
            assert abs(volumes @ f - 2) < 1e-3
            left, rise = (volumes * f)[sources].sum() / 2, volumes * (f - f0) @ flat[:, 1] / 2
            error = np.linalg.norm(f - exact) / np.linalg.norm(exact)
            results[scheme, name] = left, rise, error
            shown = "–" if strength else f"{error:.2f}"
            print(f"| {scheme} | {name} | {left:.1%} | {rise:+.2f} | {shown} |")

            plot.field(flat, f, limits=(0, 1.1 * exact.max()), label="heat", ax=ax)
            norm = finsler.Randers(strength * unrolled)
            plot.indicatrices(flat, norm, count=25, color="white", linewidth=0.8, ax=ax)
            ax.scatter(*flat[sources].T, marker="x", color="red")
            ax.set(title=f"{name}, {scheme} scheme", xlabel="angle", ylabel="height")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "paper_cylinder.png", dpi=80)

    for scheme in schemes:  # Heat moves against the drift.
        assert results[scheme, "Randers"][1] < results[scheme, "isotropic"][1] - 0.05
    assert results["stable", "isotropic"][2] < (0.25 if quick else 0.1)
    assert results["paper", "isotropic"][0] > 5 * results["stable", "isotropic"][0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer points")
    main(parser.parse_args().quick)
