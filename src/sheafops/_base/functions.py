"""Functions inside pytrees, held so that copies keep their structure and pickles can be made.

JAX's compiled functions, such as `jax.nn.relu`, are cloned by `deepcopy` and refused by `pickle`.
"""

import copy
import functools
import pkgutil
from collections.abc import Callable, Hashable
from typing import Any, Self

import equinox as eqx
import jax
from jax.tree_util import Partial


class _Deferred:
    """It is pickled as a call, and unpickled as that call's result."""

    def __init__(self, function: Callable[..., object], *args: object) -> None:
        self.call = function, args

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self.call


def _partial(function: Callable[..., Any], args: tuple, keywords: dict) -> Callable[..., Any]:
    return functools.partial(function, *args, **keywords)


def _by_name(value: object) -> object:
    """A stand-in for a function that can be imported. Anything else is left as it is."""
    if type(value) is functools.partial:
        return _Deferred(_partial, _by_name(value.func), value.args, value.keywords)
    if not callable(value):
        return value
    name = f"{getattr(value, '__module__', '')}:{getattr(value, '__name__', '')}"
    try:
        is_found = pkgutil.resolve_name(name) is value
    except (ImportError, AttributeError, ValueError):
        is_found = False
    return _Deferred(pkgutil.resolve_name, name) if is_found else value


class _Partial(Partial):
    """A function as a pytree with no leaves. Saved files know this class by its name."""

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return _Partial, (_by_name(function_of(self)),)


# The children are those of a Partial with no arguments, which saved files record too.
jax.tree_util.register_pytree_node(
    _Partial, lambda self: (((), {}), function_of(self)), lambda fn, _: _Partial(fn)
)


def function_of(partial: Partial) -> Callable[..., Any]:
    """The function given to a `Partial`, which boxes a `functools.partial`."""
    is_boxed = type(partial.func).__name__ == "_HashableCallableShim"
    return vars(partial.func)["fun"] if is_boxed else partial.func


class _BoundMethod(eqx.Module):
    """Equinox's bound method, under its saved names, less the annotations that pickle refuses."""

    __func__: Callable[..., Any] = eqx.field(static=True)
    __self__: eqx.Module

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__func__(self.__self__, *args, **kwargs)


def as_pytree(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Make a plain function static, so that `jax.jit` can take the operator as an argument."""
    fields = vars(fn) if issubclass(type(fn), eqx.Module) else {}
    if "__func__" in fields and "__self__" in fields:
        return _BoundMethod(fields["__func__"], fields["__self__"])
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(fn)) or not jax.tree.leaves(fn):
        return fn
    return _Partial(fn if isinstance(fn, Hashable) else functools.partial(fn))


class HoldsFunctions(eqx.Module):
    """A module that keeps plain functions as leaves or in static fields."""

    def __deepcopy__(self, memo: dict) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def __copy__(self) -> Self:
        return jax.tree.map(lambda leaf: leaf, self)

    def __getstate__(self) -> dict[str, object]:
        return jax.tree.map(_by_name, vars(self))
