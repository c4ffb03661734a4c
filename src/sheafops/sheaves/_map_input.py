"""Reading restriction maps, as arrays over the edges or as a dict, into incidence order."""

from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np

from sheafops._base.checks import whole_number
from sheafops._base.host import Numbers, Values, array_module, real_array
from sheafops.operators.internal import Stalks
from sheafops.topology import CellComplex
from sheafops.topology.internal import (
    CellIndex,
    cell_index,
    cell_name,
    incidence_of,
    require_complex,
)

# The stalks in each degree, and for each degree but the last the maps of all its incidences: of
# shape (entries,) for multiples of the identity, (entries, p, q), or, if the stalks of either
# degree vary in size, all their numbers run together in row-major order.
Structure = tuple[tuple[Stalks, ...], tuple[Numbers, ...]]


def read_edge_maps(
    complex: CellComplex, tail_maps: Values, head_maps: Values, transpose: bool = False
) -> Structure:
    require_complex(complex)
    if complex.dim > 1:
        raise ValueError(
            "maps on edges alone do not cover this complex's higher cells; "
            "use its graph, K.skeleton(1), or give every map to from_maps"
        )
    n, m = complex.num_cells(0), complex.num_cells(1)
    tail = real_array(tail_maps, "the tail maps", or_complex=True)
    head = real_array(head_maps, "the head maps", or_complex=True)
    if tail.shape != head.shape or not 1 <= tail.ndim <= 3 or len(tail) != m:
        raise ValueError(
            f"tail and head need one map for each of the {m} edges and the same shape: "
            f"({m}, p, q), ({m}, q) or ({m},); got {tail.shape} and {head.shape}"
        )
    maps = array_module(tail, head).stack([tail, head], axis=1).reshape(2 * m, *tail.shape[1:])
    maps = maps.conj() if transpose else maps
    if maps.ndim == 1:
        return (Stalks(n, ()), Stalks(m, ())), (maps,)
    if maps.ndim == 2:
        return (Stalks(n, maps.shape[1:]), Stalks(m, ())), (maps[:, None, :],)
    maps = maps.swapaxes(1, 2) if transpose else maps
    return (Stalks(n, maps.shape[2:]), Stalks(m, maps.shape[1:2])), (maps,)


def read_maps(
    complex: CellComplex, maps: object, stalks: object, transpose: bool = False
) -> Structure:
    require_complex(complex)
    if isinstance(maps, list | tuple) and stalks is None:
        return _read_arrays(complex, maps, transpose)
    if not isinstance(maps, Mapping):
        raise ValueError(
            "maps must be a dict {(face, cell): matrix}, or, with no stalks given, a list with an "
            f"array for each dimension; not {type(maps).__name__}"
        )
    if not isinstance(stalks, Mapping | None):
        raise ValueError(f"stalks must be a dict {{cell: size}}, not {type(stalks).__name__}")
    reader = _DictReader(complex)
    for cell, size in (stalks or {}).items():
        reader.declare(cell, whole_number(size, f"the dimension of the stalk at {cell!r}"))
    for key, matrix in maps.items():
        reader.add(key, real_array(matrix, f"the map {key!r}", or_complex=True), transpose)
    all_stalks = tuple(reader.stalks(k) for k in range(complex.dim + 1))
    return all_stalks, tuple(reader.maps(k, all_stalks) for k in range(complex.dim))


def _read_arrays(complex: CellComplex, given: Sequence[Values], transpose: bool) -> Structure:
    if len(given) != complex.dim:
        raise ValueError(
            f"maps must be a dict, or a list of {complex.dim} arrays, one for each dimension of "
            f"face from the nodes up; this list has {len(given)}"
        )
    arrays, sizes = [], {}
    for k, values in enumerate(given):
        what, count = f"the maps from {cell_name(k)}s", incidence_of(complex, k).num_entries
        maps = real_array(values, what, or_complex=True)
        if maps.ndim not in (1, 3) or len(maps) != count:
            raise ValueError(
                f"{what} must have shape ({count}, p, q) or ({count},), with one for each of "
                f"K.incidences({k}); got {maps.shape}"
            )
        if transpose:
            maps = (maps.swapaxes(1, 2) if maps.ndim == 3 else maps).conj()
        arrays.append(maps)
        sizes[k] = maps.shape[1:]
    # Multiples of the identity keep the size of the stalk.
    shape = next(((sides[1],) for sides in sizes.values() if sides), ())
    stalks = [Stalks(complex.num_cells(0), shape)]
    for k, sides in sizes.items():
        if sides and sides[1:] != shape:
            raise ValueError(
                f"the maps into {cell_name(k)}s give them stalks of dimension {sum(shape)}, but "
                f"the maps from them take dimension {sides[1]}"
            )
        shape = sides[:1] or shape
        stalks.append(Stalks(complex.num_cells(k + 1), shape))
    return tuple(stalks), tuple(arrays)


