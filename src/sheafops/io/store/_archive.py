"""The container of saved objects: an uncompressed ZIP of one JSON manifest and named NPY arrays."""

import io
import json
import math
import re
import struct
import zipfile
from typing import Any, BinaryIO

import jax.numpy as jnp
import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from sheafops.io._limits import check_size
from sheafops.io.points._npy import read_header

VERSION = 1
MANIFEST = "sheafops.json"

Record = dict[str, Any]

_PLAIN = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)")
# NPY has no names for these, so their bits are stored as unsigned integers.
_EXTENDED = re.compile(r"bfloat16|float[48]_e\w+|u?int[24]")
_ZIP_ERRORS = (zipfile.BadZipFile, EOFError, OSError, RuntimeError, ValueError, struct.error)


def damaged(cause: str) -> ValueError:
    return ValueError(f"it is damaged ({cause}); save it again, or restore a copy")


def field(record: object, key: str, *types: type) -> Any:
    """An entry of a manifest's record, which must have one of these types."""
    if type(record) is not dict or key not in record or type(record[key]) not in types:
        raise damaged(f"the entry {key!r} is missing or of the wrong type")
    return record[key]


class Arrays:
    """The named arrays of one file. A record refers to one as {"array": name, "dtype": dtype}."""

    def __init__(self, named: dict[str, np.ndarray] | None = None) -> None:
        self.named = dict(named or {})

    def put(self, path: str, values: ArrayLike) -> Record:
        """Keep an array under a name made from `path`, and return the reference to it."""
        array = np.asarray(values)
        dtype = array.dtype.name
        if _EXTENDED.fullmatch(dtype):
            array = array.view(f"u{array.itemsize}")
        elif not _PLAIN.fullmatch(dtype):
            raise ValueError(f"an array of {dtype} cannot be stored; convert it to numbers")
        name = re.sub(r"\W+", ".", path, flags=re.ASCII).strip(".")[-200:] or "array"
        name = f"{name}-{len(self.named)}" if name in self.named else name
        self.named[name] = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        return {"array": name, "dtype": dtype}

    def take(self, reference: object) -> np.ndarray:
        """The array referred to. Each is given out once, so that a small file stays small."""
        name, dtype = field(reference, "array", str), field(reference, "dtype", str)
        if name not in self.named:
            raise damaged(f"the array {name!r} is missing")
        array = self.named.pop(name)
        if _EXTENDED.fullmatch(dtype) and hasattr(jnp, dtype):
            if array.dtype == np.dtype(f"u{np.dtype(getattr(jnp, dtype)).itemsize}"):
                return array.view(getattr(jnp, dtype))
        elif array.dtype.name == dtype:
            return array
        raise damaged(f"the array {name!r} does not hold {dtype!r}")

    def integers(self, record: object, key: str, ndim: int = 1) -> np.ndarray:
        """The array of whole numbers at `key`, as int64."""
        array = self.take(field(record, key, dict))
        if array.dtype.kind != "i" or array.ndim != ndim:
            raise damaged(f"{key!r} must be integers with {ndim} axes")
        return array.astype(np.int64)

    def reals(self, reference: Record, or_complex: bool = False) -> np.ndarray:
        """The array of floats referred to."""
        array = self.take(reference)
        if not jnp.issubdtype(array.dtype, jnp.inexact if or_complex else jnp.floating):
            raise damaged(f"the array {reference['array']!r} must hold floats")
        return array


def write_archive(file: BinaryIO, record: Record, arrays: Arrays) -> None:
    """Write the file. It holds no dates, so equal objects give equal bytes."""
    manifest = {"format": "sheafops", "version": VERSION, "object": record}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), json.dumps(manifest, allow_nan=False))
        for name, array in arrays.named.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)
    check_size(file.tell(), "the file takes", "save the object in parts")


def read_archive(file: BinaryIO) -> tuple[Record, Arrays]:
    """The record of the saved object, and its arrays. Memory is bounded by the file's size."""
    start, size = file.read(4), file.seek(0, io.SEEK_END)
    check_size(size, "the file takes", "save the object in parts")
    if not b"PK\x03\x04".startswith(start):
        raise _foreign()
    try:
        archive = zipfile.ZipFile(file)
    except _ZIP_ERRORS:
        raise ValueError("it is truncated or damaged; save it again, or restore a copy") from None
    with archive:
        members = {info.filename: info for info in archive.infolist()}
        if MANIFEST not in members:
            raise _foreign()
        if sum(info.compress_size for info in members.values()) > size:
            raise damaged("its members claim more bytes than it has")
        record = _object_of(_read_member(archive, members.pop(MANIFEST)))
        named = {
            name.removesuffix(".npy"): _array(name, _read_member(archive, info))
            for name, info in members.items()
        }
    return record, Arrays(named)


def _foreign() -> ValueError:
    return ValueError("it is not a sheafops file; so.load reads only what so.save wrote")


def _read_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> bytes:
    if info.compress_type != zipfile.ZIP_STORED or info.file_size != info.compress_size:
        raise damaged(f"the member {info.filename!r} is compressed")
    try:
        return archive.read(info)
    except _ZIP_ERRORS:
        raise damaged(f"the member {info.filename!r} is cut short or fails its checksum") from None


def _object_of(text: bytes) -> Record:
    try:
        manifest = json.loads(text)
    except (ValueError, RecursionError):
        raise damaged("its manifest is not JSON") from None
    if type(manifest) is not dict or manifest.get("format") != "sheafops":
        raise _foreign()
    version = field(manifest, "version", int)
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, newer than the version {VERSION} that this "
            "release reads; upgrade sheafops"
        )
    if version < 1:
        raise damaged(f"there is no format version {version}")
    return field(manifest, "object", dict)


def _array(name: str, data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    try:
        shape, fortran_order, dtype = read_header(stream)
    except ValueError:
        raise damaged(f"the member {name!r} is not an NPY array") from None
    if not _PLAIN.fullmatch(dtype.name):
        raise damaged(f"the array {name!r} holds {dtype.name}, not numbers")
    present = len(data) - stream.tell()
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != present:
        raise damaged(f"the array {name!r} claims the shape {shape} but has {present} bytes")
    flat = np.frombuffer(data, dtype, offset=stream.tell())
    array = flat.reshape([int(n) for n in shape], order="F" if fortran_order else "C")
    return array.astype(dtype.newbyteorder("="), order="C")
