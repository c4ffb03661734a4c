"""The cohomology of a sheaf, and the homology of a cosheaf."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Float

from sheafops._base.host import is_concrete, on_device
from sheafops.analysis._rank import Noisy, perturbed, rank
from sheafops.operators.internal import Matrix, real_body, real_form, real_space
from sheafops.sheaves import Cosheaf, Sheaf
from sheafops.sheaves.internal import coboundary_of, require_sheaf, space_in, step_up
from sheafops.solvers.internal import (
    System,
    cells_of,
    complex_basis,
    image_of,
    lowest,
    precision_of,
    signs,
    symmetrized,
)

# Spare random vectors, which keep the projected block well conditioned.
_SPARE = 4


def betti(F: Sheaf | Cosheaf) -> tuple[int, ...]:
    """The dimensions of H⁰, H¹, … up to the complex's dimension, over the real numbers.

    For a cosheaf they are those of its homology. Ranks come from sparse elimination, not from
    small eigenvalues, so they depend neither on the weights nor on the complex's diameter. Maps
    count as known to the rounding of their dtype: a holonomy that differs from the identity by no
    more than that rounding could explain is trivial.

    Examples:
        >>> import sheafops as so
        >>> cycle = so.CellComplex.from_edges([(0, 1), (1, 2), (2, 0)])
        >>> so.betti(so.Sheaf.constant(cycle)), so.betti(so.Sheaf.signed(cycle, [1, 1, -1]))
        ((1, 1), (0, 0))
    """
    sheaf = _known_sheaf(F, "betti")
    ranks = [0, *_ranks(sheaf, range(sheaf.complex.dim)), 0]
    sizes = [real_space(sheaf.cochains(k)).size for k in range(sheaf.complex.dim + 1)]
    counts = (size - ranks[k] - ranks[k + 1] for k, size in enumerate(sizes))
    return tuple(_over_field(count, sheaf) for count in counts)


def cohomology(F: Sheaf | Cosheaf, k: int = 0) -> Float[Array, "*shape betti"]:
    """An orthonormal basis of the harmonic k-cochains, those with d x = 0 and δ x = 0.

    They represent H^k, or H_k for a cosheaf. In degree 0 they are a sheaf's global sections. The
    basis is stacked on a last axis of length `betti(F)[k]`, and is orthonormal in the space's inner
    product. Its length depends on the maps, so it cannot be traced; `hodge_decomposition` can.

    Examples:
        >>> import sheafops as so
        >>> K = so.CellComplex.from_edges([(0, 1)])
        >>> sections = so.cohomology(so.Sheaf.from_edge_maps(K, tail=[4.0], head=[3.0]), 0)
        >>> [round(value, 4) for value in sections[:, 0].tolist()]
        [0.6, 0.8]
    """
    sheaf, k = _known_sheaf(F, "cohomology"), space_in(F, k).degree
    space, degrees = space_in(F, k), range(max(k - 1, 0), min(k + 1, F.complex.dim))
    real = real_space(space)
    count = real.size - sum(_ranks(sheaf, degrees))
    _over_field(count, sheaf)
    basis = _harmonic_basis(F, k, degrees, count) if count else np.zeros((real.size, 0))
    basis = on_device(basis.reshape(*real.shape, count).astype(jnp.result_type(float)))
    return complex_basis(basis, space) if space.is_complex else basis


def _over_field(count: int, sheaf: Sheaf) -> int:
    """A real dimension, halved if the sheaf is complex."""
    dimension, odd = divmod(count, 2 if sheaf.cochains(0).is_complex else 1)
    if odd:
        raise ValueError(
            "the maps are too near to a change of rank to count dimensions at their precision; "
            "enable jax_enable_x64, or look at the spectrum"
        )
    return dimension


def _known_sheaf(F: Sheaf | Cosheaf, caller: str) -> Sheaf:
    require_sheaf(F, caller)
    if not is_concrete(F):
        raise ValueError(
            f"{caller} needs the values of the maps: call it outside jit, grad and vmap, "
            "or use so.hodge_decomposition"
        )
    return F.dual if isinstance(F, Cosheaf) else F


def _ranks(sheaf: Sheaf, degrees: range) -> list[int]:
    """As d∘d = 0, the columns at independent rows of the last d add nothing to the next."""
    ranks, spent = [], np.zeros(0, np.int64)
    for k in degrees:
        matrix = _coboundary(sheaf, k)
        cells = cells_of(real_space(sheaf.cochains(k + 1)))
        count, spent = rank(matrix.select(~np.isin(matrix.columns, spent)), cells)
        ranks.append(count)
    return ranks


def _coboundary(sheaf: Sheaf, k: int) -> Noisy:
    """The entries of d, each uncertain in proportion to the largest in its restriction map."""
    d = real_body(coboundary_of(sheaf, k))
    assert isinstance(d, Matrix)
    rows, columns, values = d.storage.entries(d.domain.size)
    precision, values = max(precision_of(values), 1e-14), np.asarray(values, float)
    if not np.isfinite(values).all():
        raise ValueError("the restriction maps hold NaN or infinite numbers: replace them")
    cells, faces = cells_of(d.codomain), cells_of(d.domain)
    maps = np.unique(cells[rows] * d.domain.num_cells + faces[columns], return_inverse=True)[1]
    sizes, scales = np.zeros(len(values)), np.full(d.codomain.num_cells, 1e-300)
    np.maximum.at(sizes, maps, np.abs(values))
    np.maximum.at(scales, cells[rows], np.abs(values))
    scales = scales[cells[rows]]
    return perturbed(rows, columns, values / scales, sizes[maps] / scales, precision)


def _harmonic_basis(F: Sheaf | Cosheaf, k: int, degrees: range, count: int) -> np.ndarray:
    """Project random vectors, which weights of any range allow, unlike an eigenproblem."""
    maps = [step_up(F, j) if j < k else step_up(F, j).T for j in degrees]
    maps = [real_form(op) if op.domain.is_complex else op for op in maps]
    parts = [System.of(op).assemble() for op in maps]
    size = real_space(space_in(F, k)).size
    block = np.random.default_rng(0).standard_normal((size, count + _SPARE))
    for op, part in zip(maps, parts, strict=True):
        if part.matrix.nnz:
            block = image_of(part, cells_of(op.domain), 1e-15).residual(block)
    basis, lengths, _ = scipy.linalg.svd(block, full_matrices=False)
    if lengths[count - 1] < 1e-3:  # Some vector is harmonic only to the precision of the maps.
        laplacian = scipy.sparse.csr_array(sum(part.matrix @ part.matrix.T for part in parts))
        basis = lowest(symmetrized(laplacian), count, 1e-10)[1]
    basis = basis[:, :count] / parts[0].target
    return basis * signs(basis)
