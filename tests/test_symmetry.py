"""One rule decides whether a matrix is symmetric, in every function that needs one."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import nearpoint as nr

CALLS = {
    "covariance": lambda A: nr.nearest_covariance(A).x,
    "correlation": lambda A: nr.nearest_correlation(A).x,
    "sphere": lambda A: nr.trust_region(A, np.ones(len(A))).x,
    "sparse": lambda A: nr.trust_region(scipy.sparse.csr_array(A), np.ones(len(A))).x,
    "gram": lambda A: nr.nnls_gram(A, np.ones(len(A))).x,
    "ellipsoid": lambda A: nr.Ellipsoid.from_covariance(0 * A[0], A).project(np.ones(len(A))),
}


def definite(rng, n, decades):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return Q * np.logspace(0, decades, n) @ Q.T


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(("n", "decades"), [(3, 6), (8, 9), (40, 9), (8, 10)])
def test_a_computed_inverse_stands_for_its_symmetric_part(rng, call, n, decades):
    A = np.linalg.inv(definite(rng, n, decades))
    assert_allclose(call(A), call((A + A.T) / 2), rtol=1e-12)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_real_asymmetry_is_refused(rng, call):
    for decades in 1, 9:
        A = np.linalg.inv(definite(rng, 8, decades))
        for wrong in np.tril(A), np.triu(A), np.linalg.cholesky((A + A.T) / 2):
            with pytest.raises(ValueError, match="must be symmetric"):
                call(wrong)
    well_conditioned = definite(rng, 8, 1)
    well_conditioned[0, 1] += 1e-7
    for wrong in well_conditioned, np.array([[1e9, 0, 0], [0, 1, 0.5], [0, 0, 1]]):
        with pytest.raises(ValueError, match="must be symmetric"):
            call(wrong)
