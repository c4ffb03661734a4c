"""An epoch of sheaf attention in the residual frame, against the same model in PyTorch.

    python benchmarks/sheaf_attention.py [GRAPH ...]

The graphs, the epoch and PyTorch's choice of encoder are those of `sheaf_networks.py`. The stalks
are planes, so PyTorch holds them as complex numbers, and a message is one complex product. It sends
messages by gather and scatter-add, or by a sparse matrix, whichever is faster on that graph.
"""

import argparse
import warnings
from pathlib import Path

import harness
import jax
import numpy as np
import torch
from sheaf_networks import check, fastest_product, parameter, race, random_graph
from torch.nn import functional

import sheafops as so

# Channels and layers: those of `sheafops train --maps attention`, and a wider network.
SIZES, DROPOUT = [(16, 4), (32, 3)], 0.3


def by_scatter(values, z, v, u):
    messages = torch.view_as_real(values[:, None] * z.index_select(0, u))
    return torch.view_as_complex(messages.new_zeros(*z.shape, 2).index_add(0, v, messages))


def by_matrix(values, z, v, u):
    with warnings.catch_warnings(action="ignore"):
        return torch.sparse.mm(torch.sparse_coo_tensor(torch.stack([v, u]), values), z)


class TorchNorm(torch.nn.Module):
    def __init__(self, norm):
        super().__init__()
        self.scale, self.shift = parameter(norm.scale[0]), parameter(norm.shift[0])

    def forward(self, x):
        return functional.batch_norm(x, None, None, self.scale, self.shift, training=True)


class TorchBlock(torch.nn.Module):
    """A copy of one layer and its frame. Arc k runs from u[k] to v[k], and the loops come last."""

    def __init__(self, layer, frame):
        super().__init__()
        self.scores = parameter(layer.maps._scores.weight.reshape(-1, 4))
        self.norm, self.bias = TorchNorm(frame._norm), parameter(frame.bias)
        self.neighbours, self.own = parameter(frame.neighbours), parameter(frame.own)
        self.output = parameter(frame.output)

    def forward(self, x, v, u, send):
        z = self.norm(x)
        scores = z @ self.scores
        here, there = scores.index_select(0, v).T, scores.index_select(0, u).T
        logits = functional.leaky_relu(here[0] + there[1], 0.2)
        largest = logits.new_zeros(len(x)).scatter_reduce(
            0, v, logits.detach(), "amax", include_self=False
        )
        shares = torch.exp(logits - largest[v])
        alpha = shares / shares.new_zeros(len(x)).index_add(0, v, shares).index_select(0, v)
        near, far = torch.tanh(here[2] + there[3]), torch.tanh(there[2] + here[3])
        values = torch.polar(alpha, 2 * (torch.atan(far / 2) - torch.atan(near / 2)))
        heard = send(values, torch.complex(*z.chunk(2, dim=1)), v, u)
        y = torch.addmm(self.bias, torch.cat([heard.real, heard.imag], dim=1), self.neighbours)
        y = functional.dropout(torch.addmm(y, z, self.own).relu(), DROPOUT, self.training)
        return torch.addmm(x, y, self.output)


class TorchNetwork(torch.nn.Module):
    def __init__(self, network, graph, product, send):
        super().__init__()
        self.encoder, self.decoder = (
            torch.nn.ParameterList([parameter(part.weight), parameter(part.bias)])
            for part in (network.encoder, network.decoder)
        )
        self.blocks = torch.nn.ModuleList(map(TorchBlock, network.layers, network.frames))
        self.norm, self.product, self.send = TorchNorm(network._last_norm), product, send
        tails, heads = torch.tensor(np.array(graph.complex.edges)).long().T
        nodes = torch.arange(graph.complex.num_cells(0))
        self.v, self.u = torch.cat([tails, heads, nodes]), torch.cat([heads, tails, nodes])

    def forward(self):
        x = self.product(self.encoder[0]) + self.encoder[1]
        for block in self.blocks:
            x = block(x, self.v, self.u, self.send)
        return self.norm(x) @ self.decoder[0] + self.decoder[1]


def compare(data, name, channels, layers):
    key, graph = jax.random.key(0), data.graph
    options = {"maps": "attention", "update": "average", "frame": "residual", "stalk": 2}
    options |= {"channels": channels, "layers": layers, "dropout": DROPOUT}
    network = so.nn.GraphNetwork(graph.num_features, data.num_classes, **options, key=key)
    _, product = fastest_product(graph)
    twins = [TorchNetwork(network, graph, product, send) for send in (by_scatter, by_matrix)]
    check(network, twins[0], graph, 1e-2)  # Rounding tips a few ReLUs, and so their slopes.
    twin, ours, theirs = race(network, twins, data)
    against = f"PyTorch {torch.__version__}, {twin.send.__name__.replace('_', ' ')}"
    work = f"Epoch on {name}, sheaf attention, {layers} layers of {channels} channels"
    harness.report(work, against, ours, theirs, at_least=4)


def main(paths=(), nodes=7600):
    for path in paths or [None]:
        data = random_graph(nodes) if path is None else so.io.read_graph(path, splits=1)
        for size in SIZES:
            compare(data, "a random graph" if path is None else Path(path).stem, *size)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="*", metavar="GRAPH")
    main(parser.parse_args().graphs)
