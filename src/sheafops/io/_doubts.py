"""Warnings about a file that was read, but may mean something else."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DOUBTS: ContextVar[list[UserWarning]] = ContextVar("doubts")


class DegreesWarning(UserWarning):
    """A file says that it has degrees beside lengths, so distances in it mean nothing."""


class UnusedColumnWarning(UserWarning):
    """The named `columns` of a file were left out, and one of them may be a coordinate."""

    columns: tuple[str, ...] = ()


def doubt(warning: str | UserWarning) -> None:
    """Note a doubt about the file that is being read."""
    _DOUBTS.get().append(UserWarning(warning) if isinstance(warning, str) else warning)


@contextmanager
def doubts_reported(path: object) -> Iterator[None]:
    """Warn the reader's caller of each doubt, with the file's name, unless the reading fails."""
    doubts: list[UserWarning] = []
    token = _DOUBTS.set(doubts)
    try:
        yield
    finally:
        _DOUBTS.reset(token)
    for warning in doubts:
        warning.args = (f"in {str(path)!r}, {warning}",)
        warnings.warn(warning, stacklevel=4)
