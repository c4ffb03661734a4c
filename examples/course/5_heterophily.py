# %% [markdown]
# # 5. Why sheaves help with heterophily and oversmoothing
#
# A graph convolution averages each node with its neighbours: it is a step of diffusion on the
# constant sheaf. That has two known troubles. If neighbours often belong to different classes
# (**heterophily**), averaging mixes the classes. And many steps leave only a section, which is the
# same for both classes (**oversmoothing**).
#
# Both are faults of the sheaf, not of diffusion (Bodnar et al., 2022). In this graph, half of the
# edges join different classes.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import sheafops as so
from sheafops import nn

data = nn.homophily_graph(300, homophily=0.5, degree=10, num_features=2, noise=0.5)
K, side = data.graph.complex, 2.0 * data.labels - 1
tail, head = np.asarray(K.edges).T
feature = side + 1.5 * np.random.default_rng(0).normal(size=300)

# %% [markdown]
# Suppose that we knew which edges cross between the classes, and asked those for *opposite* values.
# The sections of that sheaf are the multiples of the labels. Diffusion then has nowhere to go but
# towards the answer.

# %%
sheaves = {"constant": so.Sheaf.constant(K), "signed": so.Sheaf.signed(K, side[tail] * side[head])}
times = np.linspace(0, 1, 21) ** 2
_, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, (name, F) in zip(axes, sheaves.items(), strict=True):
    history = so.diffuse(F.laplacian(), feature, times)
    for label in (0, 1):
        ax.plot(times, history[:, data.labels == label], color=f"C{label}", alpha=0.25)
    correct = np.mean(np.sign(history[-1]) == side)
    ax.set(title=f"{name} sheaf: {correct:.0%} have the right sign", xlabel="time")
axes[0].set_ylabel("value, coloured by class")
plt.show()
assert correct > 0.99

# %% [markdown]
# We do not know those edges. **Neural sheaf diffusion** learns to guess each restriction map from
# the features at the edge's two ends. Below are two networks that differ only in their maps. Each
# layer is a plain convolution, with no path around it, so all that a node knows must survive
# diffusion.

# %%
key, fits = jax.random.key(0), {}
for maps in ("identity", "diagonal"):
    network = nn.GraphNetwork(2, 2, maps=maps, update="convolution", stalk=2, channels=8, key=key)
    fits[maps] = nn.fit_nodes(network, data, epochs=300, key=key)
    print(f"{maps} maps: {fits[maps].test_accuracy:.0%} of the test nodes")
assert fits["diagonal"].test_accuracy > fits["identity"].test_accuracy

# %% [markdown]
# On real graphs the gap is often small, since a residual path protects a node's own features too.
# Always compare with identity maps, and with a network that ignores the graph.
#
# ## Exercise
#
# With three classes, signs are not enough. Find a sheaf with stalks of dimension 2 whose sections
# tell three classes apart.
#
# ## Solution
#
# Put the classes 120° apart, and let each edge turn by the angle between its ends' classes.

# %%
three = nn.homophily_graph(90, homophily=0.2, num_classes=3, degree=10)
angle = 2 * np.pi / 3 * three.labels
turn = np.diff(angle[np.asarray(three.graph.complex.edges)]).ravel()
rotations = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
G = so.Sheaf.connection(three.graph.complex, rotations.transpose(2, 0, 1))

end = so.nearest_section(G, np.random.default_rng(0).normal(size=(90, 2)))
for label in range(3):
    members = np.asarray(end[three.labels == label])
    print(f"class {label} ends at {members[0].round(3)}")
    assert np.ptp(members, axis=0).max() < 1e-4
