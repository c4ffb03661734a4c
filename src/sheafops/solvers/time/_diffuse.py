"""Heat flow under any operator."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.guard import require
from sheafops._base.host import Numbers, Values, array_module, is_concrete, on_device, real_array
from sheafops.operators import Operator, from_function
from sheafops.operators.internal import (
    Flat,
    Fused,
    evaluate,
    from_real,
    in_own_order,
    is_hashable,
    real_form,
    require_same,
    to_real,
)
from sheafops.solvers._errors import ConvergenceError
from sheafops.solvers._system import System, weight_column
from sheafops.solvers.time import _default
from sheafops.solvers.time._chebyshev import Chebyshev
from sheafops.solvers.time._choice import EXPLICIT, choose
from sheafops.solvers.time._diffrax import Adjoint, Controller, integrate
from sheafops.solvers.time._linearity import proves_linear
from sheafops.solvers.time._problem import (
    BAD_START,
    BAD_TIME,
    GAVE_UP,
    NOT_FINITE,
    OK,
    OUT_OF_STEPS,
    Problem,
    Solution,
)
from sheafops.solvers.time._progress import Progress
from sheafops.solvers.time._resolvent import jacobian_of

Law = Operator | Callable[[Array], Operator]

# Below this size, fusing takes longer than it saves.
_WORTH_FUSING = 2000
_MESSAGES = {
    OUT_OF_STEPS: "diffuse ran out of steps: raise max_steps, loosen rtol or shorten t",
    NOT_FINITE: (
        "diffuse blew up or met a NaN: check that L is finite and positive (the flow is "
        "f' = -L(f)), and with fixed steps lower dt0"
    ),
    GAVE_UP: (
        "diffuse was stopped by its solver or stepsize_controller: check that L is finite and "
        "positive, and lower the controller's dtmin, or with fixed steps dt0"
    ),
    BAD_TIME: "t must be finite and not negative: heat flows forwards from time 0",
    BAD_START: "f0 holds NaN or infinite values: replace them",
}


class _Options(NamedTuple):
    rtol: Array
    atol: Array
    dt0: Array | None
    solver: diffrax.AbstractSolver | None
    controller: Controller | None
    adjoint: Adjoint | None
    max_steps: int
    progress: bool


def diffuse(
    L: Operator | Callable[[Array], Operator],
    f0: ArrayLike,
    t: Values,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    dt0: float | None = None,
    max_steps: int = 16_384,
    progress: bool = False,
) -> Float[Array, "..."]:
    """Solve the heat equation f' = −L(f) from f(0) = f0.

    By default it takes explicit `Chebyshev` steps, or implicit ones if `L` or its Jacobian has a
    matrix and they are cheaper. Either can be differentiated in both modes, and twice, with respect
    to `f0`, `t` and the arrays of `L`; reverse mode uses checkpoints. Passing another solver, a
    controller or an adjoint hands the problem to `diffrax.diffeqsolve`, whose default adjoint is
    reverse mode only.

    Args:
        L: An operator from a space to itself, linear or not, or a function from time to one.
        f0: The initial values, of shape `L.domain.shape`, optionally with a last axis of channels.
        t: A time, or an array of times in any order.
        rtol: The error allowed in one explicit step, relative to the part of each channel that
            varies. The default, 2e-6 in float32 and 1e-8 in float64, leaves final errors near 1e-4
            and 1e-6. Implicit steps aim at the same final error.
        atol: An absolute error allowed on top of that.
        solver: Any diffrax solver. `so.Chebyshev()` keeps the steps explicit.
        stepsize_controller: Any diffrax controller, in place of `rtol` and `atol`. The default is
            adaptive, or constant steps of `dt0` for a solver with no error estimate.
        adjoint: Any diffrax adjoint. `BacksolveAdjoint` and `ImplicitAdjoint` are wrong for heat
            flow, so diffrax's default replaces them, with a warning.
        dt0: The length of the first step.
        max_steps: The most steps to try on the way to each time (in all, under `diffeqsolve`).
        progress: Whether to show a progress bar on stderr, once a run has taken two seconds.

    Returns:
        f(t), of shape `t.shape + f0.shape` and in the dtype of `f0`.

    Raises:
        ConvergenceError: If the steps run out or the solution stops being finite.

    Examples:
        >>> import sheafops as so
        >>> L = so.Sheaf.constant(so.CellComplex.from_edges([[0, 1]])).laplacian()
        >>> [round(float(value), 2) for value in so.diffuse(L, [1.0, 0.0], 0.5)]
        [0.68, 0.32]
    """
    operator = _operator_at_start(L)
    problem = (
        f"diffuse needs a map from a space to itself, not {operator.domain} → {operator.codomain}"
    )
    require_same(operator.domain, operator.codomain, problem)
    f0 = operator.domain.check(f0)
    if (space := operator.domain).is_complex:
        real = real_form(L.fuse()) if isinstance(L, Operator) else lambda t: real_form(L(t))
        given = {"rtol": rtol, "atol": atol, "solver": solver, "adjoint": adjoint, "dt0": dt0}
        given |= {"stepsize_controller": stepsize_controller, "max_steps": max_steps}
        f = diffuse(real, to_real(f0, space), t, progress=progress, **given)
        return from_real(f, space, f.ndim - to_real(f0, space).ndim)
    _check_options(rtol, atol, dt0, max_steps, solver, stepsize_controller, adjoint)
    dtype = np.dtype(np.float64 if f0.dtype == np.float64 else np.float32)
    if rtol is None:
        rtol = 1e-8 if dtype == np.float64 else 2e-6
    times = _array(t, dtype, "t")
    if f0.size == 0 or times.size == 0:
        return jnp.broadcast_to(f0, times.shape + f0.shape)
    tolerances = _array(rtol, dtype, "rtol"), _array(0 if atol is None else atol, dtype, "atol")
    first = None if dt0 is None else _array(dt0, dtype, "dt0")
    strategy = solver, stepsize_controller, adjoint, int(max_steps), bool(progress)
    options, weights = _Options(*tolerances, first, *strategy), weight_column(operator.domain)
    if isinstance(L, Operator) and not is_hashable(L):
        L = from_function(functools.partial(L), operator.domain)  # Its fields become constants.
    if isinstance(L, Operator) and not isinstance(L, Fused) and L.domain.size >= _WORTH_FUSING:
        L = L.fuse()
    if not isinstance(L, Operator) or (found := in_own_order(L)) is None:
        return _checked(*_flow(L.body if isinstance(L, Fused) else L, weights, f0, times, options))
    # The flow runs in the operator's own order of cells, which is entered and left only once.
    body, enter, leave = found
    start = enter(f0.reshape(L.domain.size, -1)).reshape(-1, *f0.shape[1:])
    f, status = _flow(body, None if weights is None else enter(weights), start, times, options)
    f = jax.vmap(leave)(f.reshape(times.size, body.domain.size, -1))
    return _checked(f.reshape(times.shape + f0.shape), status)


def _array(values: Values, dtype: np.dtype, what: str) -> Array:
    """An array, so that a new value does not recompile."""
    x = real_array(values, what)
    if is_concrete(x) and float(np.abs(x).max(initial=0)) > float(np.finfo(dtype).max):
        raise ValueError(f"{what} must fit in {dtype}, the precision of f0: rescale the problem")
    return on_device(x.astype(dtype))


def _operator_at_start(L: Law) -> Operator:
    operator = L
    if callable(L) and not isinstance(L, Operator):
        try:
            operator = L(jnp.zeros(()))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"L is not an Operator, so it was called as a function of time, and failed: {error}"
            ) from error
    if not isinstance(operator, Operator):
        raise ValueError(
            f"L must be an Operator or a function from time to one, but gave "
            f"{type(operator).__name__}: make an operator with a sheaf's laplacian() or with lift"
        )
    return operator


def _check_options(
    rtol: object,
    atol: object,
    dt0: object,
    max_steps: int,
    solver: object,
    controller: object,
    adjoint: object,
) -> None:
    for name, given in {"rtol": rtol, "atol": atol, "dt0": dt0}.items():
        value = real_array(1 if given is None else given, name)
        if value.ndim or (is_concrete(value) and (value < 0 if name == "atol" else value <= 0)):
            least = "0 or more" if name == "atol" else "positive"
            raise ValueError(f"{name} must be one number, {least}, not {given}")
    if not isinstance(max_steps, int | np.integer) or not 1 <= max_steps < 2**31:
        raise ValueError(f"max_steps must be a positive 32-bit integer, not {max_steps}")
    if not isinstance(solver, diffrax.AbstractSolver | None):
        raise ValueError(f"solver must be a diffrax solver such as diffrax.Tsit5(), not {solver!r}")
    if not isinstance(controller, diffrax.AbstractStepSizeController | None):
        raise ValueError(
            "stepsize_controller must be a diffrax controller such as diffrax.ConstantStepSize(), "
            f"not {controller!r}"
        )
    if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
        raise ValueError(f"adjoint must be such as diffrax.ForwardMode(), not {adjoint!r}")
    if controller is not None and (rtol is not None or atol is not None):
        raise ValueError("a stepsize_controller has its own tolerances: leave out rtol and atol")
    adapts = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver | None) and (
        adapts or (controller is None and dt0 is None)
    ):
        raise ValueError(
            f"{type(solver).__name__} cannot choose its own steps: pass dt0, and no controller"
        )


def _at(L: Law, t: Numbers) -> Operator:
    return L if isinstance(L, Operator) else L(jnp.asarray(t))


def _flow(L: Law, weights: Array | None, f0: Array, t: Array, options: _Options) -> Solution:
    """Choose the method, and run it."""
    chosen = (options.solver, options.controller, options.adjoint)
    is_spread = is_concrete(f0) and len(f0.devices()) > 1  # The host may not hold all of it.
    if is_spread or any(given is not None for given in chosen):
        return _compiled(L, weights, f0, t, options, EXPLICIT, False)
    end = array_module(t).asarray(t).max()
    typical = _at(L, end / 2)
    y0 = array_module(f0).asarray(f0).reshape(typical.domain.size, -1).astype(t.dtype)
    linear = isinstance(L, Operator) and proves_linear(L, t.dtype)
    method = choose(typical, weights, y0, array_module(end).asarray(end), linear)
    if linear and is_concrete(L, weights, f0, t, options, method) and method != EXPLICIT:
        system = jacobian_of(typical, weights, y0[:, :1])
        if is_concrete(system) and np.isfinite(y0).all() and np.asarray(t).min() >= 0:
            times, places = np.unique(np.asarray(t), return_inverse=True)
            limits = options.rtol, options.atol, options.max_steps, options.progress
            ys, status = _default.by_krylov(system, y0, on_device(times), *limits)
            f = np.asarray(ys)[places].reshape(t.shape + f0.shape).astype(f0.dtype)
            return on_device(f), status if np.isfinite(f).all() else jnp.asarray(NOT_FINITE)
    return _compiled(L, weights, f0, t, options, method, linear)


@eqx.filter_jit
def _compiled(
    L: Law,
    weights: Array | None,
    f0: Array,
    t: Array,
    options: _Options,
    method: int | Array,
    linear: bool,
) -> Solution:
    rtol, atol, dt0, solver, controller, adjoint, max_steps, progress = options
    good_time, good_start = jnp.all(jnp.isfinite(t) & (t >= 0)), jnp.all(jnp.isfinite(f0))
    y0, times = f0.astype(t.dtype), jnp.where(good_time & good_start, t, 0).ravel()
    order = jnp.argsort(times) if t.size > 1 else np.zeros(1, int)
    size = eqx.filter_eval_shape(_at, L, times[0]).domain.size

    def slope(t: Array, y: Array) -> Array:
        return -evaluate(_at(L, t), y.reshape(size, -1)).reshape(y.shape)

    def jacobian(t: Array, y: Flat) -> System:
        return jacobian_of(_at(L, t), weights, y)

    def problem(y0: Array) -> Problem:
        # This traces L once, and exposes to differentiation the arrays its functions close over.
        field = eqx.filter_closure_convert(slope, times[0], y0)
        meter = Progress() if progress else diffrax.NoProgressMeter()
        numbers = times[order], weights, rtol, atol, dt0
        return Problem(field, y0, *numbers, meter, max_steps, not isinstance(L, Operator))

    solver = Chebyshev() if solver is None else solver
    if isinstance(solver, Chebyshev) and controller is None and adjoint is None:
        y0, stiff = y0.reshape(size, -1), None
        if not isinstance(method, int) or method != EXPLICIT:
            one = eqx.filter_closure_convert(slope, times[0], y0[:, :1])
            derivative = eqx.filter_closure_convert(jacobian, times[0], y0[:, :1])
            stiff = _default.Stiff(method, one, derivative, linear)
        ys, status = _default.solve((problem(y0), solver, stiff))
    else:
        ys, status = integrate((problem(y0), solver, controller, adjoint))
    ys = (ys[jnp.argsort(order)] if t.size > 1 else ys).astype(f0.dtype)
    status = jnp.where((status == OK) & ~jnp.all(jnp.isfinite(ys)), NOT_FINITE, status)
    status = jnp.where(good_time, jnp.where(good_start, status, BAD_START), BAD_TIME)
    return ys.reshape(t.shape + f0.shape), status


def _checked(f: Array, status: Array | np.ndarray) -> Array:
    status = np.asarray(status) if is_concrete(status) else status
    for code, message in _MESSAGES.items():
        error = ValueError if code in (BAD_TIME, BAD_START) else ConvergenceError
        f = require(f, status == code, error, message)
    return f
