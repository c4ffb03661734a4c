"""Which columns of a file to return: those that the user names, or else the coordinates."""

import re
from collections.abc import Sequence

from ._text import shorten

Columns = tuple[str | int, ...] | None

_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_AFFIX = "pos|position|point|points|coord|coords|coordinate|coordinates|vertex|location"
_AXIS = re.compile(rf"(?:{_AFFIX})?([xyz])(?:{_AFFIX}|m|mm|cm|km|um|µm|μm|nm|ft)?")
_NUMBERED = re.compile(rf"(x|xyz|{_AFFIX})([0-9]{{1,5}})")
_SYNONYMS = {
    "x": ("easting", "east"),
    "y": ("northing", "north"),
    "z": ("elevation", "elev", "altitude", "alt", "height", "depth"),
}
_INDEX = re.compile(r"|unnamed\d+|(?:point|vertex|node|row)?(?:id|index|idx|no|nr|number)|point")
_ATTRIBUTE = re.compile(
    r"n[xyz]|normals?[xyz012]|red|green|blue|alpha|intensity|label|class|classification"
)


def _key(name: str) -> str:
    """A name without its case, unit and punctuation: `//X [m]` gives `x`."""
    return re.sub(r"[\W_]+", "", _UNIT.sub("", name).lower())


def is_index(name: str) -> bool:
    """Whether a column of this name numbers the rows."""
    return _INDEX.fullmatch(_key(name)) is not None


def is_attribute(name: str) -> bool:
    """Whether a column of this name holds normals, colours or labels."""
    return _ATTRIBUTE.fullmatch(_key(name)) is not None


def coordinates(names: Sequence[str]) -> list[int]:
    """The positions of the columns named as coordinates, in axis order; empty if there are none."""
    keys = [_key(name) for name in names]
    x, y, z = (_axis(keys, axis) for axis in "xyz")
    if x and y:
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
        or [i for i, key in enumerate(keys) if key in _SYNONYMS[axis]]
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
        return found
    rest = [i for i, name in enumerate(names) if not (is_index(name) or is_attribute(name))]
    if len(names) == 1:
        return [0]
    if 1 <= len(rest) <= 3:
        return rest
    raise unnamed_coordinates(names)


def unnamed_coordinates(names: Sequence[str]) -> ValueError:
    """The error for named columns that do not say which of them are the coordinates."""
    return ValueError(
        f"cannot tell the coordinates among its columns ({_listing(names)}); "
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
        raise ValueError(f"it has no column {shorten(wanted)}; choose from {_listing(names)}")
    if len(found) > 1:
        raise _repeated(names, found)
    return found[0]


def _repeated(names: Sequence[str], found: list[int]) -> ValueError:
    first, second = found[:2]
    return ValueError(
        f"columns {first} ({shorten(names[first])}) and {second} ({shorten(names[second])}) "
        "name the same thing; rename one, or give 0-based positions in `columns`"
    )


def _listing(names: Sequence[str]) -> str:
    return ", ".join(map(shorten, names[:12])) + (", ..." if len(names) > 12 else "")
