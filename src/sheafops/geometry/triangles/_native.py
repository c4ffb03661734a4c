"""The compiled inner loops. `_portable` says what each one computes."""

import ctypes
import functools
from importlib import resources

import numpy as np

_VERSION = 3


@functools.cache
def library() -> ctypes.CDLL | None:
    """The library, or None if it was not built, or was built from other sources."""
    try:
        loaded = ctypes.CDLL(str(resources.files("sheafops.geometry.triangles") / "_triangles.so"))
        return loaded if loaded.sheafops_triangles_version() == _VERSION else None
    except (AttributeError, OSError):
        return None


def call_compiled(name: str, sizes: tuple[int, ...], *arrays: np.ndarray) -> int:
    """Call a function of sizes and then arrays. Other threads run meanwhile."""
    function = getattr(library(), f"sheafops_{name}")
    packed = [np.ascontiguousarray(array) for array in arrays]
    return function(*map(ctypes.c_int64, sizes), *(ctypes.c_void_p(a.ctypes.data) for a in packed))


class Tree:
    """A k-d tree of points with up to three coordinates."""

    def __init__(self, points: np.ndarray) -> None:
        n, self._ambient = points.shape
        self._points = np.pad(points, [(0, 0), (0, 3 - self._ambient)])
        self._sites = np.empty(n, [("point", np.float64, 3), ("row", np.int64)])
        self._sites["point"], self._sites["row"] = self._points, np.arange(n)
        # Leaves hold at least 8 points, so the nodes above them are numbered below n / 8.
        self._splits = np.empty(n // 8 + 2, [("at", np.float64), ("axis", np.int64)])
        call_compiled("tree", (n,), self._sites, self._splits)
        self.rows = self._sites["row"].copy()

    def nearest(self, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of the k nearest other points, the offsets to them, and their squares."""
        shape = len(rows), k
        others, offsets, squares = np.empty(shape, np.int64), np.empty((*shape, 3)), np.empty(shape)
        inputs = self._sites, self._splits, self._points.take(rows, axis=0)
        call_compiled("nearest", (*shape, len(self.rows)), *inputs, others, offsets, squares)
        return others, offsets[..., : self._ambient], squares


def corners(
    offsets: np.ndarray, squares: np.ndarray, shifts: np.ndarray, rims: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, k = squares.shape
    found = np.empty((2 * count * (k + 5), 4), np.int32)
    reach, steepness = np.empty((2, count))
    size = call_compiled(
        "corners", (count, k), offsets, squares, shifts, rims, found, reach, steepness
    )
    return found[:size], reach, steepness


def fit(offsets: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shares, roundness = np.empty(squares.shape), np.empty(len(squares))
    call_compiled("fit", squares.shape, offsets, squares, shares, roundness)
    return shares, roundness


def select(faces: np.ndarray, edges: np.ndarray, wings: np.ndarray, sure: int) -> np.ndarray:
    taken = np.empty(len(faces), bool)
    sizes = len(faces), sure, faces.max(initial=0) + 1, edges.max(initial=0) + 1, wings.shape[2]
    call_compiled("select", sizes, faces.astype(np.int32), edges.astype(np.int32), wings, taken)
    return taken
