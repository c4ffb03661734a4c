# %% [markdown]
# # 6. Swap the lifted nonlinearity, and learn a geometry
#
# An ordinary network applies its activation to each node's value. The Finsler Laplacian suggests
# another order: lift the values with a linear operator $A$, apply $\sigma$ up there, and come back.
#
# $$x \mapsto A^{\top} \sigma(A x)$$
#
# With $A = d$, $\sigma$ sees the edges, as in lesson 3. With the gradient, it sees tangent vectors,
# as in lesson 4. A `LiftedLayer` holds only $\sigma$, so swapping it is one argument.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

from sheafops import finsler, nn, plot

square, key = finsler.manifolds.PeriodicSquare(), jax.random.key(0)
cloud = finsler.PointCloud(square.sample(400), epsilon=0.06, period=1.0)
G = finsler.gradient(cloud)


def waves(cloud):
    x, y = 2 * np.pi * cloud.points.T
    return np.sin(x) + np.cos(y) + 0.5 * np.sin(x + y)


truth = finsler.Randers([0.3, 0.2])
choices = {"Randers": truth, "tied": nn.Tied(2, key=key), "MLP": nn.MLP(2, key=key)}
for name, sigma in choices.items():
    f = waves(cloud)
    work = f @ nn.LiftedLayer(sigma)(G, f) / len(f)
    print(f"{name:8} ⟨f, layer(f)⟩ = {work:6.2f}   {nn.check_finslerian(sigma, 2)}")

# %% [markdown]
# Any of these makes a layer, but only some describe a geometry. For that, $\sigma$ must be the $J$
# of a norm: homogeneous, with a symmetric and positive Jacobian. The tied form
# $W^{\top} \mathrm{relu}(W \xi)$ is homogeneous and symmetric whatever $W$ is, so training it is a
# search among norms.
#
# Now hide the true norm. We watch heat flow for a moment, see a third of the result, and fit $W$.

# %%
observed = finsler.Network(truth, dt=0.002)(cloud, waves(cloud), 0.01)
seen = np.arange(400) % 3 == 0

guess = finsler.Network(finsler.NeuralNorm(2, width=32, key=key), dt=0.002)
fitted, losses = finsler.fit(guess, cloud, waves(cloud), 0.01, observed, mask=seen, progress=False)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.semilogy(losses)
left.set(xlabel="step", ylabel="relative squared error")
plot.unit_ball(truth, label="true", color="black", linestyle="--", ax=right)
plot.unit_ball(guess.norm, label="before", ax=right)
plot.unit_ball(fitted.norm, label="learned", ax=right)
plt.show()

# %% [markdown]
# The weights describe the space, and not the points that we happened to sample. So they work on a
# cloud that they have never seen.

# %%
other = finsler.PointCloud(square.sample(700, seed=1), epsilon=0.05, period=1.0)
expected = finsler.Network(truth, dt=0.002)(other, waves(other), 0.01)
error = np.linalg.norm(fitted(other, waves(other), 0.01) - expected) / np.linalg.norm(expected)
print(f"relative error on a new cloud: {error:.2%}")
assert error < 0.02

# %% [markdown]
# ## Exercise
#
# If you know that the norm is of Randers type, there are only two numbers to learn. Recover the
# drift from the same observations.
#
# ## Solution
#
# Start from no drift. `fit` keeps the drift shorter than 1, so that it stays a norm.

# %%
still = finsler.Network(finsler.Randers([0.0, 0.0]), dt=0.002)
found, _ = finsler.fit(still, cloud, waves(cloud), 0.01, observed, mask=seen, progress=False)
print(found.norm.drift.round(3))
assert np.allclose(found.norm.drift, truth.drift, atol=0.01)
