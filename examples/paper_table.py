"""The table of Roddenberry and Baraniuk (2026): four networks learn one run of Randers heat.

Each sees the heat at t = 1 on a fifth of 600 points, and is scored on the other points and on
sixteen runs on a new graph. The figures are medians over the seeds 0, 1 and 2.
"""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

from sheafops import finsler, plot

RANDERS = finsler.Randers([0.25, 0.25])
EPSILON, WIDTH, DT, RATE = 0.2, 64, 0.05, 3e-4
PUBLISHED = {
    "ReLU FGNN": "1.6e-05 | 1.1e-05",
    "linear FGNN": "4.6e-04 | 1.4e-04",
    "ReLU GNN": "1.9e-02 | 1.5e-01",
    "linear GNN": "2.2e-02 | 1.8e-01",
    "Euclidean, untrained": "– | –",
}


class Problem(NamedTuple):
    """One run to learn from, seen where `mask` is true, and further runs on a new cloud."""

    cloud: finsler.PointCloud
    f0: np.ndarray
    heat: jax.Array
    mask: np.ndarray
    new_cloud: finsler.PointCloud
    new_f0: np.ndarray
    new_heat: jax.Array


def waves(rng, points, count, frequencies=(1.0, 3.0)):
    """Columns that each sum five random Fourier modes, rescaled to [0, 1]."""
    vectors = rng.uniform(*frequencies, (count, 5, points.shape[1]))
    angles = 2 * np.pi * (np.einsum("nd,cmd->ncm", points, vectors) + rng.random((count, 5)))
    f = np.sum(rng.normal(size=(count, 5)) * np.sin(angles), axis=-1)
    return (f - f.min(axis=0)) / np.ptp(f, axis=0)


def make_problem(norm, n, seed, runs):
    rng = np.random.default_rng(seed)
    cloud, new = (
        finsler.PointCloud(points, 2, EPSILON, cutoff=None, period=1.0)
        for points in rng.random((2, n, 2))
    )
    f0, new_f0 = waves(rng, cloud.points, 1), waves(rng, new.points, runs)
    truth, mask = finsler.Network(norm, dt=DT), rng.permutation(n) < n // 5
    return Problem(cloud, f0, truth(cloud, f0, 1.0), mask, new, new_f0, truth(new, new_f0, 1.0))


def error(f, truth):
    """Σ (f − truth)² / Σ truth², averaged over the columns."""
    f, truth = np.asarray(f, float), np.asarray(truth, float)
    return np.mean(np.sum((f - truth) ** 2, axis=0) / np.sum(truth**2, axis=0))


def scores(predict, problem, t=1.0):
    """The errors on the hidden points of the training graph, and on the new graph."""
    hidden = ~problem.mask
    return (
        error(np.asarray(predict(problem.cloud, problem.f0, t))[hidden], problem.heat[hidden]),
        error(predict(problem.new_cloud, problem.new_f0, t), problem.new_heat),
    )


def train_fgnn(problem, activation, key, steps):
    W = jax.random.normal(key, (WIDTH, 2)) / np.sqrt(2 * WIDTH)  # The paper's initial weights.
    norm = eqx.tree_at(lambda n: n.W, finsler.NeuralNorm(2, WIDTH, activation, key=key), W)
    data = problem.cloud, problem.f0, 1.0, problem.heat
    options = {"mask": problem.mask, "steps": steps, "optimizer": optax.adamw(RATE)}
    return finsler.fit(finsler.Network(norm, dt=DT), *data, **options, progress=False)[0]


class GNN(eqx.Module):
    """The paper's baseline: lift f to 64 channels, follow F' = MLP(L F), and project back."""

    up: jax.Array
    down: jax.Array
    mlp: eqx.nn.MLP

    def __init__(self, activation, key):
        ends, inner = jax.random.split(key)
        self.up, self.down = jax.random.normal(ends, (2, WIDTH))
        self.mlp = eqx.nn.MLP(WIDTH, WIDTH, WIDTH, 1, activation, key=inner)

    @eqx.filter_jit
    def __call__(self, L, f0, dt=DT):
        rows = [(), *diffrax.Tsit5.tableau.a_lower]  # The last row gives the end of the step.
        rows = dt * jnp.asarray(np.stack([np.pad(row, (0, 6 - len(row))) for row in rows]))

        def step(F, _):
            def stage(slopes, i):
                slope = jax.vmap(self.mlp)(L @ (F + jnp.tensordot(rows[i], slopes, 1)))
                return slopes.at[i].set(slope), None

            slopes, _ = jax.lax.scan(stage, jnp.zeros((6, *F.shape)), jnp.arange(6))
            return F + jnp.tensordot(rows[6], slopes, 1), None

        return jax.lax.scan(step, f0[:, None] * self.up, length=round(1 / dt))[0] @ self.down


def graph_laplacian(cloud):
    offsets = cloud.points[:, None] - cloud.points
    kernel = np.exp(-np.sum((offsets - offsets.round()) ** 2, axis=-1) / (2 * EPSILON**2))
    return (np.diag(kernel.sum(axis=1)) - kernel) / len(cloud)


