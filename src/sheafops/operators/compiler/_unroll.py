"""Writing a function of one small stalk out number by number.

Mapped over many cells, a norm or a dot product becomes a reduction over a tiny last axis, and so
does the derivative of every broadcast. XLA runs those up to ten times slower than the same
arithmetic on separate numbers, which it vectorises across the cells.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

_MOST_TERMS = 8
_MOST_NUMBERS = 16
_COMBINE = {"reduce_sum": jnp.add, "reduce_max": jnp.maximum, "reduce_min": jnp.minimum}
_ELEMENTWISE = """abs add add_any and atan2 cbrt convert_element_type copy cos eq erf exp exp2 expm1
    ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow select_n sign
    sin square stop_gradient sub tanh"""


def has_short_sum(fn: Callable[[Array], Array], like: jax.ShapeDtypeStruct) -> bool:
    """Whether `fn` has a reduction or a dot product that would be written out."""
    return _has_short_sum(jax.make_jaxpr(fn)(like))


def call_on_numbers(
    fn: Callable[[Array], Array], numbers: Sequence[Array], shape: tuple[int, ...]
) -> list[Array]:
    """`fn` of the vector of this shape that holds `numbers`, up to the order of its sums."""
    closed = jax.make_jaxpr(fn)(jnp.broadcast_to(numbers[0], shape))  # A shape loses mesh axes.
    (result,) = _evaluate(closed, [_Value(_holding(numbers, shape), is_parts=True)])
    return [jnp.asarray(number) for number in result.parts.flat]


class _Value:
    """An array, given `whole` or as `parts`: a NumPy array of the same shape that holds scalars."""

    def __init__(self, given: Any, *, is_parts: bool = False) -> None:
        setattr(self, "parts" if is_parts else "whole", given)

    @functools.cached_property
    def whole(self) -> Array:
        parts = self.parts
        return jnp.stack(list(parts.flat)).reshape(parts.shape) if parts.ndim else parts.item()

    @functools.cached_property
    def parts(self) -> np.ndarray:
        whole, shape = self.whole, np.shape(self.whole)
        return _holding(jnp.unstack(jnp.ravel(whole)) if shape else [whole], shape)


def _holding(scalars: Iterable[object], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, math.prod(shape)).reshape(shape)


def _has_short_sum(closed: ClosedJaxpr) -> bool:
    return any(
        _has_short_sum(eqn.params["jaxpr"])
        if eqn.primitive.name == "jit"
        else eqn.primitive.name in (*_COMBINE, "dot_general") and _rule(eqn) is not None
        for eqn in closed.jaxpr.eqns
    )


def _evaluate(closed: ClosedJaxpr, args: Sequence[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, args, strict=True))
    known.update(zip(jaxpr.constvars, map(_Value, closed.consts), strict=True))

    def read(atoms: Sequence[Any]) -> list[_Value]:
        return [_Value(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        inputs = read(eqn.invars)
        if eqn.primitive.name == "jit":
            outputs = _evaluate(eqn.params["jaxpr"], inputs)
        elif rule := _rule(eqn):
            results = _listed(eqn, rule(eqn, *(value.parts for value in inputs)))
            outputs = [_Value(parts, is_parts=True) for parts in results]
        else:
            outputs = map(_Value, _listed(eqn, _bind(eqn, *(value.whole for value in inputs))))
        known.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _bind(eqn: JaxprEqn, *args: object) -> Any:
    with eqn.ctx.manager:
        return eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))


def _listed(eqn: JaxprEqn, result: Any) -> Sequence[Any]:
    return result if eqn.primitive.multiple_results else [result]


def _rule(eqn: JaxprEqn) -> Callable[..., np.ndarray | list[np.ndarray]] | None:
    """How to carry out an equation on parts, if its arrays are small and there is a way."""
    name = eqn.primitive.name
    if name not in _RULES:
        return None
    arrays = _types(*eqn.invars, *eqn.outvars)
    if not all(0 < a.size <= _MOST_NUMBERS and isinstance(a.dtype, np.dtype) for a in arrays):
        return None
    if name in _COMBINE and arrays[0].size > _MOST_TERMS * arrays[-1].size:
        return None
    if name == "dot_general":
        (axes, _), (batch, _) = eqn.params["dimension_numbers"]
        terms = math.prod(arrays[0].shape[axis] for axis in axes)
        is_narrow = arrays[0].dtype.itemsize < 4  # XLA adds those up in a wider type.
        if batch or is_narrow or terms > _MOST_TERMS or len({a.dtype for a in arrays}) > 1:
            return None
    if name == "reshape" and eqn.params["dimensions"] is not None:
        return None
    return _RULES[name]


def _types(*atoms: Any) -> list[jax.core.ShapedArray]:
    return [atom.aval for atom in atoms]


def _shape(eqn: JaxprEqn) -> tuple[int, ...]:
    return _types(*eqn.outvars)[0].shape


def _each(eqn: JaxprEqn, *inputs: np.ndarray) -> np.ndarray:
    rows = zip(*(np.broadcast_to(parts, _shape(eqn)).flat for parts in inputs), strict=True)
    return _holding((_bind(eqn, *row) for row in rows), _shape(eqn))


def _each_in_one_loop(eqn: JaxprEqn, *inputs: np.ndarray) -> np.ndarray:
    """XLA ends a loop at a root or quotient with several uses. An exact copy hides them from it."""
    parts, dtype = _each(eqn, *inputs), _types(*eqn.outvars)[0].dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        return parts
    bits = jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant
    return _holding((jax.lax.reduce_precision(part, *bits) for part in parts.flat), parts.shape)


def _terms(parts: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """A row for each index of the other axes."""
    last = np.moveaxis(parts, axes, range(-len(axes), 0))
    return last.reshape(-1, math.prod(parts.shape[axis] for axis in axes))


def _reduce(eqn: JaxprEqn, parts: np.ndarray) -> np.ndarray:
    combine, rows = _COMBINE[eqn.primitive.name], _terms(parts, eqn.params["axes"])
    reduce = _total if combine is jnp.add else functools.partial(_extreme, combine)
    return _holding((reduce([jnp.asarray(term) for term in row]) for row in rows), _shape(eqn))


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _extreme(combine: Callable[[Array, Array], Array], terms: list[Array]) -> Array:
    return functools.reduce(combine, terms)


@_extreme.defjvp
def _extreme_jvp(
    combine: Callable[[Array, Array], Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    """Tied terms share the derivative equally, as they do in `jnp.max`."""
    value = _extreme(combine, primals[0])
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value, tangents[0][0]
    ties = [(term == value).astype(value.dtype) for term in primals[0]]
    return value, _total(map(jnp.multiply, ties, tangents[0])) / _total(ties)


def _dot(eqn: JaxprEqn, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    left, right = map(_terms, (a, b), eqn.params["dimension_numbers"][0])
    sums = (_total(map(jnp.multiply, u, v)) for u in left for v in right)
    return _holding(sums, _shape(eqn))


def _broadcast(eqn: JaxprEqn, parts: np.ndarray) -> np.ndarray:
    sizes = dict(zip(eqn.params["broadcast_dimensions"], parts.shape, strict=True))
    padded = parts.reshape([sizes.get(axis, 1) for axis in range(len(_shape(eqn)))])
    return np.broadcast_to(padded, _shape(eqn))


def _slice(eqn: JaxprEqn, parts: np.ndarray) -> np.ndarray:
    start, stop, step = (eqn.params[key] for key in ("start_indices", "limit_indices", "strides"))
    return parts[(*map(slice, start, stop, step or [1] * parts.ndim), ...)]


def _unstack(eqn: JaxprEqn, parts: np.ndarray) -> list[np.ndarray]:
    first = np.moveaxis(parts, eqn.params["axis"], 0)
    return [first[i, ...] for i in range(len(first))]


_RULES: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _each),
    **dict.fromkeys(("div", "rsqrt", "sqrt"), _each_in_one_loop),
    **dict.fromkeys(_COMBINE, _reduce),
    **dict.fromkeys(("reshape", "squeeze"), lambda eqn, parts: parts.reshape(_shape(eqn))),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda eqn, *parts: np.concatenate(parts, eqn.params["dimension"]),
    "dot_general": _dot,
    "slice": _slice,
    "stack": lambda eqn, *parts: np.stack(parts, eqn.params["axis"]),
    "transpose": lambda eqn, parts: parts.transpose(eqn.params["permutation"]),
    "unstack": _unstack,
}
