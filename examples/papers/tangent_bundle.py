"""Tangent bundle networks, after Battiloro, Wang, Riess, Di Lorenzo and Ribeiro, *Tangent bundle
convolutional learning* (2024), on the Laplacian of Singer and Wu's vector diffusion maps (2012).

A tangent vector is held in the frame O_i that local principal components give to its point. A
layer mixes copies of the field that have diffused for different times. X has the shape (points,
dimension, channels).
"""

import jax.numpy as jnp
import numpy as np
from _shared import minimize, relative_error, save
from matplotlib.figure import Figure

import sheafops as so


def laplacian(cloud):
    """Λ = (I − D⁻¹S)/ε, which is δ∘d when the edges weigh w and the points εD."""
    (i, j), O, epsilon = cloud.edges.T, cloud.frames, cloud.epsilon**2 / 2
    U, _, Vt = np.linalg.svd(O[j].mT @ O[i])
    F = so.Sheaf.connection(so.CellComplex.from_edges(cloud.edges, len(O)), U @ Vt)

    def at_points(on_edges):
        return np.bincount(i, on_edges, len(O)) + np.bincount(j, on_edges, len(O))

    kernel = np.exp(-np.sum((cloud.points[i] - cloud.points[j]) ** 2, axis=1) / (4 * epsilon))
    density = 1 + at_points(kernel)  # The 1 is the kernel between a point and itself.
    w = kernel / (density[i] * density[j])
    return F.with_weights({0: epsilon * (density**-2 + at_points(w)), 1: w}).laplacian()


def layer(L, X, W, step=1.0, sigma=jnp.tanh):
    """σ(Σ_k exp(−k·step·Λ) X W_k)"""
    return sigma(jnp.einsum("knsc,kcd->nsd", so.diffuse(L, X, step * jnp.arange(len(W))), W))


def main():
    """Train a filter to denoise winds on a sphere, and try it on a wind that it has not seen."""
    points, rng = so.finsler.manifolds.Sphere().sample(600), np.random.default_rng(0)
    cloud = so.finsler.PointCloud(points, dim=2, epsilon=0.15, cutoff=4.0)
    L, O = laplacian(cloud), cloud.frames

    def wind():
        clean = O.mT @ (points @ rng.normal(scale=0.3, size=(3, 3)))[..., None]
        return clean + rng.normal(scale=0.2, size=clean.shape), clean

    def denoise(W, X):
        return layer(L, X, W, step=0.05, sigma=lambda h: h)

    (X, clean), (new_X, new_clean) = wind(), wind()
    W = minimize(lambda W: jnp.mean((denoise(W, X) - clean) ** 2), np.zeros((3, 1, 1)), 100, 0.1)
    figure, front = Figure((8, 4.2), layout="constrained"), points[:, 2] > 0
    fields = {"noisy": new_X, "filtered": denoise(W, new_X)}
    for ax, (name, field) in zip(figure.subplots(1, 2), fields.items(), strict=True):
        print(f"error of the {name} wind: {relative_error(field, new_clean):.0%}")
        ax.quiver(*points[front, :2].T, *(O @ field)[front, :2, 0].T, scale=8)
        ax.set(title=name, aspect=1, xticks=[], yticks=[])
    save(figure, "tangent_bundle")


if __name__ == "__main__":
    main()
