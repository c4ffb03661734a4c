"""Checks on the arguments of a point cloud or a mesh."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sheafops._base.checks import number

# The side of a periodic box along each axis, with None where it does not wrap.
Period = tuple[float | None, ...] | None

# Outside this range, products of distances would overflow or vanish.
_SMALLEST, _LARGEST = 1e-100, 1e100


def list_rows(rows: np.ndarray) -> str:
    shown = ", ".join(str(row) for row in rows[:5])
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}{', …' if len(rows) > 5 else ''}"


def as_float64(values: object) -> np.ndarray:
    """A copy in float64. It is a TypeError if that would drop an imaginary part or a unit."""
    array = np.asarray(values)
    if array.dtype.kind in "cmM" or (
        array.dtype == object and any(map(np.iscomplexobj, array.flat))
    ):
        raise TypeError(f"{array.dtype} is not real")
    return np.array(array, dtype=np.float64, order="C")


def require_resolved(values: object, name: str) -> None:
    """Refuse integers whose differences down a column float64 would blur."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuO" or not array.size or not array.ndim:
        return
    rounded = array.astype(np.float64)
    size = np.abs(rounded).max(axis=0)
    is_blurred = (size > 2.0**53) & (np.ptp(rounded, axis=0) < 1e6 * np.spacing(size))
    if (is_blurred & (array != array[:1]).any(axis=0)).any():
        raise ValueError(
            f"{name} holds integers too large for float64 to tell apart; subtract the smallest"
        )


def as_points(points: object) -> np.ndarray:
    """A read-only float64 copy, of shape (n, D)."""
    try:
        masked = np.ma.getmaskarray(points) if np.ma.isMaskedArray(points) else False
        array = as_float64(points)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            "points must be a concrete (n, D) array of real numbers; "
            "build the cloud from one, outside jit, grad and vmap"
        ) from error
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"points must have shape (n, D), not {array.shape}; give one row for each point"
        )
    require_resolved(points, "points")
    bad = np.flatnonzero((masked | ~(np.abs(array) < _LARGEST)).any(axis=1))
    if len(bad):
        raise ValueError(
            f"{len(bad)} of {len(array)} points have NaN, infinite, masked or overflowing "
            f"coordinates ({list_rows(bad)}); remove those rows"
        )
    if len(array) and 0 < (extent := np.ptp(array, axis=0).max()) < _SMALLEST:
        raise ValueError(f"the points span only {extent:.1e}, too little to square; scale them up")
    array.flags.writeable = False
    return array


def as_length(name: str, value: object) -> float | None:
    return None if value is None else number(value, name, positive=True, below=_LARGEST)


def as_period(period: Any, ambient: int) -> Period:
    """One side length for each axis, with None where the axis does not wrap."""
    if period is None:
        return None
    listed = isinstance(period, list | tuple) or np.ndim(period) > 0
    sides = list(period) if listed else [period] * ambient
    if len(sides) != ambient:
        raise ValueError(
            f"period has {len(sides)} sides but the points have {ambient} coordinates; "
            "give one number, or one for each axis with None where it does not wrap"
        )
    open_axis = [np.ndim(side) == 0 and side == np.inf for side in sides]
    return tuple(
        None if o else as_length("period", s) for o, s in zip(open_axis, sides, strict=True)
    )


def check_range(volumes: np.ndarray, bandwidths: np.ndarray, dtype: DTypeLike) -> None:
    """Refuse units in which the coefficients would overflow or vanish."""
    sizes = np.concatenate([volumes, volumes / bandwidths**2, bandwidths**-2.0])
    limit = float(np.finfo(np.dtype(dtype).name).max) ** 0.85
    if not (sizes.min() > 1 / limit and sizes.max() < limit):
        raise ValueError(
            f"volumes of {volumes.min():.1e} to {volumes.max():.1e} are out of range for "
            f"{np.dtype(dtype).name}; divide the points by {np.median(bandwidths):.1e}"
        )
