"""Recover rotations from noisy measurements of their ratios, by Singer's spectral method (2011).

Edge (u, v) measures R_v R_uᵀ. Exact measurements make a connection sheaf whose three global
sections are the rotations' columns. With noise, its three lowest eigenvectors take their place.
Run `python examples/rotation_synchronization.py`.
"""

import argparse
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

import sheafops as so

NOISE, OUTLIERS, DEGREE = np.radians(3), 0.1, 16


def nearest_rotations(blocks):
    left, _, right = np.linalg.svd(np.asarray(blocks, float))
    rotations = left @ right
    return rotations * np.sign(np.linalg.det(rotations))[:, None, None]


def errors_in_degrees(blocks, truth):
    """The angle from each true rotation, once the one common rotation is taken out."""
    estimates = nearest_rotations(blocks)
    common = nearest_rotations((estimates.mT @ truth).sum(axis=0, keepdims=True))
    return np.degrees(Rotation.from_matrix(estimates @ common @ truth.mT).magnitude())


def main(quick=False, out=Path("out")):
    rng, n = np.random.default_rng(0), 60 if quick else 1000
    K = so.CellComplex.from_networkx(nx.random_regular_graph(DEGREE, n, seed=0))
    tails, heads = np.asarray(K.edges).T
    truth = Rotation.random(n, rng=rng).as_matrix()
    ratios = truth[heads] @ truth[tails].mT

    exact = so.Sheaf.connection(K, ratios)
    error = errors_in_degrees(so.cohomology(exact, 0), truth).max()
    print(f"exact measurements: {so.betti(exact)[0]} sections, largest error {error:.0e}°")
    assert so.betti(exact)[0] == 3 and error < 1e-3

    noise = Rotation.from_rotvec(rng.normal(scale=NOISE / 3**0.5, size=(len(ratios), 3)))
    measured, corrupt = noise.as_matrix() @ ratios, rng.random(len(ratios)) < OUTLIERS
    measured[corrupt] = Rotation.random(int(corrupt.sum()), rng=rng).as_matrix()
    F = so.Sheaf.connection(K, measured)
    values, vectors = so.spectrum(F.laplacian(), 8)
    first = errors_in_degrees(vectors[..., :3], truth).mean()
    print(f"3° of noise and {corrupt.mean():.0%} outliers: {so.betti(F)[0]} sections")
    print(f"three lowest eigenvectors: mean error {first:.2f}°")
    assert so.betti(F)[0] == 0 and values[3] > 2 * values[2] and first < 8

    # The columns of an estimate are three channels. Edges that they contradict lose their weight.
    gaps = np.linalg.norm(so.disagreement(F, nearest_rotations(vectors[..., :3])), axis=1)
    trusted = F.with_weights({1: 1 / (1 + (gaps / (2 * np.median(gaps))) ** 4)})
    second = errors_in_degrees(so.spectrum(trusted.laplacian(), 3)[1], truth).mean()
    print(f"after weighting edges by their disagreement: mean error {second:.2f}°")
    assert second < np.degrees(NOISE) / 2
    if quick:
        return

    figure = Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    so.plot.spectrum(values, ax=left).set_title("Three eigenvalues stand apart")
    right.hist([gaps[~corrupt], gaps[corrupt]], 50, stacked=True, label=["noisy", "corrupt"])
    right.set(title="Disagreement finds the outliers", xlabel="disagreement", ylabel="edges")
    right.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "rotation_synchronization.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a small graph, and draw nothing")
    main(parser.parse_args().quick)
