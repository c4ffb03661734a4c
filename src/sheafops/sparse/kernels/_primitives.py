"""The two block-sparse products as JAX primitives, closed under differentiation and batching.

`product` is y_i = Σ_k A_k x_j over the entries k = (i, j) of row i. In a *centred* matrix the first
entry of each row lies on the diagonal and holds the row's sum, and the others multiply x_j − x_i:
rounding then cannot make a difference operator respond to a constant.

`outer` is the derivative of ⟨u, product(A, x)⟩ with respect to A. Both are bilinear.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

from sheafops.sparse._pattern import Pattern, Rows
from sheafops.sparse.kernels import _native, _portable

_product = Primitive("sheafops_product")
_outer = Primitive("sheafops_outer")


def product(
    pattern: Pattern,
    blocks: Float[Array, "e p q"],
    x: Float[Array, "m q c"],
    centred: bool,
    mirror: Float[Array, "e q p"] | None = None,
) -> Float[Array, "n p c"]:
    """Multiply. `mirror`, the blocks of the transpose, only saves work in reverse mode."""
    rest, tree = jax.tree.flatten((pattern, mirror))
    return _product.bind(blocks, x, *rest, tree=tree, centred=centred)


def outer(
    pattern: Pattern, u: Float[Array, "n p c"], x: Float[Array, "m q c"], centred: bool
) -> Float[Array, "e p q"]:
    rest, tree = jax.tree.flatten((pattern, None))
    return _outer.bind(u, x, *rest, tree=tree, centred=centred)


def uncentred(rows: Rows, blocks: Array) -> Array:
    """The ordinary entries of a centred matrix."""
    first = rows.offsets[:-1]
    others = jax.ops.segment_sum(blocks.at[first].set(0), rows.entry_rows(), rows.count)
    return blocks.at[first].add(-others)


def _transposed_product(
    pattern: Pattern, blocks: Array, u: Array, centred: bool, mirror: Array | None = None
) -> Array:
    if mirror is not None:
        return product(pattern.T, mirror, u, centred, blocks)
    plain = uncentred(pattern.rows, blocks) if centred else blocks
    return product(pattern.T, pattern.to_transposed_order(plain).swapaxes(1, 2), u, False)


def _shape(primitive: Primitive, pattern: Pattern, a: Array, x: Array) -> tuple[int, int, int]:
    if primitive is _product:
        return pattern.shape[0], a.shape[1], x.shape[2]
    return pattern.num_entries, a.shape[1], x.shape[1]


def _abstract(
    primitive: Primitive, a: Array, x: Array, *rest: Array, tree: PyTree, centred: bool
) -> jax.core.ShapedArray:
    pattern, _ = jax.tree.unflatten(tree, rest)
    return jax.core.ShapedArray(_shape(primitive, pattern, a, x), x.dtype)


def _evaluate(
    primitive: Primitive,
    on_cpu: bool,
    a: Array,
    x: Array,
    *rest: Array,
    tree: PyTree,
    centred: bool,
) -> Array:
    pattern, _ = jax.tree.unflatten(tree, rest)
    shape = _shape(primitive, pattern, a, x)
    if 0 in (*shape, a.size, x.size):
        return jnp.zeros(shape, x.dtype)
    kernel = "product" if primitive is _product else "outer"
    if on_cpu and x.dtype in (jnp.float32, jnp.float64) and _native.backend() == "native":
        rows = pattern.rows.offsets, pattern.rows.columns
        return _native.call(kernel, shape, rows, a, x, centred)
    return getattr(_portable, kernel)(pattern.rows, a, x, centred)


def _jvp(
    primitive: Primitive, primals: Sequence[Array], tangents: Sequence[Any], **params: PyTree
) -> tuple[Array, Any]:
    (a, x, *rest), (da, dx, *_) = primals, tangents
    result = primitive.bind(*primals, **params)
    terms = []
    if not isinstance(da, ad.Zero):
        pattern, _ = jax.tree.unflatten(params["tree"], rest)
        bilinear: Callable[..., Array] = product if primitive is _product else outer
        terms.append(bilinear(pattern, da, x, params["centred"]))
    if not isinstance(dx, ad.Zero):
        terms.append(primitive.bind(a, dx, *rest, **params))
    if not terms:
        return result, ad.Zero(jax.typeof(result).to_tangent_aval())
    return result, functools.reduce(jnp.add, terms)


def _transpose_product(
    u: Array, blocks: Array, x: Array, *rest: Array, tree: PyTree, centred: bool
) -> list[Array | None]:
    pattern, mirror = jax.tree.unflatten(tree, rest)
    u, unused = ad.instantiate_zeros(u), [None] * len(rest)
    if ad.is_undefined_primal(blocks):
        return [outer(pattern, u, x, centred), None, *unused]
    return [None, _transposed_product(pattern, jnp.asarray(blocks), u, centred, mirror), *unused]


def _transpose_outer(
    blocks: Array, u: Array, x: Array, *rest: Array, tree: PyTree, centred: bool
) -> list[Array | None]:
    pattern, _ = jax.tree.unflatten(tree, rest)
    blocks, unused = ad.instantiate_zeros(blocks), [None] * len(rest)
    if ad.is_undefined_primal(u):
        return [product(pattern, blocks, x, centred), None, *unused]
    return [None, _transposed_product(pattern, jnp.asarray(blocks), u, centred), *unused]


def _batch(
    primitive: Primitive, args: Sequence[Array], axes: Sequence[int | None], **params: PyTree
) -> tuple[Array, int]:
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    if primitive is _product and batched == [1]:  # A batch of inputs is just more channels.
        x = jnp.moveaxis(args[1], axes[1] or 0, 2)
        columns, q, size, channels = x.shape
        y = primitive.bind(args[0], x.reshape(columns, q, size * channels), *args[2:], **params)
        return y.reshape(*y.shape[:2], size, channels), 2

    def one(slices: dict[int, Array]) -> Array:
        return primitive.bind(*(slices.get(i, arg) for i, arg in enumerate(args)), **params)

    return jax.lax.map(one, {i: jnp.moveaxis(args[i], axes[i] or 0, 0) for i in batched}), 0


def _register(primitive: Primitive, transpose: Callable[..., object]) -> None:
    primitive.def_impl(functools.partial(_evaluate, primitive, False))
    primitive.def_abstract_eval(functools.partial(_abstract, primitive))
    ad.primitive_jvps[primitive] = functools.partial(_jvp, primitive)
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = functools.partial(_batch, primitive)
    for platform in (None, "cpu"):
        evaluate = functools.partial(_evaluate, primitive, platform == "cpu")
        mlir.register_lowering(primitive, mlir.lower_fun(evaluate, False), platform=platform)


_register(_product, _transpose_product)
_register(_outer, _transpose_outer)


_level = Primitive("sheafops_level")


def level(x: Float[Array, "n q c"]) -> Float[Array, "1 q c"]:
    """The point nearest zero of the range of x, for a caller whose result does not depend on it.

    Its derivative and its transpose are both zero, so a linear caller stays transposable.
    """
    return _level.bind(x)


def _nearest_zero(x: Array) -> Array:
    return jnp.clip(0, x.min(axis=0, keepdims=True), x.max(axis=0, keepdims=True))


_level.def_impl(_nearest_zero)
_level.def_abstract_eval(lambda x: x.update(shape=(1, *x.shape[1:])))
ad.defjvp(_level, None)
ad.primitive_transposes[_level] = lambda u, x: [None]
batching.primitive_batchers[_level] = lambda xs, axes: (level(jnp.moveaxis(xs[0], axes[0], 1)), 1)
mlir.register_lowering(_level, mlir.lower_fun(_nearest_zero, False))
