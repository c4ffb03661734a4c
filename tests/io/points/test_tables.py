import numpy as np
import pytest
from numpy.testing import assert_array_equal

POINTS = np.array([[1.5, -2.25, 1234.5], [0.125, 5.75, 6.5], [7.5, 8.25, -9.125]])


def rows(pattern):
    return "".join(
        pattern.format(x=x, y=y, z=z, i=i, j=i + 1) + "\n"
        for i, (x, y, z) in enumerate(POINTS.tolist())
    )


BLANKS, COMMAS = rows("{x} {y} {z}"), rows("{x},{y},{z}")
TABLES = {
    "blanks": BLANKS,
    "no final newline": COMMAS.strip(),
    "padded": rows("  {x} ,\t{y} ,  {z} "),
    "tabs and blanks": rows("{x} {y}\t{z}\t"),
    "bars": "| x | y | z |\n|---|---|---|\n" + rows("| {x} | {y} | {z} |"),
    "any order and case": "Z,x,Y\n" + rows("{z},{x},{y}"),
    "units": "z [m] y [m] x [m]\n" + rows("{z} {y} {x}"),
    "row of units": "z,y,x\nm,m,m\n" + rows("{z},{y},{x}"),
    "survey": "Point,Northing,Easting,Elevation,Code\n" + rows("{j},{y},{x},{z},kerb"),
    "paraview": '"t","Points:0","Points:1","Points:2"\n' + rows("9,{x},{y},{z}"),
    "cloudcompare": "//X,Y,Z,R,G,B\n3\n" + rows("{x},{y},{z},1,2,3"),
    "savetxt header": "# z y x\n" + rows("{z},{y},{x}"),
    "pandas": ",x,y,z\n" + rows("{i},{x},{y},{z}"),
    "pandas array": ",0,1,2\n" + rows("{i},{x},{y},{z}"),
    "pandas twice": ",Unnamed: 0,a,b,c\n" + rows("{i},{i},{x},{y},{z}"),
    "pandas blanks": " x y z\n" + rows("{i} {x} {y} {z}"),
    "r": '"x" "y" "z"\n' + rows('"{j}" {x} {y} {z}'),
    "other names": "id,a,b,c,red\n" + rows("{j},{x},{y},{z},7"),
    "normals first": "nx ny nz x y z\n" + rows("0 0 1 {x} {y} {z}"),
    "extra columns": rows("{x} {y} {z} 0 0 1 255 0 0"),
    "hex colours": "x y z colour\n" + rows("{x} {y} {z} #00ff00"),
    "labels": "name,x,y,z\n" + rows('"pole #{j}, north",{x},{y},{z}'),
    "label over two lines": "x,y,z,note\n" + rows('{x},{y},{z},"a\nb"'),
    "inches": "x,y,z,pipe\n" + rows('{x},{y},{z},6"'),
    "molecule": "3\nwater, step 5\n" + rows("H {x} {y} {z}"),
    "count": "3\n" + BLANKS,
    "two scans": "1\n" + BLANKS.replace("\n", "\n2\n", 1),
    "title": "Scan 12 of 2024\n\n" + BLANKS,
    "prose": "# columns x y z\n" + rows("{x},{y},{z},0,0,1"),
    "title like a header": "Point cloud data\n" + BLANKS,
    "other names and blanks": "id a b c intensity\n" + rows("{j} {x} {y} {z} 7"),
    "caption": "Offset: 0.5 0.5 0.5\n" + BLANKS,
    "spreadsheet": "My scan,,,\n,,,\nx,y,z,\n" + rows("{x},{y},{z},") + ",,,\n",
    "comments": "% a\n" + rows("{x} {y} {z} # fine\n\n// b"),
    "decimal commas": "sep=;\nx;y;z\n" + rows("{x};{y};{z}").replace(".", ","),
    "decimal commas and blanks": BLANKS.replace(".", ","),
    "decimal commas and tabs": rows("{x}\t{y}\t{z}").replace(".", ","),
    "quoted decimal commas": rows('"{x}","{y}","{z}"').replace(".", ","),
    "english thousands": rows("{x}\t{y}\t{z:,}"),
    "german thousands": rows("{x};{y};{z:_}").replace(".", ",").replace("_", "."),
    "french thousands": rows("{x}\t{y}\t{z:_}").replace(".", ",").replace("_", "\u202f"),
    "fortran": rows("{x:E} {y:E} {z:E}").replace("E", "D"),
    "typographic minus": COMMAS.replace("-", "\u2212"),
}


