"""From bytes to lines, and from cells of text to numbers."""

import codecs
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from sheafops.io._files import truncated

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
# A spreadsheet's error values start with # too, and a row that holds one must not vanish.
_COMMENT = re.compile(r"\s*+(?:#(?!N/A|[A-Z/0]{3,6}[!?])|//|%)")
_INLINE_COMMENT = re.compile(r"#(?<=[\d\s]#)(?![0-9a-fA-F]{6}\b|N/A|[A-Z/0]{3,6}[!?])")
_NOT_A_NUMBER = re.compile(
    r"^(?![+-]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?+\d++)?+|nan|inf|infinity)$)",
    re.ASCII | re.IGNORECASE | re.MULTILINE,
)
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_BLANK = re.compile(r'[\s,;|"]*+')


class Lines(NamedTuple):
    """Some lines of a file, with their 1-based line numbers for messages."""

    text: list[str]
    numbers: Sequence[int]

    def part(self, start: int, stop: int | None = None) -> "Lines":
        """The lines from `start` up to `stop`."""
        return Lines(self.text[start:stop], self.numbers[start:stop])

    def where(self, keep: Callable[[str], object]) -> "Lines":
        """The lines for which `keep` is true."""
        kept = [i for i, line in enumerate(self.text) if keep(line)]
        return Lines([self.text[i] for i in kept], [self.numbers[i] for i in kept])


def decode(data: bytes) -> str:
    """The text of a file in any common encoding, with `\\n` as its only line ending."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(
                f"its {encoding.upper()} text is truncated or damaged; save it again as UTF-8"
            ) from None
        # Code pages agree on digits and separators, so the choice can only affect names.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")
    if "\0" in text:
        raise ValueError("it holds binary data where text is expected; check its extension")
    for character, plain in _LOOKALIKES.items():
        text = text.replace(character, plain)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def split_lines(text: str, first: int = 1) -> Lines:
    """Every line of a text, numbered from `first`."""
    lines = text.split("\n")
    return Lines(lines, range(first, first + len(lines)))


def is_comment(line: str) -> bool:
    """Whether a line starts with `#`, `//` or `%`."""
    return _COMMENT.match(line) is not None


def remarks(lines: Lines) -> list[str]:
    """The comments near the top of a file."""
    return [line[:1000] for line in lines.text[:100] if is_comment(line)]


def without_comments(lines: Lines) -> Lines:
    """The lines that hold more than separators, less any comment that follows a number."""
    kept = lines.where(
        lambda line: line[:1].isdigit() or not (_BLANK.fullmatch(line) or is_comment(line))
    )
    return Lines([_cut_comment(line) if "#" in line else line for line in kept.text], kept.numbers)


def _cut_comment(line: str) -> str:
    found = _INLINE_COMMENT.search(line)
    before = line[: found.start()].rstrip() if found else ""
    follows_number = before[-1:].isdigit() or before.endswith(".")
    return before if follows_number and before.count('"') % 2 == 0 else line


def shorten(text: str) -> str:
    """A piece of a file, quoted to fit in a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def letters(name: str) -> str:
    """A name without its case and punctuation."""
    return re.sub(r"[\W_]+", "", name.lower())


def is_count(word: str) -> bool:
    """Whether a word is a whole number that could count something."""
    return word.isascii() and word.isdigit() and len(word) <= 30


def parse_cells(
    cells: list[str], line_of: Callable[[int], int], decimal: str | None
) -> Float64[np.ndarray, " cells"]:
    """The number in each cell. `line_of(i)` is the line that cell `i` came from."""
    if not cells:
        return np.empty(0)
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    mark = decimal or _decimal_mark(text, cells, line_of)
    plain = _ungroup(text, mark)
    if mark == ",":
        plain = plain.replace(".", "?").replace(",", ".")
    plain = plain.replace("D", "e").replace("d", "e")  # Fortran's exponents
    if bad := _NOT_A_NUMBER.search(plain):
        index = plain.count("\n", 0, bad.start())
        found = shorten(cells[index]) if cells[index] else "an empty cell"
        hint = f" with the decimal mark {mark!r}" if "," in cells[index] or mark == "," else ""
        raise ValueError(
            f"line {line_of(index)} has {found} where a number{hint} is expected; "
            "correct or remove that line"
        )
    return np.array(plain.split("\n"), dtype=np.float64)


def _decimal_mark(text: str, cells: list[str], line_of: Callable[[int], int]) -> str:
    if "," not in text or re.search(r",\d{3}[.,]", text):
        return "."
    if any("," in cell and not _EITHER_MARK.fullmatch(cell) for cell in cells):
        # A stray comma must not turn the point in every other cell into a thousands mark.
        points = sum("." in cell and "," not in cell for cell in cells) if "." in text else 0
        return "." if points > text.count(",") else ","
    index = text.count("\n", 0, text.index(","))
    raise ValueError(
        f"the comma in {shorten(cells[index])} on line {line_of(index)} may mark decimals or "
        "thousands; pass decimal=',' or decimal='.', or save the file with decimal points"
    )


def _ungroup(text: str, mark: str) -> str:
    """Remove thousands separators from the cells that are grouped in threes."""
    for separator in " '’" + ("." if mark == "," else ","):
        if separator in text:
            grouped = rf"(?m)^[+-]?[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})++(?=[{mark}]\d|$)"
            text = re.sub(grouped, lambda found, s=separator: found[0].replace(s, ""), text)
    return text


def parse_columns(
    lines: Lines, positions: Sequence[int], decimal: str | None
) -> Float64[np.ndarray, "n D"]:
    """Some columns of non-blank lines of blank-separated numbers, which may differ in length."""
    if decimal != ",":
        try:
            return np.loadtxt(lines.text, usecols=positions, comments=None, ndmin=2)
        except ValueError:
            pass  # The general parser below reads more spellings, or names the line at fault.
    cells, needed = [], max(positions) + 1
    for line, number in zip(lines.text, lines.numbers, strict=True):
        row = line.split()
        if len(row) < needed:
            raise truncated(f"line {number} has {len(row)} values where {needed} are needed")
        cells += [row[i] for i in positions]
    values = parse_cells(cells, lambda i: lines.numbers[i // len(positions)], decimal)
    return values.reshape(-1, len(positions))
