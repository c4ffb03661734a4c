"""An epoch of Neural Sheaf Diffusion, against the same model written the usual way in PyTorch.

    python benchmarks/sheaf_networks.py [GRAPH ...]

Each GRAPH is one that `sheafops train` reads, such as the Film folder; with none, a random graph of
Film's size is used. An epoch is a step of Adam with dropout and then a validation pass. The
PyTorch model assembles the sparse Laplacian and multiplies by gather and scatter-add. Its encoder
takes the features in whichever form is fastest for it on that graph: dense, COO, CSR, or as bags of
embeddings. Both models start from the same weights, and must agree before they are timed.
"""

import argparse
import functools
import warnings
from pathlib import Path

import equinox as eqx
import harness
import jax
import numpy as np
import scipy.sparse
import torch
from torch.nn import functional

import sheafops as so

STALK, LAYERS, CHANNELS, DROPOUT, EPOCHS = 3, 2, 32, 0.5, 50


def parameter(array):
    return torch.nn.Parameter(torch.tensor(np.array(array)))


class TorchLayer(torch.nn.Module):
    """A copy of one of our layers. Arc k of 2m runs from v[k] to u[k]; arc k ± m reverses it."""

    def __init__(self, layer, first):
        super().__init__()
        maps, update = layer.maps, layer.update
        self.kind, self.first = maps.kind, first
        self.weight = parameter(maps.weight.reshape(2 * STALK * CHANNELS, -1))
        self.gate = None if maps.gate is None else parameter(maps.gate.reshape(-1, 1))
        self.left, self.right = parameter(update.mixing.left), parameter(update.mixing.right)
        self.epsilon = parameter(update.epsilon)

    def blocks(self, x, v, u):
        """The normalised Laplacian's blocks: on the diagonal, and for each arc."""
        pairs = torch.cat([x.index_select(0, v), x.index_select(0, u)], dim=1)
        theta, m = torch.tanh(pairs @ self.weight), len(v) // 2
        if self.kind == "diagonal":
            degrees = theta.new_zeros(len(x), STALK).index_add(0, v, theta**2)
            root = (degrees + 1).rsqrt()
            return degrees * root**2, -root[v] * theta * theta.roll(m, 0) * root[u]
        if self.kind == "general":
            maps = theta.view(-1, STALK, STALK)
            degrees = maps.new_zeros(len(x), STALK, STALK).index_add(0, v, maps.mT @ maps)
            # The usual jitter, in training, keeps the derivative of eigh finite.
            jitter = 1e-3 * self.training * torch.rand(STALK)
            values, vectors = torch.linalg.eigh(degrees + torch.diag(1 + jitter))
            root = (vectors * values.rsqrt()[:, None]) @ vectors.mT
            return root @ degrees @ root, -root[v] @ maps.mT @ maps.roll(m, 0) @ root[u]
        maps, gates = householder(theta), torch.sigmoid(pairs @ self.gate)
        weights = (gates * gates.roll(m, 0)) ** 2
        degrees = weights.new_zeros(len(x), 1).index_add(0, v, weights)
        root = (degrees + 1).rsqrt()
        between = -(root[v] * weights * root[u])[:, None] * (maps.mT @ maps.roll(m, 0))
        return (degrees * root**2).expand(-1, STALK), between

    def forward(self, x, v, u, indices):
        seen = x if self.first else functional.dropout(x, DROPOUT, self.training)
        values = torch.cat([blocks.reshape(-1) for blocks in self.blocks(seen, v, u)])
        y = functional.dropout(x, DROPOUT, self.training).view(-1, STALK, CHANNELS)
        y = (y.mT.reshape(-1, STALK) @ self.left.T).view(-1, CHANNELS, STALK).mT
        y = y.reshape(-1, CHANNELS) @ self.right
        rows, columns = indices
        y = torch.zeros_like(y).index_add(0, rows, values[:, None] * y.index_select(0, columns))
        kept = (1 + torch.tanh(self.epsilon)).repeat_interleave(CHANNELS)
        return kept * x - functional.elu(y).view_as(x)


def householder(theta):
    columns = torch.eye(STALK).repeat(len(theta), 1, 1)
    columns[:, *torch.tril_indices(STALK, STALK, -1)] = theta
    product = torch.eye(STALK).expand_as(columns)
    for k in reversed(range(STALK)):
        v = columns[:, :, k : k + 1]
        product = product - 2 * v / (v * v).sum(1, keepdim=True) * (v * product).sum(
            1, keepdim=True
        )
    return product


def feature_products(graph):
    """PyTorch's ways to multiply the features by a matrix of weights."""
    dense = torch.tensor(np.array(graph.features))
    with warnings.catch_warnings(action="ignore"):  # PyTorch calls its CSR tensors a beta.
        rows, transposed = dense.to_sparse_csr(), dense.T.contiguous().to_sparse_csr()

    class Product(torch.autograd.Function):
        """It keeps the transpose, as we do, where autograd would build it at each step."""

        forward = staticmethod(lambda _, weight: rows @ weight)
        backward = staticmethod(lambda _, gradient: transposed @ gradient)

    bags = {"offsets": rows.crow_indices()[:-1], "per_sample_weights": rows.values(), "mode": "sum"}
    return {
        "dense": dense.matmul,
        "COO": functools.partial(torch.sparse.mm, dense.to_sparse()),
        "CSR": Product.apply,
        "bagged": functools.partial(functional.embedding_bag, rows.col_indices(), **bags),
    }


