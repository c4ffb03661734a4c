"""What the values tell about columns that no name marks as coordinates."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float64

from sheafops.io._doubts import doubt

# How many rows, from the top, are examined.
SAMPLE = 1000
_Sample = Float64[np.ndarray, "rows columns"]


def roughly(row: list[str], position: int) -> float:
    """A cell's value, well enough to tell what kind of column it is in, or else NaN."""
    try:
        return float(row[position].replace(",", "."))
    except (ValueError, IndexError):
        return np.nan


def check_first_three(sample: _Sample, positions: Sequence[int], *, leading: bool) -> None:
    """Refuse or warn unless the first three of over three numeric columns are plainly x, y, z.

    `positions` are the columns' places in the file. `leading` says that its format puts x first.
    """
    rows, width = sample.shape
    first, plain = sample[:, 0], _are_attributes(sample[:, 3:], sample[:, :3])
    choice = f"pass columns={list(positions[1:4])} or columns={list(positions[:3])}"
    scattered = 2 * len(np.unique(sample[:, 1])) > rows or len(np.unique(first)) == rows
    whole = [_is_whole(column) for column in sample.T[:3]]
    stands_out = scattered and whole == [True, False, False]
    counts = any((first == np.arange(rows) + start).all() for start in (0, 1))
    if rows > 2 and ((stands_out and len(set(first)) == rows) or (counts and not leading)):
        raise ValueError(
            f"column {positions[0]} holds a different whole number in each row, so it may be an "
            f"index or x; name the columns, or {choice}"
        )
    if not plain and is_wide(rows, width) and width > 4:
        doubt_transposed(rows, width, "3 coordinates and further values", "range(3)")
    elif _is_clock(first) or (not plain and (stands_out or _runs_on(first))):
        doubt(
            f"column {positions[0]} is taken for x, but may be a point's number or a time stamp; "
            f"name the columns, or {choice}"
        )
    elif not plain and not leading:
        doubt(
            f"the first three of {width} numeric columns are taken for x, y and z, but the "
            f"others may be coordinates; name the columns, or pass columns={list(positions[:3])} "
            "or the positions that you mean"
        )


def check_all_used(sample: _Sample, positions: Sequence[int]) -> None:
    """Warn if, of columns that are all taken for coordinates, some look like something else."""
    rows, width = sample.shape
    for i in sorted({0, width - 1}) if width > 1 else ():
        column, others = sample[:, i], np.delete(sample, i, axis=1)
        distinct = rows > (4 if i else 2) and _is_whole(column) and len(set(column)) == rows
        numbers = distinct and (_runs_on(column) or rows > 4) and not _is_whole(others[:, 0])
        counts = distinct and rows > 9 and (np.diff(column) == 1).all()
        ticks = width > 2 and not i and _is_even(column) and not _runs_on(others[:, 0])
        if numbers or counts or ticks or (_is_clock(column) and not _is_clock(others[:, 0])):
            rest = [position for position in positions if position != positions[i]]
            doubt(
                f"column {positions[i]} is taken for a coordinate, but may be a point's number or "
                f"a time stamp; pass columns={rest[:12]} or columns={list(positions[:13])}"
            )
            return
    if width > 5 and rows > 3 and _are_normals(sample[:, 3:6]):
        doubt(
            f"all {width} columns are taken for coordinates, but three look like normals; "
            f"pass columns={list(positions[:3])} or columns=range({width})"
        )


def is_wide(rows: int, width: int) -> bool:
    """Whether an array of this shape more likely has a point in each column."""
    return (rows in (2, 3) and width > 3) or (rows < 10 and width > 5 * (rows + 1))


def doubt_transposed(rows: int, width: int, reading: str, columns: str) -> None:
    """Warn that the rows may be the axes."""
    doubt(
        f"the shape ({rows}, {width}) is read as {rows} points with {reading}, but is probably "
        f"{width} points, transposed; save one point in each row, or pass columns={columns}"
    )


def _is_whole(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and (known == np.round(known)).all())


def _runs_on(column: np.ndarray) -> bool:
    """Whether the values go one way and, unlike those along a grid's slow axis, keep moving."""
    steps = np.diff(column[np.isfinite(column)])
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return bool(len(steps) > 1 and one_way and np.count_nonzero(steps) > 0.4 * len(steps))


def _is_even(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return bool(len(steps) > 3 and np.ptp(steps) < 0.01 * steps.min())


def _is_clock(column: np.ndarray) -> bool:
    """Whether the values are as large as seconds since an epoch, and close together."""
    return bool(column.min() > 1e8 and 0 < np.ptp(column) < 0.1 * column.min() and _runs_on(column))


def _are_normals(block: _Sample) -> bool:
    lengths = np.linalg.norm(block, axis=1)
    unit = np.abs(lengths - 1) < 0.02
    return bool(block.shape[1] == 3 and unit.any() and (unit | ~(lengths > 0)).all())


def _are_attributes(extras: _Sample, points: _Sample) -> bool:
    """Whether columns look like normals, colours, intensities and labels, unlike the points."""
    whole_points, unit_points = _is_whole(points[:, 1:]), ((points >= 0) & (points <= 1)).all()
    i = 0
    while i < extras.shape[1]:
        block = extras[:, i : i + 3]
        shades = block.shape[1] == 3 and ((block >= 0) & (block <= 1)).all() and not unit_points
        if _are_normals(block) or shades:
            i += 3
        elif _is_whole(extras[:, i]) and not whole_points:
            i += 1
        else:
            return False
    return True
