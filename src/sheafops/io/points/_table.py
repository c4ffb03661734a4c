"""Tables of text with one point in each row: XYZ, PTS, CSV, TSV and TXT."""

import re

import numpy as np
from jaxtyping import Float64

from sheafops.io._doubts import doubt
from sheafops.io._limits import MAX_HEADER_BYTES
from sheafops.io.points._columns import (
    Columns,
    check_quantities,
    check_unused,
    coordinates,
    is_angle,
    is_attribute,
    is_index,
    is_time,
    listing,
    locate,
    unnamed_coordinates,
)
from sheafops.io.points._scan import Scan
from sheafops.io.points._table_header import count_in, find_data, find_names, is_numbered
from sheafops.io.points._unnamed import SAMPLE, check_all_used, check_first_three, roughly
from sheafops.io.text._cells import (
    Lines,
    decode,
    parse_cells,
    shorten,
    split_lines,
    without_comments,
)
from sheafops.io.text._commas import unmix
from sheafops.io.text._dialect import Dialect, sniff, split, trim

_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_WRAPPED_NUMBER = re.compile(r"[(\[{]*+[+-]?+\d++(?:[.,]\d++)?+ ?[^\d\s]{0,3}")


def read_table(data: bytes, columns: Columns, decimal: str | None, leading: bool = False) -> Scan:
    """A table of points. `leading` says that its format puts the coordinates first by default."""
    lines = split_lines(decode(data))
    rows = unmix(join_quoted(without_comments(lines)), decimal, keep_commas=True)
    if not rows.text:
        raise ValueError("it holds no points; export it again")
    dialect = sniff(rows.text, decimal)
    start, counter = find_data(rows, dialect)
    above = lines.part(0, rows.numbers[start] - 1).where(str.strip)
    if sum(len(line) + 1 for line in above.text) > MAX_HEADER_BYTES:
        raise ValueError(f"over {MAX_HEADER_BYTES} bytes stand above its data; shorten the header")
    body = rows.part(start)
    if counter is not None:
        body = _check_counts(body, count_in(rows.text[counter]) or 0, rows.numbers[counter])
    _check_summary(body, dialect)
    names = find_names(above.part(-100), body, dialect, columns)
    _check_lone_row(body, dialect, names, leading or bool(above.text))
    if columns is None:
        positions = _default_columns(names, body, dialect, leading)
    else:
        positions = locate(names, dialect.width, columns)
    chosen = [names[i] for i in positions if i < len(names)]
    remarks = [line[:1000] for line in above.text[-100:]] if _are_axes(positions, names) else []
    return Scan(_parse(body, dialect, positions, decimal), chosen, remarks)


def _are_axes(positions: list[int], names: list[str]) -> bool:
    """Whether a remark on degrees can be about these columns, and not about others beside them."""
    return not any(is_angle(name) for i, name in enumerate(names) if i not in positions)


def _check_lone_row(body: Lines, dialect: Dialect, names: list[str], headed: bool) -> None:
    """Refuse a file whose only row is a title with a number in it, or a count."""
    if len(body.text) > 1 or (names and not is_numbered(names)):
        return
    counts = headed and not names and count_in(body.text[0]) is not None
    if counts or len(dialect.textual) >= max(len(dialect.numeric), 1):
        raise ValueError(
            f"it holds no points, only the title or count {shorten(body.text[0])}; export it again"
        )


def join_quoted(rows: Lines) -> Lines:
    """Make one row of the lines that a quoted cell runs over."""
    odd = [i for i, row in enumerate(rows.text) if '"' in row and row.count('"') % 2]
    if len(odd) < 2:
        return rows
    for first, last in zip(odd[::2], odd[1::2], strict=False):
        before = rows.text[first].replace('""', "").rpartition('"')[0].rstrip(" ")
        after = rows.text[last].replace('""', "").partition('"')[2].lstrip(" ")
        # Otherwise the quotes are marks for inches or seconds.
        if before[-1:] in ",;\t|" and after[:1] in ",;\t|":
            joined = " ".join(rows.text[first : last + 1])
            rows.text[first : last + 1] = [joined] + [""] * (last - first)
    return rows.where(bool)


def _check_counts(body: Lines, claimed: int, line: int) -> Lines:
    """Check each block of rows against the count above it. A PTS file has one for each scan."""
    start, counters = 0, set()
    while True:
        stop = start + claimed
        following = count_in(body.text[stop]) if stop < len(body.text) else None
        if stop == len(body.text):
            break
        if following is None:
            raise ValueError(
                f"line {line} counts {claimed} points but {len(body.text) - start} rows follow; "
                "if the file is not truncated, correct or remove that line"
            )
        start, claimed, line = stop + 1, following, body.numbers[stop]
        counters.add(stop)
    text = ["" if i in counters else row for i, row in enumerate(body.text)]
    if not any(text):
        raise ValueError("it holds no points; export it again")
    return Lines(text, body.numbers).where(bool) if counters else body


def _check_summary(body: Lines, dialect: Dialect) -> None:
    """Refuse the row of totals that a spreadsheet may put under the points."""
    for cell in split(body.text[-1], dialect.delimiter):
        if _SUMMARY.fullmatch(cell) and cell not in split(body.text[0], dialect.delimiter):
            raise ValueError(
                f"line {body.numbers[-1]}, labelled {cell!r}, looks like a summary and not a "
                "point; remove that line, or change its label"
            )


