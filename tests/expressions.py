"""Whole expressions drawn at random, each beside its meaning in dense NumPy.

A drawn expression is a pair of functions of one vector θ of parameters. `build(θ)` makes the
operator afresh, so its parts are freed as it goes, and `value(θ, x)` works on flat cochains in
float64. The second is analytic, so a complex step gives its derivatives to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import sheafops as so

PARAMETERS = 4


class Drawn(NamedTuple):
    build: Callable
    value: Callable


def draw_edges(rng):
    """Either a complete graph, or several components with a loop, a repeat and a lone node."""
    if rng.random() < 0.2:
        return np.argwhere(np.tri(6, k=-1)), 6
    sizes = rng.integers(3, 6, size=rng.integers(1, 4))
    parts = [
        start + rng.integers(size, size=(rng.integers(size, 4 * size), 2))
        for start, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True)
    ]
    edges = np.concatenate([*parts, parts[0][:1], [[0, 0]]])
    return rng.permutation(sizes.sum() + 1)[edges], sizes.sum() + 1


def bend(v, gain):
    return v + gain * jnp.sin(v)


class Drawer:
    """Expressions on one sheaf, whose stalks have the `sizes` of nodes and of edges."""

    def __init__(self, rng):
        self.rng, self.seen = rng, {0: [], 1: []}
        self.edges, n = draw_edges(rng)
        self.counts, self.sizes = (n, len(self.edges)), rng.integers(1, 4, size=2)
        self.K = so.CellComplex.from_edges(self.edges, n)
        if rng.random() < 0.3:
            self.sizes[1] = self.sizes[0]
            self.F = so.Sheaf.constant(self.K, int(self.sizes[0]))
            maps = np.tile(np.eye(self.sizes[0]), (2, len(self.edges), 1, 1))
        else:
            maps = rng.normal(size=(2, len(self.edges), *self.sizes[::-1])) / 2
            self.F = so.Sheaf.from_edge_maps(self.K, *maps)
        weights = {k: rng.uniform(0.5, 2, self.counts[k]) for k in (0, 1) if rng.random() < 0.5}
        self.F = self.F.with_weights(weights)
        self.weights = [
            np.repeat(weights.get(k, np.ones(self.counts[k])), self.sizes[k]) for k in (0, 1)
        ]
        tail, head = np.eye(n)[self.edges.T]
        d = np.einsum("en,epq->epnq", head, maps[1]) - np.einsum("en,epq->epnq", tail, maps[0])
        self.d = d.reshape(len(self.weights[1]), -1)

    def adjoint(self, matrix, source, target):
        return matrix.T * self.weights[target] / self.weights[source][:, None]

    def expression(self, k=0, depth=3, linear=False):
        """A map from k-cochains to k-cochains. Runs δ∘(…)∘d are the commonest part."""
        kinds = ["cellwise"] + ["sum", "product", "scaled", "transposed"] * (depth > 0)
        kinds += ["run"] * 5 * (k == 0) + ["sum"] * 2 * (k == 1 and depth > 0)
        kinds += ["lift"] * (not linear) + ["again"] * bool(self.seen[k])
        drawn = getattr(self, self.rng.choice(kinds))(k, depth - 1, linear)
        if linear:
            self.seen[k].append(drawn)
        return drawn

    def again(self, k, depth, linear):
        return self.seen[k][self.rng.integers(len(self.seen[k]))]

    def cellwise(self, k, depth, linear):
        n, q = self.counts[k], self.sizes[k]
        given = self.rng.normal(size=[(n,), (q, q), (n, q, q)][self.rng.integers(3)])
        blocks = given[:, None, None] * np.eye(q) if given.ndim == 1 else given * np.ones((n, 1, 1))
        matrix = np.einsum("ab,apq->apbq", np.eye(n), blocks).reshape(n * q, -1)
        op = so.stalkwise(given, self.F.cochains(k))
        return Drawn(lambda θ: op, lambda θ, x: matrix @ x)

    def lift(self, k, depth, linear):
        gains, i = self.rng.uniform(size=self.counts[k]), self.rng.integers(PARAMETERS)
        each = np.repeat(gains, self.sizes[k])[:, None]
        return Drawn(
            lambda θ: so.lift(bend, self.F.cochains(k), params=θ[i] * gains),
            lambda θ, x: x + θ[i] * each * np.sin(x),
        )

    def scaled(self, k, depth, linear):
        a, i = self.expression(k, depth, linear), self.rng.integers(PARAMETERS)
        return Drawn(lambda θ: θ[i] * a.build(θ), lambda θ, x: θ[i] * a.value(θ, x))

    def sum(self, k, depth, linear):
        terms = [self.expression(k, depth, linear) for _ in range(self.rng.integers(2, 4))]
        return total(terms)

    def product(self, k, depth, linear):
        a, b = (self.expression(k, depth, linear) for _ in range(2))
        return Drawn(lambda θ: a.build(θ) @ b.build(θ), lambda θ, x: a.value(θ, b.value(θ, x)))

    def adjoint_of(self, a, k):
        eye = np.eye(len(self.weights[k]))
        return Drawn(lambda θ: a.build(θ).T, lambda θ, x: self.adjoint(a.value(θ, eye), k, k) @ x)

    def run(self, k, depth, linear):
        a = self.expression(1, max(depth, 1), linear or self.rng.random() < 0.8)
        delta = self.adjoint(self.d, 0, 1)
        return Drawn(
            lambda θ: self.F.delta() @ a.build(θ) @ self.F.d(),
            lambda θ, x: delta @ a.value(θ, self.d @ x),
        )

    def transposed(self, k, depth, linear):
        return self.adjoint_of(self.expression(k, depth, linear=True), k)


def total(terms):
    return Drawn(
        lambda θ: sum(term.build(θ) for term in terms),
        lambda θ, x: sum(term.value(θ, x) for term in terms),
    )


def draw(seed):
    """A drawer, and a sum of several of its expressions on nodes."""
    drawer = Drawer(np.random.default_rng(seed))
    return drawer, total([drawer.expression(depth=2) for _ in range(3)])
