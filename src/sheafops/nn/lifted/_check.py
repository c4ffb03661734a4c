"""Whether a map is the Legendre map of a norm."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sheafops._base.checks import whole_number
from sheafops._base.host import is_concrete
from sheafops.nn._inputs import floats
from sheafops.nn.lifted._potentials import as_map
from sheafops.nn.lifted._sigma import Sigma, is_norm, require_callable

_SCALES = (1.0, 1e-2, 0.5, 3.0, 1e2)
# The share of the largest ⟨u, σ(u)⟩ that single precision cannot tell from zero.
_ZERO = 1e-6
_ROUNDS = 8


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The result of `check_finslerian`. It is true if all four conditions hold."""

    homogeneous: bool
    symmetric: bool
    convex: bool
    positive: bool

    def __bool__(self) -> bool:
        return all(dataclasses.astuple(self))


def check_finslerian(
    sigma: Sigma, dim: int | None = None, *, samples: int = 512, tolerance: float = 1e-3
) -> Verdict:
    """Test whether σ = ∇½F*² for a norm F*, in random directions drawn from a fixed seed.

    | field of the result | condition |
    | --- | --- |
    | `homogeneous` | σ(λξ) = λσ(ξ) for λ from 0.01 to 100 |
    | `symmetric` | the Jacobian is symmetric, so σ has a potential |
    | `convex` | the Jacobian has no negative direction |
    | `positive` | ⟨ξ, σ(ξ)⟩ > 0, also along the directions in which the Jacobian is weakest |

    The result is true if all hold. Sampling can miss a fault confined to a very narrow cone.

    Args:
        sigma: A map of one vector, or a norm or potential, as in `LiftedLayer`.
        dim: The dimension of the vectors. By default `sigma.dim`.
        samples: The number of directions.
        tolerance: The relative violation of the first three conditions put down to rounding.

    Examples:
        >>> import jax.numpy as jnp
        >>> from sheafops import nn
        >>> nn.check_finslerian(jnp.tanh, 2)
        Verdict(homogeneous=False, symmetric=True, convex=True, positive=True)
    """
    require_callable(sigma, "sigma", "nn.Tied(dim, key=key)")
    dim = getattr(sigma, "dim", None) if dim is None else dim
    dim = whole_number(dim, "dim, the dimension of the vectors,", 1)
    whole_number(samples, "samples", 1)
    if np.ndim(tolerance) or not 0 < floats(tolerance, "tolerance") < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance}")
    if not is_concrete(sigma):
        raise ValueError("check_finslerian needs known weights; call it outside jit and grad")
    units = np.random.default_rng(0).normal(size=(samples, dim))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    probes = [_probe(sigma, scale * units) for scale in _SCALES]
    values, jacobians = map(np.stack, zip(*probes, strict=True))
    if not (np.isfinite(values).all() and np.isfinite(jacobians).all()):
        return Verdict(False, False, False, False)
    values /= np.reshape(_SCALES, (-1, 1, 1))
    slack = tolerance * np.abs(jacobians).max(axis=(1, 2, 3))
    return Verdict(
        homogeneous=bool(np.abs(values - values[0]).max() <= tolerance * np.abs(values[0]).max()),
        symmetric=bool(np.all(np.abs(jacobians - jacobians.mT).max(axis=(1, 2, 3)) <= slack)),
        convex=bool(np.all(_eigh(jacobians)[0].min(axis=(1, 2)) >= -slack)),
        positive=_is_positive(sigma, units),
    )


def _is_positive(sigma: Sigma, units: np.ndarray) -> bool:
    """Follow the weakest eigenvectors, which find a null line that random directions never hit."""
    squares = []
    for _ in range(_ROUNDS):
        values, jacobians = _probe(sigma, units)
        squares.append(np.sum(units * values, axis=1))
        # A norm may have a kink on an axis, which is just where eigenvectors tend to land.
        weakest = _eigh(np.where(np.isfinite(jacobians), jacobians, 0))[1][:, :, 0]
        units = weakest * np.where(np.sum(weakest * units, axis=1, keepdims=True) < 0, -1, 1)
    return bool(np.nanmin(squares) > _ZERO * np.nanmax(squares))


def _eigh(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh((jacobians + jacobians.mT) / 2)


def _probe(sigma: Sigma, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, jacobians = _values_and_jacobians(sigma, vectors.astype(jnp.result_type(float)))
    return np.array(values, np.float64), np.array(jacobians, np.float64)


@eqx.filter_jit
def _values_and_jacobians(sigma: Any, vectors: np.ndarray) -> tuple[Array, Array]:
    fn = sigma.legendre if is_norm(sigma) else as_map(sigma)
    values = jax.vmap(lambda x: floats(fn(x), "sigma's value"))(vectors)
    if values.shape != vectors.shape:
        raise ValueError(
            f"sigma must return the shape that it takes, {vectors.shape[1:]}, not "
            f"{values.shape[1:]}; for a potential, check nn.Gradient(potential)"
        )
    return values, jax.vmap(jax.jacobian(lambda x: floats(fn(x), "sigma's value")))(vectors)
