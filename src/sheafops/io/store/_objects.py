"""The stored forms of sheaves, cosheaves and clouds, and the choice among all five kinds."""

import math

import jax
import numpy as np

from sheafops._base.host import is_concrete, stored
from sheafops.geometry import Mesh, PointCloud
from sheafops.geometry.internal import settings_of
from sheafops.io.store._archive import Arrays, Record, damaged, field
from sheafops.io.store._complex import decode_complex, encode_complex
from sheafops.io.store._mesh import decode_mesh, encode_mesh
from sheafops.operators.internal import Stalks
from sheafops.sheaves import Cosheaf, Sheaf
from sheafops.sheaves.internal import from_structure, parts_of, space_in, structure_of, with_tag
from sheafops.sparse.internal import MAX_ENTRIES
from sheafops.topology import CellComplex
from sheafops.topology.internal import level_of, tag_of

Storable = CellComplex | Sheaf | Cosheaf | PointCloud | Mesh
KINDS = {
    "complex": CellComplex,
    "sheaf": Sheaf,
    "cosheaf": Cosheaf,
    "cloud": PointCloud,
    "mesh": Mesh,
}

# Stalks of varying size cost memory even where no map touches them, and so no byte of the file.
_SPARE_COORDINATES = 2**22


def encode_object(obj: Storable, arrays: Arrays, path: str) -> Record:
    """The object's record. It is read back first, so that no unreadable file is ever written."""
    if isinstance(obj, PointCloud):
        points = arrays.put(f"{path}.points", obj.points)
        return {"kind": "cloud", "points": points, "settings": settings_of(obj)}
    if isinstance(obj, Mesh):
        return encode_mesh(obj, arrays, path)
    if isinstance(obj, Cosheaf):
        return {"kind": "cosheaf", "dual": encode_object(obj.dual, arrays, f"{path}.dual")}
    _require_whole(obj)
    encode = _encode_sheaf if isinstance(obj, Sheaf) else encode_complex
    record = encode(obj, arrays, path)  # pyright: ignore[reportArgumentType]
    rebuilt = decode_object(record, Arrays(arrays.named))
    # Training changes a sheaf's maps but not which spaces are its own.
    if isinstance(obj, Sheaf) and isinstance(rebuilt, Sheaf):
        tag = parts_of(obj).tag
        record["identity"] = None if tag == parts_of(rebuilt).tag else int(tag)
    return record


def decode_object(record: Record, arrays: Arrays) -> Storable:
    match field(record, "kind", str):
        case "complex":
            return decode_complex(record, arrays)
        case "sheaf":
            return _decode_sheaf(record, arrays)
        case "cosheaf":
            return _decode_sheaf(field(record, "dual", dict), arrays).dual
        case "cloud":
            return _decode_cloud(record, arrays)
        case "mesh":
            return decode_mesh(record, arrays)
    raise damaged(f"the kind {record['kind']!r} is unknown")


def outline(obj: Storable) -> str:
    """The kind and sizes, which a template must share with what is loaded into it."""
    if isinstance(obj, PointCloud | Mesh):
        return f"a {type(obj).__name__} of shape {obj.points.shape}"
    if isinstance(obj, CellComplex):
        return f"a CellComplex with {tuple(map(obj.num_cells, range(obj.dim + 1)))} cells"
    stalks = parts_of(obj.dual if isinstance(obj, Cosheaf) else obj).stalks
    cells, shapes = tuple(s.count for s in stalks), tuple(s.array_shape for s in stalks)
    kind = "complex " * space_in(obj, 0).is_complex + type(obj).__name__
    return f"a {kind} on {cells} cells with spaces of shapes {shapes}"


def _require_whole(obj: CellComplex | Sheaf) -> None:
    if not is_concrete(obj):
        raise ValueError("its arrays are being traced; save it outside jit, grad and vmap")
    maps = parts_of(obj).signed_maps if isinstance(obj, Sheaf) else ()
    tag = parts_of(obj).tag if isinstance(obj, Sheaf) else tag_of(obj)
    is_abstract = any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(obj))
    if is_abstract or any(leaf is None for leaf in (tag, *maps)):
        raise ValueError("some of its arrays are filtered out; restore them with eqx.combine")
    if np.ndim(tag):
        raise ValueError("it is a batch made by vmap; save a list of its members")


