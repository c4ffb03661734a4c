"""The tags that tell apart the spaces of sheaves of the same form."""

import zlib

import jax
import numpy as np
from jaxtyping import ArrayLike

from sheafops._base.host import is_concrete

# Long arrays are sampled: a tag catches mix-ups, and no result depends on it.
_SAMPLE = 100_003


def checksum(parent: ArrayLike, *arrays: object) -> np.ndarray:
    """A nonzero tag for these arrays and the `parent` tag, or zero if any of them is unknown."""
    if not is_concrete(parent, arrays) or not np.all(parent):
        return np.zeros((), np.uint32)
    value = zlib.crc32(np.asarray(parent, np.uint32).tobytes())
    for leaf in jax.tree.leaves(arrays):
        flat = np.asarray(leaf).ravel()
        sample = flat[:: (len(flat) // _SAMPLE) | 1]
        single = np.complex64 if np.iscomplexobj(sample) else np.float32
        value = zlib.crc32(sample.astype(single).tobytes(), value)
    return np.asarray(value or 1, np.uint32)
