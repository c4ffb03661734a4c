"""Writing a file so that an interruption leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from sheafops.io._files import as_path


class _WriteError(OSError, ValueError):
    """The system refused a write: still an `OSError`, and a `ValueError` like all bad input."""


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` if, and only if, the block ends without error.

    A symbolic link is followed. A replaced file keeps its permissions; a new one gets the usual.

    Raises:
        ValueError: If the file cannot be written. The error is an `OSError` too.
    """
    target = Path(os.path.realpath(as_path(path)))
    temporary = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        _check_target(target)
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        cause = error.strerror or error
        raise _WriteError(f"cannot write {str(path)!r}: {cause}; choose another path") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _check_target(target: Path) -> None:
    if not target.parent.is_dir():
        raise OSError("its folder does not exist")
    if target.exists() and not target.is_file():
        raise OSError("it is a directory or a device")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("it is read-only")
