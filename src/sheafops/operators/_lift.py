"""A function of one stalk, applied at every cell."""

import abc
import dataclasses
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sheafops._base.functions import as_pytree
from sheafops._base.host import inverse_permutation, on_device, require_range
from sheafops.operators._linear import grouped_diagonal, named
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import (
    Space,
    SpaceMismatchError,
    described,
    dtype_in,
    require_spaces,
    stalks_of,
)
from sheafops.sparse.internal import BlockDiagonal


@final
class Lift(Operator):
    """`fn` on each stalk, given that cell's row of every array in `params` if there are any."""

    fn: Callable[..., Array]
    params: PyTree
    domain: Space
    codomain: Space
    name: str = eqx.field(static=True)
    is_linear = False

    def on_stalk(self, vector: Array, params: PyTree) -> Array:
        value = jnp.asarray(self.fn(vector) if params is None else self.fn(vector, params))
        if jnp.iscomplexobj(value) and not self.codomain.is_complex:
            raise ValueError(
                f"{self.name} returns complex numbers, but {self.codomain} is real; return the "
                "real part, or both parts as coordinates of a larger stalk"
            )
        return value.astype(dtype_in(self.codomain, vector.dtype))

    def _on_channels(self, vectors: Array, params: PyTree) -> Array:
        if vectors.shape[-1] == 1:
            return self.on_stalk(vectors[..., 0], params)[..., None]
        return jax.vmap(self.on_stalk, in_axes=(-1, None), out_axes=-1)(vectors, params)

    def _by_group(self, action: Callable[[Array, PyTree], Array], x: Array) -> list[Array]:
        return [
            over_cells(action, x[coordinates], rows_of(self.params, cells))
            for cells, coordinates in stalks_of(self.domain).groups()
        ]

    def apply(self, x: Flat) -> Flat:
        channels = x.shape[1]
        if self.domain.stalk_shape is not None:
            y = over_cells(self._on_channels, x.reshape(*self.domain.shape, channels), self.params)
            return y.reshape(self.codomain.size, channels)
        parts = [y.reshape(-1, channels) for y in self._by_group(self._on_channels, x)]
        order = np.concatenate([at.ravel() for _, at in stalks_of(self.domain).groups()])
        return jnp.concatenate(parts)[inverse_permutation(order)]

    def jacobian(self, x: Flat) -> Operator:
        def derivative(vector: Array, params: PyTree) -> Array:
            jacobian = jax.jacobian(lambda v: self.on_stalk(v, params).ravel())(vector)
            return jacobian.reshape(len(jacobian), vector.size)

        if self.domain.is_complex or self.codomain.is_complex:  # It is linear over the reals only.
            return super().jacobian(x)
        stalks = stalks_of(self.domain)
        if stalks.shape is None:
            matrix = grouped_diagonal(self._by_group(derivative, x[:, 0]), stalks)
        else:
            blocks = over_cells(derivative, x.reshape(self.domain.shape), self.params)
            matrix = BlockDiagonal(blocks, stalks.count)
        return named(matrix, self.domain, self.codomain, f"{self.name}′")

    def formula(self) -> str:
        return self.name


class Wrapper(eqx.Module):
    """What the compiler has put around a lifted function. `replace` keeps it."""

    fn: Callable[..., Array]

    @abc.abstractmethod
    def __call__(self, vector: Array, *params: PyTree) -> Array: ...


def rows_of(params: PyTree, cells: np.ndarray | int) -> PyTree:
    """The parameters of some of the cells."""
    return jax.tree.map(lambda leaf: leaf[cells] if eqx.is_array(leaf) else leaf, params)


def over_cells(
    action: Callable[[PyTree, PyTree], PyTree], vectors: PyTree, params: PyTree
) -> PyTree:
    arrays, rest = eqx.partition(params, eqx.is_array)
    return jax.vmap(lambda vector, row: action(vector, eqx.combine(row, rest)))(vectors, arrays)


def lift(
    fn: Callable[..., ArrayLike],
    space: Space,
    codomain: Space | None = None,
    *,
    params: PyTree = None,
    name: str | None = None,
) -> Operator:
    """The operator that applies a function at every cell: (J x)(c) = fn(x(c)).

    Args:
        fn: Takes one stalk's vector, or a number if stalks are scalar. Any JAX-traceable callable;
            the arrays of an equinox module stay differentiable. Like any function given to `jit`,
            it should not read state that changes.
        space: Where it acts.
        codomain: Where its values lie, over as many cells. By default `space`.
        params: An array or pytree of arrays with one row per cell, for `fn(vector, row)`.
        name: How it prints. By default the function's name, or "J".

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
        >>> cube = so.lift(lambda t: t**3, F.cochains(1))
        >>> (F.delta() @ cube @ F.d())([0.0, 2.0, 2.0]).tolist()
        [-8.0, 8.0, 0.0]
    """
    codomain = space if codomain is None else codomain
    require_spaces("lift", space, codomain)
    _require_function(fn)
    name = name_of(fn, "J") if name is None else name
    source, target = stalks_of(space), stalks_of(codomain)
    ragged = source.shape is None or target.shape is None
    if source.count != target.count or (ragged and source != target):
        raise SpaceMismatchError(
            f"cannot lift {name} from {described(space)} to {described(codomain)}: they need "
            "as many cells and, where stalks vary in size, the same sizes"
        )
    return _checked(Lift(as_pytree(fn), _cell_params(params, space), space, codomain, name))


