"""From points to diffused heat, against a script with robust_laplacian and one factorisation.

`python benchmarks/heat.py [FILE ...]` takes scans of surfaces, and otherwise samples a bumpy torus.
Shapes are scaled to a unit box, and a unit of heat spreads from one point until t = 0.02.
"""

import inspect
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import agree, race, report

import sheafops as so
from sheafops import finsler

TIME = 0.02
# The two sides triangulate differently, so they agree only as two discretisations do.
AGREEMENT = 0.15


def script(points, source, t, steps=12):
    """Two-stage L-stable steps, which share one factorisation."""
    import qdldl
    import robust_laplacian

    K, M = robust_laplacian.point_cloud_laplacian(points)
    mass, gamma = M.diagonal(), 1 - 0.5**0.5
    solve = qdldl.Solver((M + gamma * t / steps * K).tocsc()).solve
    f = np.zeros(len(points))
    f[source] = 1 / mass[source]
    for _ in range(steps):
        f = solve(mass * (f + (1 - gamma) / gamma * (solve(mass * f) - f)))
    return f


def heat(points, source, t, norm=None):
    mesh = finsler.PointCloud(points, 2).triangulate()
    f = np.zeros(len(points), np.float32)
    f[source] = 1 / mesh.volumes[source]
    f = np.asarray(so.diffuse(finsler.laplacian(mesh, norm), f, t))
    agree(mesh.volumes @ f, 1)
    return f


def torus(n):
    u, v = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, n))
    tube = 0.4 + 0.05 * np.sin(5 * u) * np.cos(3 * v)
    ring = 1 + tube * np.cos(v)
    return in_unit_box(np.stack([ring * np.cos(u), ring * np.sin(u), tube * np.sin(v)], axis=1))


def in_unit_box(points):
    """Without repeats, which would each get a different share of the heat on the two sides."""
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    return (points - points.min(axis=0)) / np.ptp(points, axis=0).max()


def compiled(name, points):
    task, drift = (points, len(points) // 2, TIME), finsler.Randers([0.25, 0.25, 0.0])
    agree(heat(*task), script(*task), AGREEMENT)
    contenders = (lambda: heat(*task), lambda: script(*task), lambda: heat(*task, drift))
    ours, theirs, randers = race(*contenders, rounds=3, seconds=0)
    work = f"points to heat, {name}, {len(points):,} points"
    report(work, "robust_laplacian and qdldl", ours, theirs, at_least=2, unit="s")
    report("the same under a Randers norm", "the Euclidean", randers, ours, at_most=3, unit="s")


def process(*arguments):
    """Run Python afresh, with no compiled code kept. Returns its output and its peak bytes."""
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, text=True) as child:
        output, (_, status, usage) = child.stdout.read(), os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return output, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def new_process(n):
    with tempfile.TemporaryDirectory() as folder:
        given, ours, theirs = (str(Path(folder, f"{name}.npy")) for name in ("in", "a", "b"))
        np.save(given, torus(n))
        command = "-m", "sheafops", "heat", given, "--source", 0, "--time", TIME, "--out", ours
        call = f"np.save({theirs!r}, script(np.load({given!r}), 0, {TIME}))"
        program = f"import numpy as np\n{inspect.getsource(script)}\n{call}"
        times = race(lambda: process(*command), lambda: process("-c", program), rounds=3, seconds=0)
        agree(np.load(ours).reshape(n, -1)[:, -1], np.load(theirs), AGREEMENT)
    report(f"`sheafops heat`, {n:,} points, new process", "the script", *times, at_most=1, unit="s")


def timed(n):
    """Print the seconds of a run whose code is already compiled."""
    points = torus(n)
    heat(points, 0, TIME)
    start = time.perf_counter()
    heat(points, 0, TIME)
    print(time.perf_counter() - start)


def scale(n):
    (small, _), (large, memory) = (process(__file__, "--timed", size) for size in (n // 10, n))
    work = f"points to heat, {n:,} points"
    report(work, f"{n // 10:,} points", float(large), float(small), at_most=15, unit="s")
    report(f"{work}, peak memory", "4 GB", memory, 4e9, at_most=1, unit="MB")


def main(files):
    for file in files:
        compiled(Path(file).name, in_unit_box(so.io.read_points(file)))
    if not files:
        compiled("a torus", torus(30_000))
    new_process(100_000)
    scale(1_000_000)


if __name__ == "__main__":
    timed(int(sys.argv[2])) if sys.argv[1:2] == ["--timed"] else main(sys.argv[1:])
