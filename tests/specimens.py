"""One small object of each kind that `so.save` takes, and some numbers that it gives.

`SPECIMENS` maps a name to `(build, run)`. `build(seed)` makes objects of one form whose arrays
depend on the seed. The files in fixtures/models hold those of seed 1, so an entry never changes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import sheafops as so
from sheafops import finsler, nn
from sheafops.finsler import manifolds

EDGES = [(0, 1), (1, 2), (2, 0), (2, 3)]
VECTOR = np.array([0.3, -0.8], np.float32)
SIGNAL = np.sin(np.arange(16, dtype=np.float32)).reshape(4, 2, 2)
POINTS = np.array([[i + 0.1 * j * j, j + 0.05 * i * i] for i in range(4) for j in range(4)])
key = jax.random.key


def graph(seed=0):
    K = so.CellComplex.from_edges(EDGES, weights=np.arange(1.0, 5.0) + seed)
    return nn.Graph(K, np.cos(seed + np.arange(12.0) ** 2).reshape(4, 3))


def sheaf(seed=0):
    maps = np.cos(seed + np.arange(32.0) ** 2).reshape(2, 4, 2, 2)
    return so.Sheaf.from_edge_maps(so.CellComplex.from_edges(EDGES), *maps)


def network(maps, update, **options):
    sizes = {"stalk": 2, "channels": 2, "layers": 1} | options
    return lambda s: nn.GraphNetwork(3, 2, maps=maps, update=update, **sizes, key=key(s))


def ellipse(xi, scale=1.0):
    return scale * jnp.sqrt(xi[0] ** 2 + 4 * xi[1] ** 2)


def randers(seed):
    return finsler.Randers([0.1 + 0.2 * seed, -0.3])


def riemannian(seed):
    return finsler.Riemannian([[2.0 + seed, 0.5], [0.5, 1.0]])


def bent(model, seed):
    """The model away from its initial weights, at which several are the identity."""

    def moved(a):
        return jnp.asarray(np.asarray(a) + 0.2 * seed * np.cos(np.arange(a.size)).reshape(a.shape))

    return jax.tree.map(lambda a: moved(a) if eqx.is_inexact_array(a) else a, model)


def compiled(run):
    return lambda obj: eqx.filter_jit(run)(obj)


def on_graph(model):
    return eqx.filter_jit(model)(graph().with_connection(2), key=key(3))


def on_signal(layer):
    return eqx.filter_jit(layer)(graph(), SIGNAL)


def on_cloud(model):
    cloud = finsler.PointCloud(POINTS, dim=2, epsilon=0.8)
    return model(cloud, np.sin(POINTS[:, 0]), 0.05)


def of_graph(g):
    return np.append(g.pool(g.features), g.complex.weights)


@compiled
def of_norm(norm):
    norm = norm if norm.num_points is None else jax.tree.map(lambda a: a[1], norm)
    return jnp.append(norm.legendre(VECTOR), norm(VECTOR))


@compiled
def of_field(norm):
    norm = jax.tree.map(lambda a: a[1] if eqx.is_array(a) else a, norm)
    return norm(VECTOR)


@compiled
def on_vector(sigma):
    return sigma(VECTOR)


@compiled
def on_sheaf(layer):
    return layer(sheaf().d(), SIGNAL[:, 0])


def of_leaves(obj):
    return np.concatenate([np.ravel(a) for a in jax.tree.leaves(obj) if not callable(a)])


def morphism(seed):
    F = so.Sheaf.constant(so.CellComplex.from_edges(EDGES))
    return so.Morphism(F, F, {k: [[2.0 + seed]] for k in [*range(4), *EDGES]})


def node_fit(seed):
    history = {"train_loss": np.array([1.0, 0.5 * seed], np.float32)}
    return nn.NodeFit(
        network("identity", "diffusion", layers=0)(seed), seed, 0.5, 1.0, 0.7, history
    )


def training_state(seed):
    model = nn.Tied(2, 4, key=key(seed))
    return model, bent(optax.adam(0.1).init(eqx.filter(model, eqx.is_array)), seed)


SPECIMENS = {
    "network-identity": (network("identity", "convolution", readout="mean"), on_graph),
    "network-diagonal": (
        network("diagonal", "polynomial", low_pass=True, high_pass=True),
        on_graph,
    ),
    "network-householder": (
        network("householder", "diffusion", dropout=0.25, input_dropout=0.25, layers=2),
        on_graph,
    ),
    "network-cayley": (network("cayley", "diffusion", nonlinearity=jnp.tanh), on_graph),
    "network-exponential": (network("exponential", "diffusion", pooled=True), on_graph),
    "network-general": (network("general", "diffusion", normalization="symmetric"), on_graph),
    "network-connection": (network("connection", "continuous", normalization="none"), on_graph),
    "sheaf-layer": (
        lambda s: nn.SheafLayer(
            nn.LearnedMaps("diagonal", 2, 2, key=key(s)),
            nn.SheafDiffusion(2, 2, activation=jnp.tanh, key=key(s)),
            nonlinearity=nn.Gradient(nn.PLaplacian(3 + s)),
        ),
        on_signal,
    ),
    "graph": (graph, of_graph),
    "graph-batch": (
        lambda s: nn.Graph.batch([graph(s).with_connection(2)] * 2, num_nodes=9, num_edges=9),
        lambda g: np.append(of_graph(g), g.transports),
    ),
    "node-fit": (node_fit, lambda fit: np.append(on_graph(fit.model), fit.history["train_loss"])),
    "training-state": (training_state, of_leaves),
    "morphism": (morphism, lambda m: m.operator().to_scipy().toarray()),
    "tied": (lambda s: bent(nn.Tied(2, 4, key=key(s)), s), on_vector),
    "untied": (lambda s: bent(nn.Untied(2, 4, jnp.tanh, key=key(s)), s), on_vector),
    "mlp": (lambda s: nn.MLP(2, 4, key=key(s)), on_vector),
    "p-laplacian": (lambda s: nn.PLaplacian(3 + s, smoothing=0.01), on_vector),
    "bounded-confidence": (lambda s: nn.Gradient(nn.BoundedConfidence(1 + s)), on_vector),
    "target-distance": (lambda s: nn.Gradient(nn.TargetDistance(1 + s)), on_vector),
    "gradient-function": (lambda s: nn.Gradient(ellipse), on_vector),
    "lifted-module": (lambda s: nn.LiftedLayer(bent(nn.Tied(2, 4, key=key(s)), s)), on_sheaf),
    "lifted-function": (lambda s: nn.LiftedLayer(jax.nn.relu), on_sheaf),
    "euclidean": (lambda s: finsler.Euclidean(), of_norm),
    "riemannian": (riemannian, of_norm),
    "lp": (lambda s: finsler.Lp(3 + s), of_norm),
    "randers": (randers, of_norm),
    "randers-field": (lambda s: finsler.Randers(0.1 * s + 0.1 * POINTS[:3]), of_norm),
    "function-norm": (lambda s: finsler.Norm.from_function(ellipse), of_norm),
    "function-field": (
        lambda s: finsler.Norm.from_function(ellipse, params=np.arange(1.0, 4.0) + s),
        of_field,
    ),
    "neural-norm": (lambda s: bent(finsler.NeuralNorm(2, 4, key=key(s)), s), of_norm),
    "neural-power": (lambda s: bent(finsler.NeuralNorm(2, 4, power=3, key=key(s)), s), of_norm),
    "learnable-randers": (lambda s: finsler.Learnable(randers(s)), of_norm),
    "learnable-riemannian": (lambda s: finsler.Learnable(riemannian(s)), of_norm),
    "learnable-lp": (lambda s: finsler.Learnable(finsler.Lp(3 + s)), of_norm),
    "finsler-network": (
        lambda s: finsler.Network(bent(finsler.NeuralNorm(2, 4, key=key(s)), s), dt=0.05),
        on_cloud,
    ),
    "finsler-in-time": (
        lambda s: finsler.Network([randers(s), randers(2 * s)], times=[0, 1], scheme="stable"),
        lambda model: model.norm_at(0.5).drift,
    ),
    "sphere": (lambda s: manifolds.Sphere(2), lambda m: m.sample(2)),
    "torus": (lambda s: manifolds.Torus(3, 0.5), lambda m: m.sample(2)),
    "cylinder": (lambda s: manifolds.Cylinder(2, 3), lambda m: m.sample(2)),
    "periodic-square": (lambda s: manifolds.PeriodicSquare(2), lambda m: m.sample(2)),
    "chebyshev": (lambda s: so.Chebyshev(max_stages=32), lambda solver: solver.max_stages),
}
