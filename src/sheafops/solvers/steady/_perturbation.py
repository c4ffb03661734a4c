"""The first derivatives of eigenpairs, at repeated eigenvalues too.

Vectors are in orthonormal coordinates, where the operator S is symmetric. A change dS turns the
eigenvector uᵢ towards each other uⱼ by ⟨uⱼ, dS uᵢ⟩ / (λᵢ − λⱼ). Turns within one eigenspace are
left out, as no function of the eigenspace sees them. Turns towards the eigenvectors that were not
computed add up to one linear solve.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sheafops._base.guard import require
from sheafops._base.host import is_concrete
from sheafops._base.rules import constant, linear_map, zero_to_order
from sheafops.operators.internal import Flat
from sheafops.solvers._callback import on_host, taken_apart
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._system import System
from sheafops.solvers.host._eigen import solve_on_complement
from sheafops.solvers.host._matrices import symmetrized
from sheafops.solvers.matrix_free._least_squares import conjugate_gradients
from sheafops.solvers.matrix_free._probes import lengths, product, survey
from sheafops.solvers.steady._pairs import Pairs, is_iterated, lowest_pairs

Result = TypeVar("Result")

_SECOND_ORDER = "spectrum has only first derivatives: for more, use jnp.linalg.eigh on a matrix"
_CUT = (
    "k cuts through a repeated eigenvalue, so its eigenvectors have no derivative: choose a k that "
    "takes all its copies, or hold them constant with jax.lax.stop_gradient"
)
_NOT_INVARIANT = (
    "the result tells apart the copies of a repeated eigenvalue, so it has no derivative, and the "
    "gradient leaves out their mixing; use only their sum and the projector onto their eigenspace"
)
_NEARLY_REPEATED = (
    "two eigenvalues are so close that forward mode treats them as one, and leaves out the mixing "
    "of their eigenvectors; use jax.grad, or enable jax_enable_x64"
)
_FAILURE = (
    "the eigenvectors' derivative did not converge, as the next eigenvalue is too close for the "
    "operator's norm: choose another k"
)


class _Gaps(NamedTuple):
    """λᵢ − λⱼ at [j, i]; where rounding explains it; where dividing by it would lose digits."""

    sizes: Float[Array, "k k"]
    repeated: Bool[Array, "k k"]
    close: Bool[Array, "k k"]


def differentiable(system: System, pairs: Pairs, name: str) -> tuple[Array, Flat]:
    """The values and vectors of `pairs`, as functions of the system's arrays."""
    images = system.apply_orthonormal(pairs.vectors)
    leaves, rebuild = taken_apart((constant(system), pairs), eqx.is_array)

    def bound(rule: Callable[..., Result]) -> Callable[..., Result]:
        return lambda given, *leaves: rule(name, *rebuild(*leaves), given)

    @jax.custom_jvp
    def attached(images: Flat, leaves: list[Array]) -> tuple[Array, Flat]:
        return rebuild(*leaves)[1][:2]

    @attached.defjvp
    def _(
        primals: tuple[Flat, list[Array]], tangents: tuple[Flat, list[Array]]
    ) -> tuple[tuple[Array, Flat], tuple[Array, Flat]]:
        leaves = constant(primals[1])
        values, vectors = rebuild(*leaves)[1][:2]
        changes = linear_map(bound(_forward), bound(_backward), tangents[0], leaves)
        return (values, vectors), (changes[0], changes[1])

    values, vectors = attached(images, leaves)
    refusal = zero_to_order(1, (pairs.vectors * images).sum(axis=0), _SECOND_ORDER)
    return values + refusal, vectors + refusal[None]


def _forward(name: str, system: System, pairs: Pairs, change: Flat) -> list[Array]:
    """From dS U to the changes of the values and of the vectors."""
    gaps, cut = _gaps(pairs), _is_cut(name, system, pairs)
    couplings = product(pairs.vectors.T, change)
    turns = jnp.where(gaps.close, 0, couplings / jnp.where(gaps.close, 1, gaps.sizes))
    moves = product(pairs.vectors, turns) - _beyond(system, pairs, jnp.where(cut[None], 0, change))
    moves = _warned(moves, (gaps.close & ~gaps.repeated).any(), _NEARLY_REPEATED)
    # Forward mode cannot know whether these vectors will be used, so it does not raise.
    return [jnp.diagonal(couplings), _warned(jnp.where(cut[None], jnp.nan, moves), cut.any(), _CUT)]


