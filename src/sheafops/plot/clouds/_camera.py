"""From where to look at a cloud in space, and which way is up."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from sheafops.plot._style import real
from sheafops.plot.clouds._samples import Samples, unit_length

_UPS = ("x", "y", "z", "-x", "-y", "-z")
# Candidate views are judged on this many points, in a picture of this many cells a side.
_JUDGED, _CELLS = 6000, 28


class Camera(NamedTuple):
    """An orthographic view. The rows of `basis` point right, up and at the viewer."""

    center: Float[np.ndarray, " D"]
    basis: Float[np.ndarray, "3 D"]
    up: str = "z"
    view: tuple[float, float] = (90.0, -90.0)

    @classmethod
    def at(cls, center: np.ndarray, up: str, elevation: float, azimuth: float) -> "Camera":
        """The angles are in degrees, as in matplotlib's `view_init`."""
        e, a = np.radians([elevation, azimuth])
        right = np.array([-np.sin(a), np.cos(a), 0.0])
        back = np.array([np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)])
        basis = np.stack([right, np.cross(back, right), back])
        basis = basis * [1, -1, -1] if up.startswith("-") else basis
        basis = np.roll(basis, "zxy".index(up[-1]), axis=1)
        return cls(center, basis, up, (elevation, azimuth))

    def project(self, points: np.ndarray) -> Float[np.ndarray, "... 3"]:
        return (points - self.center) @ self.basis.T


def choose_camera(
    samples: Samples, interest: np.ndarray | None, view: ArrayLike | None, up: str | None
) -> Camera:
    """The view asked for, or the one that shows most of the shape and of the `interest` on it."""
    if up is not None and up not in _UPS:
        raise ValueError(f"up must be one of {', '.join(_UPS)}, not {up!r}")
    angles = None if view is None else real(view, "view")
    if angles is not None and (angles.shape != (2,) or not np.isfinite(angles).all()):
        raise ValueError(f"view must be (elevation, azimuth) in degrees, not {view!r}")
    ambient = samples.points.shape[1]
    if ambient < 3:
        return Camera(np.zeros(ambient), np.eye(3, ambient))
    center = (samples.points.min(axis=0) + samples.points.max(axis=0)) / 2
    unit = (samples.spread(_JUDGED) - center) / samples.extent
    up = up or _upright(unit)
    if angles is not None:
        return Camera.at(center, up, *angles.tolist())
    if interest is not None and interest.any():
        # Drawn in proportion to their interest, so that a small hot spot is never missed.
        chosen = np.random.default_rng(0).choice(len(interest), 500, p=interest / interest.sum())
    else:
        chosen = np.random.default_rng(0).permutation(len(samples.points))[:500]
    normals = None if samples.normals is None else samples.normals[chosen]
    targets = (samples.points[chosen] - center) / samples.extent
    if samples.dim == 3:  # A solid is seen squarely from straight outside.
        normals = unit_length(targets)
    usual = 70.0 if _is_flat(unit, "xyz".index(up[-1])) else 18.0
    candidates = [
        (Camera.at(center, up, elevation, azimuth), preference)
        for elevation, preference in ((usual, 1.0), (50, 0.6), (-25, 0.5), (-65, 0.4))
        for azimuth in range(-65, 295, 30)
    ]
    scores = [weight * _merit(c.basis, unit, targets, normals) for c, weight in candidates]
    return candidates[int(np.argmax(np.array(scores) >= 0.98 * max(scores)))][0]


def _is_flat(unit: np.ndarray, axis: int) -> bool:
    spread = unit.std(axis=0)
    return bool(spread[axis] <= 0.4 * np.delete(spread, axis).min())


def _upright(unit: np.ndarray) -> str:
    """Surveys have z up and most models y. Take y if the shape stands clearly better that way."""
    if _is_flat(unit, 2):
        return "z"
    return "y" if _is_flat(unit, 1) or _footing(unit, 1) > 1.5 * _footing(unit, 2) else "z"


def _footing(unit: np.ndarray, axis: int) -> float:
    """The area that the lowest points span, as a share of the shape's shadow."""
    height, plan = unit[:, axis], np.delete(unit, axis, axis=1)
    lowest = height <= height.min() + 0.03 * np.ptp(height)
    try:
        return ConvexHull(plan[lowest]).volume / ConvexHull(plan).volume
    except QhullError:
        return 0.0


def _merit(
    basis: np.ndarray, unit: np.ndarray, targets: np.ndarray, normals: np.ndarray | None
) -> float:
    """The area of the silhouette, times how squarely the targets are seen."""

    def locate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen = points @ basis.T
        cells = np.floor((seen[:, :2] + 1) * _CELLS).astype(int)
        return cells[:, 0] * 2 * _CELLS + cells[:, 1], seen[:, 2]

    front = np.full(4 * _CELLS**2, -np.inf)
    np.maximum.at(front, *locate(unit))
    cells, depths = locate(targets)
    visible = depths > front[cells] - 2 / _CELLS
    facing = 1.0 if normals is None else np.abs(normals @ basis[2])
    return float(np.isfinite(front).sum() * (0.05 + np.mean(visible * facing)))