def _check_wrapped(body: Lines, dialect: Dialect) -> None:
    """Refuse to pass over a coordinate such as `(1.5` or `3m` as if it were a label."""
    for i, cell in enumerate(split(body.text[-1], dialect.delimiter)):
        if i in dialect.textual and _WRAPPED_NUMBER.fullmatch(cell):
            raise ValueError(
                f"line {body.numbers[-1]} has {shorten(cell)}, which may be a coordinate; "
                "write plain numbers, or choose the coordinates with `columns`"
            )


def _without_extras(names: list[str], body: Lines, dialect: Dialect) -> list[int]:
    """The numeric columns, less those named as an index or as an attribute."""
    if dialect.delimiter is not None:
        return [i for i in dialect.numeric if not (is_index(names[i]) or is_attribute(names[i]))]
    # Between blanks the names may be the words of a title, such as "Point cloud data".
    kept, top = list(dialect.numeric), [split(row, None) for row in body.text[:SAMPLE]]
    while kept:
        name, values = names[kept[0]], np.array([roughly(row, kept[0]) for row in top])
        ticks = is_time(name) and (np.diff(values) >= 0).all()
        if not (ticks or (is_index(name) and (values == values.round()).all())):
            break
        kept.pop(0)
    while kept and is_attribute(names[kept[-1]]):
        kept.pop()
    return kept


def _default_columns(names: list[str], body: Lines, dialect: Dialect, leading: bool) -> list[int]:
    if found := coordinates(names):
        check_unused(names, found, dialect.numeric)
        return found
    numeric = dialect.numeric
    if names and len(numeric) > 1:
        numeric = _without_extras(names, body, dialect) or numeric
    named = bool(names) and not is_numbered([names[i] for i in numeric])
    if named and len(numeric) > 3 and not leading:
        raise unnamed_coordinates(names)
    if len(numeric) < 3 or body.text[-1].lstrip()[0] in "([{":
        _check_wrapped(body, dialect)
    if not numeric:
        raise ValueError("none of its columns holds numbers; put one point on each line")
    rows = [split(row, dialect.delimiter) for row in body.text[: SAMPLE * 10 // (len(numeric) + 9)]]
    if [row[0].lower() for row in rows[:4]] in (["x", "y"], ["x", "y", "z"]):
        raise ValueError("its rows are named as axes, so it is transposed; put a point in each row")
    sample = np.array([[roughly(row, i) for i in numeric] for row in rows])
    if len(numeric) <= 3:
        check_all_used(sample, numeric)
    else:
        check_first_three(sample, numeric, leading=leading)
    if not names:
        # A gap among the coordinates is reported by the parser, never closed up.
        return list(range(numeric[0], min(numeric[0] + 2, numeric[-1]) + 1))
    if named and len(numeric) > 3:
        doubt(
            f"the first three of {listing([names[i] for i in numeric])} are taken for x, y and z; "
            f"name them so, or pass columns={numeric[:3]} or the positions that you mean"
        )
    else:
        check_quantities(names, numeric[:3])
    return numeric[:3]


def _parse(
    body: Lines, dialect: Dialect, positions: list[int], decimal: str | None
) -> Float64[np.ndarray, "n D"]:
    if decimal != ",":
        # Giving every column a field makes NumPy check the length of each row.
        chosen = set(positions)
        dtype = np.dtype([(str(i), "f8" if i in chosen else "U1") for i in range(dialect.width)])
        try:
            table = np.loadtxt(
                body.text, dtype, comments=None, delimiter=dialect.delimiter, quotechar='"', ndmin=1
            )
            if len(table) == len(body.text):
                return np.stack([table[str(i)] for i in positions], axis=1)
        except ValueError:
            pass  # The general parser below reads more spellings, or names the line at fault.
    cells = _cells(body, dialect, positions)
    if decimal is None and dialect.delimiter == ";" and set("".join(cells)) & {",", "."} == {","}:
        decimal = ","
    values = parse_cells(cells, lambda i: body.numbers[i // len(positions)], decimal)
    return values.reshape(-1, len(positions))


def _cells(body: Lines, dialect: Dialect, positions: list[int]) -> list[str]:
    """The chosen cells, row by row. Rows may differ in length by empty cells alone."""
    cells, needed = [], max(positions) + 1
    used = max(dialect.numeric + dialect.textual, default=0) + 1
    for line, number in zip(body.text, body.numbers, strict=True):
        row = split(line, dialect.delimiter)
        if len(row) < needed or (
            len(row) != dialect.width
            and not _is_whole(row, used, dialect, number == body.numbers[-1])
        ):
            raise ValueError(
                f"line {number} has {len(row)} cells where {max(needed, dialect.width)} are "
                "expected; if the file is not truncated, correct or remove that line"
            )
        cells += [row[i] for i in positions]
    return cells


def _is_whole(row: list[str], used: int, dialect: Dialect, last: bool) -> bool:
    """Whether a row of unusual length differs only in trailing empty cells or free text."""
    labelled = bool(dialect.textual) and dialect.textual[-1] == used - 1
    if len(row) > dialect.width:
        return len(trim(row)) <= dialect.width or (labelled and dialect.delimiter is None)
    return len(row) >= used or (
        labelled and not last and len(row) > max(dialect.numeric, default=0)
    )
