"""The Finslerian graph neural network."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.checks import choice
from sheafops._base.functions import HoldsFunctions
from sheafops._base.host import float_array, real_array
from sheafops.finsler._laplacians import (
    SCHEMES,
    Scheme,
    _checked,
    laplacian,
    stable_laplacian,
)
from sheafops.finsler.norms._legendre import NormLike, lift_legendre, mean_square
from sheafops.finsler.norms._norms import Euclidean
from sheafops.geometry import PointCloud
from sheafops.geometry.internal import as_length
from sheafops.nn.internal import floats, lift_sigma, require_callable
from sheafops.operators import Operator, lift
from sheafops.operators.internal import Lift
from sheafops.solvers import diffuse
from sheafops.solvers.internal import Schedule, plan, step_through

# The Euclidean Laplacian, whose J is then replaced. A norm that varies in space needs the cloud.
Geometry = Operator | PointCloud

_BUILDERS = {"paper": laplacian, "stable": stable_laplacian}
_BUILT: weakref.WeakKeyDictionary[PointCloud, dict[Any, Operator]] = weakref.WeakKeyDictionary()


@final
class Network(HoldsFunctions):
    """The Finslerian graph neural network f' = −L_W(t)(f) of Roddenberry and Baraniuk (2026).

    It holds only the norm, so `network(cloud, f0, t)` runs on any cloud. A cloud's geometry is
    built on first use and kept while the cloud lives.

    Args:
        norm: A norm such as `NeuralNorm`, or a function taken as J. For weights that vary in time,
            a list of norms of one kind and size.
        times: The ascending time of each norm in the list. Parameters are interpolated linearly
            between these times, and held beyond them.
        scheme: `"paper"` for `laplacian`, or `"stable"` for `stable_laplacian`.
        dt: Take fixed Tsit5 steps of at most this length, as the paper does. That trains fastest
            where the flow is not stiff. By default `so.diffuse` chooses the steps.

    Examples:
        >>> from sheafops import finsler
        >>> east, west = finsler.Randers([0.5, 0.0]), finsler.Randers([-0.5, 0.0])
        >>> network = finsler.Network([east, west], times=[0.0, 1.0])
        >>> network.norm_at(0.25).drift.tolist()
        [0.25, 0.0]
    """

    norm: Any
    times: tuple[float, ...] | None = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def __init__(
        self,
        norm: NormLike | Sequence[NormLike],
        *,
        times: Sequence[float] | np.ndarray | None = None,
        scheme: Scheme = "paper",
        dt: float | None = None,
    ) -> None:
        if isinstance(norm, list | tuple) != (times is not None):
            raise ValueError("give either one norm, or a list of norms with the time of each")
        if isinstance(norm, list | tuple):
            self.norm = tuple(map(_checked_norm, norm))
            self.times = _checked_times(self.norm, times)
        else:
            self.norm, self.times = _checked_norm(norm), None
        self.scheme, self.dt = choice(scheme, "scheme", SCHEMES), as_length("dt", dt)

    def __call__(
        self, cloud: PointCloud, f0: ArrayLike, t: Any, **options: Any
    ) -> Float[Array, "..."]:
        """f(t), of shape `t.shape + f0.shape`, from f0 of shape (n,) or (n, channels).

        Unless `dt` is set, the `options` go to `so.diffuse`.
        """
        if options and self.dt is not None:
            raise ValueError(f"a network with dt takes no solver options: drop {list(options)}")
        return flow(self, geometry_of(self, cloud), f0, clock_of(self, t), **options)

    def norm_at(self, t: ArrayLike) -> Any:
        """The norm at time t."""
        if self.times is None:
            return self.norm
        if np.ndim(t):
            raise ValueError(f"t must be one time, not an array of shape {np.shape(t)}")
        # Times count from the first, since float32 cannot tell large ones apart.
        knots = jnp.asarray(np.array(self.times) - self.times[0])
        t = float_array(t, "t").astype(float) - self.times[0]
        shares = jax.vmap(lambda hat: jnp.interp(t, knots, hat))(jnp.eye(len(knots)))

        def blend(*leaves: Any) -> Any:
            if not eqx.is_inexact_array(leaves[0]):
                return leaves[0]
            weights = shares.astype(leaves[0].dtype)
            return jnp.tensordot(weights, jnp.stack(leaves), 1, precision="highest")

        return jax.tree.map(blend, *self.norm)


def geometry_of(network: Network, cloud: PointCloud) -> Geometry:
    """What the flow needs of the cloud, built once even under `jit`."""
    norm = network.norm if network.times is None else network.norm[0]
    if getattr(norm, "num_points", None) is not None:
        return _checked(cloud)
    built, key = _BUILT.setdefault(_checked(cloud), {}), (network.scheme, jnp.result_type(float))
    if key not in built:
        with jax.ensure_compile_time_eval():
            built[key] = _BUILDERS[network.scheme](cloud)
    lift_legendre(norm, _slot(built[key]).domain)  # Refuses a norm of the wrong dimension.
    return built[key]


def clock_of(network: Network, t: Any) -> Any:
    """The times as the solver takes them."""
    return t if network.dt is None else plan(t, network.dt)


def flow(network: Network, geometry: Geometry, f0: ArrayLike, clock: Any, **options: Any) -> Array:
    varying = eqx.Partial(_laplacian_at, network, geometry)
    start = varying(0.0)
    L = start if network.times is None else varying
    if isinstance(clock, Schedule):
        return step_through(L, start.domain.check(f0), clock)
    return diffuse(L, f0, clock, **options)


def _laplacian_at(network: Network, geometry: Geometry, t: ArrayLike) -> Operator:
    norm = network.norm_at(t)
    if isinstance(geometry, PointCloud):
        return _BUILDERS[network.scheme](geometry, norm)
    J: Any = lift_sigma(norm, _slot(geometry).domain)
    if network.scheme == "paper":
        return _with_legendre(geometry, J.fn, 1.0)
    # Gᵀ∘(J − s·C)∘G + s·δ∘W∘d is s times the Euclidean operator with J/s for its J.
    s = mean_square(J)
    s = jnp.where(s == 0, jnp.finfo(s.dtype).eps, s)
    return s * _with_legendre(geometry, J.fn, s)


def _with_legendre(L: Operator, J: Callable[[Array], Array], divisor: Any) -> Operator:
    # Recomputing J in the backward pass stores D numbers a point, not a hidden layer.
    fn = eqx.Partial(eqx.filter_checkpoint(_divided, prevent_cse=False), J, divisor)
    new = lift(fn, _slot(L).domain, name="J")
    return jax.tree.map(lambda part: new if _is_lift(part) else part, L, is_leaf=_is_lift)


def _divided(J: Callable[[Array], Array], divisor: Any, xi: Array) -> Array:
    return floats(J(xi), "the value of J").astype(xi.dtype) / jnp.asarray(divisor, xi.dtype)


def _is_lift(part: Any) -> bool:
    return isinstance(part, Lift)


def _slot(L: Operator) -> Lift:
    """The one lifted function of a Finsler Laplacian."""
    (slot,) = filter(_is_lift, jax.tree.leaves(L, is_leaf=_is_lift))
    return slot


def _checked_norm(norm: Any) -> Any:
    norm = Euclidean() if norm is None else norm
    require_callable(norm, "norm", "finsler.NeuralNorm(dim, key=key)")
    return norm


def _checked_times(norms: tuple[Any, ...], times: Any) -> tuple[float, ...]:
    times = np.asarray(real_array(times, "times"), float)
    if len(norms) < 2 or times.shape != (len(norms),) or np.any(np.diff(times) <= 0):
        raise ValueError(
            f"give two or more norms and one ascending time for each, not {len(norms)} norms at "
            f"times {times.tolist()}"
        )
    forms = [
        (jax.tree.structure(n), [a.shape if eqx.is_array(a) else a for a in jax.tree.leaves(n)])
        for n in norms
    ]
    if any(form != forms[0] for form in forms):
        raise ValueError("norms can be interpolated only if they are of one kind and size")
    return tuple(times.tolist())
