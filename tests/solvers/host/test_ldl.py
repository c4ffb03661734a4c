import numpy as np
import pytest
import scipy.sparse

from sheafops.solvers.host._ldl import LDL, Singular


@pytest.mark.parametrize("shift", [0.0, 2.0, -1.5])
def test_solves_and_inertia_match_dense_algebra(shift, rng):
    B = scipy.sparse.random_array((40, 40), density=0.1, rng=rng)
    A = scipy.sparse.csr_array(B @ B.T + scipy.sparse.eye_array(40))
    dense, b = A.toarray() + shift * np.eye(40), rng.normal(size=(40, 3))
    factors = LDL(A, shift)
    np.testing.assert_allclose(factors.solve(b), np.linalg.solve(dense, b), atol=1e-9)
    np.testing.assert_array_equal(factors.solve(b[:, 1]), factors.solve(b)[:, 1])
    assert factors.count_negative() == (np.linalg.eigvalsh(dense) < 0).sum()


@pytest.mark.parametrize("matrix", [[[1, 1], [1, 1]], [[1, 0], [0, 0]]])
def test_a_zero_pivot_is_reported(matrix):
    with pytest.raises(Singular):
        LDL(scipy.sparse.csr_array(matrix))
