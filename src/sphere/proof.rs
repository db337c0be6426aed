//! Showing that A + λI is semidefinite, which makes a stationary point the global minimiser.

use super::methods::more_sorensen::Shifted;
use super::standard::problem::Problem;
use crate::Result;
use crate::linalg::lanczos::Lanczos;
use crate::linalg::random;
use crate::status::Budget;

/// The chance that the randomised test passes a matrix that it should not.
const RISK: f64 = 1e-9;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Proof {
    Holds,
    Fails,
    OutOfBudget,
}

/// Tests A + shift·I ≻ 0 by Gershgorin's discs, else by `factors`, else by Lanczos.
pub(crate) fn semidefinite(
    problem: &Problem<'_>,
    shift: f64,
    factors: Option<&mut (dyn Shifted + '_)>,
    lanczos: &mut Lanczos,
    budget: &mut Budget,
) -> Result<Proof> {
    if problem.spectrum.lower + shift >= 0.0 {
        return Ok(Proof::Holds);
    }
    match factors {
        Some(factors) => Ok(if factors.factorise(shift)? { Proof::Holds } else { Proof::Fails }),
        None => from_random_start(problem, shift, lanczos, budget),
    }
}

/// The k-th Lanczos vector is p(A)v and has unit norm. While T + shift·I is definite, |p| only
/// grows to the left of −shift, so an eigenvector there has a component of at most 1/|p(−shift)|
/// in v; for a random v that is below δ/√n with probability less than δ (van Dorsselaer,
/// Hochstenbach and van der Vorst, 2001).
fn from_random_start(
    problem: &Problem<'_>,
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
        if log_growth >= ((problem.n as f64).sqrt() / RISK).ln() || lanczos.exhausted() {
            return Ok(Proof::Holds);
        }
        eliminated = beta * beta / pivot;
    }
    Ok(Proof::OutOfBudget)
}
