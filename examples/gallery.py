"""One of each picture in `sheafops.plot`. The manual's copies come from `--out docs/images`."""

import argparse
import io
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib import pyplot
from PIL import Image

import sheafops as so
from sheafops import finsler, plot


def panels(size, count=2, **options):
    return pyplot.subplots(1, count, figsize=size, layout="constrained", **options)[1]


def small_sheaf():
    K = so.CellComplex.from_networkx(nx.Graph([("a", "b"), ("a", "c"), ("b", "c")]))
    maps = {
        ("a", ("a", "b")): [[1, 0], [0, 2]],
        ("b", ("a", "b")): [[0, -1, 0], [1, 0, 1]],
        ("a", ("a", "c")): [1, -1],
        ("c", ("a", "c")): [1],
        ("b", ("b", "c")): [1, 1, 0],
        ("c", ("b", "c")): [2],
    }
    return so.Sheaf.from_maps(K, maps)


def sheaf():
    return plot.sheaf(small_sheaf())


def cochain():
    F, (left, right) = small_sheaf(), panels((10, 4.2), width_ratios=(2, 3))
    f = F.cochains(0).from_dict({"a": [1, 1], "b": [0, -1, 2], "c": [1]})
    plot.cochain(F, f, ax=left)
    assert np.allclose(left.collections[0].get_array(), [0, 1, 3])
    club = so.Sheaf.constant(so.CellComplex.from_networkx(nx.karate_club_graph(), weight=None))
    fiedler = np.linalg.eigh(club.laplacian().to_scipy().toarray())[1][:, 1]
    return plot.cochain(club, fiedler * np.sign(fiedler[0]), ax=right)


def blocks():
    F, (left, right) = small_sheaf(), panels((8, 3.9))
    plot.blocks(F.d(), ax=left)
    return plot.blocks(F.laplacian(), ax=right)


def spectrum():
    K = so.CellComplex.from_networkx(nx.cycle_graph(12))
    sheaves = {
        "cycle": so.Sheaf.constant(K),
        "one sign flipped": so.Sheaf.signed(K, [-1] + [1] * 11),
    }
    ax = None
    for label, F in sheaves.items():
        ax = plot.spectrum(
            np.linalg.eigvalsh(F.laplacian().to_scipy().toarray()), label=label, ax=ax
        )
    return ax


def field(count=6000):
    left, right = panels((9.5, 3.9), width_ratios=(4, 5))
    rng = np.random.default_rng(0)
    x, y = (square := rng.random((count, 2))).T
    plot.field(square, np.sin(7 * x) * np.cos(5 * y), label="sin 7x cos 5y", ax=left)
    u, v = np.mgrid[0 : 2 * np.pi : 121j, 0 : 2 * np.pi : 61j][:, 1:, 1:].reshape(2, -1)
    torus = np.stack([(2 + np.cos(v)) * np.cos(u), (2 + np.cos(v)) * np.sin(u), np.sin(v)], axis=1)
    return plot.field(torus, np.exp(np.sin(3 * u + v)), label="f", view=(40, -60), ax=right)


def norms():
    left, right = panels((8.5, 4.2))
    plot.unit_ball(finsler.Lp(4), label="ℓ₄", ax=left)
    plot.unit_ball(finsler.Riemannian([[2.0, 0.9], [0.9, 1.0]]), label="Riemannian", ax=left)
    plot.unit_ball(finsler.Randers([0.4, 0.0]), label="Randers, v = (0.4, 0)", ax=left)
    x, y = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1)
    points, drift = np.stack([x, y], axis=1), 0.6 * np.stack([-y, x], axis=1)
    plot.field(points, np.linalg.norm(drift, axis=1), label="|v|", limits=(0, 1.3), ax=right)
    return plot.indicatrices(points, finsler.Randers(drift), count=25, color="white", ax=right)


def diagram():
    cloud = finsler.PointCloud(finsler.manifolds.Sphere().sample(100))
    return plot.diagram(finsler.laplacian(cloud))


def diffusion(path):
    graph = nx.triangular_lattice_graph(3, 8)
    K = so.CellComplex.from_networkx(graph)
    F, times = so.Sheaf.constant(K, stalk=2), np.linspace(0, 1.5, 10) ** 2
    start = np.random.default_rng(1).normal([1.0, 0.6], 0.8, F.cochains(0).shape)
    values, positions = so.diffuse(F.laplacian(), start, times), dict(graph.nodes(data="pos"))
    movie = plot.diffusion(F, values, times, positions=positions)
    movie.save(path, writer="pillow", fps=4, dpi=80)


def save(figure, path, dpi):
    """With a palette, which makes the file several times smaller."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=dpi)
    pyplot.close(figure)
    Image.open(buffer).convert("RGB").quantize(256, kmeans=2).save(path, optimize=True)


def main(quick=False, out=Path("out")):
    out.mkdir(parents=True, exist_ok=True)
    pictures = [sheaf, blocks, spectrum] + ([] if quick else [cochain, diagram, field, norms])
    for picture in pictures:
        path = out / f"gallery-{picture.__name__}.png"
        save(picture().figure, path, dpi=40 if quick else 110)
        print(f"wrote {path}")
    if not quick:
        diffusion(out / "gallery-diffusion.gif")
        print(f"wrote {out / 'gallery-diffusion.gif'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw only the cheapest pictures")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder to write to")
    main(**vars(parser.parse_args()))
