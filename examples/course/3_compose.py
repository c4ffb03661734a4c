# %% [markdown]
# # 3. Compose your own Laplacian
#
# $\delta \circ d$ reads, from the right: take differences, then send them back. Whatever you put
# between the two is a law for how much flows along an edge, given the difference across it.
#
# We will smooth a noisy step on a path of 120 nodes.

# %%
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import sheafops as so

F = so.Sheaf.constant(so.CellComplex.from_edges([(i, i + 1) for i in range(119)]))
clean = np.where(np.arange(120) < 60, 0.0, 1.0)
noisy = clean + 0.05 * np.random.default_rng(0).normal(size=120)

linear = so.compose("δ∘d", F.cochains(0))

# %% [markdown]
# Linear diffusion blurs the step along with the noise. Perona and Malik (1990) let small
# differences flow and large ones stall. Write that law for *one* edge: `lift` does the rest.


# %%
def stall(difference):
    return difference * jnp.exp(-((difference / 0.3) ** 2))


sharp = F.delta() @ so.lift(stall, F.cochains(1)) @ F.d()
print(repr(sharp))

plt.plot(noisy, ".", color="0.7", label="noisy")
for L in (linear, sharp):
    plt.plot(so.diffuse(L, noisy, 20.0), label=str(L))
plt.legend()
plt.xlabel("node")
plt.show()

# %% [markdown]
# Every operator knows the spaces that it maps between, so a formula that makes no sense is refused
# as you write it.

# %%
try:
    F.d() @ sharp @ F.d()
except so.SpaceMismatchError as error:
    print(error)

# %% [markdown]
# Near any cochain, a nonlinear operator acts like a linear one, its Jacobian. Here that is a
# Laplacian whose edge at the step has almost no weight. It has two eigenvalues near zero, as though
# the path were cut in two.

# %%
eigenvalues = so.spectrum(sharp.linearize(clean), 3)[0]
print(eigenvalues.round(4))
assert abs(eigenvalues[1]) < 0.05 * eigenvalues[2]

# %% [markdown]
# ## Exercise
#
# Build the operator $L^2 + 0.1 L$, where $L = \delta \circ d$, from text. Show that it is
# self-adjoint, and that diffusing by it keeps the sum of the values. Why must it?
#
# ## Solution
#
# The last factor to act in each term is $\delta$. So the sum of the result is
# $\langle 1, \delta \omega \rangle = \langle d1, \omega \rangle$, which is zero because a constant
# has no differences. That holds for `sharp` too.

# %%
stiff = so.compose("δ∘d∘δ∘d + 0.1·δ∘d", F.cochains(0)).fuse()
so.check_adjoint(stiff, stiff)
smoothed = so.diffuse(stiff, noisy, 5.0)
print(f"{noisy.sum():.3f} before, {smoothed.sum():.3f} after")
assert np.isclose(smoothed.sum(), noisy.sum(), rtol=1e-4)
