"""Two matrices on one graph applied to one input, in a single pass.

Gathering the neighbours' values is most of the work of a product with narrow blocks, so a weighted
graph Laplacian costs little when it shares the pass of a gradient.
"""

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from sheafops.sparse._blocks import block_shape
from sheafops.sparse._matrices import BlockSparse
from sheafops.sparse.kernels._native import backend

_Results = tuple[Array, Array]


def can_pair(matrix: BlockSparse, scalar: BlockSparse) -> bool:
    """Whether `apply_pair` takes these two."""
    return (
        matrix.centred
        and scalar.centred
        and matrix.pattern.rows is scalar.pattern.rows
        and block_shape(matrix.values) in ((1, 1), (2, 1), (3, 1))
        and block_shape(scalar.values) == (1, 1)
    )


def apply_pair(matrix: BlockSparse, scalar: BlockSparse, x: Float[Array, "size c"]) -> _Results:
    """Both products with `x`. They can be differentiated, but not transposed directly."""
    if x.shape == (matrix.pattern.shape[1], 1) and x.dtype == jnp.float32 and backend() == "native":
        return _together(matrix, scalar, x)
    return _apart(matrix, scalar, x)


def _apart(matrix: BlockSparse, scalar: BlockSparse, x: Array) -> _Results:
    return matrix.apply(x), scalar.apply(x)


def _natively(matrix: BlockSparse, scalar: BlockSparse, x: Array) -> _Results:
    rows = matrix.pattern.rows
    blocks = [a.values.astype(x.dtype).ravel() for a in (matrix, scalar)]
    shapes = [(len(x), len(blocks[0]) // len(rows.columns)), (len(x),)]
    results = [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes]
    run = jax.ffi.ffi_call("sheafops_pair", results, vmap_method="sequential")
    first, second = run(rows.offsets, rows.columns, *blocks, x.ravel())
    return first.reshape(-1, 1), second[:, None]


@jax.custom_jvp
@jax.jit
def _together(matrix: BlockSparse, scalar: BlockSparse, x: Array) -> _Results:
    return jax.lax.platform_dependent(matrix, scalar, x, cpu=_natively, default=_apart)


def _together_jvp(primals: PyTree, tangents: PyTree) -> tuple[_Results, _Results]:
    """The derivative of the separate products, with respect to only the arrays that vary."""
    (leaves, tree), slopes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    varying = [i for i, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)]

    def products(*values: Array) -> _Results:
        given = dict(zip(varying, values, strict=True))
        return _apart(*jax.tree.unflatten(tree, [given.get(i, a) for i, a in enumerate(leaves)]))

    _, result = jax.jvp(products, [leaves[i] for i in varying], [slopes[i] for i in varying])
    return _together(*primals), result


_together.defjvp(_together_jvp, symbolic_zeros=True)
