"""An operator as spaces and arrows."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from sheafops.operators import Operator
from sheafops.operators.internal import outline
from sheafops.plot._style import INK, MUTED, TINTS, axes, shorten, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

MAX_FACTORS = 40
_COLUMNS, _WRAP = 5, 36


def diagram(L: Operator, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a composition as a path of arrows through its spaces, in the order that they act.

    A long path turns back on itself, so that a Laplacian's two halves face each other. Spaces of
    one sheaf share a tint. A fused operator is drawn as it was written, and a sum is one arrow.

    Args:
        L: Any operator of up to 40 factors.
        ax: Where to draw. By default a new figure.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1)]))
        >>> ax = so.plot.diagram(F.laplacian(), ax=Figure().subplots())
        >>> [text.get_text() for text in ax.texts if text.get_text()]
        ['C⁰(F)', 'C¹(F)', 'C⁰(F)', 'd', 'δ']
    """
    require_operator(L)
    arrows = outline(L)
    if len(arrows) > MAX_FACTORS:
        raise ValueError(
            f"{len(arrows)} factors are more than the {MAX_FACTORS} that can be drawn; "
            "draw a part of the composition"
        )
    spaces = [arrows[0][1], *(codomain for _, _, codomain in arrows)]
    symbols = [textwrap.fill(shorten(symbol, 4 * _WRAP), _WRAP) for symbol, _, _ in arrows]
    places = _places(spaces, symbols)
    low, high = places.min(axis=0) - [0.7, 0.45], places.max(axis=0) + np.array([0.7, 0.45])
    high[1] += 0.2 * max(symbol.count("\n") for symbol in symbols)
    ax = axes(ax, tuple(high - low + 0.1))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    size = float(np.clip(13 * min(ax.bbox.size / (high - low)) / ax.figure.dpi / 0.78, 6, 13))
    boxes = _draw_spaces(ax, spaces, places, size)
    for i, symbol in enumerate(symbols):
        _draw_arrow(ax, boxes[i], boxes[i + 1], symbol, size)
    return ax


def require_operator(L: object) -> None:
    if not isinstance(L, Operator):
        raise ValueError(
            f"expected an Operator, not {type(L).__name__}; pass one such as F.laplacian()"
        )


def _places(spaces: list[str], symbols: list[str]) -> np.ndarray:
    """A winding path, in inches, with each gap as wide as its longest label."""
    count = len(spaces)
    columns = count if count <= 4 else min(_COLUMNS, (count + 1) // 2)
    rows, along = np.divmod(np.arange(count), columns)
    column = np.where(rows % 2, columns - 1 - along, along)
    gaps = np.full(columns, 0.7)
    for i, symbol in enumerate(symbols):
        gap = min(column[i], column[i + 1], max(columns - 2, 0))
        gaps[gap] = max(gaps[gap], 0.11 * max(map(len, symbol.split("\n"))))
    gaps += 0.4 + 0.11 * max(len(shorten(space)) for space in spaces)
    return np.stack([(np.cumsum(gaps) - gaps)[column], -1.3 * rows], axis=1)


def _draw_spaces(ax: "Axes", spaces: list[str], places: np.ndarray, size: float) -> list["Text"]:
    families = [space.partition("(")[2] for space in spaces]
    order, boxes = list(dict.fromkeys(families)), []
    for space, family, place in zip(spaces, families, places, strict=True):
        fill, edge = TINTS[order.index(family) % len(TINTS)]
        box = {"boxstyle": "round,pad=0.45", "facecolor": fill, "edgecolor": edge}
        boxes.append(write(ax, place, shorten(space), size=size, bbox=box))
    return boxes


def _draw_arrow(ax: "Axes", source: "Text", target: "Text", symbol: str, size: float) -> None:
    start, end = np.array(source.get_position()), np.array(target.get_position())
    style = {"arrowstyle": "-|>", "color": MUTED, "linewidth": 1.2, "shrinkA": 4, "shrinkB": 4}
    clips = {"patchA": source.get_bbox_patch(), "patchB": target.get_bbox_patch()}
    ax.annotate("", tuple(end), tuple(start), arrowprops=style | clips).set_in_layout(False)
    if start[1] == end[1]:
        offset, ha, va = (0, 4), "center", "bottom"
    else:
        offset, ha, va = ((-7, 0), "right", "center") if start[0] else ((7, 0), "left", "center")
    middle = tuple((start + end) / 2)
    ax.annotate(
        symbol, middle, offset, textcoords="offset points", ha=ha, va=va, size=size, color=INK
    )
