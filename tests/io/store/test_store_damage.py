"""Any file gives a sound object or a one-line ValueError, in little memory."""

import io
import json
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import sheafops as so

FIXTURES = Path(__file__).parents[2] / "fixtures"
ODD = [None, True, -1, 0, 2, 2**31 - 1, 10**400, 0.5, "", "a\nb", [], [[]], [2**30], {}]
ODD += [{"float": "x"}, {"numpy": ["|O", "00"]}, {"array": "edges", "dtype": "bfloat16"}]


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(contents, compression=zipfile.ZIP_STORED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", compression) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return stream.getvalue()


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.fixture
def load(tmp_path):
    def load(data, like=None):
        (tmp_path / "mutant").write_bytes(data)
        return so.load(tmp_path / "mutant", like=like)

    return load


@pytest.fixture(params=["complex", "sheaf", "cosheaf", "cloud", "model"])
def sample(request, tmp_path):
    """A file, and the template that it needs."""
    if request.param != "model":
        return FIXTURES / f"v1-{request.param}.npz", None
    K = so.CellComplex.from_polygons([(0, 1, 2, 3)])
    model = {"F": so.Sheaf.constant(K, 2), "rest": [np.ones(2), jax.random.key(0), 0.5, len]}
    so.save(tmp_path / "model", model)
    return tmp_path / "model", model


def survives(load, data, like):
    try:
        loaded = load(data, like)
    except ValueError as error:
        assert str(error).startswith("cannot load") and "\n" not in str(error)
        return
    if isinstance(loaded, so.CellComplex):
        assert all(len(loaded.cells(k)) == loaded.num_cells(k) for k in range(loaded.dim + 1))
    if isinstance(loaded, so.Sheaf | so.Cosheaf):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(loaded))


def test_truncated_and_flipped_bytes(load, sample, rng):
    data, like = sample[0].read_bytes(), sample[1]
    for length in (0, 1, 4, *rng.integers(len(data), size=15), len(data) - 1):
        with pytest.raises(ValueError, match="truncated"):
            load(data[:length], like)
    for _ in range(60):
        mutant = np.frombuffer(data, np.uint8).copy()
        mutant[rng.integers(len(data), size=2)] = rng.choice([0, 1, 8, 127, 255], 2)
        survives(load, mutant.tobytes(), like)


def slots(tree):
    for key, value in enumerate(tree) if isinstance(tree, list) else list(tree.items()):
        yield tree, key
        if isinstance(value, list | dict):
            yield from slots(value)


def test_altered_manifests(load, sample, rng):
    contents = members(sample[0])
    manifest = json.loads(contents["sheafops.json"])
    for holder, key in list(slots(manifest)):
        original = holder[key]
        for choice in rng.choice(len(ODD), 2, replace=False):
            holder[key] = ODD[choice]
            survives(load, zipped(contents | {"sheafops.json": json.dumps(manifest)}), sample[1])
        holder[key] = original


def test_altered_arrays(load, sample, rng):
    contents = members(sample[0])
    for name in [name for name in contents if name.endswith(".npy")]:
        array = np.load(io.BytesIO(contents[name]))
        mutants = [array[:-1], array[:0], array[None], array[::-1], array.flat[0], array[..., :0]]
        for value in (-1, 0, 3, 2**31 - 1, np.nan):
            mutants.append(array.copy())
            with np.errstate(invalid="ignore"):
                mutants[-1].flat[rng.integers(array.size)] = np.array(value).astype(array.dtype)
        for mutant in mutants:
            survives(load, zipped(contents | {name: npy(mutant)}), sample[1])


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("edges", 0, 5),
        ("edges", 0, -1),
        ("edges", 0, 2),
        ("cells2.faces", 0, 7),
        ("cells2.signs", 0, -1),
        ("cells2.nodes", 0, 4),
        ("cells3.offsets", 1, 3),
    ],
)
def test_inconsistent_cells_are_refused(load, name, place, value):
    contents = members(FIXTURES / "v1-complex.npz")
    array = np.load(io.BytesIO(contents[f"{name}.npy"]))
    array.flat[place] = value
    with pytest.raises(ValueError, match="damaged"):
        load(zipped(contents | {f"{name}.npy": npy(array)}))


def test_large_claims_allocate_nothing(load):
    contents = members(FIXTURES / "v1-sheaf.npz")
    header = io.BytesIO()
    claim = {"descr": "<f4", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(header, claim)
    files = {
        "claims the shape": zipped(contents | {"maps0.npy": header.getvalue()}),
        "touched by no map": zipped(contents | {"stalks0.npy": npy(np.array([2, 1, 10**9]))}),
        "compressed": zipped(contents, zipfile.ZIP_DEFLATED),
        "holds object": zipped(contents | {"maps0.npy": npy(np.array([{}]))}),
        "not JSON": zipped({"sheafops.json": "[" * 10**5}),
    }
    tracemalloc.start()
    try:
        for message, data in files.items():
            with pytest.raises(ValueError, match=message):
                load(data)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_foreign_and_newer_files(load, tmp_path):
    for data in (b"ply\n", pickle.dumps([1]), npy(np.ones(3)), zipped({"a.npy": npy(np.ones(3))})):
        with pytest.raises(ValueError, match="not a sheafops file"):
            load(data)
    with pytest.raises(ValueError, match=r"version 2, newer.*upgrade"):
        load(zipped({"sheafops.json": '{"format": "sheafops", "version": 2}', "new": b"?"}))
    with pytest.raises(FileNotFoundError, match="no such file"):
        so.load(tmp_path / "absent")
    with pytest.raises(ValueError, match="directory"):
        so.load(tmp_path)
