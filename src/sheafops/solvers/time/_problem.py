"""What every way of stepping in time is given, and the statuses that it may return."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sheafops._base.rules import zero_to_order

OK, OUT_OF_STEPS, NOT_FINITE, GAVE_UP, BAD_TIME, BAD_START = range(6)
FEWEST_STEPS_IF_VARYING = 32

Field = Callable[[Array, Array], Array]
# The values at each time, and a status.
Solution = tuple[Array, Array]


class Problem(eqx.Module):
    """y' = field(t, y) from y0 at time 0, wanted at the ascending `times`.

    `weights` are those of the space's inner product. `varying` says whether the field depends on t.
    """

    field: Field
    y0: Float[Array, "size channels"]
    times: Float[Array, " times"]
    weights: Float[Array, "size 1"] | None
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    dt0: Float[Array, ""] | None
    meter: diffrax.AbstractProgressMeter
    max_steps: int = eqx.field(static=True)
    varying: bool = eqx.field(static=True)

    @property
    def least_error(self) -> Float[Array, " channels"]:
        """A solution that decays to nothing is not followed to full relative accuracy for ever."""
        return jax.lax.stop_gradient(self.atol + 1e-8 * self.rtol * jnp.abs(self.y0).max(axis=0))


def signal(y: Array, reach: Array, moved: Array) -> Float[Array, " channels"]:
    """What errors are relative to: the part of each channel that moves.

    That is the range of its values, or their `reach` at their present speed if that is less, so
    that a steady background hides nothing. It is at least as much as they `moved` in the last step.
    """
    high, low = y.max(axis=0), y.min(axis=0)
    spread = jnp.minimum(high - low, jnp.maximum(high, -low))
    return jnp.maximum(jnp.minimum(spread, reach), moved)


def rounding(y: Array) -> Float[Array, " channels"]:
    info = jnp.finfo(y.dtype)
    return info.eps * jnp.abs(y).max(axis=0) + info.tiny / info.eps


def shortest_step(t: Array) -> Array:
    info = jnp.finfo(t.dtype)
    return jnp.maximum(2 * info.eps * t, info.tiny / info.eps)


def follow_time(field: Field, t: Array, y: Array, dt: Array) -> Array:
    """A midpoint step of length dt = 0, which carries the first two derivatives in time."""
    refusal = "diffuse has only two derivatives in t: for more, differentiate -L(f) instead"
    return y + dt * field(t + dt / 2, y + dt / 2 * field(t, y)) + zero_to_order(2, dt, refusal)


def normalized(x: Array) -> Array:
    size = jnp.max(jnp.abs(x))
    return x / jnp.where(size > 0, size, 1)


def noise(like: Array) -> Array:
    """Fixed pseudo-random values in [−1, 1]: a hash of the index compiles faster than a PRNG."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32).reshape(like.shape)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x9E3779B1)
    return (bits >> 8).astype(like.dtype) / 2**23 - 1
