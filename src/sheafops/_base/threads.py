"""Spreading host work over threads. NumPy and SciPy release the GIL, so threads suffice."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

_MAX_THREADS = 8
_BLAS = threading.Lock()


def in_parallel(work: Callable[[Chunk], Result], chunks: Iterable[Chunk]) -> list[Result]:
    """The result of `work` on every chunk."""
    chunks = list(chunks)
    if len(chunks) < 2:
        return [work(chunk) for chunk in chunks]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
        return list(pool.map(work, chunks))


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a @ b` for stacks of tiny matrices, in one thread at a time.

    OpenBLAS takes a lock for each matrix, and threads that compete for it run four times slower.
    """
    with _BLAS:
        return a @ b


def slices(length: int, step: int = 1 << 17) -> list[slice]:
    """A range cut into chunks, by default of a size whose temporaries stay in the cache."""
    return [slice(start, start + step) for start in range(0, length, step)]
