# %% [markdown]
# # 4. δ∘id\*∘d∘J∘δ∘id∘d, factor by factor
#
# In lesson 3 the nonlinearity saw one edge at a time, so it could not know a direction in space.
# Roddenberry and Baraniuk (2026) let it see the whole gradient at each point. The result is the
# **Finsler Laplacian** $-\mathrm{div} \, J(\nabla f)$, under which heat can prefer some directions.
#
# It takes two sheaves on the graph of neighbouring points. $F$ is the constant sheaf. $T$ has a
# vector at each point and a number on each edge.

# %%
import matplotlib.pyplot as plt
import numpy as np

import sheafops as so
from sheafops import finsler, plot

points = finsler.manifolds.PeriodicSquare().sample(1500)
cloud = finsler.PointCloud(points, epsilon=0.035, period=1.0)
F, T = finsler.sheaves(cloud)
norm = finsler.Randers([0.5, 0.0])

ident = so.identify(F.cochains(1), T.cochains(1))
L = so.compose("δ∘id*∘d∘J∘δ∘id∘d", F.cochains(0), id=ident, J=norm.legendre)
plot.diagram(L)
plt.show()

# %% [markdown]
# Follow a bump through it. `d` takes the differences along the edges. `id` changes no number, but
# hands them to $T$, whose maps are chosen so that its `δ` fits a plane to them. After three factors
# we have the gradient.

# %%
bump = np.exp(-((points - 0.5) ** 2).sum(axis=1) / 0.04)
steps = L.steps(bump)
for factor, space, value in steps:
    print(f"{factor!s:4} → {space}  {value.shape}")

gradient, flux = steps[2].value, steps[3].value
exact = -2 * (points - 0.5) / 0.04 * bump[:, None]
assert np.linalg.norm(gradient - exact) < 0.2 * np.linalg.norm(exact)

# %% [markdown]
# $J$ turns each gradient into a flux. It is the gradient of half the squared norm, here of
# $|\xi| + \langle \xi, v \rangle$, so it strengthens the gradients that point along $v$ and weakens
# the opposite ones. The last three factors, the adjoint of the first, are minus the divergence.

# %%
_, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, arrows, title in zip(axes, (gradient, flux), ("δ∘id∘d: gradient", "J: flux"), strict=False):
    plot.field(points, bump, ax=ax).set_title(title)
    ax.quiver(*points[::3].T, *np.asarray(arrows)[::3].T, color="white", scale=90)
plot.field(points, steps[-1].value, ax=axes[2]).set_title("δ∘id*∘d: the Laplacian")
plt.show()

# %% [markdown]
# A fitted plane cannot see a spike: the values around it rise as much as they fall. So this
# operator leaves a point source nearly where it is. `stable_laplacian` adds a penalty on what the
# plane misses. Heat flows down the gradient, so it runs farthest against $v$.

# %%
spike = np.zeros(1500)
spike[bump.argmax()] = 1
operators = {"the paper's": L.fuse(), "stable": finsler.stable_laplacian(cloud, norm)}
_, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, (title, operator) in zip(axes, operators.items(), strict=True):
    plot.field(points, so.diffuse(operator, spike, 0.004), ax=ax).set_title(title)
plt.show()

# %% [markdown]
# ## Exercise
#
# Change one factor, so that heat flows along the first axis only. Check it on a wave that varies
# along each axis in turn.
#
# ## Solution
#
# Let $J$ keep the first component of the gradient.

# %%
along_x = so.compose("δ∘id*∘d∘J∘δ∘id∘d", F.cochains(0), id=ident, J=np.diag([1.0, 0.0]))
waves = np.sin(2 * np.pi * points)  # Two channels: one varies with x, and one with y.
rates = (waves * along_x(waves)).sum(axis=0) / (waves**2).sum(axis=0)
print(f"decay rates {rates[0]:.1f} and {rates[1]:.1f}; exactly, {4 * np.pi**2:.1f} and 0")
assert abs(rates[0] - 4 * np.pi**2) < 5 and rates[1] < 1
