"""Rows whose cells are separated by a mix of commas and blanks."""

import re

from sheafops.io._doubts import doubt
from sheafops.io.text._cells import Lines, shorten
from sheafops.io.text._dialect import is_numeric

_COMMA_NUMBER = re.compile(
    r"[+-]?(?:(?:\d*|[1-9]\d{0,2}(?:[.'’]\d{3})+),\d+(?:[eEdD][+-]?\d+)?"
    r"|[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?)"
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?: \d{3})+(?:\.\d*)?")
_LOOSE_COMMA = re.compile(r"(?<!\d),|,(?!\d)")
_EMPTY_CELL = re.compile(r"^\s*+(?=,)|(?<=,)\s*+(?=,\s*+[^\s,])")
_WORD = re.compile(r"[^\W\d_]{2}")


def unmix(lines: Lines, decimal: str | None, *, keep_commas: bool = False) -> Lines:
    """Turn the commas that separate cells into blanks, and leave those within numbers.

    With `keep_commas`, a table that commas alone separate properly keeps them.
    """
    if keep_commas and any('",\t' in row for row in lines.text[-1:]):
        return _without_tabs(lines)
    sample = [row for row in lines.text[:: len(lines.text) // 40 + 1] if _is_figures(row)]
    if any(mark in row for row in sample for mark in '";|'):
        return lines
    # Between tabs, a cell of text may hold commas of its own.
    cells = [c for row in sample for c in row.split("\t") if c == row or not _WORD.search(c)]
    words = [word for cell in cells for word in cell.split()]
    commas = [word for word in words if "," in word]
    alone = not keep_commas and len(words) == len(sample)
    if not commas or (all(map(_COMMA_NUMBER.fullmatch, commas)) and not alone):
        if keep_commas and commas and decimal is None:
            _check_pairs(sample)
        return lines
    if decimal == "," or (decimal is None and _has_decimal_commas(words, sample)):
        return _blanked(lines, _LOOSE_COMMA)
    if not keep_commas or _has_runs(sample):
        return _blanked(lines, re.compile(","))
    return _without_tabs(lines) if any("\t" in row for row in sample) else lines


def _without_tabs(lines: Lines) -> Lines:
    return Lines([row.replace("\t", " ") for row in lines.text], lines.numbers)


def _is_figures(row: str) -> bool:
    """Whether a row has several numbers and is no caption."""
    words = row[:2000].replace(",", " ").split()
    numbers = sum(map(is_numeric, words))
    return numbers > 1 and 2 * numbers >= len(words) and not words[0].endswith((":", "="))


def _blanked(lines: Lines, separator: re.Pattern[str]) -> Lines:
    rows = [separator.sub(" ", _EMPTY_CELL.sub('""', row)) for row in lines.text]
    return _without_tabs(Lines(rows, lines.numbers))


def _has_decimal_commas(words: list[str], sample: list[str]) -> bool:
    """Whether the rows are like `1,5, 2,5`. Those like `1,234.5, 6.5` are left in doubt."""
    inner = [bare for word in words if "," in (bare := word.strip(","))]
    if not inner or len(words) == len(sample) or not all(map(_COMMA_NUMBER.fullmatch, inner)):
        return False
    if 2 * len(inner) > len(words) and not any("." in word for word in words):
        return True
    doubt(
        f"the comma in {shorten(inner[0])} is taken to separate two numbers, but may lie within "
        "one; pass decimal='.' if it separates, or write plain numbers"
    )
    return False


def _has_runs(sample: list[str]) -> bool:
    """Whether blanks separate some numbers that no comma does."""
    cells = [cell.strip() for row in sample for cell in row.split(",")]
    runs = [cell for cell in cells if sum(map(is_numeric, cell.split())) > 1]
    runs = [run for run in runs if all(map(is_numeric, run.split())) or "." in run]
    if runs and all(map(_GROUPED.fullmatch, runs)):
        doubt(
            f"{shorten(runs[0])} may be one number with a blank after its thousands, or two; "
            "separate all cells in one way, and write plain numbers"
        )
        return False
    return bool(runs)


def _check_pairs(sample: list[str]) -> None:
    for pattern in (r"-?\d+,\d+ +-?\d+", r"-?\d+ +-?\d+,\d+"):
        if all(re.fullmatch(pattern, row.strip()) for row in sample):
            doubt(
                f"a row such as {shorten(sample[0])} is read as two numbers, but may be three; "
                "pass decimal=',', or separate all cells in one way"
            )
