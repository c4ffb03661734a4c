"""The text form."""

import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from builders import assert_close, random_sheaf
from hypothesis import given, settings
from hypothesis import strategies as st

import sheafops as so

F = so.Sheaf.constant(so.CellComplex.from_simplices([(0, 1, 2), (2, 3)]))
D = np.array([[-1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, 1, 0], [0, 0, -1, 1.0]])
L, ONE, W = D.T @ D, np.eye(4), np.diag([1.0, 2, 3, 4])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("δ∘d", L),
        ("delta . d", L),
        ("delta.d", L),
        ("d* @ δᵀ", L),
        ("-δ∘d + 2 I - 1e-1*I", 1.9 * ONE - L),
        ("(W∘d)*∘(W∘d)", D.T @ W @ W @ D),
        ("a·δ∘(W − 0.5)∘d", 3 * D.T @ (W - ONE / 2) @ D),
        ("δ∘2∘d∘(I + δ∘d)**", 2 * L @ (ONE + L)),
        ("δ∘δ∘d∘d", 0 * L),
    ],
)
def test_formulas(text, expected):
    op = so.compose(text, F.cochains(0), W=np.diag(W), a=3)
    assert_close(op.to_dense(), expected)
    assert_close(so.compose(str(op), F.cochains(0), W=np.diag(W)).to_dense(), expected)


def test_each_d_comes_from_the_space_that_reaches_it(rng):
    T, d = random_sheaf(rng, p=1, name="T")
    S = so.Sheaf.constant(T.complex)
    G, f = d.T @ S.d().to_scipy().toarray(), rng.normal(size=30)
    ident = so.identify(S.cochains(1), T.cochains(1))
    ours = so.compose("delta . id* . d . J . delta . id . d", S.cochains(0), id=ident, J=jnp.tanh)
    assert str(ours) == "δ∘id*∘d∘J∘δ∘id∘d"
    assert_close(ours(f), G.T @ np.tanh(G @ f))
    through_duals = so.compose(
        "∂∘b∘d∘J∘∂∘a∘d",
        S.cochains(0),
        a=so.identify(S.cochains(1), T.dual.chains(1)),
        J=so.lift(jnp.tanh, T.dual.chains(0), T.cochains(0)),
        b=so.identify(T.cochains(1), S.dual.chains(1)),
    )
    assert through_duals.codomain == S.dual.chains(0)
    assert_close(through_duals(f), ours(f))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it ends"),
        ("δ d", "found 'd' at character 3"),
        ("δ∘(d", "closing bracket"),
        ("δ∘id∘d", "names 'id'"),
        ("d∘δ", "right to left"),
        ("d∘d∘d", "no 3-cells"),
        ("d + I", "cannot add"),
        ("J*", "linear"),
        ("A∘d", r"after d: A takes C⁰\(F\).*given C¹\(F\)"),
        ("1e999 d", "finite"),
        ("__import__('os')", "cannot read"),
        ("(" * 33 + "d" + ")" * 33, "limit of 32"),
        ("I∘" * 6000 + "I", "10,000 characters"),
    ],
    ids=lambda text: text[:16],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        so.compose(text, F.cochains(0), J=jnp.tanh, A=F.laplacian())


def test_expressions_at_the_limits():
    deep = so.compose("I+2∘I∘(" * 32 + "I" + ")" * 32, F.cochains(0))
    assert_close(deep.fuse()(np.ones(4)), np.full(4, 2.0**33 - 1))
    assert so.compose("+".join(["I"] * 1000), F.cochains(0)).to_dense()[0, 0] == 1000


PIECES = ["d", "δ", "I", "J", "A", "∘", "∘", ".", "*", "+", "-", "(", ")", "2", " ", "1e40"]


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_gives_an_operator_or_a_value_error(text):
    with contextlib.suppress(ValueError):
        assert so.compose(text, F.cochains(0), J=jnp.tanh, A=F.d()).domain == F.cochains(0)
