"""Neural sheaf propagation, after Suk, Giusti, Hemo, Lopez, Barmpas and Bodnar, *Surfing on the
neural sheaf* (2022).

The layers are leapfrog steps of the wave equation X″ = −ΔX, which, unlike diffusion, does not
flatten a signal. X has the shape (nodes, stalk, channels).
"""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from _shared import save
from matplotlib.figure import Figure

import sheafops as so


def propagate(sheaf_of, X, W1, W2, sigma=jnp.tanh):
    """X after each layer, starting at rest. W1 and W2 hold a matrix for each layer."""

    def step(state, weights):
        (before, X), (W1, W2) = state, weights
        laplacian = sheaf_of(X).normalized_laplacian()
        after = 2 * X - before - sigma(laplacian(W1 @ X @ W2))
        return (X, after), after

    return jax.lax.scan(step, (X, X), (W1, W2))[1]


def main():
    """Send a pulse around a Möbius band, whose twist turns it upside down."""
    n, layers = 120, 170
    K = so.CellComplex.from_networkx(nx.cycle_graph(n))
    F = so.Sheaf.connection(K, np.where(np.ptp(K.edges, axis=1) > 1, -1.0, 1.0)[:, None, None])
    X = jnp.exp(-(((jnp.arange(n) - 40) / 5) ** 2)).reshape(n, 1, 1)
    ones = jnp.ones((layers, 1, 1))
    wave = propagate(lambda _: F, X, ones, ones)[..., 0, 0]
    heat = so.diffuse(F.normalized_laplacian(), X, jnp.arange(1.0, layers + 1))[..., 0, 0]
    figure = Figure((9, 3.6), layout="constrained")
    for ax, name, values in zip(figure.subplots(1, 2), ["wave", "heat"], [wave, heat], strict=True):
        peak = values[-1, jnp.abs(values[-1]).argmax()]
        print(f"{name}: after {layers} layers, a pulse of height 1 has height {peak:.2f}")
        image = ax.imshow(values, cmap="coolwarm", vmin=-1, vmax=1, origin="lower", aspect="auto")
        ax.set(title=name, xlabel="node", ylabel="layer")
    figure.colorbar(image)
    save(figure, "propagation")


if __name__ == "__main__":
    main()
