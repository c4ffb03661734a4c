"""The header of a PLY file."""

import re
from typing import NamedTuple

from sheafops.io._limits import MAX_HEADER_BYTES, check_width
from sheafops.io.text._cells import is_count, shorten

# Viewers need x, y and z, so a cloud of another dimension records its own in a comment.
DIMENSION_COMMENT = "comment sheafops dimension"

_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}
# The codes mean the same to `struct` and to NumPy.
_TYPES = {
    name: code
    for code, names in {
        "b": "char int8",
        "B": "uchar uint8 bool",
        "h": "short int16",
        "H": "ushort uint16",
        "i": "int int32",
        "I": "uint uint32",
        "q": "int64",
        "Q": "uint64",
        "e": "half float16",
        "f": "float float32",
        "d": "double float64",
    }.items()
    for name in names.split()
}
_END = re.compile(rb"[\r\n][ \t]*+end_header[ \t]*+(\r\n|\r|\n|\Z)", re.IGNORECASE)


class Property(NamedTuple):
    """A scalar, or a list if `length` gives the type of the number that precedes its items."""

    name: str
    code: str
    length: str | None


class Element(NamedTuple):
    """A number of rows with the same properties."""

    name: str
    rows: int
    properties: list[Property]


class Header(NamedTuple):
    """What a header says. `order` is `<`, `>`, or None for text; the body starts at `size`."""

    order: str | None
    elements: list[Element]
    dimension: int | None
    size: int
    lines: int
    remarks: list[str]


def parse_header(data: bytes) -> Header:
    """Parse the header, passing over any line that does not describe the data."""
    end = _END.search(data, 0, MAX_HEADER_BYTES)
    if end is None or (end.end() == MAX_HEADER_BYTES < len(data)):
        raise ValueError(
            f"it has no 'end_header' line in its first {MAX_HEADER_BYTES} bytes; "
            "the file is truncated or its header too long, so export it again"
        )
    # Where lines end in a bare CR, a following LF is the first byte of the data.
    size = end.end() - (end[1] == b"\r\n" and b"\n" not in data[: end.start() + 1])
    lines = [line.decode(errors="replace") for line in data[:size].splitlines()]
    formats, elements, dimension = [], [], None
    for number, line in enumerate(lines, 1):
        keyword, *words = line.split() or [""]
        keyword = keyword.lower()
        if keyword == "format" and words and words[0].lower() in _ORDERS:
            formats.append(_ORDERS[words[0].lower()])
        elif keyword == "element":
            if len(words) < 2 or not is_count(words[1]):
                raise _malformed(number, line, "element NAME COUNT")
            elements.append(Element(words[0], int(words[1]), []))
        elif keyword == "property" and elements:
            elements[-1].properties.append(_property(words, number, line))
            check_width(len(elements[-1].properties))
        elif line.startswith(DIMENSION_COMMENT) and is_count(words[-1]):
            dimension = int(words[-1])
    if len(set(formats)) != 1:
        raise ValueError(f"its header needs one 'format' line that names {' or '.join(_ORDERS)}")
    remarks = [line[:1000] for line in lines if line.lower().startswith(("comment", "obj_info"))]
    return Header(formats[0], elements, dimension, size, len(lines), remarks)


def corner_list(elements: list[Element]) -> tuple[int, int] | None:
    """Which element holds the faces, and which of its properties lists their corners."""
    for index, element in enumerate(elements):
        if element.rows and element.name.lower() in ("face", "faces", "polygon", "tristrips"):
            lists = [i for i, prop in enumerate(element.properties) if prop.length]
            named = [i for i in lists if element.properties[i].name.lower().startswith("vertex_i")]
            if len(named or lists) != 1:
                raise ValueError("its faces need one list named vertex_indices; export it again")
            return index, (named or lists)[0]
    return None


def _property(words: list[str], number: int, line: str) -> Property:
    codes = [_TYPES.get(word.lower()) for word in words]
    if len(words) >= 4 and words[0].lower() == "list" and codes[1] and codes[2]:
        return Property(" ".join(words[3:]), codes[2], codes[1])
    if len(words) >= 2 and codes[0]:
        return Property(" ".join(words[1:]), codes[0], None)
    raise _malformed(number, line, "property TYPE NAME, with a type such as float or int")


def _malformed(number: int, line: str, form: str) -> ValueError:
    return ValueError(f"header line {number} is {shorten(line)}; write it as {form}")
