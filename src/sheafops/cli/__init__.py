"""The `sheafops` command. Nothing here imports JAX until a subcommand runs."""

import argparse
import atexit
import gc
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from typing import NoReturn

from sheafops.cli.distance import _options as _distance
from sheafops.cli.heat import _options as _heat
from sheafops.cli.train import _command as _train


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see '{self.prog} --help'")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> NoReturn:
        print(f"sheafops {metadata.version('sheafops')}")
        parser.exit()


def _report(kind: str, message: object) -> None:
    """Print one line, with the readers' keywords spelt as the options that set them."""
    text = " ".join(str(message).split())
    text = re.sub(r"columns=\[(.*?)\]", lambda m: f"--columns {m[1].replace(', ', ',')}", text)
    text = re.sub(r"columns=range\((\d+)\)", lambda m: f"--columns 0,...,{int(m[1]) - 1}", text)
    text = text.replace("`columns`", "--columns").replace("decimal='", "--decimal '")
    text = text.replace("dim=2 to PointCloud", "--dim 2")
    text = text.replace("finsler.stable_laplacian", "'sheafops heat --scheme stable'")
    print(f"sheafops: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives one line on stderr and the exit status 2."""
    if argv is None:  # The process is ours. Collecting the objects of imports costs it a second.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    parser = _Parser(
        prog="sheafops", description="Heat and distance on shapes; sheaf networks on graphs."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _heat.add_parser(commands)
    _distance.add_parser(commands)
    _train.add_parser(commands)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            arguments = parser.parse_args(argv)
            arguments.run(arguments)
    except (ValueError, OSError) as error:
        _report("error", error)
        return 2
    except MemoryError:
        _report("error", "out of memory; try a smaller input")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
