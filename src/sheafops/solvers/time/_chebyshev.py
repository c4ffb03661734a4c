"""A stabilised explicit solver for diffrax, with a matrix-free estimate of the stiffness."""

from typing import ClassVar, NamedTuple, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sheafops._base.host import is_concrete, real_array
from sheafops.solvers.time._loops import while_loop
from sheafops.solvers.time._problem import Field, noise, normalized
from sheafops.solvers.time._tableau import tableau

Term = diffrax.AbstractTerm
Time = int | float | Array | np.ndarray

_SAFETY = 1.2
_FIRST_ITERATIONS = 12
_LATER_ITERATIONS = 4
_STAGES_BETWEEN_ESTIMATES = 50


class State(NamedTuple):
    """What one step hands to the next."""

    slope: Array  # The vector field at the current point.
    remainder: Array  # What rounding dropped from the solution, added back in the next step.
    probe: Array  # The current guess at the stiffest direction.
    radius: Array  # The estimated spectral radius of the Jacobian, with a margin.
    age: Array  # Stages since that estimate, or −1 if there is none yet.


@final
class Chebyshev(diffrax.AbstractAdaptiveSolver):
    """The second-order Runge–Kutta–Chebyshev method, as a diffrax solver for one array.

    A step of s stages is stable while hρ ≤ 0.6 s², where ρ is the spectral radius of the Jacobian,
    so stiffness costs only its square root and no linear system is solved. Each step takes the
    fewest stages that suffice; a power iteration on differences of the vector field tracks ρ. The
    eigenvalues should lie near the negative real axis, as they do for diffusion.

    The method is that of Sommeijer, Shampine and Verwer, "RKC: an explicit solver for parabolic
    PDEs" (1998), with the recurrence and error estimate rearranged to withstand float32.

    Args:
        max_stages: The most stages in a step. A step that would need more gives NaN, which
            adaptive controllers reject.
        spectral_radius: An upper bound on ρ, to use in place of the estimate.

    Examples:
        >>> import diffrax, jax.numpy as jnp
        >>> from sheafops.solvers import Chebyshev
        >>> term = diffrax.ODETerm(lambda t, y, rate: rate * (t - y))
        >>> solution = diffrax.diffeqsolve(term, Chebyshev(), 0, 1, 0.01, jnp.zeros(()), 1e3)
        >>> round(float(solution.ys[0]), 3)
        0.999
    """

    max_stages: int = eqx.field(default=256, static=True, kw_only=True)
    spectral_radius: float | Array | None = eqx.field(default=None, kw_only=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation

    def __check_init__(self) -> None:
        stages, radius = self.max_stages, self.spectral_radius
        if not isinstance(stages, int | np.integer) or not 2 <= stages <= 10_000:
            raise ValueError(f"max_stages must be an integer in [2, 10000], not {stages!r}")
        if radius is not None:
            bound = real_array(radius, "spectral_radius")
            if bound.ndim or (is_concrete(bound) and bound < 0):
                raise ValueError(f"spectral_radius must be one number, 0 or more, not {radius}")

    def order(self, terms: Term) -> int:
        return 2

    def error_order(self, terms: Term) -> int:
        return 3

    def func(self, terms: Term, t0: Time, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Term, t0: Time, t1: Time, y0: Array, args: PyTree) -> State:
        if not eqx.is_array(y0):
            raise ValueError("Chebyshev solves for one array: flatten the state with ravel_pytree")
        if jnp.iscomplexobj(y0) or jnp.iscomplexobj(jax.eval_shape(lambda: terms.vf(t0, y0, args))):
            raise ValueError("Chebyshev solves real equations: stack real and imaginary parts")
        return start(_field(terms, args), jnp.asarray(t0), y0)

    def step(
        self,
        terms: Term,
        t0: Time,
        t1: Time,
        y0: Array,
        args: PyTree,
        solver_state: State,
        made_jump: ArrayLike,
    ) -> tuple[Array, Array, dict[str, Array], State, diffrax.RESULTS]:
        field, state = _field(terms, args), solver_state
        t0, t1 = jnp.asarray(t0), jnp.asarray(t1)
        if made_jump is not False:
            state = jax.lax.cond(made_jump, lambda: start(field, t0, y0), lambda: solver_state)
        state = track_radius(self, field, t0, y0, state)
        y1, error, new = advance(self, field, t0, t1, y0, state, reversible=True)
        h = jnp.asarray(t1 - t0, y0.dtype)
        dense = {"y0": y0, "y1": y1, "k0": h * state.slope, "k1": h * new.slope}
        return y1, error, dense, new, diffrax.RESULTS.successful


def _field(terms: Term, args: PyTree) -> Field:
    """The slope in diffrax's own time, which is reversed when solving backwards."""
    sign = jnp.sign(terms.contr(0.0, 1.0))
    return lambda t, y: (sign * terms.vf(t, y, args)).astype(y.dtype)


def start(field: Field, t: Array, y: Array) -> State:
    """The state before the first step."""
    zeros = jnp.zeros_like(y)
    return State(field(t, y), zeros, zeros, jnp.zeros((), y.dtype), jnp.array(-1, jnp.int32))


def longest_step(solver: Chebyshev, state: State) -> Array:
    """The longest stable step, less a margin for rounding."""
    return 0.99 * float(tableau(int(solver.max_stages)).reach[-1]) / state.radius


def track_radius(solver: Chebyshev, field: Field, t: Array, y: Array, state: State) -> State:
    """Renew the estimate of the spectral radius, if it is due.

    The maximum norm finds a localised stiff mode in few iterations however many points there are.
    """
    if solver.spectral_radius is not None:
        radius = jax.lax.stop_gradient(jnp.asarray(solver.spectral_radius, y.dtype))
        return state._replace(radius=radius)
    t, y, old = jax.lax.stop_gradient((t, y, state))
    first, due = old.age < 0, old.age >= _STAGES_BETWEEN_ESTIMATES
    count = jnp.where(first, _FIRST_ITERATIONS, jnp.where(due, _LATER_ITERATIONS, 0))

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        i, probe, _, previous = carry
        # Fresh noise lets the probe follow the stiffest mode when that moves elsewhere.
        probe = normalized(probe + jnp.where(i == 0, 0.05, 0).astype(y.dtype) * noise(y))
        image = directional_derivative(field, t, y, old.slope, probe)
        return i + 1, normalized(image), previous, jnp.max(jnp.abs(image))

    zero = jnp.zeros_like(old.radius)
    carry = jnp.zeros_like(old.age), old.probe, zero, zero
    _, probe, *last_two = jax.lax.while_loop(lambda c: c[0] < count, iterate, carry)
    radius = jnp.maximum(_SAFETY * jnp.maximum(*last_two), 0.8 * old.radius)
    return state._replace(
        probe=probe,
        radius=jnp.where(count > 0, radius, old.radius),
        age=jnp.where(count > 0, 0, old.age),
    )


def directional_derivative(field: Field, t: Array, y: Array, slope: Array, v: Array) -> Array:
    """The Jacobian times v, whose entries are at most 1, or 0 where that is not finite.

    Differences, unlike derivatives, see the slopes on either side of a kink, such as a Finsler
    Laplacian has wherever the solution is flat.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    size = jnp.maximum(eps**0.5 * jnp.ptp(y), 256 * eps * jnp.max(jnp.abs(y)))
    size = jnp.where(size > 0, jnp.maximum(size, jnp.finfo(y.dtype).tiny / eps), eps**0.5)
    change = jax.lax.stop_gradient(field(t, y + size * v)) - slope
    return jnp.where(jnp.isfinite(change), change, 0) / size


def distrust_radius(state: State, rejected: Array) -> State:
    """After a rejected step, whose cause may be instability, ask for a new and larger estimate."""
    return state._replace(
        radius=jnp.where(rejected, 1.4 * state.radius, state.radius),
        age=jnp.where(rejected, _STAGES_BETWEEN_ESTIMATES, state.age),
    )


def advance(
    solver: Chebyshev, field: Field, t0: Array, t1: Array, y0: Array, old: State, reversible: bool
) -> tuple[Array, Array, State]:
    """One step: the solution at t1, an estimate of its local error, and the next state.

    Stage j is y0 + bⱼEⱼ. The three-term recurrence runs on the differences Eⱼ − Eⱼ₋₁, so rounding
    errors are relative to the change in y, not to y, and do not grow as the square of the stages.
    """
    table, h = tableau(int(solver.max_stages)), jnp.asarray(t1 - t0, y0.dtype)
    needed = jax.lax.stop_gradient(h) * old.radius
    row = jnp.sum(jnp.asarray(table.reach[:-1], y0.dtype) < needed)
    stages = jnp.asarray(table.stages)[row]
    shift, w1, end_weight = jnp.asarray(table.per_method, y0.dtype)[row]
    per_stage = jnp.asarray(table.per_stage, y0.dtype)[row]

    def stage(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        j, total, difference, error, _ = carry
        b, value, c, weight = per_stage[jnp.minimum(j, stages)]
        total = total + difference
        slope = field(t0 + c * h, y0 + (old.remainder + b * total))
        forcing = (slope - old.slope) / b + value * old.slope
        difference = difference + 2 * (shift * total + w1 * h * forcing)
        return j + 1, total, difference, error + weight * b * total, slope

    zeros = jnp.zeros_like(y0)
    _, total, _, error, slope = while_loop(
        lambda carry: carry[0] <= stages,
        stage,
        (jnp.ones_like(stages), zeros, w1 * h * old.slope, zeros, old.slope),
        bound=solver.max_stages,
        levels=2,
        reversible=reversible,
    )
    change = old.remainder + per_stage[stages, 0] * total
    poison = jnp.where(needed > float(table.reach[-1]), jnp.nan, 0).astype(y0.dtype)
    y1 = y0 + change + poison
    remainder = jax.lax.stop_gradient(change - (y1 - y0))
    new = old._replace(slope=slope, remainder=remainder, age=old.age + stages)
    return y1, error + end_weight * h * (old.slope + slope) + poison, new
