"""STL, through trimesh's parser alone, since its meshes merge and reorder vertices."""

import io
import re
from pathlib import Path

import numpy as np

from sheafops.io._files import truncated
from sheafops.io.points._columns import Columns
from sheafops.io.points._scan import Scan, of_triangles
from sheafops.io.scans._shared import AXES, check_count, parsing, pick
from sheafops.io.text._cells import decode

_HEADER_BYTES, _TRIANGLE_BYTES = 84, 50


def read_stl(file: Path, columns: Columns) -> Scan:
    """Three rows for each triangle, as the file has them."""
    from trimesh.exchange.stl import load_stl

    data = file.read_bytes()
    count = int.from_bytes(data[80:_HEADER_BYTES], "little")
    size = _HEADER_BYTES + _TRIANGLE_BYTES * count
    if len(data) >= size and not data[size:].strip(b"\0\r\n "):
        data = data[:size]
    elif b"\0" in data or not re.match(rb"(?i)(?:\xef\xbb\xbf)?\s*solid", data):
        raise truncated(f"its header claims {count} triangles, which its size does not match")
    else:
        # The library passes over a solid that is cut short, and mistakes names for keywords.
        text = re.sub(r"(?m)^[ \t]*((?:end)?solid).*", r"\1", decode(data).lower())
        if not text.rstrip().endswith("endsolid"):
            raise truncated("it does not end with 'endsolid'")
        data, count = text.encode(), text.count("endfacet")
    check_count(3 * count)
    with parsing("STL"):
        loaded = load_stl(io.BytesIO(data))
        solids = loaded["geometry"].values() if "geometry" in loaded else [loaded]
        points = np.concatenate([solid["vertices"] for solid in solids])
    if len(points) != 3 * count:
        raise truncated(f"its {count} triangles have {len(points)} corners that can be read")
    scan = pick(AXES, columns, lambda name: points[:, AXES.index(name)])
    return scan._replace(polygons=lambda: of_triangles(np.arange(3 * count).reshape(-1, 3)))
