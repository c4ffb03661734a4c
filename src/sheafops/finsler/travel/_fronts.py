"""Sending fronts from the sources, in the compiled loop or the portable one."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sheafops._base.threads import in_parallel
from sheafops.finsler.travel import _portable
from sheafops.finsler.travel._gauges import Gauges
from sheafops.geometry.internal import call_compiled, is_compiled

# Where two fronts meet on an edge, its inside gets too early a time. So sources spread in up to
# this many groups, each on its own.
_GROUPS = 16
# Refraction flattens a front. It counts as straight where it is so much slower than at its start.
_SLOWER = 2

_Faces = Int[np.ndarray, "t 3"]
_Mask = Bool[np.ndarray, " u"]
_Times = Float[np.ndarray, " u"]


def first_arrivals(faces: _Faces, gauges: Gauges, is_source: _Mask) -> _Times:
    """The time at each vertex. A front is round about a lone source, and straight along a curve."""
    on_curve = _in_chains(faces, is_source) & (is_source.sum() > _GROUPS)
    lone = np.flatnonzero(is_source & ~on_curve)
    fronts = [(lone[first::_GROUPS], True) for first in range(min(len(lone), _GROUPS))]
    fronts += [(np.flatnonzero(on_curve), False)] if on_curve.any() else []
    spread = _compiled if is_compiled() else _portable.spread

    def arrivals(front: tuple[np.ndarray, bool]) -> _Times:
        (sources, is_round), times = front, np.full(len(is_source), np.inf)
        times[sources] = 0
        at_start = gauges.slowness[np.flatnonzero(times[faces] == 0) // 3].min(initial=np.inf)
        spread(faces, gauges, times, is_round & (gauges.slowness <= _SLOWER * at_start))
        return times

    # The portable loop holds the GIL, so threads would only slow it down.
    each = in_parallel(arrivals, fronts) if spread is _compiled else list(map(arrivals, fronts))
    return np.min(each, axis=0)


def _in_chains(faces: _Faces, is_source: _Mask) -> _Mask:
    """The sources that edges join to at least two others, directly or not."""
    near = faces[np.flatnonzero(is_source[faces]) // 3]
    ends = np.stack([near.ravel(), np.roll(near, 1, axis=1).ravel()])
    ends = ends[:, is_source[ends].all(axis=0)]
    links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(is_source),) * 2)
    chains = connected_components(links, directed=False)[1]
    return np.bincount(chains)[chains] > 2


def _compiled(faces: _Faces, gauges: Gauges, times: _Times, curved: Bool[np.ndarray, " t"]) -> None:
    sizes = len(times), len(faces), gauges.shapes.shape[2] if gauges.shapes.ndim == 3 else 0
    if call_compiled("spread", sizes, faces, gauges.corners, gauges.shapes, curved, times):
        raise MemoryError(f"no memory is left to spread a front over {len(faces)} triangles")
