"""`compat.trust_region` where rounding keeps the gradient above its tolerance."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import BFGS, Bounds, minimize, rosen, rosen_der, rosen_hess
from scipy.special import expit

from nearpoint import compat


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        *product(["noisy", "exact", "offset", "expanded", "float32"], ["hess", "hessp", "no jac"]),
        *product(["collinear"], ["hess", "hessp"]),
    ],
)
def test_a_regression_in_raw_units_succeeds(rng, kind, form):
    dtype = np.dtype("f4" if kind == "float32" else "f8")
    for _ in range(4):
        A = np.c_[np.ones(1000), rng.uniform(500, 4000, 1000), rng.integers(1, 6, 1000)]
        b = A @ [50, 0.15, 10] + 20 * (kind != "exact") * rng.standard_normal(1000)
        A = np.c_[A, A[:, 1]] if kind == "collinear" else A
        b += 1e6 * (kind == "offset")
        found = fit(A.astype(dtype), b.astype(dtype), kind == "expanded", form)
        assert found.success and found.nit < 100
        expected = A @ np.linalg.lstsq(A, b, rcond=1e-12)[0]
        assert_allclose(A @ found.x, expected, rtol=1e-4 if kind == "float32" else 1e-7)


def fit(A, b, is_expanded, form):
    """Minimise ‖Ax − b‖² in the precision of A, with the derivatives that `form` names."""
    H = 2 * A.T.astype(float) @ A

    def residual(x):
        return A @ x.astype(A.dtype) - b

    def fun(x):
        return x @ H @ x / 2 - 2 * b @ A @ x + b @ b if is_expanded else np.sum(residual(x) ** 2)

    given = {"hessp": lambda x, v: H @ v} if form == "hessp" else {"hess": lambda x: H}
    jac = None if form == "no jac" else lambda x: 2 * A.T @ residual(x)
    return minimize(fun, np.zeros(A.shape[1]), jac=jac, method=compat.trust_region, **given)


def test_an_approximate_hessian_does_not_excuse_a_gradient(rng):
    """BFGS overestimates the curvature of the faint columns, so its model sees no decrease."""

    def run(A, y, hess):
        return minimize(
            lambda x: 1e6 * np.sum(np.logaddexp(0, A @ x) - y * (A @ x)),
            np.zeros(4),
            jac=lambda x: 1e6 * A.T @ (expit(A @ x) - y),
            hess=hess or (lambda x: 1e6 * A.T * expit(A @ x) * expit(-A @ x) @ A),
            method=compat.trust_region,
        )

    for _ in range(5):
        A, y = rng.random((100, 4)) * [1e5, 1e3, 1, 1e-2], rng.random(100) < 0.5
        exact, updated = run(A, y, None), run(A, y, BFGS())
        assert exact.success and updated.success
        assert_allclose(A @ updated.x, A @ exact.x, atol=1e-7)


def test_a_wrong_hessian_or_gradient_is_no_success():
    for jac, hess in [
        (rosen_der, lambda x: 1e30 * np.eye(2)),
        (lambda x: -rosen_der(x), rosen_hess),
    ]:
        assert not minimize(rosen, [0.5, 2], jac=jac, hess=hess, method=compat.trust_region).success


@pytest.mark.parametrize("hess", ["3-point", BFGS()])
def test_differences_at_an_offset(hess):
    found = minimize(lambda x: rosen(x - 1e6), [1e6, 1e6], hess=hess, method=compat.trust_region)
    assert found.success
    assert_allclose(found.x - 1e6, 1, rtol=1e-4)


def test_forms_that_scipy_takes():
    found = minimize(
        rosen,
        [0, 0],
        jac=lambda x: rosen_der(x)[:, None],
        hess=lambda x: rosen_hess(x).tolist(),
        bounds=Bounds(-np.inf, np.inf),
        constraints=iter([]),
        method=compat.trust_region,
    )
    assert found.success
    assert_allclose(found.x, 1)
