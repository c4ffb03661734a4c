"""Dropout and plain weights."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from sheafops.nn._graphs._checks import count, number


@final
class Dropout(eqx.Module):
    """Inverted dropout, which acts only when it is given a key.

    Masks hash each entry's position. That is far cheaper than JAX's generator on a CPU, and rows
    of padding at the end leave the others' masks as they were. The rate is held as an integer
    array, so that an optimiser passes it by and a new rate needs no new compilation.
    """

    threshold: UInt32[Array, ""] | None

    def __init__(self, rate: float, what: str = "dropout") -> None:
        rate = number(rate, what, below=1)
        self.threshold = jnp.asarray(np.uint32(rate * 2**32)) if rate else None

    def __call__(self, x: Array, key: PRNGKeyArray | None, stream: int = 0) -> Array:
        """Different `stream`s give independent masks from one key."""
        if key is None or self.threshold is None:
            return x
        words = jax.random.key_data(key)
        bits = jax.lax.iota(np.uint32, x.size).reshape(x.shape) + words[0]
        bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D)
        bits = bits + (words[-1] + np.uint32(stream * 0x9E3779B9 % 2**32))
        bits = (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)
        scale = 2.0**32 / (~self.threshold).astype(np.float32)
        return jnp.where(bits >= self.threshold, x * scale.astype(x.dtype), 0)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], fan_in: int) -> Array:
    bound = 1 / math.sqrt(fan_in)
    return jax.random.uniform(key, shape, minval=-bound, maxval=bound)


@final
class Affine(eqx.Module):
    """x ↦ x·weight + bias, on each row."""

    weight: Float[Array, "inputs outputs"]
    bias: Float[Array, "1 outputs"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray) -> None:
        both = uniform(key, (inputs + 1, outputs), inputs)
        self.weight, self.bias = both[:-1], both[-1:]

    def __call__(self, x: Float[Array, "n inputs"]) -> Float[Array, "n outputs"]:
        return x @ self.weight + self.bias


@final
class Mixing(eqx.Module):
    """X_v ↦ W₁ X_v W₂ at each node. W₁ starts as the identity, and W₂ random and orthogonal."""

    left: Float[Array, "stalk stalk"]
    right: Float[Array, "channels channels"]

    def __init__(self, stalk: int, channels: int, key: PRNGKeyArray) -> None:
        stalk, channels = count(stalk, "stalk"), count(channels, "channels")
        self.left, self.right = jnp.eye(stalk), jax.random.orthogonal(key, channels)

    def __call__(self, x: Float[Array, "n stalk channels"]) -> Float[Array, "n stalk channels"]:
        # One product with W₁ᵀ ⊗ W₂ takes more arithmetic than two, but needs no transposes.
        both = jnp.kron(self.left.T, self.right)
        return (x.reshape(len(x), len(both)) @ both).reshape(x.shape)
