"""Writing a command's values, and its picture."""

import argparse
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from sheafops.cli._outputs import say
from sheafops.cli.points._input import Input
from sheafops.io import write_points
from sheafops.io.internal import as_path, atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_values(path: str, file: Input, values: Float[np.ndarray, " k"], name: str) -> None:
    """A row for each of the file's, with NaN in those that were left out. A PLY keeps the faces."""
    column = np.full(len(file.points), np.nan)
    column[file.kept] = values
    faces = file.faces if path.lower().endswith(".ply") else None
    write_points(path, file.points, column, name=name, faces=faces)
    say("wrote", path)


def write_figure(arguments: argparse.Namespace, figure: "Figure", caption: str) -> None:
    """Save the picture, under a title that starts with the name of the point file."""
    target = as_path(arguments.plot)
    name = as_path(arguments.points).name.encode(errors="replace").decode()
    figure.axes[0].set_title(f"{name}: {caption}".replace("$", r"\$"))
    with atomic_write(target) as file:
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=130)
    say("wrote", arguments.plot)
