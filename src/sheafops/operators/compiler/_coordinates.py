"""Running maps that act cell by cell on one array for each coordinate of the stalk.

XLA vectorises such arrays across the cells. It has no short last axis to reduce over, forwards or
in reverse mode, and a whole chain of small matrices and lifted functions can become one loop.
"""

from collections.abc import Callable

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree

Coordinates = list[Float[Array, "cells *channels"]]

# XLA writes the arithmetic into the loop that interleaves the results, once for each result.
# Beyond this many operations in all, that loop is no longer vectorised and runs ten times slower.
_LONGEST_LOOP = 200
_FREE = ("broadcast_in_dim", "reduce_precision", "stop_gradient")


def by_coordinates(
    action: Callable[[Coordinates], Coordinates], x: Float[Array, "size channels"], cells: int
) -> Float[Array, "result channels"]:
    """Apply `action` to a flattened cochain."""
    stalks = x.reshape(cells, len(x) // cells, *(x.shape[1:] if x.shape[1] != 1 else ()))
    closed = jax.make_jaxpr(action)(jax.eval_shape(_split, stalks))
    steps = sum(_is_step(eqn, cells) for eqn in closed.jaxpr.eqns)
    is_long = steps * len(closed.out_avals) > _LONGEST_LOOP and jax.default_backend() == "cpu"
    run: Callable[..., PyTree] = _apart if is_long else lambda function, value: function(value)
    y = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *run(_split, stalks))
    return run(_join, y).reshape(-1, x.shape[1])


def _split(stalks: Array) -> Coordinates:
    return list(jnp.unstack(stalks, axis=1))


def _join(coordinates: Coordinates) -> Array:
    return jnp.stack(coordinates, axis=1)


def _is_step(eqn: JaxprEqn, cells: int) -> bool:
    """Whether an equation computes something at every cell."""
    shapes = [getattr(var.aval, "shape", ())[:1] for var in eqn.outvars]
    return shapes == [(cells,)] and eqn.primitive.name not in _FREE


@jax.jit(static_argnums=0)
def _apart(function: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """`function(value)` in a loop of its own. JAX 0.10 fuses across a barrier, but not a branch."""

    def never(value: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, function(value))

    return jax.lax.cond(jax.lax.optimization_barrier(jnp.array(True)), function, never, value)
