"""`compat.lbfgs` with the options of L-BFGS-B, and the forms of input that SciPy takes."""

from types import MappingProxyType

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

import nearpoint as nr
from nearpoint import compat

START = [-1.2, 1, 0.5]
METHODS = pytest.mark.parametrize("method", [compat.lbfgs, compat.spg])
pytestmark = pytest.mark.filterwarnings("error")


def test_lbfgs_is_the_default_method_of_minimize():
    found = minimize(rosen, START, jac=rosen_der, bounds=Bounds(-2, 0.5), method=compat.lbfgs)
    expected = nr.minimize(rosen, START, nr.Box(-2, 0.5), jac=rosen_der)
    assert found.success and found.nit == expected.iterations
    assert_array_equal(found.x, expected.x)
    assert_array_equal(found.jac, rosen_der(found.x))


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize(
    "options",
    [
        {"maxcor": 20, "maxls": 40, "iprint": -1, "disp": None, "workers": None},
        {"eps": 1e-8, "finite_diff_rel_step": 1e-6, "maxiter": 1.5e4, "maxfun": 1.5e4},
        {"ftol": 1e-2, "gtol": 1e-2},
        {"ftol": 1e-15, "gtol": 1e-12},
        {"ftol": 0, "gtol": 0},
    ],
)
def test_lbfgs_takes_the_options_of_lbfgsb(options, jac):
    found = minimize(lambda x: rosen(x) + 1, START, jac=jac, method=compat.lbfgs, options=options)
    assert found.success
    assert_allclose(found.x, 1, rtol=1e-6)


def test_a_small_gtol_goes_further_than_tol():
    def run(**options):
        return minimize(rosen, START, jac=rosen_der, tol=1e-2, method=compat.lbfgs, options=options)

    assert abs(run(gtol=1e-12).jac).max() < 1e-8 and run(gtol=1e-12).nit > run().nit


def test_maxfun_and_maxiter_end_with_status_1():
    found = minimize(rosen, START, jac=rosen_der, method=compat.lbfgs, options={"maxfun": 10})
    assert (found.status, found.success) == (1, False) and 10 < found.nfev < 20
    found = minimize(rosen, START, method=compat.lbfgs, options={"maxiter": 3})
    assert (found.status, found.nit) == (1, 3)


@METHODS
def test_warnings_point_at_the_caller(method):
    with pytest.warns(OptimizeWarning, match="speed") as unknown:
        minimize(rosen, [0, 0], method=method, options={"speed": 11})
    with pytest.warns(RuntimeWarning, match="Hessian") as unused:
        minimize(rosen, [0, 0], hess=np.eye, method=method)
    assert unknown[0].filename == unused[0].filename == __file__


def distance(x):
    return (x - 1) @ (x - 1)


def total(x):
    return sum(x) - 1


# Each is a function, since SciPy also takes iterators, which one call uses up.
FORMS = [
    lambda: {"constraints": {"type": "EQ", "fun": total}},
    lambda: {"constraints": {"type": "Ineq", "fun": lambda x: [[-total(x)]]}},
    lambda: {"constraints": {"type": "eq", "fun": lambda x, s: sum(x) - s, "args": [1]}},
    lambda: {"constraints": {"type": "eq", "fun": total, "jac": lambda x: [[1], [1]]}},
    lambda: {"constraints": MappingProxyType({"type": "eq", "fun": total})},
    lambda: {"constraints": (each for each in [{"type": "eq", "fun": total}])},
    lambda: {"constraints": np.array([{"type": "eq", "fun": total}])},
    lambda: {"constraints": {"budget": LinearConstraint([1, 1], 1, 1)}.values()},
    lambda: {"constraints": LinearConstraint(scipy.sparse.csr_array([[1, 1]]), ub=1)},
    lambda: {"constraints": NonlinearConstraint(sum, 0, 1)},
    lambda: {"constraints": NonlinearConstraint(lambda x: x, [0, 0], 0.5)},
    lambda: {"constraints": [{"type": "eq", "fun": f} for f in (total, lambda x: x[:0])]},
    lambda: {"constraints": None, "bounds": np.array([[0, 0.5], [-np.inf, 0.5]])},
    lambda: {"constraints": [], "bounds": [(None, 0.5)]},
    lambda: {"bounds": Bounds(0, 0.5, keep_feasible=True)},
    lambda: {"bounds": Bounds(0, 0.5), "jac": lambda x: 2 * (x - 1)[:, None]},
    lambda: {"bounds": Bounds(0, 0.5), "jac": lambda x: [list(2 * (x - 1))]},
    lambda: {"bounds": Bounds(0, 0.5), "fun": lambda x: np.array([[distance(x)]])},
]


@METHODS
@pytest.mark.parametrize("form", FORMS)
def test_forms_that_scipy_takes(method, form):
    found = minimize(**{"fun": distance, "x0": [0.3, 0.2], "method": method} | form())
    assert found.success and found.jac.shape == (2,)
    assert_allclose(found.x, 0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "bounds has shape"),
        ({"bounds": (0, 1)}, "a pair"),
        ({"constraints": {"type": "le", "fun": total}}, "type 'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, "function as 'fun'"),
        ({"constraints": nr.Simplex()}, "option 'over'"),
        ({"constraints": NonlinearConstraint(distance, 0, 1)}, "not linear"),
        ({"constraints": {"type": "ineq", "fun": lambda x: 1e20 - abs(x).sum()}}, "not linear"),
    ],
)
def test_bad_input_is_refused_by_name(given, message):
    with pytest.raises(ValueError, match=message):
        minimize(distance, [0.3, 0.2], method=compat.lbfgs, **given)


def test_a_direct_call_takes_a_matrix():
    target = np.diag([1.0, -1.0])
    found = compat.spg(
        lambda X: (np.sum((X - target) ** 2), 2 * (X - target)), np.eye(2), jac=True, over=nr.PSD()
    )
    assert_allclose(found.x, np.diag([1, 0]), atol=1e-9)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12, 1e60])
def test_a_large_constant_does_not_blur_a_linear_dict(rng, size):
    A = rng.standard_normal((2, 5)) * [[1e-3], [1e3]]
    b, target = A @ rng.standard_normal(5) * size, rng.standard_normal(5) * size
    found = minimize(
        lambda x: ((x - target) @ (x - target), 2 * (x - target)),
        np.zeros(5),
        jac=True,
        constraints={"type": "eq", "fun": lambda x: A @ x - b},
        method=compat.lbfgs,
    )
    assert found.success
    assert_allclose(found.x, target + A.T @ np.linalg.solve(A @ A.T, b - A @ target), rtol=1e-9)
