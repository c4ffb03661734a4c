"""`finsler.distance` against potpourri3d's heat method, on random points of a sphere."""

import numpy as np
import potpourri3d
from harness import agree, race, report

from sheafops import finsler


def sphere(n):
    """Random points, and their exact distances from the first."""
    points = np.random.default_rng(0).normal(size=(n, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, np.arccos(np.clip(points @ points[0], -1, 1))


def ours(points):
    return finsler.distance(finsler.PointCloud(points).triangulate(), 0)


def theirs(points):
    return potpourri3d.PointCloudHeatSolver(points).compute_distance(0)


def main():
    points, exact = sphere(5_000)
    errors = [np.abs(solve(points) - exact).mean() / exact.mean() for solve in (ours, theirs)]
    verdict = "" if errors[0] < min(errors[1], 0.013) else " **missed**"
    print(
        f"| Mean error of distances on 5,000 points | potpourri3d | {errors[0]:.2%} "
        f"| {errors[1]:.2%} | {errors[0] / errors[1]:.2f}× the error | < 1, and ≤ 1.3%{verdict} |"
    )

    points, exact = sphere(100_000)
    agree(ours(points), exact, 0.01)
    times = race(lambda: ours(points), lambda: theirs(points), rounds=3)
    report("From 100,000 points to distances", "potpourri3d", *times, at_least=2, unit="s")


if __name__ == "__main__":
    main()
