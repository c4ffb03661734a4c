"""How the time and peak memory of `read_points` grow when a file has ten times the points.

Run `python benchmarks/files.py`. Linear growth gives ratios near 10.
"""

import argparse
import io
import struct
import tempfile
import timeit
import tracemalloc
from pathlib import Path

import numpy as np

from sheafops.io import read_points


def text(points, row):
    return (row * len(points) % tuple(points.ravel().tolist())).encode()


def ply(points, encoding):
    """A mesh whose faces, of mixed sizes, come first: the slowest layout to read."""
    header = (
        f"ply\nformat {encoding} 1.0\nelement face {len(points) // 2 * 2}\n"
        f"property list uchar int vertex_indices\nelement vertex {len(points)}\n"
        "property double x\nproperty double y\nproperty double z\nend_header\n"
    )
    if encoding == "ascii":
        faces, vertices = b"3 0 1 2\n4 0 1 2 3\n", text(points, "%.6f %.6f %.6f\n")
    else:
        faces = struct.pack("<B3iB4i", 3, 0, 1, 2, 4, 0, 1, 2, 3)
        vertices = points.astype("<f8").tobytes()
    return header.encode() + faces * (len(points) // 2) + vertices


def npy(points):
    stream = io.BytesIO()
    np.save(stream, points)
    return stream.getvalue()


FILES = {
    "ascii.ply": lambda p: ply(p, "ascii"),
    "binary.ply": lambda p: ply(p, "binary_little_endian"),
    "mesh.obj": lambda p: text(p, "v %.6f %.6f %.6f\n") + b"f 1 2 3\n" * len(p),
    "mesh.off": lambda p: b"OFF\n%d 0 0\n" % len(p) + text(p, "%.6f %.6f %.6f\n"),
    "plain.xyz": lambda p: text(p, "%.6f %.6f %.6f\n"),
    "counted.pts": lambda p: b"%d\n" % len(p) + text(p, "%.6f %.6f %.6f 7 255 0 0\n"),
    "header.csv": lambda p: b"x,y,z\n" + text(p, "%.6f,%.6f,%.6f\n"),
    "decimal-commas.csv": lambda p: text(p, "%.6f;%.6f;%.6f\n").replace(b".", b","),
    "array.npy": npy,
}


def measure(path, points):
    """Seconds and peak megabytes, from separate runs because tracing slows the reader."""
    path.write_bytes(FILES[path.name](points))
    seconds = min(timeit.repeat(lambda: read_points(path), number=1, repeat=2))
    tracemalloc.start()
    found = read_points(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, points, atol=1e-6)
    return seconds, peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000, help="size of the larger file")
    count = parser.parse_args().points
    points = np.random.default_rng(0).normal(size=(count, 3))
    print(f"{count:,} points, and the ratio to {count // 10:,}\n")
    print("| file | seconds | ratio | peak MB | ratio |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for name in FILES:
            small_time, small_peak = measure(Path(folder, name), points[: count // 10])
            time, peak = measure(Path(folder, name), points)
            print(
                f"| {name} | {time:.2f} | {time / small_time:.1f} "
                f"| {peak:.0f} | {peak / small_peak:.1f} |"
            )


if __name__ == "__main__":
    main()
