"""The resolvent (I + σA)⁻¹ of a Jacobian A, factorised on the host.

Compiled code cannot hold a factorisation, so it holds a key, which is a hash of A's arrays, and the
latest factors wait here until the run ends.
"""

import collections
import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array, Float, UInt32

from sheafops.operators import Operator
from sheafops.operators.internal import Flat, unweighted
from sheafops.solvers._callback import on_host
from sheafops.solvers._system import System, precision_of
from sheafops.solvers.host._ldl import LDL, Singular
from sheafops.solvers.host._matrices import asymmetry, symmetrized

Key = UInt32[Array, " 2"]
Solve = Callable[[np.ndarray], np.ndarray]
Kept = TypeVar("Kept")

# Beyond the latest few items, only this many entries' worth of matrices and factors are kept.
_FEWEST_KEPT, _MOST_ENTRIES = 3, 2_000_000
_KEPT = collections.OrderedDict[tuple[bytes, float | None], tuple[object, int]]()
_LOCK = threading.RLock()


def jacobian_of(L: Operator, weights: Array | None, y: Flat) -> System:
    body = unweighted(L) if L.is_linear else _linearized(L, y)
    return System(body, weights, weights, None, precision_of((body, weights)))


@eqx.filter_jit
def _linearized(L: Operator, y: Flat) -> Operator:
    return unweighted(L.jacobian(y))


class Generator:
    """A Jacobian's matrix in orthonormal coordinates, which are `scale` times the values."""

    def __init__(self, system: System) -> None:
        assembled = system.assemble()
        self.scale = assembled.source
        self.symmetric = asymmetry(assembled.matrix) <= 16 * assembled.precision
        # One triangle alone would leak heat at the rate of its rounding; the mean of both does not.
        self.matrix = symmetrized(assembled.matrix) if self.symmetric else assembled.matrix
        # Rounding could have made an eigenvalue of this size out of zero.
        rates = np.average(np.abs(self.matrix.diagonal()), weights=self.scale[:, 0] ** 2)
        self.zero = float(rates) * max(2e-15, assembled.precision**2)

    def resolvent(self, sigma: float, transposed: bool = False) -> Solve:
        """(I + σA)⁻¹ in orthonormal coordinates. It gives NaN if there is none."""
        if self.symmetric:
            with contextlib.suppress(Singular):
                factors = LDL(self.matrix, 1 / sigma)
                return lambda b: factors.solve(b / sigma)
        whole = scipy.sparse.eye_array(len(self.scale)) + sigma * self.matrix
        try:
            return scipy.sparse.linalg.splu((whole.T if transposed else whole).tocsc()).solve
        except RuntimeError:
            return lambda b: np.full_like(b, np.nan)


def generator_of(system: System) -> Generator | None:
    """None if the Jacobian is not finite."""
    return _generator(_hash(system), system)


def forget() -> None:
    with _LOCK:
        _KEPT.clear()


def register(system: System) -> Key:
    """The key for `precondition`. It serves until other Jacobians take this one's place."""

    def run(system: System) -> np.ndarray:
        _generator(key := _hash(system), system)
        return np.frombuffer(key, np.uint32)

    return on_host(run, jax.ShapeDtypeStruct((2,), np.uint32), system)


def holds(key: Key) -> Array:
    def run(key: Array) -> np.bool_:
        return np.bool_(_generator(np.asarray(key).tobytes(), None) is not None)

    return jax.pure_callback(run, jax.ShapeDtypeStruct((), bool), key, vmap_method="sequential")


def precondition(key: Key, sigma: Float[Array, ""], b: Flat) -> Flat:
    """(I + σA)⁻¹ b, or NaN if A has been forgotten."""

    def run(key: Array, sigma: Array, b: Array) -> np.ndarray:
        name = np.asarray(key).tobytes()
        return _solve(name, _generator(name, None), float(sigma), np.asarray(b)).astype(b.dtype)

    return jax.pure_callback(run, b, key, sigma, b, vmap_method="sequential")


def solve(system: System, sigma: Float[Array, ""], b: Flat, transposed: bool) -> Flat:
    """(I + σA)⁻¹ b, or the same with Aᵀ."""

    def run(system: System, sigma: np.ndarray, b: np.ndarray) -> np.ndarray:
        if sigma == 0 or not b.any():
            return b
        key = _hash(system)
        return _solve(key, _generator(key, system), float(sigma), b, transposed)

    return on_host(run, jax.ShapeDtypeStruct(b.shape, b.dtype), system, sigma, b)


def released(status: Array) -> Array:
    """`status`, once the factors have been dropped."""

    def run(status: Array) -> Array:
        forget()
        return status

    return jax.pure_callback(run, jnp.asarray(status), status, vmap_method="expand_dims")


def _solve(
    key: bytes, A: Generator | None, sigma: float, b: np.ndarray, transposed: bool = False
) -> np.ndarray:
    if A is None:
        return np.full_like(b, np.nan)
    flipped = transposed and not A.symmetric
    make = functools.partial(A.resolvent, sigma, flipped)
    resolvent = _recall((key, -sigma if flipped else sigma), make, lambda _: A.matrix.nnz)
    scale = 1 / A.scale if transposed else A.scale
    with np.errstate(all="ignore"):
        return resolvent(scale * b) / scale


def _generator(key: bytes, system: System | None) -> Generator | None:
    def make() -> Generator:
        if system is None or not all(np.isfinite(a).all() for a in _arrays(system)):
            raise Singular
        return Generator(system)

    with contextlib.suppress(Singular):
        return _recall((key, None), make, lambda A: A.matrix.nnz)


def _recall(
    name: tuple[bytes, float | None], make: Callable[[], Kept], size: Callable[[Kept], int]
) -> Kept:
    with _LOCK:
        if name not in _KEPT:
            _KEPT[name] = (item := make()), max(size(item), 10_000)
            while len(_KEPT) > _FEWEST_KEPT and sum(n for _, n in _KEPT.values()) > _MOST_ENTRIES:
                _KEPT.popitem(last=False)
        _KEPT.move_to_end(name)
        return _KEPT[name][0]  # pyright: ignore[reportReturnType]


def _arrays(system: System) -> list[np.ndarray]:
    return [np.ascontiguousarray(a) for a in jax.tree.leaves(system) if eqx.is_array(a)]


def _hash(system: System) -> bytes:
    others = eqx.filter(system, eqx.is_array, inverse=True)
    form = hash((jax.tree.structure(system), *map(repr, jax.tree.leaves(others))))
    digest = hashlib.sha1(str(form).encode(), usedforsecurity=False)
    for array in _arrays(system):
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.digest()[:8]
