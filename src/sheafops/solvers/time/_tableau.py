"""Coefficients of the second-order Runge–Kutta–Chebyshev methods, computed once in float64.

On y' = λy with z = hλ, stage j of the s-stage method is 1 + bⱼ (Tⱼ(w₀ + w₁z) − Tⱼ(w₀)), where Tⱼ is
the Chebyshev polynomial, w₀ = 1 + damping / s², w₁ = Tₛ'/Tₛ'' and bⱼ = Tⱼ''/Tⱼ'², all at w₀.
"""

import functools
from typing import NamedTuple

import numpy as np

_DAMPING = 0.75  # Above the customary 2/13, so that rounding errors in stiff modes die out sooner.
_FEWEST_STAGES_TO_AVERAGE = 7


class Tableau(NamedTuple):
    """One row per method, in order of stage count."""

    stages: np.ndarray
    reach: np.ndarray  # The method is stable for −reach ≤ z ≤ 0.
    per_method: np.ndarray  # w₀ − 1, w₁, and the weight of h (F₀ + Fₛ) in the error.
    per_stage: np.ndarray  # bⱼ, Tⱼ(w₀), the stage's time cⱼ, and its weight in the error.


@functools.cache
def tableau(max_stages: int) -> Tableau:
    """Methods of 2 to `max_stages` stages, about 8% apart so that the table stays small."""
    count = 2 + int(np.log(max_stages / 2) / np.log(1.08))
    stages = np.unique(np.rint(np.geomspace(2, max_stages, count)).astype(np.int32))
    w0 = 1 + _DAMPING / stages**2
    T = np.zeros((max_stages + 1, 4, len(stages)))  # Tⱼ and three derivatives, at each w₀.
    T[0, 0], T[1, 0], T[1, 1] = 1, w0, 1
    for j in range(2, max_stages + 1):
        T[j] = 2 * w0 * T[j - 1] - T[j - 2]
        T[j, 1:] += 2 * np.arange(1, 4)[:, None] * T[j - 1, :3]
        T[j] *= j <= stages
    per_method, per_stage = np.zeros((len(stages), 3)), np.zeros((len(stages), max_stages + 1, 4))
    for row, s in enumerate(stages):
        value, first, second, third = T[: s + 1, :, row].T
        w1, b = first[s] / second[s], second[2:] / first[2:] ** 2
        b = np.concatenate([b[:1], b[:1], b])
        c = b * w1 * first
        weights, end_weight = _error_weights(c, b * w1**3 * third / 6)
        per_method[row] = _DAMPING / s**2, w1, end_weight
        per_stage[row, : s + 1] = np.stack([b, value, c, weights], axis=1)
    return Tableau(stages, (1 + w0) / per_method[:, 1], per_method, per_stage)


def _error_weights(c: np.ndarray, cubic: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights of the stages and of h (F₀ + Fₛ) that sum to the local error, (1/6 − cubicₛ) z³.

    The usual estimate, the defect in the trapezoidal rule, multiplies rounding errors by z and so
    forbids long steps in float32. With enough stages we use the smallest combination of stages
    alone, which averages rounding errors out. Its weights sum to 2, since a stiff component loses
    about a third of its size at each stage and so leaves an error of two thirds.
    """
    weights, error = np.zeros_like(c), 1 / 6 - cubic[-1]
    if len(c) <= _FEWEST_STAGES_TO_AVERAGE:
        scale = error / (1 / 4 - cubic[-1])
        weights[-1] = -scale
        return weights, scale / 2
    conditions = np.stack([np.ones_like(c), c, c**2, cubic])[:, 2:]
    weights[2:] = np.linalg.lstsq(conditions, np.array([2, 0, 0, error]))[0]
    return weights, 0.0
