"""The matrix of a linear operator, and its eigenvalues."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sheafops.operators import Operator, Space
from sheafops.plot._style import (
    FAINT,
    MUTED,
    Scale,
    axes,
    ink_on,
    number,
    real,
    restyle,
    shorten,
    write,
)
from sheafops.plot.cells._diagram import require_operator
from sheafops.sheaves.internal import graded_of
from sheafops.topology.internal import nodes_of_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most pixels, named cells and written entries along one side of a matrix.
_MAX_PIXELS, _MAX_NAMED, _MAX_WRITTEN = 300, 40, 16


def blocks(L: Operator, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the matrix of a linear operator, ruled into one block for each pair of cells.

    Zeros are white. Up to 40 cells a side are named, and up to 16 rows and columns have their
    entries written out. Beyond 300, a pixel shows the largest of the entries that it covers, and
    no dense matrix is formed.

    Args:
        L: A linear operator, such as `F.d()` or `F.laplacian()`.
        ax: Where to draw. By default a new figure.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2), (2, 3)]), stalk=2)
        >>> ax = so.plot.blocks(F.d(), ax=Figure().subplots())
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['0→1', '1→2', '2→3']
    """
    from matplotlib.colors import AsinhNorm

    require_operator(L)
    matrix, (height, width) = L.to_scipy(), (L.codomain.size, L.domain.size)
    if not height * width:
        raise ValueError(f"the matrix of {L} is {height}×{width}; draw one with entries")
    image, longest = _pooled(matrix.tocoo()), max(height, width)
    largest = np.abs(image[np.isfinite(image)]).max(initial=0) or 1.0
    scale, written = Scale.of(image, (-largest, largest)), longest <= _MAX_WRITTEN
    typical = np.median(np.abs(image[image != 0])) if image.any() else largest
    if not written and largest > 5 * typical:  # A heavy diagonal would bleach all the rest.
        scale.colors.set_norm(AsinhNorm(typical, -largest, largest))
    sides = np.maximum(np.array([width, height]) * min(0.5, 6 / longest), 1.5)
    ax = axes(ax, (sides[0] + (0.9 if written else 1.7), sides[1] + 1.2))
    ax.imshow(
        np.ma.masked_equal(image, 0),
        cmap=scale.colors.cmap.with_extremes(bad="white"),
        norm=scale.colors.norm,  # pyright: ignore[reportArgumentType]
        extent=(0, width, height, 0),
        interpolation="nearest",
        aspect="equal" if longest <= 8 * min(height, width) else "auto",
    )
    _rule(ax.xaxis, ax.axvline, L.domain)
    _rule(ax.yaxis, ax.axhline, L.codomain)
    crowded = sum(len(label.get_text()) + 1 for label in ax.get_xticklabels()) > 11 * sides[0]
    ax.tick_params(axis="x", labelrotation=90 * crowded)
    ax.spines[:].set_color(MUTED)
    ax.set_title(shorten(L, 48))
    if not written:
        scale.bar(ax, None)
        return ax
    size = np.clip(
        0.26 * 72 / ax.figure.dpi * np.divide(ax.bbox.size, [width, height]).min(), 5, 10
    )
    for i, j in np.argwhere(np.abs(image) > 1e-6 * largest):
        entry, color = image[i, j].item(), ink_on(scale.rgba(image[i, j]))
        text = number(entry, 2 if abs(entry) < 10 else 3)
        write(ax, (j + 0.5, i + 0.5), text, size=size, color=color)
    return ax


def _pooled(matrix: Any) -> np.ndarray:
    """The matrix, or a coarser one that keeps the entry of largest size in each pixel."""
    shape = np.minimum(matrix.shape, _MAX_PIXELS)
    places = tuple(matrix.coords[i].astype(np.int64) * shape[i] // matrix.shape[i] for i in (0, 1))
    high, low = np.zeros(shape), np.zeros(shape)
    np.maximum.at(high, places, matrix.data)
    np.minimum.at(low, places, matrix.data)
    return np.where(high >= -low, high, low)


def _rule(axis: Any, line: Callable, space: Space) -> None:
    """Name the cells along one side, and draw lines between them."""
    axis.set_label_text(shorten(space))
    axis.set_tick_params(length=0, labelsize="small")
    if space.num_cells > _MAX_NAMED:
        axis.get_major_locator().set_params(integer=True)
        return
    sizes, ends = space.stalk_sizes, np.cumsum(space.stalk_sizes)
    filled, names = np.flatnonzero(sizes), _cell_names(space)
    axis.set_ticks((ends - sizes / 2)[filled], [names[cell] for cell in filled])
    for end in ends[filled[:-1]]:
        line(end, color=MUTED if space.num_cells <= _MAX_WRITTEN else FAINT, linewidth=0.6)


def _cell_names(space: Space) -> list[str]:
    if (sheaf := graded_of(space)) is None:
        return [str(cell) for cell in range(space.num_cells)]
    K, k = sheaf.complex, space.degree
    if k == 0:
        return [shorten(label) for label in K.labels]
    joint = "→" if k == 1 else " "
    return [joint.join(shorten(node, 8) for node in cell) for cell in nodes_of_cells(K, k)]


def spectrum(
    eigenvalues: ArrayLike, *, label: str | None = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw eigenvalues in ascending order. Call it again on the same Axes to compare spectra.

    Args:
        eigenvalues: Shape (k,), such as the first result of `so.spectrum`.
        label: Their entry in the legend.
        ax: Where to draw. By default a new figure.
        **style: Passed to `Axes.plot`, such as `color` and `marker`.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> from sheafops import plot
        >>> plot.spectrum([3.0, 0.0, 1.0], ax=Figure().subplots()).lines[0].get_ydata().tolist()
        [0.0, 1.0, 3.0]
    """
    values = real(eigenvalues, "eigenvalues, such as so.spectrum(L, k)[0],")
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(
            f"eigenvalues must be finite and of shape (k,), such as so.spectrum(L, k)[0]; "
            f"got shape {values.shape}"
        )
    ax = axes(ax, (5.5, 3.5))
    marker, size = "oxs+^"[len(ax.lines) % 5], np.clip(36 / np.sqrt(len(values)), 1.5, 6)
    (line,) = ax.plot(np.sort(values), marker=marker, markersize=size, linestyle="none")
    restyle(line, {"label": label, **style})
    ax.update_datalim([(0, 0)])
    ax.set(xlabel="index", ylabel="eigenvalue", axisbelow=True)
    ax.locator_params(axis="x", integer=True)
    ax.grid(axis="y", color=FAINT, linewidth=0.5)
    ax.spines[["top", "right"]].set_visible(False)
    if label is not None:
        ax.legend(frameon=False, loc="upper left")
    return ax
