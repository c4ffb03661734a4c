"""Where the nodes and edges of a complex go on the page."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import networkx as nx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path

from sheafops.plot._style import real
from sheafops.sheaves import Cosheaf, Sheaf
from sheafops.sheaves.internal import require_sheaf
from sheafops.topology import CellComplex

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Positions = ArrayLike | Mapping[Hashable, ArrayLike] | None

# The most nodes that are placed automatically; the time grows with their square.
MAX_PLACED = 500
# The number of points along each edge. It is odd, so that one is the middle.
STEPS = 25


class Layout(NamedTuple):
    nodes: Float[np.ndarray, "n 2"]
    edges: Float[np.ndarray, "m steps 2"]
    """From tail to head. Loops and parallel edges curve."""
    unit: float
    """The length of a typical edge."""

    def bounds(self, margin: float) -> Float[np.ndarray, "2 2"]:
        points = np.concatenate([self.nodes, self.edges.reshape(-1, 2)])
        pad = margin * self.unit
        return np.stack([points.min(axis=0) - pad, points.max(axis=0) + pad])

    def inches(self, per_edge: float, margin: float, most: float) -> tuple[float, float]:
        """The size of a figure that gives each edge room."""
        sides = np.ptp(self.bounds(margin), axis=0) * per_edge / self.unit
        width, height = np.maximum(sides * min(1.0, most / sides.max()), 2.0)
        return float(width), float(height)

    def frame(self, ax: "Axes", margin: float) -> None:
        x, y = self.bounds(margin).T
        ax.set(xlim=x, ylim=y, aspect="equal")
        ax.set_axis_off()


def require_drawable(sheaf: Sheaf | Cosheaf) -> None:
    require_sheaf(sheaf, "a picture")
    if not sheaf.complex.num_cells(0):
        raise ValueError("the complex has no nodes, so there is nothing to draw; give it some")


def lay_out(complex: CellComplex, positions: Positions) -> Layout:
    ends = np.asarray(complex.edges)
    nodes = _place(complex.num_cells(0), ends) if positions is None else _read(complex, positions)
    lengths = np.linalg.norm(nodes[ends[:, 1]] - nodes[ends[:, 0]], axis=1)
    spacing = np.ptp(nodes, axis=0).max() / np.sqrt(len(nodes)) or 1.0
    unit = float(np.median(lengths[lengths > 0]) if lengths.any() else spacing)
    return Layout(nodes, _curves(nodes, ends, unit), unit)


def _read(complex: CellComplex, positions: object) -> np.ndarray:
    if isinstance(positions, Mapping):
        if missing := [label for label in complex.labels if label not in positions]:
            raise ValueError(f"positions lacks the node {missing[0]!r}; place every node")
        positions = [positions[label] for label in complex.labels]
    nodes, count = real(positions, "positions"), complex.num_cells(0)
    if nodes.shape != (count, 2) or not np.isfinite(nodes).all():
        raise ValueError(
            f"positions must be finite and of shape ({count}, 2), or a dict by node; "
            f"got shape {nodes.shape}"
        )
    return nodes


def _place(count: int, ends: np.ndarray) -> np.ndarray:
    """Each connected part on its own, packed in rows."""
    if count > MAX_PLACED:
        raise ValueError(
            f"at most {MAX_PLACED} nodes are placed for you, not {count}; give positions"
        )
    graph = nx.empty_graph(count)
    graph.add_edges_from(ends[ends[:, 0] != ends[:, 1]].tolist())
    parts = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    shapes = [_place_part(graph.subgraph(part), part) for part in parts]
    boxes = np.array([np.ptp(shape, axis=0) + 0.8 for shape in shapes])
    width = max(boxes[:, 0].max(), 2 * np.sqrt(boxes.prod(axis=1).sum()))
    nodes, x, top, height = np.zeros((count, 2)), 0.0, 0.0, 0.0
    for part, shape, box in zip(parts, shapes, boxes, strict=True):
        if x + box[0] > width:
            x, top, height = 0.0, top - height, 0.0
        nodes[part] = shape - [shape[:, 0].min(), shape[:, 1].max()] + [x, top]
        x, height = x + box[0], max(height, box[1])
    return nodes


def _place_part(graph: nx.Graph, part: list[int]) -> np.ndarray:
    """With edges about 1 long, and its two farthest nodes level."""
    if len(part) <= 2:
        return np.eye(len(part), 2, -1)
    hops = shortest_path(nx.to_scipy_sparse_array(graph, part), unweighted=True)
    # Kamada and Kawai's method has local minima, so a small graph gets several starts.
    tries = 4 if len(part) <= 30 else 0
    starts = [None, *(nx.random_layout(graph, seed=seed) for seed in range(tries))]
    layouts = [nx.kamada_kawai_layout(graph, pos=start) for start in starts]
    options = [np.array([complex(*layout[node]) for node in part]) for layout in layouts]
    stretches = [np.abs(z[:, None] - z)[hops > 0] / hops[hops > 0] for z in options]
    best = np.argmin([round(s.std() / s.mean(), 3) for s in stretches])
    z = options[best] / stretches[best].mean()
    spans = z[None, :] - z[:, None]
    longest = spans.flat[np.argmax(np.abs(spans) >= 0.99 * np.abs(spans).max())]
    z = (z - z[0]) * abs(longest) / longest
    return np.stack([z.real, z.imag * (1 if z.imag.sum() >= 0 else -1)], axis=1)


def _curves(nodes: np.ndarray, ends: np.ndarray, unit: float) -> np.ndarray:
    z, t = nodes @ [1, 1j], np.linspace(0, 1, STEPS)
    tail, head = z[ends[:, 0], None], z[ends[:, 1], None]
    keys = np.sort(ends).astype(np.int64) @ [len(nodes), 1]
    _, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    order, rank = np.argsort(group, kind="stable"), np.zeros(len(ends))
    rank[order] = np.arange(len(ends)) - (np.cumsum(sizes) - sizes)[group[order]]
    fan = (rank - (sizes[group] - 1) / 2) * np.minimum(1, 3 / sizes[group])
    bend = 0.4 * fan * np.sign(ends[:, 1] - ends[:, 0])
    curves = tail + (head - tail) * (t + 4j * bend[:, None] * t * (1 - t))

    # A loop is a petal that points away from its node's neighbours.
    loops, pull = ends[:, 0] == ends[:, 1], np.zeros(len(nodes), complex)
    heading = np.exp(1j * np.angle(head - tail))[~loops, 0]
    np.add.at(pull, ends[~loops].T.ravel(), np.concatenate([heading, -heading]))
    away = np.where(np.abs(pull) > 0.1, np.angle(-pull), np.pi / 2)[ends[loops, 0]]
    angles = (away + 1.7 * fan[loops])[:, None] + 1.9 * (t - 0.5)
    curves[loops] = tail[loops] + 0.55 * unit * np.sin(np.pi * t) * np.exp(1j * angles)
    return np.stack([curves.real, curves.imag], axis=-1)
