"""How time, memory and halos grow. Each size runs in a new process, to have its own peak memory.

`python benchmarks/scale.py 5000000` runs that one size.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from harness import race, report
from operators import DRIFT, TORUS, in_tree_order, torus_cloud

import sheafops as so
from sheafops import finsler


def timed(function):
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start


def peak_bytes():
    status = Path("/proc/self/status")  # On Linux, getrusage starts from the parent's peak.
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def one_size(n):
    """Build from points in random order, apply, and spread a point source over four spacings."""
    points, idle = TORUS.sample(n), peak_bytes()
    L, build = timed(
        lambda: finsler.stable_laplacian(finsler.PointCloud(points), finsler.Randers(DRIFT))
    )
    f = jax.numpy.asarray(np.eye(1, n, dtype=np.float32)[0] / np.asarray(L.domain.weights)[0])
    _, compiling = timed(lambda: jax.jit(lambda L, f: L(f)).lower(L, f).compile())
    (apply,) = race(lambda: L(f))
    heat, diffuse = timed(lambda: so.diffuse(L, f, 4 * TORUS.volume / n, rtol=1e-4))
    assert abs(np.asarray(heat, float) @ np.asarray(L.domain.weights) - 1) < 1e-3
    return {
        "build": build,
        "compile": compiling,
        "apply": apply,
        "diffuse": diffuse,
        "peak": peak_bytes(),
        "idle": idle,
    }


def small_problem():
    start = time.perf_counter()
    F = so.Sheaf.constant(so.CellComplex.from_edges([(i, (i + 1) % 10) for i in range(10)]), 2)
    F.laplacian()(np.ones((10, 2))).block_until_ready()
    assert so.betti(F) == (2, 2) and len(so.spectrum(F.laplacian(), 3)[0]) == 3
    algebra = time.perf_counter() - start
    return {
        "algebra": algebra,
        "diffuse": timed(lambda: so.diffuse(F.laplacian(), np.eye(10, 2), 1.0))[1],
    }


def halos(n):
    jax.config.update("jax_num_cpu_devices", 64)
    L = finsler.stable_laplacian(torus_cloud(in_tree_order(TORUS.sample(n))))
    sizes = {}
    for count in (2, 4, 8, 16, 32, 64):
        S = so.shard(L, jax.make_mesh((count,), ("devices",)))
        arrays = {id(a): a for a in jax.tree.leaves(S._body) if isinstance(a, jax.Array)}.values()
        sizes[count] = (4 * S.halo_size, sum(a.addressable_shards[0].data.nbytes for a in arrays))
    return sizes


def gradient_memory(n):
    """The working memory that XLA reserves for a gradient, which it fixes before knowing t."""
    L = finsler.stable_laplacian(finsler.PointCloud(TORUS.sample(n)), finsler.Randers(DRIFT))
    slope = jax.jit(jax.grad(lambda f, L, t: (so.diffuse(L, f, t) ** 2).sum()))
    program = slope.lower(np.ones(n, np.float32), L, 1.0).compile()
    return program.memory_analysis().temp_size_in_bytes / (4 * n)


def in_new_process(function, *arguments):
    code = f"import json, scale; print(json.dumps(scale.{function}(*{arguments})))"
    here = Path(__file__).parent
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=here))


def main(n=100_000):
    small, large = in_new_process("one_size", n), in_new_process("one_size", 10 * n)
    work, against = f"{10 * n:,} points", f"{n:,} points"
    report(f"{work}: build", against, large["build"], small["build"], at_most=13, unit="s")
    report(f"{work}: apply", against, large["apply"], small["apply"], at_most=13)
    report(f"{work}: compile", against, large["compile"], small["compile"], at_most=1.5)
    grown = (run["peak"] - run["idle"] for run in (large, small))
    report(f"{work}: peak memory beyond the imports", against, *grown, at_most=13, unit="MB")
    report(
        f"{work}: peak memory, build and diffuse", "4 GB", large["peak"], 4e9, at_most=1, unit="MB"
    )
    first = in_new_process("small_problem")
    report(
        "ten nodes: apply, Betti numbers, spectrum",
        "one second",
        first["algebra"],
        1,
        at_most=1,
        unit="s",
    )
    report("ten nodes: a first `diffuse`", "one second", first["diffuse"], 1, at_most=1, unit="s")


def details(n=100_000):
    cochains = in_new_process("gradient_memory", n)
    print(f"\nA gradient through diffuse reserves the memory of {cochains:.0f} cochains.\n")
    print("| devices | halo bytes, all devices | per device | operator bytes per device |")
    print("| --- " * 4 + "|")
    for count, (sent, held) in in_new_process("halos", n).items():
        print(f"| {count} | {sent:,} | {sent // int(count):,} | {held:,} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(one_size(int(sys.argv[1])))
    else:
        main()
        details()
