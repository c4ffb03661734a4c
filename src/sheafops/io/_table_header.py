"""What stands above the data in a table: titles, comments, a count and the column names."""

import re
import warnings
from typing import NamedTuple

from ._columns import Columns, matches, names_coordinates
from ._dialect import DELIMITERS, Dialect, is_data, is_numeric, split, trim
from ._limits import MAX_HEADER_BYTES
from ._text import Lines, is_comment, is_count, shorten

_DETACHED_UNIT = re.compile(r"(?<=\S)\s++(?=[(\[])")


class Top(NamedTuple):
    """The index of the first row of data, and that of the row that counts them, if any."""

    start: int
    counter: int | None


def find_data(rows: Lines, dialect: Dialect) -> Top:
    """Pass over the rows that are not points."""
    counter, size = None, 0
    for index, row in enumerate(rows.text):
        cells = split(row, dialect.delimiter)
        if counter is None and len(dialect.numeric) > 1 and count_in(row) is not None:
            counter = index
        elif is_data(cells, dialect) and not _is_numbered_header(cells, rows, index, dialect):
            return Top(index, counter)
        size += len(row) + 1
        if size > MAX_HEADER_BYTES:
            break
    raise ValueError(
        f"it has no row of coordinates in its first {MAX_HEADER_BYTES} bytes; "
        "put one point on each line, with at most a short header above"
    )


def count_in(row: str) -> int | None:
    """The whole number that is alone in a row, if there is one."""
    word = row.rstrip(" \t,;|").strip(' \t"')
    return int(word) if is_count(word) else None


def is_numbered(names: list[str]) -> bool:
    """Whether the names are 0, 1, 2, ..., which pandas gives to the columns of an array."""
    return bool(names) and all(name == str(i) for i, name in enumerate(names))


def _is_numbered_header(cells: list[str], rows: Lines, index: int, dialect: Dialect) -> bool:
    if cells[0] in ("", "Unnamed: 0") and is_numbered(cells[1:]):
        return True
    if index or len(cells) < 2 or dialect.delimiter is None or not is_numbered(cells):
        return False
    below = [cell for row in rows.text[1:20] for cell in split(row, dialect.delimiter)]
    if not below or any(cell.lstrip("+-").isdigit() for cell in below):
        return False
    warnings.warn(
        f"line {rows.numbers[0]}, {shorten(rows.text[0])}, is taken for the column numbers that "
        "pandas writes; if it is a point, write it with decimals",
        stacklevel=6,
    )
    return True


def find_names(above: Lines, data: Lines, dialect: Dialect, columns: Columns) -> list[str]:
    """The name of each column, from the lines above the data; empty if they have none."""
    wanted = [column for column in columns or () if isinstance(column, str)]
    used = max(dialect.numeric + dialect.textual, default=0) + 1
    fallback, misfit = [], None
    for line, number in zip(above.text[::-1], above.numbers[::-1], strict=True):
        comment = is_comment(line)
        for names in _readings(line, dialect):
            telling = names_coordinates(names) or any(matches(names, name) for name in wanted)
            if telling and len(names) == used - 1 and _has_row_labels(data, dialect):
                names = ["", *names]
            if telling and used <= len(names) <= dialect.width:
                return names
            if telling and not comment and not misfit and number == above.numbers[-1]:
                misfit = (number, len(names))
        names = trim(split(line, dialect.delimiter))
        if not comment and used <= len(names) <= dialect.width and not _is_figure(names):
            fallback = fallback or names
    if misfit and (columns is None or wanted):
        raise ValueError(
            f"the header on line {misfit[0]} names {misfit[1]} columns but the rows have {used}; "
            "name every column, or give 0-based positions in `columns`"
        )
    return fallback


def _is_figure(cells: list[str]) -> bool:
    return all(map(is_numeric, cells)) and not is_numbered(cells)


def _readings(line: str, dialect: Dialect) -> list[list[str]]:
    """The ways to split a header, which may be commented out or have another delimiter."""
    bare = line.lstrip().lstrip("#/%") if is_comment(line) else line
    texts = [_DETACHED_UNIT.sub("", text) for text in (bare, line, bare.partition(":")[2])]
    delimiters = (dialect.delimiter, *DELIMITERS)
    found = [trim(split(bare, dialect.delimiter))]
    found += [trim(split(text, d)) for text in texts for d in delimiters if d is None or d in text]
    # A reading of exactly the right width is the most credible.
    return sorted(found, key=lambda names: len(names) != dialect.width)


def _has_row_labels(data: Lines, dialect: Dialect) -> bool:
    """Whether the first column labels the rows, in which case R and pandas leave it unnamed."""
    first = [split(row, dialect.delimiter)[0] for row in data.text[:1000]]
    return 0 in dialect.textual or data.text[0].startswith('"') or counts_up(first)


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))
