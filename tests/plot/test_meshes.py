import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull, Delaunay

from sheafops import finsler, plot
from sheafops.plot.clouds import _triangles
from sheafops.plot.clouds._camera import choose_camera
from sheafops.plot.clouds._samples import sample

SPHERE = finsler.manifolds.Sphere().sample(600)
BALL = finsler.Mesh(SPHERE, ConvexHull(SPHERE).simplices)  # Its faces have no common orientation.


def pixels(mesh, resolution=120):
    samples = sample(mesh)
    camera = choose_camera(samples, None, (90, -90), "z")
    canvas = _triangles.rasterize(samples, camera, resolution)
    places = np.moveaxis(np.indices(canvas.depth.shape)[::-1], 0, -1) + 0.5
    return samples, canvas, canvas.corner + canvas.pixel * places + camera.center[:2]


@pytest.mark.parametrize("grid", [False, True])
def test_every_pixel_inside_is_drawn_and_interpolates(rng, grid):
    points = np.mgrid[:13, :13].reshape(2, -1).T / 12 if grid else rng.random((200, 2))
    hull = Delaunay(points)
    unused = np.vstack([points, [50, 50]])
    samples, canvas, places = pixels(finsler.Mesh(unused, hull.simplices))
    inside = hull.find_simplex(places) >= 0
    np.testing.assert_array_equal(np.isfinite(canvas.depth), inside)
    painted = canvas.paint(samples.gather(unused @ [2, -1]))
    np.testing.assert_allclose(painted[inside], places[inside] @ [2, -1], atol=1e-9)


def test_the_near_side_is_shown_and_lit_smoothly_in_any_batches(monkeypatch):
    samples, canvas, places = pixels(BALL)
    inside = np.linalg.norm(places, axis=-1) < 0.85
    normals = np.column_stack([places[inside], np.sqrt(1 - np.sum(places[inside] ** 2, axis=1))])
    painted = canvas.paint(samples.points[:, 2])
    np.testing.assert_allclose(painted[inside], normals[:, 2], atol=0.05)
    np.testing.assert_allclose(canvas.light[inside], _triangles.brightness(normals), atol=0.08)
    monkeypatch.setattr(_triangles, "_BATCH", 500)
    np.testing.assert_array_equal(pixels(BALL)[1].depth, canvas.depth)


def test_the_pictures_of_clouds_take_a_mesh():
    figure = Figure((3, 1))
    flat, moving, solid = (
        figure.add_subplot(1, 3, i, projection=kind) for i, kind in enumerate([None, None, "3d"], 1)
    )
    plot.field(BALL, SPHERE[:, 0], ax=flat)
    plot.indicatrices(BALL, finsler.Euclidean(), count=5, ax=flat)
    assert len(flat.images) == 1 and len(flat.collections[0].get_segments()) == 5
    plot.field(BALL, SPHERE[:, 0], ax=solid)
    plot.diffusion(BALL, SPHERE.T[:2], [0, 1], ax=moving).to_jshtml()
    assert moving.get_title() == "t = 1" and len(solid.collections[0].get_paths()) == len(
        BALL.faces
    )
