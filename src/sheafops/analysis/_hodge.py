"""The orthogonal parts of a cochain."""

from jaxtyping import Array, ArrayLike, Float

from sheafops.operators import Operator
from sheafops.operators.internal import from_real, real_form, to_real
from sheafops.sheaves import Cosheaf, Sheaf
from sheafops.sheaves.internal import require_sheaf, space_in, step_up
from sheafops.solvers.internal import Job, System, residual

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


def _off_image(op: Operator, x: Array) -> Array:
    if op.codomain.is_complex:
        return from_real(_off_image(real_form(op), to_real(x, op.codomain)), op.codomain)
    channels = x.shape[len(op.codomain.shape) :]
    flat = x.reshape(op.codomain.size, *(channels or (1,)))
    return residual(System.of(op), flat, Job(0)).reshape(x.shape)
