"""A sheaf taken apart and put together again, for saving and drawing."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from sheafops.operators.internal import Matrix, Stalks
from sheafops.sheaves._map_input import Structure
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sheaves.constructions._construct import full_maps, map_shapes
from sheafops.topology import CellComplex


class Parts(NamedTuple):
    """The stalks in each degree, and the sheaf's own leaves, any of which may be filtered out."""

    stalks: tuple[Stalks, ...]
    signed_maps: tuple[Array, ...]
    weights: tuple[Array | None, ...]
    tag: np.ndarray


def parts_of(F: Sheaf) -> Parts:
    return Parts(F._stalks, tuple(part.signed_maps for part in F._coboundaries), F._scales, F._tag)


def coboundary_of(F: Sheaf, k: int) -> Matrix:
    return F._up(k)


def structure_of(F: Sheaf) -> Structure:
    return F._stalks, tuple(map(F._maps, range(F.complex.dim)))


def from_structure(complex: CellComplex, structure: Structure, name: str) -> Sheaf:
    return Sheaf._assemble(complex, structure, name)


def with_tag(F: Sheaf, tag: int) -> Sheaf:
    return dataclasses.replace(F, _tag=np.asarray(tag, np.uint32))


def incidence_maps(F: Sheaf, k: int) -> list[np.ndarray]:
    """The matrix of each incidence. `restriction` cannot tell a loop's two ends apart."""
    heights, widths = map_shapes(F.complex, k, F._stalks)
    flat = np.split(np.asarray(full_maps(F, k)).ravel(), np.cumsum(heights * widths))
    return [numbers.reshape(p, q) for numbers, p, q in zip(flat, heights, widths, strict=False)]
