"""The error raised by every iterative solver."""


class ConvergenceError(ValueError, RuntimeError):
    """A solver did not reach an answer. The message names the likely cause and the remedy.

    Under `jax.jit` or `jax.vmap` the same message arrives as a runtime error from JAX.

    Examples:
        >>> import sheafops as so
        >>> issubclass(so.ConvergenceError, ValueError)
        True
    """
