"""The accuracy and speed of `PointCloud.triangulate`, beside robust_laplacian.

Run `python benchmarks/surfaces.py FOLDER`, with a folder of mesh files or some such files. Without
them it measures only the shapes that have closed forms. `--scans FILE...` times some large clouds.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import robust_laplacian
from harness import race, report
from scipy.sparse.linalg import eigsh

import sheafops as so
from sheafops import finsler
from sheafops.finsler import manifolds

SEEDS = range(3)


def laplacian(points, norm=None, period=None):
    return finsler.laplacian(finsler.PointCloud(points, period=period).triangulate(), norm)


def our_eigenvalues(points):
    return np.asarray(so.spectrum(laplacian(points), 11)[0], float)[1:]


def peer_eigenvalues(stiffness, mass):
    values = eigsh(stiffness, 11, mass, sigma=-1 / mass.sum(), return_eigenvectors=False)
    return np.sort(values)[1:]


def mean_error(values, exact):
    return np.abs(values / exact - 1).mean()


def heat_error(L, heat, exact):
    weights = np.asarray(L.domain.weights, float)
    return np.sqrt(weights @ (np.asarray(heat) - exact) ** 2 / (weights @ exact**2))


def welded(path):
    """The mesh in a file, without repeated or unused vertices."""
    points, faces = so.io.read_mesh(path)
    faces = finsler.Mesh(points, faces).faces
    points, corners = np.unique(points[faces.ravel()], axis=0, return_inverse=True)
    faces = corners.reshape(-1, 3)
    return points, faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]


def random_points(corners, n):
    rng = np.random.default_rng(0)
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
    chosen = corners[rng.choice(len(corners), n, p=areas / areas.sum())]
    return np.einsum("nc,ncd->nd", rng.dirichlet(np.ones(3), n), chosen)


def shapes(paths):
    """Ten eigenvalues from points alone, against those of the file's own triangles."""
    print("| shape | points | ours | robust_laplacian | warned |\n" + "| --- " * 5 + "|")
    errors = []
    for path in paths:
        vertices, faces = welded(path)
        exact = peer_eigenvalues(*robust_laplacian.mesh_laplacian(vertices, faces))
        samples = {"vertices": vertices, "random": random_points(vertices[faces], 10_000)}
        for kind, points in samples.items():
            with warnings.catch_warnings(record=True, action="always") as caught:
                ours = mean_error(our_eigenvalues(points), exact)
            peer = peer_eigenvalues(*robust_laplacian.point_cloud_laplacian(points))
            errors.append((ours, theirs := mean_error(peer, exact)))
            cells = path.stem, f"{len(points):,} {kind}", f"{ours:.2%}", f"{theirs:.2%}"
            print("|", " | ".join(cells), "| yes |" if caught else "| no |", flush=True)
    ours, theirs = np.exp(np.log(errors).mean(axis=0))
    lost = sum(ours > max(0.02, 2 * theirs) for ours, theirs in errors)
    print(f"\nGeometric means: {ours:.2%} and {theirs:.2%}, a ratio of {ours / theirs:.2f}", end="")
    print(f" (target 0.25). Cases above both 2% and twice the peer's error: {lost} (target 0).\n")


def sphere_heat(seed, time=0.1):
    sphere = manifolds.Sphere()
    points = sphere.sample(3000, seed=seed)
    L = laplacian(points)
    heat = so.diffuse(L, np.eye(1, len(points))[0] / L.domain.weights[0], time)
    return heat_error(L, heat, np.asarray(sphere.heat_kernel(points[0], points, time)))


def randers_heat(seed, drift=(0.25, 0.25), time=0.01, side=64, steps=4000):
    """The flow of a bump, against a Fourier method with small explicit steps."""

    def bump(x):
        return np.exp(2 * (np.cos(2 * np.pi * x) - 1).sum(axis=0))

    waves = 2j * np.pi * np.fft.fftfreq(side, 1 / side)
    d, v = np.array(np.meshgrid(waves, waves, indexing="ij")), np.reshape(drift, (2, 1, 1))
    modes = np.fft.fft2(bump(np.indices((side, side)) / side))
    for _ in range(steps):
        slope = np.fft.ifft2(d * modes).real
        length = np.linalg.norm(slope, axis=0) + 1e-30
        flux = (length + (v * slope).sum(axis=0)) * (slope / length + v)
        modes += time / steps * (d * np.fft.fft2(flux)).sum(axis=0)
    points = manifolds.PeriodicSquare().sample(4000, seed=seed)
    along_x, along_y = np.exp(points.T[..., None] * waves)
    exact = ((along_x @ modes) * along_y).sum(axis=1).real / side**2
    L = laplacian(points, finsler.Randers(np.array(drift)), period=1.0)
    return heat_error(L, so.diffuse(L, bump(points.T), time), exact)


def noisy_sphere(seed, noise, n=6000):
    scatter = np.random.default_rng([seed, 1]).normal(size=(n, 3))
    points = manifolds.Sphere().sample(n, seed=seed) + noise * np.sqrt(4 * np.pi / n) * scatter
    return mean_error(our_eigenvalues(points), np.repeat([2, 6, 12], [3, 5, 2]))


def closed_forms():
    print(f"| test | worst error of {len(SEEDS)} samples | target |\n" + "| --- " * 3 + "|")

    def row(name, target, measure, *settings):
        error = max(measure(seed, *settings) for seed in SEEDS)
        verdict = "" if error <= target else " **missed**"
        print(f"| {name} | {error:.2%} | {target:.1%}{verdict} |", flush=True)

    row("sphere, heat from a point", 0.012, sphere_heat)
    row("periodic square, Randers heat", 0.005, randers_heat)
    for noise in (0, 0.1, 0.25, 0.5):
        row(f"sphere's eigenvalues, noise of {noise} spacings", 0.03, noisy_sphere, noise)


def speed(path):
    points = so.io.read_points(path)
    centred = points - points.mean(axis=0)
    with warnings.catch_warnings(action="ignore"):
        times = race(
            lambda: finsler.PointCloud(points).triangulate().faces,
            lambda: robust_laplacian.point_cloud_laplacian(centred)[0].data,
            rounds=5,
        )
    report(f"points to triangles, {path.name}", "robust_laplacian", *times, at_least=5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("meshes", nargs="*", type=Path, help="mesh files, or folders of them")
    parser.add_argument("--scans", nargs="+", type=Path, default=[], help="clouds to time")
    arguments = parser.parse_args()
    if arguments.meshes:
        shapes([f for p in arguments.meshes for f in (sorted(p.iterdir()) if p.is_dir() else [p])])
    closed_forms()
    if arguments.scans:
        print("\n| work | against | ours | theirs | ratio | target |\n" + "| --- " * 6 + "|")
    for scan in arguments.scans:
        speed(scan)
