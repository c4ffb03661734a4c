"""The choice between the compiled inner loops and the portable ones."""

import os
from types import ModuleType

from sheafops.geometry.triangles import _native, _portable
from sheafops.sparse import backend


def loops() -> ModuleType:
    """The module whose `corners`, `fit` and `select` are to run."""
    wanted = os.environ.get("SHEAFOPS_BACKEND", "").strip().lower()
    if wanted not in ("", "native", "jax"):
        backend()  # It explains the mistake. Otherwise it would start JAX for nothing.
    if wanted != "jax" and _native.library() is not None:
        return _native
    if wanted == "native":
        raise ValueError(
            "SHEAFOPS_BACKEND is 'native', but the triangulator was not built or is out of date; "
            "reinstall sheafops with a C++17 compiler on the PATH, or unset the variable"
        )
    return _portable
