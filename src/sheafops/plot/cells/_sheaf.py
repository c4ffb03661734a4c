"""A small sheaf, with every stalk and map written out."""

from typing import TYPE_CHECKING

import numpy as np

from sheafops.plot._style import MUTED, TINTS, axes, number, shorten, write
from sheafops.plot.cells._layout import STEPS, Layout, Positions, lay_out, require_drawable
from sheafops.sheaves import Cosheaf, Sheaf
from sheafops.sheaves.internal import incidence_maps
from sheafops.topology.internal import level_of, nodes_of_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

MAX_CELLS = 50
# A matrix with more rows or columns than this shows only its shape.
_MAX_SIDE = 4
_MARGIN = 0.2
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def sheaf(F: Sheaf | Cosheaf, *, positions: Positions = None, ax: "Axes | None" = None) -> "Axes":
    """Draw each cell's stalk, and each restriction map as an arrow with its matrix.

    A cosheaf's arrows run the other way, with its extension maps. A matrix larger than 4×4 shows
    only its shape.

    Args:
        F: A sheaf or cosheaf with at most 50 cells, of dimension at most 2.
        positions: The place of each node, of shape (n, 2) or as a dict by label. By default they
            are laid out automatically.
        ax: Where to draw. By default a new figure, large enough for the matrices.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import sheafops as so
        >>> F = so.Sheaf.from_edge_maps(so.CellComplex.from_edges([(0, 1)]), [2.0], [3.0])
        >>> ax = so.plot.sheaf(F, ax=Figure().subplots())
        >>> [text.get_text() for text in ax.texts[-2:]]
        ['[2]', '[3]']
    """
    require_drawable(F)
    K, dual = F.complex, isinstance(F, Cosheaf)
    cells = sum(K.num_cells(k) for k in range(K.dim + 1))
    if cells > MAX_CELLS or K.dim > 2:
        raise ValueError(
            f"only a sheaf of up to {MAX_CELLS} cells and 2 dimensions can be written out, not one "
            f"of {cells} and {K.dim}; draw plot.blocks(F.laplacian()) instead"
        )
    base = F.dual if isinstance(F, Cosheaf) else F
    maps = [[m.T if dual else m for m in incidence_maps(base, k)] for k in range(K.dim)]
    texts = [[_matrix_text(matrix) for matrix in level] for level in maps]
    widest = max((len(text.split("\n")[0]) for level in texts for text in level), default=0)
    layout = lay_out(K, positions)
    per_edge = (2.1 + 0.16 * widest) * (1.3 if K.dim == 2 else 1.0)
    ax = axes(ax, layout.inches(per_edge, _MARGIN, 14.0))
    layout.frame(ax, _MARGIN)
    room = 72 / ax.figure.dpi * min(ax.bbox.size / np.ptp(layout.bounds(_MARGIN), axis=0))
    size = float(np.clip(10.5 * room * layout.unit / (0.9 * 72 * per_edge), 6.0, 11.0))

    places, paths = _geometry(ax, base, layout)
    stalks = [_draw_stalks(ax, base, k, places[k], size) for k in range(K.dim + 1)]
    for k in range(K.dim):
        level = level_of(K, k + 1)
        uppers = np.repeat(np.arange(K.num_cells(k + 1)), np.diff(level.offsets))
        for face, cell, path in zip(level.faces, uppers, paths[k], strict=True):
            step = -1 if dual else 1
            source, target = [stalks[k][face], stalks[k + 1][cell]][::step]
            _draw_arrow(ax, source, target, path[::step])
    for level_texts, level_paths in zip(texts, paths, strict=True):
        for text, path in zip(level_texts, level_paths, strict=True):
            box = {"boxstyle": "square,pad=0.1", "facecolor": "white", "edgecolor": "none"}
            font = {"family": "DejaVu Sans Mono", "size": 0.9 * size, "linespacing": 1.0}
            write(ax, path[1], text, bbox=box, zorder=4, **font)
    return ax


def _matrix_text(matrix: np.ndarray) -> str:
    if not matrix.size:
        return "0"
    if max(matrix.shape) > _MAX_SIDE:
        return "[{}×{}]".format(*matrix.shape)
    matrix = np.where(np.abs(matrix) < 1e-6 * np.abs(matrix).max(), 0, matrix)
    columns = [[number(x, 2 if abs(x) < 1 else 3) for x in column] for column in matrix.T]
    columns = [[entry.rjust(max(map(len, column))) for entry in column] for column in columns]
    brackets = ["[]"] if len(matrix) == 1 else ["⎡⎤", *["⎢⎥"] * (len(matrix) - 2), "⎣⎦"]
    rows = zip(brackets, zip(*columns, strict=True), strict=True)
    return "\n".join(pair[0] + " ".join(row) + pair[1] for pair, row in rows)


def _geometry(ax: "Axes", F: Sheaf, layout: Layout) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Tint the 2-cells. Return each cell's place, and each incidence's start, middle and end."""
    half = STEPS // 2
    places = [layout.nodes, layout.edges[:, half]]
    paths = [layout.edges[:, [0, half // 2, half, -1, -1 - half // 2, half]].reshape(-1, 3, 2)]
    if F.complex.dim == 2:
        level = level_of(F.complex, 2)
        corners = np.split(layout.nodes[level.corners], level.offsets[1:])[:-1]
        for polygon in corners:
            ax.fill(*polygon.T, color=TINTS[2][0], alpha=0.4, linewidth=0)
        places.append(np.reshape([polygon.mean(axis=0) for polygon in corners], (-1, 2)))
        starts, ends = places[1][level.faces], places[2].repeat(np.diff(level.offsets), axis=0)
        paths.append(np.stack([starts, 0.55 * starts + 0.45 * ends, ends], axis=1))
    return places, paths


def _draw_stalks(ax: "Axes", F: Sheaf, k: int, places: np.ndarray, size: float) -> list["Text"]:
    fill, outline = TINTS[k]
    shape = "circle,pad=0.35" if k == 0 else "round,pad=0.3"
    box = {"boxstyle": shape, "facecolor": fill, "edgecolor": outline, "linewidth": 1.2}
    cells = [(label,) for label in F.complex.labels] if k == 0 else nodes_of_cells(F.complex, k)
    texts = []
    for cell, dim, place in zip(cells, F.cochains(k).stalk_sizes, places, strict=True):
        name = ("→" if k == 1 else " ").join(shorten(node, 8) for node in cell)
        stalk = {0: "0", 1: "ℝ"}.get(dim, "ℝ" + str(dim).translate(_SUPERSCRIPTS))
        texts.append(write(ax, place, f"{name}\n{stalk}", size=size, bbox=box, zorder=3))
    return texts


def _draw_arrow(ax: "Axes", source: "Text", target: "Text", path: np.ndarray) -> None:
    """An arc through the three points of `path`, from the edge of one stalk to the other's."""
    start, middle, end = path @ [1, 1j]
    bend = -2 * ((middle - start) / (end - start)).imag if end != start else 0.0
    style = {"arrowstyle": "-|>", "color": MUTED, "connectionstyle": f"arc3,rad={bend}"}
    clips = {"patchA": source.get_bbox_patch(), "patchB": target.get_bbox_patch()}
    # A stalk's box takes its place as it is drawn, so the arrow has to be drawn after it.
    arrow = ax.annotate("", path[2], path[0], arrowprops=style | clips, zorder=3.5)
    arrow.set_in_layout(False)
