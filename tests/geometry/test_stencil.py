"""The stencils, assembled with SciPy and compared with dense formulas and known spectra."""

import json
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, expm_multiply, splu
from scipy.special import eval_legendre, jnp_zeros

from sheafops.finsler import PointCloud
from sheafops.geometry.cloud import _stencil
from sheafops.geometry.cloud._axes import symmetric_eigen
from sheafops.geometry.cloud._stencil import paper_stencil
from sheafops.io import read_points

SPHERE = np.repeat([2.0, 6, 12], [3, 5, 2])


def sphere(rng, n, ambient=3):
    points = rng.normal(size=(n, ambient))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def stable_stencil(cloud, dtype):
    """The stencil, written in the coordinates of the points."""
    stencil = _stencil.stable_stencil(cloud, dtype)
    if stencil.frames is None:
        return stencil
    E, ends = stencil.frames.astype(float), stencil.edges.T
    tail, head = np.einsum("seij,sej->sei", E[ends], [stencil.tail, stencil.head])
    return stencil._replace(tail=tail, head=head, fit=E @ stencil.fit @ E.mT, frames=None)


def masses(stencil):
    return np.ones(stencil.num_points) if stencil.mass is None else stencil.mass.astype(float)


def difference(stencil):
    m = len(stencil.edges)
    entries = (np.tile([1.0, -1.0], m), stencil.edges.ravel(), 2 * np.arange(m + 1))
    return sparse.csr_array(entries, shape=(m, stencil.num_points))


def gradient(stencil):
    m, ambient = stencil.tail.shape
    maps = np.stack([stencil.tail, -stencil.head], axis=1) / masses(stencil)[stencil.edges, None]
    rows = stencil.edges[:, :, None] * ambient + np.arange(ambient)
    entries = (maps.ravel(), rows.ravel(), 2 * ambient * np.arange(m + 1))
    return sparse.csc_array(entries, shape=(stencil.num_points * ambient, m)) @ difference(stencil)


def form(stencil, identity=1.0):
    """The Euclidean energy's matrix, or with `identity=0` the penalty's."""
    n, ambient = stencil.num_points, stencil.tail.shape[1]
    blocks = (identity * np.eye(ambient) - stencil.fit) * masses(stencil)[:, None, None]
    g, d = gradient(stencil).tocsr(), difference(stencil)
    stalks = sparse.bsr_array((blocks, np.arange(n), np.arange(n + 1))).tocsr()
    return g.T @ (stalks @ g) + d.T @ sparse.diags_array(stencil.stiffness.astype(float)) @ d


def apply(stencil, legendre, f):
    g, mass = gradient(stencil), masses(stencil)
    flux = legendre((g @ f).reshape(len(f), -1)) * mass[:, None]
    return g.T @ flux.ravel() / mass + (0 if stencil.fit is None else form(stencil, 0) @ f / mass)


def eigenvalues(cloud, count=10):
    stencil = stable_stencil(cloud, np.float64)
    matrix, mass = form(stencil), sparse.diags_array(stencil.mass)
    shift = stencil.mass.sum() ** (-2 / cloud.dim)
    factor = splu(
        (matrix + shift * mass).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    )
    inverse = LinearOperator(matrix.shape, factor.solve)
    values = eigsh(matrix, count + 1, mass, sigma=-shift, OPinv=inverse, ncv=40, rng=0)[0]
    return np.sort(values)[1:]


def l3(g):
    return g * np.abs(g) / np.linalg.norm(g, 3, axis=1, keepdims=True)


def randers(drift):
    def legendre(g):
        length = np.linalg.norm(g, axis=1, keepdims=True)
        return (length + (g @ drift)[:, None]) * (g / length + drift)

    return legendre


