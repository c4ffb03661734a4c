"""Paths, and errors that say which file or which part of it is at fault."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class _MissingFileError(FileNotFoundError, ValueError):
    """A missing file: what Python would raise, and a `ValueError` like all bad input."""


def as_path(path: str | os.PathLike[str]) -> Path:
    """A path, with `~` expanded."""
    try:
        return Path(os.path.expanduser(os.fsdecode(path)))  # noqa: PTH111 (never raises)
    except TypeError:
        raise ValueError(f"path must be a str or a Path, not {type(path).__name__}") from None


@contextmanager
def failures_named(prefix: str) -> Iterator[None]:
    """Turn a failure to open or understand a file into a ValueError that starts with `prefix`."""
    try:
        yield
    except FileNotFoundError:
        raise _MissingFileError(f"{prefix} there is no such file; check the path") from None
    except OSError as error:
        cause = error.strerror or error
        raise ValueError(f"{prefix} {cause}; check the path and its permissions") from None
    except MemoryError:
        raise ValueError(f"{prefix} it does not fit in memory; take a part of it first") from None
    except ValueError as error:
        raise ValueError(f"{prefix} {error}") from None


def truncated(cause: str) -> ValueError:
    return ValueError(f"{cause}; the file is truncated or damaged, so export it again")
