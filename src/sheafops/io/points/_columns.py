"""Which columns of a file to return: those that the user names, or else the coordinates."""

import re
from collections.abc import Iterable, Sequence

from sheafops.io._doubts import UnusedColumnWarning, doubt
from sheafops.io.text._cells import letters, shorten

Columns = tuple[str | int, ...] | None

_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]| in \w+$")
_AFFIX = "pos|position|point|points|coord|coords|coordinate|coordinates|vertex|location"
_LENGTHS = {
    "m": "m|met(?:er|re)s?",
    "mm": "mm|millimet(?:er|re)s?",
    "cm": "cm",
    "km": "km",
    "um": "[uµμ]m",
    "nm": "nm",
    "ft": "(?:us)?(?:ft|feet|foot)(?:us)?",
}
_LENGTH = "|".join(_LENGTHS.values())
_DEGREES = "deg|degs|degrees?|°"
_DATUM = r"a?msl|m?asl|agl|ahd|odn|nap|nhn|(?:navd|ngvd|egm|wgs)\d*|ortho|ellipsoid(?:al)?"
_AXIS = re.compile(rf"(?:{_AFFIX})?([xyz])(?:{_AFFIX}|{_LENGTH}|{_DEGREES})?")
_NUMBERED = re.compile(rf"(x|xyz|{_AFFIX})([0-9]{{1,5}})")
_SYNONYMS = {
    "x": re.compile(rf"(?:utm)?east(?:ing)?(?:{_LENGTH})?"),
    "y": re.compile(rf"(?:utm)?north(?:ing)?(?:{_LENGTH})?"),
    "z": re.compile(
        rf"(?:{_DATUM}|orthometric)?(?:z|elevation|elev|altitude|alt|height|depth)"
        rf"(?:{_LENGTH})?(?:{_DATUM})?(?:{_LENGTH})?"
    ),
}
_COMPASS = (("x", "e"), ("y", "n"))
# These are heights beside an easting and a northing, but could be anything beside x and y.
_SURVEY_HEIGHT = re.compile(rf"(?:h|ht|hgt|el|rl|(?:reduced)?level|up)(?:{_LENGTH})?")
_GEOGRAPHIC = re.compile(
    rf"(?:gps|decimal|wgs84|{_AFFIX})?(?:lon|long|lng|longitude|lat|latitude)"
    rf"(?:{_DEGREES}|dd|wgs84|[ne])?"
)
_INDEX = re.compile(
    r"|unnamed\d+|(?:point|pt|vertex|node|row|object)?(?:id|index|idx|no|nr|num|number)"
    r"|point|pt|[fp]id"
)
_TIME = re.compile(r"(?:gps|unix|utc)?(?:time|timestamp|datetime|date|epoch)(?:[mnu]?s|sec|utc)?")
_ATTRIBUTE = re.compile(
    r"n[xyz]|normals?[xyz012]|red|green|blue|alpha|intensity|label|class|classification"
)
_QUANTITY = re.compile(
    r"(?:scalar)?(?:values?|heat|temp|temperature|pressure|density|weight|quality|confidence"
    r"|code|cluster|category)"
)


def _key(name: str) -> str:
    """A name without its case, unit and punctuation: `//X [m]` gives `x`."""
    return letters(_UNIT.sub("", name))


def is_index(name: str) -> bool:
    """Whether a column of this name numbers the rows."""
    return _INDEX.fullmatch(_key(name)) is not None


def is_time(name: str) -> bool:
    """Whether a column of this name holds time stamps."""
    return _TIME.fullmatch(_key(name)) is not None


def is_attribute(name: str) -> bool:
    """Whether a column of this name holds normals, colours, labels or time stamps."""
    return _ATTRIBUTE.fullmatch(_key(name)) is not None or is_time(name)


def _is_quantity(name: str) -> bool:
    return _QUANTITY.fullmatch(_key(name)) is not None


def is_angle(name: str) -> bool:
    """Whether a column of this name holds longitudes, latitudes or other degrees."""
    unit = unit_of(name)
    return unit == "deg" or (not unit and _GEOGRAPHIC.fullmatch(_key(name)) is not None)


def is_known(name: str) -> bool:
    """Whether a word means something as the name of a column."""
    tests = (is_index, is_attribute, _is_quantity, is_angle)
    return any(test(name) for test in tests) or any(_axis([_key(name)], axis) for axis in "xyz")


def unit_of(name: str) -> str | None:
    """The unit that ends a name such as `z [ft]` or `x_m`, in one spelling."""
    for unit, pattern in (_LENGTHS | {"deg": _DEGREES}).items():
        if re.search(rf"[\s_(\[/](?:{pattern})[)\]]?$", name.lower()):
            return unit
    return None


def coordinates(names: Sequence[str]) -> list[int]:
    """The positions of the columns named as coordinates, in axis order; empty if there are none."""
    keys = [_key(name) for name in names]
    x, y, z = (_axis(keys, axis) for axis in "xyz")
    if x and y:
        if not z and (keys[x[0]] == "e" or _SYNONYMS["x"].fullmatch(keys[x[0]])):
            z = [i for i, key in enumerate(keys) if _SURVEY_HEIGHT.fullmatch(key)]
        if repeated := next((found for found in (x, y, z) if len(found) > 1), None):
            raise _repeated(names, repeated)
        return x + y + z
    if numbered := _numbered(keys):
        return numbered
    return x if len(x) == 1 and not z and len(names) <= 2 else []


