"""exp(−tA) y on the host, from the Krylov space of the resolvent (I + σA)⁻¹.

One factorisation and about twenty solves serve a range of times, however large A is. The method is
that of van den Eshof and Hochbruck, "Preconditioning Lanczos approximations to the matrix
exponential" (2006).
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from sheafops.solvers._system import System
from sheafops.solvers.time._problem import NOT_FINITE, OK, OUT_OF_STEPS
from sheafops.solvers.time._progress import new_bar
from sheafops.solvers.time._resolvent import Generator, Solve, forget, generator_of

_WIDEST_RANGE = 30  # The ratio of the times that one factorisation serves.
_MOST_SOLVES, _SOLVES_PER_STEP = 80, 2


def exponentiate(
    system: System,
    y: Float[np.ndarray, "size channels"],
    times: Float[np.ndarray, " times"],
    rtol: np.ndarray,
    atol: np.ndarray,
    *,
    max_steps: int,
    progress: bool,
    largest: float,
) -> tuple[Float[np.ndarray, "times size channels"], int]:
    """The solution at each of the ascending times, and a status. None may pass `largest`."""
    A, ys = generator_of(system), np.repeat(y[None], len(times), axis=0)
    forget()
    if A is None:
        return ys, NOT_FINITE
    errors = atol + 1e-8 * rtol * np.abs(y).max(axis=0)
    now, longest, steps = 0.0, np.inf, 0
    with new_bar(disable=not progress) as bar, np.errstate(all="ignore"):
        while now < times[-1]:
            first = np.searchsorted(times, now, "right")
            limit = min(_WIDEST_RANGE * (times[first] - now), longest)
            stops = times[first:][times[first:] - now <= limit]
            wanted = stops if len(stops) else np.array([now + longest])
            found, taken = _advance(A, y, wanted - now, float(rtol), errors)
            if (steps := steps + taken) > max_steps:
                return ys, OUT_OF_STEPS
            if found is None:  # The flow grows or oscillates, and must be taken in parts.
                longest = (wanted[-1] - now) / 4
                continue
            if not np.abs(found).max() <= largest:
                return ys, NOT_FINITE
            ys[first : first + len(stops)] = found[: len(stops)]
            bar.update((wanted[-1] - now) / times[-1])
            now, y, longest, steps = (
                wanted[-1],
                found[-1],
                1.5 * longest,
                0 if len(stops) else steps,
            )
    return ys, OK


def _advance(
    A: Generator, y: np.ndarray, spans: np.ndarray, rtol: float, errors: np.ndarray
) -> tuple[np.ndarray | None, int]:
    """The solution after each span, if every channel converges, and the steps that it took."""
    sigma = min(np.sqrt(spans[0] * spans[-1]) / 10, 1e-6 / A.zero if A.zero else np.inf)
    resolvent, found, most = A.resolvent(sigma), [], 0
    for column, atol in zip(y.T, errors, strict=True):
        values, solves = _arnoldi(A, resolvent, sigma, column, spans, rtol, atol)
        most = max(most, -(-solves // _SOLVES_PER_STEP))
        if values is None:
            return None, most
        found.append(values)
    return np.stack(found, axis=-1), most


def _arnoldi(
    A: Generator,
    resolvent: Solve,
    sigma: float,
    y: np.ndarray,
    spans: np.ndarray,
    rtol: float,
    atol: float,
) -> tuple[np.ndarray | None, int]:
    scale, size = A.scale[:, 0], np.abs(y).max()
    if size == 0:
        return np.zeros((len(spans), len(y))), 0
    # Pages of the basis that are never written take no memory.
    basis, H = np.empty((_MOST_SOLVES + 1, len(y))), np.zeros((_MOST_SOLVES + 1, _MOST_SOLVES))
    length = size * _length(scale * y / size)
    basis[0], earlier = scale * y / length, np.zeros((len(spans), _MOST_SOLVES))
    for k in range(1, _MOST_SOLVES + 1):
        w = resolvent(basis[k - 1])
        before = _length(w)
        for rows in (slice(max(k - 2, 0) * A.symmetric, k), slice(k)):
            H[rows, k - 1] += (parts := np.einsum("kn,n->k", basis[rows], w))
            w -= np.einsum("k,kn->n", parts, basis[rows])
        H[k, k - 1] = _length(w)
        if not np.isfinite(H[k, k - 1]):
            return None, k
        is_exact = H[k, k - 1] <= 1e-14 * before
        basis[k] = w / H[k, k - 1]
        if not is_exact and (k % _SOLVES_PER_STEP or k < 6):
            continue
        coefficients = length * _small_exponential(A, H[:k, :k], sigma, spans)
        change, earlier[:, :k] = coefficients - earlier[:, :k], coefficients
        norms = np.linalg.norm(coefficients, axis=1), np.linalg.norm(change, axis=1)
        if is_exact or np.all(norms[1] <= 20 * rtol * norms[0] + atol * _length(scale)):
            values, change = np.einsum("atk,kn->atn", [coefficients, change], basis[:k]) / scale
            sizes = np.abs(values).max(axis=1)
            # The signal is what varies, and no more than has moved: a background hides nothing.
            signal = np.minimum(np.ptp(values, axis=1), np.abs(values - y).max(axis=1))
            allowed = atol + 10 * rtol * np.minimum(signal, sizes) + max(rtol / 100, 1e-13) * sizes
            if is_exact or np.all(np.abs(change).max(axis=1) <= allowed):
                return values, k
    return None, _MOST_SOLVES


def _length(v: np.ndarray) -> float:
    """By `einsum`, as above: between solves, waking BLAS's threads costs more than they save."""
    return np.einsum("n,n->", v, v) ** 0.5


def _small_exponential(A: Generator, H: np.ndarray, sigma: float, spans: np.ndarray) -> np.ndarray:
    """The first column of exp(−t (H⁻¹ − I) / σ), for each span t."""
    if not A.symmetric:
        rates = (np.linalg.pinv(H, 0) - np.eye(len(H))) / sigma
        return scipy.linalg.expm(-spans[:, None, None] * rates)[:, :, 0]
    values, vectors = np.linalg.eigh(H)
    rates = (1 / np.where(np.abs(values) < 1e-12, 1e-12, values) - 1) / sigma
    rates[np.abs(rates) <= A.zero + 1e-14 / sigma] = 0
    return np.exp(-spans[:, None] * rates) * vectors[0] @ vectors.T
