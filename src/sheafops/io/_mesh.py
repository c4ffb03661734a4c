"""The vertices of OBJ and OFF meshes."""

import re

import numpy as np
from jaxtyping import Float64

from ._columns import Columns, locate
from ._limits import check_width
from ._text import Lines, decode, is_count, parse_columns, shorten, split_lines, without_comments

_OBJ_VERTEX = re.compile(r"\s*+[vV](?:\s|$)")
_OFF_KEYWORD = re.compile(r"\s*(?:ST)?(?:C|(?-i:N)){0,2}(4?)(n?)OFF(.*)", re.IGNORECASE)


def read_obj(data: bytes, columns: Columns, decimal: str | None) -> Float64[np.ndarray, "n D"]:
    """The `v` statements of a Wavefront OBJ file."""
    lines = _join_continued(split_lines(decode(data)))
    vertices = lines.where(_OBJ_VERTEX.match)
    if not vertices.text:
        raise ValueError("it has no 'v x y z' lines; check that it is a Wavefront OBJ file")
    rows = Lines([line.lstrip()[1:] for line in vertices.text], vertices.numbers)
    kept = without_comments(rows)
    if len(kept.text) < len(rows.text):
        number = min(set(rows.numbers) - set(kept.numbers))
        raise _truncated(f"the vertex on line {number} has no coordinates")
    if rows.numbers[-1] == lines.numbers[-1]:
        _check_last_row(kept)
    return _vertices(kept, 3, columns, decimal)


def _join_continued(lines: Lines) -> Lines:
    """Move the continuation of each line that ends in a backslash up to that line."""
    text, stop = lines.text, 0
    for start in [i for i, line in enumerate(text) if line.endswith("\\")]:
        # Other statements may end in a backslash by accident, as a Windows folder does.
        if start >= stop and _OBJ_VERTEX.match(text[start]) and "#" not in text[start]:
            stop = start + 1
            while stop < len(text) and text[stop - 1].endswith("\\"):
                stop += 1
            joined = " ".join(line.removesuffix("\\") for line in text[start:stop])
            text[start:stop] = [joined] + [""] * (stop - start - 1)
    return lines


def read_off(data: bytes, columns: Columns, decimal: str | None) -> Float64[np.ndarray, "n D"]:
    """The vertices of an OFF file, or of a variant such as COFF, NOFF, 4OFF or nOFF."""
    if re.match(rb"\s*\w{0,6}OFF\s+BINARY", data):
        raise ValueError("binary OFF is not supported; export it as text OFF or as PLY")
    lines = without_comments(split_lines(decode(data)))
    keyword = _OFF_KEYWORD.match(lines.text[0]) if lines.text else None
    homogeneous, sized, rest = keyword.groups() if keyword else ("", "", "")
    words, start = rest.partition("#")[0].split(), int(keyword is not None)
    while len(words) < 2 + bool(sized) and start < len(lines.text):
        words += lines.text[start].split()
        start += 1
    if not 2 <= len(words) - bool(sized) <= 3 or not all(map(is_count, words)):
        raise ValueError(
            f"it has {shorten(' '.join(words))} where the counts of vertices, faces and edges "
            "are expected; check that it is an OFF file"
        )
    counts = [int(word) for word in words]
    dim = counts.pop(0) if sized else 3
    check_width(dim)
    if not counts[0] or not dim:
        raise ValueError("it holds no points; export it again")
    _check_off_body(lines.part(start), *counts)
    rows = lines.part(start, start + counts[0])
    _check_last_row(rows)
    if homogeneous and columns is None:
        points = _vertices(rows, dim + 1, None, decimal)
        return points[:, :-1] / points[:, -1:]
    return _vertices(rows, dim, columns, decimal)


def _check_off_body(body: Lines, vertices: int, faces: int, edges: int = 0) -> None:
    claim = f"its header claims {vertices} vertices and {faces} faces"
    extra = len(body.text) - vertices - faces
    # Most writers count the edges without listing them.
    if extra not in (0, edges):
        raise _truncated(f"{claim}, but {len(body.text)} lines follow")
    for index in (vertices, vertices + faces - 1) if faces else ():
        size, *corners = body.text[index].split()
        if not is_count(size) or len(corners) < int(size):
            raise _truncated(f"{claim}, but line {body.numbers[index]} is not a whole face")


def _check_last_row(rows: Lines) -> None:
    if len(rows.text) > 1 and len(rows.text[-1].split()) < len(rows.text[-2].split()):
        raise _truncated(f"the last vertex, on line {rows.numbers[-1]}, is cut short")


def _truncated(cause: str) -> ValueError:
    return ValueError(f"{cause}; the file is truncated or damaged, so export it again")


def _vertices(
    rows: Lines, dim: int, columns: Columns, decimal: str | None
) -> Float64[np.ndarray, "n D"]:
    width = max(dim, len(rows.text[0].split()))
    positions = range(dim) if columns is None else locate(("x", "y", "z")[:dim], width, columns)
    return parse_columns(rows, list(positions), decimal)