def names_coordinates(names: Sequence[str]) -> bool:
    """Whether these names include at least two axes."""
    keys = [_key(name) for name in names]
    return bool((_axis(keys, "x") and _axis(keys, "y")) or _numbered(keys))


def _axis(keys: list[str], axis: str) -> list[int]:
    return (
        [i for i, key in enumerate(keys) if key == axis]
        or [i for i, key in enumerate(keys) if (found := _AXIS.fullmatch(key)) and found[1] == axis]
        or [i for i, key in enumerate(keys) if _SYNONYMS[axis].fullmatch(key)]
        or [i for i, key in enumerate(keys) if (axis, key) in _COMPASS and {"e", "n"} <= set(keys)]
    )


def _numbered(keys: list[str]) -> list[int]:
    """The columns of a family such as x0, x1, x2 or Points:0, Points:1, Points:2."""
    found = [(m[1], int(m[2]), i) for i, key in enumerate(keys) if (m := _NUMBERED.fullmatch(key))]
    found.sort()
    if len(found) < 2 or found[0][0] != found[-1][0] or found[0][1] > 1:
        return []
    consecutive = all(number == found[0][1] + k for k, (_, number, _) in enumerate(found))
    return [position for _, _, position in found] if consecutive else []


def choose(names: Sequence[str], columns: Columns) -> list[int]:
    """The positions of `columns`, or of the coordinates, among named columns."""
    if columns is not None:
        return locate(names, len(names), columns)
    if found := coordinates(names):
        check_unused(names, found, range(len(names)))
        return found
    rest = [i for i, name in enumerate(names) if not (is_index(name) or is_attribute(name))]
    if len(names) == 1:
        return [0]
    if 1 <= len(rest) <= 3:
        check_quantities(names, rest)
        return rest
    raise unnamed_coordinates(names)


def check_unused(names: Sequence[str], found: list[int], numeric: Iterable[int]) -> None:
    """Warn of the numeric columns that may be the axis which a line or a flat cloud lacks."""
    rest = [names[i] for i in numeric if i not in found and i < len(names)]
    unused = [n for n in rest if not (is_index(n) or is_attribute(n) or _is_quantity(n))]
    if len(found) < 3 and unused and not {"r", "g", "b"} >= set(map(_key, unused)) > {"r", "g"}:
        used = [names[i] for i in found]
        warning = UnusedColumnWarning(
            f"the points are read in {len(found)}D without {listing(unused)}, which may be a "
            f"height or another coordinate; pass columns={[*used, unused[0]]} or columns={used}"
        )
        warning.columns = tuple(unused)
        doubt(warning)


def check_quantities(names: Sequence[str], chosen: list[int]) -> None:
    """Warn if a name such as `temperature`, or a leading `t` or `height`, suits no such axis."""
    used = [names[i] for i in chosen]
    rest = [name for name in used if not _is_quantity(name)]
    if rest[1:] and _key(rest[0]) == "t":
        rest = rest[1:]
    if 0 < len(rest) < len(used):
        doubt(
            f"{listing([name for name in used if name not in rest])} is taken for a coordinate, "
            f"but may be a value at each point; pass columns={rest} or columns={used}"
        )
    elif len(used) == 3 and _axis(list(map(_key, used)), "z") == [0]:
        doubt(
            f"{shorten(used[0])} comes first and is taken for x, but may be z; "
            f"pass columns={[*used[1:], used[0]]} or columns={used}"
        )


def unnamed_coordinates(names: Sequence[str]) -> ValueError:
    """The error for named columns that do not say which of them are the coordinates."""
    return ValueError(
        f"cannot tell the coordinates among its columns ({listing(names)}); "
        "call them x, y and z, or choose them with `columns`"
    )


def locate(names: Sequence[str], width: int, columns: Sequence[str | int]) -> list[int]:
    """The positions of columns given by name or position, among `width` columns."""
    for column in columns:
        if isinstance(column, int) and column >= width:
            raise ValueError(f"it has no column {column}; choose positions from 0 to {width - 1}")
    return [column if isinstance(column, int) else _find(names, column) for column in columns]


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """The positions of the columns that match a name most closely."""
    # CloudCompare stores the field `name` as `scalar_name`.
    for spelling in (f"scalar_{wanted}", wanted):
        if found := [i for i, name in enumerate(names) if name == spelling]:
            return found
    for key in (_key(wanted), "scalar" + _key(wanted)):
        if found := [i for i, name in enumerate(names) if key and _key(name) == key]:
            return found
    return []


def _find(names: Sequence[str], wanted: str) -> int:
    if not names:
        raise ValueError(
            f"its columns have no names, so none is {shorten(wanted)}; give 0-based positions"
        )
    found = matches(names, wanted)
    if not found:
        raise ValueError(f"it has no column {shorten(wanted)}; choose from {listing(names)}")
    if len(found) > 1:
        raise _repeated(names, found)
    return found[0]


def _repeated(names: Sequence[str], found: list[int]) -> ValueError:
    first, second = found[:2]
    return ValueError(
        f"columns {first} ({shorten(names[first])}) and {second} ({shorten(names[second])}) "
        "name the same thing; rename one, or give 0-based positions in `columns`"
    )


def listing(names: Sequence[str]) -> str:
    """The first few names, quoted to fit in a one-line message."""
    return ", ".join(map(shorten, names[:12])) + (", ..." if len(names) > 12 else "")
