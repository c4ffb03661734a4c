"""Checks of the options that graph networks share."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sheafops.sparse._host import is_concrete


def _plain(value: Any) -> Any:
    """An array of no axes as the number that it holds."""
    is_single = isinstance(value, jax.Array | np.ndarray) and not value.shape
    is_number = is_single and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return value.item() if is_number and is_concrete(value) else value


def count(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{what} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def number(value: Any, what: str, *, positive: bool = False, below: float = math.inf) -> float:
    value = _plain(value)
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not 0 <= float(value) < below or (positive and value == 0):
        lower = "above 0" if positive else "0 or more"
        upper = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{what} must be a number, {lower} and {upper}, not {value!r}")
    return float(value)


def choice(value: Any, what: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{what} must be one of {', '.join(choices)}; got {value!r}")
    return value
