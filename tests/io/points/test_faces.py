import struct

import numpy as np
import pytest

from sheafops.io import read_mesh, read_points, write_points

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 2, 0.25]])
MIXED = [[0, 1, 2, 3], [3, 2, 4]]
ROWS = "".join(f"{x} {y} {z}\n" for x, y, z in POINTS)
VERTICES = "".join(f"v {row}\n" for row in ROWS.splitlines())


def ply(form, faces, element="face", joint="\n"):
    """Each face has a flag and a list of texture coordinates before its corners."""
    header = (
        f"ply\nformat {form} 1.0\nelement {element} {len(faces)}\nproperty uchar flag\n"
        "property list uchar float texcoord\nproperty list ushort int vertex_indices\n"
        "element vertex 5\nproperty double x\nproperty double y\nproperty double z\nend_header\n"
    )
    rows = [(7, i % 3, *[0.5] * (i % 3), len(face), *face) for i, face in enumerate(faces)]
    if form == "ascii":
        return header + joint.join(" ".join(map(str, row)) for row in rows) + "\n" + ROWS
    order = ">" if "big" in form else "<"
    body = [struct.pack(f"{order}BB{r[1]}fH{r[2 + r[1]]}i", *r) for r in rows]
    return header.encode() + b"".join(body) + POINTS.astype(f"{order}f8").tobytes()


@pytest.fixture
def mesh(tmp_path):
    def mesh(extension, content):
        path = tmp_path / f"mesh.{extension}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        np.testing.assert_array_equal(read_points(path), POINTS)
        points, faces = read_mesh(path)
        np.testing.assert_array_equal(points, POINTS)
        return faces

    return mesh


@pytest.mark.parametrize(
    ("extension", "content"),
    [
        ("ply", ply("ascii", MIXED)),
        ("ply", ply("ascii", MIXED, joint=" ")),
        ("ply", ply("binary_little_endian", MIXED)),
        ("ply", ply("binary_big_endian", MIXED)),
        ("obj", VERTICES + "f 1/1/1 2//2 3/3 4 # a quad\nl 1 2\nf 4 \\\n3 5\n"),
        ("obj", VERTICES.replace("v 0.5", "f -4 -3 -2/-1 -1\nvt 0 0\nv 0.5") + "f -2 3 -1"),
        ("off", f"OFF\n5 2 0\n{ROWS}4 0 1 2 3 255 0 0\n3 3 2 4 # a triangle\n"),
        ("off", f"OFF\n5 2 0\n{ROWS}4 0 1\n2 3\n3 3 2 4\n"),
        ("off", f"OFF 5 2 0\n{' '.join(ROWS.split())} 4 0 1 2 3 3 3 2 4"),
    ],
    ids=lambda value: repr(value)[:5],
)
def test_polygons_of_mixed_sizes(mesh, extension, content):
    assert mesh(extension, content) == MIXED


def test_no_faces_strips_and_edges(mesh):
    for case in [("obj", VERTICES), ("off", f"OFF\n5 0 0\n{ROWS}"), ("xyz", ROWS)]:
        assert mesh(*case) is None
    assert mesh("ply", ply("binary_big_endian", [])) is None
    strips = mesh("ply", ply("ascii", [[0, 1, 3, 2, -1, 3, 2, 4], [1, 4, 2]], "tristrips"))
    assert strips.tolist() == [[0, 1, 3], [3, 1, 2], [3, 2, 4], [1, 4, 2]]
    with pytest.warns(UserWarning, match="1 of 2 faces have under three"):
        assert mesh("off", f"OFF\n5 2 0\n{ROWS}2 0 1\n3 3 2 4\n").tolist() == [[3, 2, 4]]


@pytest.mark.parametrize(
    ("extension", "content", "message"),
    [
        ("obj", VERTICES + "f 0 1 2", "line 6 names vertex 0"),
        ("obj", VERTICES + "f 1 2 6", "line 6 names vertex 6"),
        ("obj", "f -1 -2 -3\n" + VERTICES, "line 1 names vertex -1"),
        ("obj", VERTICES + "f 1 2 3\nf 1 2", "line 7 has under three"),
        ("obj", VERTICES + "f 1 2 3.5", "'3.5'"),
        ("obj", VERTICES + "f 1 2 " + "9" * 30, "no vertex's number"),
        ("off", f"OFF\n5 1 0\n{ROWS}3 0 1 5\n", "face 0 names vertex 5"),
        ("off", f"OFF\n5 3 0\n{ROWS}3 0 1 2\n3 0 1\n3 0 1 2\n", "claims 3 faces"),
        ("ply", ply("binary_big_endian", [[0, 1, 2], [0, 1, -1]]), "face 1 names vertex -1"),
        ("ply", ply("ascii", [[0, 1, 2.5]]), "vertex 2.5"),
        ("ply", ply("ascii", MIXED).replace("4 0 1 2 3", "4 0 1 2"), "truncated"),
    ],
    ids=lambda value: repr(value)[:12],
)
def test_bad_faces_are_refused_but_leave_the_points_readable(mesh, extension, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        mesh(extension, content)
    assert any(entry.name == "read_mesh" for entry in caught.traceback)


def test_written_faces_read_back(tmp_path, rng):
    path, points = tmp_path / "mesh.ply", rng.normal(size=(300, 3))
    for sizes in ([3] * 20, rng.integers(3, 8, 20), [3, 300]):
        faces = [rng.choice(300, size, replace=False).tolist() for size in sizes]
        write_points(path, points, points[:, 0], faces=faces)
        assert [list(face) for face in read_mesh(path)[1]] == faces
    for faces in ([[0, 1, 300]], [[0, 1]], [[0.5, 1, 2]], [0, 1, 2], np.zeros((2, 3, 3), int)):
        with pytest.raises(ValueError, match="three or more whole numbers"):
            write_points(path, points, faces=faces)
    with pytest.raises(ValueError, match=r"extension \.ply"):
        write_points(tmp_path / "mesh.csv", points, faces=[[0, 1, 2]])
    triangles = rng.integers(0, 300, (9, 3))
    write_points(path, points, faces=triangles)
    other = pytest.importorskip("trimesh").load_mesh(path, process=False)
    np.testing.assert_array_equal(other.faces, triangles)
