"""Travel times, against closed forms."""

import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

from sheafops import finsler
from sheafops.finsler import Mesh, Norm, Randers, Riemannian, distance
from sheafops.geometry.triangles import _native

WIND = np.array([0.4, 0.3])
IN_WIND = Norm.from_function(lambda xi: jnp.linalg.norm(xi) + xi @ WIND)


def square(n=1500, seed=0):
    """Random points about the origin, which is row 0. The rim is made of slivers."""
    points = np.random.default_rng(seed).uniform(-1, 1, (n, 2))
    points[0] = 0
    return Mesh(points, Delaunay(points).simplices)


def grid(k):
    """The unit square, with k points along each side."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, k)] * 2, indexing="ij"), -1).reshape(-1, 2)
    first = np.arange(k * k).reshape(k, k)[:-1, :-1].ravel()
    return points, first[:, None] + [0, k, k + 1, 1]


def ball(n, seed=0):
    points = np.random.default_rng(seed).normal(size=(n, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, np.arccos(np.clip(points @ points[0], -1, 1))


def in_wind(steps, wind):
    slack, along = 1 - wind @ wind, steps @ wind
    return (np.sqrt(slack * (steps**2).sum(axis=-1) + along**2) - along) / slack


def error(found, exact):
    return np.abs(found - exact).mean() / exact.mean()


def scaled_length(xi, speed):
    return speed * jnp.linalg.norm(xi)


SQUARE = square()


def test_a_sphere_from_its_points_alone():
    points, exact = ball(5000)
    assert error(distance(finsler.PointCloud(points).triangulate(), 0), exact) < 0.005


def test_the_error_is_of_first_order_in_the_spacing():
    sizes, errors = np.array([500, 2000, 8000, 32000]), []
    for points, exact in map(ball, sizes):
        errors.append(error(distance(Mesh(points, ConvexHull(points).simplices), 0), exact))
    assert np.polyfit(np.log(sizes**-0.5), np.log(errors), 1)[0] > 0.9


@pytest.mark.parametrize("strength", [0, 1, 1.9])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_plane_in_a_wind_is_exact(strength, reverse):
    found = distance(SQUARE, 0, Randers(strength * WIND), reverse=reverse)
    exact = in_wind(-SQUARE.points if reverse else SQUARE.points, strength * WIND)
    assert found.shape == (len(SQUARE),) and found[0] == 0
    assert error(found, exact) < (1e-3 if strength > 1 else 1e-4)


def test_every_kind_of_norm():
    x, A = SQUARE.points, np.array([[2.0, 1.0], [1.0, 1.0]])
    cases = [
        (Riemannian(A), np.sqrt((x @ np.linalg.inv(A) * x).sum(axis=1)), 1e-4),
        (finsler.Learnable(Randers(WIND)), in_wind(x, WIND), 1e-4),
        (Randers(np.tile(WIND, (len(x), 1))), in_wind(x, WIND), 1e-4),
        (IN_WIND, in_wind(x, WIND), 0.02),
        (finsler.Lp(3), np.linalg.norm(x, 1.5, axis=1), 0.01),
        (finsler.NeuralNorm(2, 8, key=jax.random.key(0)), np.linalg.norm(x, axis=1), 0.005),
        (Norm.from_function(lambda xi: jnp.abs(xi).sum()), np.abs(x).max(axis=1), 0.01),
        (
            Norm.from_function(lambda xi: jnp.hypot(xi[0], xi[1] / 10)),
            np.hypot(*(x * [1, 10]).T),
            0.01,
        ),
    ]
    for norm, exact, tolerance in cases:
        assert error(distance(SQUARE, 0, norm), exact) < tolerance, norm
    assert error(distance(SQUARE, 0, IN_WIND, reverse=True), in_wind(-x, WIND)) < 0.02


def test_a_speed_that_varies_gives_the_hyperbolic_plane():
    points, faces = grid(41)
    mesh, y, source = Mesh(points, faces), points[:, 1] + 0.5, 20 * 41 + 10
    exact = np.arccosh(1 + ((points - points[source]) ** 2).sum(axis=1) / (2 * y * y[source]))
    matrices = y[:, None, None] ** 2 * np.eye(2)
    for norm in Riemannian(matrices), Norm.from_function(scaled_length, params=y):
        assert error(distance(mesh, source, norm), exact) < 0.01


def test_a_wind_that_turns_the_sphere():
    """Turned back by the wind's angle, each point lies at its time's distance from the source."""
    points = ball(3000)[0]
    wind = Randers(0.6 * np.cross([0, 0, 1], points))
    times = distance(Mesh(points, ConvexHull(points).simplices), 0, wind)
    back = (points[:, 0] + 1j * points[:, 1]) * np.exp(-0.6j * times)
    cosines = np.c_[back.real, back.imag, points[:, 2]] @ points[0]
    assert error(times, np.arccos(cosines.clip(-1, 1))) < 0.01


def test_a_slow_strip_holds_the_front_for_its_width():
    points, faces = grid(41)
    slow = abs(points[:, 0] - 0.5) < 0.06  # Five columns, 0.025 apart.
    norm = Riemannian(np.where(slow, 1e-4, 1)[:, None, None] * np.eye(2))
    times = distance(Mesh(points, faces), 20, norm)
    np.testing.assert_allclose(times[-21], 0.875 + 100 * 0.125, rtol=0.1)


@pytest.mark.parametrize("count", [3, 40])
def test_several_sources_give_the_nearest(count):
    exact = in_wind(SQUARE.points[:, None] - SQUARE.points[:count], WIND).min(axis=1)
    found = distance(SQUARE, range(count), Randers(WIND))
    assert error(found, exact) < (1e-4 if count == 3 else 0.03)  # 40 are only six edges apart.
    mask = np.arange(len(SQUARE)) < count
    np.testing.assert_array_equal(distance(SQUARE, mask, Randers(WIND)), found)


def test_a_line_of_sources_sends_a_straight_front():
    points, faces = grid(21)
    inner = (points % 1 > 0).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.01, 0.01, (inner.sum(), 2))
    found = distance(Mesh(points, faces), points[:, 0] == 0, Randers([0.5, 0.0]))
    np.testing.assert_allclose(found, points[:, 0] / 1.5, atol=1e-5)


def test_paths_go_around_a_gap():
    points, faces = grid(41)
    centres = points[faces].mean(axis=1)
    mesh = Mesh(points, faces[(abs(centres[:, 0] - 0.5125) > 0.01) | (centres[:, 1] > 0.75)])
    around = np.hypot(0.5, 0.75) + 0.025 + np.hypot(0.475, 0.75)
    np.testing.assert_allclose(distance(mesh, 0)[40 * 41], around, rtol=0.015)


def test_a_periodic_box():
    points, faces = grid(31)
    steps = (points + 0.5) % 1 - 0.5
    images = steps[:, None] + np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    found = distance(Mesh(points, faces, period=1), 0, Randers(WIND))
    assert error(found, in_wind(images, WIND).min(axis=1)) < 0.002


def test_only_the_wind_along_the_surface_counts_in_any_dimension():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 3)))[0].T
    mesh = Mesh(1e3 * SQUARE.points @ basis[:2] + 1e6, SQUARE.faces)
    found = distance(mesh, 0, Randers(np.r_[WIND, 0.6] @ basis))
    assert error(found, 1e3 * in_wind(SQUARE.points, WIND)) < 1e-4


def test_a_soup_with_a_fin_and_loose_parts():
    points, quads = grid(11)
    sheet, fin = np.c_[points, 0 * points[:, 0]], np.c_[0 * points[:, 0] + 0.5, points[:, ::-1]]
    soup = np.concatenate([part[quads].reshape(-1, 3) for part in (sheet, fin, sheet + 5)])
    faces = [*np.arange(len(soup)).reshape(-1, 4).tolist(), [0, 0, 1]]
    mesh = Mesh(np.r_[soup, [[9, 9, 9]]], faces)
    found, joined = distance(mesh, 0), 2 * quads.size
    x, y, z = soup[:joined].T
    np.testing.assert_allclose(found[:joined], np.hypot(x + z, y), atol=1e-4)
    assert np.isinf(found[joined:]).all()
    with pytest.warns(UserWarning, match="no path leaves them"):
        assert np.isfinite(distance(mesh, len(soup))).sum() == 1


@pytest.mark.skipif(_native.library() is None, reason="the library was not built")
@pytest.mark.parametrize("seed", range(2))
def test_the_portable_path_gives_the_same_times(seed, monkeypatch):
    rng, flat = np.random.default_rng(seed), square(200, seed)
    mesh = Mesh(np.c_[flat.points, 0.1 * rng.normal(size=200)], flat.faces)
    speeds = np.exp(rng.normal(size=200))[:, None, None]
    cases = [
        (mesh, [0, 1], Randers(rng.uniform(-0.55, 0.55, (200, 3)))),
        (mesh, [0, *mesh.faces[9]], Riemannian(speeds**2 * np.diag([1, 4, 0.1]))),
        (flat, [0, *mesh.faces[9]], IN_WIND),
        (flat, 0, Norm.from_function(scaled_length, params=speeds.ravel())),
    ]
    for case in cases:
        monkeypatch.setenv("SHEAFOPS_BACKEND", "jax")
        portable = distance(*case)
        monkeypatch.setenv("SHEAFOPS_BACKEND", "native")
        np.testing.assert_allclose(portable, distance(*case), rtol=1e-4)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: distance(finsler.PointCloud(SQUARE.points), 0), "triangulate"),
        (lambda: distance(SQUARE, []), "no sources"),
        (lambda: distance(SQUARE, [0, 1500]), "source 1500 is not a row"),
        (lambda: distance(SQUARE, -1), "source -1 is not a row"),
        (lambda: distance(SQUARE, [0.5, 0.5]), "nearest row"),
        (lambda: distance(SQUARE, [True, False]), "mask"),
        (lambda: distance(SQUARE, 1 * (SQUARE.points[:, 0] > 0.5)), "zeros and ones"),
        (lambda: distance(SQUARE, 0, reverse="no"), "True or False"),
        (lambda: distance(SQUARE, 0, jnp.linalg.norm), "from_function"),
        (lambda: distance(SQUARE, 0, Randers([0.1, 0, 0])), "dimension 3"),
        (lambda: distance(SQUARE, 0, Randers(np.zeros((4, 2)))), "varies over 4"),
        (lambda: distance(SQUARE, 0, Norm.from_function(jnp.sum)), "must be positive"),
        (lambda: jax.jit(lambda s: distance(SQUARE, s))(0), "traced"),
        (lambda: jax.jit(lambda v: distance(SQUARE, 0, Randers(v)))(WIND), "traced"),
        (lambda: jax.jit(lambda p: distance(SQUARE.with_points(p), 0))(SQUARE.points), "traced"),
        (
            lambda: jax.jit(
                lambda c: distance(SQUARE, 0, Norm.from_function(lambda xi: scaled_length(xi, c)))
            )(2.0),
            "traced",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_known_arguments_work_inside_jit():
    inside = jax.jit(lambda c: c * distance(SQUARE, 0, IN_WIND))(2.0)
    np.testing.assert_allclose(inside, 2 * distance(SQUARE, 0, IN_WIND), rtol=1e-5)


def test_the_fire_front_confirms_its_own_results(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    importlib.import_module("fire_front").main(quick=True, out=tmp_path)
    assert (tmp_path / "fire-front.png").stat().st_size > 0
