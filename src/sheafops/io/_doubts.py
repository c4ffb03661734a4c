"""Warnings about a file that was read, but may mean something else."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from sheafops.io._files import as_path, failures_named

_DOUBTS: ContextVar[list[UserWarning]] = ContextVar("doubts")


class DegreesWarning(UserWarning):
    """A file says that its coordinates are degrees, so distances in it are not lengths."""


class UnusedColumnWarning(UserWarning):
    """The named `columns` of a file were left out, and one of them may be a coordinate."""

    columns: tuple[str, ...] = ()


def doubt(warning: str | UserWarning) -> None:
    """Note a doubt about the file that is being read."""
    if str(warning) not in map(str, _DOUBTS.get()):
        _DOUBTS.get().append(UserWarning(warning) if isinstance(warning, str) else warning)


@contextmanager
def doubts_held() -> Iterator[list[UserWarning]]:
    """Collect the doubts, and report none."""
    token = _DOUBTS.set([])
    try:
        yield _DOUBTS.get()
    finally:
        _DOUBTS.reset(token)


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Name the file in any error. If there is none, warn the reader's caller of each doubt."""
    file, prefix = as_path(path), f"cannot read {str(path)!r}:"
    with failures_named(prefix), np.errstate(all="ignore"), doubts_held() as doubts:
        yield file
    for warning in doubts:
        warning.args = (f"in {str(path)!r}, {warning}",)
        warnings.warn(warning, stacklevel=4)
