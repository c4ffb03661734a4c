"""The .npz layout of a graph."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_REQUIRED = ("node_features", "node_labels", "edges")
_MASKS = ("train_masks", "val_masks", "test_masks")


class Contents(NamedTuple):
    """What a layout holds. Each of the three masks has a row for each split."""

    features: Any
    labels: np.ndarray
    edges: np.ndarray
    masks: list[np.ndarray] | None


def read_npz(path: Path) -> Contents:
    singular = [name.removesuffix("s") for name in _MASKS]
    arrays = load_arrays(path, [*_REQUIRED, *_MASKS, *singular])
    features, labels, edges = pick(arrays, _REQUIRED, path)
    if features.ndim != 2:
        raise ValueError(f"node_features must have shape (nodes, features), not {features.shape}")
    if len(arrays) == len(_REQUIRED):
        return Contents(features, labels, edges, None)
    masks = pick(arrays, _MASKS if arrays.keys() & _MASKS else singular, path)
    return Contents(features, labels, edges, [_by_split(mask, len(features)) for mask in masks])


def load_arrays(path: Path, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Those of the named arrays that an archive holds."""
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: np.asarray(archive[name]) for name in names if name in archive}
        except MemoryError:
            raise
        except Exception as error:  # The readers of zip, zlib and NPY each raise several kinds.
            raise ValueError(
                f"{path.name} is damaged, holds pickled objects or is no .npz archive; "
                "write arrays of numbers with numpy.savez"
            ) from error
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} in {path.name} holds {array.dtype}; store real numbers")
    return arrays


def pick(arrays: dict[str, np.ndarray], names: Sequence[str], path: Path) -> list[np.ndarray]:
    if missing := [name for name in names if name not in arrays]:
        raise ValueError(f"{path.name} has no array {missing[0]}; it needs {', '.join(names)}")
    return [arrays[name] for name in names]


def _by_split(mask: np.ndarray, nodes: int) -> np.ndarray:
    """PyTorch Geometric keeps a column for each split."""
    mask = np.atleast_2d(mask)
    return mask.T if mask.shape[1] != nodes and len(mask) == nodes else mask
