"""The kinds of input that Gaussian matrices do not resemble, against values known otherwise."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import nearpoint as nr
import ordinary
from reference import precise
from scaling import Tally, quietly

inf, norm = np.inf, np.linalg.norm
pytestmark = [pytest.mark.simd, pytest.mark.soak]


def wide_peaks(rng):
    """Well conditioned, though neighbouring columns are nearly equal."""
    m = rng.integers(8, 30)
    centres = np.linspace(0, 1, m * rng.integers(3, 8))
    A = np.exp(-(((np.linspace(0, 1, m)[:, None] - centres) * m) ** 2))
    return A, rng.standard_normal(m)


def blurred(rng, m, n, width):
    A = np.exp(-0.5 * ((np.linspace(0, n - 1, m)[:, None] - np.arange(n)) / width) ** 2)
    return A, A @ np.sin(np.arange(n) * rng.uniform(4, 12) / n) + 0.05 * rng.standard_normal(m)


def faint_decays(rng):
    echoes = 10.0 * np.arange(1, 33)
    times = np.geomspace(rng.uniform(0.1, 0.5), 2000, rng.integers(20, 60))
    b = np.exp(-echoes[:, None] / [20, 80]) @ rng.dirichlet([1, 1])
    return np.exp(-echoes[:, None] / times), b + 0.01 * rng.standard_normal(32)


def test_free_unknowns_fit_a_wide_matrix_exactly(draws):
    for rng in draws(20):
        A, b = wide_peaks(rng)
        shortest = norm(np.linalg.lstsq(A, b)[0])
        for x in nr.bvls(A, b).x, nr.bvls(A, [b] * 9).x[8], nr.bvls(A, b, -inf, 1e6).x:
            assert norm(A @ x - b) < 1e-12 * norm(b) and norm(x) < 1e3 * shortest
        assert norm(A @ nr.nnls_gram(A.T @ A, b @ A, lower=-inf).x - b) < 1e-7 * norm(b)


def test_no_box_improves_on_free_unknowns_of_a_singular_matrix(draws):
    for rng in draws(6):
        n = rng.integers(60, 220)
        A, b = blurred(rng, n, n, rng.uniform(3, 10))
        assert nr.bvls(A, b).rnorm <= nr.bvls(A, b, -100, 100).rnorm


def test_faint_columns_obey_the_rows(draws):
    for rng in draws(20):
        A, b = faint_decays(rng)
        for rhs in b, 0 * b:
            fit, right = nr.nnls(A, rhs, subject_to=nr.Simplex()), nr.nnls(A, rhs, total=1)
            assert abs(fit.x.sum() - 1) < 1e-12
            assert fit.rnorm == pytest.approx(right.rnorm, rel=1e-9)
        slack = nr.Halfspace(np.ones(A.shape[1]), 100)
        fit, right = nr.nnls(A, b, l1=0.05, subject_to=slack), nr.nnls(A, b, l1=0.05)
        assert_allclose(fit.x, right.x, atol=1e-9)


@pytest.mark.parametrize("faint", [1e-10, 1e-20, 1e-60])
def test_a_faint_column_takes_up_the_rest_of_a_total(faint):
    assert_allclose(nr.nnls(np.diag([1, faint]), [0.3, 0.1], subject_to=nr.Simplex()).x, [0.3, 0.7])
    capped = nr.bvls(np.diag([1, 1, faint]), np.zeros(3), 0, 0.4, subject_to=nr.Simplex())
    assert_allclose(capped.x, [0.3, 0.3, 0.4])


def test_a_heavy_row_hides_no_other_under_rows(draws):
    for rng in draws(60):
        A, b = ordinary.heavy_row(rng)
        least = precise.rnorm(A, nr.nnls(A, b).x, b)
        fit = nr.nnls(A, b, subject_to=nr.Halfspace(np.ones(A.shape[1]), 1e9))
        assert precise.rnorm(A, fit.x, b) == pytest.approx(least, abs=1e-6)


def test_columns_in_unequal_units_rise_to_a_total(draws):
    for rng in draws(100):
        A = rng.random((8, 20)) * 10 ** rng.uniform(-6, 6, 20)
        shares = np.sort(rng.dirichlet(np.ones(20)))
        b = A @ shares * (1 + 0.05 * rng.standard_normal(8))
        fit = nr.nnls(A, b, total=1, subject_to=nr.Monotone())
        assert np.diff(fit.x).min() > -1e-14 and fit.rnorm <= norm(A @ shares - b)


def test_the_rows_alone_set_the_scale_where_b_is_zero(draws):
    for rng in draws(30):
        A, b = ordinary.returns(rng)
        fit = nr.nnls(A, b, subject_to=nr.Simplex())
        assert fit.rnorm == pytest.approx(nr.nnls(A, b, total=1).rnorm, rel=1e-9, abs=1e-15)
        assert not nr.nnls(A, b, l1=0.1, subject_to=nr.Halfspace(np.ones(A.shape[1]), 1)).x.any()


@pytest.mark.parametrize("share", [0.1, 0.6, 0.99])
def test_huge_blocks_of_a_sparse_matrix_leave_the_others_alone(draws, share):
    for rng in draws(2):
        blocks, b = rng.standard_normal((1000, 6, 4)), rng.standard_normal((1000, 6))
        scales = np.where(rng.random(1000) < share, 1e12, 1)[:, None]
        fit = nr.nnls(scipy.sparse.block_diag(blocks, format="csr"), (b * scales).ravel())
        assert_allclose(fit.x.reshape(-1, 4) / scales, nr.nnls(blocks, b).x, atol=1e-9)


@pytest.mark.parametrize("heavy", [0, 4, 5, 500])
def test_any_number_of_heavy_rows_is_resolved_or_says_so(rng, heavy):
    plain, others = rng.standard_normal((5, 3)) + 3 * np.eye(5, 3), rng.standard_normal(5)
    A, b = np.array([[-1.5, 0, 2.5e10], [0, -1, 0.5], [0, 3, 0]]), np.array([2.5, 0.75, 1.2])
    whole = scipy.sparse.block_diag([A] + [[[1e11]]] * heavy + [plain] * 800, format="csr")
    fit, converged = quietly(nr.nnls, whole, np.concatenate([b, np.ones(heavy)] + [others] * 800))
    assert_allclose(fit.x[-3:], precise.least_squares(plain, others), atol=1e-9)
    assert not converged or norm(A @ fit.x[:3] - b) < 1e-3


def test_a_gram_matrix_of_any_condition_is_solved_or_says_so(draws):
    """The products are exact, so that the Gram matrix has the answer of A itself."""
    converged = []
    for rng in draws(100):
        n, offset = rng.integers(2, 5), round(10 ** rng.uniform(5, 7.5))
        A = offset + rng.integers(-3, 4, (n + 2, n)) + 9.0 * np.eye(n + 2, n)
        b = offset + rng.integers(-3, 9, n + 2)
        fit, is_converged = quietly(nr.nnls_gram, A.T @ A, b @ A)
        converged.append(is_converged)
        if is_converged:
            assert_allclose(fit.x, precise.least_squares(A, b), atol=1e-6)
    assert np.mean(converged) > 0.9


def tikhonov(A, b):
    """Ridges, and by the SVD the GCV scores and L-curve slopes of the fit without bounds."""
    U, singular, _ = np.linalg.svd(A, full_matrices=False)
    along, ridges = b @ U, np.geomspace(1e-10, 1e3, 1301)
    filters = singular**2 / (singular**2 + ridges[:, None])
    misfits = (1 - filters) ** 2 @ along**2 + norm(b - U @ along) ** 2
    sizes = (singular / (singular**2 + ridges[:, None])) ** 2 @ along**2
    return ridges, misfits / (len(b) - filters.sum(1)) ** 2, misfits / (ridges * sizes)


def test_rules_work_where_the_plain_fit_is_huge(draws):
    for rng in draws(10):
        A, b = blurred(rng, 80, 40, rng.uniform(2, 4))
        ridges, scores, slopes = tikhonov(A, b)

        def at(curve, fit, ridges=ridges):
            return np.interp(np.log(fit.ridge), np.log(ridges), curve)

        chosen = nr.bvls(A, b, ridge=nr.GCV())
        # A score can have a second, lower minimum among ridges that amplify the noise.
        assert at(scores, chosen) <= 1.002 * scores[ridges > 1e-4].min()
        assert at(slopes, nr.bvls(A, b, ridge=nr.LCurve())) == pytest.approx(1, abs=0.01)
        target = 1.2 * chosen.rnorm
        assert nr.bvls(A, b, ridge=nr.Discrepancy(target)).rnorm == pytest.approx(target, rel=1e-6)


def test_the_corner_is_found_beside_faint_columns(draws):
    for rng in draws(40):
        A, b = faint_decays(rng)
        fit = nr.nnls(A, b, ridge=nr.LCurve())
        assert fit.rnorm**2 == pytest.approx(fit.ridge * fit.x @ fit.x, rel=2e-3)


def test_no_ridge_reaches_a_target_if_the_exact_fit_is_smooth(draws):
    for rng in draws(20):
        n = rng.integers(3, 8)
        A, ramp = rng.integers(0, 3, (n, n)) + 2 * np.eye(n), np.linspace(0.1, 1, n)
        options = {"smoothing": np.diff(np.eye(n), 2, axis=0), "subject_to": nr.Monotone()}
        fit, converged = quietly(nr.nnls, A, A @ ramp, ridge=nr.Discrepancy(0.1), **options)
        assert not converged and fit.rnorm < 1e-3


@pytest.mark.parametrize(("n", "proved"), [(60, 0.8), (150, 0.55)])
def test_a_convex_signal_is_deblurred(draws, n, proved):
    """The value is always right. Rounding decides whether the acceptance test can prove it."""
    tally = Tally()
    t = np.arange(n)
    A = np.exp(-0.5 * ((t[:, None] - t) / 3) ** 2)
    convex = nr.Polyhedron(np.diff(np.eye(n), 2, axis=0), 0, inf)
    hinges = np.c_[np.ones(n), t, np.maximum(t[:, None] - t[1:-1], 0)]
    for rng in draws(16):
        b = A @ (1 + rng.random(n)) + 0.01 * rng.standard_normal(n)
        right = nr.bvls(A @ hinges, b, np.r_[-inf, -inf, np.zeros(n - 2)])
        fit, converged = quietly(nr.nnls, A, b, subject_to=convex)
        assert fit.rnorm == pytest.approx(right.rnorm, rel=1e-9)
        tally.note(converged)
    tally.require(proved)


def test_the_apex_of_a_cone_with_many_rows(draws):
    for rng in draws(6):
        A = rng.random((180, 60))
        A[:, -1] = A[:, 0]
        fit = nr.nnls(A, A @ rng.random(60), subject_to=nr.Polyhedron(np.diff(A, axis=0), 0, inf))
        assert not fit.x.any()


def test_coefficients_that_cancel_do_not_hide_a_better_fit(draws):
    echoes = 10.0 * np.arange(1, 49)
    A = np.exp(-echoes[:, None] / np.geomspace(10, 2000, 40))
    falling = nr.Polyhedron(np.diff(A, axis=0), -inf, 0)
    for rng in draws(20):
        b = np.exp(-echoes / 80) + 0.01 * rng.standard_normal(48)
        fit, converged = quietly(nr.bvls, A, b, subject_to=falling)
        # Nonnegative decays fall, so they are feasible. A fit that stops short is still of use.
        assert fit.rnorm <= (1.0001 if converged else 2) * nr.nnls(A, b).rnorm


@pytest.mark.parametrize("rule", [nr.GCV(), nr.LCurve()], ids=repr)
def test_a_rule_keeps_a_column_in_much_smaller_units(draws, rule):
    for rng in draws(10):
        z = rng.random(50)
        A = np.c_[np.ones(50), 1.7e9 + 60 * np.arange(50), z]
        b = 2 + 3 * z + 0.01 * rng.standard_normal(50)
        assert nr.nnls(A, b, ridge=rule).rnorm < 1.5 * nr.nnls(A, b).rnorm


def test_gcv_ends_once_the_answer_is_as_smooth_as_it_can_be(draws):
    for rng in draws(40):
        b = 1 + 0.1 * rng.standard_normal(30)
        options = {"smoothing": np.diff(np.eye(30), axis=0), "subject_to": nr.Monotone()}
        fit = nr.nnls(np.eye(30), b, ridge=nr.GCV(), **options)
        assert fit.converged and fit.rnorm <= norm(b - b.mean()) * (1 + 1e-9)
