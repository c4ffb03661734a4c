"""Writing points, and a value at each, without losing a bit."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float64, UInt8
from numpy.typing import ArrayLike

from sheafops.io._atomic import atomic_write
from sheafops.io._exact import without_rounding
from sheafops.io._files import as_path
from sheafops.io._limits import MAX_COLUMNS
from sheafops.io.points._columns import coordinates, matches
from sheafops.io.points._ply_header import DIMENSION_COMMENT
from sheafops.io.text._dialect import is_numeric

_Points = Float64[np.ndarray, "n D"]
_Values = Float64[np.ndarray, " n"] | None

# Dark blue through teal to yellow, growing steadily lighter.
_RAMP = np.array([(30, 25, 100), (35, 105, 150), (45, 170, 135), (250, 225, 50)])
_GREY = 128
_PLY_TYPES = {"<f8": "double", "<f4": "float", "u1": "uchar"}
_BLOCK = 20_000


def write_points(
    path: str | os.PathLike[str],
    points: ArrayLike,
    values: ArrayLike | None = None,
    *,
    name: str = "value",
    faces: ArrayLike | Sequence[Sequence[int]] | None = None,
) -> None:
    """Write points, and optionally a value at each, in float64. The write is atomic.

    The extension gives the format:

    - `.ply`: binary. The values are stored as `scalar_<name>` for CloudCompare, as `quality`
      for MeshLab, and as colours for any viewer.
    - `.csv`: columns `x,y,z,<name>`; above three dimensions, `x0,x1,...,<name>`.
    - `.npy`: the values alone, of shape `(n,)`; without values, the points.

    Args:
        path: The file, in a folder that exists.
        points: Shape `(n, D)`.
        values: Shape `(n,)` or `(n, 1)`.
        name: The name of the values, which `read_points(path, columns=name)` reads back.
        faces: For a `.ply` file, the rows of each face's corners, as `read_mesh` returns them.

    Raises:
        ValueError: If the shapes do not match or the file cannot be written.

    Examples:
        >>> import pathlib, tempfile
        >>> from sheafops.io import read_points, write_points
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "heat.ply")
        ...     write_points(path, [[600000.1, 4800000.2, 90.3]], [0.5], name="heat")
        ...     read_points(path, columns=["x", "heat"]).tolist()
        [[600000.1, 0.5]]
    """
    target = as_path(path)
    writer = _WRITERS.get(target.suffix.lower())
    if writer is None:
        raise ValueError(f"cannot write {str(path)!r}: use the extension .ply, .csv or .npy")
    points = _real(points, "points")
    if points.ndim != 2 or not points.size or points.shape[1] > MAX_COLUMNS - 8:
        raise ValueError(
            f"points must have shape (n, D) with n ≥ 1 and 1 ≤ D ≤ {MAX_COLUMNS - 8}, "
            f"not {points.shape}"
        )
    if values is not None:
        values = _real(values, "values")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"values must have shape ({len(points)},), one for each point, not {values.shape}"
            )
        values = values.reshape(-1)
    if faces is not None:
        if writer is not _write_ply:
            raise ValueError(f"cannot write faces to {str(path)!r}: use the extension .ply")
        writer = partial(_write_ply, faces=_face_element(faces, len(points)))
    with atomic_write(target) as file:
        writer(file, points, values, name)


def _real(array: ArrayLike, label: str) -> np.ndarray:
    if np.ma.is_masked(array):
        raise ValueError(f"{label} has masked entries; fill them, as with .filled(np.nan)")
    try:
        given = np.asarray(array)
        is_real = given.dtype.kind in "biuf" or (
            given.dtype.kind == "O" and all(isinstance(x, Real | Decimal) for x in given.flat)
        )
    except (TypeError, ValueError):  # The rows differ in length.
        is_real = False
    if is_real:
        with suppress(OverflowError):
            return without_rounding(array)
    raise ValueError(f"{label} must be a rectangular array of real numbers")


def _check_name(name: str, axes: list[str]) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d][\w.-]{0,99}", name):
        raise ValueError(f"name must be one word that starts with a letter, not {name!r}")
    if matches(axes, name) or is_numeric(name):
        raise ValueError(f"the name {name!r} would be read as a coordinate; choose another")


def _write_npy(file: BinaryIO, points: _Points, values: _Values, name: str) -> None:
    np.save(file, points if values is None else values, allow_pickle=False)


def _write_csv(file: BinaryIO, points: _Points, values: _Values, name: str) -> None:
    dim = points.shape[1]
    names = list("xyz"[:dim]) if dim <= 3 else [f"x{i}" for i in range(dim)]
    if values is not None:
        _check_name(name, names)
        if coordinates([*names, name]) != list(range(dim)):
            raise ValueError(f"the name {name!r} would be read as a coordinate; choose another")
        names, points = [*names, name], np.column_stack([points, values])
    file.write((",".join(names) + "\n").encode())
    row = ",".join(["%r"] * len(names)) + "\n"  # repr is the shortest text that reads back exactly
    for start in range(0, len(points), _BLOCK):
        block = points[start : start + _BLOCK]
        file.write((row * len(block) % tuple(block.ravel().tolist())).encode())


def _face_element(faces: Any, count: int) -> tuple[list[str], bytes]:
    """The lines of a PLY header that describe the faces, and their data."""
    try:
        sizes = np.fromiter(map(len, faces), np.int64)
        corners = np.ravel(faces) if isinstance(faces, np.ndarray) else np.concatenate(faces)
    except (TypeError, ValueError):
        sizes = corners = np.zeros(1, np.int64)
    is_table = corners.dtype.kind in "iu" and corners.shape == (sizes.sum(),)
    if not is_table or (sizes < 3).any() or ((corners < 0) | (corners >= count)).any():
        raise ValueError(f"each face must list three or more whole numbers from 0 to {count - 1}")
    kind, code = ("uchar", "u1") if sizes.max(initial=0) < 256 else ("uint", "<u4")
    lengths, starts = sizes.astype(code), 4 * (sizes.cumsum() - sizes)
    data = np.insert(
        corners.astype("<i4").view("u1"), starts.repeat(lengths.itemsize), lengths.view("u1")
    )
    return [
        f"element face {len(sizes)}",
        f"property list {kind} int vertex_indices",
    ], data.tobytes()


def _write_ply(
    file: BinaryIO,
    points: _Points,
    values: _Values,
    name: str,
    faces: tuple[Sequence[str], bytes] = ((), b""),
) -> None:
    count, dim = points.shape
    axes = ["x", "y", "z", *(f"x{i}" for i in range(3, dim))]
    fields = [(a, "<f8", points[:, i] if i < dim else 0.0) for i, a in enumerate(axes)]
    if values is not None:
        _check_name(name, axes)
        channels = zip(("red", "green", "blue"), _colors(values), strict=True)
        fields += [(channel, "u1", levels) for channel, levels in channels]
        fields += [("quality", "<f4", values), (f"scalar_{name}", "<f8", values)]
    rows = np.empty(count, [(label, code) for label, code, _ in fields])
    with np.errstate(over="ignore"):
        for label, _, column in fields:
            rows[label] = column
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *([f"{DIMENSION_COMMENT} {dim}"] if dim != 3 else []),
        f"element vertex {count}",
        *(f"property {_PLY_TYPES[code]} {label}" for label, code, _ in fields),
        *faces[0],
        "end_header\n",
    ]
    file.write("\n".join(header).encode())
    file.write(rows.tobytes())
    file.write(faces[1])


def _colors(values: Float64[np.ndarray, " n"]) -> UInt8[np.ndarray, "3 n"]:
    """The ramp from the least finite value to the greatest; grey where a value is not finite."""
    finite = np.isfinite(values)
    colors = np.full((3, len(values)), _GREY, np.uint8)
    if finite.any():
        level = values[finite] / 2 - values[finite].min() / 2  # Halving rules out overflow.
        level /= level.max() or 1.0
        stops = np.linspace(0, 1, len(_RAMP))
        colors[:, finite] = np.rint([np.interp(level, stops, channel) for channel in _RAMP.T])
    return colors


_WRITERS = {".ply": _write_ply, ".csv": _write_csv, ".npy": _write_npy}
