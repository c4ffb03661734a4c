"""The arguments of `sheafops distance`."""

import argparse
from typing import Any

from sheafops.cli.points._options import NORMS, add_file_options, norm, row


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "distance",
        help="measure distances or travel times along a scan or a mesh",
        description="Measure distances along a surface, or the times to travel them in a wind.",
    )
    parser.set_defaults(run=_run)

    add = parser.add_argument_group("the journey").add_argument
    wind = "Randers is travel at unit speed in the wind V"
    add("--norm", type=norm, default="euclidean", help=f"{NORMS} (default: euclidean); {wind}")
    source = "a row, from 0, to measure from; repeat for more"
    add("--source", type=row, action="append", metavar="INDEX", help=source)
    add("--reverse", action="store_true", help="give the time to the sources, not from them")
    surface = "take the points for a surface, even if they look like a curve or a solid"
    add("--dim", type=int, choices=[2], help=surface)
    add_file_options(parser)


def _run(arguments: argparse.Namespace) -> None:
    from sheafops.cli.distance._run import run

    run(arguments)
