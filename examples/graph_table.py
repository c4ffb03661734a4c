"""The table of docs/graph-networks.md: sheaf diffusion and its baselines on four public graphs.

    python examples/graph_table.py DATA

DATA is a folder that holds texas/, wisconsin/ and film/ in the Geom-GCN layout, and cora.npz.
With --quick, one baseline runs on a small generated graph instead.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import sheafops as so
from sheafops.cli import main as sheafops

# For each graph: the published accuracy, the options of every model, and those of sheaf models.
GRAPHS = {
    "texas": (85.95, "", ""),
    "wisconsin": (
        89.41,
        "--dropout 0.73 --weight-decay 6.7e-4 --epochs 500",
        "--layers 2 --channels 32 --no-pooled --low-pass --high-pass",
    ),
    "film": (37.8, "", ""),
    "cora.npz": (87.3, "", ""),
}
MODELS = {
    "Learned sheaf": "{sheaf}",
    "Identity sheaf": "{sheaf} --maps identity",
    "GCN": "--model gcn",
    "MLP": "--model mlp",
}


def train(path, options, report):
    print(f"sheafops train {path} {options}", flush=True)
    assert sheafops(["train", str(path), *options.split(), "--quiet", "--json", str(report)]) == 0
    return 100 * np.array(json.loads(report.read_text())["test_accuracy"])


def generated_graph(path):
    data = so.nn.homophily_graph(60, noise=0.1)
    features, edges = data.graph.features, data.graph.complex.edges
    np.savez(path, node_features=features, node_labels=data.labels, edges=edges)
    return path


def main(quick=False, out=Path("out"), data=Path("data")):
    out.mkdir(parents=True, exist_ok=True)
    if quick:
        path, options = generated_graph(out / "generated.npz"), "--model mlp --splits 2 --epochs 50"
        assert train(path, options, out / "generated.json").mean() > 80
        return
    rows = []
    for name, (published, shared, sheaf) in GRAPHS.items():
        results = [
            train(data / name, f"{shared} {own.format(sheaf=sheaf)}", out / f"{name} {model}.json")
            for model, own in MODELS.items()
        ]
        assert results[0].mean() > published - 4
        cells = [f"{result.mean():.1f} ± {result.std():.1f}" for result in results]
        rows.append([Path(name).stem.title(), str(published), *cells])
    for row in (["Graph", "Published", *MODELS], ["---"] * (2 + len(MODELS)), *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=Path("data"))
    parser.add_argument("--quick", action="store_true", help="use a small generated graph")
    main(**vars(parser.parse_args()))
