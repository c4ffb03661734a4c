"""Recover a norm from heat with `finsler.fit` and its default training.

The flat problems are those of paper_table.py. On the sphere, the stable scheme sees four runs, each
on a fifth of 800 points. The figures are medians over the seeds 0, 1, 2 and so on.
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from paper_table import DT, RANDERS, Problem, ball_error, make_problem, scores, waves

from sheafops import finsler, plot

SPHERE_NORM, SPHERE_TIME = finsler.Randers([0.25, 0.25, -0.2]), 0.05


def on_square(truth, seed, *, n, runs, steps, noise=0.0, power=2, start=None):
    """The fitted norm, its error on a new graph, the untrained error, and the losses."""
    problem = make_problem(truth, n, seed, runs)
    start = start or finsler.NeuralNorm(2, power=power, key=jax.random.key(seed))
    observed = problem.heat + np.random.default_rng([seed, 1]).normal(0, noise, problem.f0.shape)
    return fit_and_score(start, problem, 1.0, observed, steps, dt=DT)


def on_sphere(truth, seed, *, n, runs, steps):
    rng, sphere = np.random.default_rng(seed), finsler.manifolds.Sphere()
    cloud, new = (finsler.PointCloud(sphere.sample(n, seed=2 * seed + i)) for i in (0, 1))
    f0, new_f0 = (waves(rng, c.points, k, (-0.5, 0.5)) for c, k in ((cloud, 4), (new, runs)))
    flow, mask = finsler.Network(truth, scheme="stable"), rng.permutation(n) < n // 5
    heat, new_heat = flow(cloud, f0, SPHERE_TIME), flow(new, new_f0, SPHERE_TIME)
    problem = Problem(cloud, f0, heat, mask, new, new_f0, new_heat)
    start = finsler.NeuralNorm(3, key=jax.random.key(seed))
    return fit_and_score(start, problem, SPHERE_TIME, heat, steps, scheme="stable", dt=0.01)


def fit_and_score(start, problem, t, observed, steps, **settings):
    untrained = finsler.Network(start, **settings)
    fitted, losses = finsler.fit(
        untrained, problem.cloud, problem.f0, t, observed, mask=problem.mask, steps=steps
    )
    return fitted.norm, scores(fitted, problem, t)[1], scores(untrained, problem, t)[1], losses


def main(quick=False, out=Path("out")):
    steps, runs, sizes = (40, 1, (60, 150)) if quick else (300, 16, (600, 800))
    square = functools.partial(on_square, n=sizes[0], runs=runs, steps=steps)
    sphere = functools.partial(on_sphere, n=sizes[1], runs=runs, steps=steps)
    noisy = functools.partial(square, noise=1e-2)
    cases = {  # The true norm, the experiment and the number of seeds.
        "Randers": (RANDERS, square, 5),
        "ℓ₃": (finsler.Lp(3), square, 3),
        "ℓ₃, power 4": (finsler.Lp(3), functools.partial(square, power=4), 3),
        "Randers, noise 0.001": (RANDERS, functools.partial(square, noise=1e-3), 3),
        "Randers, noise 0.01": (RANDERS, noisy, 3),
        "drift alone, noise 0.01": (
            RANDERS,
            functools.partial(noisy, start=finsler.Randers([0.0, 0.0])),
            3,
        ),
        "Randers on the sphere": (SPHERE_NORM, sphere, 3),
    }
    if quick:
        cases = {name: (*cases[name][:2], 1) for name in ("Randers", "Randers on the sphere")}
    figure, medians = Figure((12, 4 if quick else 7), layout="constrained"), {}
    *panels, history = figure.subplots(*((1, 3) if quick else (2, 4))).flat
    print("| case | new graph | untrained | unit ball | worst seed: new graph | unit ball |")
    for (name, (truth, run, count)), ax in zip(cases.items(), panels, strict=True):
        results = [run(truth, seed) for seed in range(count)]
        norms, errors, baselines, losses = zip(*results, strict=True)
        misses = [ball_error(norm, truth) for norm in norms]
        error, baseline, miss = medians[name] = np.median([errors, baselines, misses], axis=1)
        worst = f"{max(errors):.1e} | {max(misses):.1%}"
        print(f"| {name} | {error:.1e} | {baseline:.1e} | {miss:.1%} | {worst} |", flush=True)
        plot.unit_ball(norms[0], label="learned", color="tab:orange", linewidth=2.5, ax=ax)
        plot.unit_ball(truth, label="true", color="black", linestyle="--", linewidth=1, ax=ax)
        ax.set_title(name)
        history.semilogy(losses[0], label=name)
    history.set(title="Training", xlabel="step", ylabel="loss")
    history.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), fontsize="x-small", ncols=2)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "paper_learning.png", dpi=90)

    for name in cases.keys() - {"ℓ₃"}:  # The paper's norm cannot be ℓ₃: see finsler.NeuralNorm.
        assert medians[name][0] < medians[name][1] / 3
    assert quick or (medians["Randers"][0] <= 1.1e-6 and medians["Randers"][2] <= 0.04)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two cases, small and short")
    main(parser.parse_args().quick)
