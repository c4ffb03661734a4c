"""Both Laplacians, against the paper's formulas, its authors' values and exact solutions."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import assert_close

import sheafops as so
from sheafops import finsler
from sheafops.finsler import manifolds
from sheafops.geometry.cloud import _copies


def composed(cloud, norm):
    F, T = finsler.sheaves(cloud)
    ident = so.identify(F.cochains(1), T.cochains(1))
    return so.compose("δ∘id*∘d∘J∘δ∘id∘d", F.cochains(0), id=ident, J=norm.legendre)


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("case", ["torus", "square"])
def test_the_authors_values(x64, reference_data, case):
    data = np.load(reference_data / "reference" / "finsler.npz")
    norm = finsler.Lp(3) if case == "torus" else finsler.Randers(data["square_drift"])
    period = 1.0 if case == "square" else None
    cloud = finsler.PointCloud(
        data[f"{case}_points"], 2, data[f"{case}_epsilon"], cutoff=None, period=period
    )
    f = data[f"{case}_f"]
    assert_close(finsler.gradient(cloud)(f), data[f"{case}_gradient"], 1e-8)
    for L in (finsler.laplacian(cloud, norm), composed(cloud, norm)):
        assert_close(L(f), data[f"{case}_laplacian"], 1e-6)
    if case == "square":
        steps = {"dt0": 0.05, "stepsize_controller": diffrax.ConstantStepSize()}
        heat = so.diffuse(finsler.laplacian(cloud, norm), f, 1.0, solver=diffrax.Tsit5(), **steps)
        assert_close(heat, data["square_heat"], 1e-6)


@pytest.mark.parametrize("cutoff", [3.0, None])
def test_the_papers_formula_and_energy(backend, x64, rng, cutoff):
    n, epsilon, norm = 150, 0.25, finsler.Randers([0.3, 0.0, -0.2])
    points, f = manifolds.Sphere().sample(n), rng.normal(size=n)
    z = points[:, None] - points
    distance = np.linalg.norm(z, axis=2) / epsilon
    w = np.exp(-(distance**2) / 2) * (distance <= (cutoff or np.inf)) / (n * epsilon**4)
    values, vectors = np.linalg.eigh(np.einsum("xy,xyi,xyj->xij", w, z, z))
    inverse = np.einsum("xik,xk,xjk->xij", vectors[:, :, 1:], 1 / values[:, 1:], vectors[:, :, 1:])

    def energy(f):
        g = jnp.einsum("xij,xy,xyj,xy->xi", inverse, w, z, f[:, None] - f)
        return jnp.mean((jnp.linalg.norm(g, axis=1) + g @ norm.drift) ** 2) / 2

    value, slope = jax.jit(jax.value_and_grad(energy))(f)
    cloud = finsler.PointCloud(points, 2, epsilon, cutoff=cutoff)
    assert_close(finsler.laplacian(cloud, norm)(f), n * slope, 1e-9)
    assert_close(composed(cloud, norm)(f), n * slope, 1e-9)
    jax.tree.map(
        assert_close,
        jax.value_and_grad(finsler.energy(cloud, norm))(f),
        (value, slope),
        (1e-9, 1e-9),
    )


def test_heat_from_a_point_on_the_sphere():
    sphere = manifolds.Sphere()
    points = sphere.sample(3000, seed=5)
    L = finsler.stable_laplacian(finsler.PointCloud(points))
    heat = so.diffuse(L, np.eye(1, 3000)[0] / L.domain.weights[0], 0.1)
    assert relative_error(heat, sphere.heat_kernel(points[0], points, 0.1)) < 0.12


def test_randers_heat_on_the_square_conserves_heat_and_lowers_energy():
    drift, side, times = np.array([0.4, 0.2]), 48, np.linspace(0, 0.01, 6)

    def start(x, y):
        return np.exp(2 * (np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y) - 2))

    k = 2j * np.pi * np.array(np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 2, indexing="ij"))
    modes = np.fft.fft2(start(*np.indices((side, side)) / side))
    for _ in range(1000):
        g = np.fft.ifft2(k * modes).real
        length = np.hypot(*g) + 1e-30
        flux = (length + np.tensordot(drift, g, 1)) * (g / length + drift[:, None, None])
        modes += times[-1] / 1000 * (k * np.fft.fft2(flux)).sum(axis=0)
    points = manifolds.PeriodicSquare().sample(4000, seed=5)
    waves = np.exp(points[:, :, None] * k[0, :, 0])
    exact = np.einsum("ni,ij,nj->n", waves[:, 0], modes, waves[:, 1], optimize=True).real / side**2

    cloud, norm = finsler.PointCloud(points, period=1.0), finsler.Randers(drift)
    L = finsler.stable_laplacian(cloud, norm)
    heat = so.diffuse(L, start(*points.T), times)
    assert relative_error(heat[-1], exact) < 0.04
    assert np.ptp(heat @ L.domain.weights) < 1e-5 * (heat[0] @ L.domain.weights)
    assert (np.diff(jax.vmap(finsler.energy(cloud, norm, scheme="stable"))(heat)) < 0).all()


@pytest.fixture(scope="module")
def points():
    return manifolds.Sphere().sample(400)


def test_the_stable_operator_scales_with_the_norm_and_descends_its_energy(x64, rng, points):
    cloud, norm, f = (
        finsler.PointCloud(points),
        finsler.Randers([0.3, 0.1, 0]),
        rng.normal(size=400),
    )
    L = finsler.stable_laplacian(cloud, norm)
    doubled = finsler.stable_laplacian(cloud, finsler.Norm.from_function(lambda xi: 2 * norm(xi)))
    assert_close(doubled(f), 4 * L(f))
    assert_close(finsler.stable_laplacian(cloud, norm.legendre)(f), L(f))
    assert_close(jax.grad(finsler.energy(cloud, norm, scheme="stable"))(f) / L.domain.weights, L(f))


@pytest.mark.parametrize("build", [finsler.laplacian, finsler.stable_laplacian])
def test_derivatives_in_the_norm_and_norms_that_vary(x64, rng, points, build):
    cloud, f, drift = finsler.PointCloud(points), rng.normal(size=400), np.array([0.3, 0.1, 0])

    @jax.jit
    @jax.value_and_grad
    def loss(drift):
        return (build(cloud, finsler.Randers(drift))(f) ** 2).sum()

    step = 1e-6 * np.array([1, -2, 3])
    assert_close(loss(drift)[1] @ step, (loss(drift + step)[0] - loss(drift - step)[0]) / 2, 1e-6)
    wind = np.where(points[:, 2:] > 0, drift, -drift)
    varying = build(cloud, finsler.Randers(wind))(f)
    top = int(points[:, 2].argmax())
    assert_close(varying[top], build(cloud, finsler.Randers(drift))(f)[top], 1e-4)
    assert abs(varying - build(cloud, finsler.Randers(drift))(f)).max() > 0.1


@pytest.mark.parametrize("build", [finsler.laplacian, finsler.stable_laplacian])
def test_offsets_and_units_do_not_matter_in_float32(points, build):
    norm, f = finsler.Lp(3), np.sin(3 * points[:, 0])
    expected = so.diffuse(build(finsler.PointCloud(points), norm), f, 0.05)
    for scale, offset in [(1, [600_000, 4_800_000, 90]), (1e-6, 0), (1e6, 0)]:
        L = build(finsler.PointCloud(points * scale + offset), norm)
        assert_close(so.diffuse(L, f, 0.05 * scale**2), expected, 1e-3)
        assert not L(np.full(400, 7.7)).any()


@pytest.mark.parametrize("build", [finsler.laplacian, finsler.stable_laplacian])
def test_repeated_points_give_the_same_result_at_each_copy(rng, points, build):
    rows, f = rng.permutation(np.repeat(np.arange(400), 6)), np.sin(3 * points[:, 0])
    norm, clean, soup = (
        finsler.Randers([0.3, 0, 0]),
        *map(finsler.PointCloud, (points, points[rows])),
    )
    L = build(soup, norm)
    assert_close(L(f[rows]), build(clean, norm)(f)[rows], 1e-4)
    heat = so.diffuse(L, np.eye(1, 2400)[0], 0.5)
    assert np.ptp(heat[rows == rows[0]]) < 1e-3 * heat.max()
    assert_close(finsler.gradient(soup)(f[rows]), finsler.gradient(clean)(f)[rows], 1e-4)


def test_separate_parts_diffuse_alone(points):
    cloud = finsler.PointCloud(np.concatenate([points, points / 2 + 5]))
    heat = so.diffuse(finsler.stable_laplacian(cloud), np.eye(1, 800)[0], 0.3)
    assert cloud.num_components == 2
    assert heat[:400].max() > 0 and np.abs(heat[400:]).max() < 1e-6 * heat.max()


def test_a_cloud_can_be_an_argument_of_jit(points):
    cloud, f = finsler.PointCloud(points), points[:, 0]
    jitted = eqx.filter_jit(lambda cloud, norm: finsler.stable_laplacian(cloud, norm)(f))
    assert_close(
        jitted(cloud, finsler.Lp(3)), finsler.stable_laplacian(cloud, finsler.Lp(3))(f), 1e-4
    )


def test_mistakes_are_named(points):
    cloud = finsler.PointCloud(points)
    for call, message in [
        (lambda: finsler.laplacian(points), "PointCloud"),
        (
            lambda: finsler.laplacian(cloud, finsler.Randers([0.1, 0.1])),
            "dimension 2.*3 coordinates",
        ),
        (lambda: finsler.stable_laplacian(cloud, finsler.Lp(np.full(7, 3.0))), "7 points"),
        (lambda: finsler.laplacian(cloud, "randers"), "must be a norm"),
        (lambda: finsler.gradient(cloud, scheme="best"), "scheme"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("repeats", [0, 50])
def test_scattered_points_are_sorted_only_inside(monkeypatch, rng, points, repeats):
    points = np.concatenate([points, [[0, 0, 9]], points[:repeats]])
    f, wind = np.sin(3 * points[:, 0]), finsler.Randers(0.05 * points)

    def results():
        cloud = finsler.PointCloud(points)
        with pytest.warns(UserWarning, match=r"row 400\b"):
            L = finsler.stable_laplacian(cloud, wind)
        G = finsler.gradient(cloud, scheme="stable")
        assert G.domain == L.domain
        frames = np.einsum("nia,nja->nij", cloud.frames, cloud.frames)
        others = (
            finsler.laplacian(cloud, wind)(f),
            finsler.connection_sheaf(cloud).cochains(1).weights,
        )
        return cloud, (
            L(f),
            G.T(G(f)),
            L.domain.weights,
            cloud.volumes,
            frames,
            cloud.edges,
            *others,
        )

    _, expected = results()
    monkeypatch.setattr(_copies, "WORTH_SORTING", 100)
    cloud, actual = results()
    assert not np.array_equal(cloud._distinct.points[:9], points[:9])
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-4), actual, expected)


@pytest.mark.parametrize(("repeats", "varies"), [(0, False), (20, True)])
def test_the_stable_laplacian_from_public_names(rng, repeats, varies):
    points, rows = manifolds.Sphere().sample(150), np.r_[:150, :repeats]
    cloud, f = finsler.PointCloud(points[rows], 2), rng.normal(size=150)[rows]
    norm = finsler.Randers(0.5 * cloud.points if varies else [0.3, 0.0, -0.2])

    (F, T), (C, W) = finsler.sheaves(cloud, scheme="stable"), finsler.stencil(cloud, norm)
    G = T.delta() @ so.identify(F.cochains(1), T.cochains(1)) @ F.d()
    J = (
        so.lift(lambda xi, at: at.legendre(xi), G.codomain, params=norm)
        if varies
        else norm.legendre
    )
    L = so.compose("G*∘(J − C)∘G + δ∘W∘d", F.cochains(0), G=G, J=J, C=C, W=W)

    assert_close(L.fuse()(f), finsler.stable_laplacian(cloud, norm)(f), 1e-5)
    assert_close(L.domain.weights, cloud.volumes, 1e-6)
