"""The choice between the compiled inner loops and the portable ones."""

import os
from types import ModuleType

from sheafops.geometry.triangles import _native, _portable
from sheafops.sparse import backend


def is_compiled() -> bool:
    """Whether the loops over triangles are to run in the compiled library."""
    wanted = os.environ.get("SHEAFOPS_BACKEND", "").strip().lower()
    if wanted not in ("", "native", "jax"):
        backend()  # It explains the mistake. Otherwise it would start JAX for nothing.
    if wanted == "native" and _native.library() is None:
        raise ValueError(
            "SHEAFOPS_BACKEND is 'native', but the triangulator was not built or is out of date; "
            "reinstall sheafops with a C++17 compiler on the PATH, or unset the variable"
        )
    return wanted != "jax" and _native.library() is not None


def loops() -> ModuleType:
    """The module whose `corners`, `fit` and `select` are to run."""
    return _native if is_compiled() else _portable
