"""The vertices and faces of a PLY file.

A text body is first turned into an array of doubles, so one walk serves all three encodings.
"""

import re
import struct
from array import array
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

from sheafops.io._exact import without_rounding
from sheafops.io._files import truncated
from sheafops.io.points._columns import Columns, choose
from sheafops.io.points._ply_header import Element, Header, Property, corner_list, parse_header
from sheafops.io.points._scan import Polygons, Scan, of_triangles
from sheafops.io.text._cells import Lines, decode, parse_cells, split_lines, without_comments
from sheafops.io.text._commas import unmix

_MAGIC = re.compile(rb"(?:\xef\xbb\xbf)?\s*ply\s", re.IGNORECASE)
_BLOCK = 20_000


class _Body(NamedTuple):
    data: memoryview
    order: str


def read_ply(data: bytes, columns: Columns, decimal: str | None) -> Scan:
    """The scalar properties of the `vertex` element. The other elements are only checked."""
    if not _MAGIC.match(data):
        data = decode(data).encode()
        if not _MAGIC.match(data):
            raise ValueError("it does not start with the line 'ply'; check that it is a PLY file")
    header = parse_header(data)
    vertex = _vertex_element(header)
    chosen = _choose(header.elements[vertex], header.dimension, columns)
    for element in header.elements:
        if element.rows * len(element.properties) > len(data) - header.size:
            raise _truncated(element)
    properties = [header.elements[vertex].properties[i] for i in chosen]
    names = [prop.name for prop in properties]
    if header.order is None:
        lines = without_comments(split_lines(decode(data[header.size :]), header.lines + 1))
        lines, elements = unmix(lines, decimal), _as_doubles(header.elements)
        points = _read_text(lines, elements, vertex, chosen, decimal)
        return Scan(points, names, header.remarks, partial(_faces, lines, elements, decimal))
    body = _Body(memoryview(data)[header.size :], header.order)
    offsets, end = _walk(body, header.elements, vertex, chosen)
    if bytes(body.data[end:]).strip(b"\0\x1a \t\r\n"):
        raise _surplus(f"{len(body.data) - end} bytes")
    columns_read = [_gather(body, at, p.code) for at, p in zip(offsets.T, properties, strict=True)]
    points = np.stack([without_rounding(column) for column in columns_read], axis=1)
    return Scan(points, names, header.remarks, partial(_faces, body, header.elements, decimal))


def _vertex_element(header: Header) -> int:
    names = [element.name.lower() for element in header.elements]
    for name in ("vertex", "vertices", "point", "points"):
        if names.count(name) > 1:
            raise ValueError(f"it has several {name!r} elements; export it with one")
        if name in names:
            return names.index(name)
    raise ValueError("it has no 'vertex' element; export it with its vertices")


def _choose(element: Element, dimension: int | None, columns: Columns) -> list[int]:
    scalars = [i for i, prop in enumerate(element.properties) if prop.length is None]
    if not element.rows or not scalars:
        raise ValueError("it holds no points; export it again")
    if columns is None and dimension and dimension <= len(scalars):
        return scalars[:dimension]
    return [scalars[i] for i in choose([element.properties[i].name for i in scalars], columns)]


def _as_doubles(elements: list[Element]) -> list[Element]:
    return [
        e._replace(properties=[Property(p.name, "d", p.length and "d") for p in e.properties])
        for e in elements
    ]


def _read_text(
    lines: Lines, elements: list[Element], vertex: int, chosen: list[int], decimal: str | None
) -> Float64[np.ndarray, "n D"]:
    rows = [element.rows if element.properties else 0 for element in elements]
    if sum(rows) == len(lines.text):
        # With a line for each row, the other elements can be skipped. That matters: MeshLab has
        # written faces that do not match its own header.
        last = max(i for i, count in enumerate(rows) if count)
        if last != vertex:
            _uneven_rows(_as_body(_tokens(lines.part(-1), decimal)[0]), 0, elements[last], [], 1)
        lines = lines.part(sum(rows[:vertex]), sum(rows[: vertex + 1]))
        elements, vertex = [elements[vertex]], 0
    return _walk_text(lines, elements, vertex, chosen, decimal)


