"""The Laplacian on triangles, against dense finite elements and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import assert_close
from scipy.spatial import ConvexHull

import sheafops as so
from sheafops import finsler
from sheafops.geometry.cloud import _copies
from sheafops.geometry.mesh import _seams

WIND = np.array([0.3, -0.2, 0.4])


def sphere(n):
    points = finsler.manifolds.Sphere().sample(n)
    return points, ConvexHull(points).simplices


def grid(xs, ys):
    points = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1).reshape(-1, 2)
    at = np.arange(len(points)).reshape(len(xs), len(ys))
    return points, np.stack([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]], -1).reshape(-1, 4)


def elements(points, faces):
    """The gradient of each corner's hat function, the areas and the lumped masses."""
    sides = points[faces[:, 1:]] - points[faces[:, :1]]
    areas = np.sqrt(np.linalg.det(sides @ sides.mT)) / 2
    hats = np.linalg.pinv(sides) @ np.array([[-1, 1, 0], [-1, 0, 1]])
    return hats, areas, np.bincount(faces.ravel(), areas.repeat(3) / 3)


def by_elements(points, faces, J, f):
    hats, areas, masses = elements(points, faces)
    flux = J(np.einsum("tDc,tc->tD", hats, f[faces])) * areas[:, None]
    return np.bincount(faces.ravel(), np.einsum("tDc,tD->tc", hats, flux).ravel()) / masses


def randers(g, drift=WIND):
    length = np.linalg.norm(g, axis=1, keepdims=True)
    return (length + (g * drift).sum(axis=1, keepdims=True)) * (g / length + drift)


def test_every_kind_of_norm_matches_finite_elements(rng):
    points, faces = sphere(40)
    points, faces = np.vstack([points, [[0, 0, 3]]]), np.vstack([faces, [*faces[0, :2], 40]])
    mesh, f = finsler.Mesh(points + 4e6, faces), rng.normal(size=41)  # One edge has three faces.
    winds, A = 0.5 * rng.random((41, 3)), np.eye(3) + rng.random((41, 1, 1))
    for norm, J, is_linear in [
        (None, lambda g: g, True),
        (finsler.Riemannian(A), lambda g: np.einsum("tcij,tj->ti", A[faces], g) / 3, True),
        (finsler.Randers(WIND), randers, False),
        (finsler.Randers(winds), lambda g: sum(randers(g, winds[c]) for c in faces.T) / 3, False),
    ]:
        L = finsler.laplacian(mesh, norm)
        assert L.is_linear == is_linear
        assert_close(L(f), by_elements(points, faces, J, f), 1e-5)
        assert not np.any(L(np.full(41, 1234.567)))
    G = finsler.gradient(mesh)
    assert_close(G(f), np.einsum("tDc,tc->tD", elements(points, faces)[0], f[faces]), 1e-5)
    assert_close((G.T @ G - finsler.laplacian(mesh)).to_scipy() @ f + f, f, 1e-3)


def test_the_spectrum_of_a_sphere():
    values, _ = so.spectrum(finsler.laplacian(finsler.Mesh(*sphere(800))), 9)
    np.testing.assert_allclose(values, [0] + [2] * 3 + [6] * 5, rtol=0.03, atol=1e-4)


@pytest.mark.parametrize("has_seam", [False, True])
def test_a_periodic_grid_has_the_five_point_symbol(has_seam):
    points, faces = grid(*[np.linspace(0, 1, 9)] * 2)
    if not has_seam:
        points, rows = np.unique(points % 1, axis=0, return_inverse=True)
        faces = rows[faces]
    L = finsler.laplacian(finsler.Mesh(points, faces, period=1))
    wave = np.cos(2 * np.pi * points[:, 0] + 1)
    assert_close(L.to_scipy() @ wave, (16 * np.sin(np.pi / 8)) ** 2 * wave, 1e-5)


