"""Measuring how far the points scatter about their surface, and taking that scatter out."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sheafops.geometry.triangles._loops import loops
from sheafops.geometry.triangles._patches import Patches
from sheafops.geometry.triangles._search import Search

# Noise below this share of the spacing is left alone: it adds about a thousandth to the area.
_NEGLIGIBLE = 0.03
# The scatter about a fit is noise if twice the neighbours raise it by less than this factor.
_PLATEAU = 1.3
# Small patches understate a scatter of more than this share of their radius, and show no sheet.
_THICK = 0.25
# No point moves farther than this many deviations of the noise, which spares the sharp features.
_FARTHEST = 4.0
# A patch of less roundness than this does not reach across scan lines.
_ROUND = 0.2


class _Scatter(NamedTuple):
    """What fits to k neighbours show at a typical point."""

    noise: float
    nearest: float
    radius: float
    roundness: float


def _scatter(search: Search, k: int) -> _Scatter:
    def measure(patches: Patches) -> np.ndarray:
        shares, roundness = loops().fit(patches.in_three_dimensions(), patches.squares)
        steps = np.linalg.norm(np.einsum("bk,bki->bi", shares, patches.offsets), axis=1)
        # Noise of size one gives the steps these deviations. Half of all steps are below 0.6745.
        deviations = np.sqrt((shares**2).sum(axis=1) + shares.sum(axis=1) ** 2)
        noise = steps / (0.6745 * deviations + 1e-300)
        return np.array([noise, *np.sqrt(patches.squares[:, [0, -1]].T), roundness])

    return _Scatter(*np.median(np.hstack(search.visit(search.sites.sample(512), k, measure)), 1))


def estimate_noise(search: Search) -> tuple[float, int]:
    """The deviation of the noise across the surface, and the neighbours needed to average it out.

    Noise scatters points about a fit alike at every scale, whereas the shape's own detail scatters
    them more about a wider fit. The deviation is zero if there is no noise worth removing.
    """
    counts = [k for k in (12, 24, 48, 96, 192, 384) if 4 * k <= len(search.sites)]
    scatter = functools.cache(functools.partial(_scatter, search))
    for k, wider in itertools.pairwise(counts):
        noise, nearest, radius, roundness = scatter(k)
        if roundness < _ROUND:
            continue
        spacing = radius * np.sqrt(np.pi / k)
        if noise < _NEGLIGIBLE * min(spacing, 2 * nearest):
            break
        wide = scatter(wider)
        if wide.noise < _PLATEAU * noise and wide.noise < _THICK * wide.radius:
            needed = np.polyval([60, 40, 16], wide.noise / spacing)
            return wide.noise, min(int(max(needed, 1.5 * k)), len(search.sites) // 4)
        if noise < 0.7 * _THICK * radius:
            break
    return 0.0, 0


def denoising_steps(search: Search) -> Float[np.ndarray, "n D"] | None:
    """The move that takes each point onto the surface, or None if the points are clean.

    The fits are quadratic, so they do not shrink a curved shape as planes would.
    """
    noise, k = estimate_noise(search) if search.sites.points.shape[1] > 2 else (0.0, 0)
    if not noise:
        return None
    moves = np.empty_like(search.sites.points)

    def move(patches: Patches, may_widen: bool) -> np.ndarray:
        shares, roundness = loops().fit(patches.in_three_dimensions(), patches.squares)
        steps = np.einsum("bk,bki->bi", shares, patches.offsets)
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        moves[patches.rows] = steps / np.maximum(lengths / (_FARTHEST * noise), 1)
        return (roundness < _ROUND / 2) & may_widen

    search.widen(k, move)
    return moves
