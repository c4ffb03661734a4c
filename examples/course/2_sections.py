# %% [markdown]
# # 2. Sections, cohomology and diffusion
#
# A cochain with no disagreement anywhere, $df = 0$, is a **global section**. The sections form the
# space $H^0$, which is also the kernel of the Laplacian. For an ordinary graph they are just the
# constants. For a sheaf there may be more, or none.
#
# Take a ring of eight nodes, each holding an arrow in the plane. Each edge asks the next arrow to
# be the last one turned by 45°.

# %%
import matplotlib.pyplot as plt
import numpy as np

import sheafops as so
from sheafops import plot

ring = so.CellComplex.from_edges([(i, (i + 1) % 8) for i in range(8)])


def turning(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return so.Sheaf.connection(ring, np.tile([[c, -s], [s, c]], (8, 1, 1)))


closed, twisted = turning(45), turning(30)
print(so.betti(closed), so.betti(twisted))

# %% [markdown]
# The **Betti numbers** are the dimensions of $H^0$ and $H^1$. Eight turns of 45° make a full
# circle, so any first arrow extends to a section, and $H^0$ has dimension 2. Eight turns of 30° do
# not: each edge can be satisfied, but not all at once.
#
# $H^1$ counts the patterns on the edges that are not the disagreement of any cochain. The
# difference of the two numbers depends only on the stalks: it is $\dim C^0 - \dim C^1$, here 0.
#
# The spectrum tells how *nearly* sections exist.

# %%
ax = plot.spectrum(so.spectrum(closed.laplacian(), 8)[0], label="45° an edge")
plot.spectrum(so.spectrum(twisted.laplacian(), 8)[0], label="30° an edge", ax=ax)
plt.show()

# %% [markdown]
# **Diffusion**, $f' = -L f$, wears away every eigenvector at the rate of its eigenvalue. What
# remains is the section nearest to where it began.

# %%
start = np.random.default_rng(1).normal(size=(8, 2))
end = so.diffuse(closed.laplacian(), start, 30.0)
assert np.allclose(end, so.nearest_section(closed, start), atol=1e-3)

circle = {i: (np.cos(i * np.pi / 4), np.sin(i * np.pi / 4)) for i in range(8)}
_, axes = plt.subplots(2, 1, figsize=(9, 13), layout="constrained")
for ax, f, title in zip(axes, (start, end), ("at first", "after diffusion"), strict=True):
    plot.cochain(closed, f, positions=circle, ax=ax).set_title(title)
plt.show()

# %% [markdown]
# ## Exercise
#
# Give the ring scalar stalks, and let some edges ask for *opposite* values. For which numbers of
# such edges is there a section other than zero?
#
# ## Solution
#
# Going round the ring must bring a value back to itself, so the number must be even. With one flip
# this is the Möbius sheaf.

# %%
for flips in range(4):
    signs = np.where(np.arange(8) < flips, -1.0, 1.0)
    sections = so.betti(so.Sheaf.signed(ring, signs))[0]
    print(f"{flips} flips: dim H⁰ = {sections}")
    assert sections == (flips % 2 == 0)
