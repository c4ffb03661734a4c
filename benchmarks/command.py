"""`sheafops heat` against a short script with robust_laplacian, each as a new process."""

import subprocess
import sys
import tempfile

import numpy as np
from harness import agree, race, report

POINTS, TIME = 100_000, 0.1
# One factorisation serves twelve steps of a two-stage, L-stable method.
SCRIPT = f"""
import numpy as np, qdldl, robust_laplacian
L, M = robust_laplacian.point_cloud_laplacian(np.load("points.npy"))
gamma, f = 1 - 0.5**0.5, np.eye(1, L.shape[0])[0] / M.diagonal()
solve = qdldl.Solver((M + gamma * {TIME} / 12 * L).tocsc()).solve
for _ in range(12):
    f = solve(M @ (f + (1 - gamma) / gamma * (solve(M @ f) - f)))
np.save("theirs.npy", f)
"""
COMMAND = f"-m sheafops heat points.npy --source 0 --time {TIME} --out ours.npy"


def main():
    points = np.random.default_rng(0).normal(size=(POINTS, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    l = np.arange(40)
    modes = (2 * l + 1) / (4 * np.pi) * np.exp(-l * (l + 1) * TIME)
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/points.npy", points)

        def python(*words):
            subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)

        times = race(lambda: python(*COMMAND.split()), lambda: python("-c", SCRIPT), rounds=3)
        # The script's operator loses area on so dense a sphere, so the closed form is the judge.
        exact = np.polynomial.legendre.legval(points @ points[0], modes)
        agree(np.load(f"{folder}/ours.npy"), exact, 0.01)
    work = f"`sheafops heat` on {POINTS:,} points, as a new process"
    report(work, "a script with robust_laplacian and qdldl", *times, at_most=1, unit="s")


if __name__ == "__main__":
    main()
