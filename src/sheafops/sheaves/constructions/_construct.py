"""What the constructions share: maps written out in full, and cosheaves handled as duals."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import DTypeLike

from sheafops._base.host import Numbers, array_module, offsets_of
from sheafops.operators.internal import Stalks
from sheafops.sheaves._cosheaf import Cosheaf, _dual_name
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sparse.internal import MAX_ENTRIES
from sheafops.topology import CellComplex
from sheafops.topology.internal import incidence_of, require_known, same_cells, signs_of

Either = TypeVar("Either", Sheaf, Cosheaf)


def as_sheaves(caller: str, *given: Sheaf | Cosheaf) -> list[Sheaf]:
    """Sheaves as they are, or the duals of cosheaves, checked to lie on one complex."""
    if not any(all(isinstance(item, kind) for item in given) for kind in (Sheaf, Cosheaf)):
        kinds = " and ".join(type(item).__name__ for item in given)
        raise ValueError(f"{caller} takes only sheaves or only cosheaves, not {kinds}")
    for other in given[1:]:
        if not same_cells(given[0].complex, other.complex):
            raise ValueError(
                f"{caller} needs one complex, but {given[0].name} and {other.name} differ in their "
                "cells, labels or orientations; bring one over with so.pullback"
            )
    sheaves = [item.dual if isinstance(item, Cosheaf) else item for item in given]
    for sheaf in sheaves:
        if any(stalks.shape is None for stalks in sheaf._stalks):
            require_known(f"with stalks that vary in size, {caller}", sheaf.complex)
    return sheaves


def assemble(
    complex: CellComplex,
    stalks: Sequence[Stalks],
    maps: Sequence[Numbers],
    weights: Sequence[Numbers | None],
) -> Sheaf:
    """A sheaf, still to be named, from maps and weights that may each be run together flat.

    Weights are None, one per coordinate, or one per cell where stalks have one size.
    """
    shaped = tuple(
        _shaped(values, len(signs_of(complex, k)), stalks[k], stalks[k + 1])
        for k, values in enumerate(maps)
    )
    sheaf = Sheaf._assemble(complex, (tuple(stalks), shaped), "")
    given = {
        k: values.reshape(stalks[k].array_shape) if values.size == stalks[k].total else values
        for k, values in enumerate(weights)
        if values is not None
    }
    return sheaf.with_weights(given) if given else sheaf


def named_like(original: Either, sheaf: Sheaf, name: str) -> Either:
    """The sheaf under this name, or its dual if `original` is a cosheaf."""
    if isinstance(original, Cosheaf):
        return dataclasses.replace(sheaf, name=_dual_name(str(name))).dual
    return dataclasses.replace(sheaf, name=str(name))


def _shaped(values: Numbers, count: int, source: Stalks, target: Stalks) -> Numbers:
    if source.shape is None or target.shape is None:
        return values
    p, q = math.prod(target.shape), math.prod(source.shape)
    is_multiple = p == q and values.shape == (count,)
    if is_multiple or source.shape == target.shape == ():
        return values.reshape(count)
    return values.reshape(count, p, q)


def is_uniform(k: int, *sheaves: Sheaf) -> bool:
    """Whether each sheaf's maps from k-cells all have one shape."""
    return all(sheaf._stalks[j].shape is not None for sheaf in sheaves for j in (k, k + 1))


def are_multiples(k: int, *sheaves: Sheaf) -> bool:
    """Whether the maps from k-cells are held as multiples of the identity."""
    return is_uniform(k, *sheaves) and all(
        sheaf._coboundaries[k].signed_maps.ndim == 1 for sheaf in sheaves
    )


def full_maps(sheaf: Sheaf, k: int) -> Numbers:
    """The maps from k-cells, of shape (entries, p, q), or run together if their shapes vary."""
    maps = sheaf._maps(k)
    maps = array_module(maps).asarray(maps)
    if not are_multiples(k, sheaf):
        return maps
    return (
        maps[:, None, None]
        * np.eye(math.prod(sheaf._stalks[k].shape or ()), dtype=maps.dtype)[None]
    )


def full_weights(sheaf: Sheaf, k: int, dtype: DTypeLike) -> Numbers:
    """The weight of each coordinate in degree k, flat."""
    weights = sheaf._space(k).weights
    if weights is None:
        return np.ones(sheaf._stalks[k].total, dtype)
    return array_module(weights).asarray(weights, dtype).ravel()


def widest(arrays: Sequence[Numbers | None]) -> np.dtype | None:
    """The widest dtype among the arrays that are not None, or None if all are."""
    dtypes = {array.dtype for array in arrays if array is not None}
    if len(dtypes) > 1:
        dtypes.add(np.dtype(np.float32))
    if any(dtype.kind == "c" for dtype in dtypes):
        return np.result_type(*dtypes)
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=None)


def incidences(complex: CellComplex, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The (k+1)-cell and the k-cell of each incidence."""
    rows = incidence_of(complex, k).rows
    return rows.entry_rows(), np.asarray(rows.columns)


def map_shapes(
    complex: CellComplex, k: int, stalks: Sequence[Stalks]
) -> tuple[np.ndarray, np.ndarray]:
    """The height and width of each map from a k-cell."""
    cells, faces = incidences(complex, k)
    return stalks[k + 1].sizes[cells], stalks[k].sizes[faces]


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each item's run, and its place in that run."""
    require_room(lengths.sum(dtype=float))
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - offsets_of(lengths)[run]


def places(heights: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For matrices of these shapes run together: each number's matrix, row and column."""
    block, place = runs(heights * widths)
    return block, *np.divmod(place, widths[block])


def require_room(count: float) -> None:
    if count > MAX_ENTRIES:
        raise ValueError(
            f"the result's maps would hold {count:.2g} numbers, over the limit of "
            f"{MAX_ENTRIES:,}; use smaller stalks or fibres"
        )
