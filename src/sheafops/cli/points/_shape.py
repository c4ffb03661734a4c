"""From a file to the mesh or cloud that a command works on, and its norm."""

import argparse
import warnings

import numpy as np
from jaxtyping import Bool

from sheafops.cli._outputs import say
from sheafops.cli.points._ground import suggest_ground
from sheafops.cli.points._input import Input
from sheafops.cli.points._options import NormSpec
from sheafops.finsler import Euclidean, Lp, Mesh, Norm, PointCloud, Randers
from sheafops.geometry.internal import components_of, copies_of, first_rows

Shape = Mesh | PointCloud


def build_norm(spec: NormSpec) -> Norm:
    if spec.name == "lp":
        return Lp(spec.parameters[0])
    return Randers(spec.parameters) if spec.name == "randers" else Euclidean()


def build_shape(
    file: Input,
    arguments: argparse.Namespace,
    scheme: str,
    dim: int | None,
    epsilon: float | None = None,
) -> Shape:
    """The kept rows: a mesh under the scheme "mesh", and under "auto" if they form a surface."""
    points = file.points[file.kept]
    if scheme == "mesh" and points.shape[1] < 2:
        raise ValueError("triangles need points with two or more coordinates, but these have one")
    if scheme in ("auto", "mesh") and _has_faces(file):
        return Mesh(points, file.faces)  # pyright: ignore[reportArgumentType]
    cloud = PointCloud(points, dim, epsilon)
    suggest_ground(file, arguments, cloud.dim)
    # Scan lines can pass for curves, so triangles are tried on those too.
    if scheme != "mesh" and (scheme != "auto" or cloud.dim > 2):
        return cloud
    try:
        return cloud.triangulate()
    except ValueError as error:
        if scheme == "mesh":
            raise
        if cloud.dim == 2:
            warnings.warn(f"the stable scheme is used, as triangles failed: {error}", stacklevel=1)
        return cloud


def _has_faces(file: Input) -> bool:
    count, ambient = file.points.shape
    return file.faces is not None and len(file.kept) == count and ambient > 1


def describe(file: Input, shape: Shape, *, chose_dim: bool = False) -> None:
    """Print what was read and built."""
    count, ambient = file.points.shape
    notes = [f"{len(shape)} used"] if len(shape) < count else []
    if (copies := copies_of(shape)) is not None:
        # A triangulation counts its outliers as copies too, and has warned of them.
        twins = shape.points[np.bincount(copies)[copies] > 1]
        if repeats := len(twins) - len(np.unique(twins, axis=0)):
            notes.append(f"{len(shape) - repeats} distinct")
    note = f" ({', '.join(notes)})" if notes else ""
    say("points", f"{count}{note} in {ambient}D")
    say("dimension", str(shape.dim), chosen=chose_dim)
    if isinstance(shape, Mesh):
        origin = "from the file's faces" if _has_faces(file) else "made from the points"
        say("triangles", f"{len(shape.faces)} {origin}")
    say("parts", str(shape.num_components - len(np.unique(components_of(shape)[is_loose(shape)]))))


def is_loose(shape: Shape) -> Bool[np.ndarray, " n"]:
    """Whether each row is a vertex of a mesh that belongs to no triangle with an area."""
    parts, copies = components_of(shape), copies_of(shape)
    sizes = np.bincount(parts if copies is None else parts[first_rows(copies)])
    return (sizes[parts] == 1) & isinstance(shape, Mesh)
