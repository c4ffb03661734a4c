"""A progress bar that appears only on long runs."""

import itertools
import sys

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jax.experimental import io_callback
from jaxtyping import Array, ArrayLike

_DELAY_SECONDS = 2
_BARS: dict[int, tqdm.tqdm] = {}
_NUMBERS = itertools.count()
_NUMBER = jax.ShapeDtypeStruct((), np.int32)


def new_bar(disable: bool = False) -> tqdm.tqdm:
    """A bar that runs from 0 to 1."""
    interval = 0.2 if sys.stderr.isatty() else 5
    layout = "diffusing {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm.tqdm(
        total=1,
        bar_format=layout,
        delay=_DELAY_SECONDS,
        leave=False,
        mininterval=interval,
        disable=disable,
    )


class Progress(diffrax.AbstractProgressMeter):
    """The bar for compiled code. Each call returns the bar's number, which keeps them in order."""

    def init(self) -> Array:
        return io_callback(_open, _NUMBER)

    def step(self, state: Array, progress: ArrayLike) -> Array:
        slowest = -eqxi.unvmap_max(-jax.lax.stop_gradient(jnp.asarray(progress)))
        return jax.pure_callback(_move, _NUMBER, eqxi.unvmap_max(state), slowest)

    def close(self, state: Array) -> None:
        io_callback(lambda number: _BARS.pop(int(number)).close(), None, eqxi.unvmap_max(state))


def _open() -> np.int32:
    _BARS[number := next(_NUMBERS)] = new_bar()
    return np.int32(number)


def _move(number: Array, progress: Array) -> Array:
    bar = _BARS.get(int(number))  # Reverse mode repeats steps after the bar has closed.
    if bar is not None and float(progress) > bar.n:
        bar.update(min(float(progress), 1) - bar.n)
    return number
