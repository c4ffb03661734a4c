"""What stands above the data in a table: titles, comments, a count and the column names."""

import re

from sheafops.io._doubts import doubt
from sheafops.io._limits import MAX_HEADER_BYTES
from sheafops.io.points._columns import (
    Columns,
    coordinates,
    is_known,
    listing,
    matches,
    names_coordinates,
)
from sheafops.io.text._cells import Lines, is_comment, is_count, shorten
from sheafops.io.text._dialect import DELIMITERS, Dialect, is_data, is_numeric, split, trim

_DETACHED_UNIT = re.compile(r"(?<=\S)\s++(?=[(\[])")
_CAPTION = re.compile(
    r"^\s*+(?:(?:columns?|fields?|format|order|header|variables)\b[\s:=]++|[^:,;\t]*+:\s)", re.I
)
_LEGEND = re.compile(r"\W*+(?:col(?:umn)?\s*+)?(\d{1,3})\s*+[:=)]\s*+(\S.*)", re.IGNORECASE)


def find_data(rows: Lines, dialect: Dialect) -> tuple[int, int | None]:
    """The index of the first row of data, and that of the row that counts them, if any."""
    counter, size = None, 0
    for index, row in enumerate(rows.text):
        cells = split(row, dialect.delimiter)
        if counter is None and len(dialect.numeric) > 1 and count_in(row) is not None:
            counter = index
        elif is_data(cells, dialect) and not _is_numbered_header(cells, rows, index, dialect):
            return index, counter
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
    if any(cell.lstrip("+-").isdigit() for cell in below):
        return False
    doubt(
        f"line {rows.numbers[0]}, {shorten(rows.text[0])}, is taken for the column numbers that "
        "pandas writes; if it is a point, write it with decimals"
    )
    return True


def find_names(above: Lines, data: Lines, dialect: Dialect, columns: Columns) -> list[str]:
    """The name of each column, from the lines above the data; empty if they have none."""
    wanted = [column for column in columns or () if isinstance(column, str)]
    used = max(dialect.numeric + dialect.textual, default=0) + 1
    if legend := _legend(above, used):
        return legend
    fallback, known, misfit, partial = [], [], None, []
    for line, number in zip(above.text[::-1], above.numbers[::-1], strict=True):
        comment = is_comment(line)
        for names in _readings(line, dialect):
            telling = names_coordinates(names) or any(matches(names, name) for name in wanted)
            if telling and len(names) == used - 1 and _has_row_labels(data, dialect):
                names = ["", *names]
            fits = used <= len(names) <= dialect.width
            if telling and fits:
                if comment and columns is None:
                    _check_prose(names, line, dialect)
                return names
            if telling and not comment and not misfit and number == above.numbers[-1]:
                misfit = (number, len(names))
            if telling and comment and (len(names) < used or is_known(names[0])):
                partial = partial or names
            if fits and _are_names(names, line, dialect):
                known = known or names
        names = trim(split(line, dialect.delimiter))
        if not comment and used <= len(names) <= dialect.width and not _is_figure(names):
            fallback = fallback or names
    if misfit and (columns is None or wanted):
        raise ValueError(
            f"the header on line {misfit[0]} names {misfit[1]} columns but the rows have {used}; "
            "name every column, or give 0-based positions in `columns`"
        )
    if partial and columns is None and not _starts_with_axes(partial):
        doubt(
            f"the names {listing(partial)} are not used, as the rows have {used} columns; "
            "name every column, or give 0-based positions in `columns`"
        )
    return known or fallback


def _starts_with_axes(names: list[str]) -> bool:
    """Whether names that do not fit the rows still agree with taking the first three columns."""
    try:
        found = coordinates(names)
    except ValueError:  # Prose may mention an axis twice.
        return True
    return len(found) > 2 and found[:2] == [0, 1]


def _legend(above: Lines, width: int) -> list[str]:
    """The names from lines such as `# Column 1: time`, if there is one for every column."""
    found = {int(m[1]): m[2].strip() for line in above.text if (m := _LEGEND.fullmatch(line))}
    complete = width > 1 and list(found) in (list(range(width)), list(range(1, width + 1)))
    return list(found.values()) if complete else []


def _are_names(names: list[str], line: str, dialect: Dialect) -> bool:
    """Whether words that name no axes are still more likely names than a title."""
    known = sum(is_known(name) for name in names[:50] if name)
    delimited = dialect.delimiter is not None and dialect.delimiter in line
    terse = all(len(name) <= 2 or is_known(name) for name in names[:50])
    return not any(map(is_numeric, names)) and known >= (1 if delimited or terse else 2)


def _check_prose(names: list[str], line: str, dialect: Dialect) -> None:
    """In `# bunny x y z`, the first word may be a title, and the last column have no name."""
    first = names[0]
    spaced = re.search(rf"{re.escape(first)} +\w", line) and 0 in dialect.numeric
    if spaced and len(first) > 2 and not is_known(first) and 0 not in coordinates(names):
        doubt(
            f"{shorten(first)} in a comment is taken for the name of the first column, but may be "
            "a title; give the coordinates' 0-based positions in `columns`"
        )


def _is_figure(cells: list[str]) -> bool:
    return all(map(is_numeric, cells)) and not is_numbered(cells)


def _readings(line: str, dialect: Dialect) -> list[list[str]]:
    """The ways to split a header, which may be commented out or have another delimiter."""
    bare = line.lstrip().lstrip("#/%") if is_comment(line) else line
    # A caption such as `Columns:` names no column.
    uncaptioned = _CAPTION.sub("", bare, count=1)
    texts = [bare, line, bare.partition(":")[2]] if uncaptioned == bare else [uncaptioned]
    texts = [_DETACHED_UNIT.sub("", text) for text in texts]
    delimiters = (dialect.delimiter, *DELIMITERS)
    found = [trim(split(uncaptioned, dialect.delimiter))]
    found += [trim(split(text, d)) for text in texts for d in delimiters if d is None or d in text]
    found.append(texts[0].replace(",", " ").split())
    found = [n for n in found if n and n[0] not in ("#", "//", "%") and "," not in n]
    # A reading of exactly the right width is the most credible.
    return sorted(found, key=lambda names: len(names) != dialect.width)


def _has_row_labels(data: Lines, dialect: Dialect) -> bool:
    """Whether the first column labels the rows, in which case R and pandas leave it unnamed."""
    first = [split(row, dialect.delimiter)[0] for row in data.text[:1000]]
    counts_up = is_numbered(first) or is_numbered(["0", *first])
    return 0 in dialect.textual or data.text[0].startswith('"') or counts_up
