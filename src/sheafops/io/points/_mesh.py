"""OBJ and OFF meshes."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np
from jaxtyping import Float64

from sheafops.io._files import truncated
from sheafops.io._limits import check_width
from sheafops.io.points._columns import Columns, locate
from sheafops.io.points._scan import Polygons, Scan
from sheafops.io.points._unnamed import SAMPLE, check_first_three, roughly
from sheafops.io.text._cells import (
    Lines,
    decode,
    is_count,
    parse_columns,
    remarks,
    shorten,
    split_lines,
    without_comments,
)
from sheafops.io.text._commas import unmix

_OBJ_VERTEX = re.compile(r"\s*+[vV](?:\s|$)")
_OBJ_FACE = re.compile(r"\s*+[fF](?:\s|$)")
_OFF_KEYWORD = re.compile(r"\s*(?:ST)?(?:C|(?-i:N)){0,2}(4?)(n?)OFF(.*)", re.IGNORECASE)


def read_obj(data: bytes, columns: Columns, decimal: str | None) -> Scan:
    """The `v` and `f` statements of a Wavefront OBJ file."""
    lines = _join_continued(split_lines(decode(data)))
    vertices = lines.where(_OBJ_VERTEX.match)
    if not vertices.text:
        raise ValueError("it has no 'v x y z' lines; check that it is a Wavefront OBJ file")
    rows = Lines([line.lstrip()[1:] for line in vertices.text], vertices.numbers)
    kept = without_comments(rows)
    if len(kept.text) < len(rows.text):
        number = min(set(rows.numbers) - set(kept.numbers))
        raise truncated(f"the vertex on line {number} has no coordinates")
    kept = unmix(kept, decimal)
    if rows.numbers[-1] == lines.numbers[-1]:
        _check_last_row(kept)
    polygons = partial(_obj_faces, lines, vertices.numbers)
    return Scan(_vertices(kept, 3, columns, decimal), (), remarks(lines), polygons)


def _obj_faces(lines: Lines, vertex_lines: Sequence[int]) -> Polygons:
    """Vertices count from 1, or back from the last one so far. What follows a slash is not one."""
    faces = lines.where(_OBJ_FACE.match)
    text = re.sub(r"(?<=\d)/[-\d/]*|#.*", "", "\n".join(faces.text))
    rows = [row.split()[1:] for row in text.split("\n")] if faces.text else []
    given, sizes = _numbered(rows)
    for face in np.flatnonzero(sizes < 3)[:1]:
        raise truncated(f"the face on line {faces.numbers[face]} has under three corners")
    numbers = np.repeat(faces.numbers, sizes)
    corners = np.where(given < 0, np.searchsorted(vertex_lines, numbers) + given, given - 1)
    for at in np.flatnonzero((corners < 0) | (corners >= len(vertex_lines)))[:1]:
        raise truncated(
            f"the face on line {numbers[at]} names vertex {given[at]}, which is not among the "
            f"{len(vertex_lines)} that are numbered from 1"
        )
    return corners, sizes


def _numbered(faces: list[list[str]]) -> Polygons:
    try:
        corners = np.fromiter(map(int, chain.from_iterable(faces)), np.int64)
    except (ValueError, OverflowError) as error:
        found = str(error).rpartition(": ")[2][:40]
        raise truncated(f"a face has a corner that is no vertex's number ({found})") from None
    return corners, np.fromiter(map(len, faces), np.int64)


def _join_continued(lines: Lines) -> Lines:
    """Move the continuation of each line that ends in a backslash up to that line."""
    text, stop = lines.text, 0
    for start in [i for i, line in enumerate(text) if line.endswith("\\")]:
        # Other statements may end in a backslash by accident, as a Windows folder does.
        is_geometry = _OBJ_VERTEX.match(text[start]) or _OBJ_FACE.match(text[start])
        if start >= stop and is_geometry and "#" not in text[start]:
            stop = start + 1
            while stop < len(text) and text[stop - 1].endswith("\\"):
                stop += 1
            joined = " ".join(line.removesuffix("\\") for line in text[start:stop])
            text[start:stop] = [joined] + [""] * (stop - start - 1)
    return lines


def read_off(data: bytes, columns: Columns, decimal: str | None) -> Scan:
    """An OFF file, or a variant such as COFF, NOFF, 4OFF or nOFF."""
    if re.match(rb"\s*\w{0,6}OFF\s+BINARY", data):
        raise ValueError("binary OFF is not supported; export it as text OFF or as PLY")
    lines = split_lines(decode(data))
    comments, lines = remarks(lines), without_comments(lines)
    keyword = _OFF_KEYWORD.match(lines.text[0]) if lines.text else None
    homogeneous, sized, tail = keyword.groups() if keyword else ("", "", "")
    words, start = _words(tail.partition("#")[0]), int(keyword is not None)
    while len(words) < 2 + bool(sized) and start < len(lines.text):
        words += _words(lines.text[start])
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
    rows, rest = _off_body(lines.part(start), dim + bool(homogeneous), decimal, *counts)
    _check_last_row(rows)
    polygons = partial(_off_faces, rest, counts[1])
    if homogeneous and columns is None:
        points = _vertices(rows, dim + 1, None, decimal)
        return Scan(points[:, :-1] / points[:, -1:], (), comments, polygons)
    return Scan(_vertices(rows, dim, columns, decimal), (), comments, polygons)


def _words(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _off_body(
    body: Lines, width: int, decimal: str | None, vertices: int, faces: int, edges: int = 0
) -> tuple[Lines, list[str]]:
    """A row for each vertex, and the lines or words of the faces, if they account for the file."""
    rest = body.text[vertices:]
    # Most writers give each face a line, and count the edges without listing them.
    regular = len(body.text) - vertices - faces in (0, edges)
    if regular and all(_is_face(_words(rest[i])) for i in ((0, faces - 1) if faces else ())):
        return unmix(body.part(0, vertices), decimal), rest[:faces]
    for pieces in (rest, _words(" ".join(rest))) if faces else ():
        if _holds_faces(pieces, faces, vertices):
            return unmix(body.part(0, vertices), decimal), pieces
    # The format itself is a stream of numbers, in which line ends mean nothing.
    body = unmix(body, decimal)
    words = [word for line in body.text for word in line.split()]
    end = vertices * width
    if end <= len(words) and _holds_faces(words[end:], faces, vertices):
        numbers = [n for line, n in zip(*body, strict=True) for _ in line.split()]
        rows = [" ".join(words[i : i + width]) for i in range(0, end, width)]
        return Lines(rows, numbers[:end:width]), words[end:]
    raise truncated(
        f"its header claims {vertices} vertices and {faces} faces, "
        f"which the {len(body.text)} lines that follow do not hold"
    )


def _is_face(words: list[str]) -> bool:
    return bool(words) and is_count(words[0]) and len(words) > int(words[0])


def _split_faces(pieces: list[str]) -> list[list[str]] | None:
    """The corners of each face, if each starts a piece and may end in a colour; else None."""
    faces, face = [], []
    for piece in pieces:
        face += _words(piece)
        if not face or not is_count(face[0]):
            return None
        if len(face) > (size := int(face[0])):
            faces.append(face[1 : size + 1])
            face = []
    return None if face else faces


def _holds_faces(pieces: list[str], count: int, vertices: int) -> bool:
    faces = _split_faces(pieces)
    if faces is None or len(faces) != count or not all(faces):
        return False
    return all(is_count(word) and int(word) < vertices for face in faces for word in face)


def _off_faces(pieces: list[str], count: int) -> Polygons:
    faces = _split_faces(pieces)
    if faces is None or len(faces) != count:
        raise truncated(f"its header claims {count} faces, but some lack their count or corners")
    return _numbered(faces)


def _check_last_row(rows: Lines) -> None:
    if len(rows.text) > 1 and len(rows.text[-1].split()) < len(rows.text[-2].split()):
        raise truncated(f"the last vertex, on line {rows.numbers[-1]}, is cut short")


def _vertices(
    rows: Lines, dim: int, columns: Columns, decimal: str | None
) -> Float64[np.ndarray, "n D"]:
    width = max(dim, len(rows.text[0].split()))
    if columns is None and (dim, width) == (3, 4):
        sample = [[roughly(row.split(), i) for i in range(4)] for row in rows.text[:SAMPLE]]
        check_first_three(np.array(sample), range(4), leading=True)
    positions = range(dim) if columns is None else locate(("x", "y", "z")[:dim], width, columns)
    return parse_columns(rows, list(positions), decimal)
