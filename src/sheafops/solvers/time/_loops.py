"""A while loop that can be differentiated in either mode, to any order."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from sheafops.solvers.time._checkpoint import step_if

State = TypeVar("State")


def while_loop(
    cond: Callable[[State], Array],
    body: Callable[[State], State],
    state: State,
    *,
    bound: int,
    levels: int,
    reversible: bool,
) -> State:
    """`jax.lax.while_loop`, for a `cond` that fails within `bound` iterations.

    If `reversible`, the loop is `levels` nested scans that skip their body once `cond` fails.
    Reverse mode then stores `levels * bound ** (1 / levels)` states, however long the loop runs.
    Equinox's bounded loop differs in storing every intermediate of the innermost scan's bodies.
    """
    if not reversible:
        return jax.lax.while_loop(cond, body, state)
    length = math.ceil(bound ** (1 / levels))

    def masked(old: State) -> State:
        # Under vmap the loop runs on until every member of the batch has finished.
        active = cond(old)
        return jax.tree.map(lambda a, b: jnp.where(active, a, b), body(old), old)

    def repeated(inner: Callable[[State], State]) -> Callable[[State], State]:
        def once(old: State, _: None) -> tuple[State, None]:
            return step_if(eqxi.unvmap_any(cond(old)), inner, old), None

        return lambda old: jax.lax.scan(once, old, length=length)[0]

    run = masked
    for _ in range(levels):
        run = repeated(run)
    return run(state)
