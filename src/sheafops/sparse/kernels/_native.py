"""Loading and calling the compiled kernels."""

import ctypes
import functools
import os
from collections.abc import Sequence
from importlib import resources
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array


@functools.cache
def _load() -> bool:
    library_file = resources.files("sheafops.sparse") / "_kernels.so"
    try:
        library = ctypes.CDLL(str(library_file))
        jax.devices("cpu")  # Once the runtime is up, it rejects an unusable kernel right here.
        for name in ("sheafops_product", "sheafops_outer", "sheafops_pair", "sheafops_group"):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    except (AttributeError, OSError, RuntimeError):
        return False
    return True


def backend() -> Literal["native", "jax"]:
    """Which code runs block-sparse products on the CPU.

    It is `"native"` where the C++ kernel was built at install, and `"jax"` otherwise. Set the
    environment variable `SHEAFOPS_BACKEND` to `jax` to force the portable path, or to `native` to
    make a missing kernel an error. GPUs and TPUs always take the portable path.

    Examples:
        >>> import sheafops as so
        >>> so.sparse.backend() in ("native", "jax")
        True
    """
    wanted = os.environ.get("SHEAFOPS_BACKEND", "").strip().lower()
    if wanted not in ("", "native", "jax"):
        raise ValueError(
            f"SHEAFOPS_BACKEND is {wanted!r}; set it to 'native' or 'jax', or unset it"
        )
    if wanted != "jax" and _load():
        return "native"
    if wanted == "native":
        raise ValueError(
            "SHEAFOPS_BACKEND is 'native', but the kernel was not built or does not load; "
            "reinstall sheafops with a C++17 compiler on the PATH, or unset the variable"
        )
    return "jax"


def call(
    kernel: str, shape: tuple[int, ...], rows: Sequence[Array], a: Array, x: Array, centred: bool
) -> Array:
    """Run the kernel `"product"` or `"outer"`, on rows given as their offsets and columns."""
    p, q, channels = map(np.int64, (a.shape[1], *x.shape[1:]))
    # XLA copies an input to give an axis of length 1 its layout. A divergence keeps that copy: it
    # joins the loop that computes x, which then finds all coordinates in one pass, not one each.
    arrays, result = [a.squeeze(), x if p < q else x.squeeze()], shape
    if channels > 1:  # A network's dense steps take a node's values as one row, and so loop faster.
        arrays[1] = x.reshape(len(x), -1)
        if kernel == "product":
            result = shape[0], shape[1] * shape[2]
        else:
            arrays[0] = a.reshape(len(a), -1)
    squeezed = jax.ShapeDtypeStruct([size for size in result if size != 1], x.dtype)
    run = jax.ffi.ffi_call(f"sheafops_{kernel}", squeezed)
    return run(*rows, *arrays, p=p, q=q, channels=channels, centred=centred).reshape(shape)
