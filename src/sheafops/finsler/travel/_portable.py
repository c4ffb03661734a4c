"""The spreading of a front over triangles, in NumPy. native/fronts.cc computes the same times.

A corner takes the least, over the edge opposite it, of the time on that edge plus the time from
there (Tsitsiklis, 1995). Corners are revisited until none improves, which obtuse triangles and
strong drifts require (Bornemann and Rasch, 2006). An arrival never gets later when the ends of its
edge get earlier, so the order of the visits does not matter.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from sheafops.finsler.travel._gauges import Gauges
from sheafops.finsler.travel._wedges import Wedges

# A time counts as improved if it falls below this share of what it was.
_PROGRESS = 1 - 1e-7
# The earlier half of the waiting vertices is visited together, and at least so many.
_BATCH = 256


def spread(
    faces: Int[np.ndarray, "t 3"],
    gauges: Gauges,
    times: Float[np.ndarray, " n"],
    curved: Bool[np.ndarray, " t"],
) -> None:
    """Lower `times`, which are 0 on the sources and infinite elsewhere, to the first arrivals."""
    vertex, place = faces.ravel(), gauges.corners.reshape(-1, 2)
    slots = np.arange(len(vertex))
    around = sparse.csr_array((slots + 1, (vertex, slots)), shape=(len(times), len(slots)))
    waiting = np.flatnonzero(times == 0)
    while len(waiting):
        waiting = waiting[np.argsort(times[waiting])]
        batch, waiting = np.split(waiting, [max(len(waiting) // 2, _BATCH)])
        a = around[batch].indices
        after, before = (a - a % 3 + (a + turn) % 3 for turn in (1, 2))
        a, b, c = np.r_[a, a], np.r_[after, before], np.r_[before, after]
        may_improve = times[vertex[c]] > np.minimum(times[vertex[a]], times[vertex[b]])
        a, b, c = a[may_improve], b[may_improve], c[may_improve]
        steps, ends = (place[c] - place[a], place[b] - place[a]), times[vertex[[a, b]]]
        arrivals = Wedges(gauges.shapes[a // 3].astype(float), *steps, *ends).arrivals(
            curved[a // 3]
        )
        improved = arrivals < _PROGRESS * times[vertex[c]]
        np.minimum.at(times, vertex[c[improved]], arrivals[improved])
        waiting = np.union1d(waiting, vertex[c[improved]])
