"""Reading the points of a file, whatever its format."""

import os
import re
import stat
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float64

from sheafops.io._doubts import doubts_reported
from sheafops.io._exact import check_digits, may_be_rounded
from sheafops.io._files import as_path, failures_named
from sheafops.io._limits import MAX_FILE_BYTES
from sheafops.io.points._columns import Columns
from sheafops.io.points._mesh import read_obj, read_off
from sheafops.io.points._npy import read_npy
from sheafops.io.points._ply import read_ply
from sheafops.io.points._table import read_table
from sheafops.io.points._units import check_units
from sheafops.io.text._cells import decode

_READERS = {
    ".ply": read_ply,
    ".obj": read_obj,
    ".off": read_off,
    ".coff": read_off,
    ".npy": read_npy,
    ".xyz": partial(read_table, leading=True),
    ".pts": partial(read_table, leading=True),
    ".csv": read_table,
    ".tsv": read_table,
    ".txt": read_table,
}
_BINARY = re.compile(rb"format\s+binary_", re.IGNORECASE)


def read_points(
    path: str | os.PathLike[str],
    *,
    columns: str | int | Iterable[str | int] | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Float64[np.ndarray, "n D"]:
    """Read every vertex of a file, in file order. None is merged, split or dropped.

    The extension, in any case, gives the format: `.ply`, `.obj`, `.off`, `.coff`, `.npy`, or a
    table in `.xyz`, `.pts`, `.csv`, `.tsv` or `.txt`. A table's encoding, delimiter, header and
    decimal mark are detected. NaN and infinity are returned as they are.

    Args:
        path: The file.
        columns: The columns, PLY properties or NPY fields to return, by name or 0-based
            position. By default: those named x, y and z; else the first three of a table,
            or all of a plain NPY array.
        decimal: The decimal mark, for text that leaves it open: `1,234` may be either.

    Returns:
        A float64 array of shape `(n, D)`. A single column has shape `(n, 1)`.

    Raises:
        ValueError: If the file is missing, unreadable, empty, truncated or ambiguous.

    Warns:
        UserWarning: If another reading is plausible, or the coordinates are in degrees or in
            different units.

    Examples:
        >>> import pathlib, tempfile
        >>> from sheafops.io import read_points
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "scan.csv")
        ...     _ = path.write_text("heat;Z;Y;X\\n20;3,5;2;1\\n21;6,5;5;4\\n")
        ...     points, heat = read_points(path), read_points(path, columns="heat")
        >>> points.tolist(), heat.tolist()
        ([[1.0, 2.0, 3.5], [4.0, 5.0, 6.5]], [[20.0], [21.0]])
    """
    file, chosen = as_path(path), _as_columns(columns)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.', ',' or None, not {decimal!r}")
    with failures_named(f"cannot read {str(path)!r}:"), doubts_reported(path):
        _check_file(file)
        data, reader = file.read_bytes(), _READERS[file.suffix.lower()]
        with np.errstate(all="ignore"):
            cloud = reader(data, chosen, decimal)
            check_units(cloud)
        if reader is not read_npy and may_be_rounded(cloud.points) and not _BINARY.search(data):
            check_digits(decode(data), cloud.points)
        return np.ascontiguousarray(cloud.points)


def _check_file(file: Path) -> None:
    status = file.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "directory" if stat.S_ISDIR(status.st_mode) else "pipe or a device"
        raise ValueError(f"it is a {kind}; give the path of a file")
    if file.suffix.lower() not in _READERS:
        raise ValueError(
            f"the extension {file.suffix!r} is unknown; convert or rename it to one of "
            + ", ".join(_READERS)
        )
    if not status.st_size:
        raise ValueError("it is empty; export it again")
    if status.st_size > MAX_FILE_BYTES:
        raise ValueError(
            f"it has {status.st_size} bytes and the limit is {MAX_FILE_BYTES // 2**30} GiB; "
            "thin or split the cloud first"
        )


def _as_columns(columns: str | int | Iterable[str | int] | None) -> Columns:
    if columns is None:
        return None
    items = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
    valid = all(
        isinstance(item, str)
        or (isinstance(item, int | np.integer) and not isinstance(item, bool) and item >= 0)
        for item in items
    )
    if not items or not valid or isinstance(columns, set | frozenset):
        raise ValueError("columns must list one or more names or 0-based positions, in order")
    return tuple(str(item) if isinstance(item, str) else int(item) for item in items)
