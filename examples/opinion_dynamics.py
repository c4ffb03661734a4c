"""Opinion dynamics on a discourse sheaf over Zachary's karate club (Hansen and Ghrist, 2021).

Each member holds private opinions on two topics. Each friendship discusses one blend of them, and
friends adjust their opinions until what they say agrees. Run `python examples/opinion_dynamics.py`.
"""

import argparse
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

import sheafops as so
from sheafops import nn

LEADERS = [0, 33]


def discourse_sheaf(graph, factions, rng):
    """Members of different factions misreport to each other: one says the opposite."""
    K = so.CellComplex.from_networkx(graph, weight=None)
    angles = rng.uniform(0, np.pi, K.num_cells(1))
    blends = np.column_stack([np.cos(angles), np.sin(angles)])
    honesty = factions[np.asarray(K.edges)].prod(axis=1)
    return so.Sheaf.from_edge_maps(K, blends, honesty[:, None] * blends)


def public_agreement(F, start):
    """Diffusion ends at the nearest global section, where no discussion shows any discord."""
    rates, _ = so.spectrum(F.laplacian(), so.betti(F)[0] + 1)
    end = so.diffuse(F.laplacian(), start, 12 / rates[-1])
    before, after = (float(so.consistency_radius(F, x)) for x in (start, end))
    print(f"dimensions of H⁰ and H¹: {so.betti(F)}; slowest rate of decay {rates[-1]:.4f}")
    print(f"largest disagreement: {before:.2f} before diffusion, {after:.0e} after")
    assert after < 1e-3 < before
    assert np.allclose(end, so.nearest_section(F, start), atol=1e-3)
    return end


def stubborn_leaders(graph, factions):
    """If all are honest and the two leaders never yield, the others' leanings predict the split."""
    F = so.Sheaf.constant(so.CellComplex.from_networkx(graph, weight=None))
    leanings = so.harmonic_extension(F.laplacian(), LEADERS, factions[LEADERS])
    right = int((np.sign(leanings) == factions).sum())
    print(f"stubborn leaders: the side of {right} of {len(factions)} members is predicted")
    assert right >= 33
    return F, leanings


def bounded_confidence(F, start, radius):
    """Friends who differ by more than the radius stop listening, so camps survive."""
    listen = so.lift(nn.Gradient(nn.BoundedConfidence(radius)), F.cochains(1))
    end = so.diffuse(F.delta() @ listen @ F.d(), start, 200.0)
    gaps = np.asarray(so.disagreement(F, end))
    print(f"bounded confidence: {(gaps >= radius).sum()} of {len(gaps)} friendships fall silent")
    assert ((gaps < 1e-3) | (gaps >= radius)).all() and gaps.max() >= radius
    return end


def main(quick=False, out=Path("out")):
    rng, graph = np.random.default_rng(0), nx.karate_club_graph()
    factions = np.array([1.0 if club == "Mr. Hi" else -1.0 for _, club in graph.nodes("club")])
    F, start = discourse_sheaf(graph, factions, rng), rng.normal(size=(len(graph), 2))
    start += factions[:, None]
    panels = [("Private opinions", F, start), ("After diffusion", F, public_agreement(F, start))]
    honest, leanings = stubborn_leaders(graph, factions)
    camps = bounded_confidence(honest, leanings, radius=0.4)
    panels += [("Stubborn leaders", honest, leanings), ("Bounded confidence", honest, camps)]
    if quick:
        return
    figure, positions = Figure((15, 11), layout="constrained"), nx.spring_layout(graph, seed=0)
    for ax, (title, sheaf, values) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        so.plot.cochain(sheaf, values, positions=positions, ax=ax).set_title(title)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "opinion_dynamics.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw no picture")
    main(parser.parse_args().quick)
