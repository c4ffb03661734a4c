"""The splits of a graph, as masks or node indices under any of their usual names."""

import re
from difflib import get_close_matches

import numpy as np
from jaxtyping import Shaped

from sheafops.io.text._cells import letters

_PARTS = {
    "train": ("train", "training", "trn", "tr"),
    "val": ("val", "valid", "validation", "validate", "dev", "va"),
    "test": ("test", "testing", "tst", "te"),
}
_MASK = "masks?|is"
_INDEX = "idxs?|ix|inds?|index|indexes|indices|ids?|nodes?|nids?"
_FORM = rf"(?:{_MASK}|{_INDEX}|sets?|splits?)*"
_NAMES = {part: re.compile(f"{_FORM}(?:{'|'.join(w)}){_FORM}") for part, w in _PARTS.items()}
_HINTS = ("train", "training", "valid", "validation", "test", "split", "mask", "fold", "holdout")


def part_of(name: str) -> str | None:
    """Which of train, val and test an array of this name lists, if any."""
    return next((part for part, form in _NAMES.items() if form.fullmatch(letters(name))), None)


def suggests_split(name: str) -> bool:
    """Whether a name, perhaps misspelt, has to do with splits."""
    words = re.findall(r"[a-z]+", name.lower())
    return any(part_of(word) or get_close_matches(word, _HINTS, 1, 0.8) for word in words)


def read_splits(arrays: dict[str, np.ndarray], nodes: int, file: str) -> list[np.ndarray] | None:
    """The masks for training, validation and test, each with a row for each split."""
    found: dict[str, tuple[str, np.ndarray]] = {}
    for name, array in arrays.items():
        if part := part_of(name):
            mask = _as_mask(array, nodes, name, file)
            other, earlier = found.setdefault(part, (name, mask))
            if not np.array_equal(mask, earlier):
                raise ValueError(f"{other} and {name} in {file} disagree; keep one of them")
    if not found:
        return None
    for missing in (part for part in _PARTS if part not in found):
        part, (name, _) = next(iter(found.items()))
        wanted = name.replace(part, missing) if part in name else f"{missing}_masks"
        raise ValueError(f"{file} has {name} but no array {wanted}; a split needs all three parts")
    masks = [found[part][1] for part in _PARTS]
    count = max(map(len, masks))
    if any(len(mask) not in (1, count) for mask in masks):
        sizes = ", ".join(f"{name} has {len(mask)}" for name, mask in found.values())
        raise ValueError(f"the parts in {file} differ in their number of splits: {sizes}")
    # One test set may serve all the splits.
    return [np.broadcast_to(mask, (count, nodes)) for mask in masks]


def _as_mask(array: np.ndarray, nodes: int, name: str, file: str) -> Shaped[np.ndarray, "s nodes"]:
    if array.ndim > 2 or not array.size:
        raise ValueError(f"{name} in {file} has shape {array.shape}; give a row for each split")
    rows = np.atleast_2d(array)
    binary = np.isin(rows, (0, 1)).all()
    if rows.dtype.kind == "b" or "mask" in name.lower() or (binary and nodes in rows.shape):
        if not binary:
            raise ValueError(
                f"{name} in {file} must hold only 1 and 0; if it lists node indices, "
                f"call it {part_of(name)}_idx"
            )
        if nodes not in rows.shape:
            raise ValueError(f"{name} in {file} needs one entry for each of the {nodes} nodes")
        # PyTorch Geometric keeps a column for each split.
        return (rows if rows.shape[1] == nodes else rows.T).astype(bool)
    rows = rows.T if rows.shape[1] == 1 else rows
    for index in rows[~((rows >= 0) & (rows < nodes) & (rows == np.round(rows)))][:1]:
        raise ValueError(f"{name} in {file} lists node {index}; number them from 0 to {nodes - 1}")
    mask = np.zeros((len(rows), nodes), bool)
    np.put_along_axis(mask, rows.astype(np.intp), True, axis=1)
    if mask.sum() < rows.size:
        raise ValueError(f"{name} in {file} lists a node twice; give node indices or a 0/1 mask")
    return mask
