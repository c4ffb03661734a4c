"""The lowest eigenvalues of a self-adjoint operator."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sheafops._base.checks import whole_number
from sheafops._base.guard import require
from sheafops._base.host import eagerly, is_concrete, on_device
from sheafops.operators import Operator
from sheafops.operators.internal import evaluate
from sheafops.solvers._rules import without_derivative, zero_to_order
from sheafops.solvers._system import (
    System,
    asymmetry,
    on_host,
    require_endomorphism,
    symmetrized,
    times,
)
from sheafops.solvers.host._eigen import Pairs, lowest

_SECOND_ORDER = "spectrum has only first derivatives: for more, use jnp.linalg.eigvalsh on a matrix"
_VECTORS = (
    "spectrum cannot differentiate its eigenvectors: to hold them constant, pass them through "
    "jax.lax.stop_gradient"
)


def spectrum(L: Operator, k: int) -> tuple[Float[Array, " k"], Float[Array, "*shape k"]]:
    """The k smallest eigenvalues of a self-adjoint operator, and their eigenvectors.

    The work is done on the host in float64, one connected component at a time: densely if it is
    small, by shift-invert Lanczos if its sparse factors are, and otherwise by LOBPCG (Knyazev,
    2001). Repeated eigenvalues appear as often as they occur, and every residual is checked.

    It runs under `jit`. Eigenvalues have first derivatives in the arrays of `L`, ⟨v, dL v⟩; at a
    repeated eigenvalue only their sum has one. Second derivatives are refused. So are derivatives
    of the eigenvectors, by an error in reverse mode and by NaN in forward mode.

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
    size, dtype = L.domain.size, jnp.result_type(float)
    if whole_number(k, "k") > size:
        raise ValueError(f"{L} has only {size} eigenvalues, so k cannot be {k}")
    k = int(k)
    if k == 0:
        return jnp.zeros(0), jnp.zeros((*L.domain.shape, 0))
    system = System.of(L)
    if not L.is_linear:
        system = system.with_body(_as_linear(system, str(L)))
    results = jax.ShapeDtypeStruct((k,), dtype), jax.ShapeDtypeStruct((size, k), dtype)
    rtol = 1e-10 if dtype == np.float64 else 1e-5
    values, vectors = on_host(functools.partial(_pairs, str(L), k, rtol), results, system)
    if is_concrete(system):
        return values, on_device(np.asarray(vectors).reshape(*L.domain.shape, k))
    duals = times(system.source, vectors)
    quotients = (duals * system.apply(vectors)).sum(axis=0) / (duals * vectors).sum(axis=0)
    values += quotients - jax.lax.stop_gradient(quotients)
    values += zero_to_order(1, quotients, _SECOND_ORDER)
    vectors = without_derivative(vectors, quotients, _VECTORS)
    return values, vectors.reshape(*L.domain.shape, k)


def _pairs(name: str, k: int, rtol: float, system: System) -> Pairs:
    assembled = system.assemble()
    if (defect := asymmetry(assembled.matrix)) > assembled.precision**0.65:
        raise ValueError(
            f"{name} is not self-adjoint in its space's inner product (it differs from its adjoint "
            f"by {defect:.1g} of a row); use (L + L.T) / 2, or L.T @ L for singular values"
        )
    values, vectors = lowest(symmetrized(assembled.matrix), k, rtol)
    return values, with_fixed_signs(vectors / assembled.source)


def with_fixed_signs(vectors: np.ndarray) -> np.ndarray:
    """The columns, each with its entry of largest magnitude made positive."""
    return vectors * np.where(vectors.max(axis=0) < -vectors.min(axis=0), -1, 1)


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
