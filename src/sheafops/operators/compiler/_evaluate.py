"""Choosing how to run an expression: as written, or split into coordinates where that is faster."""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sheafops._base.host import is_concrete
from sheafops.operators._algebra import Product, Scaled, Sum, leaves_of
from sheafops.operators._derived import checked_apply
from sheafops.operators._lift import Lift, over_cells, rows_of
from sheafops.operators._linear import Matrix
from sheafops.operators._operator import Flat, Operator
from sheafops.operators._space import Space
from sheafops.operators.compiler._coordinates import Coordinates, by_coordinates
from sheafops.operators.compiler._unroll import call_on_numbers, has_short_sum
from sheafops.sparse.internal import BlockDiagonal

# Arithmetic written out by coordinates takes longer to compile, which only many cells repay.
_MANY_CELLS, _LARGEST_STALK = 2000, 8
# Larger blocks, or more channels, fill XLA's vectors without being split.
_LARGEST_BLOCK, _FEW_CHANNELS = 36, 4


def evaluate(op: Operator, x: Flat) -> Flat:
    """The value of `op.apply(x)`."""
    is_compiled = x.size > 0 and not is_concrete(x)
    if is_compiled and _takes_coordinates(op) and any(_gains(leaf, x) for leaf in leaves_of(op)):
        return by_coordinates(functools.partial(_on_coordinates, op), x, op.domain.num_cells)
    if isinstance(op, Product):
        groups = [list(group) for _, group in itertools.groupby(op.factors, _takes_coordinates)]
        chains = [Product(tuple(group)) for group in groups] if len(groups) > 1 else op.factors
        for chain in reversed(chains):
            x = evaluate(chain, x)
        return x
    if isinstance(op, Sum):
        return functools.reduce(operator.add, (evaluate(term, x) for term in op.terms))
    if isinstance(op, Matrix) and op.needs_weights:
        return evaluate(op.unweighted(), x)
    if isinstance(op, Scaled):
        return op.times(evaluate(op.operand, x))
    return checked_apply(op, x)


def _side(space: Space) -> int:
    """The size of each stalk if they are many, small, real and alike, and otherwise 0."""
    if space.stalk_shape is None or space.is_complex or space.num_cells < _MANY_CELLS:
        return 0
    return side if (side := space.size // space.num_cells) <= _LARGEST_STALK else 0


def _takes_coordinates(op: Operator) -> bool:
    """Whether it acts cell by cell on many small stalks."""
    if isinstance(op, Product | Sum):
        return all(map(_takes_coordinates, op.children()))
    if isinstance(op, Matrix) and isinstance(op.storage, BlockDiagonal) and not op.needs_weights:
        is_by_cell = op.storage.count == op.domain.num_cells
        return is_by_cell and 0 < _side(op.domain) * _side(op.codomain) <= _LARGEST_BLOCK
    return isinstance(op, Lift) and _side(op.domain) * _side(op.codomain) > 0


def _gains(leaf: Operator, x: Flat) -> bool:
    """Whether a leaf that takes coordinates is faster for it, on inputs like x."""
    if isinstance(leaf, Lift):
        like = jax.ShapeDtypeStruct(leaf.domain.shape[1:], x.dtype)
        return has_short_sum(lambda v: leaf.on_stalk(v, rows_of(leaf.params, 0)), like)
    blocks = _diagonal(leaf).blocks
    return blocks is not None and blocks.ndim == 3 and x.shape[1] <= _FEW_CHANNELS


def _diagonal(leaf: Operator) -> BlockDiagonal:
    assert isinstance(leaf, Matrix) and isinstance(leaf.storage, BlockDiagonal)
    return leaf.storage


def _on_coordinates(op: Operator, x: Coordinates) -> Coordinates:
    if isinstance(op, Product):
        for factor in reversed(op.factors):
            x = _on_coordinates(factor, x)
        return x
    if isinstance(op, Sum):
        results = zip(*(_on_coordinates(term, x) for term in op.terms), strict=True)
        return [functools.reduce(jnp.add, terms) for terms in results]
    if not isinstance(op, Lift):
        return _diagonal(op).apply_to_coordinates(x)

    def on_numbers(numbers: list[Array], params: PyTree) -> list[Array]:
        return call_on_numbers(lambda v: op.on_stalk(v, params), numbers, op.domain.shape[1:])

    return over_cells(
        on_numbers if x[0].ndim == 1 else jax.vmap(on_numbers, (0, None)), x, op.params
    )
