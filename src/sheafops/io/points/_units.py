"""Whether the coordinates of a cloud share a unit of length."""

import re

import numpy as np
from jaxtyping import Float64

from sheafops.io._doubts import DegreesWarning, doubt
from sheafops.io.points._columns import is_angle, listing, unit_of
from sheafops.io.points._scan import Frame, Scan
from sheafops.io.text._cells import shorten

_GEOGRAPHIC = re.compile(
    r"epsg\W{0,3}(?:4326|4979|4269|4267|4258|4283|4490)\b|crs:?84|proj=longlat"
    r"|(?:decimal|units?|coordinates|\b[xy]\b)\W++(?:(?:are|in)\W++){0,2}deg(?:rees?)?\b"
    r"|\bdeg(?:rees?)?\W++deg|\blon(?:g|gitude)?\W++(?:and )?lat(?:itude)?\b"
    r"|\blat(?:itude)?\W++(?:and )?lon(?:g|gitude)?\b",
    re.IGNORECASE,
)
# Such a remark places a local frame on the globe, or tells what the coordinates used to be.
_ELSEWHERE = re.compile(r"origin|cent(?:er|re)|from|source|projected|utm|\d\.\d", re.IGNORECASE)
_REMEDY = "project them to metres first, for instance to UTM with pyproj"


def check_units(scan: Scan) -> None:
    """Warn of degrees among the coordinates, and of lengths in different units."""
    points, names, remarks, frame = scan.points, scan.names, scan.remarks, scan.frame or Frame()
    if points.shape[1] < 2:
        return
    sample = points[:: len(points) // 2000 + 1]
    sample = sample[np.isfinite(sample).all(axis=1)]
    angles = [name for name in names if is_angle(name)]
    said = [line for line in remarks if _GEOGRAPHIC.search(line) and not _ELSEWHERE.search(line)]
    units = {unit for name in names if (unit := unit_of(name))}
    if frame.unit == "deg" and _fits_globe(sample):
        _degrees("the header says", mixed=points.shape[1] > 2)
    elif frame.unit and frame.height_unit not in (None, frame.unit) and points.shape[1] > 2:
        doubt(
            f"the header gives x and y in {frame.unit} but heights in {frame.height_unit}; "
            "convert them to one unit"
        )
    elif angles and (len(angles) < len(names) or any(not unit_of(name) for name in angles)):
        _degrees(f"the names {listing(angles)} say", mixed=len(angles) < len(names))
    elif len(units) > 1:
        doubt(f"the columns {listing(names)} have different units; convert them to one")
    elif said and not units and _fits_globe(sample):
        _degrees(f"the line {shorten(said[0].strip())} says", mixed=points.shape[1] > 2)
    elif points.shape[1] == 3 and not units and _fits_globe(sample) and _is_needle(sample):
        doubt(
            "the points form a thin upright needle, as longitude and latitude in degrees do beside "
            f"heights in metres; if they are degrees, {_REMEDY}"
        )


def _degrees(source: str, *, mixed: bool) -> None:
    cause = "the points are in degrees, which distorts distances"
    if mixed:
        cause = "degrees are mixed with lengths, so distances are meaningless"
    doubt(DegreesWarning(f"{source} that {cause}; {_REMEDY}"))


def _fits_globe(sample: Float64[np.ndarray, "n D"]) -> bool:
    reach = np.abs(sample[:, :2]).max(axis=0, initial=0)
    return bool(len(sample) and reach.min() <= 90 and reach.max() <= 360)


def _is_needle(sample: Float64[np.ndarray, "n 3"]) -> bool:
    """Whether the cloud is far taller than wide, and not a shape modelled around its axis."""
    *sides, height = np.ptp(sample, axis=0)
    width, offset = max(sides), np.abs(sample[:, :2].mean(axis=0)).max()
    if len(sample) < 3 or not min(sides):
        return False
    if offset > 200 * width:
        return bool(height > 5 * width)
    return bool(height > 20 * width and offset > width * (1 if len(sample) >= 20 else 5))