def fastest_product(graph):
    """The name and the function of the product that takes least time for its part in an epoch."""
    products = feature_products(graph)
    weight = torch.randn(graph.num_features, STALK * CHANNELS, requires_grad=True)
    gradient = torch.randn(graph.complex.num_cells(0), STALK * CHANNELS)

    def epoch(product):
        (change,) = torch.autograd.grad(product(weight), weight, gradient)
        with torch.no_grad():
            return torch.cat([product(weight), change]).numpy()

    for product in products.values():
        harness.agree(epoch(product), epoch(products["dense"]))
    times = harness.race(*(functools.partial(epoch, p) for p in products.values()), rounds=5)
    return list(products.items())[np.argmin(times)]


class TorchNetwork(torch.nn.Module):
    def __init__(self, network, graph, product):
        super().__init__()
        self.encoder, self.decoder = (
            torch.nn.ParameterList([parameter(part.weight), parameter(part.bias)])
            for part in (network.encoder, network.decoder)
        )
        self.layers = torch.nn.ModuleList(
            TorchLayer(layer, depth == 0) for depth, layer in enumerate(network.layers)
        )
        self.product = product
        tails, heads = torch.tensor(np.array(graph.complex.edges)).long().T
        self.v, self.u = torch.cat([tails, heads]), torch.cat([heads, tails])
        nodes, kind = torch.arange(graph.complex.num_cells(0)), self.layers[0].kind
        on = entries(nodes, nodes, full=kind == "general")
        self.indices = torch.cat([on, entries(self.v, self.u, full=kind != "diagonal")], dim=1)

    def forward(self):
        x = functional.elu(self.product(self.encoder[0]) + self.encoder[1])
        x = functional.dropout(x, DROPOUT, self.training)
        for layer in self.layers:
            x = layer(x, self.v, self.u, self.indices)
        return x @ self.decoder[0] + self.decoder[1]


def entries(rows, columns, full):
    """The row and column of each number in full or diagonal blocks at these places."""
    side = torch.arange(STALK)
    i, j = (side.repeat_interleave(STALK), side.repeat(STALK)) if full else (side, side)
    return torch.stack([rows[:, None] * STALK + i, columns[:, None] * STALK + j]).flatten(1)


def torch_epoch(twin, data):
    optimizer = torch.optim.Adam(twin.parameters(), lr=0.01, weight_decay=5e-4)
    labels = torch.tensor(data.labels).long()
    train, validation = torch.tensor(data.train[0]), torch.tensor(data.validation[0])

    def epoch():
        optimizer.zero_grad()
        functional.cross_entropy(twin.train()()[train], labels[train]).backward()
        optimizer.step()
        with torch.no_grad():
            return functional.cross_entropy(twin.eval()()[validation], labels[validation]).item()

    return epoch


def check(network, twin, graph, slope_tolerance=1e-3):
    """The two models have the same logits, and the same gradient in the encoder."""
    logits = twin.eval()()
    (logits**2).sum().backward()

    def size(network, graph):
        ours = network(graph)
        return (ours**2).sum(), ours

    gradient, ours = eqx.filter_jit(eqx.filter_grad(size, has_aux=True))(network, graph)
    harness.agree(ours, logits.detach())
    if torch.isfinite(twin.encoder[0].grad).all():  # Not so at a repeated eigenvalue.
        harness.agree(gradient.encoder.weight, twin.encoder[0].grad, slope_tolerance)


def race(network, twins, data):
    """The fastest twin, and the seconds of our epoch and of its. Ours includes starting a fit."""
    options = {"learning_rate": 0.01, "epochs": EPOCHS, "key": jax.random.key(0)}
    ours, *theirs = harness.race(
        lambda: so.nn.fit_nodes(network, data, **options).epoch,
        *(torch_epoch(twin, data) for twin in twins),
        rounds=5,
        seconds=0.5,
    )
    return twins[np.argmin(theirs)], ours / EPOCHS, min(theirs)


def random_graph(nodes):
    data = so.nn.homophily_graph(nodes, homophily=0.2, num_classes=5, degree=7, splits=1)
    words = scipy.sparse.random_array((nodes, 932), density=0.006, rng=0)
    return data.with_graph(so.nn.Graph(data.graph.complex, words))


def compare(data, name, maps, form, product):
    key = jax.random.key(0)
    sizes = {"stalk": STALK, "layers": LAYERS, "channels": CHANNELS, "dropout": DROPOUT}
    features = data.graph.num_features
    network = so.nn.GraphNetwork(features, data.num_classes, maps=maps, **sizes, key=key)
    twin = TorchNetwork(network, data.graph, product)
    check(network, twin, data.graph)
    _, ours, theirs = race(network, [twin], data)
    work = f"Epoch on {name}, {maps} maps"
    against = f"PyTorch {torch.__version__}, {form} features"
    harness.report(work, against, ours, theirs, at_least=4)


def main(paths=(), nodes=7600):
    for path in paths or [None]:
        data = random_graph(nodes) if path is None else so.io.read_graph(path, splits=1)
        data = data.with_graph(data.graph.normalized())
        name = (
            f"{'a random graph' if path is None else Path(path).stem} ({len(data.labels):,} nodes)"
        )
        form, product = fastest_product(data.graph)
        for maps in ("diagonal", "householder", "general"):
            compare(data, name, maps, form, product)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="*", metavar="GRAPH")
    main(parser.parse_args().graphs)