def test_paper_stencil_matches_the_authors_outputs(reference_data):
    data = np.load(reference_data / "reference" / "finsler.npz")
    for name, legendre, period in [
        ("torus", l3, None),
        ("square", randers(data["square_drift"]), 1),
    ]:
        points, epsilon, f = (data[f"{name}_{key}"] for key in ("points", "epsilon", "f"))
        cloud = PointCloud(points, 2, epsilon, cutoff=None, period=period)
        stencil = paper_stencil(cloud, np.float64, merged=False)
        assert np.abs(gradient(stencil) @ f - data[f"{name}_gradient"].ravel()).max() < 1e-6
        assert np.abs(apply(stencil, legendre, f) - data[f"{name}_laplacian"]).max() < 1e-6


PROFILES = {
    "gaussian": lambda t: np.exp(-4.5 * t**2),
    "bump": lambda t: np.exp(1 - 1 / (1 - t**2)),
    "epanechnikov": lambda t: 1 - t**2,
    "wendland": lambda t: (1 - t) ** 4 * (1 + 4 * t),
}


@pytest.mark.parametrize("kernel", PROFILES)
@pytest.mark.parametrize("inverse", ["rank", "soft", "threshold"])
def test_paper_gradient_matches_the_dense_formula(rng, kernel, inverse):
    n, epsilon = 120, 0.4
    points, f = sphere(rng, n), rng.normal(size=n)
    offsets = points[:, None] - points
    t = np.linalg.norm(offsets, axis=2) / (3 * epsilon)
    weights = PROFILES[kernel](np.where(t < 1, t, 0)) * (t < 1) / (n * epsilon**4)
    values, axes = np.linalg.eigh(np.einsum("xy,xyi,xyj->xij", weights, offsets, offsets))
    filtered = {
        "rank": [0, 1, 1] / values,
        "soft": values**3 / (values**4 + epsilon**4),
        "threshold": (values > 0.1 * values[:, -1:]) / values,
    }[inverse]
    variation = np.einsum("xy,xy,xyi->xi", weights, f[:, None] - f, offsets)
    expected = np.einsum("xia,xa,xja,xj->xi", axes, filtered, axes, variation)
    cloud = PointCloud(points, 2, epsilon, kernel, inverse=inverse)
    assert np.allclose(
        gradient(paper_stencil(cloud, np.float64, merged=False)) @ f, expected.ravel()
    )


@pytest.mark.parametrize("inverse", ["rank", "soft"])
def test_merging_copies_leaves_the_paper_operator_unchanged(rng, inverse):
    rows = np.concatenate([np.arange(100), rng.integers(100, size=150)])
    cloud, f = PointCloud(sphere(rng, 100)[rows], inverse=inverse), rng.normal(size=100)
    literal, merged = (paper_stencil(cloud, np.float64, merged=flag) for flag in (False, True))
    assert literal.mass is None
    assert np.array_equal(merged.mass, np.bincount(rows))
    assert np.allclose(apply(literal, l3, f[rows]), apply(merged, l3, f)[rows])


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("kernel", ["gaussian", "bump"])
def test_linear_functions_have_their_gradient_and_no_penalty(rng, dim, kernel):
    points, slope = rng.random((300, dim)), rng.normal(size=dim)
    stencil = stable_stencil(PointCloud(points, dim, kernel=kernel), np.float64)
    f = points @ slope
    assert np.allclose((gradient(stencil) @ f).reshape(-1, dim), slope)
    assert 0 <= f @ form(stencil, 0) @ f < 1e-4 * f @ form(stencil) @ f


def awkward_cloud(rng):
    """A small cloud of lattice, random and collinear points at mixed scales."""
    ambient = rng.integers(1, 5)
    pieces = [
        rng.integers(4, size=(rng.integers(6, 40), ambient)) + rng.normal(size=ambient),
        rng.normal(size=(rng.integers(6, 40), ambient)) * 10 ** rng.uniform(-3, 0, ambient),
        rng.random((rng.integers(20), 1)) * rng.normal(size=ambient),
        rng.normal(size=(rng.integers(3), ambient)) * 100,
    ]
    dim = rng.integers(1, ambient + 1)
    settings = [{}, {"neighbors": 5}, {"epsilon": 1.0}, {"epsilon": 0.5, "cutoff": None}]
    return PointCloud(np.vstack(pieces), dim, **settings[rng.integers(4)])


