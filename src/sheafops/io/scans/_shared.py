"""What the readers that use a library share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from sheafops.io._exact import without_rounding
from sheafops.io._files import truncated
from sheafops.io._limits import check_size
from sheafops.io.points._columns import Columns, choose
from sheafops.io.points._scan import Frame, Scan

AXES = ("x", "y", "z")


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one line."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in compiled code is not an Exception.
        cause = f"{error}\n".strip().partition("\n")[0][:100] or type(error).__name__
        raise truncated(f"it cannot be read as {kind} ({cause})") from error


def check_count(count: int, row_bytes: int = 24) -> None:
    """Refuse a file of no points, or of too many, before they are unpacked."""
    if count <= 0:
        raise ValueError("it holds no points; export it again")
    check_size(count * max(row_bytes, 24), f"unpacked, its {count} points take")


def pick(names: Sequence[str], columns: Columns, read: Callable[[str], np.ndarray]) -> Scan:
    """The chosen columns, or the coordinates, among those that `read` gives by name."""
    chosen = [names[i] for i in choose(names, columns)]
    return Scan(np.stack([without_rounding(read(name)) for name in chosen], axis=1), chosen)


def frame_of_columns(scan: Scan, frame: Frame | None) -> Frame | None:
    """The file's frame, if it describes the chosen columns. Degrees are degrees in either order."""
    is_swapped = set(scan.names[:2]) == {"x", "y"} and frame is not None and frame.unit == "deg"
    return frame if is_swapped or tuple(scan.names) in (AXES, AXES[:2]) else None
