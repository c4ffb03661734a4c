"""How far a cochain is from being a section, and its parts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from sheafops.operators import Operator
from sheafops.operators.internal import from_real, real_form, to_real
from sheafops.sheaves import Cosheaf, Sheaf
from sheafops.sheaves.internal import require_sheaf, space_in, step_up
from sheafops.solvers.internal import Job, System, cells_of, residual, times, weight_column

Cochain = Float[Array, "*shape"]


def hodge_decomposition(
    F: Sheaf | Cosheaf, x: ArrayLike, k: int
) -> tuple[Cochain, Cochain, Cochain]:
    """The orthogonal parts of a k-cochain, x = d a + δ b + h.

    For a cosheaf, ∂* takes the place of d and ∂ that of δ. It runs under `jit`, and has derivatives
    in `x`, in the weights, and in the maps for changes that keep the Betti numbers.

    Returns:
        The exact part d a, the coexact part δ b and the harmonic part h, each shaped like `x`.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2), (2, 0)]))
        >>> exact, coexact, harmonic = so.hodge_decomposition(F, [3.0, 0.0, 0.0], 1)
        >>> exact.round(4).tolist(), harmonic.round(4).tolist()
        ([2.0, -1.0, -1.0], [1.0, 1.0, 1.0])
    """
    require_sheaf(F, "hodge_decomposition")
    k = space_in(F, k).degree
    x = space_in(F, k).check(x)
    coclosed = x if k == 0 else _off_image(step_up(F, k - 1), x)
    harmonic = coclosed if k == F.complex.dim else _off_image(step_up(F, k).T, coclosed)
    return x - coclosed, coclosed - harmonic, harmonic


def nearest_section(F: Sheaf | Cosheaf, x: ArrayLike) -> Cochain:
    """The global section closest to the 0-cochain `x`, in its space's inner product.

    It is the harmonic part of `x`, and the limit of heat flow from it. No basis of the sections is
    formed, so there may be any number of them. Derivatives are as in `hodge_decomposition`.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1)], num_nodes=3))
        >>> so.nearest_section(F, [1.0, 3.0, 7.0]).round(4).tolist()
        [2.0, 2.0, 7.0]
    """
    require_sheaf(F, "nearest_section")
    return _off_image(step_up(F, 0).T, space_in(F, 0).check(x))


def disagreement(F: Sheaf | Cosheaf, x: ArrayLike) -> Float[Array, "edges *channels"]:
    """The length ‖F_{y→e} x(y) − F_{u→e} x(u)‖ on each edge e from u to y, for each channel.

    Lengths are in the inner product of C¹, so their squares add up to ⟨x, L x⟩. Where an edge
    agrees exactly, the derivative is zero.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]), stalk=2)
        >>> so.disagreement(F, [[0.0, 0.0], [3.0, 4.0], [3.0, 4.0]]).tolist()
        [5.0, 0.0]
    """
    require_sheaf(F, "disagreement")
    d = step_up(F, 0)
    edges, gaps = d.codomain, d(x)
    channels = gaps.shape[len(edges.shape) :]
    gaps = gaps.reshape(edges.size, *(channels or (1,)))
    lengths = _lengths(gaps, weight_column(edges), cells_of(edges), edges.num_cells)
    return lengths.reshape(edges.num_cells, *channels)


def consistency_radius(F: Sheaf | Cosheaf, x: ArrayLike) -> Float[Array, "*channels"]:
    """The largest `disagreement` on any edge, after Robinson (2017). It is zero on sections.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
        >>> float(so.consistency_radius(F, [0.0, 1.0, 3.0]))
        2.0
    """
    require_sheaf(F, "consistency_radius")
    return disagreement(F, x).max(axis=0, initial=0)


def _off_image(op: Operator, x: Array) -> Array:
    if op.codomain.is_complex:
        return from_real(_off_image(real_form(op), to_real(x, op.codomain)), op.codomain)
    channels = x.shape[len(op.codomain.shape) :]
    flat = x.reshape(op.codomain.size, *(channels or (1,)))
    return residual(System.of(op), flat, Job(0)).reshape(x.shape)


@jax.jit(static_argnums=3)
def _lengths(gaps: Array, weights: Array | None, cells: Array, count: int) -> Array:
    """The norm over each cell's rows, scaled first so that squares neither overflow nor vanish."""
    gaps = jnp.abs(gaps) if jnp.iscomplexobj(gaps) else gaps
    dtype, gaps = gaps.dtype, gaps.astype(jnp.promote_types(gaps.dtype, jnp.float32))
    sizes = jax.ops.segment_max(jnp.abs(jax.lax.stop_gradient(gaps)), cells, count)
    agrees = sizes <= 0
    sizes = jnp.where(agrees, 1, sizes)
    squares = jax.ops.segment_sum(times(weights, (gaps / sizes[cells]) ** 2), cells, count)
    return jnp.where(agrees, 0, sizes * jnp.sqrt(jnp.where(agrees, 1, squares))).astype(dtype)
