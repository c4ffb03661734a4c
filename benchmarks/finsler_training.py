"""One training step of the Finslerian network, against plain JAX with G as a dense matrix.

The size is the paper's: 600 points, all pairs, 64 hidden units, and Tsit5 in steps of 0.05.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import agree, race, report

from sheafops import finsler

EPSILON, DT, OPTIMIZER = 0.2, 0.05, optax.adamw(3e-4)


def dense_gradient(points):
    """The least-squares gradient on the periodic square, of shape (2n, n)."""
    n, offsets = len(points), points[:, None] - points
    offsets -= offsets.round()
    weighted = np.exp(-np.sum(offsets**2, axis=-1, keepdims=True) / (2 * EPSILON**2)) * offsets
    G = -np.linalg.solve(weighted.mT @ offsets, weighted.mT)
    G[np.arange(n), :, np.arange(n)] = -G.sum(axis=-1)
    return jnp.asarray(G.reshape(2 * n, n))


def plain_flow(W, G, f0):
    def slope(t, f, args):
        return -(jax.nn.relu((G @ f).reshape(-1, 2) @ W.T) @ W).ravel() @ G

    return diffrax.diffeqsolve(diffrax.ODETerm(slope), diffrax.Tsit5(), 0, 1, DT, f0).ys[0]


def training_step(flow, model, geometry, f0, heat, mask):
    """A function that takes one step, and returns the gradient and the new weights."""

    @eqx.filter_jit
    def step(model, state, geometry):
        def loss(model):
            misfit = flow(model, geometry, f0) - heat
            return jnp.sum(mask * misfit**2) / jnp.sum(mask * heat**2)

        gradient = eqx.filter_grad(loss)(model)
        changes, state = OPTIMIZER.update(gradient, state, model)
        return gradient, eqx.apply_updates(model, changes), state

    state = OPTIMIZER.init(model)
    return lambda: step(model, state, geometry)


def main(n=600):
    points = finsler.manifolds.PeriodicSquare().sample(n)
    cloud = finsler.PointCloud(points, 2, EPSILON, cutoff=None, period=1.0)
    f0 = jnp.asarray((1 + np.sin(2 * np.pi * points @ [1.3, 1.1])) / 2)
    heat = finsler.Network(finsler.Randers([0.25, 0.25]), dt=DT)(cloud, f0, 1.0)
    data = f0, heat, np.arange(n) < n // 5
    network = finsler.Network(finsler.NeuralNorm(2, key=jax.random.key(0)), dt=DT)

    ours = training_step(lambda network, cloud, f0: network(cloud, f0, 1.0), network, cloud, *data)
    plain = training_step(plain_flow, network.norm.W, dense_gradient(points), *data)
    agree(ours()[0].norm.W, plain()[0], 1e-2)
    work = f"Finslerian network, one training step, {n} points"
    report(work, "JAX and diffrax, dense G", *race(ours, plain), at_most=1)


if __name__ == "__main__":
    main()