@pytest.mark.filterwarnings("ignore:.*isolated", "error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(40))
def test_stencils_are_finite_and_the_penalty_semidefinite_in_float32(seed):
    cloud = awkward_cloud(np.random.default_rng(seed))
    stencil = stable_stencil(cloud, np.float32)
    stored = [x for x in _stencil.stable_stencil(cloud, np.float32)[2:] if x is not None]
    assert all(np.isfinite(x).all() and x.dtype == np.float32 for x in stored)
    assert all(np.isfinite(x).all() for x in paper_stencil(cloud, np.float32, merged=True)[2:4])
    assert stencil.edges.dtype == np.int32
    assert np.array_equal(stencil.edges, np.unique(np.sort(stencil.edges), axis=0))
    assert (stencil.mass > 0).all()
    scale = (abs(difference(stencil)).T @ stencil.stiffness + 1e-30) ** -0.5
    assert np.linalg.eigvalsh(form(stencil, 0).toarray() * scale * scale[:, None])[0] > -1e-12


def test_both_stencils_share_one_warning(rng):
    cloud = PointCloud(np.vstack([sphere(rng, 200), [[9, 9, 9]]]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        paper_stencil(cloud, np.float32, merged=True)
        stable_stencil(cloud, np.float32)
    assert ["1 of 201 points" in str(w.message) for w in caught] == [True]


@pytest.mark.parametrize("shape", ["sphere", "grid"])
@pytest.mark.parametrize(("scale", "shift"), [(1, [6e5, 4.8e6, 90]), (1e-6, 0), (1e6, 0)])
def test_position_units_and_row_order_do_not_matter(rng, shape, scale, shift):
    axis = np.linspace(0, 1, 20)
    points = sphere(rng, 400) if shape == "sphere" else grid(axis, 0.7 * axis, [0.0])
    f, order = rng.normal(size=400), rng.permutation(400)
    clean, moved = PointCloud(points), PointCloud(points[order] * scale + shift)
    for build in (stable_stencil, lambda cloud, dtype: paper_stencil(cloud, dtype, merged=True)):
        expected = apply(build(clean, np.float64), l3, f)[order]
        result = apply(build(moved, np.float32), l3, f[order]) * scale**2
        assert np.linalg.norm(result - expected) < 1e-4 * np.linalg.norm(expected)


def test_units_beyond_the_range_of_float32_are_refused(rng):
    cloud = PointCloud(1e-20 * sphere(rng, 100))
    assert np.isfinite(stable_stencil(cloud, np.float64).tail).all()
    with pytest.raises(ValueError, match="float32; divide the points"):
        stable_stencil(cloud, np.float32)


def test_heat_from_a_point_on_the_sphere(rng):
    points = sphere(rng, 3000)
    stencil = stable_stencil(PointCloud(points), np.float64)
    operator = sparse.diags_array(1 / stencil.mass) @ form(stencil)
    heat = expm_multiply(-0.1 * operator, np.eye(3000, 4) / stencil.mass[:4])
    exact = sum(
        (2 * l + 1) * np.exp(-0.1 * l * (l + 1)) * eval_legendre(l, points @ points[:4].T)
        for l in range(20)
    ) / (4 * np.pi)
    assert (np.linalg.norm(heat - exact, axis=0) < 0.08 * np.linalg.norm(exact, axis=0)).all()
    assert np.allclose(stencil.mass @ heat, 1)


def box_spectrum(dim):
    return np.pi**2 * np.sort((grid(*[np.arange(6.0)] * dim) ** 2).sum(axis=1))[1:11]


def disc(rng):
    points = sphere(rng, 1500, 2) * np.sqrt(rng.random((1500, 1)))
    roots = np.concatenate([jnp_zeros(m, 3).repeat(2 if m else 1) for m in range(7)])
    return points, np.sort(roots)[:10] ** 2, 0.02


def hemisphere(rng):
    points = sphere(rng, 3000)
    return points[points[:, 2] > 0], np.repeat([2.0, 6, 12, 20], [2, 3, 4, 1]), 0.02


def random_sphere(rng):
    return sphere(rng, 1500), SPHERE, 0.025


def graded_sphere(rng):
    """The density is a hundred times greater at one pole than at the other."""
    points = sphere(rng, 30_000)
    return points[rng.random(30_000) < 10 ** (points[:, 2] - 1)], SPHERE, 0.04


def sphere_with_a_dense_cap(rng):
    points = sphere(rng, 100_000)
    return points[(points[:, 2] > 0.98) | (rng.random(100_000) < 0.01)], SPHERE, 0.05


def globe(rng):
    polar, azimuth = grid(np.linspace(0, np.pi, 30), np.linspace(0, 2 * np.pi, 80)).T
    ring = np.sin(polar)
    return np.c_[ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(polar)], SPHERE, 0.015


def circle(rng):
    return sphere(rng, 1000, 2), np.arange(1.0, 6).repeat(2) ** 2, 0.02


def unequal_grid(rng):
    return grid(np.linspace(0, 1, 80), np.linspace(0, 1, 20), [5.0]), box_spectrum(2), 0.015


def grid_with_dropouts(rng):
    """It has no close pairs, yet needs as many neighbours as a random sample."""
    points = grid(*[np.linspace(0, 1, 50)] * 2)
    return points[rng.random(2500) < 0.6], box_spectrum(2), 0.04


def solid(rng):
    return grid(*[np.linspace(0, 1, 10)] * 3), box_spectrum(3), 0.03


SHAPES = [disc, hemisphere, random_sphere, graded_sphere, sphere_with_a_dense_cap, globe]


@pytest.mark.parametrize("shape", [*SHAPES, circle, unequal_grid, grid_with_dropouts, solid])
def test_known_spectra(rng, shape):
    points, exact, tolerance = shape(rng)
    assert np.abs(eigenvalues(PointCloud(points)) / exact - 1).mean() < tolerance


def test_spectrum_of_a_mesh_from_its_vertices(reference_data):
    exact = json.loads((reference_data / "reference" / "mesh_eigenvalues.json").read_text())
    cloud = PointCloud(read_points(reference_data / "points" / "spot.obj"))
    assert np.abs(eigenvalues(cloud) / exact["spot.obj"] - 1).mean() < 0.02


def test_an_operator_too_wide_for_memory_is_refused(monkeypatch, rng):
    monkeypatch.setattr(_stencil, "_LARGEST", 10_000)
    points = np.zeros((150, 40))
    points[:, :3] = sphere(rng, 150)
    with pytest.raises(ValueError, match="principal components"):
        stable_stencil(PointCloud(points, dim=2, neighbors=6), np.float32)


def test_the_closed_form_for_flat_patches_is_as_accurate_as_lapack(rng):
    turns = np.linalg.qr(rng.normal(size=(3000, 3, 3)))[0]
    turns[:500] = np.eye(3)
    sizes = 10.0 ** rng.integers(-200, 200, (3000, 1))
    spectra = -np.sort(-(rng.random((3000, 3)) ** rng.choice([0, 1, 5, 50], (3000, 3))))
    spectra[0] = 0
    matrices = turns * spectra[:, None] @ turns.mT
    values, axes = symmetric_eigen(matrices * sizes[:, :, None])
    assert np.abs(values / sizes - spectra).max() < 1e-14
    assert np.abs(axes * spectra[:, None] @ axes.mT - matrices).max() < 1e-14
    assert np.abs(axes @ axes.mT - np.eye(3)).max() < 1e-14
