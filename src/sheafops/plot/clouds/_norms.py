"""Unit balls of co-norms, and indicatrices over a cloud."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.cluster.vq import kmeans
from scipy.spatial import KDTree

from sheafops.finsler import Euclidean, Norm
from sheafops.finsler.internal import NormLike
from sheafops.nn.internal import floats
from sheafops.operators.internal import rows_of
from sheafops.plot._style import FAINT, INK, Scale, axes, restyle
from sheafops.plot.clouds._camera import choose_camera
from sheafops.plot.clouds._field import Scene, draw_cloud, label_plane, scene_of
from sheafops.plot.clouds._samples import Samples, Shape, sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def unit_ball(
    norm: NormLike, *, label: str | None = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw the curve F*(ξ) = 1. Call it again on the same Axes to compare norms.

    A norm of more than two dimensions is cut by the plane of the first two axes. The curve breaks
    in directions where F* is not positive, as a badly learned norm's may be.

    Args:
        norm: A `Norm`, or a function on the plane taken as J, for which F*(ξ)² = ⟨ξ, J(ξ)⟩.
        label: Its entry in the legend.
        ax: Where to draw. By default a new figure.
        **style: Passed to `Axes.plot`, such as `color` and `linestyle`.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> from sheafops import finsler, plot
        >>> ax = plot.unit_ball(finsler.Randers([0.5, 0.0]), ax=Figure().subplots())
        >>> round(float(ax.lines[0].get_xdata().min()), 3)
        -2.0
    """
    norm = _checked(norm)
    if isinstance(norm, Norm) and norm.num_points is not None:
        raise ValueError("this norm varies from point to point; draw it with plot.indicatrices")
    dim = max(2, norm.dim or 2) if isinstance(norm, Norm) else 2
    directions = _circle(360) @ np.eye(2, dim)
    curve = directions[:, :2] / _legendre(norm, directions[None])[1][0]
    ax = axes(ax, (4.5, 4.5))
    (line,) = ax.plot(*curve.T, label=label)
    restyle(line, style)
    if np.isfinite(curve).all():
        ax.fill(*curve.T, color=line.get_color(), alpha=0.06, linewidth=0)
    ax.set(aspect="equal", xlabel="ξ₁", ylabel="ξ₂", axisbelow=True)
    ax.grid(color=FAINT, linewidth=0.5)
    label_plane(ax)
    if label is not None:
        _legend(ax)
    return ax


