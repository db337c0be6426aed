"""The stand-ins for SciPy, beside SciPy itself."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.optimize.tests import test_nnls as scipy_suite

import nearpoint as nr
from nearpoint import compat

START = [-1.2, 1, 0.5]


@pytest.mark.parametrize("shape", [(9,), (9, 1)])
def test_nnls_returns_what_scipy_does(rng, shape):
    A, b = rng.standard_normal((9, 5)), rng.standard_normal(shape)
    (x, rnorm), expected = compat.nnls(A, b, maxiter=0), scipy.optimize.nnls(A, b.ravel())
    assert_allclose(x, expected[0], atol=1e-14)
    assert type(rnorm) is float and rnorm == pytest.approx(expected[1]) and x.flags.writeable


@pytest.mark.parametrize(
    ("A", "b", "options"),
    [
        ([1, 2], [1, 2], {}),
        (np.eye(2), np.ones((2, 2)), {}),
        (np.eye(2), np.ones(3), {}),
        (np.eye(2), [1, np.nan], {}),
        (np.eye(3), np.ones(3), {"maxiter": 1}),
    ],
)
def test_nnls_raises_what_scipy_does(A, b, options):
    with pytest.raises((ValueError, RuntimeError)) as theirs:
        scipy.optimize.nnls(A, b, **options)
    with pytest.raises(theirs.type) as ours:
        compat.nnls(A, b, **options)
    assert str(ours.value).split()[:3] == str(theirs.value).split()[:3]


class TestScipysOwnSuite(scipy_suite.TestNNLS):
    @pytest.fixture(autouse=True)
    def _with_ours(self, monkeypatch):
        monkeypatch.setattr(scipy_suite, "nnls", compat.nnls)


def test_maxiter_counts_as_scipy_does(rng):
    def succeeds(nnls, A, b, maxiter):
        try:
            return nnls(A, b, maxiter=maxiter) is not None
        except RuntimeError:
            return False

    for _ in range(20):
        A, b = rng.standard_normal((9, 7)), rng.standard_normal(9)
        for maxiter in range(1, 12):
            assert succeeds(compat.nnls, A, b, maxiter) == succeeds(
                scipy.optimize.nnls, A, b, maxiter
            )


@pytest.mark.parametrize("bounds", [None, Bounds(-2, 0.5), [(None, 0.5), (0.3, None), (0.2, 0.2)]])
@pytest.mark.parametrize("jac", [rosen_der, True, None, "2-point"])
def test_spg_agrees_with_lbfgsb(bounds, jac):
    fun = (lambda x: (rosen(x), rosen_der(x))) if jac is True else rosen
    found = minimize(fun, START, method=compat.spg, jac=jac, bounds=bounds)
    expected = minimize(rosen, found.x, method="L-BFGS-B", jac=rosen_der, bounds=bounds, tol=1e-15)
    assert isinstance(found, scipy.optimize.OptimizeResult) and found.success and found.status == 0
    assert_allclose(found.x, expected.x, atol=1e-3)
    assert found.fun == rosen(found.x) and found.nfev > found.nit > 0


def test_spg_takes_args_linear_constraints_and_sets():
    found = minimize(
        lambda x, c: np.sum((x - c) ** 2),
        np.zeros(3),
        args=([3, 1, 0],),
        method=compat.spg,
        jac=lambda x, c: 2 * (x - c),
        constraints=LinearConstraint([[1, 1, 1]], 1, 1),
        options={"over": nr.Box(0, 0.7)},
    )
    assert_allclose(found.x, [0.7, 0.3, 0], atol=1e-9)
    with pytest.raises(ValueError, match="LinearConstraint"):
        minimize(
            rosen, START, method=compat.spg, constraints={"type": "eq", "fun": lambda x: x @ x - 1}
        )


@pytest.mark.parametrize(
    "curvature",
    [
        {"hess": rosen_hess},
        {"hessp": rosen_hess_prod},
        {"hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
    ],
)
def test_trust_region_solves_rosenbrock(curvature):
    found = minimize(rosen, START, method=compat.trust_region, jac=rosen_der, **curvature)
    assert found.success and found.nit < 40
    assert_allclose(found.x, 1)


def test_trust_region_leaves_a_saddle():
    found = minimize(
        lambda x, c: x[0] ** 2 + (x[1] ** 2 - c) ** 2,
        [0, 0],
        args=4,
        method=compat.trust_region,
        jac=lambda x, c: [2 * x[0], 4 * x[1] * (x[1] ** 2 - c)],
        hess=lambda x, c: np.diag([2, 12 * x[1] ** 2 - 4 * c]),
    )
    assert_allclose(abs(found.x), [0, 2])
    with pytest.raises(ValueError, match="no bounds"):
        minimize(rosen, START, method=compat.trust_region, hess=rosen_hess, bounds=Bounds(0, 1))


@pytest.mark.parametrize(
    ("method", "extra"), [(compat.spg, {}), (compat.trust_region, {"hess": rosen_hess})]
)
def test_callbacks_limits_and_tolerances(method, extra):
    def run(**options):
        return minimize(rosen, START, method=method, jac=rosen_der, **extra, **options)

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    seen = []
    assert run(callback=seen.append).nit == len(seen) > run(tol=1e-2).nit
    assert (run(callback=stop).status, run(options={"maxiter": 2}).status) == (99, 1)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="speed"):
        run(options={"speed": 11})


@pytest.mark.parametrize(
    ("given", "x"),
    [
        ({"bounds": zip([0, 0], [0.25, None], strict=True)}, [0.25, 1]),
        ({"bounds": [(np.zeros(1), np.full(1, 0.25))] * 2}, [0.25, 0.25]),
        ({"options": {"maxiter": 1e4, "method": "spg", "metric": lambda x: [2, 2]}}, [1, 1]),
        (
            {"constraints": {"type": "eq", "fun": lambda x, s: x.sum() - s, "args": (3,)}},
            [1.5, 1.5],
        ),
        ({"constraints": [{"type": "ineq", "fun": lambda x: [-x[0], x[1]]}]}, [0, 1]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_spg_takes_what_scipy_does(given, x):
    found = scipy.optimize.minimize(
        lambda x: ((x - 1) @ (x - 1), 2 * (x - 1)), [5, 0], jac=True, method=compat.spg, **given
    )
    assert found.success
    np.testing.assert_allclose(found.x, x, atol=1e-8)


@pytest.mark.parametrize("fun", [lambda x: 1 - x @ x, lambda x: 9 - abs(x).sum(), np.log])
def test_a_nonlinear_dict_is_refused_by_name(fun):
    with pytest.raises(ValueError, match=r"constraints\[0\] is no LinearConstraint"):
        compat.spg(np.sum, np.ones(2), constraints={"type": "ineq", "fun": fun})
