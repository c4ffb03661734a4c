"""Cellular sheaves, composable sheaf Laplacians and sheaf neural networks in JAX.

Names are imported on first use, so that the command line can start without JAX.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sheafops import finsler as finsler
    from sheafops import io as io
    from sheafops import nn as nn
    from sheafops import plot as plot
    from sheafops import sparse as sparse
    from sheafops.analysis import *  # noqa: F403
    from sheafops.io.store._store import load as load
    from sheafops.io.store._store import save as save
    from sheafops.operators import *  # noqa: F403
    from sheafops.sheaves import *  # noqa: F403
    from sheafops.solvers import *  # noqa: F403
    from sheafops.topology import *  # noqa: F403

_SUBPACKAGES = ("finsler", "io", "nn", "plot", "sparse")
_SOURCES = ("operators", "topology", "sheaves", "solvers", "analysis")


def _exports() -> dict[str, object]:
    modules = [importlib.import_module(f"sheafops.{source}") for source in _SOURCES]
    return {name: getattr(module, name) for module in modules for name in module.__all__}


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"sheafops.{name}")
        if name in ("save", "load"):
            return getattr(importlib.import_module("sheafops.io.store._store"), name)
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("sheafops")
        if name == "__all__":
            return sorted([*_exports(), "load", "save", *_SUBPACKAGES])
        if not name.startswith("_") and name not in ("cli", "geometry", *_SOURCES):
            globals().update(_exports())
        if name not in globals():
            raise AttributeError(f"module 'sheafops' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
