"""Knowledge sheaves, after Gebhart, Hansen and Schrater, *Knowledge sheaves: a sheaf-theoretic
framework for knowledge graph embedding* (2023).

A relation r has two maps and a translation b_r, which all of its edges share. A query is a small
graph of relations. Its score is the least ‖dx − b‖² over the unknown entities, with the others held
at their embeddings.
"""

import jax.numpy as jnp
import numpy as np
import optax
from _shared import minimize

import sheafops as so


def knowledge_sheaf(triples, maps):
    """Each triple is (subject, relation, object), and `maps` has the shape (2, relations, p, q)."""
    K = so.CellComplex.from_edges(triples[:, [0, 2]])
    return so.Sheaf.from_edge_maps(K, *maps[:, triples[:, 1]])


def answer(F, b, known, values):
    """The best value for every node of the query, and the score."""
    d = F.d()
    x = so.solve_poisson(d.T @ d, d.T(b), known, values)
    return x, jnp.sum((d(x) - b) ** 2, axis=(0, 1))


def score_without_translations(F, known, values):
    return jnp.sum(values * so.schur(F.laplacian(), known)(values), axis=(0, 1))


def main():
    """Learn a town's map from facts about neighbours, then answer questions of three steps."""
    side, rng = 5, np.random.default_rng(0)
    n, places = side**2, np.arange(side**2).reshape(side, side)
    east = [(u, 0, u + 1) for u in places[:, :-1].ravel()]
    facts = np.array(east + [(u, 1, u + side) for u in places[:-1].ravel()])
    subjects, relations, objects = facts.T

    def loss(parameters):
        x, maps, b = parameters
        expected = knowledge_sheaf(facts, maps).tail()(x) + b[relations]
        candidates = x @ maps[1, relations].mT
        scores = jnp.sum((candidates - expected[:, None]) ** 2, axis=-1)
        ranking = optax.softmax_cross_entropy_with_integer_labels(-scores, objects)
        return jnp.mean(ranking + scores[np.arange(len(subjects)), objects])

    start = rng.normal(size=(n, 4)), np.tile(np.eye(4), (2, 2, 1, 1)), rng.normal(size=(2, 4))
    x, maps, b = minimize(loss, start, 1000)
    query = np.array([(0, 0, 1), (1, 1, 2), (2, 0, 3)])  # East, then north, then east.
    origins = places[:-1, :-2].ravel()
    ends = jnp.stack([x[origins.repeat(n)].T, jnp.tile(x, (len(origins), 1)).T])
    shifts = jnp.repeat(b[query[:, 1], :, None], ends.shape[-1], axis=-1)
    _, scores = answer(knowledge_sheaf(query, maps), shifts, [0, 3], ends)
    right = np.sum(scores.reshape(-1, n).argmin(axis=1) == origins + side + 2)
    print(f"from {len(facts)} facts, {right} of {len(origins)} questions are answered correctly")


if __name__ == "__main__":
    main()
