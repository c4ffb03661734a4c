"""The .npz layout of a graph, and the archives of splits that stand beside a text graph."""

import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sheafops.io._doubts import doubt
from sheafops.io._exact import without_rounding
from sheafops.io.graphs._splits import part_of, read_splits, suggests_split
from sheafops.io.points._columns import listing

_REQUIRED = ("node_features", "node_labels", "edges")
_DESCRIPTIVE = re.compile(
    r"(?:\w+_)?(?:names?|description|version|licen[cs]e|citation|url|seed)"
    r"|(?:n|num)_(?:nodes|edges|classes|features|splits)|allow_pickle"
)
_DATA_SUFFIXES = ("", ".npz", ".npy", ".txt", ".csv", ".tsv", ".json", ".pt", ".pkl", ".index")


class Contents(NamedTuple):
    """What a layout holds. Each of the three masks has a row for each split."""

    features: np.ndarray | scipy.sparse.csr_array
    labels: np.ndarray
    edges: np.ndarray
    masks: list[np.ndarray] | None


def read_npz(path: Path) -> Contents:
    """The graph in an archive."""
    arrays = _load(path, _REQUIRED)
    features, labels, edges = (arrays[name] for name in _REQUIRED)
    if features.ndim != 2 or not features.size:
        raise ValueError(f"node_features must have shape (nodes, features), not {features.shape}")
    if len(features) != labels.size == features.shape[1]:
        raise ValueError(
            f"node_features has shape {features.shape} but there are {labels.size} labels; "
            "it is probably transposed, so store a row for each node"
        )
    if features.dtype.kind in "iu":
        without_rounding(np.array([features.min(), features.max()]))
    if not edges.size:
        doubt("the array edges is empty, so no two nodes are joined")
    masks = read_splits(arrays, len(features), path.name)
    if masks is None:
        beside = sorted(path.parent.iterdir())
        _doubt_unread([file for file in beside if file.name.startswith(f"{path.stem}_split")])
    return Contents(features, labels, edges, masks)


def read_split_files(folder: Path, nodes: int) -> list[np.ndarray] | None:
    """The masks from the archives in a folder, in the order of the numbers that end their names."""
    files = sorted(file for file in folder.iterdir() if not file.name.startswith("."))
    archives = [file for file in files if _holds_splits(file)]
    _doubt_unread([file for file in files if file not in archives and suggests_split(file.stem)])
    stems = {file: file.stem.rstrip("0123456789") for file in archives}
    if len(set(stems.values())) > 1:
        other = next(file for file in archives if stems[file] != stems[archives[0]])
        raise ValueError(
            f"it mixes the splits {archives[0].name} and {other.name}; keep one family"
        )
    numbered = sorted((int(file.stem.removeprefix(stems[file]) or 0), file) for file in archives)
    if numbered and numbered[-1][0] - numbered[0][0] >= len(numbered):
        doubt(f"the split files skip a number, so there are only {len(numbered)}; restore the rest")
    splits = []
    for _, file in numbered:
        if (masks := read_splits(_load(file, ()), nodes, file.name)) is None:
            raise ValueError(
                f"{file.name} has no array train_mask; it needs val_ and test_mask too"
            )
        splits.append(masks)
    return [np.concatenate(masks) for masks in zip(*splits, strict=True)] or None


def _holds_splits(file: Path) -> bool:
    if file.suffix.lower() != ".npz":
        return False
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        if any(part_of(name.removesuffix(".npy")) for name in archive.namelist()):
            return True
    return "split" in file.name.lower()


def _doubt_unread(files: list[Path]) -> None:
    if names := [file.name for file in files if file.suffix.lower() in _DATA_SUFFIXES]:
        doubt(
            f"{listing(names)} may hold splits, but is not read; store splits as train_mask, "
            "val_mask and test_mask in the graph's archive, or in a text graph's split_0.npz"
        )


def _load(path: Path, required: Sequence[str]) -> dict[str, np.ndarray]:
    """The required arrays of an archive and its splits. No other array passes unremarked."""
    with path.open("rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
        except Exception as error:  # The reader of zip files raises several kinds.
            state = "damaged or no .npz archive" if path.stat().st_size else "empty"
            raise ValueError(f"{path.name} is {state}; write it with numpy.savez") from error
        with archive:
            names = list(archive)
            if missing := [name for name in required if name not in names]:
                raise ValueError(
                    f"{path.name} has no array {missing[0]}; it needs {', '.join(required)}, "
                    f"and holds {listing(names) or 'nothing'}"
                )
            used = [name for name in names if name in required or part_of(name)]
            arrays = {name: _array(archive, name, path.name) for name in used}
    unused = [name for name in names if name not in used and not _DESCRIPTIVE.fullmatch(name)]
    complete = len({part_of(name) for name in used} - {None}) == 3
    if not complete and (suspects := list(filter(suggests_split, unused))):
        raise ValueError(
            f"{listing(suspects)} in {path.name} may hold splits, under a name that is not known; "
            "call them train_masks, val_masks and test_masks, or train_idx, val_idx and test_idx"
        )
    if unused:
        doubt(f"{listing(unused)} in {path.name} is not used; remove it if that is as intended")
    return arrays


def _array(archive: np.lib.npyio.NpzFile, name: str, file: str) -> np.ndarray:
    try:
        array = np.asarray(archive[name])
    except MemoryError:
        raise
    except Exception as error:  # The readers of zip, zlib and NPY each raise several kinds.
        if "allow_pickle" not in str(error):
            raise ValueError(f"{name} in {file} is damaged; write it again") from error
        raise ValueError(
            f"{name} in {file} holds pickled objects, such as a sparse matrix, a dict or rows of "
            "unequal length; store a dense array of numbers"
        ) from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} in {file} holds {array.dtype}; store real numbers")
    return array
