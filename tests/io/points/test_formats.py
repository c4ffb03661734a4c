import io
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sheafops.io import read_points

POINTS = np.array([[1.5, -2.25, 3], [1.5, -2.25, 3], [7.5, 8.25, -9], [0, 0.5, 4]])
ROWS = [" ".join(map(str, point)) for point in POINTS]
ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}


def ply(encoding, lengths=(3, 3, 3, 3), faces_first=False):
    """A mesh with a list among the vertex properties, and the axes out of order."""
    vertex = (
        "element vertex 4\nproperty short z\nproperty list uchar float uv\n"
        "property double y\nproperty float x\n",
        [
            (f"hB{k}fdf", (int(z), k, *[0.5] * k, y, x))
            for (x, y, z), k in zip(POINTS, lengths, strict=True)
        ],
    )
    face = (
        "element face 4\nproperty list int int vertex_indices\nproperty uchar flag\n",
        [(f"i{k}iB", (k, *range(k), 1)) for k in lengths],
    )
    first, second = (face, vertex) if faces_first else (vertex, face)
    header = f"ply\nformat {encoding} 1.0\nMade by me\ncomment end_header\n{first[0]}{second[0]}"
    order = ORDERS[encoding]
    body = [
        struct.pack(order + code, *row) if order else " ".join(map(str, row)).encode() + b"\n"
        for code, row in first[1] + second[1]
    ]
    return f"{header}element edge 0\nend_header\n".encode() + b"".join(body)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


STRUCTURED = np.array(
    [(z, "a", y, x) for x, y, z in POINTS], [("Z", "i2"), ("s", "U1"), ("y", ">f4"), ("x", "f8")]
)
OBJ = "# v 9 9 9\n" + "".join(f"v {row} 1 0 0\nvt 0 1\nvn 0 0 1\n" for row in ROWS) + "f 1 3 4\n"
OFF = "OFF\n# mesh\n4 1 0\n" + "\n".join(ROWS) + "\n3 0 2 3\n"
VALID = [
    *[("ply", ply(encoding, (1, 0, 4, 2))) for encoding in ORDERS],
    ("ply", ply("ascii").replace(b" 0.5 ", b"\n0.5 ")),
    ("ply", ply("ascii").replace(b"\n3 0 1 2 1", b"\n3 0 1 2 1 1 1")),
    ("PLY", ply("ascii").decode().replace("\n", "\r\n").encode("utf-16")),
    ("obj", OBJ.encode()),
    ("obj", OBJ.replace("v 7.5 ", " v\t7.5 \\\n").replace("\n", "\r\n").encode()),
    ("obj", OBJ.replace(".", ",").encode()),
    ("off", OFF.encode()),
    ("off", OFF.replace("OFF\n# mesh\n", "OFF").encode()),
    ("off", OFF.replace("OFF\n", "").encode()),
    ("off", OFF.replace("OFF\n", "nOFF\n3\n").encode()),
    ("off", ("COFF 4 0 0\n" + "".join(f"{row} 1 2 3 4 # c\n" for row in ROWS)).encode()),
    (
        "off",
        ("4OFF\n4 0 0\n" + "".join(f"{2 * x} {2 * y} {2 * z} 2\n" for x, y, z in POINTS)).encode(),
    ),
    ("npy", npy(POINTS)),
    ("npy", npy(np.asfortranarray(POINTS, ">f4"))),
    ("npy", npy(STRUCTURED)),
    ("npy", npy(np.array([(1, p) for p in POINTS], [("t", "i4"), ("position", "f4", 3)]))),
    ("pts", ("4\n" + "\n".join(ROWS)).encode()),
    ("csv", ('"x";"y";"z"\n' + "\n".join(ROWS).replace(" ", ";").replace(".", ",")).encode()),
    ("csv", (",x,y,z\n" + "".join(f"0,{row.replace(' ', ',')}\n" for row in ROWS)).encode()),
]


@pytest.mark.parametrize(("extension", "data"), VALID, ids=range(len(VALID)))
def test_every_vertex_in_order(read, extension, data):
    points = read(extension, data)
    assert_array_equal(points, POINTS, strict=True)
    assert points.flags.writeable


@pytest.mark.parametrize("encoding", ORDERS)
@pytest.mark.parametrize("lengths", [(3, 3, 3, 3), (3, 4, 0, 5), (4, 1, 1, 1)])
@pytest.mark.parametrize("faces_first", [False, True])
def test_ply_lists_and_element_order(read, encoding, lengths, faces_first):
    data = ply(encoding, lengths, faces_first)
    assert_array_equal(read("ply", data), POINTS)
    assert_array_equal(read("ply", data, columns=["y", 0]), POINTS[:, 1:])


def test_columns_of_other_formats(read):
    assert_array_equal(read("obj", OBJ, columns=["z", 3]), np.c_[POINTS[:, 2], np.ones(4)])
    assert_array_equal(read("off", OFF, columns=1), POINTS[:, [1]])
    assert_array_equal(read("npy", npy(STRUCTURED), columns="z"), POINTS[:, [2]])
    assert_array_equal(read("npy", npy(POINTS), columns=[2, 0]), POINTS[:, [2, 0]])
    assert_array_equal(read("npy", npy(np.arange(3))), [[0], [1], [2]])
    assert_array_equal(read("npy", npy(np.eye(5))), np.eye(5))


@pytest.mark.parametrize(
    ("extension", "data"),
    [("ply", ply(encoding, (3, 4, 0, 5))) for encoding in ORDERS]
    + [("ply", ply("binary_big_endian", faces_first=True)), ("npy", npy(POINTS))]
    + [("off", OFF.encode())],
    ids=range(6),
)
def test_every_truncation_is_refused(read, extension, data):
    for size in range(len(data.rstrip(b"\n"))):
        with pytest.raises(ValueError):
            read(extension, data[:size])


