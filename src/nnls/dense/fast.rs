//! The methods that are tried before the general solver, for min ‖b − Ux‖² + 2cᵀx with bounds and
//! perhaps a total wᵀx = t. U has columns of unit norm.
//!
//! By default an active-set method on the Gram matrix UᵀU goes first. If the free set grows large,
//! block principal pivoting takes over, and if that fails, the active-set method resumes. Both are
//! fast, but cannot resolve nearly dependent columns. Li and Zhang's method runs only on request.

use super::elimination::{Elimination, last_best};
use super::gram::active_set::EarlyStop;
use super::gram::certify::{Certifier, Factor};
use super::gram::pivoted::FreshCholesky;
use super::gram::updated::{self, GramStorage};
use super::orthogonal::Orthogonal;
use super::problem::{DenseProblem, KktEvaluator};
use crate::linalg::{Panel, vector};
use crate::nnls::NnlsMethod;
use crate::nnls::call::plan::{self, LARGE_SUPPORT};
use crate::nnls::model::constraints::Total;
use crate::nnls::model::kkt::{self, Quality};
use crate::nnls::model::objective::Objective;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The most steps of Murty's rule for each column, where the caller asked for pivoting by name.
const SINGLE_EXCHANGES: usize = 5;
/// The least squared Cholesky pivot at which solving with the Gram matrix leaves eleven digits.
const ACCURATE_PIVOT: f64 = 1e-5;

/// What x is after the fast methods have run.
#[derive(Clone, Copy)]
pub(crate) enum Proposal {
    /// A point that was refined and passes the KKT test.
    Refined(Quality),
    /// A point that has taken the full acceptance test, with the outcome.
    Tested(Status, Quality),
    /// A feasible point from which to go on.
    WarmStart,
    /// The solve is over, with this status.
    Ended(Status),
}

/// A fit whose optimality has not been certified.
pub(crate) struct TrialFit {
    pub rnorm: f64,
    /// The degrees of freedom; NaN unless they were asked for.
    pub freedom: f64,
}

/// The storage of the fast methods, which is reused from one problem to the next.
#[derive(Default)]
pub(crate) struct FastMethods {
    pub evaluator: KktEvaluator,
    gram: GramStorage,
    /// The Gram matrix, where it was offered by rows and many of them turned out to be needed.
    whole_gram: Panel,
    /// Whether the last proposal formed it.
    has_formed_gram: bool,
    cholesky: FreshCholesky,
    certifier: Certifier,
    orthogonal: Orthogonal,
    elimination: Elimination,
    step: Vec<f64>,
    /// A copy of x for pivoting to work on, or the correlations Uᵀb − c.
    trial: Vec<f64>,
}

