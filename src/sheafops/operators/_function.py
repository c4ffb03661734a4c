"""An operator from a function of whole cochains."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from sheafops._base.functions import as_pytree
from sheafops.operators._lift import name_of
from sheafops.operators._linear import require_one_field
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space, SpaceMismatchError, described, require_spaces


@final
class Function(Operator):
    fn: Callable[[Array], ArrayLike]
    domain: Space
    codomain: Space
    is_linear: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def _on_channel(self, x: Array) -> Array:
        y = jnp.asarray(self.fn(x.reshape(self.domain.shape)))
        if y.shape != self.codomain.shape:
            raise SpaceMismatchError(
                f"{self.name} returns shape {y.shape}, but its codomain is "
                f"{described(self.codomain)}; return that shape, or give another codomain"
            )
        return y.ravel()

    def apply(self, x: Flat) -> Flat:
        if x.shape[1] == 1:
            return self._on_channel(x[:, 0])[:, None]
        return jax.vmap(self._on_channel, in_axes=1, out_axes=1)(x)

    def formula(self) -> str:
        return self.name


def from_function(
    fn: Callable[[Array], ArrayLike],
    domain: Space,
    codomain: Space | None = None,
    *,
    linear: bool = False,
    name: str | None = None,
) -> Operator:
    """The operator that applies a function to a whole cochain, with no matrix.

    Args:
        fn: Takes an array of shape `domain.shape` and returns one of shape `codomain.shape`, one
            channel at a time. Any JAX-traceable callable; the arrays of an equinox module stay
            differentiable.
        domain: The space of its inputs.
        codomain: The space of its outputs. By default the domain.
        linear: Whether `fn` is linear, which gives the operator an adjoint and a spectrum. The
            claim is tried on random cochains before anything relies on it.
        name: How it prints. By default the function's name, or "A".

    Examples:
        >>> import jax.numpy as jnp
        >>> import sheafops as so
        >>> X = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)])).cochains(0)
        >>> so.from_function(jnp.cumsum, X, linear=True).T([1.0, 1.0, 1.0]).tolist()
        [3.0, 2.0, 1.0]
    """
    codomain = domain if codomain is None else codomain
    require_spaces("from_function", domain, codomain)
    if not callable(fn):
        raise ValueError(
            f"from_function needs a function of a cochain, not {type(fn).__name__}; "
            "for a matrix use so.from_matrix"
        )
    if linear:
        require_one_field("the function", domain, codomain)
    op = Function(as_pytree(fn), domain, codomain, bool(linear), name or name_of(fn, "A"))
    jax.eval_shape(op, jnp.zeros(domain.shape))
    return op
