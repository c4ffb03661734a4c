"""Dropout and plain weights.

Their random numbers hash a key and a position. On a CPU, dropout on 7,600 × 96 values takes five
times as long with JAX's own generator, and three times as long as their product with the weights.
"""

import math
from types import ModuleType
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from sheafops._base.checks import number, whole_number
from sheafops._base.host import Numbers, array_module, on_device
from sheafops.nn._inputs import require_key


def _mix(bits: Numbers, salt: Numbers) -> Numbers:
    """Scramble into the high bits, with the multipliers of Chris Wellons's lowbias32."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D) + salt
    return (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)


def _bits(xp: ModuleType, words: Numbers, stream: int, shape: tuple[int, ...]) -> Numbers:
    """A hash of each position. The key is hashed first, since seeds may differ in one bit."""
    offset = np.array([(stream + 1) * 0x9E3779B9 % 2**32], np.uint32)
    start, salt = _mix(words[-1:] + offset, words[:1]), _mix(words[:1] + offset, ~words[-1:])
    return _mix(xp.arange(math.prod(shape), dtype=np.uint32) + start, salt).reshape(shape)


def _fractions(key: PRNGKeyArray, stream: int, shape: tuple[int, ...]) -> Numbers:
    """Uniform numbers in (0, 1), in NumPy unless the key is traced."""
    require_key(key)
    words = jax.random.key_data(key)
    xp = array_module(words)
    bits = _bits(xp, xp.asarray(words), stream, shape)
    return ((bits >> 9).astype(jnp.result_type(float)) + 0.5) / 2**23


def uniform(key: PRNGKeyArray, stream: int, shape: tuple[int, ...], fan_in: int) -> Array:
    """Weights in ±1/√fan_in. Different `stream`s give independent ones from one key."""
    return on_device((2 * _fractions(key, stream, shape) - 1) / math.sqrt(fan_in))


def _orthogonal(key: PRNGKeyArray, side: int) -> Array:
    radii, angles = _fractions(key, 0, (2, side, side))
    xp = array_module(radii)
    q, r = xp.linalg.qr(xp.sqrt(-xp.log(radii)) * xp.cos(2 * math.pi * angles))
    return on_device(q * xp.sign(xp.diag(r))[None])


@final
class Dropout(eqx.Module):
    """Inverted dropout, which acts only when it is given a key.

    Rows of padding at the end leave the other rows' masks as they were. The rate is held as an
    integer array, so that an optimiser passes it by and a new rate needs no new compilation.
    """

    threshold: UInt32[Array, ""] | None

    def __init__(self, rate: float, what: str = "dropout") -> None:
        rate = number(rate, what, below=1)
        self.threshold = on_device(np.uint32(rate * 2**32)) if rate else None

    def __call__(self, x: Array, key: PRNGKeyArray | None, stream: int = 0) -> Array:
        """Different `stream`s give independent masks from one key."""
        if key is None or self.threshold is None:
            return x
        require_key(key)
        bits = _bits(jnp, jax.random.key_data(key), stream, x.shape)
        scale = 2.0**32 / (~self.threshold).astype(np.float32)
        return jnp.where(bits >= self.threshold, x * scale.astype(x.dtype), 0)


@jax.custom_jvp
def _elu(x: Array) -> Array:
    low = jnp.minimum(x, 0)
    if x.dtype != np.float32:
        return jnp.where(x > 0, x, jnp.expm1(low))
    # expm1 is slow, and exp − 1 loses small values, so they take the series.
    series = low * (1 + low * (1 / 2 + low * (1 / 6 + low * (1 / 24))))
    return jnp.where(x > 0, x, jnp.where(x > -0.1, series, jnp.exp(low) - 1))


_elu.defjvps(lambda tangent, y, _: tangent * jnp.where(y > 0, 1, y + 1))


def elu(x: Array) -> Array:
    """`jax.nn.elu` at a fraction of the cost: its derivative is read off its value."""
    return _elu(x)


@final
class Affine(eqx.Module):
    """x ↦ x·weight + bias, on each row."""

    weight: Float[Array, "inputs outputs"]
    bias: Float[Array, "1 outputs"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray) -> None:
        self.weight = uniform(key, 0, (inputs, outputs), inputs)
        self.bias = uniform(key, 1, (1, outputs), inputs)

    def __call__(self, x: Float[Array, "n inputs"]) -> Float[Array, "n outputs"]:
        return x @ self.weight + self.bias


@final
class Mixing(eqx.Module):
    """X_v ↦ W₁ X_v W₂ at each node. W₁ starts as the identity, and W₂ random and orthogonal."""

    left: Float[Array, "stalk stalk"]
    right: Float[Array, "channels channels"]

    def __init__(self, stalk: int, channels: int, key: PRNGKeyArray) -> None:
        stalk, channels = whole_number(stalk, "stalk", 1), whole_number(channels, "channels", 1)
        self.left, self.right = on_device(np.eye(stalk)), _orthogonal(key, channels)

    def __call__(self, x: Float[Array, "n stalk channels"]) -> Float[Array, "n stalk channels"]:
        if x.shape[1:] != (sizes := (len(self.left), len(self.right))):
            raise ValueError(
                f"this update was built with stalk and channels {sizes}, not {x.shape[1:]}; "
                "its stalk must count the layer's fixed coordinates too"
            )
        # One product with W₁ᵀ ⊗ W₂ takes more arithmetic than two, but needs no transposes.
        both = jnp.kron(self.left.T, self.right)
        return (x.reshape(len(x), len(both)) @ both).reshape(x.shape)
