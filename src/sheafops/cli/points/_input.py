"""Reading a command's point file, and checking the shared arguments against it."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sheafops.cli._outputs import check_outputs
from sheafops.io.internal import (
    DegreesWarning,
    Faces,
    Frame,
    UnusedColumnWarning,
    faces_of,
    in_classes,
    matches,
    read_scan,
    reading,
)


class Input(NamedTuple):
    """A point file. The work is done on the rows that are `kept`, and the others get NaN."""

    points: Float[np.ndarray, "n D"]
    faces: Faces | None
    frame: Frame | None
    kept: Int[np.ndarray, " k"]

    def places(self, rows: Sequence[int]) -> list[int]:
        """Where these rows of the file stand among the kept ones."""
        return np.searchsorted(self.kept, rows).tolist()


def read_input(
    arguments: argparse.Namespace, other_inputs: Sequence[str] = (), *, needs_faces: bool = True
) -> Input:
    """The file, once the outputs, the norm and the sources are known to suit it."""
    if arguments.plot is None and (arguments.view or arguments.up):
        raise ValueError("--view and --up arrange the picture; add --plot FILE.png")
    outputs = {"--out": arguments.out, "--plot": arguments.plot}
    check_outputs(outputs, [arguments.points, *other_inputs])
    with reading(arguments.points) as file:
        scan, faces = read_scan(file, arguments.columns, arguments.decimal), None
        try:
            if needs_faces or (arguments.out or "").lower().endswith(".ply"):
                faces = faces_of(scan)
        except ValueError as error:
            if needs_faces:
                raise
            warnings.warn(f"--out is written without the faces: {error}", stacklevel=1)
        count, ambient = scan.points.shape
        is_kept = np.ones(count, bool) if scan.valid is None else scan.valid
        if arguments.classes:
            is_kept = is_kept & in_classes(file, arguments.classes, arguments.decimal)
        if not is_kept.any():
            raise ValueError("it marks all the points as invalid or withheld; export it again")
    if arguments.norm.name == "randers" and len(arguments.norm.parameters) != ambient:
        raise ValueError(
            f"the drift has {len(arguments.norm.parameters)} components but the points have "
            f"{ambient} coordinates; give one for each, as in randers:0.4{',0' * (ambient - 1)}"
        )
    for row in arguments.source or ():
        if row >= count:
            raise ValueError(f"--source {row} is out of range; give a row from 0 to {count - 1}")
        if not is_kept[row]:
            raise ValueError(f"--source {row} is invalid or not in --classes; give another row")
    if arguments.plot is not None and ambient > 3:
        raise ValueError(f"--plot cannot draw points with {ambient} coordinates; use --out instead")
    return Input(scan.points, faces, scan.frame, np.flatnonzero(is_kept))


@contextmanager
def warnings_held(column: str | None = None) -> Iterator[None]:
    """Refuse degrees. Other warnings wait, to share the one line of any error.

    `column` is one that the command reads values from, so it is not missed as a coordinate.
    """
    held: list[Warning] = []

    def hold(warning: Warning | str, *_: object, **__: object) -> None:
        unused = warning.columns if isinstance(warning, UnusedColumnWarning) else ()
        if not (column and len(unused) == 1 and matches(unused, column)):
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