def locate_incidence(
    indices: list[CellIndex], face: Hashable, cell: Hashable
) -> tuple[int, int, int]:
    """The face's dimension, and the rows of the face and the cell."""
    for k in range(len(indices) - 1):
        upper = indices[k + 1].find(cell)
        if upper is not None and (lower := indices[k].find(face)) is not None:
            return k, lower[0], upper[0]
    if all(index.find(cell) is None for index in indices[1:]):
        raise ValueError(
            f"the complex has no edge or higher cell {cell!r}; a map is named (face, cell), "
            "such as (u, (u, v))"
        )
    raise ValueError(f"{face!r} is not a face of {cell!r} one dimension below it")


class _DictReader:
    def __init__(self, complex: CellComplex) -> None:
        self.complex, degrees = complex, range(complex.dim + 1)
        self.indices = [cell_index(complex, k) for k in degrees]
        self.sizes = [np.full(complex.num_cells(k), -1) for k in degrees]
        self.has_vectors = [False for _ in degrees]
        self.given: list[dict[tuple[int, int], Numbers]] = [{} for _ in degrees]

    def name(self, k: int, row: int) -> str:
        return f"{cell_name(k)} {self.complex.cells(k)[row]!r}"

    def declare(self, cell: Hashable, size: int) -> None:
        for k, index in enumerate(self.indices):
            if (found := index.find(cell)) is not None:
                self.sizes[k][found[0]] = size
                self.has_vectors[k] |= size != 1
                return
        raise ValueError(f"stalks names {cell!r}, which is not a cell of the complex")

    def add(self, key: object, matrix: Numbers, transpose: bool) -> None:
        if not isinstance(key, tuple) or len(key) != 2:
            raise ValueError(f"a map is named by a pair (face, cell), not by {key!r}")
        if matrix.ndim > 2:
            raise ValueError(f"the map {key!r} must be a matrix, not of shape {matrix.shape}")
        k, face, cell = locate_incidence(self.indices, *key)
        self.has_vectors[k] |= matrix.ndim > 0
        self.has_vectors[k + 1] |= matrix.ndim > 1
        matrix = matrix.conj() if transpose else matrix
        if matrix.ndim < 2:
            matrix = matrix.reshape(1, matrix.size)
        elif transpose:
            matrix = matrix.T
        for j, row, size in ((k + 1, cell, matrix.shape[0]), (k, face, matrix.shape[1])):
            if self.sizes[j][row] not in (-1, size):
                raise ValueError(
                    f"the map {key!r} gives the stalk at {self.name(j, row)} dimension {size}, but "
                    f"elsewhere it has dimension {self.sizes[j][row]}; a matrix has a row for each "
                    "coordinate of its target and a column for each of its source"
                )
            self.sizes[j][row] = size
        if (face, cell) in self.given[k]:
            raise ValueError(f"the map {key!r} is given twice, with the nodes in different orders")
        self.given[k][face, cell] = matrix

    def stalks(self, k: int) -> Stalks:
        sizes = self.sizes[k]
        known = np.unique(sizes[sizes >= 0])
        if (sizes < 0).any() and len(known) != 1:
            cell = self.complex.cells(k)[int(np.argmin(sizes))]
            raise ValueError(
                f"no map touches the {cell_name(k)} {cell!r}, so its stalk is unknown; "
                f"give its maps, or its dimension as stalks={{{cell!r}: ...}}"
            )
        sizes[sizes < 0] = known[:1]
        return Stalks.of_sizes(sizes) if self.has_vectors[k] else Stalks(len(sizes), ())

    def maps(self, k: int, stalks: tuple[Stalks, ...]) -> Numbers:
        rows = incidence_of(self.complex, k).rows
        pairs = list(
            zip(np.asarray(rows.columns).tolist(), rows.entry_rows().tolist(), strict=True)
        )
        for face, cell in self.given[k].keys() - set(pairs):
            raise ValueError(
                f"the {self.name(k, face)} is not a face of the {self.name(k + 1, cell)}"
            )
        blocks: list[Numbers] = [np.zeros(0, jax.dtypes.canonicalize_dtype(float))]
        for face, cell in pairs:
            if (face, cell) in self.given[k]:
                blocks.append(self.given[k][face, cell].ravel())
            elif self.sizes[k][face] and self.sizes[k + 1][cell]:
                raise ValueError(
                    f"the map between the {self.name(k, face)} and the {self.name(k + 1, cell)} "
                    "is missing; give a matrix of zeros if that is what you mean"
                )
        flat = array_module(blocks).concatenate(blocks)
        source, target = stalks[k].shape, stalks[k + 1].shape
        if source is None or target is None or source == target == ():
            return flat
        return flat.reshape(len(pairs), *(target or (1,)), *(source or (1,)))
