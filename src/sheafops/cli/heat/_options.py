"""The arguments of `sheafops heat`, checked as far as they can be without reading anything."""

import argparse
import math
from typing import Any

from sheafops.cli.heat._values import NormSpec, column

_NORMS = "euclidean, lp:P or randers:V1,V2,V3"


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "heat",
        help="diffuse heat on a point cloud",
        description="Diffuse heat on a point cloud. Whatever you leave out is chosen and printed.",
    )
    parser.set_defaults(run=_run)
    add = parser.add_argument
    add("points", metavar="POINTS", help="a PLY, OBJ, OFF, XYZ, PTS, CSV, TSV, TXT or NPY file")

    add = parser.add_argument_group("the flow").add_argument
    drift = "Randers heat runs farther along -V"
    add("--norm", type=_norm, default="euclidean", help=f"{_NORMS} (default: euclidean); {drift}")
    source = "a row, from 0, that starts with one unit of heat; repeat for more"
    add("--source", type=_index, action="append", metavar="INDEX", help=source)
    initial = "start from these values: a column of POINTS, a FILE of values, or FILE:COLUMN"
    add("--initial", metavar="VALUES", help=initial)
    add("--time", type=_time, metavar="T", help="how long heat flows, in squared units of length")
    add("--scheme", choices=("stable", "paper"), default="stable", help="(default: stable)")

    add = parser.add_argument_group("the cloud").add_argument
    add("--dim", type=_dimension, metavar="d", help="1 for a curve, 2 for a surface, and so on")
    add("--epsilon", type=_length, metavar="E", help="one bandwidth for the whole cloud")
    columns = "the coordinates' columns, by name or position from 0"
    add("--columns", type=_columns, metavar="A,B,C", help=columns)
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark of text: . or ,")

    add = parser.add_argument_group("results").add_argument
    add("--out", metavar="FILE", help="write the final values to a .npy, .csv or .ply file")
    add("--plot", metavar="FILE", help="draw them in a .png, .jpg, .pdf or .svg file")
    angles = ("ELEVATION", "AZIMUTH")
    add("--view", type=_finite, nargs=2, metavar=angles, help="the picture's view, in degrees")
    ups = ("x", "y", "z", "-x", "-y", "-z")
    add("--up", choices=ups, metavar="AXIS", help="the axis that points up: y, say, or --up=-z")


def _run(arguments: argparse.Namespace) -> None:
    if arguments.source and arguments.initial is not None:
        raise ValueError("--source and --initial each say where the heat starts; give only one")
    if arguments.plot is None and (arguments.view or arguments.up):
        raise ValueError("--view and --up arrange the picture; add --plot FILE.png")
    from sheafops.cli.heat._run import run

    run(arguments)


def _columns(text: str) -> list[str | int]:
    columns = [column(part) for part in text.split(",")]
    if "" in columns or len(set(columns)) < len(columns):
        raise argparse.ArgumentTypeError(f"list different columns, such as x,y,z, not {text!r}")
    return columns


def _finite(text: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def _time(text: str) -> float:
    if _finite(text) < 0:
        raise argparse.ArgumentTypeError(f"heat flows forwards, so give 0 or more, not {text}")
    return _finite(text)


def _length(text: str) -> float:
    if _finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"give a positive length, not {text}")
    return _finite(text)


def _index(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"give one row number, counted from 0, not {text!r}")
    return int(text)


def _dimension(text: str) -> int:
    if not text.strip().isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"give a positive whole number, not {text!r}")
    return int(text)


def _norm(text: str) -> NormSpec:
    name, colon, rest = text.strip().lower().partition(":")
    counts = {"euclidean": not colon, "lp": rest and "," not in rest, "randers": rest}
    if not counts.get(name):
        raise argparse.ArgumentTypeError(f"give {_NORMS}, not {text!r}")
    parameters = tuple(_finite(part) for part in rest.split(",")) if rest else ()
    if name == "lp" and min(parameters) <= 1:
        raise argparse.ArgumentTypeError(f"the exponent P must be greater than 1, not {rest}")
    if name == "randers" and (length := math.hypot(*parameters)) >= 1:
        raise argparse.ArgumentTypeError(
            f"the Randers drift must be shorter than 1, but has length {length:.6g}: scale it down"
        )
    return NormSpec(name, parameters)
