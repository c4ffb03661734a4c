"""A while loop that can be differentiated in either mode, to any order."""

import math
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from sheafops.solvers.time._checkpoint import step_if


def while_loop(
    cond: Callable[[Any], Any],
    body: Callable[[Any], Any],
    state: Any,
    *,
    bound: int,
    levels: int,
    reversible: bool,
) -> Any:
    """`jax.lax.while_loop`, for a `cond` that fails within `bound` iterations.

    If `reversible`, the loop is `levels` nested scans that skip their body once `cond` fails.
    Reverse mode then stores `levels * bound ** (1 / levels)` states, however long the loop runs.
    Equinox's bounded loop differs in storing every intermediate of the innermost scan's bodies.
    """
    if not reversible:
        return jax.lax.while_loop(cond, body, state)
    length = math.ceil(bound ** (1 / levels))

    def masked(old: Any) -> Any:
        # Under vmap the loop runs on until every member of the batch has finished.
        active = cond(old)
        return jax.tree.map(lambda a, b: jnp.where(active, a, b), body(old), old)

    def repeated(inner: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def once(old: Any, _: None) -> tuple[Any, None]:
            return step_if(eqxi.unvmap_any(cond(old)), inner, old), None

        return lambda old: jax.lax.scan(once, old, length=length)[0]

    run = masked
    for _ in range(levels):
        run = repeated(run)
    return run(state)
