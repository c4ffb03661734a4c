"""A step that may be skipped, and that reverse mode recomputes from its inputs.

`jax.checkpoint` around `jax.lax.cond` means the same, but its derivative splits the branch in two
and passes every array that the branch reads from one half to the other. In nested loops that copies
a whole operator many times. Here each derivative is again a single branch, over the same inputs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

State = TypeVar("State")
_Function = Callable[..., Sequence[Array]]
_Arrays = Sequence[Array]

_either = Primitive("sheafops_either")
_either.multiple_results = True


def step_if(wanted: Array, step: Callable[[State], State], state: State) -> State:
    """`step(state)` if `wanted`, which must not vary under `vmap`, and otherwise `state`."""
    leaves, tree = jax.tree.flatten(state)
    closed = jax.make_jaxpr(lambda *a: jax.tree.leaves(step(jax.tree.unflatten(tree, a))))(*leaves)
    count, jaxpr = len(closed.consts), closed.jaxpr

    def take(*args: Array) -> _Arrays:
        return jax.core.eval_jaxpr(jaxpr, args[:count], *args[count:])

    args = (*closed.consts, *leaves)
    branches = _Branches([take, lambda *args: args[count:]], args)
    return jax.tree.unflatten(tree, _either.bind(wanted, *args, branches=branches))


class _Branches:
    """Two functions, traced once. Loops ask for the same derivative often, so those are kept."""

    def __init__(self, functions: Sequence[_Function], args: Sequence[object]) -> None:
        self.traced = [jax.make_jaxpr(function)(*args) for function in functions]
        self.functions = [functools.partial(_evaluate, closed) for closed in self.traced]
        self._tangents: dict[tuple[int, ...], tuple[_Branches, list[int]]] = {}

    def tangent(self, varying: tuple[int, ...]) -> tuple["_Branches", list[int]]:
        """Maps from the inputs and the `varying` tangents to those of the outputs listed."""
        if varying not in self._tangents:
            inputs, moved = self.traced[0].in_avals, set[int]()
            args = [*inputs, *(inputs[i] for i in varying)]
            whole = _Branches([_tangent(f, varying, moved) for f in self.functions], args)
            outputs = sorted(moved)
            picked = [functools.partial(_pick, outputs, f) for f in whole.functions]
            self._tangents[varying] = _Branches(picked, args), outputs
        return self._tangents[varying]


def _evaluate(closed: ClosedJaxpr, *args: Array) -> _Arrays:
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *args)


def _pick(outputs: list[int], function: _Function, *args: Array) -> _Arrays:
    results = function(*args)
    return [results[i] for i in outputs]


def _of_some(function: _Function, args: Sequence[Array | None], places: Sequence[int]) -> _Function:
    """`function` of its arguments at these places, with the others fixed at `args`."""

    def partial(*values: Array) -> _Arrays:
        given = dict(zip(places, values, strict=True))
        return list(function(*(given.get(i, arg) for i, arg in enumerate(args))))

    return partial


def _tangent(function: _Function, varying: Sequence[int], moved: set[int]) -> _Function:
    """The derivative. Tracing it adds to `moved` the outputs that depend on the tangents."""

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def watch(_: int, value: Array) -> Array:
        return value

    def note(place: int, primals: _Arrays, tangents: _Arrays) -> tuple[Array, Array]:
        if not isinstance(tangents[0], SymbolicZero):
            moved.add(place)
        return primals[0], tangents[0]

    watch.defjvp(note, symbolic_zeros=True)

    def watched(*args: Array) -> _Arrays:
        return [watch(i, value) for i, value in enumerate(function(*args))]

    def derivative(*args: Array) -> _Arrays:
        primals, tangents = args[: len(args) - len(varying)], args[len(args) - len(varying) :]
        some = _of_some(watched, primals, varying)
        return jax.jvp(some, tuple(primals[i] for i in varying), tangents)[1]

    return derivative


def _run(wanted: Array, *args: Array, branches: _Branches) -> _Arrays:
    return jax.lax.cond(wanted, *branches.functions, *args)


def _abstract(*_: object, branches: _Branches) -> tuple[object, object]:
    return branches.traced[0].out_avals, branches.traced[0].effects


def _jvp(primals: _Arrays, tangents: _Arrays, *, branches: _Branches) -> tuple[_Arrays, object]:
    results = _either.bind(*primals, branches=branches)
    given = {i: t for i, t in enumerate(tangents[1:]) if not isinstance(t, ad.Zero)}
    given = {i: t for i, t in given.items() if jax.typeof(t).dtype != jax.dtypes.float0}
    derivative, outputs = branches.tangent(tuple(given))
    slopes = _either.bind(*primals, *given.values(), branches=derivative)
    known = dict(zip(outputs, slopes, strict=True))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [known.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(
    cotangents: _Arrays, wanted: Array, *args: Any, branches: _Branches
) -> list[Array | None]:
    linear = [i for i, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    fixed = {i: arg for i, arg in enumerate(args) if i not in linear}
    given = {i: ct for i, ct in enumerate(cotangents) if not isinstance(ct, ad.Zero)}

    def transposed(function: _Function, *values: Array) -> _Arrays:
        known = dict(zip(fixed, values, strict=False))
        picked = functools.partial(_pick, list(given), function)
        some = _of_some(picked, [known.get(i) for i in range(len(args))], linear)
        return jax.linear_transpose(some, *(args[i].aval for i in linear))([*values[len(fixed) :]])

    operands = (*fixed.values(), *given.values())
    flipped = _Branches([functools.partial(transposed, f) for f in branches.functions], operands)
    results = dict(zip(linear, _either.bind(wanted, *operands, branches=flipped), strict=True))
    return [None, *(results.get(i) for i in range(len(args)))]


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, branches: _Branches
) -> tuple[_Arrays, list[int]]:
    assert axes[0] is None
    batched = _Branches([jax.vmap(f, tuple(axes[1:])) for f in branches.functions], args[1:])
    results = _either.bind(*args, branches=batched)
    return results, [0] * len(results)


_either.def_impl(_run)
_either.def_effectful_abstract_eval(_abstract)
ad.primitive_jvps[_either] = _jvp
ad.primitive_transposes[_either] = _transpose
batching.primitive_batchers[_either] = _batch
mlir.register_lowering(_either, mlir.lower_fun(_run, multiple_results=True))
