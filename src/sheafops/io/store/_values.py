"""Plain Python values as JSON that gives them back, and settings as text that can be compared."""

import dataclasses
import enum
import functools
import json
import re
import zlib
from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from sheafops.geometry import Mesh, PointCloud
from sheafops.io.store._archive import damaged

MAX_NESTING = 32

_NUMPY_SCALAR = re.compile(r"[<|](b1|[iu][1248]|f[248]|c8|c16|[mM]8(\[\w+\])?)")


def encode_value(value: Any, depth: int = 0) -> object:
    """The JSON form of a label or of a leaf that is not an array."""
    _check_depth(depth)
    kind = type(value)
    if value is None or kind in (bool, str) or (kind is int and abs(value) < 2**53):
        return value
    if kind in (np.str_, np.bytes_):
        return encode_value(value.item())
    if kind is int:
        return {"int": hex(value)}
    if kind in (float, bytes):
        return {kind.__name__: value.hex()}
    if kind is complex:
        return {"complex": [value.real.hex(), value.imag.hex()]}
    if kind is tuple:
        return [encode_value(item, depth + 1) for item in value]
    if kind is frozenset:
        items = (encode_value(item, depth + 1) for item in value)
        return {"frozenset": sorted(items, key=json.dumps)}
    if isinstance(value, np.generic):
        array = np.asarray(value, value.dtype.newbyteorder("<"))
        if _NUMPY_SCALAR.fullmatch(array.dtype.str):
            return {"numpy": [array.dtype.str, array.tobytes().hex()]}
    raise ValueError(
        f"a value of type {kind.__name__} cannot be stored; "
        "use numbers, strings, bytes, None, or tuples and frozensets of those"
    )


def decode_value(data: object, depth: int = 0) -> Hashable:
    """The inverse of `encode_value`."""
    _check_depth(depth)
    match data:
        case None | bool() | int() | str():
            return data
        case list():
            return tuple(decode_value(item, depth + 1) for item in data)
        case {"frozenset": list(items)}:
            return frozenset(decode_value(item, depth + 1) for item in items)
    try:
        return _decode_scalar(data)
    except (TypeError, ValueError, OverflowError):
        raise damaged("a label or a value is malformed") from None


def _decode_scalar(data: object) -> Hashable:
    match data:
        case {"int": str(digits)}:
            return int(digits, 16)
        case {"float": str(digits)}:
            return float.fromhex(digits)
        case {"bytes": str(digits)}:
            return bytes.fromhex(digits)
        case {"complex": [str(real), str(imaginary)]}:
            return complex(float.fromhex(real), float.fromhex(imaginary))
        case {"numpy": [str(dtype), str(digits)]} if _NUMPY_SCALAR.fullmatch(dtype):
            (value,) = np.frombuffer(bytes.fromhex(digits), dtype)
            return value
    raise ValueError


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise ValueError(f"a value is nested more than {MAX_NESTING} deep; flatten it")


def public_name(thing: object) -> str:
    """The name of a class or function, without its module or any leading underscore."""
    name = getattr(thing, "__name__", None)
    return (name if isinstance(name, str) else type(thing).__name__).lstrip("_")


def describe(value: Any, depth: int = 0) -> str:
    """Text that is the same for equal settings in any process. Files hold it: never change it."""
    _check_depth(depth)
    inner = functools.partial(describe, depth=depth + 1)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, enum.Enum):
        return f"{public_name(type(value))}.{value.name}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if value is None or isinstance(value, int | float | complex | bytes | range | slice):
        return repr(int(value) if isinstance(value, float) and value.is_integer() else value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(inner, value))})"
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(map(inner, value)))}}}"
    if isinstance(value, Mapping):
        return f"{{{', '.join(sorted(f'{inner(k)}: {inner(v)}' for k, v in value.items()))}}}"
    if isinstance(value, np.dtype):
        return value.name
    if eqx.is_array(value):
        array = np.asarray(value)
        return f"array({array.shape}, {zlib.crc32(inner(array.tolist()).encode()):08x})"
    if isinstance(value, PointCloud):
        return f"PointCloud({inner(value.points)})"
    if isinstance(value, Mesh):
        return f"Mesh({inner(value.points)}, {inner(value.faces)})"
    if isinstance(value, functools.partial):
        return f"partial{inner((value.func, *value.args, value.keywords))}"
    if dataclasses.is_dataclass(value) and not hasattr(value, "__name__"):
        fields = {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
        return public_name(value) + inner({k: v for k, v in fields.items() if k[0] != "_"})
    # equinox's default activation is a lambda in some releases, and `_identity` in others.
    code = getattr(getattr(value, "__code__", None), "co_code", None)
    return "identity" if code == (lambda x: x).__code__.co_code else public_name(value)
