"""The Finsler Laplacians, as compositions of sheaf maps."""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from sheafops._base.checks import choice
from sheafops._base.host import on_device
from sheafops.finsler._rows import copies_for, gradient_on_rows, laplacian_on_rows
from sheafops.finsler.norms._legendre import NormLike, lift_legendre, mean_square
from sheafops.geometry import PointCloud
from sheafops.geometry.internal import Stencil, paper_stencil, stable_stencil
from sheafops.operators import Operator, identify
from sheafops.operators.internal import Matrix, named
from sheafops.sheaves import Sheaf, compose
from sheafops.sparse.internal import BlockDiagonal
from sheafops.topology import CellComplex

Scheme = Literal["paper", "stable"]
SCHEMES = ("paper", "stable")


def laplacian(cloud: PointCloud, norm: NormLike = None) -> Operator:
    """The Finsler graph Laplacian δ∘id*∘d∘J∘δ∘id∘d of Roddenberry and Baraniuk (2026), fused.

    It equals Gᵀ∘J∘G for the least-squares `gradient` G, and approximates −(1/p) div(p J(∇f)) on
    smooth functions, where p is the sampling density.

    Prefer `stable_laplacian` for heat from a point, for spectra and for scans. G smooths, so this
    operator barely sees rough functions: a point source hardly spreads, and most of its small
    eigenvalues are spurious. Use it to reproduce the paper, on smooth data.

    Args:
        cloud: The points. Copies of one point are merged, and their values drawn together.
        norm: A `Norm`, by default Euclidean, or a function taken as J.

    Examples:
        >>> from sheafops import finsler
        >>> cloud = finsler.PointCloud(finsler.manifolds.Sphere().sample(200))
        >>> finsler.laplacian(cloud, finsler.Lp(3))
        <Operator δ∘id*∘d∘J∘δ∘id∘d: C⁰(F) → C⁰(F)>
    """
    F, T = _sheaves(_stencil(cloud, "paper"))
    copies = copies_for(cloud, "paper")
    ident = identify(F.cochains(1), T.cochains(1))
    J = lift_legendre(norm, T.cochains(0), copies)
    L = compose("δ∘id*∘d∘J∘δ∘id∘d", F.cochains(0), id=ident, J=J)
    return laplacian_on_rows(L.fuse(), copies, np.full(L.domain.size, cloud.epsilon**-2))


def stable_laplacian(cloud: PointCloud, norm: NormLike = None) -> Operator:
    """The volume-weighted, stabilised Finsler Laplacian Gᵀ∘(J − s·C)∘G + s·δ∘W∘d, fused.

    It approximates −div J(∇f) whatever the sampling density, with no flux through a boundary. The
    terms in s penalise what the linear fit G misses: they vanish on linear functions, and damp the
    rough ones that `laplacian` overlooks. s is the mean of F*² over directions. The inner product
    of its domain weights each point by its volume, and heat is conserved in that sense.

    Args:
        cloud: The points. Copies of one point are merged, and their values drawn together.
        norm: A `Norm`, by default Euclidean, or a function taken as J.

    Examples:
        >>> from sheafops import finsler
        >>> points = finsler.manifolds.Sphere().sample(1000)
        >>> L = finsler.stable_laplacian(finsler.PointCloud(points))
        >>> z = points[:, 2]  # An eigenfunction, with eigenvalue 2.
        >>> round(float(L.domain.inner(z, L(z)) / L.domain.inner(z, z)))
        2
    """
    stencil = _stencil(cloud, "stable")
    F, T = _sheaves(stencil)
    fit, stiffness, rate = stencil.fit, stencil.stiffness, _relaxation_rate(stencil)
    assert fit is not None and stiffness is not None
    E = _embedding(stencil, T)
    del stencil  # Its maps are large, and T has a copy.
    J = lift_legendre(norm, T.cochains(0) if E is None else E.codomain, cloud._copies)
    s = mean_square(J)
    if E is not None:  # This is E*∘J∘E, without the volumes, which cancel.
        J = named(E.storage.T, E.codomain, E.domain, "E*") @ J @ E
    if s.ndim:  # The norm varies. An edge's larger value keeps the penalty semidefinite.
        fit, stiffness = s[:, None, None] * fit, s[F.complex.edges].max(axis=1) * stiffness
        s, rate = 1.0, s * rate
    L = compose(
        "G*∘(J − s·C)∘G + s·δ∘W∘d", F.cochains(0), G=_gradient(F, T), J=J, s=s, C=fit, W=stiffness
    )
    return laplacian_on_rows(L.fuse(), cloud._copies, s * rate)


