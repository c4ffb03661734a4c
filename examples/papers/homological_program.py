"""Homological programs, after Hanks, Riess, Cohen, Gross, Hale and Fairbanks, *Distributed
multi-agent coordination over cellular sheaves* (2025).

Each agent has a cost f_v of its own, and together they must meet dx = b. The alternating direction
method of multipliers lets each agent take its own step, and then projects onto the constraint. Here
that projection is one sparse solve, with factors that are computed once.
"""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from _shared import save
from matplotlib.figure import Figure

import sheafops as so


def solve(F, b, proximal, rho=1.0, steps=200):
    """`proximal(p, ρ)` is the x that minimises f_v(x_v) + (ρ/2)‖x_v − p_v‖² at every node."""
    d = F.d()
    pseudoinverse = so.inverse(d)

    def step(_, state):
        z, y = state
        x = proximal(z - y, rho)
        z = x + y - pseudoinverse(d(x + y) - b)
        return z, y + x - z

    zero = jnp.zeros(d.domain.shape)
    return jax.lax.fori_loop(0, steps, step, (zero, zero))[0]


def nonlinear_laplacian(d, x):
    """The gradient of ½‖d(x)‖², for a coboundary d that need not be linear."""
    return d.linearize(x).T(d(x))


def main():
    """Twelve robots form a ring and travel as little as they can in all, though two are far off."""
    n, rng = 12, np.random.default_rng(0)
    F = so.Sheaf.constant(so.CellComplex.from_networkx(nx.cycle_graph(n)), 2)
    angles = 2 * np.pi * np.arange(n) / n
    ring = np.c_[np.cos(angles), np.sin(angles)]
    homes = ring + rng.normal(scale=0.2, size=(n, 2))
    homes[:2] += [5.0, 1.0]

    def proximal(p, rho):  # The cost is the distance from home.
        distance = jnp.linalg.norm(p - homes, axis=1, keepdims=True)
        return homes + (p - homes) * jnp.maximum(0, 1 - 1 / (rho * distance))

    b = F.d()(ring)
    x = solve(F, b, proximal)
    travel = [np.linalg.norm(y - homes, axis=1).sum() for y in (x, ring + homes.mean(axis=0))]
    print(f"the formation is met to within {jnp.abs(F.d()(x) - b).max():.0e}")
    print(f"the robots travel {travel[0]:.1f}; a ring around their mean would take {travel[1]:.1f}")
    figure = Figure((7, 3.4), layout="constrained")
    ax = figure.subplots()
    ax.plot(*np.stack([homes, x]).transpose(2, 0, 1), color="0.7", zorder=0)
    ax.scatter(*homes.T, marker="x", label="home")
    ax.scatter(*x.T, label="in formation")
    ax.set(aspect=1)
    ax.legend()
    save(figure, "homological_program")


if __name__ == "__main__":
    main()
