"""The steps of `sheafops distance`, with the cheap checks before the long work."""

import argparse

import numpy as np

from sheafops.cli._outputs import say
from sheafops.cli.points._input import read_input, warnings_held
from sheafops.cli.points._results import write_figure, write_values

NAME = "distance"


def run(arguments: argparse.Namespace) -> None:
    with warnings_held():
        file, spec = read_input(arguments), arguments.norm

        from sheafops.cli.points._shape import build_norm, build_shape, describe
        from sheafops.cli.points._sources import choose_sources
        from sheafops.finsler import Mesh, distance

        norm, mesh = build_norm(spec), build_shape(file, arguments, "mesh", arguments.dim)
    assert isinstance(mesh, Mesh)
    describe(file, mesh)
    sources = choose_sources(file, mesh, arguments.source)
    way = (
        f"{'to' if arguments.reverse else 'from'} the {'nearest ' * (len(set(sources)) > 1)}source"
    )
    say("norm", f"{spec}, {way}")

    times = distance(mesh, sources, norm, reverse=arguments.reverse)
    reached = np.flatnonzero(np.isfinite(times))
    last = reached[times[reached].argmax()]
    say(NAME, f"up to {times[last]:.5g}, at row {file.kept[last]}")
    if len(reached) < len(times):
        say("unreached", f"{len(times) - len(reached)} of {len(times)} points, which get inf")
    if arguments.out is not None:
        write_values(arguments.out, file, times, NAME)
    if arguments.plot is not None:
        from sheafops.cli.distance._picture import draw_times

        figure = draw_times(mesh, times, sources, file, arguments)
        write_figure(arguments, figure, f"{spec} distance {way}")
