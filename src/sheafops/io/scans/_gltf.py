"""glTF and GLB, through trimesh.

The library decodes the primitives. They are placed here, because its scenes round transforms that
are nearly rigid, lose those of cameras, and do not keep the order of the nodes.
"""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from urllib.parse import unquote

import numpy as np

from sheafops.io._doubts import doubt
from sheafops.io._files import truncated
from sheafops.io._limits import check_size
from sheafops.io.points._columns import Columns
from sheafops.io.points._scan import Scan, of_triangles
from sheafops.io.scans._shared import AXES, check_count, parsing, pick
from sheafops.io.text._cells import shorten

_POINTS, _LINES, _TRIANGLES, _STRIP, _FAN = 0, 1, 4, 5, 6
# The extensions that change the geometry, and that the library would pass over.
_UNREAD = re.compile(r"draco|meshopt|gpu_instancing")


def read_gltf(file: Path, columns: Columns) -> Scan:
    """The default scene, depth first. A mesh has its rows once for each node that shows it."""
    from trimesh.exchange.gltf import load_glb, load_gltf

    data = file.read_bytes()
    is_binary = data.startswith(b"glTF")
    if is_binary and int.from_bytes(data[8:12], "little") > len(data):
        raise truncated("it is shorter than its header claims")
    with parsing("glTF"):
        tree = json.loads(
            data[20 : 20 + int.from_bytes(data[12:16], "little")] if is_binary else data
        )
        unread, placed = list(_unread(tree)), list(_placed(tree))
        uris = [str(buffer["uri"]) for buffer in tree.get("buffers", ()) if "uri" in buffer]
        counts = [int(accessor["count"]) for accessor in tree.get("accessors", ())]
    if unread:
        raise ValueError(f"it uses {unread[0]}, which cannot be read; export it without that")
    check_size(4 * sum(map(abs, counts)), "unpacked, its arrays take at least")
    files = {uri: _beside(file, uri) for uri in uris if not uri.startswith("data:")}
    check_size(len(data) + sum(path.stat().st_size for path in files.values()))
    buffers = {uri: path.read_bytes() for uri, path in files.items()}
    with parsing("glTF"):
        load = load_glb if is_binary else load_gltf
        decoded = load(io.BytesIO(data), resolver=buffers, skip_materials=True)["geometry"]
        meshes = _meshes(tree, list(decoded.values()))
        parts = [(*part, matrix) for mesh, matrix in placed for part in meshes[mesh]]
    check_count(sum(len(vertices) for vertices, _, _ in parts))
    check_size(sum(24 * len(faces) for _, faces, _ in parts), "unpacked, its faces take")
    points = np.concatenate([vertices @ m[:3, :3].T + m[:3, 3] for vertices, _, m in parts])
    starts = np.cumsum([0, *(len(vertices) for vertices, _, _ in parts)])

    def triangles() -> Iterator[np.ndarray]:
        for (vertices, faces, matrix), start in zip(parts, starts, strict=False):
            if ((faces < 0) | (faces >= len(vertices))).any():
                raise truncated("a face names a vertex that its mesh lacks")
            yield start + (faces[:, ::-1] if np.linalg.det(matrix) < 0 else faces)

    scan = pick(AXES, columns, lambda name: points[:, AXES.index(name)])
    return scan._replace(polygons=lambda: of_triangles(np.concatenate(list(triangles()))))


def _unread(tree: dict) -> Iterator[str]:
    used = [*tree.get("extensionsRequired", ()), *tree.get("extensionsUsed", ())]
    yield from filter(_UNREAD.search, used)
    for primitive in (p for mesh in tree.get("meshes", ()) for p in mesh["primitives"]):
        if primitive.get("mode") == _FAN:
            yield "triangle fans"
        for index in {primitive["attributes"]["POSITION"], primitive.get("indices")} - {None}:
            if "sparse" in tree["accessors"][index] or "bufferView" not in tree["accessors"][index]:
                yield "sparse or compressed arrays"


def _beside(file: Path, uri: str) -> Path:
    """A buffer's file, which must be in the same folder or below it. Nothing is ever fetched."""
    name = PureWindowsPath(unquote(uri))  # It knows the roots and separators of every system.
    if name.anchor or ".." in name.parts or re.match(r"[A-Za-z][\w+.-]*:", uri):
        raise ValueError(
            f"its buffer {shorten(uri)} lies outside its folder, and is not fetched; "
            "export it as one .glb file"
        )
    if not (path := file.parent.joinpath(*name.parts)).is_file():
        raise ValueError(f"its buffer {shorten(uri)} is missing; put that file beside it")
    return path


def _meshes(tree: dict, decoded: list[dict]) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """The vertices and triangles of each mesh's primitives. Lines are left out."""
    meshes, remaining = [], iter(decoded)
    for mesh in tree.get("meshes", ()):
        # Primitives often share their vertices, and differ only in faces and material.
        shared: dict[int, tuple[np.ndarray, list[np.ndarray]]] = {}
        for primitive in mesh["primitives"]:
            mode, index = primitive.get("mode", _TRIANGLES), primitive["attributes"]["POSITION"]
            found = next(remaining) if mode in (_POINTS, _LINES, _TRIANGLES, _STRIP) else {}
            if mode not in (_POINTS, _TRIANGLES, _STRIP):
                doubt("the lines are left out; only points and triangles are read")
                continue
            vertices = found["vertices"].reshape(tree["accessors"][index]["count"], 3)
            if tree["accessors"][index].get("normalized"):
                vertices = np.maximum(vertices / np.iinfo(vertices.dtype).max, -1)
            faces = np.array(found.get("faces", ()), np.int64).reshape(-1, 3)
            shared.setdefault(index, (vertices, []))[1].append(faces)
        meshes.append([(vertices, np.concatenate(faces)) for vertices, faces in shared.values()])
    if next(remaining, None) is not None:
        raise ValueError("it has primitives of an unknown kind")
    return meshes


def _placed(tree: dict) -> Iterator[tuple[int, np.ndarray]]:
    """Each mesh that the scene shows, and the matrix that puts it there."""
    from scipy.spatial.transform import Rotation

    nodes = tree.get("nodes", [])
    if not nodes:
        yield from ((mesh, np.eye(4)) for mesh in range(len(tree.get("meshes", ()))))
    roots = sorted(set(range(len(nodes))) - {i for node in nodes for i in node.get("children", ())})
    if tree.get("scenes"):
        roots = tree["scenes"][tree.get("scene", 0)].get("nodes", [])
    stack, seen = [(root, np.eye(4)) for root in roots[::-1]], set()
    while stack:
        index, parent = stack.pop()
        if index in seen:
            raise ValueError(f"node {index} is in the scene twice")
        seen.add(index)
        node, own = nodes[index], np.eye(4)
        turn = Rotation.from_quat(node.get("rotation", (0, 0, 0, 1))).as_matrix()
        own[:3, :3], own[:3, 3] = turn * node.get("scale", 1), node.get("translation", 0)
        matrix = parent @ (np.reshape(node["matrix"], (4, 4)).T if "matrix" in node else own)
        if "mesh" in node:
            if "skin" in node or any(
                node.get("weights", tree["meshes"][node["mesh"]].get("weights", ()))
            ):
                doubt("a mesh has a skin or morph targets, and is read at rest, without them")
            yield node["mesh"], matrix
        stack += [(child, matrix) for child in node.get("children", [])[::-1]]
