"""Radial kernels, as functions of the squared distance in units of the bandwidth."""

from collections.abc import Callable

import numpy as np

# Past this many bandwidths a Gaussian weight is lost in single precision.
GAUSSIAN_RANGE = 6.0


def _gaussian(squares: np.ndarray, support: float) -> np.ndarray:
    return np.exp(-0.5 * squares)


def _bump(squares: np.ndarray, support: float) -> np.ndarray:
    return np.exp(1 - 1 / np.maximum(1 - squares / support**2, 1e-3))


def _epanechnikov(squares: np.ndarray, support: float) -> np.ndarray:
    return np.maximum(1 - squares / support**2, 0.0)


def _wendland(squares: np.ndarray, support: float) -> np.ndarray:
    t = np.minimum(np.sqrt(squares) / support, 1.0)
    return (1 - t) ** 4 * (1 + 4 * t)


KERNELS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "gaussian": _gaussian,
    "bump": _bump,
    "epanechnikov": _epanechnikov,
    "wendland": _wendland,
}