def krylov_basis(L, f0, size=24):
    """An orthonormal basis of f0, L f0, L² f0 and so on, where a linear flow stays."""
    basis = f0[:, None] / np.linalg.norm(f0)
    for _ in range(size - 1):
        basis = np.linalg.qr(np.column_stack([basis, L @ basis[:, -1]]))[0]
    return basis


def predict_relu(gnn, L, f0):
    """Two steps in place of twenty. `train_gnn` checks that the gap is negligible."""
    return gnn(L, f0, 0.5)


def predict_linear(gnn, L, f0, basis):
    """The flow within the Krylov basis. L ignores constants, so the biases only add one."""
    unbiased = eqx.tree_at(
        lambda g: [layer.bias for layer in g.mlp.layers], gnn, replace_fn=jnp.zeros_like
    )
    return basis @ unbiased(L, f0) + gnn.mlp(jnp.zeros(WIDTH)) @ gnn.down


@eqx.filter_jit
def gnn_step(gnn, state, predict, arguments, heat, mask):
    def loss(gnn):
        return jnp.sum(mask * (predict(gnn, *arguments) - heat) ** 2) / jnp.sum(mask * heat**2)

    weights = eqx.filter(gnn, eqx.is_array)
    changes, state = optax.adamw(RATE).update(eqx.filter_grad(loss)(gnn), state, weights)
    return eqx.apply_updates(gnn, changes), state


def train_gnn(problem, activation, key, steps):
    L, f0, heat = graph_laplacian(problem.cloud), problem.f0[:, 0], problem.heat[:, 0]
    predict, arguments = predict_relu, (L, f0)
    if activation is jax.nn.identity:
        basis = krylov_basis(L, f0)
        predict, arguments = predict_linear, (basis.T @ L @ basis, basis.T @ f0, basis)
    gnn, arguments = GNN(activation, key), jax.tree.map(jnp.asarray, arguments)
    state = optax.adamw(RATE).init(eqx.filter(gnn, eqx.is_array))
    for _ in range(steps):
        gnn, state = gnn_step(gnn, state, predict, arguments, heat, problem.mask)
    exact = gnn(L, f0)
    assert error(eqx.filter_jit(predict)(gnn, *arguments), exact) < 1e-2 * error(exact, heat)

    def run(cloud, f0, t):
        L = jnp.asarray(graph_laplacian(cloud))
        return np.stack([gnn(L, column) for column in f0.T], axis=1)

    return run


def ball_error(norm, truth):
    """The largest relative error in the radius of the unit ball, over many directions."""
    directions = np.random.default_rng(0).normal(size=(4000, norm.dim))
    return float(np.abs(jax.vmap(truth)(directions) / jax.vmap(norm)(directions) - 1).max())


def main(quick=False, out=Path("out")):
    n, runs, steps, seeds = (60, 1, 5, [0]) if quick else (600, 16, 1000, [0, 1, 2])
    problems = {seed: make_problem(RANDERS, n, seed, runs) for seed in seeds}
    trainers = {
        "ReLU FGNN": functools.partial(train_fgnn, activation=jax.nn.relu),
        "linear FGNN": functools.partial(train_fgnn, activation=jax.nn.identity),
        "ReLU GNN": functools.partial(train_gnn, activation=jax.nn.relu),
        "linear GNN": functools.partial(train_gnn, activation=jax.nn.identity),
        "Euclidean, untrained": lambda *_, **__: finsler.Network(finsler.Euclidean(), dt=DT),
    }
    figure, medians = Figure((4.6, 4.8), layout="constrained"), {}
    ax = plot.unit_ball(RANDERS, label="true", color="black", linestyle="--", ax=figure.subplots())
    print("| model | training graph | new graph | published: training | new | new, by seed |")
    for name, train in trainers.items():
        models = [train(p, key=jax.random.key(seed), steps=steps) for seed, p in problems.items()]
        errors = np.array([scores(m, p) for m, p in zip(models, problems.values(), strict=True)])
        old, medians[name] = np.median(errors, axis=0)
        each = ", ".join(f"{value:.1e}" for value in errors[:, 1])
        print(
            f"| {name} | {old:.1e} | {medians[name]:.1e} | {PUBLISHED[name]} | {each} |", flush=True
        )
        if name.endswith("FGNN"):
            plot.unit_ball(models[0].norm, label=name, ax=ax)
            misses = [f"{ball_error(model.norm, RANDERS):.0%}" for model in models]
            print(f"  its unit ball is off by up to {', '.join(misses)}", flush=True)
    out.mkdir(parents=True, exist_ok=True)
    ax.set_title("Unit balls after the paper's training")
    figure.savefig(out / "paper_table.png", dpi=100)

    assert medians["ReLU FGNN"] < min(medians["ReLU GNN"], medians["linear GNN"])
    assert quick or medians["ReLU FGNN"] < medians["linear FGNN"] / 3
    assert quick or medians["ReLU FGNN"] < medians["Euclidean, untrained"] / 3


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small graph and a few steps")
    main(parser.parse_args().quick)
