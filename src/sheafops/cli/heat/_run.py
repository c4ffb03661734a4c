"""The steps of `sheafops heat`, with the cheap checks before the long work."""

import argparse

import numpy as np

from sheafops.cli._outputs import say
from sheafops.cli.heat._initial import NAME, locate_initial, read_initial
from sheafops.cli.points._input import read_input, warnings_held
from sheafops.cli.points._results import write_figure, write_values


def run(arguments: argparse.Namespace) -> None:
    scheme, start, spec = arguments.scheme, arguments.initial, arguments.norm
    if scheme == "auto" and (arguments.epsilon or arguments.dim not in (None, 2)):
        scheme = "stable"
    with warnings_held(start):
        others = [] if start is None else [locate_initial(start, arguments.points)[0]]
        file = read_input(arguments, others, needs_faces=scheme in ("auto", "mesh"))
        initial = None
        if start is not None:
            initial = read_initial(start, arguments.points, file, arguments.decimal)

        from sheafops.cli.heat._flow import default_time, flow, unit_sources
        from sheafops.cli.points._shape import build_norm, build_shape, describe
        from sheafops.cli.points._sources import choose_sources
        from sheafops.geometry import PointCloud
        from sheafops.geometry.internal import neighbor_count

        norm = build_norm(spec)
        dim = 2 if scheme == "mesh" else arguments.dim
        shape = build_shape(file, arguments, scheme, dim, arguments.epsilon)
    describe(file, shape, chose_dim=arguments.dim is None)
    if isinstance(shape, PointCloud):
        scheme, bandwidth = (
            "paper" if scheme == "paper" else "stable",
            f"epsilon {shape.epsilon:.4g}",
        )
        if arguments.epsilon is None and scheme == "stable":
            bandwidth = (
                f"follows the {neighbor_count(shape)} nearest neighbours, typically {bandwidth}"
            )
        say("bandwidth", bandwidth, chosen=arguments.epsilon is None)
    else:
        scheme = "mesh"
    say("operator", f"{scheme} scheme, {spec} norm", chosen=arguments.scheme == "auto")
    sources = []
    if initial is None:
        sources = choose_sources(file, shape, arguments.source)
        initial = unit_sources(shape, sources)
    else:
        say("initial", f"{start}, {_range(initial)}")
    time = default_time(shape, initial) if arguments.time is None else arguments.time
    say("time", f"{time:.6g}", chosen=arguments.time is None)

    values = flow(shape, norm, scheme, initial, time)
    say("heat", f"{_range(values)}, {shape.volumes @ values:.5g} in all")
    if arguments.out is not None:
        write_values(arguments.out, file, values, NAME)
    if arguments.plot is not None:
        from sheafops.cli.points._picture import banded, draw

        against = [-x for x in spec.parameters] if spec.name == "randers" else []
        look = {"view": arguments.view, "up": arguments.up, "frame": file.frame, "label": NAME}
        look |= banded(values.max()) if sources else {}
        figure = draw(shape, values, sources=sources, drift=(against, "drift, along −v"), **look)
        write_figure(arguments, figure, f"{spec} heat at t = {time:.3g}")


def _range(values: np.ndarray) -> str:
    return f"from {values.min():.4g} to {values.max():.4g}"
