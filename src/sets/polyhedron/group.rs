//! Variables that rows tie together, and the choice of a method for them.

use std::sync::OnceLock;

use super::dual::{CONSISTENT, Dual};
use super::exact::Exact;
use super::row_action::RowAction;
use crate::linalg::{EPS, scaling};
use crate::qp::sparse::{self, Goal, Program};
use crate::runtime::memory;
use crate::sets::Scratch;
use crate::sets::set::until_settled;
use crate::status::Budget;
use crate::{Result, SparseMatrix, Status};

/// The entries of a group up to which it is made dense, unless it is nearly so already; the same for
/// equalities alone, whose dense form is far cheaper to use; and where the sparse method has failed.
const LARGEST_DENSE: usize = 1 << 16;
const LARGEST_DENSE_AFFINE: usize = 1 << 19;
const LARGEST_RESCUE: usize = 1 << 23;
/// The entries of a factor from which row action is tried first, if they are also this many times
/// those of the rows; and from which it is all there is.
const DEAR_FILL: usize = 1 << 21;
const DEAR_RATIO: usize = 50;
const LARGEST_FILL: usize = 1 << 27;
/// The factor between entries of a point, or of it and its projection, that makes it uneven.
const UNEVEN: f64 = 1e5;
/// Each projection onto equalities gains the whole precision.
const MOST_REPEATS: usize = 40;

pub(super) enum Group {
    Dense(Box<Direct>),
    Sparse(Box<Large>),
}

impl Group {
    /// `None` if the equalities are seen to contradict each other.
    pub fn new(rows: SparseMatrix, bounds: Vec<[f64; 2]>) -> Result<Option<Self>> {
        let (m, n) = rows.shape();
        let is_affine = bounds.iter().all(|[lower, upper]| lower == upper);
        let largest = if is_affine { LARGEST_DENSE_AFFINE } else { LARGEST_DENSE };
        if m.saturating_mul(n) <= largest.max(16 * rows.nnz()) {
            return Ok(Direct::new(rows, bounds)?.map(|direct| Self::Dense(Box::new(direct))));
        }
        let program = Program::new(&rows, &bounds, memory::filled(n, 1.0)?)?;
        Ok(Some(Self::Sparse(Box::new(Large { program, rows, bounds, rescue: OnceLock::new() }))))
    }

    /// Whether projections start on a sparse factorisation.
    pub fn is_factorised(&self) -> bool {
        matches!(self, Self::Sparse(large) if !large.is_dear())
    }

    pub fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        match self {
            Self::Dense(direct) => direct.project(x, scratch),
            Self::Sparse(large) => large.project(x, scratch),
        }
    }
}

pub(super) struct Large {
    program: Program,
    rows: SparseMatrix,
    bounds: Vec<[f64; 2]>,
    /// `None` if the dense form shows the set empty.
    rescue: OnceLock<Option<Direct>>,
}

impl Large {
    fn is_dear(&self) -> bool {
        self.program.fill() > DEAR_FILL.max(DEAR_RATIO * self.rows.nnz())
    }

    fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        let given = memory::collect(x.iter().copied())?;
        let has_ended = |status| matches!(status, Status::Converged | Status::Infeasible);
        if self.is_dear() {
            let by_rows = RowAction { rows: &self.rows, bounds: &self.bounds };
            let status = until_settled(x, |x| by_rows.project(x, scratch))?;
            if has_ended(status) || self.program.fill() > LARGEST_FILL {
                return Ok(status);
            }
        }
        let mut budget = Budget::outermost(sparse::MOST_ITERATIONS);
        let found =
            sparse::solve(&self.program, Goal { center: &given, linear: &[] }, &mut budget)?;
        let status = found.evidence.status;
        if has_ended(status) || self.bounds.len().saturating_mul(x.len()) > LARGEST_RESCUE {
            x.copy_from_slice(&found.x);
            return Ok(status);
        }
        if self.rescue.get().is_none() {
            _ = self.rescue.set(Direct::new(self.rows.clone(), self.bounds.clone())?);
        }
        x.copy_from_slice(&given);
        self.rescue
            .get()
            .and_then(Option::as_ref)
            .map_or(Ok(Status::Infeasible), |direct| direct.project(x, scratch))
    }
}

/// A group that is projected by direct methods.
pub(super) struct Direct {
    /// `None` where rounding has defeated it.
    exact: Option<Exact>,
    rows: SparseMatrix,
    bounds: Vec<[f64; 2]>,
}

impl Direct {
    fn new(rows: SparseMatrix, bounds: Vec<[f64; 2]>) -> Result<Option<Self>> {
        let direct = Self { exact: Exact::new(&rows, &bounds)?, rows, bounds };
        if direct.exact.is_none() {
            let mut origin = memory::zeros(direct.rows.shape().1)?;
            if direct.on_given_rows(&mut origin, &mut Dual::default())? == Status::Infeasible {
                return Ok(None);
            }
        }
        Ok(Some(direct))
    }

    /// Elimination magnifies the rounding of nearly dependent rows into contradictions. So only this
    /// method, which keeps the rows as they are, may call the set empty.
    fn on_given_rows(&self, x: &mut [f64], dual: &mut Dual) -> Result<Status> {
        let status = until_settled(x, |x| dual.project(&self.rows, &self.bounds, x))?;
        let slack = CONSISTENT * scaling::norm(x);
        let is_met = self.bounds.iter().enumerate().all(|(i, &[lower, upper])| {
            let height = self.rows.row_dot(i, x);
            lower - slack <= height && height <= upper + slack
        });
        Ok(if status.converged() && !is_met { Status::Stalled } else { status })
    }

    /// The prepared method rounds by the size of the whole point, which is too much for the small
    /// entries of an uneven one.
    fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        scratch.with(|([given, sorted], dual): &mut ([Vec<f64>; 2], Dual), scratch| {
            let Some(exact) = &self.exact else { return self.on_given_rows(x, dual) };
            memory::copy(x, given)?;
            let mut status = until_settled(x, |x| exact.project(x, scratch))?;
            if status == Status::Infeasible {
                x.copy_from_slice(given);
                return self.on_given_rows(x, dual);
            }
            let [before, after] =
                [&*given, &*x].map(|point| scaling::largest(point).unwrap_or(f64::MAX));
            memory::copy(given, sorted)?;
            let small = scaling::quantile(sorted, 0.25);
            let uneven = small > 0.0 && before.max(after) > UNEVEN * small;
            if exact.is_affine() {
                for _ in 0..if uneven { MOST_REPEATS } else { 0 } {
                    memory::copy(x, given)?;
                    status = exact.project(x, scratch)?;
                    if x.iter()
                        .zip(given.iter())
                        .all(|(x, old)| (x - old).abs() <= 1e3 * EPS * x.abs())
                    {
                        break;
                    }
                }
                return Ok(status);
            }
            if !uneven && before <= UNEVEN * after {
                return Ok(status);
            }
            let second = until_settled(given, |x| dual.project(&self.rows, &self.bounds, x))?;
            if second.converged() {
                x.copy_from_slice(given);
            }
            Ok(if second.converged() || !status.converged() { second } else { Status::Stalled })
        })
    }
}
