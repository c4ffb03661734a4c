"""Block-sparse matrices and their products, on a native kernel or in portable JAX."""

from sheafops.sparse.kernels._native import backend

__all__ = ["backend"]
