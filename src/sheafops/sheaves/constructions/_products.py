"""Direct sums and tensor products."""

import functools
import math
from collections.abc import Callable
from types import ModuleType

import numpy as np

from sheafops._base.host import Numbers, array_module, offsets_of
from sheafops.operators.internal import Stalks
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sheaves.constructions._construct import (
    Either,
    are_multiples,
    as_sheaves,
    assemble,
    full_maps,
    full_weights,
    is_uniform,
    map_shapes,
    named_like,
    places,
    require_room,
    runs,
    widest,
)


def direct_sum(first: Either, *others: Either, name: str | None = None) -> Either:
    """The direct sum of sheaves, or of cosheaves, on one complex: (F ⊕ G)(c) = F(c) ⊕ G(c).

    Each stalk lists the coordinates of the summands in turn, with their weights, and the maps are
    block diagonal. The result is differentiable in the maps and weights.

    Examples:
        >>> import sheafops as so
        >>> K = so.CellComplex.from_edges([(0, 1), (1, 2)])
        >>> so.direct_sum(so.Sheaf.constant(K), so.Sheaf.constant(K, 2, name="G"))
        <Sheaf F⊕G: 3 nodes with stalks of dimension 3, 2 edges with stalks of dimension 3>
    """
    return _combine("direct_sum", "⊕", _sum, (first, *others), name)


def tensor_product(first: Either, *others: Either, name: str | None = None) -> Either:
    """The tensor product of sheaves, or of cosheaves, on one complex: (F ⊗ G)(c) = F(c) ⊗ G(c).

    Coordinates, maps and weights are Kronecker products, in the order of `numpy.kron`. The result
    is differentiable in the maps and weights.

    Examples:
        >>> import sheafops as so
        >>> twisted = so.Sheaf.signed(so.CellComplex.from_edges([(0, 1)]), [-1.0])
        >>> so.tensor_product(twisted, twisted).d().to_dense().tolist()
        [[-1.0, 1.0]]
    """
    return _combine("tensor_product", "⊗", _tensor, (first, *others), name)


def _combine(
    caller: str,
    symbol: str,
    join: Callable[[Sheaf, Sheaf], Sheaf],
    given: tuple[Either, ...],
    name: str | None,
) -> Either:
    sheaf = functools.reduce(join, as_sheaves(caller, *given))
    if name is None:
        other = "⊗" if symbol == "⊕" else "⊕"
        name = symbol.join(f"({item.name})" if other in item.name else item.name for item in given)
    return named_like(given[0], sheaf, name)


def _sum(F: Sheaf, G: Sheaf) -> Sheaf:
    stalks = [
        Stalks.of_sizes(a.sizes + b.sizes)
        if a.shape is None or b.shape is None
        else Stalks(a.count, (math.prod(a.shape) + math.prod(b.shape),))
        for a, b in zip(F._stalks, G._stalks, strict=True)
    ]
    maps = [_sum_maps(F, G, k) for k in range(F.complex.dim)]
    weights = [_sum_weights(F, G, k) for k in range(len(stalks))]
    return assemble(F.complex, stalks, maps, weights)


def _sum_maps(F: Sheaf, G: Sheaf, k: int) -> Numbers:
    xp, a, b = _alike(full_maps(F, k), full_maps(G, k))
    if is_uniform(k, F, G):
        top = xp.pad(a, ((0, 0), (0, 0), (0, b.shape[2])))
        return xp.concatenate([top, xp.pad(b, ((0, 0), (0, 0), (a.shape[2], 0)))], axis=1)
    (p, q), (r, s) = (map_shapes(F.complex, k, sheaf._stalks) for sheaf in (F, G))
    n, i, j = places(p + r, q + s)
    in_a = offsets_of(p * q)[n] + i * q[n] + j
    in_b = a.size + offsets_of(r * s)[n] + (i - p[n]) * s[n] + j - q[n]
    sides = [(i < p[n]) & (j < q[n]), (i >= p[n]) & (j >= q[n])]
    numbers = xp.concatenate([a.ravel(), b.ravel(), xp.zeros(1, a.dtype)])
    return numbers[np.select(sides, [in_a, in_b], a.size + b.size)]


def _sum_weights(F: Sheaf, G: Sheaf, k: int) -> Numbers | None:
    if (dtype := widest([F._scales[k], G._scales[k]])) is None:
        return None
    xp, a, b = _alike(full_weights(F, k, dtype), full_weights(G, k, dtype))
    owners = np.concatenate([runs(sheaf._stalks[k].sizes)[0] for sheaf in (F, G)])
    return xp.concatenate([a, b])[np.argsort(owners, kind="stable")]


def _tensor(F: Sheaf, G: Sheaf) -> Sheaf:
    stalks = [
        Stalks.of_sizes(a.sizes * b.sizes)
        if a.shape is None or b.shape is None
        else Stalks(a.count, (math.prod(a.shape + b.shape),) if a.shape + b.shape else ())
        for a, b in zip(F._stalks, G._stalks, strict=True)
    ]
    maps = [_tensor_maps(F, G, k) for k in range(F.complex.dim)]
    weights = [_tensor_weights(F, G, k) for k in range(len(stalks))]
    return assemble(F.complex, stalks, maps, weights)


def _tensor_maps(F: Sheaf, G: Sheaf, k: int) -> Numbers:
    if are_multiples(k, F, G):
        _, a, b = _alike(F._maps(k), G._maps(k))
        return a * b
    _, a, b = _alike(full_maps(F, k), full_maps(G, k))
    if is_uniform(k, F, G):
        require_room(a.size * math.prod(b.shape[1:]))
        return a[:, :, None, :, None] * b[:, None, :, None, :]
    (p, q), (r, s) = (map_shapes(F.complex, k, sheaf._stalks) for sheaf in (F, G))
    n, i, j = places(p * r, q * s)
    in_a = offsets_of(p * q)[n] + i // r[n] * q[n] + j // s[n]
    in_b = offsets_of(r * s)[n] + i % r[n] * s[n] + j % s[n]
    return a.ravel()[in_a] * b.ravel()[in_b]


def _tensor_weights(F: Sheaf, G: Sheaf, k: int) -> Numbers | None:
    given = [scales for scales in (F._scales[k], G._scales[k]) if scales is not None]
    if (dtype := widest(given)) is None:
        return None
    xp, ours, theirs = array_module(given), F._stalks[k], G._stalks[k]
    if None not in (ours.shape, theirs.shape) and all(w.ndim == 1 for w in given):
        return functools.reduce(xp.multiply, (xp.asarray(per_cell, dtype) for per_cell in given))
    n, i, j = places(ours.sizes, theirs.sizes)
    a, b = full_weights(F, k, dtype), full_weights(G, k, dtype)
    return a[offsets_of(ours.sizes)[n] + i] * b[offsets_of(theirs.sizes)[n] + j]


def _alike(a: Numbers, b: Numbers) -> tuple[ModuleType, Numbers, Numbers]:
    """The module that suits both arrays, and the two in it, with one dtype."""
    xp, dtype = array_module(a, b), widest([a, b])
    return xp, xp.asarray(a, dtype), xp.asarray(b, dtype)
