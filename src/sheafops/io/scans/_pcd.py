"""The Point Cloud Library's PCD, through pypcd4."""

import io
import re
from pathlib import Path

import numpy as np

from sheafops.io._exact import check_digits, may_be_rounded
from sheafops.io._files import truncated
from sheafops.io._limits import MAX_HEADER_BYTES, check_width
from sheafops.io.points._columns import Columns, choose
from sheafops.io.points._scan import Scan
from sheafops.io.scans._shared import check_count, parsing, pick
from sheafops.io.text._cells import decode, parse_columns, split_lines

_END = re.compile(rb"^DATA[ \t]+\w+[ \t]*\r?\n", re.MULTILINE)


def read_pcd(file: Path, columns: Columns) -> Scan:
    """The points as stored: the viewpoint only says where the sensor was. NaN is not valid."""
    from pypcd4.pypcd4 import MetaData, PointCloud

    data = file.read_bytes()
    if (end := _END.search(data, 0, MAX_HEADER_BYTES)) is None:
        raise truncated("it has no line such as 'DATA binary', which ends the header of a PCD file")
    lines, body = decode(data[: end.end()]).splitlines(), data[end.end() :]
    remarks = [line for line in lines if line.startswith("#")]
    with parsing("PCD"):
        # The library knows only version 0.7, before which COUNT was optional.
        fields = next(line for line in lines if line.startswith("FIELDS")).split()[1:]
        entries = [line for line in lines if not line.startswith("VERSION")]
        header = MetaData.parse_header(["COUNT" + " 1" * len(fields), *entries])
        row_bytes = sum(n * size for n, size in zip(header.count, header.size, strict=True))
        # Padding and fields of several numbers are left out.
        starts = np.cumsum([0, *header.count]).tolist()
        places = {f: at for f, at, n in zip(fields, starts, header.count, strict=False) if n == 1}
    places.pop("_", None)
    check_width(starts[-1])
    check_count(count := header.points, row_bytes)
    names, missing = list(places), truncated(f"it does not hold the {count} points that it claims")
    if header.data == "ascii":  # The library would round the text to float32.
        rows = split_lines(text := decode(body), len(lines) + 1).where(str.strip)
        if len(rows.text) != count or any(len(row.split()) != starts[-1] for row in rows.text):
            raise missing
        chosen = [names[i] for i in choose(names, columns)]
        scan = Scan(parse_columns(rows, [places[name] for name in chosen], "."), chosen)
        if may_be_rounded(scan.points):
            check_digits(text, scan.points)
    else:
        size = count * row_bytes
        is_whole = len(body) >= size and not body[size:].strip(b"\0\r\n")
        if not (is_whole if header.data == "binary" else body[4:8] == size.to_bytes(4, "little")):
            raise missing
        with parsing("PCD"):
            stream = io.BytesIO(header.compose_header().encode() + body)
            table = PointCloud.from_fileobj(stream).pc_data  # pyright: ignore[reportArgumentType]
        scan = pick(names, columns, table.__getitem__)
    return scan._replace(remarks=remarks, valid=~np.isnan(scan.points).any(axis=1))
