"""Powers of a sheaf's degree matrix, such as the factor of the normalised Laplacian."""

import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sheafops._base.host import Values, eagerly, is_concrete, real_array
from sheafops.operators import Operator, Space
from sheafops.operators.internal import Matrix, grouped_diagonal, named, stalks_of
from sheafops.sparse.internal import (
    BlockDiagonal,
    Blocks,
    BlockSparse,
    add_at,
    blockwise,
    entry_product,
    inverse_root,
    matrix_power,
)
from sheafops.topology import CellComplex


def degree_power(d: Matrix, power: float, given: Values) -> Operator:
    """(D + shift·I)^power, with D the diagonal blocks of δ∘d."""
    shift, exponent = real_array(given, "shift"), real_array(power, "power")
    if shift.ndim or (is_concrete(shift) and shift < 0):
        raise ValueError(f"shift must be one number, 0 or more, not {shift}")
    if exponent.ndim or not is_concrete(exponent):
        raise ValueError(f"power must be one number that is not traced, not {power}")
    power, nodes, edges = float(exponent), d.domain, d.codomain
    fraction = Fraction(power).limit_denominator(100)
    text = str(fraction if float(fraction) == power else f"{power:g}").replace("-", "−")
    symbol = "D" if power == 1 else f"D^({text})"
    symbols = symbol, symbol

    def raised(degrees: Blocks, scales: Array | None) -> Blocks:
        return eagerly(functools.partial(_weighted_power, power=power), degrees, scales, shift)

    assert isinstance(d.storage, BlockSparse)
    if d.storage.pattern.rows.width == 2:
        blocks = raised(eagerly(_degrees, d.storage, edges.cell_weights), nodes.cell_weights)
        return Matrix(BlockDiagonal(blocks, nodes.num_cells), nodes, nodes, symbols)
    weights, groups = (
        nodes.weights,
        zip(stalks_of(nodes).groups(), _grouped_degrees(d), strict=True),
    )
    stacks = [raised(D, None if weights is None else weights.ravel()[at]) for (_, at), D in groups]
    if nodes.stalk_shape is None:
        return Matrix(grouped_diagonal(stacks, stalks_of(nodes)), nodes, nodes, symbols)
    return Matrix(BlockDiagonal(next(iter(stacks), None), nodes.num_cells), nodes, nodes, symbols)


@jax.jit
def _degrees(d: BlockSparse, edge_scales: Array | None) -> Blocks:
    """The diagonal blocks of dᵀ W d. A loop's two maps act on the same node, so they add up."""
    ends, maps = d.pattern.rows.columns, d.values
    other = jnp.arange(len(ends)) ^ 1
    is_loop = (ends == ends[other]).reshape(-1, *[1] * (maps.ndim - 1))
    right = maps + jnp.where(is_loop, maps[other], 0)
    if edge_scales is not None:
        right = blockwise.multiply(jnp.repeat(edge_scales, 2, axis=0), right)
    products = blockwise.multiply(blockwise.transpose(maps).conj(), right)
    return jax.ops.segment_sum(products, ends, d.pattern.shape[1])


def _grouped_degrees(d: Matrix) -> list[Array]:
    """The same for stalks of differing size, as one stack for each size."""
    stalks, weights = stalks_of(d.domain), d.codomain.weights
    entries = d.storage.entries(d.domain.size)
    weighted = entries.values if weights is None else entries.values * weights.ravel()[entries.rows]
    flipped = entries._replace(rows=entries.columns, columns=entries.rows, values=weighted.conj())
    rows, columns, values = entry_product(flipped, entries, d.codomain.size)
    stacks = []
    for _, at in stalks.groups():
        place, side = np.full(stalks.total, -1), at.shape[1]
        place[at.ravel()] = np.arange(at.size)
        kept = (place[rows] >= 0) & (place[rows] // side == place[columns] // side)
        slots = place[rows[kept]] * side + place[columns[kept]] % side
        stacks.append(add_at(values[kept], slots, at.size * side).reshape(-1, side, side))
    return stacks


@jax.jit(static_argnames="power")
def _weighted_power(degrees: Blocks, scales: Array | None, shift: Array, power: float) -> Blocks:
    """D = W⁻¹·degrees is similar to a Hermitian matrix, whose power is taken instead."""
    shift = shift.astype(degrees.dtype).reshape(1)
    if scales is None:
        return matrix_power(blockwise.total([degrees, shift], degrees.shape[-1]), power)
    root, inverse = jnp.sqrt(scales), jax.lax.rsqrt(scales)
    symmetric = blockwise.multiply(blockwise.multiply(inverse, degrees), inverse)
    middle = matrix_power(blockwise.total([symmetric, shift], symmetric.shape[-1]), power)
    return blockwise.multiply(blockwise.multiply(inverse, middle), root)


def orthogonal_scaling(
    complex: CellComplex,
    nodes: Space,
    maps: tuple[Array, Array],
    shift: float,
    *,
    loops_vanish: bool,
    full_blocks: bool,
) -> Operator:
    """`degree_scaling` for maps with orthogonal columns, which seldom needs eigenvectors.

    `loops_vanish` says that a loop's two maps are equal, so that it adds nothing to D. With
    `full_blocks`, `fuse` takes the result into its matrix.
    """
    (tail, head), ends, count = maps, complex.edges, nodes.num_cells
    # The two maps of a loop act on one node, so d holds their difference.
    is_loop = ends[:, 0] == ends[:, 1]
    on_loop = is_loop.reshape(-1, *[1] * (tail.ndim - 1))
    maps, side = (
        (jnp.where(on_loop, head - tail, tail), jnp.where(on_loop, 0, head)),
        nodes.shape[1],
    )

    def diagonal() -> Array:
        squares = jnp.concatenate([(m * m).sum(axis=1) if m.ndim == 3 else m * m for m in maps])
        return inverse_root(jax.ops.segment_sum(squares, ends.T.ravel(), count) + shift)

    def full() -> Array:  # A difference of orthogonal maps need not have orthogonal columns.
        squares = jnp.concatenate([blockwise.matmul(m.mT, m) for m in maps])
        degrees = jax.ops.segment_sum(squares, ends.T.ravel(), count)
        return inverse_root(degrees + shift * jnp.eye(side, dtype=tail.dtype)[None])

    if tail.ndim < 3 or loops_vanish:
        roots = blockwise.full(diagonal(), side) if full_blocks else diagonal()
    else:
        counted = is_loop if complex.weights is None else is_loop & (complex.weights != 0)
        roots = jax.lax.cond(counted.any(), full, lambda: blockwise.full(diagonal(), side))
    return named(BlockDiagonal(roots, count), nodes, nodes, "D^(−1/2)")
