"""The sections of a sheaf over some of its edges, found piece by piece."""

from typing import NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sheafops._base.host import Numbers, array_module, is_concrete, offsets_of
from sheafops.sheaves._coboundary import coordinates
from sheafops.sheaves._sheaf import Sheaf
from sheafops.sheaves.constructions._construct import full_maps, full_weights, runs
from sheafops.sparse.internal import add_at

# The most numbers in the dense coboundary of one piece, or in its singular vectors.
MAX_PIECE = 2**24


class Sections(NamedTuple):
    """A basis of the 0-cochains that agree across the chosen edges, as a block diagonal matrix.

    A piece is a connected part of those edges, or one coordinate of a node that they miss, and is
    numbered as its first coordinate. Coordinate c lies in `pieces[c]`, which has
    `widths[pieces[c]]` basis vectors, and their entries at c start at `values[starts[c]]`.
    """

    pieces: np.ndarray
    widths: np.ndarray
    starts: np.ndarray
    values: Numbers
    is_joined: np.ndarray


class _Equations(NamedTuple):
    """The entries of d on the chosen edges, with rows and columns counted within each piece."""

    pieces: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: Numbers
    known: np.ndarray


def sections_over(F: Sheaf, chosen: np.ndarray) -> Sections:
    """The basis is orthonormal in F's weights on joined pieces, and the standard one elsewhere."""
    maps, total = full_maps(F, 0).ravel(), F._stalks[0].total
    pieces, is_joined = _pieces(F, chosen)
    widths, starts = (~is_joined).astype(np.int64), np.zeros(total, np.int64)
    if not is_joined.any():
        return Sections(pieces, widths, starts, np.ones(1, maps.dtype), is_joined)
    if np.iscomplexobj(maps):
        raise ValueError("a complex sheaf can be pushed forward only if no edge collapses")
    equations, heights = _equations(F, chosen, maps, pieces)
    lengths, members = np.bincount(pieces, minlength=total), np.argsort(pieces, kind="stable")
    firsts, joined = offsets_of(lengths), np.unique(pieces[is_joined])
    shapes, groups = np.unique(np.c_[heights[joined], lengths[joined]], axis=0, return_inverse=True)
    xp, weights = array_module(maps, F._scales), full_weights(F, 0, equations.values.dtype)
    parts: list[Numbers] = [np.ones(1, maps.dtype)]
    end = 1
    for number, (height, length) in enumerate(shapes.tolist()):
        group = joined[groups.ravel() == number]
        matrices, known = _stack(equations, group, height, length)
        for subset, basis in _kernels(matrices, known, float(jnp.finfo(maps.dtype).eps)):
            at = members[firsts[group[subset], None] + np.arange(length)]
            width = widths[group[subset]] = basis.shape[2]
            starts[at] = end + width * np.arange(at.size).reshape(at.shape)
            parts.append(_orthonormal(basis, weights[at]).astype(maps.dtype).ravel())
            end += basis.size
    return Sections(pieces, widths, starts, xp.concatenate(parts), is_joined)


def ranks_within(groups: np.ndarray, sizes: np.ndarray | int = 1) -> np.ndarray:
    """Where each item starts, if the items of each group are laid end to end in order."""
    order = np.argsort(groups, kind="stable")
    starts = offsets_of(np.broadcast_to(sizes, groups.shape)[order])
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = starts[:-1] - starts[np.searchsorted(groups[order], groups[order])]
    return ranks


def _pieces(F: Sheaf, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends, n = np.asarray(F.complex.edges)[chosen], F.complex.num_cells(0)
    graph = scipy.sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(n, n))
    owners = runs(F._stalks[0].sizes)[0]
    parts = connected_components(graph, directed=False)[1][owners]
    _, first, slots = np.unique(parts, return_index=True, return_inverse=True)
    is_joined = np.isin(owners, ends)
    return np.where(is_joined, first[slots], np.arange(len(owners))), is_joined


