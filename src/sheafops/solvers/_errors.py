"""The error raised by every iterative solver."""


class ConvergenceError(ValueError, RuntimeError):
    """A solver did not reach an answer. The message names the likely cause and the remedy.

    Under `jax.jit` the same message arrives in an error from JAX, as the program runs.

    Examples:
        >>> import sheafops as so
        >>> issubclass(so.ConvergenceError, ValueError)
        True
    """
