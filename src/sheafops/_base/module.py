"""The base class of the library's pytrees."""

import equinox as eqx


class Module(eqx.Module):
    """An equinox module whose methods are ordinary methods.

    Equinox turns each bound method into a pytree, which flattens the whole module at every call.
    On nested operators that costs more than the arithmetic.
    """

    __getattribute__ = object.__getattribute__