def replace(op: Operator, name: str, fn: Callable[..., ArrayLike]) -> Operator:
    """The operator with another function in each `lift` of this name, and nothing rebuilt.

    A fused operator stays fused. Use it to train a nonlinearity on a fixed geometry.

    Args:
        op: Any operator.
        name: The lifted function's name, as the operator prints it.
        fn: Takes what the old function took: a stalk's vector, and its row of any `params`.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1)]))
        >>> L = so.compose("δ∘σ∘d", F.cochains(0), σ=lambda t: t).fuse()
        >>> so.replace(L, "σ", lambda t: t**3)([0.0, 2.0]).tolist()
        [-8.0, 8.0]
    """

    def is_named(node: object) -> bool:
        return isinstance(node, Lift) and node.name == name

    def swap(old: Lift) -> Lift:
        new = as_pytree(fn)
        if isinstance(old.fn, Wrapper):
            new = dataclasses.replace(old.fn, fn=new)
        return _checked(Lift(new, old.params, old.domain, old.codomain, name))

    _require_function(fn)
    if not isinstance(op, Operator) or not any(map(is_named, jax.tree.leaves(op, is_named))):
        raise ValueError(f"{op} is not an operator with a lifted function named {name!r}")
    return jax.tree.map(lambda node: swap(node) if is_named(node) else node, op, is_leaf=is_named)


def name_of(fn: Callable[..., object], default: str) -> str:
    own = str(getattr(fn, "__name__", ""))
    return own if own.isidentifier() and own != "legendre" else default


def _cell_params(params: PyTree, space: Space) -> PyTree:
    if isinstance(params, list) and np.isscalar(next(iter(jax.tree.leaves(params)), None)):
        params = np.asarray(params)
    for leaf in jax.tree.leaves(params):
        if eqx.is_array(leaf) and leaf.shape[:1] != (space.num_cells,):
            raise ValueError(
                f"every array in params needs one row for each of the {space.num_cells} cells of "
                f"{space}, but one has shape {leaf.shape}"
            )
    return jax.tree.map(lambda a: _kept(a) if isinstance(a, np.ndarray) else a, params)


def _kept(array: np.ndarray) -> Array:
    """A copy of its own kind, since integers may be indices, unless JAX would change its values."""
    if array.dtype.kind not in "biufcV":
        raise ValueError(f"params must be numbers, not {array.dtype}")
    held = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and (array.astype(held) != array).any():
        raise ValueError(
            f"params holds integers too large for {held}; convert them to floats, or enable "
            "jax_enable_x64"
        )
    if array.dtype.kind == "f":
        require_range(array, "params")
    return on_device(array.astype(held))


def _require_function(fn: object) -> None:
    if isinstance(fn, Operator) or not callable(fn):
        raise ValueError(
            f"lift needs a function of one stalk's vector, not {type(fn).__name__}; "
            "for matrices use so.stalkwise"
        )


def _checked(op: Lift) -> Lift:
    if op.domain.stalk_shape is not None:
        _check_shapes(op, op.domain.stalk_shape, op.codomain.stalk_shape)
    else:
        for _, coordinates in stalks_of(op.domain).groups():
            _check_shapes(op, coordinates.shape[1:], coordinates.shape[1:])
    return op


def _check_shapes(op: Lift, given: tuple[int, ...], wanted: tuple[int, ...] | None) -> None:
    def trial() -> Array:
        zeros = jnp.zeros((op.domain.num_cells, *given), dtype_in(op.domain))
        return over_cells(op.on_stalk, zeros, op.params)

    where = f"a stalk of {op.domain}, of shape {given}"
    try:
        with jax.numpy_dtype_promotion("standard"):  # The input's dtype is not known yet.
            found = jax.eval_shape(trial).shape[1:]
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"JAX cannot trace {op.name}: write it with jax.numpy, and jnp.where in place of if"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise SpaceMismatchError(f"{op.name} cannot act on {where}: {error}") from error
    if found != wanted:
        raise SpaceMismatchError(
            f"{op.name} turns {where}, into shape {found}, but a stalk of {op.codomain} has shape "
            f"{wanted}; return that shape, or give lift another codomain"
        )
