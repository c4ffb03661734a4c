"""Checks of options, each of which returns the option as a plain Python value."""

import math
import numbers
from collections.abc import Collection
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sheafops._base.host import is_concrete

Option = TypeVar("Option")


def _plain(value: object) -> object:
    """An array of no axes as the number that it holds."""
    if isinstance(value, jax.Array | np.ndarray) and not value.shape and is_concrete(value):
        return value if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) else value.item()
    return value


def whole_number(value: object, what: str, least: int = 0) -> int:
    if not is_concrete(value):
        raise ValueError(f"{what} decides shapes, so it cannot be traced; keep it out of jit")
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{what} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def number(value: object, what: str, *, positive: bool = False, below: float = math.inf) -> float:
    value = _plain(value)
    real = float(value) if isinstance(value, numbers.Real) and type(value) is not bool else math.nan
    if not 0 <= real < below or (positive and real == 0):
        lower = "above 0" if positive else "0 or more"
        upper = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{what} must be a number, {lower} and {upper}, not {value!r}")
    return real


def choice(value: Option, what: str, choices: Collection[str]) -> Option:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{what} must be one of {', '.join(choices)}; got {value!r}")
    return value
