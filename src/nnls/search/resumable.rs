//! The solver for one item, as a search over many fits sees it. Each solve goes on from the last.

use crate::Result;
use crate::batch::Evidence;

/// How much a solve must establish.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effort {
    /// It may go without the acceptance test, where the fast methods can be trusted.
    Trial,
    /// A trial with its degrees of freedom.
    Scored,
    Final,
}

#[derive(Clone, Copy)]
pub(crate) struct Fit {
    pub rnorm: f64,
    pub evidence: Evidence,
    /// The trace of the matrix that takes b to its fit; NaN unless it was asked for.
    pub freedom: f64,
}

/// What is known of an item before any fit.
pub(crate) struct RuleInputs {
    pub b_norm: f64,
    /// Those that have weight.
    pub rows: usize,
    /// The `rnorm` that the discrepancy rule aims for.
    pub target: f64,
    /// About log₂ of the ridges at which the penalty matches the shortest column, and the longest.
    pub range: Option<[i32; 2]>,
}

/// One item, which leaves the x of its last fit in the output.
pub(crate) trait Resumable {
    fn ridge(&self) -> f64;
    fn set_ridge(&mut self, ridge: f64) -> Result<()>;
    /// Solves from the last answer. With a `cutoff`, a solver that can tell ends as `Stopped` at the
    /// first feasible point whose objective is below the square of that.
    fn solve(&mut self, effort: Effort, cutoff: Option<f64>) -> Result<Fit>;
    /// ‖Lx‖ of the last answer.
    fn seminorm(&mut self) -> Result<f64>;
    fn rule_inputs(&self, rows: usize) -> RuleInputs;
}
