"""Diffusion in motion."""

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from sheafops.plot._style import number, real
from sheafops.plot.cells._cochain import draw_cochains
from sheafops.plot.cells._layout import Positions, require_drawable
from sheafops.plot.clouds._field import draw_fields
from sheafops.plot.clouds._samples import Shape, coordinates
from sheafops.sheaves import Cosheaf, Sheaf

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

_OPTIONS = ("label", "limits", "cmap", "colorbar", "view", "up")


def diffusion(
    domain: Shape | Sheaf | Cosheaf,
    values: ArrayLike,
    times: ArrayLike,
    *,
    positions: Positions = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "FuncAnimation":
    """Animate the result of `so.diffuse` at several times, as a `field` or as a `cochain`.

    On a sheaf, all frames share one colour scale. On a cloud each has its own unless `limits` is
    given, since heat from a point fades by orders of magnitude. Keep the result in a variable
    while it plays; `.save("heat.gif", writer="pillow")` writes it, and `.to_jshtml()` embeds it.

    Args:
        domain: A cloud, a mesh, coordinates, a sheaf or a cosheaf.
        values: One function or cochain for each time, stacked on the first axis.
        times: Shape (frames,).
        positions: For a sheaf, as in `cochain`.
        ax: Where to draw. By default a new figure.
        **options: For a cloud: `label`, `limits`, `cmap`, `colorbar`, `view` and `up`, as in
            `field`.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1)]))
        >>> ax = Figure((2, 2)).subplots()
        >>> movie = so.plot.diffusion(F, [[1.0, 0.0], [0.6, 0.4]], [0.0, 0.8], ax=ax)
        >>> html = movie.to_jshtml()
        >>> ax.get_title()
        't = 0.8'
    """
    from matplotlib.animation import FuncAnimation

    frames, clock = real(values, "values"), real(times, "times")
    if clock.ndim != 1 or not clock.size or frames.shape[:1] != clock.shape:
        raise ValueError(
            f"values of shape {frames.shape} do not hold one frame for each of the times, of shape "
            f"{clock.shape}; pass so.diffuse(L, f0, times) and those times"
        )
    if isinstance(domain, Sheaf | Cosheaf):
        if options:
            raise ValueError(f"{', '.join(options)} cannot be used with a sheaf; leave that out")
        require_drawable(domain)
        target, show = draw_cochains(domain, frames, positions, ax)
    elif positions is not None:
        raise ValueError("a cloud has its own coordinates; leave out positions")
    elif unknown := sorted(options.keys() - _OPTIONS):
        raise ValueError(f"there is no option {unknown[0]}; choose from {', '.join(_OPTIONS)}")
    elif frames.shape != (shape := (len(frames), len(coordinates(domain)))):
        raise ValueError(f"values must have shape {shape}, not {frames.shape}; draw one channel")
    else:
        target, show = draw_fields(domain, frames, ax, **options)

    def advance(frame: int) -> tuple[()]:
        show(frame)
        target.set_title(f"t = {number(clock[frame])}")
        return ()

    advance(0)
    figure: Any = target.figure.figure
    # Settle the layout once, or the picture would shake as the labels change.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return FuncAnimation(figure, advance, len(clock), interval=100)
