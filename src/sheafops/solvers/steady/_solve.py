"""Dirichlet and Poisson problems, for linear and nonlinear operators."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.checks import whole_number
from sheafops._base.guard import require
from sheafops._base.host import Values, array_module, is_concrete, on_device, real_array
from sheafops.operators import Operator, Space
from sheafops.operators.internal import (
    Flat,
    dtype_in,
    evaluate,
    from_pairs,
    real_form,
    to_pairs,
    to_real,
)
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._system import System, require_endomorphism, times
from sheafops.solvers.steady import _newton, _pinv
from sheafops.solvers.steady._boundary import read_boundary

_INCOMPATIBLE = (
    "the problem is singular and has no solution, as the right-hand side has a part that L cannot "
    "produce: fix a cell in each component, or subtract so.nearest_section(F, rhs) from rhs"
)
_DIVERGED = (
    "Newton's method did not converge: check that L is finite and monotone and that a solution "
    "exists, give a closer `initial`, or raise max_steps"
)


def harmonic_extension(
    L: Operator,
    cells: Values,
    values: Values,
    *,
    initial: ArrayLike | None = None,
    max_steps: int = 200,
) -> Float[Array, "*shape"]:
    """The cochain x with these values at these cells, and L(x) = 0 at all the others.

    It is `solve_poisson` with a right-hand side of zero; see there for the method, the derivatives
    and the options. Where the values leave x undetermined, as on a component with no fixed cell,
    it has the least norm.

    Args:
        L: An operator from a space to itself, linear or not.
        cells: Distinct row numbers, or a boolean mask with one entry per cell.
        values: A row for each of the cells, optionally with a last axis of channels, or one number
            for all. Where stalks differ in size, a list of vectors or their concatenation. With a
            mask it may also be a whole cochain, whose other rows are ignored.

    Examples:
        >>> import sheafops as so
        >>> path = so.CellComplex.from_edges([(0, 1), (1, 2), (2, 3)])
        >>> so.harmonic_extension(so.Sheaf.constant(path).laplacian(), [0, 3], [0, 6]).tolist()
        [0.0, 2.0, 4.0, 6.0]
    """
    require_endomorphism(L, "harmonic_extension")
    free, fixed, channels = read_boundary(L.domain, cells, values)
    x = _solve_in(L, free, jnp.zeros_like(fixed), fixed, initial, max_steps)
    return x.reshape(*L.domain.shape, *channels)


def solve_poisson(
    L: Operator,
    rhs: ArrayLike,
    cells: Values | None = None,
    values: Values | None = None,
    *,
    initial: ArrayLike | None = None,
    max_steps: int = 200,
) -> Float[Array, "*shape"]:
    """The cochain x with L(x) = rhs, except at any `cells`, where it takes the given `values`.

    Linear systems are solved on the host in float64, by sparse factors, multigrid or conjugate
    gradients, whichever promises to be cheapest. An operator with no matrix is iterated on in JAX.
    Nonlinear systems take Newton's method with a line search, and stop at the accuracy that the
    dtype allows. Of several solutions to a linear problem, the one of least norm is returned.

    It runs under `jit` and `vmap`. Derivatives in `rhs`, `values` and the arrays of `L` come from
    the implicit function theorem, in either mode.

    Args:
        L: An operator from a space to itself, linear or not.
        rhs: A cochain, optionally with a last axis of channels.
        cells: As in `harmonic_extension`. By default none is fixed.
        values: As in `harmonic_extension`. By default zero.
        initial: Where Newton's method starts, which selects among the solutions if L is not
            monotone. A linear operator ignores it.
        max_steps: The most Newton steps to take.

    Raises:
        ValueError: If the problem is singular and `rhs` admits no solution.
        ConvergenceError: If the iteration fails.

    Examples:
        >>> import sheafops as so
        >>> L = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)])).laplacian()
        >>> so.solve_poisson(L, [0.0, 0.0, 1.0], cells=[0]).tolist()
        [0.0, 1.0, 2.0]
    """
    require_endomorphism(L, "solve_poisson")
    b, channels = _flattened(L.domain, rhs, "rhs")
    if cells is None and values is not None:
        raise ValueError("values were given without cells: say which rows they belong to")
    free, fixed = on_device(np.ones((len(b), 1), bool)), jnp.zeros_like(b)
    if cells is not None:
        given = np.zeros((), b.dtype) if values is None else values
        free, fixed, others = read_boundary(L.domain, cells, given)
        if channels and others and channels != others:
            raise ValueError(f"rhs has {channels[0]} channels and values {others[0]}: match them")
        dtype = (
            b.dtype if isinstance(given, int | float) else jnp.promote_types(b.dtype, fixed.dtype)
        )
        b, fixed = jnp.broadcast_arrays(b.astype(dtype), fixed.astype(dtype))
        channels = channels or others
    x = _solve_in(L, free, b, fixed, initial, max_steps)
    return x.reshape(*L.domain.shape, *channels)


def _flattened(space: Space, x: ArrayLike, what: str) -> tuple[Flat, tuple[int, ...]]:
    x = space.check(x)
    real_array(x, what, space.is_complex)
    channels = x.shape[len(space.shape) :]
    return x.reshape(space.size, *(channels or (1,))), channels


def _solve_in(
    L: Operator, free: Array, b: Flat, fixed: Flat, initial: ArrayLike | None, max_steps: int
) -> Flat:
    X = L.domain
    if not X.is_complex:
        return _solve(System.of(L, free), b, fixed, initial, max_steps)
    system = System.of(real_form(L), on_device(array_module(free).repeat(free, 2, axis=0)))
    b, fixed = (to_pairs(v.astype(dtype_in(X, v.dtype))) for v in (b, fixed))
    initial = None if initial is None else to_real(initial, X)
    return from_pairs(_solve(system, b, fixed, initial, max_steps), X)


def _solve(system: System, b: Flat, fixed: Flat, initial: ArrayLike | None, max_steps: int) -> Flat:
    if not 0 < whole_number(max_steps, "max_steps") < 2**31:
        raise ValueError(f"max_steps must be a positive 32-bit integer, not {max_steps}")
    if fixed.size == 0:
        return fixed
    dtype, working = fixed.dtype, np.float64 if fixed.dtype == np.float64 else np.float32
    b, fixed = b.astype(working), fixed.astype(working)
    if system.body.is_linear:
        x = _linear(system, b, fixed).astype(dtype)
    else:
        x = _nonlinear(system, b, fixed, initial, max_steps).astype(dtype)
    overflow = f"the solution does not fit in {dtype}: rescale, or use a wider dtype"
    return require(x, ~jnp.isfinite(x).all(), ValueError, overflow)


def _nonlinear(
    system: System, b: Flat, fixed: Flat, initial: ArrayLike | None, max_steps: int
) -> Flat:
    guess = jnp.zeros_like(fixed)
    if initial is not None:
        given, _ = _flattened(system.body.domain, initial, "initial")
        if given.shape[1] not in (1, fixed.shape[1]):
            raise ValueError(f"initial must have {fixed.shape[1]} channels, not {given.shape[1]}")
        guess += system.masked(given.astype(fixed.dtype))
    guessed = np.bool_(initial is not None)
    x, status = _newton.newton(system, b, fixed, guess, np.int32(max_steps), guessed)
    status = np.asarray(status) if is_concrete(status) else status
    incompatible = status == _newton.INCOMPATIBLE
    x = require(x, incompatible, ValueError, _INCOMPATIBLE)
    return require(x, (status != _newton.SOLVED) & ~incompatible, ConvergenceError, _DIVERGED)


def _linear(system: System, b: Flat, fixed: Flat) -> Flat:
    pull = evaluate(system.body, fixed)
    x, rest = _pinv.solve(system, b - pull)
    eps = max(system.precision, float(jnp.finfo(b.dtype).eps))
    held = jax.lax.stop_gradient((system.source, rest, system.masked(b), pull))
    return require(fixed + x, _incompatible(*held, eps), ValueError, _INCOMPATIBLE)


@jax.jit
def _incompatible(weights: Array | None, rest: Flat, b: Flat, pull: Flat, eps: float) -> Array:
    """Whether more of the right-hand side is out of reach than rounding would explain."""
    unit = jnp.maximum(jnp.abs(b).max(axis=0), jnp.abs(pull).max(axis=0))[None]
    rest, b, pull = (
        jnp.sqrt(times(weights, (v / jnp.where(unit > 0, unit, 1)) ** 2).sum(axis=0))
        for v in (rest, b, pull)
    )
    return (rest > eps**0.6 * b + eps**0.7 * pull).any()
