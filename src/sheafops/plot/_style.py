"""What all the pictures share: their Axes, their colours and their checks."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sheafops.geometry.internal import as_float64, require_resolved

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from matplotlib.colors import Colormap
    from matplotlib.text import Text

Palette: TypeAlias = "str | Colormap | None"

INK, MUTED, FAINT = "#22252b", "#6b7280", "#d5d8de"
# Fills and outlines in hues that colour-blind readers tell apart.
TINTS = (("#e1eef7", "#0072b2"), ("#fcebdc", "#d55e00"), ("#ddf2ea", "#009e73"))


def axes(ax: "Axes | None", size: tuple[float, float] = (6.0, 4.5), flat: bool = True) -> "Axes":
    """`ax`, or the Axes of a new figure of this size in inches. If `flat`, they cannot be 3D."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes or None, not {type(ax).__name__}")
    if flat and ax.name != "rectilinear":
        raise ValueError(f"this picture needs ordinary Axes; leave out projection={ax.name!r}")
    return ax


def real(values: object, name: str) -> np.ndarray:
    """A float64 array, with NaN for whatever is masked."""
    try:
        given = np.ma.asarray(values)
        array = np.where(np.ma.getmask(given), np.nan, as_float64(given.data))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be an array of real numbers, outside jit, grad and vmap"
        ) from None
    require_resolved(given.data, name)
    return array


def restyle(artist: "Artist", style: Mapping[str, object]) -> None:
    """Apply the user's `**style`, or take the artist out of the picture again."""
    try:
        artist.set(**style)
    except (AttributeError, TypeError) as error:
        if artist.axes is not None:
            artist.remove()
        raise ValueError(f"matplotlib does not take this style: {error}") from None


def number(value: float, digits: int = 3) -> str:
    """A short numeral with a true minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def shorten(label: object, width: int = 16) -> str:
    """A label cut to this width, in which matplotlib finds no formula."""
    text = str(label)
    return (text if len(text) <= width else text[: width - 1] + "…").replace("$", r"\$")


def write(ax: "Axes", place: Sequence[float] | np.ndarray, text: str, **style: Any) -> "Text":
    """Text at a point, centred and in ink unless `style` says otherwise."""
    defaults: dict[str, Any] = {"ha": "center", "va": "center", "color": INK}
    return ax.text(place[0], place[1], text, **(defaults | style))


def ink_on(color: np.ndarray) -> str:
    """The colour of text that can be read on this background."""
    return INK if np.dot(color[:3], (0.299, 0.587, 0.114)) > 0.55 else "white"


class Scale(NamedTuple):
    """A colour scale, and the ends at which it clips its values."""

    colors: "ScalarMappable"
    clipped: str

    @classmethod
    def of(
        cls, values: np.ndarray, limits: ArrayLike | None = None, cmap: Palette = None
    ) -> "Scale":
        """Sequential, or diverging about zero if the values have both signs in earnest."""
        from matplotlib import colormaps
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Colormap, Normalize

        finite = values[np.isfinite(values)]
        finite = finite if finite.size else np.zeros(1)
        low, high = _usual_range(finite) if limits is None else _checked_limits(limits)
        signed = min(-low, high) > 0.1 * max(-low, high)
        if signed and limits is None:
            low, high = -max(-low, high), max(-low, high)
        if cmap is None:
            cmap = "coolwarm" if signed and low == -high else "viridis"
        if not isinstance(cmap, Colormap) and not (isinstance(cmap, str) and cmap in colormaps):
            raise ValueError(f"matplotlib has no colour map {cmap!r}; try 'viridis' or 'magma'")
        slack = 0.01 * (high - low)
        ends = int(finite.min() < low - slack) + 2 * int(finite.max() > high + slack)
        palette = colormaps.get_cmap(cmap).with_extremes(bad="0.6")
        return cls(
            ScalarMappable(Normalize(low, high), palette), ("neither", "min", "max", "both")[ends]
        )

    def rgba(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.colors.cmap(self.colors.norm(np.ma.masked_invalid(values))))

    def bar(self, ax: "Axes", label: str | None, *, below: bool = False) -> "Colorbar":
        """A slim colour bar beside the Axes."""
        side, anchor = "bottom" if below else "right", ax.get_anchor()
        bar = ax.figure.colorbar(
            self.colors, ax=ax, location=side, extend=self.clipped, shrink=0.6, aspect=24, pad=0.03
        )
        ax.set_anchor(anchor)
        bar.set_label(label or "")
        bar.outline.set_visible(False)  # pyright: ignore[reportCallIssue]
        bar.ax.tick_params(labelsize="small", length=2)
        return bar


def _usual_range(finite: np.ndarray) -> tuple[float, float]:
    """The range of the values, less the few that would flatten all the others."""
    low, high = float(finite.min()), float(finite.max())
    if high - low <= 1e-12 * abs(high):
        return (low - 0.1 * abs(low), high + 0.1 * abs(high)) if high else (0.0, 1.0)
    inner_low, inner_high = np.quantile(finite, [0.002, 0.998], method="nearest")
    if 0 < inner_high - inner_low < 0.1 * (high - low):
        return float(inner_low), float(inner_high)
    return low, high


def _checked_limits(limits: ArrayLike) -> tuple[float, float]:
    ends = real(limits, "limits")
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise ValueError(f"limits must be two finite numbers, the lower first, not {limits!r}")
    return float(ends[0]), float(ends[1])
