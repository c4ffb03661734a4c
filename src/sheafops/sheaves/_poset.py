"""A sheaf on a partially ordered set, as one on its order complex."""

import itertools
import math
from collections.abc import Hashable, Mapping

import networkx as nx
import numpy as np

from sheafops._base.host import Numbers, array_module, is_concrete, offsets_of, real_array
from sheafops.operators.internal import Stalks
from sheafops.sheaves._map_input import Structure
from sheafops.topology import CellComplex
from sheafops.topology.internal import level_of

_MOST_CHAINS = 2_000_000
_TOLERANCE = math.sqrt(np.finfo(np.float32).eps) / 10

# For each element, the map to it from each element below it.
Below = dict[Hashable, dict[Hashable, Numbers]]


def read_poset(maps: object) -> tuple[CellComplex, Structure]:
    order, is_scalar = _read_order(maps)
    below = _composites(order)
    complex = CellComplex.from_simplices(_longest_chains(order, below))
    return complex, _on_chains(complex, order, below, is_scalar)


def _read_order(maps: object) -> tuple[nx.DiGraph, bool]:
    """The relations with their matrices, and the elements with the sizes of their stalks."""
    if not isinstance(maps, Mapping) or not maps:
        raise ValueError("a poset's maps must be a dict {(a, b): matrix} of relations a < b")
    order, is_scalar = nx.DiGraph(), True
    for key, given in maps.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise ValueError(f"a map is named by a pair (a, b) with a < b, not by {key!r}")
        matrix = real_array(given, f"the map {key!r}", or_complex=True)
        if matrix.ndim > 2:
            raise ValueError(f"the map {key!r} must be a matrix, not of shape {matrix.shape}")
        is_scalar &= matrix.ndim == 0
        matrix = matrix if matrix.ndim == 2 else matrix.reshape(1, -1)
        order.add_edge(*key, matrix=matrix)
        for element, size in zip(key, matrix.shape[::-1], strict=True):
            if (known := order.nodes[element].setdefault("size", size)) != size:
                raise ValueError(
                    f"the map {key!r} gives the stalk at {element!r} dimension {size}, but "
                    f"elsewhere it has dimension {known}; the matrix of (a, b) has a row for each "
                    "coordinate at b and a column for each at a"
                )
    if not nx.is_directed_acyclic_graph(order):
        circle = [repr(edge[0]) for edge in nx.find_cycle(order)]
        raise ValueError(f"the relations are no partial order: {' < '.join(circle + circle[:1])}")
    return order, is_scalar


def _composites(order: nx.DiGraph) -> Below:
    below: Below = {}
    for c in nx.topological_sort(order):
        below[c] = {b: order.edges[b, c]["matrix"] for b in order.predecessors(c)}
        for b, last in list(below[c].items()):
            for a, first in below[b].items():
                _require_agreement(below[c].setdefault(a, last @ first), last, first, (a, b, c))
    return below


def _require_agreement(known: Numbers, last: Numbers, first: Numbers, way: tuple) -> None:
    if not is_concrete(known, last, first):
        return
    error, scale = np.linalg.norm(known - last @ first), np.linalg.norm(abs(last) @ abs(first))
    if error > _TOLERANCE * (scale + np.linalg.norm(known)):
        a, b, c = way
        raise ValueError(
            f"the maps do not commute: from {a!r} to {c!r}, the way through {b!r} differs from "
            f"another by {error:.3g}"
        )


def _longest_chains(order: nx.DiGraph, below: Below) -> list[list[Hashable]]:
    counts: dict[Hashable, int] = {}
    for b, lower in below.items():
        counts[b] = 1 + sum(counts[a] for a in lower)
    if (total := sum(counts.values())) > _MOST_CHAINS:
        raise ValueError(
            f"the poset has {total:,} chains, over the limit of {_MOST_CHAINS:,} for its order "
            "complex; for its sections alone, give the relations to Sheaf.from_maps on a graph"
        )
    covers, chains = nx.transitive_reduction(order), {}
    for b in below:
        chains[b] = [[*chain, b] for a in covers.predecessors(b) for chain in chains[a]] or [[b]]
    return [chain for b in below if not order.out_degree(b) for chain in chains[b]]


def _on_chains(complex: CellComplex, order: nx.DiGraph, below: Below, is_scalar: bool) -> Structure:
    """Each map is one of the poset's, from a face's greatest element to its cell's."""
    labels, n = complex.labels, complex.num_cells(0)
    row = {label: i for i, label in enumerate(labels)}
    sizes = np.array([order.nodes[label]["size"] for label in labels])
    table = {row[a] * n + row[b]: R for b, lower in below.items() for a, R in lower.items()}
    table |= {i * n + i: np.eye(size, dtype=np.float32) for i, size in enumerate(sizes)}
    keys = np.array(sorted(table))
    numbers = array_module(table).concatenate([table[key].ravel() for key in keys])
    starts = offsets_of(sizes[keys // n] * sizes[keys % n])
    height = np.array([len(below[label]) for label in labels])
    tops, maps = [np.arange(n)], []
    for k in range(complex.dim):
        level = level_of(complex, k + 1)
        corners = level.corners.reshape(-1, k + 2)
        tops.append(corners[np.arange(len(corners)), height[corners].argmax(axis=1)])
        at = np.searchsorted(keys, tops[k][level.faces].astype(int) * n + tops[-1].repeat(k + 2))
        areas = np.diff(starts)[at]
        maps.append(
            numbers[np.repeat(starts[at] - offsets_of(areas)[:-1], areas) + np.arange(areas.sum())]
        )
    stalks = [Stalks(len(top), ()) if is_scalar else Stalks.of_sizes(sizes[top]) for top in tops]
    for k, (source, target) in enumerate(itertools.pairwise(stalks)):
        if source.shape and target.shape:
            maps[k] = maps[k].reshape(target.count * (k + 2), *target.shape, *source.shape)
    return tuple(stalks), tuple(maps)
