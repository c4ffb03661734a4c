"""What point clouds and meshes have in common."""

import abc
import warnings
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from sheafops.geometry._arguments import Period, list_rows


class Domain(abc.ABC):
    """A shape that is known at the rows of `points`. Repeated rows count as one point."""

    points: Float[np.ndarray, "n D"]
    dim: int
    period: Period

    # The distinct point of each row, or None if they are the rows themselves.
    _copies: Int[np.ndarray, " n"] | None

    @cached_property
    def volumes(self) -> Float[np.ndarray, " n"]:
        """The length, area or volume that each row stands for. Copies share theirs equally."""
        return self._shared(self._point_volumes)

    @cached_property
    def num_components(self) -> int:
        """The number of parts between which no heat flows. An isolated point is one."""
        return int(self._parts.max()) + 1

    @property
    @abc.abstractmethod
    def _point_volumes(self) -> Float[np.ndarray, " u"]: ...

    @property
    @abc.abstractmethod
    def _parts(self) -> Int[np.ndarray, " u"]: ...

    def _shared(self, amounts: np.ndarray) -> np.ndarray:
        copies = self._copies
        return frozen(amounts if copies is None else (amounts / np.bincount(copies))[copies])

    def _warn_once(self, flags: np.ndarray, copies: np.ndarray | None, fault: str, so: str) -> None:
        """Report, once in its life, the flagged points, to which `copies` takes the rows."""
        if not flags.any() or "_warned" in vars(self):
            return
        vars(self)["_warned"] = True
        rows = np.flatnonzero(flags if copies is None else flags[copies])
        place = ", ".join(f"{x:.8g}" for x in self.points[rows[0], :4])
        place += ", …" if self.points.shape[1] > 4 else ""
        warnings.warn(
            f"{len(rows)} of {len(self)} points are {fault}: {list_rows(rows)}, "
            f"starting at ({place}). {so}",
            stacklevel=3,
        )

    def __len__(self) -> int:
        return len(self.points)

    def __setattr__(self, name: str, value: object) -> None:
        kind = type(self).__name__
        raise AttributeError(f"a {kind} is immutable; build a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; {name} cannot be deleted")

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict) -> Self:
        """It is immutable, and a pytree that holds it is known by its identity."""
        return self


def frozen(array: np.ndarray) -> np.ndarray:
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
    return array


def copies_of(domain: Domain) -> Int[np.ndarray, " n"] | None:
    """The distinct point of each row, or None if the points are the rows, in their order.

    Many scattered points are renumbered, so this may be a permutation.
    """
    return domain._copies


def has_repeats(domain: Domain) -> bool:
    return domain._copies is not None and int(domain._copies.max()) + 1 < len(domain)


def first_rows(copies: Int[np.ndarray, " n"]) -> Int[np.ndarray, " u"]:
    """The first row of each distinct point."""
    first = np.full(copies.max() + 1, len(copies), np.int32)
    np.minimum.at(first, copies, np.arange(len(copies), dtype=np.int32))
    return first


def components_of(domain: Domain) -> Int[np.ndarray, " n"]:
    """The connected component of each row, numbered from 0."""
    return domain._parts if domain._copies is None else domain._parts[domain._copies]
