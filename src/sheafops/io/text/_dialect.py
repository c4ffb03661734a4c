"""How the rows of a table split into cells, and which rows are data."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from sheafops.io._limits import MAX_HEADER_BYTES, check_width
from sheafops.io.text._cells import shorten

# In order of preference. None stands for any run of blanks.
DELIMITERS = (";", "\t", "|", ",", None)

_WORD = re.compile(r'"([^"]*+)"(?!\S)|(\S++)')
# Loose on purpose: a damaged or missing number must make an error, not pass for a title.
_NUMERIC = re.compile(
    r"[+-]?+(?:[.,]?+\d(?:[\d.'’]|,\d| \d{3}(?!\d))*+(?:[ed][+-]?+\d*+)?+|nan|inf|infinity)"
    r"|n/?a|null|none|#n/a|#[a-z/0]{3,6}[!?]|-?1[.]#\w+|-?nan\(\w*\)",
    re.IGNORECASE,
)
_SAMPLE = 40


class Dialect(NamedTuple):
    """The shape of a typical row: its delimiter, and which of its cells are numbers or text."""

    delimiter: str | None
    width: int
    numeric: list[int]
    textual: list[int]


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of one line, without their quotes and padding."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def trim(cells: list[str]) -> list[str]:
    """The cells up to the last that is not empty."""
    stop = len(cells)
    while stop and not cells[stop - 1]:
        stop -= 1
    return cells[:stop]


def is_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number."""
    return _NUMERIC.fullmatch(cell) is not None


def sniff(rows: list[str], decimal: str | None) -> Dialect:
    """The dialect that finds the most numbers in the last rows, which are clear of any title."""
    sample = rows[-_SAMPLE:]
    if max(map(len, sample)) > MAX_HEADER_BYTES:
        raise ValueError(f"it has a line of over {MAX_HEADER_BYTES} bytes; put one point on a line")
    delimiter = _delimiter(sample, rows[:2], decimal)
    table = [cells for row in sample if any(map(is_numeric, cells := split(row, delimiter)))]
    if not table:
        raise ValueError(
            "it has no rows of numbers; separate the coordinates by commas, semicolons or blanks"
        )
    width = Counter(len(cells) for cells in reversed(table)).most_common(1)[0][0]
    check_width(width)
    table = [cells for cells in table if len(cells) == width]
    numeric, textual = [], []
    for i, column in enumerate(zip(*table[len(table) // 2 :], strict=True)):
        filled = [cell for cell in column if cell]
        if filled:
            (numeric if 2 * sum(map(is_numeric, filled)) >= len(filled) else textual).append(i)
    if textual:  # A damaged cell in a short table must not hide its column.
        mixed = {i for i in textual if sum(is_numeric(c[i]) for c in table) * 2 >= len(table)}
        numeric, textual = sorted({*numeric, *mixed}), [i for i in textual if i not in mixed]
    return Dialect(delimiter, width, numeric, textual)


def _delimiter(sample: list[str], top: list[str], decimal: str | None) -> str | None:
    present = [d for d in DELIMITERS if d is None or any(d in row for row in sample)]
    lower = sample[len(sample) // 2 :]
    # These never occur within a number, as commas and blanks do, so they need not win on points.
    for delimiter in (";", "\t", "|"):
        if delimiter in present and all(_separates(row, delimiter) for row in lower):
            return delimiter
    if _commas_are_decimal(sample, top, decimal):
        present = [d for d in present if d != ","]
    return max(present, key=lambda d: _score(lower, d))


def _separates(row: str, delimiter: str) -> bool:
    """Whether a delimiter gives several cells, and leaves no run of numbers in any of them."""
    cells = [cell for cell in split(row, delimiter) if cell]
    rest = [cell for cell in cells if not is_numeric(cell) or cell.count(",") > 1]
    runs = [cell for cell in rest if sum(map(is_numeric, re.split(r"[\s,]+", cell))) > 1]
    return len(cells) > max(1, len(rest)) and not runs


def _score(sample: list[str], delimiter: str | None) -> tuple[int, int]:
    """How many cells are numbers and, to break a tie, how few are anything else."""
    numbers = others = 0
    for row in sample:
        for cell in filter(None, split(row, delimiter)):
            # Splitting `1,5 234,5` at its commas gives `5 234`, which only looks like a number.
            number = is_numeric(cell) and (delimiter != "," or " " not in cell or '"' in row)
            numbers, others = numbers + number, others + (not number)
    return numbers, -others


def _commas_are_decimal(sample: list[str], top: list[str], decimal: str | None) -> bool:
    """Whether the commas lie within numbers, rather than between them."""
    if any('",' in row or ',"' in row for row in sample):
        return False
    if decimal is not None:
        return decimal == ","
    numbers = [row.strip() for row in sample if is_numeric(row.strip())]
    if any("." in row or row.count(",") > 1 for row in numbers):
        return False
    # No whole number is written with a leading zero, or as -0.
    if any(re.search(r",0\d|^-0,", row) for row in numbers):
        return True
    paired = [row for row in numbers if "," in row]
    if paired and top[0].strip().isidentifier() and is_numeric(top[-1].strip()):
        raise ValueError(
            f"{shorten(paired[0])} under one name may be one number or two; "
            "name both columns, write decimal points, or pass decimal=','"
        )
    return False


def is_data(cells: list[str], dialect: Dialect) -> bool:
    """Whether a row is a point, even a damaged one, rather than a title or a header."""
    numbers = [cell for cell in cells if is_numeric(cell)]
    words = sum(map(bool, cells)) - len(numbers)
    if not numbers:
        return False
    if len(cells) != dialect.width:
        captioned = cells[0].endswith((":", "="))
        if len(numbers) > words and not captioned and not all(map(str.isdigit, numbers)):
            return True
        return words <= len(dialect.textual) and (not words or len(numbers) >= 2)
    placed = [cells[i] for i in dialect.numeric if is_numeric(cells[i])]
    stray = [cells[i] for i in dialect.numeric if cells[i] and not is_numeric(cells[i])]
    if len(placed) == len(stray):
        return any(not cell.isdigit() for cell in placed) or is_numeric(cells[0])
    return len(placed) > len(stray)
