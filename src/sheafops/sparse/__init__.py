"""Block-sparse matrices and their products, on a native kernel or in portable JAX."""

from sheafops.sparse._native import backend

__all__ = ["backend"]