def _encode_sheaf(sheaf: Sheaf, arrays: Arrays, path: str) -> Record:
    stalks, maps = structure_of(sheaf)
    return {
        "kind": "sheaf",
        "name": sheaf.name,
        "complex": encode_complex(sheaf.complex, arrays, f"{path}.complex"),
        "stalks": [
            arrays.put(f"{path}.stalks{k}", s.sizes) if s.shape is None else [*map(int, s.shape)]
            for k, s in enumerate(stalks)
        ],
        "maps": [arrays.put(f"{path}.maps{k}", values) for k, values in enumerate(maps)],
        "weights": [
            None if scales is None else arrays.put(f"{path}.weights{k}", scales)
            for k, scales in enumerate(parts_of(sheaf).weights)
        ],
        "identity": None,
    }


def _decode_sheaf(record: Record, arrays: Arrays) -> Sheaf:
    complex = decode_complex(field(record, "complex", dict), arrays)
    sizes, maps, weights = (field(record, key, list) for key in ("stalks", "maps", "weights"))
    if not len(sizes) == len(weights) == len(maps) + 1 == complex.dim + 1:
        raise damaged("the stalks, maps and weights do not cover every dimension of cell")
    stalks = tuple(_decode_stalks(s, complex.num_cells(k), arrays) for k, s in enumerate(sizes))
    maps = [arrays.reals(reference, or_complex=True) for reference in maps]
    _check_dimension(stalks, sum(values.size for values in maps))
    for k, values in enumerate(maps):
        if values.shape not in _map_shapes(complex, k, stalks):
            raise damaged(f"the maps from {k}-cells have the shape {values.shape}")
    maps = tuple(stored(values, "the restriction maps", or_complex=True) for values in maps)
    sheaf = from_structure(complex, (stalks, maps), field(record, "name", str))
    sheaf = sheaf.with_weights({k: arrays.reals(w) for k, w in enumerate(weights) if w is not None})
    identity = field(record, "identity", int, type(None))
    if identity is None:
        return sheaf
    if not 0 <= identity < 2**32:
        raise damaged("the sheaf's identity is out of range")
    return with_tag(sheaf, identity)


def _decode_stalks(entry: object, count: int, arrays: Arrays) -> Stalks:
    if entry == []:
        return Stalks(count, ())
    if type(entry) is list:
        if len(entry) == 1 and type(entry[0]) is int and 0 <= entry[0] <= MAX_ENTRIES:
            return Stalks(count, (entry[0],))
    else:
        sizes = arrays.integers({"stalks": entry}, "stalks")
        if len(sizes) == count > 0 and 0 <= sizes.min() < sizes.max() <= MAX_ENTRIES:
            return Stalks.of_sizes(sizes)
    raise damaged("the sizes of the stalks are out of range")


def _check_dimension(stalks: tuple[Stalks, ...], num_entries: int) -> None:
    if all(s.shape is not None for s in stalks):
        return
    total = sum(s.total for s in stalks)
    limit = _SPARE_COORDINATES + 16 * (num_entries + sum(s.count for s in stalks))
    if total > limit:
        raise ValueError(
            f"the stalks have {total:,} dimensions in all, nearly all touched by no map, and the "
            f"limit is {limit:,}; shrink the stalks of isolated cells"
        )


def _map_shapes(complex: CellComplex, k: int, stalks: tuple[Stalks, ...]) -> list[tuple]:
    source, target, level = stalks[k], stalks[k + 1], level_of(complex, k + 1)
    if source.shape is None or target.shape is None:
        heights = np.repeat(target.sizes, np.diff(level.offsets)).astype(float)
        return [(heights @ source.sizes[level.faces],)]  # In floats, which do not wrap round.
    count, p, q = len(level.faces), math.prod(target.shape), math.prod(source.shape)
    return [(count, p, q)] * (p * q <= MAX_ENTRIES) + [(count,)] * (p == q)


def _decode_cloud(record: Record, arrays: Arrays) -> PointCloud:
    points, settings = arrays.reals(field(record, "points", dict)), field(record, "settings", dict)
    if not points.size:
        raise damaged("the cloud has no points")
    try:
        return PointCloud(points, **settings)
    except (TypeError, OverflowError):
        raise damaged("a setting of the cloud is unknown or malformed") from None
