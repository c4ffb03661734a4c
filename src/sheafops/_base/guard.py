"""A run-time check that survives every transform.

Compilation drops whatever the result does not need, and a derivative seldom needs the value that
was checked. So the check is a primitive: an identity whose tangent and transpose are checks too.
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from sheafops._base.host import is_concrete

Tree = TypeVar("Tree")

_guard = Primitive("sheafops_guard")


def require(x: Tree, failed: ArrayLike, error: type[Exception], message: str) -> Tree:
    """The arrays `x`, unless any of `failed` is true, which raises `error(message)`.

    While tracing, the check runs with the program, whenever the returned arrays or any of their
    derivatives are used. Compiled code raises as `equinox.error_if` does, with this message.
    """
    if is_concrete(failed):
        if np.any(np.asarray(failed)):
            raise error(message)
        return x
    check = functools.partial(_guard.bind, error=error, message=message)
    failed = jnp.any(failed)
    return jax.tree.map(lambda a: check(jnp.asarray(a), failed) if eqx.is_array(a) else a, x)


def _evaluate(x: Any, failed: Any, *_: Any, error: type[Exception], message: str) -> Any:
    if failed:
        raise error(message)
    return x


def _compiled(x: Array, failed: Array, *_: Array, error: type[Exception], message: str) -> Array:
    # With a constant index, compile-time evaluation would raise while tracing the branch not taken.
    index = failed.astype(np.int32)
    reported = eqx.branched_error_if(np.zeros((), bool), failed, index, [message, message])
    spoilt = np.nan if jnp.issubdtype(x.dtype, jnp.inexact) else 0
    return jax.lax.select(reported, jnp.full_like(x, spoilt), x)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Array, Any]:
    """The `link` is a zero that depends on the first value checked.

    It keeps the check in the higher derivatives of a linear function, which depend on nothing else.
    """
    (x, failed, *link), (dx, _, *dlink) = primals, tangents
    checked = _guard.bind(*primals, **params)
    if isinstance(dx, ad.Zero):
        if not dlink or isinstance(dlink[0], ad.Zero):
            return checked, dx
        dx = jnp.broadcast_to(dlink[0].astype(x.dtype), x.shape)
    if not link and jnp.issubdtype(x.dtype, jnp.floating):
        link = [jnp.where(failed, x.ravel()[:1].sum(), 0)]
    return checked, _guard.bind(dx, failed, *link, **params)


def _transpose(cotangent: Any, _: Any, *rest: Array, **params: Any) -> list[Any]:
    if not isinstance(cotangent, ad.Zero):
        cotangent = _guard.bind(cotangent, *rest, **params)
    return [cotangent, *[None] * len(rest)]


def _batch(args: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Array, Any]:
    x, failed, *link = args
    return _guard.bind(x, jnp.any(failed), *map(jnp.sum, link), **params), axes[0]


_guard.def_impl(_evaluate)
_guard.def_abstract_eval(lambda x, *_, **__: x)
ad.primitive_jvps[_guard] = _jvp
ad.primitive_transposes[_guard] = _transpose
batching.primitive_batchers[_guard] = _batch
mlir.register_lowering(_guard, mlir.lower_fun(_compiled, multiple_results=False), cacheable=False)
