"""The areas and gradients of triangles: in float64 if the vertices are known, and else in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from sheafops._base.host import Numbers, array_module, is_concrete
from sheafops._base.threads import in_parallel, slices
from sheafops.geometry._arguments import Period
from sheafops.geometry.cloud._neighbours import Pairs

# Heights, as shares of a triangle's longest side. A lower triangle than the first has no area. One
# lower than the second counts for less than its area, which bounds its stiffness for float32.
FLAT, _SLIVER = 1e-10, 1e-5
# What has no area gets this share of the mean, since an inner product needs positive weights.
_NEGLIGIBLE = 1e-12
_CHUNK = 1 << 15


class _Shapes(NamedTuple):
    """Triangles with the sides a and b. A flat one has no `area`, and a stand-in for its shape."""

    a: Float[Numbers, "D t"]
    b: Float[Numbers, "D t"]
    altitude: Float[Numbers, "D t"]  # The part of b that is perpendicular to a.
    base2: Float[Numbers, " t"]  # |a|²
    height2: Float[Numbers, " t"]  # |altitude|²
    area: Float[Numbers, " t"]


class Surface(NamedTuple):
    """A mesh on its distinct vertices. `copies` holds the vertex of each row, unless they agree."""

    vertices: Float[np.ndarray, "u D"]
    triangles: Int[np.ndarray, "t 3"]
    weights: Float[np.ndarray, " t"] | None
    period: Period
    copies: Int[np.ndarray, " n"] | None

    def sides(self) -> Float[np.ndarray, "t 2 D"]:
        """The shortest vectors from each triangle's first corner to its other two."""
        corners = self.vertices.take(self.triangles, axis=0)
        return shortest(corners[:, 1:] - corners[:, :1], self.period)

    def lengths(self) -> Float[np.ndarray, "t 3"]:
        """The length of the side from each corner to the next."""
        return self._each(lambda s: np.sqrt([_dot(x, x) for x in (s.a, s.b - s.a, s.b)]).T)

    def areas(self) -> Float[np.ndarray, " t"]:
        """The weighted area of each triangle, which is zero for a flat one."""
        return self._each(lambda shapes: shapes.area)

    def volumes(self, areas: Float[np.ndarray, " t"]) -> Float[np.ndarray, " u"]:
        """A third of the area around each vertex."""
        xp, count = array_module(areas), len(self.vertices)
        size = {"minlength" if xp is np else "length": count}
        return xp.bincount(self.triangles.ravel(), areas.repeat(3), **size) / 3

    def slopes(self) -> Float[np.ndarray, "t D 2"]:
        """The matrix that takes f₁ − f₀ and f₂ − f₀ to the gradient of f on each triangle."""

        def dual_basis(shapes: _Shapes) -> Numbers:
            a, b, altitude, base2, height2, area = shapes
            second = altitude / height2
            first = (a - _dot(a, b) * second) / base2
            return (array_module(area).stack([first, second]) * (area > 0)).T

        return self._each(dual_basis)

    def cotangents(self) -> tuple[Int[np.ndarray, "m 2"], Float[np.ndarray, " m"]]:
        """The edges of a known surface, and half the weighted cotangents opposite each, summed."""

        def halves(shapes: _Shapes) -> Numbers:
            a, b, _, base2, height2, area = shapes
            products = np.stack([_dot(a, b), _dot(a, a - b), _dot(b, b - a)])
            return (products / base2 * (area / height2)).T

        a, b = (self.triangles[:, opposite].ravel() for opposite in ([1, 2, 0], [2, 0, 1]))
        ends, count = (np.minimum(a, b), np.maximum(a, b)), len(self.vertices)
        sums = sparse.csr_array((self._each(halves).ravel(), ends), shape=(count, count))
        sums.eliminate_zeros()
        return Pairs(sums.indptr, sums.indices).edges(), sums.data

    def _each(self, measure: Callable[[_Shapes], Numbers]) -> np.ndarray:
        def on(part: slice) -> Numbers:
            weights = None if self.weights is None else self.weights[part]
            return measure(_shapes(self._replace(triangles=self.triangles[part], weights=weights)))

        parts = slices(len(self.triangles), _CHUNK) if is_concrete(self) else [slice(None)]
        return array_module(self).concatenate(in_parallel(on, parts))


def _shapes(surface: Surface) -> _Shapes:
    xp, sides = array_module(surface), surface.sides().transpose(1, 2, 0).copy()
    a, b = sides
    base2, longest2 = _dot(a, a), xp.maximum(_dot(b, b), _dot(b - a, b - a))
    has_base = base2 > xp.finfo(base2.dtype).tiny
    base2 = xp.where(has_base, base2, 1)
    longest2, altitude = xp.maximum(base2, longest2), b - _dot(a, b) / base2 * a
    height2 = _dot(altitude, altitude)
    flat = max(FLAT, 4 * float(xp.finfo(base2.dtype).eps))
    has_area = has_base & (base2 / longest2 * (height2 / longest2) > flat**2)
    base2, height2, longest2 = (xp.where(has_area, x, 1) for x in (base2, height2, longest2))
    doubled = xp.sqrt(base2) * xp.sqrt(height2)
    area = has_area * doubled / 2 * xp.minimum(doubled / longest2 / _SLIVER, 1)
    area = area if surface.weights is None else area * surface.weights
    return _Shapes(a, b, altitude, base2, height2, area)


def _dot(a: Numbers, b: Numbers) -> Numbers:
    return (a * b).sum(axis=0)


def shortest(vectors: np.ndarray, period: Period) -> np.ndarray:
    """The shortest vectors that lead to the same places in a periodic box."""
    if period is None:
        return vectors
    box = np.array([side or 0 for side in period], vectors.dtype)
    return vectors - box * (vectors / np.where(box > 0, box, np.inf)).round()


def positive(areas: np.ndarray) -> np.ndarray:
    """The areas, with a negligible one in place of each zero."""
    return array_module(areas).where(areas > 0, areas, _NEGLIGIBLE * areas.mean())
