import subprocess
import sys

import numpy as np
import pytest

from sheafops.io import read_graph

NODES = "node_id\tfeature\tlabel\n2\t0,0.5\t1\n0\t1,0\t0\n3\t1,1\t1\n1\t0,2\t0\n"
EDGES = "node_id\tnode_id\n0\t1\n1\t0\n2\t2\n3\t1\n"
ARRAYS = {"node_features": np.eye(4), "node_labels": [0, 0, 1, 1], "edges": [(0, 1), (1, 0)]}
MASKS = dict(zip(("train_masks", "val_masks", "test_masks"), np.eye(4)[:3, None], strict=True))


def folder(path, nodes=NODES, edges=EDGES):
    (path / "out1_node_feature_label.txt").write_bytes(nodes.encode())
    (path / "out1_graph_edges.txt").write_bytes(edges.encode())
    return path


@pytest.mark.parametrize("nodes", [NODES, NODES.replace("\n", "\r\n"), NODES.split("\n", 1)[1]])
def test_text_rows_are_sorted_and_the_graph_made_simple(tmp_path, nodes):
    data = read_graph(folder(tmp_path, nodes))
    assert data.graph.features.tolist() == [[1, 0], [0, 2], [0, 0.5], [1, 1]]
    assert data.labels.tolist() == [0, 0, 1, 1] and len(data.train) == 10
    assert data.graph.complex.edges.tolist() == [[0, 1], [3, 1]]


def test_features_as_indices_and_splits_in_numerical_order(tmp_path):
    header = "node_id\tfeature(feature_amount:3)\tlabel\n"
    folder(tmp_path, header + "0\t3,1,1\t0\n1\t\t0\n2\t0\t1\n3\t2\t1\n")
    for split in range(11):
        train, val, test = np.roll(np.eye(4, dtype=np.uint8), split, axis=1)[:3]
        name = tmp_path / f"g_split_0.6_0.2_{split}.npz"
        np.savez(name, train_mask=train, val_mask=val, test_mask=test)
    data = read_graph(tmp_path)
    assert data.graph.features.tolist() == [[0, 1, 0, 1], [0] * 4, [1, 0, 0, 0], [0, 0, 1, 0]]
    assert data.train.argmax(axis=1).tolist() == [split % 4 for split in range(11)]
    assert len(read_graph(tmp_path, splits=2).test) == 2
    with pytest.raises(ValueError, match="supplies 11 splits"):
        read_graph(tmp_path, splits=12)


def test_npz_with_a_row_or_a_column_for_each_split(tmp_path):
    for masks in (MASKS, {name[:-1]: mask.T for name, mask in MASKS.items()}):
        np.savez(tmp_path / "g.npz", **ARRAYS, **masks)
        data = read_graph(tmp_path / "g.npz")
        assert data.test.tolist() == [[False, False, True, False]]
        assert data.graph.complex.num_cells(1) == 1


@pytest.mark.parametrize(
    ("message", "files"),
    [
        ("node 0 twice", {"nodes": NODES + "0\t1,1\t1\n"}),
        ("line 6 .* 3 features", {"nodes": NODES + "4\t1,1,0\t1\n"}),
        ("line 6 .* 2 fields", {"nodes": NODES + "4\t1,1"}),
        ("line 6 .* a number", {"nodes": NODES + "4\t1,x\t1"}),
        ("finite", {"nodes": NODES + "4\t1,nan\t1"}),
        ("no nodes", {"nodes": ""}),
        ("line 6 .* node 9", {"edges": EDGES + "1\t9\n"}),
    ],
)
def test_bad_text(tmp_path, message, files):
    with pytest.raises(ValueError, match=f"cannot read .*{message}"):
        read_graph(folder(tmp_path, **files))


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("pickled", {"node_labels": np.array([None] * 4)}),
        ("no array val_masks", {"train_masks": np.ones(4)}),
        ("node 4", {"edges": [(0, 4)]}),
        ("one per node", {"node_labels": [0, 1]}),
        ("node indices", MASKS | {"test_masks": [[0, 1, 2, 3]]}),
    ],
)
def test_bad_archives(tmp_path, message, changes):
    np.savez(tmp_path / "g.npz", **ARRAYS | changes)
    with pytest.raises(ValueError, match=message):
        read_graph(tmp_path / "g.npz")


def test_bad_paths(tmp_path):
    (tmp_path / "cut.npz").write_bytes(b"PK\x03\x04")
    for name, message in [("cut.npz", "damaged"), ("none", "no such"), ("", "has no out1")]:
        with pytest.raises(ValueError, match=message):
            read_graph(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("texas", "183 nodes, 279 edges, 1703 features, 5 classes, 10 splits"),
        ("film", "7600 nodes, 26659 edges, 932 features, 5 classes, 10 splits"),
        ("cora.npz", "2708 nodes, 5278 edges, 1433 features, 7 classes, 10 splits"),
    ],
)
def test_public_graphs(reference_data, name, sizes):
    assert sizes in repr(read_graph(reference_data / "graphs" / name))


def test_importing_io_leaves_jax_out():
    code = "import sys, sheafops.io; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
