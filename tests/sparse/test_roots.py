import jax
import numpy as np
import pytest
import scipy.linalg
from builders import assert_close

from sheafops.sparse._roots import inverse_root


@pytest.mark.parametrize("q", [2, 3, 6])
def test_matches_scipy_at_any_scale(x64, rng, q):
    factors = rng.normal(size=(5, q, 2 * q)) * 10.0 ** np.arange(-6, 7, 3)[:, None, None]
    blocks = factors @ factors.swapaxes(1, 2)
    for ours, block in zip(inverse_root(blocks), blocks, strict=True):
        assert_close(ours, np.linalg.inv(scipy.linalg.sqrtm(block)))


def test_second_derivatives_at_repeated_and_zero_eigenvalues(x64, rng):
    def root(factors):
        return inverse_root(factors @ factors.swapaxes(1, 2))

    # Each A has one zero eigenvalue, and the first has a repeated one too.
    factors = np.stack([2 * np.eye(3, 2), rng.normal(size=(3, 2))])
    weights, step = rng.normal(size=(2, 3, 3)), 1e-6 * rng.normal(size=factors.shape)
    slope = jax.value_and_grad(lambda f: (weights * root(f)).sum())
    expand = jax.jit(lambda f: jax.jvp(slope, (f,), (step,)))
    (_, gradient), (_, curvature) = expand(factors)
    (above, _), (below, _) = expand(factors + step), expand(factors - step)
    assert_close((gradient * step).sum(), (above[0] - below[0]) / 2, 1e-6)
    assert_close(curvature, (above[1] - below[1]) / 2, 1e-6)
    assert not expand(0 * factors)[0][1].any()


@pytest.mark.parametrize("rank", [1, 2])
def test_finds_the_kernel_in_single_precision(rng, rank):
    bases = np.linalg.qr(rng.normal(size=(2000, 3, rank)))[0]
    scales = 10 ** rng.uniform(-8, 8, size=(2000, 1, 1)) * rng.uniform(1, 3, size=(2000, 1, rank))
    roots = inverse_root(((bases * scales**2) @ bases.swapaxes(1, 2)).astype(np.float32))
    assert_close(
        np.asarray(roots) @ (bases * scales) @ bases.swapaxes(1, 2), bases @ bases.mT, 1e-5
    )