def _equations(
    F: Sheaf, chosen: np.ndarray, maps: Numbers, pieces: np.ndarray
) -> tuple[_Equations, np.ndarray]:
    """The equations, each edge's scaled to unit size, and the number of them in each piece."""
    entries, rows, columns = coordinates(F.complex, 0, F._stalks)
    at = np.flatnonzero(chosen[entries // 2])
    (edges, sides), rows, columns = np.divmod(entries[at], 2), rows[at], columns[at]
    known = _known(maps)[at]
    largest = np.zeros(len(chosen))
    np.maximum.at(largest, edges, np.abs(known))
    factors = (2 * sides - 1) / np.where(largest > 0, largest, 1)[edges]
    _, first, slots = np.unique(rows, return_index=True, return_inverse=True)
    owners = pieces[columns[first]]
    values = known * factors
    if not is_concrete(maps):
        dtype = np.promote_types(maps.dtype, np.float32)
        values = maps[at].astype(dtype) * factors.astype(dtype)
    places = ranks_within(owners)[slots], ranks_within(pieces)[columns]
    equations = _Equations(pieces[columns], *places, values, known * factors)
    return equations, np.bincount(owners, minlength=len(pieces))


def _known(maps: Numbers) -> np.ndarray:
    """The values, which `grad` knows and `jit` does not."""
    try:
        return np.asarray(jax.extend.core.concrete_or_error(None, maps), np.float64)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        raise ValueError(
            "where edges collapse, the maps decide the size of the pushforward's stalks; "
            "build it outside jit and vmap"
        ) from None


def _stack(
    equations: _Equations, group: np.ndarray, height: int, length: int
) -> tuple[Numbers, np.ndarray]:
    """The matrices of pieces of one shape, and their known values."""
    if max(height, length) * length > MAX_PIECE:
        raise ValueError(
            f"a fibre's collapsed edges put {height} equations on {length} coordinates, over the "
            f"limit of {MAX_PIECE:,} for a dense matrix; push forward in several smaller steps"
        )
    at, shape = np.flatnonzero(np.isin(equations.pieces, group)), (len(group), height, length)
    index = (
        np.searchsorted(group, equations.pieces[at]),
        equations.rows[at],
        equations.columns[at],
    )
    slots, size = np.ravel_multi_index(index, shape), len(group) * height * length
    values, known = (add_at(v[at], slots, size) for v in (equations.values, equations.known))
    return values.reshape(shape), np.reshape(known, shape)


def _kernels(matrices: Numbers, known: np.ndarray, eps: float) -> list[tuple[np.ndarray, Numbers]]:
    """For each rank that occurs: which matrices have it, and bases of their kernels."""
    _, height, length = known.shape
    u, s, vt = np.linalg.svd(known, full_matrices=height < length)
    ranks = (s > np.clip(16 * eps, 1e-11, 1e-2) * s.max(axis=1, keepdims=True, initial=1)).sum(
        axis=1
    )
    found = []
    for rank in np.unique(ranks[ranks < length]).tolist():
        at = np.flatnonzero(ranks == rank)
        basis = vt[at, rank:].mT
        pivots = np.arange(len(at))[:, None], _pivots(basis)
        if not is_concrete(matrices):
            # While the rank of A stays that of A₀, its kernel is (I + A₀⁺(A − A₀))⁻¹ ker A₀.
            inverse = (vt[at, :rank] / s[at, :rank, None]).mT @ u[at, :, :rank].mT
            fixed, inverse, basis = (
                jnp.asarray(array, matrices.dtype)
                for array in (np.eye(length) - inverse @ known[at], inverse, basis)
            )
            basis = jnp.linalg.solve(fixed + inverse @ matrices[at], basis)
        # The identity on the pivot rows singles out one basis, where the SVD's is arbitrary.
        found.append((at, array_module(basis).linalg.solve(basis[pivots].mT, basis.mT).mT))
    return found


def _pivots(basis: np.ndarray) -> np.ndarray:
    """Well-conditioned rows of each orthonormal basis, early ones first, given by its span."""
    count, _, width = basis.shape
    residuals, every = (basis**2).sum(axis=2), np.arange(count)
    axes, pivots = np.zeros((count, width, width)), np.zeros((count, width), np.int64)
    for step in range(width):
        pivots[:, step] = (residuals > 0.3 * residuals.max(axis=1, keepdims=True)).argmax(axis=1)
        row, done = basis[every, pivots[:, step], :, None], axes[:, :step]
        row = row - done.mT @ (done @ row)
        axes[:, step] = row[..., 0] / np.linalg.norm(row, axis=1)
        residuals -= (basis @ axes[:, step, :, None])[..., 0] ** 2
    return np.sort(pivots, axis=1)


def _orthonormal(basis: Numbers, weights: Numbers) -> Numbers:
    """Gram–Schmidt in the weighted inner product, which varies smoothly with both."""
    xp = array_module(basis, weights)
    roots = xp.sqrt(weights)[:, :, None]
    q, r = xp.linalg.qr(roots * basis)
    return q * xp.sign(xp.diagonal(r, axis1=1, axis2=2))[:, None, :] / roots
