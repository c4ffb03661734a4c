"""The arguments of every command on a point file, and the parsers of their values."""

import argparse
import math
from typing import NamedTuple

_FORMATS = "PLY, OBJ, OFF, STL, glTF, LAS, LAZ, E57, PCD, XYZ, PTS, CSV, TSV, TXT or NPY"
NORMS = "euclidean, lp:P or randers:V1,V2,V3"


class NormSpec(NamedTuple):
    name: str
    parameters: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.name}:{','.join(f'{x:g}' for x in self.parameters)}".rstrip(":")


def add_file_options(parser: argparse.ArgumentParser) -> None:
    """The file to read and those to write. A command adds its own --norm and --source."""
    parser.add_argument("points", metavar="POINTS", help=f"a {_FORMATS} file")
    add = parser.add_argument_group("the file").add_argument
    columns = "the coordinates' columns, by name or position from 0"
    add("--columns", type=_columns, metavar="A,B,C", help=columns)
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark of text: . or ,")
    add("--classes", type=_classes, metavar="A,B", help="use only these LiDAR classes; 2 is ground")

    add = parser.add_argument_group("results").add_argument
    add("--out", metavar="FILE", help="write the values to a .npy, .csv or .ply file")
    add("--plot", metavar="FILE", help="draw them in a .png, .jpg, .pdf or .svg file")
    angles = ("ELEVATION", "AZIMUTH")
    add("--view", type=finite, nargs=2, metavar=angles, help="the picture's view, in degrees")
    ups = ("x", "y", "z", "-x", "-y", "-z")
    add("--up", choices=ups, metavar="AXIS", help="the axis that points up: y, say, or --up=-z")


def column(text: str) -> str | int:
    """A column's position if the text is one, and otherwise its name."""
    return int(text) if text.strip().isdecimal() else text.strip()


def _classes(text: str) -> list[int]:
    parts = text.lower().replace("ground", "2").split(",")
    if not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"list class numbers, such as 2 or 2,9, not {text!r}")
    return [int(part) for part in parts]


def _columns(text: str) -> list[str | int]:
    columns = [column(part) for part in text.split(",")]
    if "" in columns or len(set(columns)) < len(columns):
        raise argparse.ArgumentTypeError(f"list different columns, such as x,y,z, not {text!r}")
    return columns


def finite(text: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def row(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"give one row number, counted from 0, not {text!r}")
    return int(text)


def norm(text: str) -> NormSpec:
    name, colon, rest = text.strip().lower().partition(":")
    counts = {"euclidean": not colon, "lp": rest and "," not in rest, "randers": rest}
    if not counts.get(name):
        raise argparse.ArgumentTypeError(f"give {NORMS}, not {text!r}")
    parameters = tuple(finite(part) for part in rest.split(",")) if rest else ()
    if name == "lp" and min(parameters) <= 1:
        raise argparse.ArgumentTypeError(f"the exponent P must be greater than 1, not {rest}")
    if name == "randers" and (length := math.hypot(*parameters)) >= 1:
        raise argparse.ArgumentTypeError(
            f"the Randers drift must be shorter than 1, but has length {length:.6g}: scale it down"
        )
    return NormSpec(name, parameters)
