"""A file is read rightly and silently, or else its other reading is named."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sheafops.io import read_points, write_points

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(5)
SITE = (RNG.integers(0, 40_000, (12, 3)) * 2 + [301_001, 640_001, 120_001]) / 1000
GLOBE = np.round(RNG.random((12, 3)) * [0.03, 0.02, 40] + [8.5, 47.3, 400], 6)
NUMBERS = [207, 208, 211, 212, 230, 231, 232, 240, 241, 250, 251, 252]


def rows(pattern, points=SITE):
    return "".join(
        pattern.format(x=x, y=y, z=z, n=n, s=n * 7 % 100, t=n / 8, u=1.7e9 + n / 8) + "\n"
        for n, (x, y, z) in zip(NUMBERS, points.tolist(), strict=True)
    )


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def ply(properties, body, comment="made by hand", form="ascii"):
    lines = "".join(f"property {item}\n" for item in properties.split(","))
    head = f"ply\nformat {form} 1.0\ncomment {comment}\nelement vertex 12\n{lines}end_header\n"
    return head.encode() + (body.encode() if isinstance(body, str) else body)


def brief(value):
    return repr(value)[:36]


BLANKS, COMMAS, XYZ = rows("{x} {y} {z}"), rows("{x},{y},{z}"), "double x,double y,double z"
FLAGGED = np.array([(p, True) for p in SITE], [("p", "<f8", 3), ("seen", "?")])
MIXES = ["{x},\t{y},\t{z}", "{x}, {y}, {z},", "{x},{y} {z}", "{x} {y} , {z}", "{x}\t{y},{z}"]


@pytest.mark.parametrize("mix", [*MIXES, "{x},{y},{z}"])
def test_any_mix_of_commas_and_blanks(read, mix):
    body = rows(mix)
    for extension, content in [
        ("txt", body),
        ("csv", mix.format(x="x", y="y", z="z") + "\n" + body),
        ("pts", "12\n" + body),
        ("obj", rows("v " + mix)),
        ("off", "OFF\n12, 1, 0\n" + body + "3, 0, 1, 2\n"),
        ("ply", ply(XYZ, body)),
    ]:
        assert_array_equal(read(extension, content), SITE)


@pytest.mark.parametrize(
    ("extension", "content"),
    [
        *[
            ("csv", f"Northing,Easting,{height}\n" + rows("{y},{x},{z}"))
            for height in ("Height_ft", "rl", "H (m)", "Ellipsoidal height", "z_egm96", "Level")
        ],
        ("csv", "P,N,E,H\n" + rows("{n},{y},{x},{z}")),
        ("txt", "# x, y, z in metres\n" + BLANKS),
        ("txt", "Time series data\n" + BLANKS),
        ("csv", rows('"{x}",\t"{y}",\t"{z}"')),
        ("off", "OFF\n12 2 0\n" + BLANKS + "3 0 1\n2 0.5 0.5 0.5\n3 1 2 3\n"),
        ("csv", "time,a,b,c\n" + rows("{t},{x},{y},{z}")),
        ("txt", "# id E N H\n" + rows("{n} {x} {y} {z}")),
        ("xyz", "% gps_time a b c\n" + rows("{t} {x} {y} {z}")),
        ("txt", "# Columns: x y z\n" + rows("{x} {y} {z} {s}")),
        ("txt", "# 1: time\n# 2: y\n# 3: x\n# 4: z\n" + rows("{t} {y} {x} {z}")),
        ("txt", "# scanned at 20 degrees\n" + rows("{x} {y} {z} {s} 0.6 0 0.8 0.1 0.5 0.9")),
        ("csv", "lon,lat,x,y,z\n" + rows("8.5,47.3,{x},{y},{z}")),
        ("tsv", rows("{x}\t{y}\t{z}\tpole 3, north")),
        ("txt", rows("{x}0~ {y}~ {z}").replace(".", ",").replace("~", ",")),
        ("txt", BLANKS.replace(" ", ",", 7)),
        ("off", "OFF\n12 2 0\n" + BLANKS + "4\n0 1\n2 3\n3 4\n5 6\n"),
        ("off", "OFF\n12 2 0\n" + BLANKS + "3 0 1 2 3 4 5 6\n"),
        ("off", "OFF\n12 1 0\n" + BLANKS.replace(" ", "\n") + "3 0 1 2\n"),
        ("ply", ply(XYZ + ",bool seen", FLAGGED.tobytes(), form="binary_little_endian")),
        ("ply", ply("double x,double y,double elev_m", BLANKS)),
    ],
    ids=brief,
)
def test_plain_files_are_read_without_a_word(read, extension, content):
    assert_array_equal(read(extension, content), SITE)


@pytest.mark.parametrize(
    ("extension", "content", "message"),
    [
        ("xyz", rows("{t} {x} {y} {z}"), r"time stamp.*\[1, 2, 3\].*\[0, 1, 2\]"),
        ("pts", rows("{u} {x} {y} {z} {s}"), "time stamp"),
        ("xyz", rows("7 {x} {y} {z}"), "point's number"),
        ("csv", rows("{n},{x},{y}"), r"point's number.*\[1, 2\]"),
        ("csv", "station,a,b\n" + rows("{n},{x},{y}"), "point's number"),
        ("csv", rows("{u},{x},{y}"), "time stamp"),
        ("csv", rows("{z},{x},{y},{z}"), "first three of 4"),
        ("xyz", "w a b c\n" + rows("{z} {x} {y} {z}"), "first three of 'w'"),
        ("csv", "t,a,b\n" + rows("{t},{x},{y}"), "'t' is taken"),
        ("csv", "height,a,b\n" + COMMAS, "may be z"),
        ("npy", npy(np.c_[np.arange(12) / 10, SITE]), "time stamp"),
        ("csv", "x,y,Kote\n" + COMMAS, "without 'Kote'"),
        ("txt", "# x1 x2 top\n" + BLANKS, "without 'top'"),
        ("ply", ply("double x,double y,double h", BLANKS), "without 'h'"),
        ("npy", npy(np.rec.fromarrays(SITE.T, names="x,y,top")), "without 'top'"),
        ("csv", "a,b,temperature\n" + COMMAS, "'temperature' is taken"),
        ("txt", "# y x z\n" + rows("{y} {x} {z} 1 2 3"), "are not used"),
        ("txt", "# bunny x y z\n" + rows("{x} {y} {z} {s}"), "may be a title"),
        ("csv", "x [m],y [m],z [ft]\n" + COMMAS, "different units"),
        ("txt", "10,20 30\n11,25 37\n", "may be three"),
        ("csv", "0,1,2\n0.5,1.5,2.5\n", "column numbers"),
        ("npy", npy(SITE.T), "transposed"),
        ("xyz", "\n".join(" ".join(map(str, axis)) for axis in SITE.T), "transposed"),
        ("npy", npy(np.c_[NUMBERS, SITE]), "point's number"),
        ("npy", npy(np.c_[SITE, np.tile([0.6, 0, 0.8], (12, 1))]), "normals"),
        ("csv", "lat,lon,alt\n" + rows("{y},{x},{z}", GLOBE), "degrees are mixed"),
        ("txt", "# lon lat h\n" + rows("{x} {y} {z}", GLOBE), "degrees are mixed"),
        ("csv", "x,y,z\ndeg,deg,m\n" + rows("{x},{y},{z}", GLOBE), "degrees are mixed"),
        ("csv", "x (°),y (°),z (m)\n" + rows("{x},{y},{z}", GLOBE), "degrees are mixed"),
        ("obj", "# EPSG:4326\n" + rows("v {x} {y} {z}", GLOBE), "degrees are mixed"),
        ("ply", ply(XYZ, rows("{x} {y} {z}", GLOBE), "units: degrees"), "degrees are mixed"),
        ("csv", "lon,lat\n" + rows("{x},{y}", GLOBE), "are in degrees"),
        ("npy", npy(GLOBE), "if they are degrees"),
    ],
    ids=brief,
)
def test_a_second_reading_is_named(read, extension, content, message):
    with pytest.warns(UserWarning, match=message) as caught:
        read(extension, content)
    assert len(caught) == 1 and caught[0].filename.endswith("conftest.py")


@pytest.mark.parametrize(
    ("extension", "content", "message"),
    [
        ("csv", rows("{n},{x},{y},{z},kerb"), "may be an index"),
        ("xyz", rows("{s} {x} {y} {z} 1 2 3"), "may be an index"),
        ("csv", "x,1.5,2.5,3.5\ny,4.5,2.5,1.5\nz,0.5,7.5,3.5\n", "transposed"),
        ("txt", BLANKS + "1,25 2.125 3.125\n", "'1,25'"),
        ("txt", rows("{x}, {y} {z}") + "1.5,,2.5 3.5\n", "line 13"),
        ("obj", rows("v {n} {x} {y} {z}"), "may be an index"),
        ("pts", "0\n", "no points"),
        ("xyz", "250\n", "no points"),
        ("txt", "//X,Y,Z\n0\n", "no points"),
        ("txt", "Points: 0\n", "no points"),
        ("csv", "0,1,2\n", "no row of coordinates"),
        ("off", "OFF\n12 2 0\n" + BLANKS + "4\n0 1\n2 3\n3 4\n5\n", "truncated"),
        ("csv", f"x,y\n1,{2**53 + 1}\n", "would be rounded"),
        ("obj", f"v 1 2 -{2**60 + 1}\n", "would be rounded"),
        ("npy", npy(np.array([2**64 - 1], np.uint64)), "would be rounded"),
        (
            "ply",
            ply("int64 x", np.full(12, 2**53 + 1, "<i8").tobytes(), form="binary_little_endian"),
            "would be rounded",
        ),
        ("npy", npy(np.zeros(4, [("x", "f8"), ("y", "f8"), ("z", "c16")])), "'z' holds complex"),
        ("npy", npy(np.zeros(1, [(axis, "f8", 9) for axis in "xyz"])), "one real number"),
    ],
    ids=brief,
)
def test_refusals(read, extension, content, message):
    with pytest.raises(ValueError, match=message):
        read(extension, content)


def test_columns_settle_the_doubt(read):
    assert_array_equal(read("csv", rows("{n},{x},{y},{z}"), columns=[1, 2, 3]), SITE)
    assert_array_equal(read("csv", "x,y,top\n" + COMMAS, columns=["x", "y"]), SITE[:, :2])
    assert_array_equal(read("npy", npy(SITE.T), columns=range(12)), SITE.T)


def test_grids_columns_and_flat_clouds_raise_no_doubt(read):
    grid = np.mgrid[0:5, 0:4, 0:3].reshape(3, -1).T * [1, 0.5, 0.25]
    assert_array_equal(read("xyz", "".join(f"{x} {y} {z} 0.{z:.0f}7\n" for x, y, z in grid)), grid)
    turns = np.linspace(0, 60, 200)
    helix = np.c_[np.cos(turns), np.sin(turns), turns]
    assert_array_equal(read("npy", npy(helix)), helix)
    assert_array_equal(
        read("csv", "id,x,y,time,value\n" + rows("{n},{x},{y},{t},{z}")), SITE[:, :2]
    )
    assert read("csv", f"id,x\n{2**53 + 1},{2**60}\n").tolist() == [[2**60]]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([1, 2**53 + 1]), "would be rounded"),
        ([0.5, 2**70 + 1], "would be rounded"),
        ([0.5, 2**53 + 1], "would be rounded"),
        (np.array([1, 2j], object), "real numbers"),
        (np.array([1, np.complex128(2j)], object), "real numbers"),
        ([1, None], "real numbers"),
        (np.array([1, 2], "datetime64[s]"), "real numbers"),
        (np.ma.masked_less([1.0, 2.0], 2), "masked"),
    ],
)
def test_writing_loses_nothing(tmp_path, values, message):
    with pytest.raises(ValueError, match=message):
        write_points(tmp_path / "a.csv", np.eye(2), values)
    write_points(tmp_path / "a.csv", np.eye(2), np.array([-(2**63), 2**60]))
    assert read_points(tmp_path / "a.csv", columns="value").tolist() == [[-(2**63)], [2**60]]
