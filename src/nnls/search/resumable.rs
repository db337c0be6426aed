//! The interface to a solver of one problem, min ‖Ax − b‖² + ridge·‖Lx‖² under constraints, for a
//! search that solves it many times. Each solve is warm-started from the last answer.

use crate::Result;
use crate::batch::SolveReport;

/// How much a solve must establish.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effort {
    /// The solve may skip the acceptance test, where the fast methods can be trusted.
    Trial,
    /// As `Trial`, and it also computes the degrees of freedom.
    Scored,
    /// The answer must be fit to return to the caller.
    Final,
}

/// The result of one solve, apart from x.
#[derive(Clone, Copy)]
pub(crate) struct Fit {
    /// ‖Ax − b‖, in the caller's units.
    pub rnorm: f64,
    /// The status, the iterations and the KKT error.
    pub evidence: SolveReport,
    /// The degrees of freedom: the trace of the influence matrix, which maps b to Ax for the final
    /// free set. NaN unless it was asked for.
    pub freedom: f64,
}

/// What a ridge rule knows of a problem before any fit.
pub(crate) struct RuleInputs {
    pub b_norm: f64,
    /// The number of rows whose weight is not zero.
    pub rows: usize,
    /// The `rnorm` that the discrepancy rule aims for.
    pub target: f64,
    /// The least and the greatest log₂(‖aⱼ‖²/‖lⱼ‖²), roughly: the ridges at which the penalty
    /// matches the shortest column of A, and the longest. `None` if no column is penalised.
    pub range: Option<[i32; 2]>,
}

/// A solver of one problem, which leaves the x of its last fit in the caller's output.
pub(crate) trait Resumable {
    fn ridge(&self) -> f64;
    fn set_ridge(&mut self, ridge: f64) -> Result<()>;
    /// Solves from the last answer. With a `cutoff`, a solver that can tell ends as `Stopped` at
    /// the first feasible point whose objective is below the square of that.
    fn solve(&mut self, effort: Effort, cutoff: Option<f64>) -> Result<Fit>;
    /// ‖Lx‖ of the last answer.
    fn seminorm(&mut self) -> Result<f64>;
    /// Collects the inputs of a ridge rule, given the number of rows whose weight is not zero.
    fn rule_inputs(&self, rows: usize) -> RuleInputs;
}
