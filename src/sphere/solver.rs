//! Runs a method on one problem in standard form, and verifies that its answer is the global
//! minimiser.
//!
//! The problem is to minimise ½xᵀAx + bᵀx over the unit sphere or ball, and λ is the multiplier in
//! (A + λI)x = −b. The three entry points differ in what they need of A: its eigendecomposition,
//! factorisations of A + λI, or only products. Each leaves x in the workspace and returns an
//! [`Evaluation`]. That is `Converged` only if the residual is small and the optimality gap,
//! bounded as in [`super::gap`], is small relative to the *decrease* ½|bᵀx| + ½|λ|‖x‖².

use pulp::Scalar;

use super::SphereMethod;
use super::gap::Gap;
use super::methods::gradient::GradientMethod;
use super::methods::krylov::{Eigenpair, Krylov, KrylovEstimate, StoppingRule};
use super::methods::more_sorensen::{MoreSorensen, MultiplierGuess, ShiftedFactorisation};
use super::proof::{self, Proof};
use super::standard::problem::{Evaluation, Goal, MethodReport, StandardProblem};
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::{Panel, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::secular;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The limit on repeating a solve with a new estimate of the lowest eigenvector. Each repetition
/// has a tolerance ten times smaller than the last.
const MOST_ATTEMPTS: i32 = 4;
/// If the caller wants no certificate, the least eigenvalue of A + λI is assumed to be at least
/// this multiple of the decrease.
const ASSUMED_LEAST_EIGENVALUE: f64 = 1e-6;
/// Lanczos overestimates the least eigenvalue of A + λI, so its estimate is multiplied by this
/// before the test for the hard case.
const LANCZOS_OVERESTIMATE_FACTOR: f64 = 0.1;
/// The order from which a few Lanczos steps to estimate λ cost less than the factorisations that
/// they save.
const LEAST_ORDER_FOR_ESTIMATE: usize = 64;
/// A dense factorisation of order n takes about as long as n divided by this many products.
const ORDER_PER_PRODUCT: usize = 5;

/// When a Lanczos run that only serves to estimate λ ends.
fn rule_for_estimates(n: usize) -> StoppingRule {
    StoppingRule { most_steps: (n / 8).min(40), rough: true, ..StoppingRule::at(1e-5) }
}

/// The workspaces of all the methods, which are reused from one problem to the next.
#[derive(Default)]
pub(crate) struct StandardSolver {
    /// Three columns: x, scratch, and the estimate of the lowest eigenvector.
    vectors: Panel,
    krylov: Krylov,
    gradient: GradientMethod,
    factorised: MoreSorensen,
    /// The eigenvalues of A, followed by b and x in the basis of its eigenvectors.
    coordinates: Vec<Lanes<Scalar>>,
}

impl StandardSolver {
    /// The solution that the last solve left.
    pub fn x(&mut self) -> &mut [f64] {
        &mut self.vectors[0]
    }

    /// Makes the stored x feasible, and checks a method's report against its true residual.
    fn evaluate(
        &mut self,
        problem: &StandardProblem<'_>,
        report: MethodReport,
    ) -> Result<Evaluation> {
        let [x, scratch] = self.vectors.split();
        problem.evaluate(report, x, scratch)
    }

    /// Solves the secular equation in the basis of the eigenvectors of A, which `eigen` holds.
    pub fn by_eigenvectors(
        &mut self,
        problem: &StandardProblem<'_>,
        eigen: &Eigen,
        budget: &mut Budget,
    ) -> Result<Evaluation> {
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
        budget.used += root.steps.value() as usize;
        x.fill(0.0);
        eigen.vectors.vectors().subtract(n, |j| (j, -y[j].value()), x);
        problem.observe_norm(eigen.values[0].abs().max(eigen.values[n - 1].abs()));
        let on_boundary = root.on_boundary.any();
        let report = MethodReport {
            status: if root.finished.any() { Status::Converged } else { Status::MaxIter },
            multiplier: Some(root.multiplier.value()),
            on_boundary,
            least: root.shift.value(),
            lower_bound: root.shift.value(),
            certified: true,
        };
        let evaluation = self.evaluate(problem, report)?;
        Ok(evaluation.require_gap_within(report.lower_bound, problem.allowed_gap(&evaluation)))
    }

    /// Solves by Moré and Sorensen's method. It starts from a Lanczos estimate of λ, with which one
    /// factorisation is often enough. If it does not converge, the Lanczos solution is returned.
    ///
    /// If `tries_lanczos`, that method first gets about the time of one dense factorisation, and
    /// none is made if it converges. Its answer has no certificate.
    pub fn by_factorisation(
        &mut self,
        problem: &StandardProblem<'_>,
        factors: &mut dyn ShiftedFactorisation,
        tries_lanczos: bool,
        budget: &mut Budget,
    ) -> Result<Evaluation> {
        let n = problem.n;
        self.vectors.reshape(n, 3)?;
        let stop = if tries_lanczos {
            let most_steps = n / ORDER_PER_PRODUCT;
            StoppingRule { most_steps, ..StoppingRule::for_answer(problem.settings.tol) }
        } else {
            rule_for_estimates(n)
        };
        let estimate = self.first_lanczos_run(problem, stop, budget)?;
        if let Some(KrylovEstimate { report, .. }) = estimate
            && report.status.converged()
            && tries_lanczos
        {
            let mut evaluation = self.evaluate(problem, report)?;
            if evaluation.report.status.converged() {
                self.verify_gap(problem, &mut evaluation, None, budget)?;
            }
            if evaluation.report.status.converged() {
                return Ok(evaluation);
            }
        }
        let guess = self.guess(problem, estimate, budget)?;
        let rough = estimate.map(|estimate| estimate.report);
        let report = self.factorised.solve(
            factors,
            &problem.b[..n],
            problem.is_ball(),
            problem.scale(1.0),
            guess,
            budget,
        )?;
        if let Some(rough) = rough.filter(|_| !report.status.converged()) {
            return self.evaluate(problem, MethodReport { status: report.status, ..rough });
        }
        self.vectors[0].copy_from_slice(self.factorised.x());
        if !report.status.converged() && vector::norm(&self.vectors[0]) == 0.0 {
            problem.first_guess(&mut self.vectors[0]);
        }
        let mut evaluation = self.evaluate(problem, report)?;
        problem.measure_rounding(&mut evaluation, &self.vectors[0])?;
        let allowed = problem.allowed_gap(&evaluation);
        // If the factorisation's own bound on the eigenvalues of A + λI is too weak to bound the
        // gap, inverse iteration gives a better one.
        let mut lower_bound = report.lower_bound;
        if evaluation.report.status.converged() && evaluation.gap.error(lower_bound) > allowed {
            lower_bound += self.factorised.least_eigenvalue(factors)?;
        }
        Ok(evaluation.require_gap_within(lower_bound, allowed))
    }

    /// Takes a limited number of Lanczos steps, and leaves their solution in x. Returns `None` for a
    /// problem that is too small to gain from them, or has no linear term.
    fn first_lanczos_run(
        &mut self,
        problem: &StandardProblem<'_>,
        stop: StoppingRule,
        budget: &mut Budget,
    ) -> Result<Option<KrylovEstimate>> {
        if problem.n < LEAST_ORDER_FOR_ESTIMATE
            || budget.used == budget.limit
            || problem.b_norm == 0.0
        {
            return Ok(None);
        }
        self.krylov.solve(problem, None, stop, budget, self.vectors.split()).map(Some)
    }

    /// Returns a starting value of λ, given the `estimate` of the first Lanczos run.
    fn guess(
        &mut self,
        problem: &StandardProblem<'_>,
        estimate: Option<KrylovEstimate>,
        budget: &mut Budget,
    ) -> Result<MultiplierGuess> {
        let stop = rule_for_estimates(problem.n);
        let is_spent = budget.used == budget.limit;
        let mut guess = MultiplierGuess { multiplier: f64::MIN, margin: 0.0 };
        if let Some(KrylovEstimate { report, multiplier, residual }) = estimate {
            guess = MultiplierGuess { multiplier, margin: residual.max(1e-3 * problem.scale(1.0)) };
            let is_close = report.on_boundary && residual <= stop.tol * problem.scale(1.0);
            if report.status.converged() || is_close || is_spent {
                return Ok(guess);
            }
        } else if problem.n < LEAST_ORDER_FOR_ESTIMATE || is_spent {
            let multiplier = if problem.is_ball() { 0.0 } else { problem.b_norm };
            return Ok(MultiplierGuess { multiplier, margin: 0.5 * problem.scale(1.0) });
        }
        // Slow convergence suggests that λ is near −λ_min(A). A factorisation at a smaller λ would
        // fail, so that eigenvalue is estimated too, and the start is put above it.
        let KrylovEstimate { multiplier, residual, .. } =
            self.krylov.lowest_eigenvalue(problem, 0, stop, budget)?;
        let above_pole = multiplier + 0.1 * residual;
        let multiplier = if problem.is_ball() && multiplier <= 0.0 {
            guess.multiplier
        } else {
            guess.multiplier.max(above_pole)
        };
        Ok(MultiplierGuess { multiplier, margin: 0.25 * residual })
    }

    /// Solves by Lanczos or by the gradient iteration. Either may end at a stationary point that is
    /// not the minimiser, as in the hard case. So if the answer cannot be verified, the lowest
    /// eigenvector is computed and the solve is repeated with it. If no attempt is verified, the
    /// point with the least value is returned. `factors` serves only for the verification.
    pub fn by_products(
        &mut self,
        problem: &StandardProblem<'_>,
        mut factors: Option<&mut dyn ShiftedFactorisation>,
        budget: &mut Budget,
    ) -> Result<Evaluation> {
        self.vectors.reshape(problem.n, 3)?;
        let settings = problem.settings;
        let mut best: Option<(Evaluation, Vec<f64>)> = None;
        let mut lowest = None;
        for attempt in 0..=MOST_ATTEMPTS {
            let tol = settings.tol * 0.1f64.powi(attempt);
            let mut evaluation = if attempt == 0 && problem.b_norm == 0.0 {
                problem.first_guess(&mut self.vectors[0]);
                self.evaluate(problem, MethodReport::boundary(Status::Stalled))?
            } else if settings.method == SphereMethod::Gradient {
                self.gradient_attempt(problem, lowest, tol, budget)?
            } else {
                self.lanczos_attempt(problem, lowest, tol, budget)?
            };
            let mut is_limited_by_rounding = false;
            if evaluation.report.status.converged() {
                is_limited_by_rounding =
                    self.verify_gap(problem, &mut evaluation, factors.as_deref_mut(), budget)?;
            }
            if evaluation.report.status.converged() {
                let least = lowest.map_or(f64::INFINITY, |least| least + evaluation.multiplier);
                let singular =
                    problem.is_singular(LANCZOS_OVERESTIMATE_FACTOR * least, &evaluation.gap);
                evaluation.hard_case |= singular && evaluation.report.on_boundary;
                return Ok(evaluation);
            }
            if best.as_ref().is_none_or(|(best, _)| evaluation.value() <= best.value()) {
                best = Some((evaluation, memory::collect(self.vectors[0].iter().copied())?));
            }
            if budget.used == budget.limit || attempt == MOST_ATTEMPTS || is_limited_by_rounding {
                break;
            }
            let decrease = evaluation.gap.decrease * evaluation.length.powi(2);
            let stop = StoppingRule { decrease, ..StoppingRule::at((0.1 * tol).max(1e-14)) };
            lowest = Some(
                -self.krylov.lowest_eigenvalue(problem, attempt as u64, stop, budget)?.multiplier,
            );
            self.krylov.lowest_eigenvector(problem, &mut self.vectors[2])?;
        }
        let (mut evaluation, x) = best.expect("there was an attempt");
        self.vectors[0].copy_from_slice(&x);
        evaluation.report.status =
            if budget.used == budget.limit { Status::MaxIter } else { Status::Stalled };
        Ok(evaluation)
    }

    /// Finds the lower bound on the eigenvalues of A + λI that would make the gap small enough, and
    /// tests it. If it does not hold, the status becomes `Stalled`.
    ///
    /// Without `certify` the bound is not tested, but assumed to hold if it is at most 1e-6 times
    /// the decrease.
    ///
    /// Returns true if another attempt cannot help, because the rounding error of an eigenvalue
    /// exceeds a tenth of the allowed gap, and a more accurate method on the entries of A may be
    /// available. It is false if the bound was assumed, or if b and the decrease are both zero.
    fn verify_gap(
        &mut self,
        problem: &StandardProblem<'_>,
        evaluation: &mut Evaluation,
        factors: Option<&mut (dyn ShiftedFactorisation + '_)>,
        budget: &mut Budget,
    ) -> Result<bool> {
        problem.measure_rounding(evaluation, &self.vectors[0])?;
        let allowed = problem.allowed_gap(evaluation);
        let Gap { decrease, eigenvalue_rounding, .. } = evaluation.gap;
        // However little the gap needs, a certificate allows no eigenvalue below this.
        let weakest_bound = -problem.settings.tol.clamp(1e-13, 1e-6) * problem.scale(1.0);
        let proof = match evaluation.gap.needed_lower_bound(allowed) {
            None => Proof::Fails,
            Some(lower_bound) if problem.settings.certify => {
                let shift =
                    evaluation.multiplier - lower_bound.max(weakest_bound) + f64::MIN_POSITIVE;
                proof::semidefinite(problem, shift, factors, &mut self.krylov.lanczos, budget)?
            }
            Some(lower_bound) if lower_bound <= ASSUMED_LEAST_EIGENVALUE * decrease => {
                return Ok(false);
            }
            Some(_) => Proof::Fails,
        };
        evaluation.report.certified = proof == Proof::Holds;
        if proof != Proof::Holds {
            // No gap is within a negative allowance, so this always withdraws convergence.
            *evaluation = evaluation.require_gap_within(0.0, -1.0);
        }
        let rounding_dominates =
            eigenvalue_rounding > 0.1 * allowed && (decrease > 0.0 || problem.b_norm > 0.0);
        Ok(!problem.rounding.is_last_resort && rounding_dominates)
    }

    /// Solves once by Lanczos. If `lowest` is given, it is the Rayleigh quotient of the stored
    /// lowest eigenvector, which is then added to the Krylov space.
    fn lanczos_attempt(
        &mut self,
        problem: &StandardProblem<'_>,
        lowest: Option<f64>,
        tol: f64,
        budget: &mut Budget,
    ) -> Result<Evaluation> {
        let [x, scratch, eigenvector] = self.vectors.split();
        let lowest = lowest.map(|value| Eigenpair { value, vector: eigenvector });
        let report = self
            .krylov
            .solve(problem, lowest, StoppingRule::for_answer(tol), budget, [x, scratch])?
            .report;
        if report.status == Status::MaxIter && vector::norm(x) == 0.0 {
            problem.first_guess(x);
        }
        self.evaluate(problem, report)
    }

    /// Solves once by the gradient iteration. If `lowest` is given, it is the Rayleigh quotient of
    /// the stored lowest eigenvector, and the iteration restarts from the last x, moved toward
    /// that.
    fn gradient_attempt(
        &mut self,
        problem: &StandardProblem<'_>,
        lowest: Option<f64>,
        tol: f64,
        budget: &mut Budget,
    ) -> Result<Evaluation> {
        // The gradient iteration stays on the sphere. So unless A is known to be indefinite,
        // conjugate gradients first decide whether the minimiser is inside the ball.
        if problem.is_ball() && lowest.is_none_or(|least| least >= -tol * problem.scale(1.0)) {
            let stop = StoppingRule { at_boundary: true, ..StoppingRule::at(0.5 * tol) };
            self.vectors[0].fill(0.0);
            let inside =
                MethodReport { on_boundary: false, ..MethodReport::boundary(Status::Converged) };
            let report = if problem.b_norm == 0.0 {
                inside
            } else {
                self.krylov.solve(problem, None, stop, budget, self.vectors.split())?.report
            };
            if !report.on_boundary {
                return self.evaluate(problem, report);
            }
        }
        let shift = self.shift_to_definite(problem, budget)?;
        let [x, product, eigenvector] = self.vectors.split();
        if lowest.is_none() {
            problem.first_guess(x);
        } else {
            // Leave the stationary point: replace its component along the eigenvector by ±1, with
            // the sign that lowers bᵀx.
            let downhill = -vector::dot(eigenvector, problem.b);
            vector::axpy(-vector::dot(eigenvector, x), eigenvector, x);
            vector::scale(if problem.b_norm == 0.0 { 0.0 } else { 1.0 }, x);
            vector::axpy(1f64.copysign(downhill), eigenvector, x);
        }
        let status =
            self.gradient.run(problem, shift, (0.99 * tol).max(1e-15), budget, [x, product])?;
        Ok(problem.evaluate_product(MethodReport::boundary(status), x, 1.0, product))
    }

    /// Returns an s ≥ 0 for which A₀ + sI should be positive definite, as the gradient iteration
    /// requires. A₀ is the matrix with the caller's sign, which is −A for a maximisation. The shift
    /// is the smaller of Gershgorin's bound and a Lanczos estimate, plus 1% of ‖A‖ for a
    /// minimisation.
    fn shift_to_definite(
        &mut self,
        problem: &StandardProblem<'_>,
        budget: &mut Budget,
    ) -> Result<f64> {
        let sign = problem.settings.goal.sign();
        let bound = problem.spectrum.scaled(sign).lower;
        if bound >= 0.0 || budget.used == budget.limit {
            return Ok(0.0);
        }
        let original_product =
            |v: &[f64], out: &mut [f64]| problem.apply(v, out).map(|()| vector::scale(sign, out));
        let original = StandardProblem::new(
            problem.n,
            &original_product,
            problem.spectrum.scaled(sign),
            problem.b,
            problem.settings,
            problem.rounding,
        );
        let stop = StoppingRule { most_steps: 30, rough: true, ..StoppingRule::at(1e-3) };
        let KrylovEstimate { multiplier, residual, .. } =
            self.krylov.lowest_eigenvalue(&original, 0, stop, budget)?;
        let norm_estimate = self.krylov.lanczos.norm;
        problem.observe_norm(norm_estimate);
        let margin =
            if problem.settings.goal == Goal::Maximum { 0.0 } else { 0.01 * norm_estimate };
        Ok(((multiplier + residual).min(-bound) + margin).max(0.0))
    }
}
