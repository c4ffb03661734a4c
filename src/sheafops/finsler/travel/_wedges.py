"""The arrival of a front at a triangle's corner from the edge opposite it.

Along a curve of sources the front is straight, and times on an edge are interpolated linearly.
Around a point source it is taken to come from the virtual source that explains the times at both
ends of the edge, as Novotni and Klein (2002) do for the Euclidean norm. That is exact in a plane.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from sheafops.finsler.travel._gauges import dot

_BISECTIONS = 22
# A corner is flat if it is this share of the edge's time from its middle. A front that comes from
# the other side may be curved otherwise, so there times are interpolated, which errs late.
_FLAT = 0.25

_Times = Float[np.ndarray, " m"]
_Steps = Float[np.ndarray, "m 2"]


class Wedges(NamedTuple):
    """Corners, each seen from the edge opposite it, whose ends are reached at the times a and b."""

    shapes: Float[np.ndarray, "m 2 *k"]
    from_a: _Steps
    edge: _Steps
    a: _Times
    b: _Times

    def arrivals(self, curved: Bool[np.ndarray, " m"]) -> _Times:
        """The earliest time at each corner. The front is `curved` if it comes from a point."""
        _, from_a, edge, a, b = self
        direct = np.minimum(a + self.time(from_a), b + self.time(from_a - edge))
        times, reached = direct.copy(), np.isfinite(b)
        bent = reached & curved & (a > 0) & (b > 0)
        times[reached & ~bent] = self.where(reached & ~bent).by_interpolation(sags=False)
        wedges = self.where(bent)
        times[bent] = wedges.by_circles() if self.shapes.ndim == 2 else wedges.by_polygons()
        # Where travel slows abruptly, the virtual source is too near. No corner precedes both ends.
        return np.clip(times, np.minimum(a, b), direct)

    def by_circles(self) -> _Times:
        """The time from the virtual source, or inf if its ray misses the edge.

        To one who drifts with the wind, fronts are circles. Two points then have the distances a
        and b from the ends, and the source is the one that is farther from the corner.
        """
        wind, from_a, edge, a, b = self
        drifted, corner = edge - wind * (b - a)[:, None], from_a + wind * a[:, None]
        length = np.sqrt(dot(drifted, drifted))
        along = drifted / length[:, None]
        x = ((a - b) * (a + b) / length + length) / 2
        y = np.sqrt(np.maximum(a * a - x * x, 0))
        foot, across = corner - along * x[:, None], along[:, ::-1] * [-1, 1]
        times = np.maximum(*(self.time(foot + across * side[:, None]) for side in (y, -y)))
        ray = foot - wind * times[:, None]
        height = abs(dot(ray, across)) + y
        crossing = x * height + dot(ray, along) * y
        times[(length <= abs(b - a)) | (crossing <= 0) | (crossing >= length * height)] = np.inf
        apart, gap = a + b < length, along * (length - a - b)[:, None]
        times[apart] = self.from_segment(corner - along * a[:, None], gap, apart)
        return times

    def by_polygons(self) -> _Times:
        """The same for any norm, with the virtual source found by bisection."""
        _, from_a, edge, a, b = self
        forth, back = self.time(edge), self.time(-edge)
        begin, end = a / back, 1 - b / forth
        median = from_a - edge / 2
        flat = np.minimum(self.time(median), self.time(-median)) < _FLAT * np.maximum(forth, back)
        apart, times = ~flat & (begin < end), np.full(len(a), np.inf)
        gap = edge * (end - begin)[:, None]
        times[apart] = self.from_segment(from_a - edge * begin[:, None], gap, apart)
        times[flat] = self.where(flat).by_interpolation(sags=False)
        met = ~flat & ~apart & (self.time(edge + self.travelled(from_a, a)) > b)
        met &= self.time(self.travelled(from_a - edge, b) - edge) > a

        _, from_a, edge, a, b = wedges = self.where(met)
        low, high = wedges.travelled(from_a, a), wedges.travelled(-edge, a)
        for _ in range(_BISECTIONS):
            middle = wedges.travelled(low + high, a)
            too_far = (wedges.time(edge + middle) > b)[:, None]
            low, high = np.where(too_far, middle, low), np.where(too_far, high, middle)
        times[met] = wedges.time(from_a + wedges.travelled(low + high, a))
        # A polygon's front has kinks, which would cut into a smooth front at every step.
        limits = self.where(met | apart).by_interpolation(sags=True)
        times[met | apart] = np.maximum(times[met | apart], limits)
        return times

    def from_segment(self, start: _Steps, gap: _Steps, apart: Bool[np.ndarray, " m"]) -> _Times:
        """Where no point is near enough to both ends, the gap that they leave is the source."""
        zeros = np.zeros(len(apart))
        return (
            Wedges(self.shapes, start, gap, zeros, zeros).where(apart).by_interpolation(sags=False)
        )

    def by_interpolation(self, *, sags: bool) -> _Times:
        """The least time by way of the edge. If it `sags`, squared times there bend as F² does."""
        if not len(self.a):
            return self.a
        first, last = self.cost(self.from_a), self.cost(self.from_a - self.edge)
        bend = last[0] * last[1] - first[0] * first[1]
        sag = sags * np.maximum(bend - (self.b - self.a) ** 2, 0)
        at_a, at_b = self.by_way_of(0 * sag, sag)[1] >= 0, self.by_way_of(0 * sag + 1, sag)[1] <= 0
        times, inner = np.where(at_a, self.a + first[0], self.b + last[0]), ~at_a & ~at_b
        wedges, sag, t = self.where(inner), sag[inner], np.full(inner.sum(), 0.5)
        for width in 0.25 / 2 ** np.arange(_BISECTIONS):
            t -= np.copysign(width, wedges.by_way_of(t, sag)[1])
        times[inner] = wedges.by_way_of(t, sag)[0]
        return times

    def by_way_of(self, t: _Times, sag: _Times) -> tuple[_Times, _Times]:
        """The arrival by way of the point at the share t of the edge, and its derivative in t."""
        rise = self.b - self.a
        line, slope = self.a + t * rise, np.where(sag > 0, 0, rise)
        start = np.sqrt(np.maximum(line * line - t * (1 - t) * sag, 0))
        np.divide(line * rise + (t - 0.5) * sag, start, out=slope, where=start > 0)
        rest, rest_slope = self.cost(self.from_a - self.edge * t[:, None])
        return start + rest, slope + rest_slope

    def where(self, kept: Bool[np.ndarray, " m"]) -> "Wedges":
        return Wedges(*(field[kept] for field in self))

    def time(self, step: _Steps) -> _Times:
        if self.shapes.ndim == 2:
            return self.cost(step)[0]
        return (step[:, None] @ self.shapes).max(axis=(1, 2))

    def travelled(self, direction: _Steps, time: _Times) -> _Steps:
        """The step in this direction that takes this time."""
        return direction * (time / self.time(direction))[:, None]

    def cost(self, step: _Steps) -> tuple[_Times, _Times]:
        """The time of a step, and its derivative as the start of the step moves along the edge."""
        if self.shapes.ndim == 2:
            wind = self.shapes
            slack, along = 1 - dot(wind, wind), dot(wind, step)
            root = np.sqrt(slack * dot(step, step) + along * along)
            time = (root - along) / slack
            return time, dot(wind * time[:, None] - step, self.edge) / (root + 1e-300)
        best = (step[:, None] @ self.shapes)[:, 0].argmax(axis=1)
        covector = self.shapes[np.arange(len(best)), :, best]
        return dot(covector, step), -dot(covector, self.edge)
