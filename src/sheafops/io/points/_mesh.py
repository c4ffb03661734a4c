"""The vertices of OBJ and OFF meshes."""

import re

import numpy as np
from jaxtyping import Float64

from sheafops.io._files import truncated
from sheafops.io._limits import check_width
from sheafops.io.points._columns import Columns, locate
from sheafops.io.points._units import Cloud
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
_OFF_KEYWORD = re.compile(r"\s*(?:ST)?(?:C|(?-i:N)){0,2}(4?)(n?)OFF(.*)", re.IGNORECASE)


def read_obj(data: bytes, columns: Columns, decimal: str | None) -> Cloud:
    """The `v` statements of a Wavefront OBJ file."""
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
    return Cloud(_vertices(kept, 3, columns, decimal), remarks=remarks(lines))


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


def read_off(data: bytes, columns: Columns, decimal: str | None) -> Cloud:
    """The vertices of an OFF file, or of a variant such as COFF, NOFF, 4OFF or nOFF."""
    if re.match(rb"\s*\w{0,6}OFF\s+BINARY", data):
        raise ValueError("binary OFF is not supported; export it as text OFF or as PLY")
    lines = split_lines(decode(data))
    comments, lines = remarks(lines), without_comments(lines)
    keyword = _OFF_KEYWORD.match(lines.text[0]) if lines.text else None
    homogeneous, sized, rest = keyword.groups() if keyword else ("", "", "")
    words, start = _words(rest.partition("#")[0]), int(keyword is not None)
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
    rows = _off_vertices(lines.part(start), dim + bool(homogeneous), decimal, *counts)
    _check_last_row(rows)
    if homogeneous and columns is None:
        points = _vertices(rows, dim + 1, None, decimal)
        return Cloud(points[:, :-1] / points[:, -1:], remarks=comments)
    return Cloud(_vertices(rows, dim, columns, decimal), remarks=comments)


def _words(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _off_vertices(
    body: Lines, width: int, decimal: str | None, vertices: int, faces: int, edges: int = 0
) -> Lines:
    """A row for each vertex, once the faces are seen to account for the rest of the file."""
    rest = body.text[vertices:]
    # Most writers give each face a line, and count the edges without listing them.
    regular = len(body.text) - vertices - faces in (0, edges)
    if regular and all(_is_face(_words(rest[i])) for i in ((0, faces - 1) if faces else ())):
        return unmix(body.part(0, vertices), decimal)
    if faces and any(_count_faces(p, vertices) == faces for p in (rest, _words(" ".join(rest)))):
        return unmix(body.part(0, vertices), decimal)
    # The format itself is a stream of numbers, in which line ends mean nothing.
    body = unmix(body, decimal)
    words = [word for line in body.text for word in line.split()]
    end = vertices * width
    if end <= len(words) and _count_faces(words[end:], vertices) == faces:
        numbers = [n for line, n in zip(*body, strict=True) for _ in line.split()]
        rows = [" ".join(words[i : i + width]) for i in range(0, end, width)]
        return Lines(rows, numbers[:end:width])
    raise truncated(
        f"its header claims {vertices} vertices and {faces} faces, "
        f"which the {len(body.text)} lines that follow do not hold"
    )


def _is_face(words: list[str]) -> bool:
    return bool(words) and is_count(words[0]) and len(words) > int(words[0])


def _count_faces(pieces: list[str], vertices: int) -> int | None:
    """How many faces there are, if each starts a piece and may end in a colour; else None."""
    count, face = 0, []
    for piece in pieces:
        face += _words(piece)
        if not face or not is_count(face[0]) or not int(face[0]):
            return None
        if _is_face(face):
            if not all(is_count(w) and int(w) < vertices for w in face[1 : int(face[0]) + 1]):
                return None
            count, face = count + 1, []
    return None if face else count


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
