"""The units of a map's coordinate system, from GeoTIFF keys or from well-known text."""

import re
from collections.abc import Mapping

from sheafops.io.points._scan import Frame

# The keys and codes of GeoTIFF.
_MODEL, _GEOGRAPHIC, _PROJECTED, _UNIT, _HEIGHT_UNIT = 1024, 2048, 3072, 3076, 4099
_IS_PROJECTED, _IS_GEOGRAPHIC, _IS_GEOCENTRIC = 1, 2, 3
_UNITS = {9001: "m", 9002: "ft", 9003: "ft"}
_UTM_ZONES = (range(32601, 32761), range(26901, 26924), range(25828, 25839))
_WKT_UNIT = re.compile(r'\b(?:LENGTH)?UNIT\s*\[\s*"[^"]*"\s*,\s*(\d*\.?\d+)')


def frame_of_keys(keys: Mapping[int, int]) -> Frame | None:
    """None for coordinates about the centre of the Earth, which make no map."""
    model, height = keys.get(_MODEL), _UNITS.get(keys.get(_HEIGHT_UNIT, 0))
    if model == _IS_GEOCENTRIC:
        return None
    is_projected = model == _IS_PROJECTED or _PROJECTED in keys
    if model == _IS_GEOGRAPHIC or (_GEOGRAPHIC in keys and not is_projected):
        return Frame("deg", height)
    is_utm = any(keys.get(_PROJECTED) in zones for zones in _UTM_ZONES)
    return Frame(_UNITS.get(keys.get(_UNIT, 0), "m" if is_utm else None), height)


def frame_of_text(text: str) -> Frame | None:
    """The same for either version of well-known text."""
    plan, *height = re.split(r"\bVERT(?:_CS|CS|CRS)\s*\[", text.upper(), maxsplit=1)
    if re.search(r"\b(?:PROJC|PROJECTEDC|LOCAL_C|ENGC)R?S\s*\[", plan):
        return Frame(_last_unit(plan), _last_unit("".join(height)))
    if re.search(r"\bGEOGCR?S\s*\[|\bCS\s*\[\s*ELLIPSOIDAL", plan):
        return Frame("deg", _last_unit("".join(height)))
    return None if re.search(r"\bGEO(?:CCS|DCRS)\s*\[", plan) else Frame()


def _last_unit(text: str) -> str | None:
    metres = [round(float(size), 4) for size in _WKT_UNIT.findall(text)]
    return {1.0: "m", 0.3048: "ft"}.get(metres[-1]) if metres else None
