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

like_recent_scipy = pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.17.0",
    reason="SciPy's earlier nnls has other messages, and counts iterations differently",
)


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
@like_recent_scipy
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


@like_recent_scipy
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


@pytest.mark.parametrize("options", [{}, {"method": "auto"}])
def test_differences_follow_the_size_of_each_unknown(options):
    t = np.linspace(0, 1e4, 50)
    decay = minimize(
        lambda k: np.sum((np.exp(-k[0] * t) - np.exp(-2e-4 * t)) ** 2),
        [1e-4],
        method=compat.spg,
        options=options,
    )
    assert decay.success and decay.x[0] == pytest.approx(2e-4, rel=1e-5)
    data = np.array([1e11, 2e11, 3e11])
    mean = minimize(
        lambda m: 0.5 * np.sum(((data - m[0]) / 1e11) ** 2), [1], method=compat.spg, options=options
    )
    assert mean.success and mean.x[0] == pytest.approx(2e11, rel=1e-5)


@pytest.mark.parametrize("spread", [1, 1e11])
def test_a_likelihood_in_large_units(spread):
    data = np.array([1e11, 2e11, 3e11])

    def fun(p):
        return 0.5 * np.sum(((data - p[0]) / p[1]) ** 2) + 3 * np.log(p[1])

    given = {"method": compat.spg, "bounds": [(None, None), (1e-3, None)]}
    found = minimize(fun, [1, spread], options={"method": "auto"}, **given)
    assert found.success
    assert_allclose(found.x, [2e11, data.std()], rtol=1e-4)
    spectral = minimize(fun, [1, spread], **given)
    assert not spectral.success or spectral.x[0] == pytest.approx(2e11, rel=1e-4)


def test_spg_takes_spectral_steps_unless_told_otherwise():
    def run(**options):
        return minimize(rosen, START, jac=rosen_der, method=compat.spg, options=options).nfev

    assert run() == run(method="spg") > 2 * run(method="auto")


@pytest.mark.filterwarnings("error")
def test_differenced_products_are_few_counted_and_quiet():
    products = []

    def hessp(x, v):
        products.append(v)
        return (rosen_der(x + 1e-7 * v) - rosen_der(x)) / 1e-7

    found = minimize(rosen, np.zeros(30), jac=rosen_der, hessp=hessp, method=compat.trust_region)
    assert found.success and found.nhev == len(products) < 1200
    assert_allclose(found.x, 1)


def roughly_symmetric(x):
    return scipy.sparse.csr_array(rosen_hess(x) * (1 + 1e-6 * np.tri(len(x))))


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize(
    "hess",
    [
        roughly_symmetric,
        lambda x: scipy.sparse.linalg.aslinearoperator(rosen_hess(x)),
        "2-point",
        "3-point",
        scipy.optimize.BFGS(),
        scipy.optimize.SR1(),
    ],
)
def test_trust_region_takes_every_form_of_hessian(hess, jac):
    options = {"maxiter": 1e3, "return_all": True}
    found = minimize(rosen, START, jac=jac, hess=hess, method=compat.trust_region, options=options)
    assert found.success and len(found.allvecs) == found.nit + 1
    assert_allclose(found.x, 1, rtol=1e-4)


def test_products_alone_leave_a_saddle():
    found = minimize(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 4) ** 2,
        [1, 0],
        method=compat.trust_region,
        jac=lambda x: np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 4)]),
        hessp=lambda x, v: [2, 12 * x[1] ** 2 - 16] * v,
    )
    assert_allclose(abs(found.x), [0, 2], atol=1e-8)