def _as_body(values: Float64[np.ndarray, " values"]) -> _Body:
    return _Body(values.view(np.uint8).data, "=")


def _walk_text(
    lines: Lines, elements: list[Element], vertex: int, chosen: list[int], decimal: str | None
) -> Float64[np.ndarray, "n D"]:
    values, line_starts = _tokens(lines, decimal)
    body = _as_body(values)
    offsets, end = _walk(body, elements, vertex, [0, *chosen])
    # A value too many or too few would shift all that follow, so rows must start where lines do.
    starts = offsets[:, 0] // 8
    line = np.searchsorted(line_starts, starts, side="right") - 1
    if (shifted := line[line_starts[line] != starts]).size:
        raise ValueError(
            f"line {lines.numbers[shifted[0]]}, or one before it, does not have the values that "
            "the header lists; correct that line or the header"
        )
    if end < len(body.data):
        raise _surplus(f"{len(values) - end // 8} values")
    following = offsets[-1, 0] // 8 + len(elements[vertex].properties)
    if all(p.length is None for p in elements[vertex].properties) and following not in line_starts:
        raise _truncated(elements[vertex])
    return values[offsets[:, 1:] // 8]


def _tokens(
    lines: Lines, decimal: str | None
) -> tuple[Float64[np.ndarray, " values"], Int64[np.ndarray, " lines+1"]]:
    """Every number in the lines, and the index among them at which each line starts."""
    widths = np.fromiter((len(line.split()) for line in lines.text), np.int64, len(lines.text))
    starts = np.concatenate([[0], np.cumsum(widths)])
    values = np.empty(starts[-1])
    if decimal != ",":
        try:
            for first in range(0, len(widths), _BLOCK):
                block = " ".join(lines.text[first : first + _BLOCK])
                numbers = np.loadtxt([block], comments=None, ndmin=1)
                values[starts[first] : starts[min(first + _BLOCK, len(widths))]] = numbers
            return values, starts
        except ValueError:
            pass  # The general parser below reads more spellings, or names the line at fault.

    def line_of(index: int) -> int:
        return lines.numbers[int(np.searchsorted(starts, index, side="right")) - 1]

    cells = list(chain.from_iterable(map(str.split, lines.text)))
    return parse_cells(cells, line_of, decimal), starts


def _walk(
    body: _Body, elements: list[Element], target: int, chosen: list[int]
) -> tuple[Int64[np.ndarray, "n D"], int]:
    """The byte offsets of the chosen properties in each row of one element, and of the end."""
    position, offsets = 0, np.empty((0, 0), np.int64)
    for index, element in enumerate(elements):
        if element.rows and element.properties:
            wanted = chosen if index == target else []
            found = _even_rows(body, position, element, wanted)
            found, position = found or _uneven_rows(body, position, element, wanted)
            offsets = found if wanted else offsets
    return offsets, position


def _even_rows(
    body: _Body, start: int, element: Element, wanted: list[int]
) -> tuple[Int64[np.ndarray, "n D"], int] | None:
    """Offsets and end by arithmetic, if each list has the same length in every row."""
    every = list(range(len(element.properties)))
    first, second = _uneven_rows(body, start, element, every, rows=1)
    stride = second - start
    end = start + element.rows * stride
    if end > len(body.data):
        if all(prop.length is None for prop in element.properties):
            raise _truncated(element)
        return None
    for prop, offset in zip(element.properties, first[0], strict=True):
        if prop.length:
            dtype = body.order + prop.length
            lengths = np.ndarray(element.rows, dtype, body.data, int(offset), (stride,))
            if (lengths != lengths[0]).any():
                return None
    return first[:, wanted] + stride * np.arange(element.rows)[:, None], end


def _uneven_rows(
    body: _Body, position: int, element: Element, wanted: list[int], rows: int | None = None
) -> tuple[Int64[np.ndarray, "n D"], int]:
    """Offsets and end by stepping from list to list, as each length places the next."""
    steps, places, gap = [], [], 0
    for prop in element.properties:
        places.append((len(steps), gap))
        size = struct.calcsize(body.order + prop.code)
        if prop.length:
            length = struct.Struct(f"{body.order}{gap}x{prop.length}")
            steps.append((length.unpack_from, length.size, size))
        gap = 0 if prop.length else gap + size
    marks, data = array("q"), body.data
    try:
        for _ in range(rows or element.rows):
            marks.append(position)
            for unpack, skip, size in steps:
                (length,) = unpack(data, position)
                if length < 0 or length % 1:
                    raise _truncated(element)
                position += skip + int(length) * size
                marks.append(position)
            position += gap
    except (struct.error, OverflowError):
        raise _truncated(element) from None
    if position > len(data):
        raise _truncated(element)
    runs, gaps = np.array(places, np.int64)[wanted].T
    return np.frombuffer(marks, np.int64).reshape(-1, len(steps) + 1)[:, runs] + gaps, position


def _gather(body: _Body, offsets: Int64[np.ndarray, " n"], code: str) -> np.ndarray:
    dtype = np.dtype(body.order + code)
    at_every_byte = np.ndarray(len(body.data) - dtype.itemsize + 1, dtype, body.data, 0, (1,))
    return at_every_byte[offsets]


def _faces(body: _Body | Lines, elements: list[Element], decimal: str | None) -> Polygons:
    found = corner_list(elements)
    if found is None:
        return of_triangles(np.empty((0, 3)))
    index, place = found
    element, prop = elements[index], elements[index].properties[place]
    if isinstance(body, Lines):
        body, offsets = _text_lists(body, elements, index, place, decimal)
    else:
        offsets = _walk(body, elements, index, [place])[0][:, 0]
    assert prop.length
    sizes = _gather(body, offsets, prop.length).astype(np.int64)
    size, first = (struct.calcsize(body.order + code) for code in (prop.code, prop.length))
    starts = offsets + first - size * (sizes.cumsum() - sizes)
    corners = _gather(body, starts.repeat(sizes) + size * np.arange(sizes.sum()), prop.code)
    if element.name.lower() != "tristrips":
        return corners, sizes
    # Any three in a row make a triangle, unless −1 parts them. Every second one is turned over.
    strips = np.insert(corners.astype(float), sizes.cumsum(), -1)
    steps, triangles = np.arange(len(strips)), np.stack([np.roll(strips, -i) for i in range(3)], 1)
    is_turned = (steps - np.maximum.accumulate(np.where(strips == -1, steps, -1))) % 2 == 0
    triangles[is_turned] = triangles[is_turned][:, [1, 0, 2]]
    return of_triangles(triangles[(triangles != -1).all(axis=1)])


def _text_lists(
    lines: Lines, elements: list[Element], index: int, place: int, decimal: str | None
) -> tuple[_Body, Int64[np.ndarray, " rows"]]:
    """A text's numbers, and the offset among them of one list in each row of an element."""
    rows = [element.rows if element.properties else 0 for element in elements]
    if sum(rows) != len(lines.text):
        body = _as_body(_tokens(lines, decimal)[0])
        return body, _walk(body, elements, index, [place])[0][:, 0]
    values, starts = _tokens(lines.part(sum(rows[:index]), sum(rows[: index + 1])), decimal)
    at = end = starts[:-1]
    for prop in elements[index].properties[: place + 1]:
        at, lengths = end, values.take(end, mode="clip") if prop.length else np.zeros(len(end))
        if not ((lengths >= 0) & (lengths % 1 == 0) & (at + lengths < starts[1:])).all():
            raise _truncated(elements[index])
        end = at + 1 + lengths.astype(np.int64)
    return _as_body(values), 8 * at


def _truncated(element: Element) -> ValueError:
    claim = f"{element.rows} rows of {element.name[:40]!r}"
    return truncated(f"its header claims {claim}, which the data does not hold")


def _surplus(amount: str) -> ValueError:
    return ValueError(
        f"it holds {amount} more than its header describes; "
        "correct the header's counts and properties, or export it again"
    )
