"""Linear algebra in JAX, for operators that can only be applied.

SciPy will not serve here: under `jit` it runs in a callback, which must not call back into JAX.
"""
