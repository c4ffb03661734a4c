"""The lowest eigenvalues of a self-adjoint operator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops._base.checks import whole_number
from sheafops._base.guard import require
from sheafops._base.host import eagerly, is_concrete
from sheafops.operators import Operator
from sheafops.operators.internal import evaluate, real_form
from sheafops.solvers._system import System, require_endomorphism, times
from sheafops.solvers.steady._complex_basis import complex_basis
from sheafops.solvers.steady._pairs import lowest_pairs
from sheafops.solvers.steady._perturbation import differentiable


def spectrum(L: Operator, k: int) -> tuple[Float[Array, " k"], Float[Array, "*shape k"]]:
    """The k smallest eigenvalues of a self-adjoint operator, and their eigenvectors.

    An operator with a matrix is solved on the host in float64, and one without by iteration in JAX.
    Repeated eigenvalues appear as often as they occur, and every residual is checked.

    It runs under `jit` and `vmap`. Eigenvalues and eigenvectors have first derivatives in the
    arrays of `L`, and second ones are refused. At a repeated eigenvalue only the sum of its copies
    and their eigenspace have derivatives, and k must take all the copies.

    Args:
        L: Self-adjoint in its space's inner product, and not necessarily positive. It may contain
            lifted functions if it proves linear on random probes, as the Finsler Laplacians do
            for a Riemannian norm.
        k: How many, from 0 to `L.domain.size`.

    Returns:
        The eigenvalues in ascending order, and the eigenvectors, of shape `(*L.domain.shape, k)`
        and orthonormal in the space's inner product.

    Raises:
        ValueError: If `L` is not linear or not self-adjoint.
        ConvergenceError: If the residuals stay large.

    Examples:
        >>> import sheafops as so
        >>> square = so.CellComplex.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)])
        >>> values, vectors = so.spectrum(so.Sheaf.constant(square).laplacian(), 3)
        >>> [round(value) for value in values.tolist()], vectors.shape
        ([0, 2, 2], (4, 3))
    """
    require_endomorphism(L, "spectrum")
    size = L.domain.size
    if whole_number(k, "k") > size:
        raise ValueError(f"{L} has only {size} eigenvalues, so k cannot be {k}")
    k = int(k)
    if L.domain.is_complex:
        return _complex_spectrum(L, k)
    if k == 0:
        return jnp.zeros(0), jnp.zeros((*L.domain.shape, 0))
    system = System.of(L)
    if not L.is_linear:
        system = system.with_body(_as_linear(system, str(L)))
    pairs = lowest_pairs(system, k, str(L))
    values, vectors = pairs[:2] if is_concrete(system) else differentiable(system, pairs, str(L))
    return values, times(system.source, vectors, -0.5).reshape(*L.domain.shape, k)


def _complex_spectrum(L: Operator, k: int) -> tuple[Array, Array]:
    """The real form has each eigenvalue twice, with the eigenvectors v and iv."""
    if not L.is_linear:
        raise ValueError(f"{L} is not declared linear, as a complex operator's spectrum needs")
    values, vectors = spectrum(real_form(L), 2 * k)
    return values.reshape(k, 2).mean(axis=1), complex_basis(vectors, L.domain)


def _as_linear(system: System, name: str) -> Operator:
    probes = np.random.default_rng(0).standard_normal((system.body.domain.size, 4))
    probes = (probes * [1, 1, 1e-4, 1e4]).astype(jnp.result_type(float))
    jacobian, defect = eagerly(_linearized, system.body, probes)
    message = (
        f"{name} is not linear, so it has no spectrum; "
        "for that of its Jacobian at a cochain x, pass L.linearize(x)"
    )
    return require(jacobian, ~(defect <= system.precision**0.65), ValueError, message)


@eqx.filter_jit
def _linearized(body: Operator, probes: Array) -> tuple[Operator, Array]:
    """The Jacobian at the first probe, and how far it strays from the operator at any."""
    jacobian = body.jacobian(probes[:, :1])
    actual, linear = jax.lax.stop_gradient((evaluate(body, probes), evaluate(jacobian, probes)))
    sizes = jnp.abs(actual).max(axis=0)
    return jacobian, (jnp.abs(actual - linear).max(axis=0) / jnp.where(sizes > 0, sizes, 1)).max()
