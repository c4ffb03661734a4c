"""Conversion to float64 that refuses to change a whole number."""

import re

import numpy as np
from jaxtyping import Float64
from numpy.typing import ArrayLike

# From here on, float64 skips some whole numbers.
_LIMIT = 2.0**53
_LONG_INTEGER = re.compile(r"(?<![\w.])\d{16,300}+(?!\w|\.0*+[1-9]|\.0*+[eEdD])")


def without_rounding(array: ArrayLike) -> Float64[np.ndarray, "..."]:
    """Real numbers in float64, unless one would overflow or, being whole, be rounded."""
    given = np.asarray(array)
    with np.errstate(over="ignore"):
        result = given.astype(np.float64, order="C")
    if isinstance(array, np.ndarray) and given.dtype.kind != "O":
        if given.itemsize < 8 or given.dtype == np.float64:
            return result
        given = given[large := np.abs(result) >= _LIMIT]
    elif (large := np.abs(result) >= _LIMIT).any():
        given = np.asarray(array, dtype=object)[large]  # A list may mix integers with floats.
    else:
        return result
    for before, after in zip(given.tolist(), result[large].tolist(), strict=True):
        if isinstance(before, int | np.integer) and int(before) != after:
            raise _rounded(before)
        if np.isinf(after) and before != after:
            raise ValueError(f"{before!s} is too large for float64; scale the values down")
    return result


def may_be_rounded(values: Float64[np.ndarray, "..."]) -> bool:
    """Whether any value is so large that it may have been another whole number."""
    return bool(np.fmax.reduce(values, None) >= _LIMIT or np.fmin.reduce(values, None) <= -_LIMIT)


def check_digits(text: str, values: Float64[np.ndarray, "..."]) -> None:
    """Refuse values read from a text if one of them is a whole number that lost digits."""
    large = set(np.abs(values[np.abs(values) >= _LIMIT]).tolist())
    for found in _LONG_INTEGER.finditer(text):
        if float(found[0]) in large and float(found[0]) != int(found[0]):
            raise _rounded(found[0])


def _rounded(number: object) -> ValueError:
    return ValueError(
        f"the whole number {number} would be rounded, as float64 is exact only up to 2**53; "
        "subtract an offset, or convert it to a float yourself"
    )
