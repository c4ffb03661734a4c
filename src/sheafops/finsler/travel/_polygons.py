"""The curve F* = 1 of any co-norm within the plane of each triangle, as a polygon."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sheafops._base.host import eagerly, is_concrete
from sheafops._base.threads import slices
from sheafops.finsler.norms._norm import Norm

# The directions in one evaluation of the norm. The polygon has twice as many corners.
_DIRECTIONS = 32
# Directions are moved to where the curve bends, until they are so even or after so many rounds.
_UNEVEN, _ROUNDS = 1.5, 5
# Every call has this many triangles, so that a norm is compiled once for all meshes.
_CHUNK = 512

_PerCorner = Float[np.ndarray, "t k"]
_Polygons = Float[np.ndarray, "t 2 k"]

TRACED = (
    "finsler.distance cannot be traced or differentiated; call it outside jit, grad and vmap, on "
    "a mesh, sources and a norm whose values are known"
)


def unit_covectors(
    norm: Norm, frames: Float[np.ndarray, "t 2 D"], rows: Int[np.ndarray, "t 3"]
) -> _Polygons:
    """The corners of the polygons, in each triangle's frame."""
    polygons = np.empty((len(frames), 2, 2 * _DIRECTIONS), np.float32)
    for part in slices(len(frames), _CHUNK):
        count = len(frames[part])
        padded = part.start + np.arange(_CHUNK) % count
        polygons[part] = _fitted(_sampler(norm, frames[padded], rows[padded]))[:count]
    return polygons


def _fitted(sample: Callable[[_PerCorner], _Polygons]) -> _Polygons:
    angles = np.tile(np.arange(_DIRECTIONS) * (2 * np.pi / _DIRECTIONS), (_CHUNK, 1))
    needs = _needs(sample(angles))
    for _ in range(_ROUNDS):
        if (needs.max(axis=1) < _UNEVEN * needs.mean(axis=1)).all():
            break
        angles = _respaced(angles, needs, _DIRECTIONS)
        needs = _needs(sample(angles))
    halves = np.split(_respaced(angles, needs, 2 * _DIRECTIONS), 2, axis=1)
    polygons = np.concatenate([sample(half) for half in halves], axis=2)
    # Chords lie inside the curve. This moves them out by their mean distance from it.
    return polygons * (1 + _bulges(polygons)[:, None] / 6)


def _bulges(polygons: _Polygons) -> _PerCorner:
    """How far each corner lies beyond the chord between its neighbours, relative to its length."""
    x, y = polygons[:, 0], polygons[:, 1]
    sectors = x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1)
    chords = np.roll(x * np.roll(y, -2, axis=1) - y * np.roll(x, -2, axis=1), 1, axis=1)
    return np.maximum(1 - chords / (sectors + np.roll(sectors, 1, axis=1)), 0)


def _needs(polygons: _Polygons) -> _PerCorner:
    """The share of corners that each side needs, for all sides to fit the curve equally well."""
    roots = np.sqrt(_bulges(polygons))
    return roots + np.roll(roots, -1, axis=1) + roots.mean(axis=1, keepdims=True) / 2


def _respaced(angles: _PerCorner, needs: _PerCorner, count: int) -> _PerCorner:
    """So many angles from 0, with the same sum of `needs` between each and the next."""
    offsets = 2 * np.arange(len(angles))[:, None]  # They let one interpolation serve all rows.
    totals = np.pad(needs.cumsum(axis=1, dtype=float), [(0, 0), (1, 0)])
    closed = np.pad(angles, [(0, 0), (0, 1)], constant_values=2 * np.pi)
    levels = offsets + totals / totals[:, -1:]
    return np.interp(offsets + np.arange(count) / count, levels.ravel(), closed.ravel())


def _sampler(
    norm: Norm, frames: Float[np.ndarray, "t 2 D"], rows: Int[np.ndarray, "t 3"]
) -> Callable[[_PerCorner], _Polygons]:
    """The function from angles in these triangles to the points of F* = 1 in those directions."""
    varies, dtype = norm.num_points is not None, jnp.result_type(float)
    if varies:
        norm = jax.tree.map(lambda a: np.asarray(a)[rows] if eqx.is_array(a) else a, norm)

    def sample(angles: _PerCorner) -> _Polygons:
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        speeds = eagerly(_speeds, norm, (directions.mT @ frames).astype(dtype), varies)
        if not is_concrete(speeds):
            raise ValueError(TRACED)
        speeds = np.asarray(speeds, float)
        if not (valid := np.isfinite(speeds) & (speeds > 0)).all():
            triangle, corner, _ = where = tuple(np.argwhere(~valid)[0])
            raise ValueError(
                "a norm must be positive and finite in every direction, but it is "
                f"{speeds[where]:.3g} along the surface at point {rows[triangle, corner]}"
            )
        # Times add up along a path, so the mean is taken of 1 / F*.
        return directions * np.mean(1 / speeds, axis=1, keepdims=True)

    return sample


@eqx.filter_jit
def _speeds(norm: Norm, covectors: Float[Array, "t k D"], varies: bool) -> Float[Array, "t c k"]:
    """F* at each of a triangle's three corners, or once if the norm does not vary."""

    def at_point(norm: Norm, covectors: Float[Array, "k D"]) -> Float[Array, " k"]:
        return jax.vmap(lambda xi: norm(xi))(covectors)

    if not varies:
        return jax.vmap(lambda each: at_point(norm, each))(covectors)[:, None]
    at_corners = eqx.filter_vmap(at_point, in_axes=(eqx.if_array(0), None))
    return eqx.filter_vmap(at_corners)(norm, covectors)