def sheaves(cloud: PointCloud) -> tuple[Sheaf, Sheaf]:
    """The paper's sheaves on the cloud's graph: F of functions, and T of tangent vectors.

    F is constant and scalar. T has the ambient space at each point and a scalar on each edge, with
    T_{x→xy} v = w_xy ⟨C†(x)(x − y), v⟩. Every row of the cloud is a node, repeated or not.

    Examples:
        >>> from sheafops import finsler
        >>> F, T = finsler.sheaves(finsler.PointCloud(finsler.manifolds.Sphere().sample(200)))
        >>> F.cochains(0).shape, T.cochains(0).shape
        ((200,), (200, 3))
    """
    return _sheaves(paper_stencil(_checked(cloud), jnp.result_type(float), merged=False))


def gradient(cloud: PointCloud, *, scheme: Scheme = "paper") -> Operator:
    """The least-squares gradient δ∘id∘d, from shape (n,) to (n, D), fused.

    `scheme="stable"` gives the volume-weighted one that `stable_laplacian` uses.

    Examples:
        >>> import numpy as np
        >>> from sheafops import finsler
        >>> points = np.random.default_rng(0).random((100, 2))
        >>> g = finsler.gradient(finsler.PointCloud(points))(points @ [2.0, -1.0])
        >>> bool(np.allclose(g, [2.0, -1.0], atol=1e-4))
        True
    """
    stencil = _stencil(cloud, scheme)
    F, T = _sheaves(stencil)
    G, E = _gradient(F, T), _embedding(stencil, T)
    return gradient_on_rows((G if E is None else E @ G).fuse(), copies_for(cloud, scheme))


def energy(
    cloud: PointCloud, norm: NormLike = None, *, scheme: Scheme = "paper"
) -> Callable[[ArrayLike], Float[Array, ""]]:
    """The energy that heat flow descends, as a function of f.

    The paper's is the mean of ½F*(G f)², and `laplacian` is n times its gradient. The stable one
    approximates ∫ ½F*(∇f)², and `stable_laplacian` is its gradient divided by the volumes. Both are
    computed from ⟨f, L(f)⟩ by Euler's identity, so a bare J must be positively homogeneous.

    Examples:
        >>> import numpy as np
        >>> from sheafops import finsler
        >>> points = np.random.default_rng(0).random((100, 2))
        >>> round(float(finsler.energy(finsler.PointCloud(points))(2 * points[:, 0])), 3)
        2.0
    """
    if choice(scheme, "scheme", SCHEMES) == "stable":
        return Partial(_half_pairing, stable_laplacian(cloud, norm), jnp.asarray(1.0))
    return Partial(_half_pairing, laplacian(cloud, norm), jnp.asarray(1 / len(cloud)))


def _half_pairing(L: Operator, scale: Array, f: ArrayLike) -> Float[Array, ""]:
    f = L.domain.check(f)
    f = f - f.mean(axis=0)  # L ignores constants, but rounding would not.
    return scale.astype(f.dtype) * L.domain.inner(f, L(f)) / 2


def _gradient(F: Sheaf, T: Sheaf) -> Operator:
    return T.delta() @ identify(F.cochains(1), T.cochains(1)) @ F.d()


def _sheaves(stencil: Stencil) -> tuple[Sheaf, Sheaf]:
    K = CellComplex.from_edges(stencil.edges, stencil.num_points)
    F, T = Sheaf.constant(K), Sheaf.from_edge_maps(K, stencil.tail, stencil.head, name="T")
    if stencil.mass is None:
        return F, T
    return F.with_weights({0: stencil.mass}), T.with_weights({0: stencil.mass})


def _embedding(stencil: Stencil, T: Sheaf) -> Matrix | None:
    """The map E from tangent coordinates to the space around the points, if the two differ."""
    if stencil.frames is None:
        return None
    n, ambient, _ = stencil.frames.shape
    around = Sheaf.constant(CellComplex.from_edges([], n), ambient, name="T")
    space = around.with_weights({0: stencil.mass}).cochains(0)
    return named(BlockDiagonal(on_device(stencil.frames), n), T.cochains(0), space, "E")


def _stencil(cloud: PointCloud, scheme: Scheme) -> Stencil:
    if choice(scheme, "scheme", SCHEMES) == "stable":
        return stable_stencil(_checked(cloud), jnp.result_type(float))
    merged = copies_for(_checked(cloud), scheme) is not None
    return paper_stencil(cloud, jnp.result_type(float), merged=merged)


def _relaxation_rate(stencil: Stencil) -> np.ndarray:
    """The diagonal of δ∘W∘d: about the fastest rate at which anything decays near each point."""
    assert stencil.stiffness is not None and stencil.mass is not None
    totals = sum(
        np.bincount(ends, stencil.stiffness, stencil.num_points) for ends in stencil.edges.T
    )
    rate = totals / stencil.mass
    return np.where(rate > 0, rate, np.median(rate)).astype(stencil.mass.dtype)


def _checked(cloud: PointCloud) -> PointCloud:
    if not isinstance(cloud, PointCloud):
        raise ValueError(
            f"expected a PointCloud, not {type(cloud).__name__}; use PointCloud(points)"
        )
    return cloud
