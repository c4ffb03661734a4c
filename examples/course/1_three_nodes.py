# %% [markdown]
# # 1. A sheaf on three nodes
#
# A graph says *who* is related. A sheaf also says *how*. It gives each node and each edge a vector
# space, its **stalk**, and gives each end of an edge a matrix, its **restriction map**, that
# carries the node's vector onto the edge. There the two ends can be compared.
#
# Three instruments watch a ship. A radar reports its position (east, north). A lookout on the south
# shore sees only how far east it is, and one on the west shore only how far north.

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import sheafops as so
from sheafops import plot

K = so.CellComplex.from_networkx(nx.path_graph(["south", "radar", "west"]))
east, north = ("south", "radar"), ("radar", "west")
maps = {
    ("south", east): [[1]],
    ("radar", east): [[1, 0]],
    ("radar", north): [[0, 1]],
    ("west", north): [[1]],
}
F = so.Sheaf.from_maps(K, maps)
plot.sheaf(F)
plt.show()

# %% [markdown]
# A choice of one vector at every node is a **0-cochain**. They form the space $C^0$, here of
# dimension 1 + 2 + 1. The **coboundary** $d$ measures the disagreement on each edge $e$, from $x$
# to $y$:
#
# $$(df)(e) = F_{y \to e} f(y) - F_{x \to e} f(x).$$
#
# Work it out by hand before you run the cell. The east edge should give 3 − 2, and the north edge
# 5 − 5.

# %%
f = F.cochains(0).from_dict({"south": [2.0], "radar": [3.0, 5.0], "west": [5.0]})
d = F.d()
print(d(f).ravel())
print(d.to_dense())
assert d(f).ravel().tolist() == [1, 0]

# %% [markdown]
# The adjoint $\delta$ sends each disagreement back to the nodes that caused it. The **sheaf
# Laplacian** $L = \delta \circ d$ is the gradient of half the total squared disagreement, so a step
# against it makes the instruments agree better.

# %%
L = F.delta() @ F.d()
print(repr(L))
print(F.cochains(0).to_dict(f - 0.5 * L(f)))
plot.blocks(L)
plt.show()

# %% [markdown]
# ## Exercise
#
# The west lookout switches to nautical miles, of 1.852 km, while the radar keeps kilometres. Change
# one restriction map so that a report of 2.7 agrees with the radar's 5.
#
# ## Solution
#
# The edge needs one unit, and the map from the lookout is the place to convert.

# %%
G = so.Sheaf.from_maps(K, maps | {("west", north): [[1.852]]})
reports = G.cochains(0).from_dict({"south": [3.0], "radar": [3.0, 5.0], "west": [2.7]})
print(G.d()(reports).ravel().round(3))
assert np.allclose(G.d()(reports), 0, atol=1e-3)