def _backward(name: str, system: System, pairs: Pairs, cotangents: list[Array | None]) -> Flat:
    """The transpose of `_forward`. It also sees whether only eigenspaces matter to the result."""
    (slopes, pulls), vectors = cotangents, pairs.vectors
    slopes = jnp.zeros_like(pairs.values) if slopes is None else slopes
    if pulls is None:
        return vectors * slopes[None]
    gaps, sizes = _gaps(pairs), lengths(pulls)
    pulls = require(pulls, _is_cut(name, system, pairs) & (sizes > 0), ValueError, _CUT)
    overlaps, scale = product(vectors.T, pulls), sizes[:, None] + sizes[None]
    torques = (overlaps - overlaps.T) / 2
    # A torque that rounding could explain must not be divided by a small gap.
    is_real = jnp.abs(torques) > jnp.where(gaps.close, 1e-3, 2 * jnp.finfo(pulls.dtype).eps) * scale
    turning = is_real & ~gaps.repeated
    turns = jnp.where(turning, torques / jnp.where(turning, gaps.sizes, 1), 0)
    is_uneven = jnp.abs(slopes[:, None] - slopes[None]) > 1e-2 * jnp.abs(slopes).max()
    is_lost = gaps.close & ~turning & (is_real | (is_uneven & (scale > 0)))
    total = product(vectors, turns + jnp.diag(slopes)) - _beyond(system, pairs, pulls)
    return _warned(total, is_lost.any(), _NOT_INVARIANT)


def _gaps(pairs: Pairs) -> _Gaps:
    values, _, errors = pairs
    sizes, eps = values[None] - values[:, None], float(jnp.finfo(values.dtype).eps)
    rounding = errors[None] + errors[:, None]
    nearness = eps**0.6 * jnp.maximum(jnp.abs(values[None]), jnp.abs(values[:, None]))
    return _Gaps(sizes, jnp.abs(sizes) <= rounding, jnp.abs(sizes) <= rounding + nearness)


def _is_cut(name: str, system: System, pairs: Pairs) -> Bool[Array, " k"]:
    """Which eigenvalues have a copy among those that were not computed."""
    size, k = pairs.vectors.shape
    if k == size:
        return jnp.zeros(k, bool)
    return _gaps(lowest_pairs(system, k + 1, name)).close[k, :k]


def _beyond(system: System, pairs: Pairs, b: Flat) -> Flat:
    """(S − λᵢ)⁻¹ bᵢ for each column, on the complement of all the vectors."""
    size, k = b.shape
    if k == size:
        return jnp.zeros_like(b)
    if is_iterated(system, k):
        x, converged = _iterated(system, pairs, b, survey(system).norm)
    else:
        like = jax.ShapeDtypeStruct(b.shape, b.dtype), jax.ShapeDtypeStruct((), bool)
        solve = functools.partial(_by_matrix, float(jnp.finfo(b.dtype).eps) ** 0.75 / 10)
        x, converged = on_host(solve, like, system.tabulated(), pairs.values, pairs.vectors, b)
    return require(x, ~converged, ConvergenceError, _FAILURE)


def _by_matrix(rtol: float, system: System, *arrays: np.ndarray) -> tuple[np.ndarray, bool]:
    return solve_on_complement(symmetrized(system.assemble().matrix), *arrays, rtol=rtol)


@eqx.filter_jit
def _iterated(system: System, pairs: Pairs, b: Flat, norm: Array) -> tuple[Flat, Array]:
    def off(x: Array) -> Array:
        return x - product(pairs.vectors, product(x, pairs.vectors))

    def solve(given: tuple[Array, Array]) -> tuple[Array, Array]:
        value, column = given

        def apply(x: Array) -> Array:  # The vectors themselves are given the eigenvalue one.
            y = off(x)
            return off(system.apply_orthonormal(y[:, None])[:, 0] - value * y) / norm + (x - y)

        size = lengths(column)
        unit = off(column) / jnp.where(size > 0, size, 1)
        x, rest, converged = conjugate_gradients(apply, unit, float(jnp.finfo(b.dtype).eps) ** 0.9)
        return off(x) * (size / norm), converged & ~rest.any()

    x, converged = jax.lax.map(solve, (pairs.values, b.T))
    return x.T, converged.all()


def _warned(x: Array, needed: Array, message: str) -> Array:
    """`x`, after a warning if it is `needed`. Compiled code warns as it runs, if it uses `x`."""

    def warn(needed: Array) -> np.ndarray:
        if np.any(needed):
            warnings.warn(message, stacklevel=1)
        return np.zeros(np.shape(needed), x.dtype)

    if is_concrete(needed):
        return x + warn(needed)
    like = jax.ShapeDtypeStruct((), x.dtype)
    return x + jax.pure_callback(warn, like, needed, vmap_method="expand_dims")
