"""The arguments of `sheafops heat`, checked as far as they can be without reading anything."""

import argparse
from typing import Any

from sheafops.cli.points._options import NORMS, add_file_options, finite, norm, row


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "heat",
        help="diffuse heat on a scan or a mesh",
        description="Diffuse heat on a scan or a mesh. What you leave out is chosen and printed.",
    )
    parser.set_defaults(run=_run)

    add = parser.add_argument_group("the flow").add_argument
    drift = "Randers heat runs farther along -V"
    add("--norm", type=norm, default="euclidean", help=f"{NORMS} (default: euclidean); {drift}")
    source = "a row, from 0, that starts with one unit of heat; repeat for more"
    add("--source", type=row, action="append", metavar="INDEX", help=source)
    initial = "start from these values: a column of POINTS, a FILE of values, or FILE:COLUMN"
    add("--initial", metavar="VALUES", help=initial)
    add("--time", type=_time, metavar="T", help="how long heat flows, in squared units of length")

    add = parser.add_argument_group("the shape").add_argument
    auto = "by default the file's faces, triangles for other surfaces, and otherwise stable"
    add("--scheme", choices=("auto", "mesh", "stable", "paper"), default="auto", help=auto)
    add("--dim", type=_dimension, metavar="d", help="1 for a curve, 2 for a surface, and so on")
    add("--epsilon", type=_length, metavar="E", help="one bandwidth for the whole cloud")
    add_file_options(parser)


def _run(arguments: argparse.Namespace) -> None:
    if arguments.source and arguments.initial is not None:
        raise ValueError("--source and --initial each say where the heat starts; give only one")
    if arguments.scheme == "mesh" and (arguments.epsilon or arguments.dim not in (None, 2)):
        raise ValueError(
            "--scheme mesh has dimension 2 and no bandwidth; leave out --dim and --epsilon"
        )
    from sheafops.cli.heat._run import run

    run(arguments)


def _time(text: str) -> float:
    if finite(text) < 0:
        raise argparse.ArgumentTypeError(f"heat flows forwards, so give 0 or more, not {text}")
    return finite(text)


def _length(text: str) -> float:
    if finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"give a positive length, not {text}")
    return finite(text)


def _dimension(text: str) -> int:
    if not text.strip().isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"give a positive whole number, not {text!r}")
    return int(text)
