//! Tests that a shifted symmetric matrix is positive semidefinite.
//!
//! A feasible x with (A + λI)x = −b is the global minimiser of ½xᵀAx + bᵀx on the sphere if
//! A + λI ⪰ 0. Gershgorin's discs or a Cholesky factorisation show this with certainty. Where only
//! products with A are available, a Lanczos run from a random vector shows it with high
//! probability.

use super::methods::more_sorensen::ShiftedFactorisation;
use super::standard::problem::StandardProblem;
use crate::Result;
use crate::linalg::lanczos::Lanczos;
use crate::linalg::random;
use crate::status::Budget;

/// The probability that the randomised test passes an indefinite matrix.
const FAILURE_PROBABILITY: f64 = 1e-9;

/// The outcome of a test.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Proof {
    Holds,
    Fails,
    /// The limit on iterations came before a decision.
    OutOfBudget,
}

/// Tests A + shift·I ⪰ 0. If Gershgorin's discs do not show it, the test is a factorisation where
/// `factors` is given, and the randomised Lanczos test otherwise.
pub(crate) fn semidefinite(
    problem: &StandardProblem<'_>,
    shift: f64,
    factors: Option<&mut (dyn ShiftedFactorisation + '_)>,
    lanczos: &mut Lanczos,
    budget: &mut Budget,
) -> Result<Proof> {
    if problem.spectrum.lower + shift >= 0.0 {
        return Ok(Proof::Holds);
    }
    match factors {
        Some(factors) => Ok(if factors.factorise(shift)? { Proof::Holds } else { Proof::Fails }),
        None => randomised_lanczos_test(problem, shift, lanczos, budget),
    }
}

/// The randomised test (van Dorsselaer, Hochstenbach and van der Vorst, 2001).
///
/// Let T be the tridiagonal matrix of Lanczos's method from a random unit vector v. If T + shift·I
/// has a pivot ≤ 0, then A + shift·I is not definite either. Otherwise the latest Lanczos vector is
/// p(A)v, for a polynomial p whose roots, the eigenvalues of T, all exceed −shift. So |p| only
/// grows to the left of −shift. Since ‖p(A)v‖ = 1, an eigenvector whose eigenvalue lies there has a
/// component of at most 1/|p(−shift)| in v. For a random v, a component below δ/√n has a
/// probability below δ. The test therefore passes once |p(−shift)|, the product of the ratios
/// pivotₖ/βₖ, reaches √n/δ.
fn randomised_lanczos_test(
    problem: &StandardProblem<'_>,
    shift: f64,
    lanczos: &mut Lanczos,
    budget: &mut Budget,
) -> Result<Proof> {
    lanczos.start(problem.n, |start| random::direction(!(budget.used as u64), start))?;
    let mut log_growth = 0.0;
    let mut eliminated = 0.0;
    while budget.spend() {
        lanczos.step(&|v, out| problem.apply(v, out))?;
        let k = lanczos.steps() - 1;
        let pivot = lanczos.alphas[k] + shift - eliminated;
        let beta = lanczos.betas[k];
        if pivot <= 0.0 {
            return Ok(Proof::Fails);
        }
        log_growth += (pivot / beta).ln();
        if log_growth >= ((problem.n as f64).sqrt() / FAILURE_PROBABILITY).ln()
            || lanczos.exhausted()
        {
            return Ok(Proof::Holds);
        }
        eliminated = beta * beta / pivot;
    }
    Ok(Proof::OutOfBudget)
}
