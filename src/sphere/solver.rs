//! Runs the methods on one problem in standard form, and sees to the proof.

use pulp::Scalar;

use super::SphereMethod;
use super::gap::Gap;
use super::methods::gradient::Gradient;
use super::methods::krylov::{Eigenpair, Estimate, Krylov, Stop};
use super::methods::more_sorensen::{Guess, MoreSorensen, Shifted};
use super::proof::{self, Proof};
use super::standard::problem::{Claim, Goal, Problem, Verdict};
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::{Panel, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::secular;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// Fresh searches for the lowest eigenvector, each more exact than the last.
const MOST_ATTEMPTS: i32 = 4;
/// Without a proof, the least eigenvalue of A + λI that is taken for granted, over the decrease.
const UNPROVED_FLOOR: f64 = 1e-6;
/// Allows for the error of an eigenvalue that Lanczos found.
const EIGENVALUE_SLACK: f64 = 0.1;
/// The order from which a few Lanczos steps are cheaper than the factorisations they save.
const WORTH_A_GUESS: usize = 64;

#[derive(Default)]
pub(crate) struct Cascade {
    /// x, scratch, and the lowest eigenvector.
    vectors: Panel,
    krylov: Krylov,
    gradient: Gradient,
    factorised: MoreSorensen,
    coordinates: Vec<Lanes<Scalar>>,
}

impl Cascade {
    /// The point of the last verdict.
    pub fn x(&mut self) -> &mut [f64] {
        &mut self.vectors[0]
    }

    fn judge(&mut self, problem: &Problem<'_>, claim: Claim) -> Result<Verdict> {
        let [x, scratch] = self.vectors.split();
        problem.judge(claim, x, scratch)
    }

    pub fn by_eigenvectors(
        &mut self,
        problem: &Problem<'_>,
        eigen: &Eigen,
        budget: &mut Budget,
    ) -> Result<Verdict> {
        let n = problem.n;
        self.vectors.reshape(n, 3)?;
        let [x, c] = self.vectors.split();
        eigen.vectors.vectors().dots(|j| j, problem.b, &mut c[..n]);
        memory::resize(&mut self.coordinates, 3 * n, Lanes::splat(Scalar, 0.0))?;
        for (lanes, &value) in self.coordinates.iter_mut().zip(eigen.values.iter().chain(&c[..n])) {
            *lanes = Lanes::splat(Scalar, value);
        }
        let (values, rest) = self.coordinates.split_at_mut(n);
        let (c, y) = rest.split_at_mut(n);
        if problem.is_ball() {
            secular::clean_null_space(values, c);
        }
        let root = secular::solve(values, c, problem.is_ball(), budget.limit - budget.used, y);
        budget.used += root.steps.largest() as usize;
        x.fill(0.0);
        eigen.vectors.vectors().subtract(n, |j| (j, -y[j].largest()), x);
        problem.observe_norm(eigen.values[0].abs().max(eigen.values[n - 1].abs()));
        let on_boundary = root.on_boundary.any();
        let claim = Claim {
            status: if root.finished.any() { Status::Converged } else { Status::MaxIter },
            multiplier: Some(root.multiplier.largest()),
            on_boundary,
            least: root.shift.largest(),
            floor: root.shift.largest(),
            certified: true,
        };
        let verdict = self.judge(problem, claim)?;
        Ok(verdict.bounded_by(claim.floor, problem.allowed(&verdict)))
    }

    /// Moré and Sorensen's method, from a guess by Lanczos that often leaves it one factorisation.
    pub fn by_factorisation(
        &mut self,
        problem: &Problem<'_>,
        factors: &mut dyn Shifted,
        budget: &mut Budget,
    ) -> Result<Verdict> {
        let n = problem.n;
        self.vectors.reshape(n, 3)?;
        let (guess, rough) = self.guess(problem, budget)?;
        let claim = self.factorised.solve(
            factors,
            &problem.b[..n],
            problem.is_ball(),
            problem.scale(1.0),
            guess,
            budget,
        )?;
        if let Some(rough) = rough.filter(|_| !claim.status.converged()) {
            return self.judge(problem, Claim { status: claim.status, ..rough });
        }
        self.vectors[0].copy_from_slice(self.factorised.x());
        if !claim.status.converged() && vector::norm(&self.vectors[0]) == 0.0 {
            problem.first_guess(&mut self.vectors[0]);
        }
        let mut verdict = self.judge(problem, claim)?;
        problem.measure_rounding(&mut verdict, &self.vectors[0])?;
        let allowed = problem.allowed(&verdict);
        let mut floor = claim.floor;
        if verdict.claim.status.converged() && verdict.gap.error(floor) > allowed {
            floor += self.factorised.least_eigenvalue(factors)?;
        }
        Ok(verdict.bounded_by(floor, allowed))
    }

    /// A first multiplier, and the claim of the rough solution left in x, if there is one.
    fn guess(
        &mut self,
        problem: &Problem<'_>,
        budget: &mut Budget,
    ) -> Result<(Guess, Option<Claim>)> {
        if problem.n < WORTH_A_GUESS || budget.used == budget.limit {
            let multiplier = if problem.is_ball() { 0.0 } else { problem.b_norm };
            return Ok((Guess { multiplier, margin: 0.5 * problem.scale(1.0) }, None));
        }
        let stop = Stop { most_steps: (problem.n / 8).min(40), rough: true, ..Stop::at(1e-5) };
        let mut guess = Guess { multiplier: f64::MIN, margin: 0.0 };
        let mut rough = None;
        if problem.b_norm > 0.0 {
            let Estimate { claim, multiplier, residual } =
                self.krylov.solve(problem, None, stop, budget, self.vectors.split())?;
            guess = Guess { multiplier, margin: residual.max(1e-3 * problem.scale(1.0)) };
            rough = Some(claim);
            if claim.status.converged() || budget.used == budget.limit {
                return Ok((guess, rough));
            }
        }
        // Slow convergence suggests a pole nearby, and a factorisation to its left is wasted.
        let Estimate { multiplier, residual, .. } =
            self.krylov.lowest_eigenvalue(problem, 0, stop, budget)?;
        let clear = multiplier + 0.1 * residual;
        let multiplier = if problem.is_ball() && multiplier <= 0.0 {
            guess.multiplier
        } else {
            guess.multiplier.max(clear)
        };
        Ok((Guess { multiplier, margin: 0.25 * residual }, rough))
    }

    /// Lanczos or the gradient iteration, and the lowest eigenvector if the proof asks for it.
    pub fn by_products(
        &mut self,
        problem: &Problem<'_>,
        mut factors: Option<&mut dyn Shifted>,
        budget: &mut Budget,
    ) -> Result<Verdict> {
        self.vectors.reshape(problem.n, 3)?;
        let settings = problem.settings;
        let mut best: Option<(Verdict, Vec<f64>)> = None;
        let mut lowest = None;
        for attempt in 0..=MOST_ATTEMPTS {
            let tol = settings.tol * 0.1f64.powi(attempt);
            let mut verdict = if attempt == 0 && problem.b_norm == 0.0 {
                problem.first_guess(&mut self.vectors[0]);
                self.judge(problem, Claim::boundary(Status::Stalled))?
            } else if settings.method == SphereMethod::Gradient {
                self.gradient_attempt(problem, lowest, tol, budget)?
            } else {
                self.lanczos_attempt(problem, lowest, tol, budget)?
            };
            let mut hopeless = false;
            if verdict.claim.status.converged() {
                hopeless = self.prove(problem, &mut verdict, factors.as_deref_mut(), budget)?;
            }
            if verdict.claim.status.converged() {
                let least = lowest.map_or(f64::INFINITY, |least| least + verdict.multiplier);
                let singular = problem.is_singular(EIGENVALUE_SLACK * least, &verdict.gap);
                verdict.hard_case |= singular && verdict.claim.on_boundary;
                return Ok(verdict);
            }
            if best.as_ref().is_none_or(|(best, _)| verdict.value() <= best.value()) {
                best = Some((verdict, memory::collect(self.vectors[0].iter().copied())?));
            }
            if budget.used == budget.limit || attempt == MOST_ATTEMPTS || hopeless {
                break;
            }
            let decrease = verdict.gap.decrease * verdict.length.powi(2);
            let stop = Stop { decrease, ..Stop::at((0.1 * tol).max(1e-14)) };
            lowest = Some(
                -self.krylov.lowest_eigenvalue(problem, attempt as u64, stop, budget)?.multiplier,
            );
            self.krylov.lowest_eigenvector(problem, &mut self.vectors[2])?;
        }
        let (mut verdict, x) = best.expect("there was an attempt");
        self.vectors[0].copy_from_slice(&x);
        verdict.claim.status =
            if budget.used == budget.limit { Status::MaxIter } else { Status::Stalled };
        Ok(verdict)
    }

    /// Withdraws convergence unless the value is shown to be near the best. Says whether rounding
    /// is in the way, and the entries should be turned to instead.
    fn prove(
        &mut self,
        problem: &Problem<'_>,
        verdict: &mut Verdict,
        factors: Option<&mut (dyn Shifted + '_)>,
        budget: &mut Budget,
    ) -> Result<bool> {
        problem.measure_rounding(verdict, &self.vectors[0])?;
        let allowed = problem.allowed(verdict);
        let Gap { decrease, blur, .. } = verdict.gap;
        let loosest = -problem.settings.tol.clamp(1e-13, 1e-6) * problem.scale(1.0);
        let proof = match verdict.gap.needed_floor(allowed) {
            None => Proof::Fails,
            Some(floor) if problem.settings.certify => {
                let shift = verdict.multiplier - floor.max(loosest) + f64::MIN_POSITIVE;
                proof::semidefinite(problem, shift, factors, &mut self.krylov.lanczos, budget)?
            }
            Some(floor) if floor <= UNPROVED_FLOOR * decrease => return Ok(false),
            Some(_) => Proof::Fails,
        };
        verdict.claim.certified = proof == Proof::Holds;
        if proof != Proof::Holds {
            *verdict = verdict.bounded_by(0.0, -1.0);
        }
        let blurred = blur > 0.1 * allowed && (decrease > 0.0 || problem.b_norm > 0.0);
        Ok(!problem.rounding.is_final && blurred)
    }

    fn lanczos_attempt(
        &mut self,
        problem: &Problem<'_>,
        lowest: Option<f64>,
        tol: f64,
        budget: &mut Budget,
    ) -> Result<Verdict> {
        let [x, scratch, eigenvector] = self.vectors.split();
        let lowest = lowest.map(|value| Eigenpair { value, vector: eigenvector });
        let claim = self
            .krylov
            .solve(problem, lowest, Stop::at((0.5 * tol).max(1e-15)), budget, [x, scratch])?
            .claim;
        if claim.status == Status::MaxIter && vector::norm(x) == 0.0 {
            problem.first_guess(x);
        }
        self.judge(problem, claim)
    }

    fn gradient_attempt(
        &mut self,
        problem: &Problem<'_>,
        lowest: Option<f64>,
        tol: f64,
        budget: &mut Budget,
    ) -> Result<Verdict> {
        // The paper has no inside of the ball; conjugate gradients settle whether it is needed.
        if problem.is_ball() && lowest.is_none_or(|least| least >= -tol * problem.scale(1.0)) {
            let stop = Stop { at_boundary: true, ..Stop::at(0.5 * tol) };
            self.vectors[0].fill(0.0);
            let inside = Claim { on_boundary: false, ..Claim::boundary(Status::Converged) };
            let claim = if problem.b_norm == 0.0 {
                inside
            } else {
                self.krylov.solve(problem, None, stop, budget, self.vectors.split())?.claim
            };
            if !claim.on_boundary {
                return self.judge(problem, claim);
            }
        }
        let shift = self.shift_to_definite(problem, budget)?;
        let [x, product, eigenvector] = self.vectors.split();
        if lowest.is_none() {
            problem.first_guess(x);
        } else {
            // Leave the stationary point toward the eigenvector that it missed.
            let downhill = -vector::dot(eigenvector, problem.b);
            vector::axpy(-vector::dot(eigenvector, x), eigenvector, x);
            vector::scale(if problem.b_norm == 0.0 { 0.0 } else { 1.0 }, x);
            vector::axpy(1f64.copysign(downhill), eigenvector, x);
        }
        let status =
            self.gradient.run(problem, shift, (0.99 * tol).max(1e-15), budget, [x, product])?;
        Ok(problem.judge_product(Claim::boundary(status), x, 1.0, product))
    }

    /// What to add to the caller's own A to make it positive definite.
    fn shift_to_definite(&mut self, problem: &Problem<'_>, budget: &mut Budget) -> Result<f64> {
        let sign = problem.settings.goal.sign();
        let bound = problem.spectrum.scaled(sign).lower;
        if bound >= 0.0 || budget.used == budget.limit {
            return Ok(0.0);
        }
        let negated =
            |v: &[f64], out: &mut [f64]| problem.apply(v, out).map(|()| vector::scale(sign, out));
        let own = Problem::new(
            problem.n,
            &negated,
            problem.spectrum.scaled(sign),
            problem.b,
            problem.settings,
            problem.rounding,
        );
        let stop = Stop { most_steps: 30, rough: true, ..Stop::at(1e-3) };
        let Estimate { multiplier, residual, .. } =
            self.krylov.lowest_eigenvalue(&own, 0, stop, budget)?;
        let spread = self.krylov.lanczos.norm;
        problem.observe_norm(spread);
        let room = if problem.settings.goal == Goal::Maximum { 0.0 } else { 0.01 * spread };
        Ok(((multiplier + residual).min(-bound) + room).max(0.0))
    }
}
