"""Opinions and their expression, after Hansen and Ghrist, *Opinion dynamics on discourse sheaves*
(2021).

A node's value is a private opinion, and its maps turn that into what it tells each neighbour. Here
both flow down the gradient of the disagreement ½‖dx‖², opinions at the rate α and maps at β.
"""

import diffrax
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import sheafops as so


def disagreement(K, x, maps):
    return jnp.sum(so.Sheaf.from_edge_maps(K, *maps).d()(x) ** 2) / 2


def evolve(K, x, maps, t, alpha=1.0, beta=1.0):
    """The opinions, and the maps from the tails and the heads, at the time t."""

    def velocity(t, state, _):
        in_x, in_maps = jax.grad(disagreement, argnums=(1, 2))(K, *state)
        return -alpha * in_x, -beta * in_maps

    term, steps = diffrax.ODETerm(velocity), diffrax.PIDController(rtol=1e-6, atol=1e-6)
    start = jnp.asarray(x), jnp.asarray(maps)
    flow = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, t, None, start, stepsize_controller=steps)
    return flow.ys[0][-1], flow.ys[1][-1]


def main():
    """The two factions of a karate club come to terms, by changing their minds or by lying."""
    club, rng = nx.karate_club_graph(), np.random.default_rng(0)
    K = so.CellComplex.from_networkx(club, weight=None)
    sides = np.array([1 if club.nodes[v]["club"] == "Mr. Hi" else -1 for v in K.labels])
    x, honest = sides * rng.uniform(0.5, 2, len(sides)), np.ones((2, K.num_cells(1)))
    print(f"the disagreement starts at {disagreement(K, x, honest):.1f}")
    run = jax.jit(lambda alpha, beta: evolve(K, x, honest, 50.0, alpha, beta))
    for alpha, beta in [(1.0, 0.0), (1.0, 1.0)]:
        opinions, maps = run(alpha, beta)
        print(
            f"α = {alpha}, β = {beta}: it falls to {disagreement(K, opinions, maps):.3f}; "
            f"{np.sum(opinions * x < 0)} members change sides, and {np.sum(maps < 0)} maps lie"
        )


if __name__ == "__main__":
    main()
