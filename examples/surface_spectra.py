"""Laplace–Beltrami spectra from points alone, against closed forms and against meshes.

Run `python examples/surface_spectra.py`. It prints the mean relative error of the ten smallest
nonzero eigenvalues, beside that of the robust_laplacian package if it is installed.

With `--data FOLDER` it adds scans. FOLDER/reference/mesh_eigenvalues.json maps the name of each
file in FOLDER/points to the ten eigenvalues of its triangle mesh.
"""

import argparse
import importlib.util
import json
from pathlib import Path

import numpy as np
import scipy.sparse.linalg
import scipy.special
from matplotlib.figure import Figure

import sheafops as so
from sheafops import finsler

COUNT = 10


def sphere(n, seed):
    exact = [l * (l + 1) for l in range(1, 5) for _ in range(2 * l + 1)]
    return finsler.manifolds.Sphere().sample(n, seed=seed), exact[:COUNT]


def hemisphere(n, seed):
    """No flux crosses the equator, which keeps the l + 1 harmonics that are even in z."""
    points = sphere(n, seed)[0]
    points[:, 2] = np.abs(points[:, 2])
    return points, [l * (l + 1) for l in range(1, 5) for _ in range(l + 1)][:COUNT]


def disc(n, seed):
    """The Neumann eigenvalues are the squared zeros of the derivatives of Bessel functions."""
    area, turns = np.random.default_rng(seed).random((2, n))
    z = np.sqrt(area) * np.exp(2j * np.pi * turns)
    zeros = [scipy.special.jnp_zeros(abs(m), 3) for m in range(-6, 7)]
    return np.column_stack([z.real, z.imag, np.zeros(n)]), np.sort(zeros, axis=None)[:COUNT] ** 2


def ours(points):
    L = finsler.stable_laplacian(finsler.PointCloud(points))
    return np.asarray(so.spectrum(L, COUNT + 1)[0])[1:]


def peer(points):
    import robust_laplacian

    stiffness, mass = robust_laplacian.point_cloud_laplacian(points)
    return np.sort(scipy.sparse.linalg.eigsh(stiffness, COUNT + 1, mass, sigma=-1e-3)[0])[1:]


def surfaces(n, seeds, data):
    """The name of each surface, its samples and its true eigenvalues."""
    for shape in (sphere, hemisphere, disc):
        yield shape.__name__, [shape(n, seed)[0] for seed in range(seeds)], shape(n, 0)[1]
    if data is not None:
        meshes = json.loads((data / "reference" / "mesh_eigenvalues.json").read_text())
        for name, exact in meshes.items():
            yield Path(name).stem, [so.io.read_points(data / "points" / name)], exact


def draw(results, path):
    figure = Figure((3 * len(results), 3), layout="constrained")
    for ax, (name, exact, found) in zip(figure.subplots(1, len(results)), results, strict=True):
        ax.plot(range(1, COUNT + 1), exact, "_", color="black", markersize=14, label="reference")
        ax.plot(range(1, COUNT + 1), found, "o", markersize=4, label="stable_laplacian")
        ax.set(title=name, xlabel="index", xticks=range(2, COUNT + 1, 2))
    figure.axes[0].set_ylabel("eigenvalue")
    figure.axes[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(quick=False, out=Path("out"), data=None):
    methods = {"stable_laplacian": ours}
    if not quick and importlib.util.find_spec("robust_laplacian"):
        methods["robust_laplacian"] = peer
    print(f"| surface | points | {' | '.join(methods)} |\n|{' --- |' * (2 + len(methods))}")
    results = []
    for name, samples, exact in surfaces(*((800, 1) if quick else (4000, 3)), data):
        found = np.array([[method(points) for points in samples] for method in methods.values()])
        errors = np.abs(found / np.array(exact) - 1).mean(axis=(1, 2))
        print(f"| {name} | {len(samples[0]):,} | {' | '.join(f'{e:.2%}' for e in errors)} |")
        assert errors[0] < (0.08 if quick else 0.02)
        assert name != "sphere" or ((found[0] < 7).sum(axis=1) + 1 == 9).all()
        results.append((name, exact, found[0, 0]))
    if not quick:
        draw(results, out / "surface_spectra.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few points, and draw nothing")
    parser.add_argument("--data", type=Path, help="a folder of scans and their eigenvalues")
    arguments = parser.parse_args()
    main(arguments.quick, data=arguments.data)
