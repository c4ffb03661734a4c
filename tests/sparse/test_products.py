"""Both kernels on both paths, against dense algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from builders import assert_close

import sheafops as so
from sheafops._base.host import offsets_of
from sheafops.sparse._pattern import Pattern
from sheafops.sparse.kernels import _primitives


def random_pattern(rng, n, centred):
    counts = rng.integers(0, 12, n) + centred
    counts[n // 2] = 70  # A hub.
    offsets = offsets_of(counts)
    columns = rng.integers(0, n, offsets[-1])
    columns[-3:] = n - 1  # The last stalk, which a vector load must not overrun.
    if centred:
        columns[offsets[:-1]] = np.arange(n)
    return Pattern.from_rows(offsets, columns, n)


def by_definition(pattern, centred, blocks, x, xp=np):
    rows, columns = pattern.rows.entry_rows(), np.asarray(pattern.rows.columns)
    n, is_later = pattern.shape[0], np.diff(rows, prepend=-1) == 0
    picks = np.eye(n)[columns] - centred * is_later[:, None] * np.eye(n)[rows]
    terms = xp.einsum("epq,eqc->epc", blocks, xp.einsum("ej,jqc->eqc", picks, x))
    return xp.einsum("ei,epc->ipc", np.eye(n)[rows], terms), picks, rows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_kernel_shape(backend, x64, rng, dtype):
    shapes = [(1, 1, 1), (3, 1, 1), (1, 3, 1), (2, 9, 1), (5, 2, 7), (2, 2, 55), (7, 3, 19)]
    if backend == "native":
        shapes += [(p, q, 1) for p, q in itertools.product(range(1, 5), repeat=2)]
        squares = [(1, 1, 59), (1, 1, 112), (2, 2, 8), (2, 2, 48), (3, 3, 21), (4, 4, 32)]
        shapes += squares if dtype == np.float32 else []
    cases = []
    for i, (p, q, c) in enumerate(shapes):
        for centred in (False, True) if backend == "native" else (bool(i % 2),):
            pattern = random_pattern(rng, 25, centred)
            sizes = [(pattern.num_entries, p, q), (25, q, c), (25, p, c)]
            cases.append((pattern, centred, *(rng.normal(size=s).astype(dtype) for s in sizes)))
    results = jax.jit(
        lambda: [
            (_primitives.product(a, b, x, centred), _primitives.outer(a, u, x, centred))
            for a, centred, b, x, u in cases
        ]
    )()
    for (pattern, centred, blocks, x, u), (y, outer) in zip(cases, results, strict=True):
        expected, picks, rows = by_definition(pattern, centred, blocks, x)
        assert y.dtype == outer.dtype == dtype
        assert_close(y, expected)
        assert_close(outer, np.einsum("epc,eqc->epq", u[rows], np.einsum("ej,jqc->eqc", picks, x)))


@pytest.mark.parametrize("channels", [1, 5])
def test_large_enough_for_threads(backend, rng, channels):
    counts = rng.integers(0, 20, 20_000)
    counts[7] = 15_000
    offsets = offsets_of(counts)
    columns = rng.integers(0, 9_000, offsets[-1])
    blocks = rng.normal(size=(offsets[-1], 2, 3)).astype(np.float32)
    x = rng.normal(size=(9_000, 3, channels)).astype(np.float32)
    y = jax.jit(_primitives.product, static_argnums=3)(
        Pattern.from_rows(offsets, columns, 9_000), blocks, x, False
    )
    matrix = scipy.sparse.bsr_array(
        (blocks.astype(float), columns, offsets), shape=(40_000, 27_000)
    )
    assert_close(y.reshape(40_000, -1), matrix @ x.reshape(27_000, -1))


@pytest.mark.parametrize("channels", [1, 3])
def test_long_rows_of_narrow_blocks(backend, rng, channels):
    n = 5000
    offsets = offsets_of(rng.integers(1, 60, n))
    columns = rng.integers(0, n, offsets[-1])
    columns[offsets[:-1]] = np.arange(n)
    pattern = Pattern.from_rows(offsets, columns, n)
    for p, q in [(1, 1), (2, 1), (1, 2), (3, 1), (1, 3), (2, 2)]:
        blocks = rng.normal(size=(offsets[-1], p, q)).astype(np.float32)
        x = rng.normal(size=(n, q, channels)).astype(np.float32)
        inputs = x[columns].astype(float) - x[pattern.rows.entry_rows()]
        inputs[offsets[:-1]] = x
        y = jax.jit(_primitives.product, static_argnums=3)(pattern, blocks, x, True)
        assert_close(y, np.add.reduceat(blocks @ inputs, offsets[:-1]))
        y = jax.jit(_primitives.product, static_argnums=3)(pattern, blocks, x, False)
        assert_close(y, np.add.reduceat(blocks @ x[columns].astype(float), offsets[:-1]))


@pytest.mark.parametrize(("p", "q", "channels"), [(2, 1, 1), (1, 2, 1), (1, 1, 16), (1, 1, 9)])
def test_vector_kernels_match_plain_jax_on_awkward_rows(rng, p, q, channels):
    n = 300
    counts = rng.integers(1, 40, n)
    counts[[0, 1, 50, n - 12, n - 1]] = 0
    counts[[2, 150, n - 5]] = 500
    offsets, rows = offsets_of(counts), np.repeat(np.arange(n), counts)
    is_first = np.diff(rows, prepend=-1) > 0
    columns = np.where(is_first, rows, rng.integers(0, n, len(rows)))
    pattern = Pattern.from_rows(offsets, columns, n)
    blocks = rng.normal(size=(2, len(rows), p, q)).astype(np.float32)
    x = rng.normal(size=(n, q, channels)).astype(np.float32)

    def plain(b, x):
        inputs = x[columns] - jnp.where(is_first[:, None, None], 0, x[rows])
        return jax.ops.segment_sum(b @ inputs, rows, n)

    def results(f):
        slopes = jax.grad(lambda b, x: (f(b, x) ** 2).sum(), (0, 1))(blocks[0], x)
        return jax.vmap(f, (0, None))(blocks, x), slopes

    ours = jax.jit(lambda: results(lambda b, x: _primitives.product(pattern, b, x, True)))()
    jax.tree.map(assert_close, ours, jax.jit(lambda: results(plain))())


def test_short_rows_of_scalars_keep_to_themselves(rng):
    n = 50_000
    counts = rng.integers(0, 10, n)
    counts[[0, 40, 41, 42, 900, n - 20]] = 1025, 1024, 600, 600, 17, 5000
    offsets = offsets_of(counts)
    columns = rng.integers(0, n, offsets[-1])
    values, x = (rng.normal(size=size).astype(np.float32) for size in (offsets[-1], n))
    x[7] = np.nan
    pattern = Pattern.from_rows(offsets, columns, n)
    product = jax.jit(_primitives.product, static_argnums=3)
    y = np.ravel(product(pattern, values[:, None, None], x[:, None, None], False))
    expected = scipy.sparse.csr_array((values.astype(float), columns, offsets), (n, n)) @ x
    assert np.array_equal(np.isnan(y), np.isnan(expected))
    assert_close(np.nan_to_num(y), np.nan_to_num(expected))


@pytest.mark.parametrize("centred", [False, True])
def test_second_derivatives_and_batches(backend, x64, rng, centred):
    pattern = random_pattern(rng, 6, centred)
    blocks, x = rng.normal(size=(pattern.num_entries, 2, 2)) / 9, rng.normal(size=(6, 2, 2))

    def ours(b, x):
        return jnp.sin(_primitives.product(pattern, b, x, centred)).sum()

    def dense(b, x):
        return jnp.sin(by_definition(pattern, centred, b, x, jnp)[0]).sum()

    def derivatives(f):
        def penalty(b, x):
            return sum((g**2).sum() for g in jax.grad(f, (0, 1))(b, x))

        batch = jax.vmap(f)(jnp.stack([blocks, -2 * blocks]), jnp.stack([x, x**2]))
        return jax.hessian(f, (0, 1))(blocks, x), jax.grad(penalty, (0, 1))(blocks, x), batch

    jax.tree.map(assert_close, *jax.jit(lambda: (derivatives(ours), derivatives(dense)))())


def test_traced_coordinates_give_the_pattern_that_the_host_builds(backend, rng):
    rows, columns = rng.integers(0, [[[7]], [[4]]], (2, 3, 40), np.int32)
    found = jax.jit(jax.vmap(lambda r, c: Pattern.from_coordinates(r, c, (9, 4))))(rows, columns)
    for k in range(3):
        (pattern, order), ours = (
            Pattern.from_coordinates(rows[k], columns[k], (9, 4)),
            jax.tree.map(lambda a, k=k: a[k], found),
        )
        np.testing.assert_array_equal(ours[1], order)
        np.testing.assert_array_equal(ours[0].order, pattern.order)
        for side in ("rows", "transposed"):
            for part in ("offsets", "columns"):
                np.testing.assert_array_equal(
                    *(getattr(getattr(p, side), part) for p in (ours[0], pattern))
                )


def test_bad_indices_never_reach_a_kernel():
    with pytest.raises(ValueError, match="between 0 and 2"):
        Pattern.from_rows(np.array([0, 2]), np.array([0, 3]), 3)
    with pytest.raises(ValueError, match="offsets"):
        Pattern.from_rows(np.array([0, 3, 2]), np.array([0, 1]), 3)


def test_backend_reports_the_code_that_runs(backend):
    d = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1)])).d()
    assert so.sparse.backend() == backend
    assert ("sheafops_product" in jax.jit(d.__call__).lower(jnp.ones(2)).as_text()) == (
        backend == "native"
    )


def test_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("SHEAFOPS_BACKEND", "fortran")
    with pytest.raises(ValueError, match="SHEAFOPS_BACKEND"):
        so.sparse.backend()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(rng, platform):
    K = so.CellComplex.from_edges(rng.integers(0, 40, (80, 2)))

    def loss(maps, x):
        F = so.Sheaf.from_edge_maps(K, *maps)
        return so.compose("δ∘d∘J∘δ∘d", F.cochains(0), J=jnp.tanh).fuse()(x).sum()

    step = jax.jit(jax.value_and_grad(loss, (0, 1)))
    exported = jax.export.export(step, platforms=[platform])(
        jnp.ones((2, 80, 2, 3)), jnp.ones((40, 3))
    )
    assert exported.platforms == (platform,)
    assert "sheafops_product" not in exported.mlir_module()
