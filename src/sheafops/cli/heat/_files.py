"""The files that `sheafops heat` reads its initial values from, and writes to."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sheafops.cli.heat._values import column
from sheafops.io import read_points
from sheafops.io.internal import as_path, atomic_write

# The name under which `--out` writes its values.
NAME = "heat"


class _Rehearsal(Exception):
    """Abandons a write that was opened only to see whether it could be."""


def check_output(flag: str, path: str, suffixes: Collection[str], inputs: Iterable[str]) -> None:
    """Refuse a file of the wrong kind, one that is an input, or one that cannot be written."""
    target = as_path(path)
    if target.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} cannot write {path!r}; end it in one of {', '.join(suffixes)}")
    for source in map(as_path, inputs):
        if _is_file(target) and _is_file(source) and target.samefile(source):
            raise ValueError(f"{flag} would overwrite the input {path!r}; choose another name")
    with suppress(_Rehearsal), atomic_write(target):
        raise _Rehearsal


def _is_file(path: Path) -> bool:
    with suppress(OSError):
        return path.is_file()
    return False


def locate_initial(text: str, points: str) -> tuple[str, str | int | None]:
    """The file and the column that `--initial` names."""
    if _is_file(as_path(text)):
        return text, None
    file, _, name = text.rpartition(":")
    return (file, column(name)) if _is_file(as_path(file)) else (points, column(text))


def read_initial(text: str, points: str, count: int, decimal: Any) -> np.ndarray:
    """One finite value for each of `count` points."""
    file, name = locate_initial(text, points)
    try:
        table = _values(file, decimal) if name is None else _read(file, name, decimal)
    except ValueError as error:
        missing = f"there is no file {text!r}, and " if file == points != text else ""
        raise ValueError(f"--initial: {missing}{error}") from None
    if len(table) != count:
        raise ValueError(
            f"--initial has {len(table)} values but there are {count} points; give one for each"
        )
    if len(bad := np.flatnonzero(~(np.abs(table) < 1e300))):
        raise ValueError(
            f"--initial has {len(bad)} NaN, infinite or overflowing values, the first in row "
            f"{bad[0]}; replace them"
        )
    return table


def _read(file: str, name: str | int, decimal: Any) -> np.ndarray:
    return read_points(file, columns=name, decimal=decimal)[:, 0]


def _find(file: str, name: str | int, decimal: Any) -> np.ndarray | None:
    with suppress(ValueError):
        return _read(file, name, decimal)
    return None


def _values(file: str, decimal: Any) -> np.ndarray:
    """The column that `--out` or `write_points` wrote, or the only one that there is."""
    for name in (NAME, "value"):
        if (found := _find(file, name, decimal)) is not None:
            return found
    table = read_points(file, decimal=decimal)
    is_coordinate = all(_find(file, name, decimal) is not None for name in ("x", 1))
    if table.shape[1] > 1 or is_coordinate:
        raise ValueError(
            f"{file!r} has several columns, and none named {NAME}; choose one, as in {file}:COLUMN"
        )
    return table[:, 0]
