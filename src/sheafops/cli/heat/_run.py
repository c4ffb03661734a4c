"""The steps of `sheafops heat`, with the cheap checks before the long work."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np

from sheafops.cli._outputs import check_outputs
from sheafops.cli.heat._files import NAME, locate_initial, read_initial
from sheafops.cli.heat._values import NormSpec
from sheafops.io import read_points, write_points
from sheafops.io.internal import DegreesWarning, UnusedColumnWarning, as_path, atomic_write, matches

if TYPE_CHECKING:
    from sheafops.finsler import Norm, PointCloud


def run(arguments: argparse.Namespace) -> None:
    with _warnings_held(arguments.initial):
        points, initial = _read(arguments)

        from sheafops import finsler
        from sheafops.cli.heat._flow import default_source, default_time, flow, unit_sources

        norm = _build(arguments.norm)
        cloud = finsler.PointCloud(points, arguments.dim, arguments.epsilon)
    _describe(cloud, arguments)
    sources = []
    if initial is None:
        sources = arguments.source or [default_source(cloud)]
        initial = unit_sources(cloud, sources)
    else:
        _say("initial", f"{arguments.initial}, {_range(initial)}")
    for row in sources:
        place = ", ".join(f"{x:.10g}" for x in points[row, :4]) + ", ..." * (points.shape[1] > 4)
        _say("source", f"{row} at ({place})", chosen=not arguments.source)
    time = default_time(cloud, initial) if arguments.time is None else arguments.time
    _say("time", f"{time:.6g}", chosen=arguments.time is None)

    values = flow(cloud, norm, arguments.scheme, initial, time)
    _say("heat", f"{_range(values)}, {cloud.volumes @ values:.5g} in all")
    if arguments.out is not None:
        write_points(arguments.out, points, values, name=NAME)
        _say("wrote", arguments.out)
    if arguments.plot is not None:
        _draw(cloud, values, sources, time, arguments)
        _say("wrote", arguments.plot)


@contextmanager
def _warnings_held(initial: str | None) -> Iterator[None]:
    """Refuse degrees beside lengths. Other warnings wait, to share the one line of any error."""
    held: list[Warning] = []

    def hold(warning: Warning | str, *_: object, **__: object) -> None:
        unused = warning.columns if isinstance(warning, UnusedColumnWarning) else ()
        if not (initial and len(unused) == 1 and matches(unused, initial)):
            held.append(UserWarning(warning) if isinstance(warning, str) else warning)

    try:
        with warnings.catch_warnings(action="error", category=DegreesWarning):
            warnings.showwarning = hold
            yield
    except DegreesWarning as warning:
        raise ValueError(str(warning)) from None
    except ValueError as error:
        raise ValueError(". Note: ".join(map(str, [error, *held]))) from None
    for warning in held:
        warnings.warn(warning, stacklevel=1)


def _read(arguments: argparse.Namespace) -> tuple[np.ndarray, np.ndarray | None]:
    """The points and any initial values, once every argument is known to suit them."""
    inputs = [arguments.points]
    if arguments.initial is not None:
        inputs.append(locate_initial(arguments.initial, arguments.points)[0])
    check_outputs({"--out": arguments.out, "--plot": arguments.plot}, inputs)
    points = read_points(arguments.points, columns=arguments.columns, decimal=arguments.decimal)
    count, ambient = points.shape
    if arguments.norm.name == "randers" and len(arguments.norm.parameters) != ambient:
        raise ValueError(
            f"the drift has {len(arguments.norm.parameters)} components but the points have "
            f"{ambient} coordinates; give one for each, as in randers:0.4{',0' * (ambient - 1)}"
        )
    if (last := max(arguments.source or [0])) >= count:
        raise ValueError(f"--source {last} is out of range; give a row from 0 to {count - 1}")
    if arguments.plot is not None and ambient > 3:
        raise ValueError(f"--plot cannot draw points with {ambient} coordinates; use --out instead")
    if arguments.initial is None:
        return points, None
    return points, read_initial(arguments.initial, arguments.points, count, arguments.decimal)


def _build(spec: NormSpec) -> "Norm":
    from sheafops.finsler import Euclidean, Lp, Randers

    if spec.name == "lp":
        return Lp(spec.parameters[0])
    return Randers(spec.parameters) if spec.name == "randers" else Euclidean()


def _say(topic: str, text: str, *, chosen: bool = False) -> None:
    """Print a line. Neither a terminal's encoding nor a closed pipe may cost the user the run."""
    encoding = sys.stdout.encoding or "utf-8"
    line = f"{topic:<10} {text}{' (chosen)' * chosen}".encode(encoding, "replace").decode(encoding)
    with suppress(BrokenPipeError):
        print(line, flush=True)


def _range(values: np.ndarray) -> str:
    return f"from {values.min():.4g} to {values.max():.4g}"


def _describe(cloud: "PointCloud", arguments: argparse.Namespace) -> None:
    distinct = "" if cloud._multiplicity is None else f" ({len(cloud._distinct)} distinct)"
    _say("points", f"{len(cloud)}{distinct} in {cloud.points.shape[1]}D")
    _say("dimension", str(cloud.dim), chosen=arguments.dim is None)
    bandwidth = f"epsilon {cloud.epsilon:.4g}"
    if arguments.epsilon is None and arguments.scheme == "stable":
        bandwidth = f"follows the {cloud._neighbors} nearest neighbours, typically {bandwidth}"
    _say("bandwidth", bandwidth, chosen=arguments.epsilon is None)
    _say("parts", str(cloud.num_components))
    _say("operator", f"{arguments.scheme} scheme, {arguments.norm} norm")


def _draw(
    cloud: "PointCloud",
    values: np.ndarray,
    sources: list[int],
    time: float,
    arguments: argparse.Namespace,
) -> None:
    from sheafops.cli.heat._picture import heat_figure

    spec, target = arguments.norm, as_path(arguments.plot)
    name = as_path(arguments.points).name.encode(errors="replace").decode()
    figure = heat_figure(
        cloud,
        values,
        title=f"{name}: {spec} heat at t = {time:.3g}",
        sources=sources,
        drift=spec.parameters if spec.name == "randers" else None,
        view=arguments.view,
        up=arguments.up,
    )
    with atomic_write(target) as file:
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=130)