impl FastMethods {
    /// Runs `method` from the start `x`, which need not be feasible. With a positive `cutoff` it
    /// may stop once the objective is below the square of that.
    #[inline(never)]
    pub fn propose(
        &mut self,
        problem: DenseProblem<'_>,
        (method, cutoff): (NnlsMethod, f64),
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Proposal> {
        self.has_formed_gram = false;
        self.prepare_start(problem, x)?;
        if problem.constraints.leave_only_zero() {
            let rnorm = self.evaluator.rnorm(problem, x)?;
            return Ok(Proposal::Refined(Quality { rnorm, optimality: 0.0, is_certified: true }));
        }
        let (status, refined) = match method {
            NnlsMethod::Orthogonal => match self.orthogonal.solve(problem, x, budget)? {
                Status::Converged => return Ok(Proposal::WarmStart),
                status => return Ok(Proposal::Ended(status)),
            },
            _ if !problem.objective.matrix.has_gram() => (Status::Stalled, None),
            NnlsMethod::Auto if cutoff > 0.0 => {
                let enough_decrease = self.evaluator.objective(problem, x)? - cutoff * cutoff;
                self.on_gram(problem, x, budget, EarlyStop { enough_decrease, ..EarlyStop::NEVER })?
            }
            NnlsMethod::Auto => (Status::Stalled, self.adaptive(problem, x, budget)?),
            NnlsMethod::Pivoting => (Status::Stalled, self.pivot(problem, x, budget)?),
            _ => (Status::Stalled, None),
        };
        if let Some(quality) = refined {
            return Ok(Proposal::Refined(quality));
        }
        self.make_feasible(problem, x)?;
        if status == Status::Stopped && self.evaluator.objective(problem, x)? < cutoff * cutoff {
            return Ok(Proposal::Ended(status));
        }
        // Columns that cancel each other would bring their rounding into the answer.
        if kkt::has_cancellation(vector::norm_l1(x), problem.size()) {
            x.fill(0.0);
            self.make_feasible(problem, x)?;
        }
        Ok(Proposal::WarmStart)
    }

    /// Runs the active-set method on the Gram matrix from the start `x`. Returns `None` as soon as
    /// `largest_support` variables are free.
    pub fn try_few_columns(
        &mut self,
        problem: DenseProblem<'_>,
        largest_support: usize,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Option<Proposal>> {
        self.prepare_start(problem, x)?;
        if problem.constraints.leave_only_zero() || problem.inside(x).count() >= largest_support {
            return Ok(None);
        }
        let early_stop = EarlyStop { largest_support, ..EarlyStop::NEVER };
        Ok(self.on_gram(problem, x, budget, early_stop)?.1.map(Proposal::Refined))
    }

    /// The Gram matrix of A's unit columns, if the last proposal had to form it.
    pub fn formed_gram(&self) -> Option<&Panel> {
        self.has_formed_gram.then_some(&self.whole_gram)
    }

    /// Runs the active-set method on the Gram matrix, without refinement or certificate. Returns
    /// `None` if it does not converge, if Ux cancels, or if the Gram matrix cannot resolve a column
    /// that might enter. `is_scored` asks for the degrees of freedom.
    pub fn try_on_gram(
        &mut self,
        problem: DenseProblem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
        is_scored: bool,
    ) -> Result<Option<TrialFit>> {
        self.make_feasible(problem, x)?;
        if kkt::has_cancellation(vector::norm_l1(x), problem.size()) {
            return Ok(None);
        }
        let storage = (&mut self.gram, &mut self.elimination);
        let (_, freedom) =
            updated::on_gram(problem, storage, x, (budget, EarlyStop::NEVER), |_, free_set, x| {
                if free_set.has_unresolved_column(x)
                    || kkt::has_cancellation(vector::norm_l1(x), problem.size())
                {
                    return Ok(None);
                }
                if is_scored { free_set.freedom().map(Some) } else { Ok(Some(f64::NAN)) }
            })?;
        let trial = |freedom| Ok(TrialFit { rnorm: self.evaluator.rnorm(problem, x)?, freedom });
        freedom.flatten().map(trial).transpose()
    }

    /// Factorises the Gram matrix H of the columns that are free at x. Returns whether the factor
    /// is accurate; with a total it is not, since eliminating a variable from H cancels digits.
    pub fn factorise(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<bool> {
        Ok(problem.objective.matrix.has_gram()
            && problem.constraints.total().is_none()
            && self.cholesky.factorise_at(problem, x)?
            && self.cholesky.least_pivot() >= ACCURATE_PIVOT)
    }

    /// v ← H⁻¹v on the columns that were factorised, and zero on the others.
    pub fn solve_on_free_set(&mut self, v: &mut [f64]) {
        self.step.clear();
        self.step.extend(self.cholesky.columns().iter().map(|&j| v[j]));
        self.cholesky.solve(&mut self.step);
        v.fill(0.0);
        self.cholesky.columns().iter().zip(&self.step).for_each(|(&j, &step)| v[j] = step);
    }

    /// Makes the start feasible, and replaces it if it is far worse than zero.
    #[inline]
    fn prepare_start(&mut self, problem: DenseProblem<'_>, x: &mut [f64]) -> Result<()> {
        let constraints = problem.constraints;
        if vector::is_zero(x) && !constraints.is_bounded() && constraints.total().is_none() {
            return Ok(());
        }
        self.make_feasible(problem, x)?;
        let (norm_l1, size) = (vector::norm_l1(x), problem.size());
        if kkt::is_poor_start(norm_l1, size, || self.evaluator.rnorm(problem, x))? {
            x.fill(0.0);
            self.make_feasible(problem, x)?;
        }
        Ok(())
    }

    /// Makes x feasible. If it is zero and so cannot be scaled to the total, it becomes the vertex
    /// (t/wⱼ)·eⱼ with the least objective.
    fn make_feasible(&mut self, problem: DenseProblem<'_>, x: &mut [f64]) -> Result<()> {
        let objective = problem.objective;
        let feasible = problem.constraints.make_feasible(&mut x[..problem.order()]);
        let Some(Total { value, weights }) = problem.constraints.total().filter(|_| !feasible)
        else {
            return Ok(());
        };
        memory::copy(problem.correlations, &mut self.trial)?;
        if !objective.matrix.has_gram() {
            memory::refill(&mut self.step, objective.residual_len(), 0.0)?;
            objective.residual(&[], x, &mut self.step)?;
            objective.descent(&self.step, &mut self.trial)?;
        }
        let vertex = |j: usize| value / weights[j];
        let objective_change =
            |j: usize| vertex(j) * (vertex(j) * objective.scales.nonzero[j] - 2.0 * self.trial[j]);
        let n = problem.order();
        if n > 0 {
            let best = n - 1 - last_best(n, |k| -objective_change(n - 1 - k));
            x[best] = vertex(best);
        }
        Ok(())
    }

    /// Runs the active-set method while the free set is small, and pivoting once it proves large.
    /// A Gram matrix that is offered by rows is formed as soon as many of them seem to be needed.
    /// Returns the quality of x if it was refined and passes the KKT test.
    fn adaptive(
        &mut self,
        problem: DenseProblem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Option<Quality>> {
        let objective = problem.objective;
        let is_by_rows = objective.gram.is_none();
        if is_by_rows && !plan::has_room_for_gram(objective.matrix.shape()) {
            return Ok(self.on_gram(problem, x, budget, EarlyStop::NEVER)?.1);
        }
        if vector::is_zero(x) || problem.inside(x).nth(LARGE_SUPPORT).is_none() {
            let [largest_incomplete_support, largest_support] =
                plan::limits_of_active_set(problem.order(), is_by_rows);
            let early_stop =
                EarlyStop { largest_support, largest_incomplete_support, ..EarlyStop::NEVER };
            let (status, refined) = self.on_gram(problem, x, budget, early_stop)?;
            if status != Status::Stalled {
                return Ok(refined);
            }
        }
        if is_by_rows {
            let mut gram = std::mem::take(&mut self.whole_gram);
            objective.matrix.write_gram(&mut gram)?;
            let objective = Objective { gram: Some(&gram), ..objective };
            let refined = self.adaptive(DenseProblem { objective, ..problem }, x, budget);
            (self.whole_gram, self.has_formed_gram) = (gram, true);
            return refined;
        }
        memory::copy(x, &mut self.trial)?;
        let reduced = problem.reduced(&mut self.elimination, x)?;
        if self.cholesky.pivot(reduced, &mut self.trial, budget, 0)?.converged() {
            x.copy_from_slice(&self.trial);
            return self.certifier.certify(reduced, &mut self.cholesky, x);
        }
        Ok(self.on_gram(problem, x, budget, EarlyStop::NEVER)?.1)
    }

    /// Runs block principal pivoting alone. Returns the quality of x if it was refined and passes
    /// the KKT test.
    fn pivot(
        &mut self,
        problem: DenseProblem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Option<Quality>> {
        let problem = problem.reduced(&mut self.elimination, x)?;
        let status = self.cholesky.pivot(problem, x, budget, SINGLE_EXCHANGES * problem.order())?;
        if status.converged() {
            self.certifier.certify(problem, &mut self.cholesky, x)
        } else {
            Ok(None)
        }
    }

    /// Runs the active-set method on the Gram matrix. Returns its status, and the quality of x if
    /// it was refined and passes the KKT test.
    fn on_gram(
        &mut self,
        problem: DenseProblem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
        early_stop: EarlyStop,
    ) -> Result<(Status, Option<Quality>)> {
        let storage = (&mut self.gram, &mut self.elimination);
        let (status, refined) =
            updated::on_gram(problem, storage, x, (budget, early_stop), |reduced, free_set, x| {
                self.certifier.certify(reduced, free_set, x)
            })?;
        Ok((status, refined.flatten()))
    }
}