@pytest.mark.parametrize("extension", ["CSV", "xyz"])
@pytest.mark.parametrize("case", TABLES)
def test_layouts(read, case, extension):
    assert_array_equal(read(extension, TABLES[case]), POINTS, strict=True)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings(read, encoding, newline):
    text = "z;x;y;Größe\n" + rows("{z};{x};{y};é")
    assert_array_equal(read("txt", text.replace("\n", newline).encode(encoding)), POINTS)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("3\n1\n2\n4\n", {}, [[3], [1], [2], [4]]),
        ("heat\n0,5\n1,25\n", {"decimal": ","}, [[0.5], [1.25]]),
        ("0,05\n1,5\n", {}, [[0.05], [1.5]]),
        (",heat\n0,2.5\n1,3.5\n", {}, [[2.5], [3.5]]),
        ("1,5 2,5\n", {}, [[1.5, 2.5]]),
        ("Scan 2024\nx,y\n1,2\n", {}, [[1, 2]]),
        ("100,5 200,5 300,5\n", {}, [[100.5, 200.5, 300.5]]),
        ("1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("y,x,label\n1,2,3\n", {}, [[2, 1]]),
        ("0,1,2\n3,4,5\n", {}, [[0, 1, 2], [3, 4, 5]]),
        ("1;2,500;3\n", {}, [[1, 2.5, 3]]),
        ("1,500\t2\n", {"decimal": "."}, [[1500, 2]]),
        ("x1,x2,x3,x4\n1,2,3,4\n", {}, [[1, 2, 3, 4]]),
        ("a,b,c,d\n1,2,3,4\n", {"columns": ["D", 0, "b", 0]}, [[4, 1, 2, 1]]),
        ("# a b\n1 2\n", {"columns": "b"}, [[2]]),
        ("1 2 3 4 5\n", {"columns": np.arange(5)}, [[1, 2, 3, 4, 5]]),
        ("nan inf -inf\n1 2 3\n", {}, [[np.nan, np.inf, -np.inf], [1, 2, 3]]),
        ("x,y,z,i\n1,2,3,\n4,5,6,n/a\n", {}, [[1, 2, 3], [4, 5, 6]]),
    ],
)
def test_shapes_and_options(read, text, options, expected):
    assert_array_equal(read("csv", text, **options), np.array(expected, float), strict=True)


def test_pandas_column_numbers_are_a_header_with_a_warning(read):
    with pytest.warns(UserWarning, match="column numbers"):
        assert_array_equal(read("csv", "0,1,2\n" + COMMAS), POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4\n" + BLANKS, "counts 4 points but 3"),
        ("2\n" + BLANKS, "counts 2 points but 3"),
        ("1000000000\n" + BLANKS, "counts 1000000000"),
        (BLANKS + "1 2", "line 4 has 2 cells"),
        ("1 2\n" + BLANKS, "line 1 has 2 cells"),
        (rows("{x} {y} {z} 1 2 3") + "1 2 3", "line 4 has 3 cells"),
        ("1,oops,3\n" + COMMAS, "line 1 has 'oops'"),
        ("about 1.5 2 3\n" + BLANKS, "line 1"),
        ("1,,\n" * 2 + COMMAS, "line"),
        ("x,y,z\n#N/A,2,3\n" + COMMAS, "line 2 has '#N/A'"),
        (BLANKS + "1 2 1.#QNAN\n", "line 4"),
        ("x,y,z\n1,,3\n", "empty cell"),
        ("a,b,c,d\n1,2,3,4\n", "cannot tell the coordinates"),
        ("x,y,z,X\n1,2,3,4\n", "name the same thing"),
        ("x,y,z\n1,5,2,5,3,5\n", "names 3 columns but the rows have 6"),
        (rows("{i},{x},{y},{z}"), "may be an index"),
        (rows("({x}, {y}, {z})"), "may be a coordinate"),
        (rows("{x} {y} {z}m"), "may be a coordinate"),
        ("1,234\t5,678\n", "decimals or thousands"),
        ("heat\n0,5\n1,25\n", "one number or two"),
        ("3\n" + BLANKS + "2\n1 2 3\n4", "line 7 has 1 cells"),
        ("1,5;2.5;3\n", "decimal mark"),
        (rows("p,{x},{y},{z}") + "Total,9,11,1232\n", "summary"),
        ("x,y,z\n", "no rows of numbers"),
        ("# nothing\n", "no points"),
        (BLANKS.encode("utf-16")[:-1], "truncated"),
        ("1 " * 20_000, "limit"),
        (("# " + "a" * 1000 + "\n") * 1100 + BLANKS, "shorten the header"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read("csv", text)


@pytest.mark.parametrize(
    ("columns", "message"),
    [("w", "choose from 'x', 'y', 'z'"), (3, "from 0 to 2")]
    + [(bad, "columns must") for bad in ([], -1, [0.5], [True], {0, 1})],
)
def test_bad_columns(read, columns, message):
    with pytest.raises(ValueError, match=message):
        read("csv", "x,y,z\n" + COMMAS, columns=columns)
