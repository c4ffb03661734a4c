"""A numerical test of adjointness."""

import jax.numpy as jnp
import numpy as np

from sheafops.operators._operator import Operator
from sheafops.operators._space import require_same


def check_adjoint(
    A: Operator, B: Operator | None = None, *, rtol: float | None = None, seed: int = 0
) -> float:
    """Test ⟨A x, y⟩ = ⟨x, B y⟩ on random cochains, in the spaces' inner products.

    Args:
        A: A linear operator.
        B: Its supposed adjoint, by default `A.T`. Pass A itself to test that it is self-adjoint.
        rtol: The largest discrepancy allowed, relative to the typical size of either side. By
            default 1,000 times the rounding unit.
        seed: Chooses the cochains.

    Returns:
        The relative discrepancy. If it exceeds `rtol`, a ValueError is raised instead.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)], weights=[2, 5]))
        >>> so.check_adjoint(F.d(), F.delta()) < 1e-5
        True
    """
    for given in (A, A if B is None else B):
        if not isinstance(given, Operator):
            raise ValueError(f"check_adjoint takes operators, not {type(given).__name__}")
    B = A.T if B is None else B
    for ours, theirs in ((A.domain, B.codomain), (A.codomain, B.domain)):
        require_same(ours, theirs, f"{B!r} cannot be the adjoint of {A!r}")
    rng, trials = np.random.default_rng(seed), 4
    x, y = (rng.normal(size=(*op.domain.shape, trials)) for op in (A, B))
    if A.domain.is_complex:
        x, y = (z + 1j * rng.normal(size=z.shape) for z in (x, y))
    sides = []
    for op, given, other in ((A, x, y), (B, y, x)):
        terms = (np.asarray(op(given)) * other.conj()).reshape(-1, trials)
        weights = op.codomain.weights
        sides.append(terms if weights is None else terms * np.asarray(weights).reshape(-1, 1))
    size = max(np.linalg.norm(terms) for terms in sides)
    gap = np.linalg.norm(sides[0].sum(axis=0) - sides[1].sum(axis=0).conj())
    error = float(gap / size) if size != 0 else 0.0
    rtol = 1000 * float(jnp.finfo(jnp.result_type(float)).eps) if rtol is None else rtol
    if not error <= rtol:
        raise ValueError(
            f"{B} is not the adjoint of {A}: ⟨Ax, y⟩ and ⟨x, By⟩ differ by "
            f"{error:.2g} of their size, and at most {rtol:.2g} is allowed"
        )
    return error
