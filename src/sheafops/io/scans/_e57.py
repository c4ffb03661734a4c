"""E57, through pye57.

Its `read_scan` drops invalid points, rounds intensities to float32, and takes the parts of a pose
in the order of the file, so the fields are read here one level down.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sheafops.io.points._columns import Columns, choose
from sheafops.io.points._scan import Scan
from sheafops.io.scans._frames import frame_of_text
from sheafops.io.scans._shared import AXES, check_count, frame_of_columns, parsing, pick

if TYPE_CHECKING:
    from pye57 import E57, ScanHeader

_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")


def read_e57(file: Path, columns: Columns) -> Scan:
    """All the scans in order, each moved by its pose. An invalid point's coordinates are NaN."""
    from pye57 import E57

    with parsing("E57"):
        source = E57(str(file))
    with source:
        with parsing("E57"):
            headers = [source.get_header(i) for i in range(source.scan_count)]
            headers = [header for header in headers if header.point_count]
            has_system = source.root.isDefined("coordinateMetadata")
            system = source.root["coordinateMetadata"].value() if has_system else ""
        check_count(sum(header.point_count for header in headers))
        shared = [n for n in headers[0].point_fields if all(n in h.point_fields for h in headers)]
        names = [*AXES, *shared]
        extras = {names[i] for i in choose(names, columns)} - set(AXES)
        with parsing("E57"):
            tables = [_table(source, header, extras) for header in headers]
    scan = pick(names, columns, lambda name: np.concatenate([table[name] for table in tables]))
    valid = np.concatenate([np.isfinite(table["x"]) for table in tables])
    frame = frame_of_columns(scan, frame_of_text(system))
    if frame is None or frame.unit is None:  # A scanner's own axes say nothing of north.
        return scan._replace(remarks=[system] * system.upper().startswith("EPSG"), valid=valid)
    return scan._replace(frame=frame, valid=valid)


def _table(source: "E57", header: "ScanHeader", extras: set[str]) -> dict[str, np.ndarray]:
    from pye57 import libe57  # pyright: ignore[reportAttributeAccessIssue]
    from scipy.spatial.transform import Rotation

    is_cartesian = set(_CARTESIAN) <= set(header.point_fields)
    axes = _CARTESIAN if is_cartesian else _SPHERICAL
    state = "cartesianInvalidState" if is_cartesian else "sphericalInvalidState"
    count, buffers = header.point_count, libe57.VectorSourceDestBuffer()
    table = {name: np.zeros(count) for name in {*axes, *extras} | {state} & {*header.point_fields}}
    for name, array in table.items():
        buffers.append(libe57.SourceDestBuffer(source.image_file, name, array, count, True, True))
    reader = header.points.reader(buffers)
    found = reader.read()
    reader.close()
    if found != count:
        raise ValueError(f"a scan claims {count} points but holds {found}")
    points = np.stack([table[name] for name in axes], axis=1)
    if not is_cartesian:
        radius, azimuth, elevation = points.T
        level = np.cos(elevation)
        points = (radius * [level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)]).T

    def part(name: str, keys: str) -> list[float]:
        return [header.pose[name][key].value() for key in keys]

    if header.has_pose() and header.pose.isDefined("rotation"):
        points = Rotation.from_quat(part("rotation", "xyzw")).apply(points)
    if header.has_pose() and header.pose.isDefined("translation"):
        points = points + part("translation", "xyz")
    if state in table:
        points[table[state] != 0] = np.nan
    return table | dict(zip(AXES, points.T, strict=True))
