"""The library's Laplacians against copies that are composed from public names alone."""

import jax.numpy as jnp
import numpy as np
from harness import agree, race, report

import sheafops as so
from sheafops import finsler


def paper_copy(cloud, norm):
    F, T = finsler.sheaves(cloud)
    ident = so.identify(F.cochains(1), T.cochains(1))
    return so.compose("δ∘id*∘d∘J∘δ∘id∘d", F.cochains(0), id=ident, J=norm.legendre).fuse()


def stable_copy(cloud, norm):
    (F, T), (C, W) = finsler.sheaves(cloud, scheme="stable"), finsler.stencil(cloud, norm)
    G = T.delta() @ so.identify(F.cochains(1), T.cochains(1)) @ F.d()
    return so.compose("G*∘(J − C)∘G + δ∘W∘d", F.cochains(0), G=G, J=norm.legendre, C=C, W=W).fuse()


def mesh_copy(mesh, norm):
    G = finsler.gradient(mesh)
    return (G.T @ so.lift(norm.legendre, G.codomain) @ G).fuse()


def main(n=100_000):
    cloud = finsler.PointCloud(finsler.manifolds.Torus().sample(n), dim=2)
    norm = finsler.Randers([0.3, 0.1, 0.2])
    f = jnp.asarray(np.random.default_rng(0).normal(size=n), jnp.float32)
    for work, build, rebuild, shape in [
        ("laplacian", finsler.laplacian, paper_copy, cloud),
        ("stable_laplacian", finsler.stable_laplacian, stable_copy, cloud),
        ("laplacian on triangles", finsler.laplacian, mesh_copy, cloud.triangulate()),
    ]:
        original, copy = build(shape, norm), rebuild(shape, norm)
        agree(copy(f), original(f))
        times = race(lambda L=copy: L(f), lambda L=original: L(f))
        report(f"a public copy of {work}", "the original", *times, at_most=1.1)


if __name__ == "__main__":
    main()
