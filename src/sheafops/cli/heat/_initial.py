"""The files that `sheafops heat` reads its initial values from."""

from contextlib import suppress
from typing import Literal

import numpy as np

from sheafops.cli._outputs import is_file
from sheafops.cli.points._input import Input
from sheafops.cli.points._options import column
from sheafops.io import read_points

Mark = Literal[".", ","] | None

# The name under which `--out` writes its values.
NAME = "heat"


def locate_initial(text: str, points: str) -> tuple[str, str | int | None]:
    """The file and the column that `--initial` names."""
    if is_file(text):
        return text, None
    file, _, name = text.rpartition(":")
    return (file, column(name)) if is_file(file) else (points, column(text))


def read_initial(text: str, points: str, given: Input, decimal: Mark) -> np.ndarray:
    """One finite value for each kept row of the point file."""
    file, name = locate_initial(text, points)
    try:
        table = _values(file, decimal) if name is None else _read(file, name, decimal)
    except ValueError as error:
        missing = f"there is no file {text!r}, and " if file == points != text else ""
        raise ValueError(f"--initial: {missing}{error}") from None
    if len(table) != (count := len(given.points)):
        raise ValueError(
            f"--initial has {len(table)} values but there are {count} points; give one for each"
        )
    if len(bad := given.kept[~(np.abs(table[given.kept]) < 1e300)]):
        raise ValueError(
            f"--initial has {len(bad)} NaN, infinite or overflowing values, the first in row "
            f"{bad[0]}; replace them"
        )
    return table[given.kept]


def _read(file: str, name: str | int, decimal: Mark) -> np.ndarray:
    return read_points(file, columns=name, decimal=decimal)[:, 0]


def _find(file: str, name: str | int, decimal: Mark) -> np.ndarray | None:
    with suppress(ValueError):
        return _read(file, name, decimal)
    return None


def _values(file: str, decimal: Mark) -> np.ndarray:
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
