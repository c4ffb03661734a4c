"""NumPy's NPY files, plain or structured. Nothing is ever unpickled."""

import io
import math
import warnings

import numpy as np
from numpy.lib import format as npy

from sheafops.io._doubts import doubt
from sheafops.io._exact import without_rounding
from sheafops.io._limits import MAX_HEADER_BYTES, check_width
from sheafops.io.points._columns import Columns, choose, coordinates, listing, locate, matches
from sheafops.io.points._scan import Scan
from sheafops.io.points._unnamed import SAMPLE, check_all_used, doubt_transposed, is_wide

_REAL = "biuf"


def read_npy(data: bytes, columns: Columns, decimal: str | None) -> Scan:
    """The rows of an array of shape (n, D) or (n,), or the fields of a structured array."""
    array = _array(data)
    if array.dtype.names is not None:
        return _read_fields(array, columns)
    if array.dtype.kind not in _REAL:
        raise ValueError(f"it holds {array.dtype.name} values; save an array of real numbers")
    array = array.reshape(len(array), -1)
    check_width(array.shape[1])
    if columns is not None:
        return Scan(without_rounding(array[:, locate((), array.shape[1], columns)]))
    points, (rows, width) = without_rounding(array), array.shape
    if is_wide(rows, width):
        doubt_transposed(rows, width, f"{width} coordinates", f"range({width})")
    else:
        check_all_used(points[:SAMPLE], range(width))
    return Scan(points)


def _read_fields(array: np.ndarray, columns: Columns) -> Scan:
    fields, every = _fields(array), array.dtype.names or ()
    names = [name for name, _ in fields]
    if columns is None:
        wanted = coordinates(every)
    else:
        wanted = [i for name in columns if isinstance(name, str) for i in matches(every, name)[:1]]
    for name in (every[i] for i in wanted):
        field = array.dtype[name]
        if field.base.kind not in _REAL or (len(wanted) > 1 and math.prod(field.shape) > 1):
            raise ValueError(f"its field {name!r} holds {field}; save one real number for a point")
    chosen = choose(names, columns)
    skipped = [name for name in every if array.dtype[name].base.kind in "cV"]
    if columns is None and skipped and len(coordinates(names)) < 3:
        doubt(
            f"the complex or nested fields {listing(skipped)} are left out, but may hold "
            "coordinates; save them as real fields, or choose the others with `columns`"
        )
    points = np.stack([without_rounding(fields[i][1]) for i in chosen], axis=1)
    if columns is None and not coordinates(names):
        check_all_used(points[:SAMPLE], chosen)
    return Scan(points, [names[i] for i in chosen])


def _array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    shape, fortran_order, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects; save an array of real numbers")
    if len(shape) not in (1, 2) or dtype.shape or (dtype.names and shape[1:] not in ((), (1,))):
        raise ValueError(f"its array has shape {shape}; save one of shape (n, D) or (n,)")
    if min(shape) <= 0 or not dtype.itemsize:
        raise ValueError(f"it holds no points (its shape is {shape}); export it again")
    needed, present = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
    if needed != present:
        raise ValueError(
            f"its header claims shape {shape}, or {needed} bytes, but {present} follow; "
            "the file is truncated or damaged, so save it again as one array"
        )
    flat = np.frombuffer(data, dtype, offset=stream.tell())
    return flat.reshape([int(size) for size in shape], order="F" if fortran_order else "C")


def read_header(stream: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        with warnings.catch_warnings(action="ignore"):
            major, _ = npy.read_magic(stream)
            read = {1: npy.read_array_header_1_0} | dict.fromkeys((2, 3), npy.read_array_header_2_0)
            shape, order, dtype = read[major](stream, max_header_size=MAX_HEADER_BYTES)
            if major == 3 and dtype.names:  # Version 3 is version 2 with its names in UTF-8.
                dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
            return shape, order, dtype
    except Exception as error:  # The header is a Python literal, whose parser raises many kinds.
        raise ValueError(
            f"its NPY header is missing, damaged or over {MAX_HEADER_BYTES} bytes; "
            "write the file with numpy.save"
        ) from error


def _fields(array: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The numeric columns of a structured array. A vector field `p` gives `p0`, `p1`, ..."""
    fields = []
    for name in array.dtype.names or ():
        if array.dtype[name].base.kind in _REAL:
            block = array[name].reshape(len(array), math.prod(array.dtype[name].shape))
            check_width(len(fields) + block.shape[1])
            numbered = bool(array.dtype[name].shape)
            fields += [(f"{name}{i}" if numbered else name, c) for i, c in enumerate(block.T)]
    if not fields:
        raise ValueError("none of its fields is numeric; save an array of real numbers")
    return fields