@pytest.mark.parametrize(
    ("extension", "data", "message"),
    [
        ("ply", ply("ascii").replace(b"vertex 4", b"vertex 3"), "header"),
        ("ply", ply("binary_big_endian").replace(b"face 4", b"face 3"), "more than its header"),
        ("ply", ply("ascii").replace(b"8.25", b"8.25 1"), "header"),
        ("ply", ply("ascii").replace(b"8.25", b"oops"), "line 17 has 'oops'"),
        ("ply", ply("ascii").replace(b"short", b"text"), "header line 6"),
        ("ply", ply("ascii").replace(b"vertex 4", b"vertex -4"), "header line 5"),
        ("ply", b"ply\n" + b"comment a\n" * 110_000 + ply("ascii")[4:], "header too long"),
        ("ply", OBJ, "'ply'"),
        ("obj", "v 1 2 3\nv 1 2\nv 1 2 3\n", "line 2 has 2 values"),
        ("obj", "v 1 2 3\nv", "line 2 has no coordinates"),
        ("obj", "v 1 2 3 0 0 0\nv 1 2 3", "cut short"),
        ("obj", OFF, "no 'v x y z'"),
        ("off", OFF.replace("4 1 0", "3 1 0"), "claims 3 vertices"),
        ("off", b"OFF BINARY\n\0\0\0\1", "binary OFF"),
        ("npy", npy(np.array([{}])), "pickled"),
        ("npy", npy(POINTS + 1j), "real numbers"),
        ("npy", npy(np.zeros((2, 2, 3))), "shape"),
        ("npy", npy(np.zeros((0, 3))), "no points"),
        ("xyz", npy(POINTS), "extension"),
        ("xyz", "", "empty"),
        ("fbx", "1 2 3", "extension '.fbx' is unknown"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_refusals(read, extension, data, message):
    with pytest.raises(ValueError, match=message):
        read(extension, data)


@pytest.mark.parametrize(
    ("extension", "data"),
    [("ply", ply(encoding).replace(b"vertex 4", b"vertex 1000000000")) for encoding in ORDERS]
    + [("off", OFF.replace("4 1 0", "1000000000 1 0"))]
    + [("npy", npy(POINTS).replace(b"(4, 3), }" + b" " * 9, b"(1000000000, 3), }"))],
    ids=range(5),
)
def test_a_billion_claimed_vertices_allocate_nothing(read, extension, data):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"claims.*1000000000"):
            read(extension, data)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_bad_paths(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="no such file") as caught:
        read_points(tmp_path / "absent.ply")
    assert isinstance(caught.value, FileNotFoundError)
    with pytest.raises(ValueError, match="directory"):
        read_points(tmp_path)
    with pytest.raises(ValueError, match="path must be"):
        read_points(None)
    (tmp_path / "large.xyz").write_text("1 2 3\n")
    monkeypatch.setattr("sheafops.io._limits.MAX_FILE_BYTES", 5)
    with pytest.raises(ValueError, match="limit"):
        read_points(tmp_path / "large.xyz")


COUNTS = {
    "points/Wuson.ply": 11184,
    "points/b9_training.ply": 22300,
    "points/kitten.xyz": 5210,
    "points/spot.obj": 2930,
    "points/stanford-bunny.obj": 35947,
    "formats/autzen.pts": 10,
    "formats/big_endian.ply": 50,
    "formats/comments.off": 8,
    "formats/crlf_ascii.ply": 4,
    "formats/diamond.npy": 6,
    "formats/fuze_ascii.ply": 502,
    "formats/points_agisoft.xyz": 100,
    "formats/vertexcolors.obj": 8,
}


@pytest.mark.parametrize("name", COUNTS)
def test_public_files(reference_data, name):
    points = read_points(reference_data / name)
    assert points.shape == (COUNTS[name], 3)
    assert np.isfinite(points).all()


EXTENSIONS = st.sampled_from(["ply", "obj", "off", "npy", "xyz", "csv"])
PIECES = st.sampled_from(
    [bytes([byte]) for byte in b' \t\n\r,;|"#.-019ex\\\0\xff']
    + [b"", b"nan", b"1e999", b"9" * 25, b"\nv ", b"list ", b"\xc2\xa0", b"\xc2\x85", b"\x1c"]
)
OPTIONS = st.fixed_dictionaries(
    {}, optional={"columns": st.sampled_from(["x", 0, [2, 3]]), "decimal": st.sampled_from(".,")}
)


@st.composite
def mutations(draw):
    extension, data = draw(st.sampled_from(VALID))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(PIECES) + data[start + draw(st.integers(0, 6)) :]
    return extension, data


@pytest.mark.filterwarnings("ignore:.*column numbers", "error::RuntimeWarning")
@pytest.mark.parametrize(
    "files",
    [
        st.tuples(EXTENSIONS, st.binary(max_size=200)),
        st.tuples(EXTENSIONS, st.lists(PIECES, min_size=4, max_size=30).map(b"".join)),
        mutations(),
    ],
    ids=["bytes", "text", "mutations"],
)
@settings(derandomize=True, deadline=None, database=None, max_examples=250)
@given(data=st.data(), options=OPTIONS)
def test_any_input_gives_points_or_a_value_error(read, files, data, options):
    try:
        points = read(*data.draw(files), **options)
    except ValueError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert points.dtype == np.float64 and points.ndim == 2 and points.size