def indicatrices(
    points: Shape,
    norm: NormLike,
    *,
    count: int = 40,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the indicatrix {J(ξ) : F*(ξ) = 1} around evenly spread points, all to one scale.

    It bounds the tangent vectors of unit length, and is dual to the `unit_ball`. Heat runs down
    the gradient, so it spreads in the indicatrix's shape turned through half a circle. On a surface
    in space each curve lies in its tangent plane. Over a `field`, they take that picture's view.

    Args:
        points: A `PointCloud`, a `Mesh` or coordinates, in the plane or on a surface in space.
        norm: A `Norm`, which may vary from point to point, or a function taken as J.
        count: The most curves to draw.
        label: Their entry in the legend.
        ax: Where to draw. By default a new figure.
        **style: Passed to `LineCollection`, such as `color` and `linewidth`.

    Examples:
        >>> import numpy as np
        >>> from matplotlib.figure import Figure
        >>> from sheafops import finsler, plot
        >>> points = np.random.default_rng(0).random((200, 2))
        >>> norm = finsler.Randers(0.6 * points)
        >>> ax = plot.indicatrices(points, norm, count=9, ax=Figure().subplots())
        >>> len(ax.collections[0].get_segments())
        9
    """
    from matplotlib.collections import LineCollection

    norm, samples = _checked(norm), sample(points)
    _check_fit(norm, samples, count)
    ax = axes(ax)
    scene = scene_of(ax) or _backdrop(ax, samples)
    chosen, gap = _spread(samples, scene, count)
    frames = _tangent_frames(samples, chosen)
    if isinstance(norm, Norm) and norm.num_points is not None:
        norm = cast(Norm, rows_of(norm, samples.rows[chosen]))
    images, sizes = _legendre(norm, _circle(96) @ frames)
    curves = images / sizes @ frames.mT @ frames
    longest = np.nan_to_num(np.linalg.norm(curves, axis=-1)).max() or 1.0
    centers = samples.points[chosen]
    curves = centers[:, None] + 0.48 * gap / longest * curves
    if scene is not None:
        curves, centers = (scene.camera.project(x)[..., :2] for x in (curves, centers))
    lines = LineCollection(list(curves), color=INK, linewidth=1.1, label=label)
    restyle(lines, style)
    ax.add_collection(lines)
    ax.scatter(*centers.T, s=4, color=lines.get_edgecolor()[0], linewidths=0)
    ax.set_aspect("equal")
    if label is not None:
        _legend(ax)
    return ax


def _legend(ax: "Axes") -> None:
    """Below the picture, where it hides no curve."""
    from matplotlib.transforms import offset_copy

    below = offset_copy(ax.transAxes, ax.figure.figure, y=-30 if ax.axison else 0, units="points")
    place: dict[str, Any] = {"bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False, **place)


def _checked(norm: NormLike) -> Callable:
    if norm is not None and (isinstance(norm, type) or not callable(norm)):
        raise ValueError(
            f"norm must be a norm such as finsler.Lp(3), or a function J, not {norm!r}"
        )
    return Euclidean() if norm is None else norm


def _check_fit(norm: Callable, samples: Samples, count: int) -> None:
    ambient = samples.points.shape[1]
    if ambient == 1 or (ambient == 3 and samples.normals is None):
        raise ValueError("indicatrices need points in the plane, or on a surface in space")
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"count must be a positive integer, not {count!r}")
    if isinstance(norm, Norm) and norm.num_points not in (None, len(samples.owners)):
        raise ValueError(
            f"the norm varies over {norm.num_points} points; the cloud has {len(samples.owners)}"
        )


def _circle(steps: int) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, steps + 1)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


@eqx.filter_jit
def _images(norm: Callable, covectors: jax.Array) -> jax.Array:
    def at_point(norm: Callable, covectors: jax.Array) -> jax.Array:
        images = jax.vmap(norm.legendre if isinstance(norm, Norm) else norm)(covectors)
        return floats(images, "the value of J")

    varies = isinstance(norm, Norm) and norm.num_points is not None
    return eqx.filter_vmap(at_point, in_axes=(eqx.if_array(0) if varies else None, 0))(
        norm, covectors
    )


def _legendre(norm: Callable, covectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """J and F* on covectors of shape (points, directions, D). F* is NaN unless positive."""
    dim = covectors.shape[-1]
    try:
        images = np.asarray(_images(norm, jnp.asarray(covectors)), np.float64)
    except TypeError as error:
        raise ValueError(
            f"J fails on a covector with {dim} components; give a JAX function of one such vector"
        ) from error
    if images.shape != covectors.shape:
        raise ValueError(
            f"J must return {dim} components, not shape {images.shape[2:]}; "
            "if the function is F*, wrap it in finsler.Norm.from_function"
        )
    squares = np.sum(images * covectors, axis=-1, keepdims=True)
    return images, np.sqrt(np.where(squares > 0, squares, np.nan))


def _backdrop(ax: "Axes", samples: Samples) -> Scene | None:
    """A surface in space needs drawing for its curves to make sense. The plane does not."""
    if samples.points.shape[1] == 2:
        label_plane(ax)
        return None
    values = np.zeros(len(samples.points))
    recolor = draw_cloud(ax, samples, choose_camera(samples, None, None, None))
    recolor(values, Scale.of(values, (-1, 9), "Greys"))
    return scene_of(ax)


def _spread(samples: Samples, scene: Scene | None, count: int) -> tuple[np.ndarray, float]:
    """Evenly spread points among the visible ones, and the usual distance between them."""
    candidates = np.arange(len(samples.points))
    if scene is not None and samples.normals is not None:
        visible = scene.canvas.shows(scene.camera.project(samples.points), 1.5 * samples.radii)
        visible &= np.abs(samples.normals @ scene.camera.basis[2]) > 0.35
        candidates = candidates[visible] if visible.any() else candidates
    candidates = np.random.default_rng(0).permutation(candidates)[: max(5000, count)]
    points = (samples.points[candidates] - samples.points.mean(axis=0)) / samples.extent
    chosen, distances = [int(np.linalg.norm(points, axis=1).argmin())], np.inf
    for _ in range(min(count, len(points)) - 1):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    # Farthest-point sampling hugs the boundary. Lloyd's iteration draws it inwards.
    centers = kmeans(points, points[chosen])[0]
    chosen = np.unique(KDTree(points).query(centers)[1])
    gaps = np.asarray(KDTree(points[chosen]).query(points[chosen], 2)[0])[:, 1]
    return candidates[chosen], samples.extent * float(np.quantile(np.minimum(gaps, 0.5), 0.1))


def _tangent_frames(samples: Samples, chosen: np.ndarray) -> np.ndarray:
    """Two orthonormal rows for each chosen point."""
    if samples.normals is None:
        return np.tile(np.eye(2), (len(chosen), 1, 1))
    return np.linalg.svd(samples.normals[chosen, None, :])[2][:, 1:]
