"""LAS and LAZ, through laspy."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sheafops.io._files import truncated
from sheafops.io.points._columns import Columns, choose
from sheafops.io.points._scan import Frame, Scan
from sheafops.io.scans._frames import frame_of_keys, frame_of_text
from sheafops.io.scans._shared import AXES, check_count, frame_of_columns, parsing, pick

if TYPE_CHECKING:
    from laspy import LasHeader

_CHUNK_BYTES = 2**26


def read_las(file: Path, columns: Columns) -> Scan:
    """x, y and z have the header's scale and offset applied. Withheld points are not valid."""
    import laspy

    with parsing("LAS"):
        reader = laspy.open(file)
    with reader:
        header, layout = reader.header, reader.header.point_format
        count, size = header.point_count, file.stat().st_size
        check_count(count, layout.size)
        if header.are_points_compressed:
            import lazrs  # noqa: F401  (If it is missing, laspy does not say so.)
        elif size < header.offset_to_point_data + count * layout.size:
            raise truncated(f"its header claims {count} points, which the data does not hold")
        if header.number_of_evlrs and size <= header.start_of_first_evlr:
            raise truncated("it ends before the records that its header lists")
        extras = [d.name for d in layout.dimensions if d.num_elements == 1]
        names = [*AXES, *(name for name in extras if name not in ("X", "Y", "Z"))]
        parts = {name: [] for name in ("withheld", *(names[i] for i in choose(names, columns)))}
        with parsing("LAS"):
            for chunk in reader.chunk_iterator(_CHUNK_BYTES // layout.size):
                for name, part in parts.items():
                    part.append(np.array(chunk[name]))
    scan = pick(names, columns, lambda name: np.concatenate(parts[name]))
    if len(scan.points) != count:
        raise truncated(f"its header claims {count} points, but it holds {len(scan.points)}")
    valid = np.concatenate(parts["withheld"]) == 0
    return scan._replace(frame=frame_of_columns(scan, _frame(header)), valid=valid)


def _frame(header: "LasHeader") -> Frame | None:
    from laspy.vlrs.known import GeoKeyDirectoryVlr, WktCoordinateSystemVlr

    records = [*header.vlrs, *(header.evlrs or ())]
    texts = [r.string for r in records if isinstance(r, WktCoordinateSystemVlr) and r.string]
    directories = [r.geo_keys for r in records if isinstance(r, GeoKeyDirectoryVlr)]
    if texts and (header.global_encoding.wkt or not directories):
        return frame_of_text(texts[0])
    frame = frame_of_keys({key.id: key.value_offset for keys in directories for key in keys})
    return frame_of_text(texts[0]) if texts and frame == Frame() else frame
