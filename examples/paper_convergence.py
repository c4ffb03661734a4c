"""Both Finsler Laplacians against the exact one on a torus, over sample size and bandwidth.

This is the convergence experiment of Roddenberry and Baraniuk (2026): f = cos x + cos y + z and the
ℓ₃ norm. Their cosine similarity ignores scale, so the relative error is given beside it.
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from sheafops import finsler

TORUS, NORM = finsler.manifolds.Torus(2.0, 1.0), finsler.Lp(3)
SCHEMES = {"paper": finsler.laplacian, "stable": finsler.stable_laplacian}


def function(x):
    return jnp.cos(x[0]) + jnp.cos(x[1]) + x[2]


def compare(points, f, exact, epsilon):
    """Cosine similarity and relative error, for each scheme."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*isolated")  # The map includes bandwidths too small.
        cloud = finsler.PointCloud(points, 2, epsilon)
        values = np.array([build(cloud, NORM)(f) for build in SCHEMES.values()], float)
    jax.clear_caches()  # No other graph has this size.
    size = np.linalg.norm(exact)
    cosines = values @ exact / (np.linalg.norm(values, axis=1) * size)
    return np.stack([cosines, np.linalg.norm(values - exact, axis=1) / size], axis=1)


def draw(results, sizes, epsilons):
    figure = Figure((9, 6.4), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for row, (label, cmap) in enumerate(
        [("cosine similarity", "viridis"), ("relative error", "viridis_r")]
    ):
        for column, scheme in enumerate(SCHEMES):
            ax, table = panels[row, column], results[:, :, column, row].T
            image = ax.imshow(table, cmap, vmin=0, vmax=1, origin="lower", aspect="auto")
            best = table.argmin(axis=0) if row else table.argmax(axis=0)
            for (i, j), value in np.ndenumerate(table):
                color = "black" if (1 - value if row else value) > 0.55 else "white"
                text = f"{value:.2f}" if value < 10 else ">10"
                weight = "bold" if i == best[j] else "normal"
                ax.text(j, i, text, ha="center", va="center", size=9, color=color, weight=weight)
            ax.set_xticks(range(len(sizes)), sizes)
            ax.set_yticks(range(len(epsilons)), epsilons)
            ax.set(title=f"{scheme} scheme", xlabel="points n", ylabel="bandwidth ε")
            ax.label_outer()
        figure.colorbar(image, ax=panels[row], label=label)
    return figure


def main(quick=False, out=Path("out")):
    sizes = [250, 1000] if quick else [250, 1000, 2500, 5000, 9500]
    epsilons = [0.4] if quick else [0.15, 0.2, 0.25, 0.3, 0.4, 0.6]
    points = TORUS.sample(sizes[-1])  # Each cloud is the start of this one.
    f = np.asarray(jax.vmap(function)(points))
    exact = np.asarray(TORUS.laplacian(function, points, NORM), float)
    results = np.array(
        [[compare(points[:n], f[:n], exact[:n], epsilon) for epsilon in epsilons] for n in sizes]
    )

    print("At the bandwidth with the least relative error:")
    print("| n | paper: ε | cosine | relative error | stable: ε | cosine | relative error |")
    for n, table in zip(sizes, results, strict=True):
        cells = [
            f"{epsilons[i]} | {table[i, scheme, 0]:.2f} | {table[i, scheme, 1]:.2f}"
            for scheme, i in enumerate(table[:, :, 1].argmin(axis=0))
        ]
        print(f"| {n:,} | {' | '.join(cells)} |")
    out.mkdir(parents=True, exist_ok=True)
    draw(results, sizes, epsilons).savefig(out / "paper_convergence.png", dpi=90)

    paper, stable = results[..., 1].min(axis=1).T
    assert paper[-1] < paper[0] and stable[-1] < stable[0] and stable[-1] < paper[-1]
    assert quick or stable[-1] <= 0.22


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small clouds and one bandwidth")
    main(parser.parse_args().quick)