@pytest.mark.parametrize("norm", [None, finsler.Randers(WIND)])
def test_a_dirty_soup_is_the_clean_mesh(rng, norm):
    points, faces = sphere(40)
    f, rows = rng.normal(size=40), faces.ravel()
    soup = np.vstack([points[rows], points[rows[:2]].mean(axis=0), [9, 9, 9]])
    n = len(rows)
    triangles = np.vstack([np.arange(n).reshape(-1, 3), [[0, 0, 1], [5, 5, 5], [0, n, 1]]])
    with pytest.warns(UserWarning, match="2 of 230 points are in no triangle"):
        L = finsler.laplacian(finsler.Mesh(soup, triangles), norm)
    expected = by_elements(points, faces, randers if norm else lambda g: g, f)
    assert_close(L(np.append(f[rows], [5, 6])), np.append(expected[rows], [0, 0]), 1e-5)
    assert not np.any(L(np.full(n + 2, 1234.567)))
    if norm is None:
        root = np.sqrt(np.asarray(L.domain.weights, float))
        matrix = root[:, None] * L.to_scipy().toarray() / root
        assert_close(matrix, matrix.T, 1e-6)
        clean = finsler.laplacian(finsler.Mesh(points, faces)).to_scipy().toarray()
        lowest = np.sort(np.linalg.eigvals(clean).real)[:20]
        assert_close(np.linalg.eigvalsh(matrix)[2:22], lowest, 1e-5)


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9, 1e-12, 1e-16, 0])
def test_slivers_neither_cut_nor_spoil_a_surface(width):
    xs = np.linspace(0, 1, 21)
    mesh = finsler.Mesh(*grid(np.insert(xs, 11, 0.5 + width), xs[:4]))
    assert mesh.num_components == 1
    values = np.sort(np.linalg.eigvals(finsler.laplacian(mesh).to_scipy().toarray()).real)
    np.testing.assert_allclose(values[:2], [0, np.pi**2], rtol=0.01, atol=1e-2)


def test_scattered_vertices_are_sorted_only_inside(monkeypatch, rng):
    (points, faces), f = sphere(200), rng.normal(size=200)
    for module in (_copies, _seams):
        monkeypatch.setattr(module, "WORTH_SORTING", 100)
    mesh = finsler.Mesh(points, faces)
    L, G = finsler.laplacian(mesh), finsler.gradient(mesh)
    assert mesh._copies is not None
    assert_close(L.domain.weights, elements(points, faces)[2], 1e-6)
    for op in (L, G.T @ G):
        assert op.domain == L.domain
        assert_close(op.to_scipy() @ f, by_elements(points, faces, lambda g: g, f), 1e-4)


@pytest.mark.parametrize("case", ["plain", "soup"])
def test_the_energy_is_differentiable_in_the_vertices(x64, rng, case):
    points, faces = sphere(12)
    f, step = rng.normal(size=12), rng.normal(size=(12, 3))
    norm = None if case == "plain" else finsler.Randers(WIND)

    def expected(points):
        Lf = by_elements(points, faces, randers if norm else lambda g: g, f)
        return (elements(points, faces)[2] * f) @ Lf / 2

    rows = np.arange(12) if case == "plain" else faces.ravel()
    soup = finsler.Mesh(points[faces.ravel()], [*np.arange(faces.size).reshape(-1, 3), [0, 0, 1]])

    def energy(moved):
        mesh = finsler.Mesh(moved, faces) if case == "plain" else soup.with_points(moved)
        return finsler.energy(mesh, norm)(f[rows])

    value, slope = jax.jit(jax.value_and_grad(energy))(points[rows])
    assert value == pytest.approx(expected(points))
    difference = (expected(points + 1e-6 * step) - expected(points - 1e-6 * step)) / 2e-6
    assert jnp.vdot(slope, step[rows]) == pytest.approx(difference, rel=1e-6)


def test_the_energy_of_large_integers():
    points, faces = grid(np.arange(4), np.arange(3))
    energy = finsler.energy(finsler.Mesh(points, faces))
    assert energy(2**40 + 3 * points[:, 0]) == pytest.approx(6 * 3**2 / 2)
    assert energy(2**33 * points[:, 0]) == pytest.approx(6 * 2.0**66 / 2)


def test_a_network_on_a_mesh_follows_its_laplacian_and_learns():
    points, faces = grid(*[np.arange(5.0)] * 2)
    mesh, f0 = finsler.Mesh(points, faces), np.sin(points @ [1.0, 0.4])
    truth = finsler.Randers([0.3, -0.1])
    heat = so.diffuse(finsler.laplacian(mesh, truth), f0, 0.2)
    guess = finsler.Network(finsler.Randers([0.0, 0.0]), dt=0.05)
    fitted, _ = finsler.fit(guess, mesh, f0, 0.2, heat, steps=200, progress=False)
    np.testing.assert_allclose(fitted.norm.drift, truth.drift, atol=0.01)
