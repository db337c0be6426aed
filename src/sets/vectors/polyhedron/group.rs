//! Variables that rows tie together, and the choice of a method for them.

use std::sync::OnceLock;

use super::row_action::RowAction;
use crate::linalg::Panel;
use crate::qp::dense::{DenseRows, DualFactors, Identity, Problem, Solver};
use crate::qp::sparse::{self, Goal, Original, Program};
use crate::qp::{Bounds, FREE};
use crate::runtime::memory;
use crate::sets::Scratch;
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

pub(crate) enum Group {
    Dense(Box<Direct>),
    Sparse(Box<Large>),
}

impl Group {
    pub fn new(rows: SparseMatrix, bounds: Vec<[f64; 2]>) -> Result<Self> {
        let (m, n) = rows.shape();
        let is_affine = bounds.iter().all(|[lower, upper]| lower == upper);
        let largest = if is_affine { LARGEST_DENSE_AFFINE } else { LARGEST_DENSE };
        if m.saturating_mul(n) <= largest.max(16 * rows.nnz()) {
            return Ok(Self::Dense(Box::new(Direct::new(&rows, &bounds)?)));
        }
        let program = Program::new(&rows, &bounds, memory::filled(n, 1.0)?)?;
        Ok(Self::Sparse(Box::new(Large { program, rows, bounds, rescue: OnceLock::new() })))
    }

    /// Whether projections start with row action, which can take long to show that a set is empty.
    pub fn is_iterative(&self) -> bool {
        matches!(self, Self::Sparse(large) if large.is_dear())
    }

    pub fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        match self {
            Self::Dense(direct) => direct.project(x, scratch),
            Self::Sparse(large) => large.project(x, scratch),
        }
    }
}

pub(crate) struct Large {
    program: Program,
    rows: SparseMatrix,
    bounds: Vec<[f64; 2]>,
    rescue: OnceLock<Direct>,
}

impl Large {
    fn is_dear(&self) -> bool {
        self.program.fill() > DEAR_FILL.max(DEAR_RATIO * self.rows.nnz())
    }

    fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        let given = memory::collect(x.iter().copied())?;
        let has_ended = |status| matches!(status, Status::Converged | Status::Infeasible);
        let original = Original::projection(&given, &self.rows, &self.bounds)?;
        if self.is_dear() {
            let by_rows = RowAction { rows: &self.rows, bounds: &self.bounds };
            let status = by_rows.project(&original, x)?;
            if has_ended(status) || self.program.fill() > LARGEST_FILL {
                return Ok(status);
            }
        }
        let mut budget = Budget::outermost(sparse::MOST_ITERATIONS);
        let goal = Goal { center: &given, linear: &[] };
        let found = sparse::solve(&self.program, goal, &original, &mut budget)?;
        let status = found.evidence.status;
        if has_ended(status) || self.bounds.len().saturating_mul(x.len()) > LARGEST_RESCUE {
            x.copy_from_slice(&found.x);
            return Ok(status);
        }
        if self.rescue.get().is_none() {
            _ = self.rescue.set(Direct::new(&self.rows, &self.bounds)?);
        }
        x.copy_from_slice(&given);
        self.rescue.get().map_or(Ok(status), |direct| direct.project(x, scratch))
    }
}

/// A group for the dense solver, whose rows have unit norm.
pub(crate) struct Direct {
    simple: Bounds,
    rows: DenseRows,
    limits: Vec<[f64; 2]>,
    factors: DualFactors,
    /// The norms of the identity's columns.
    ones: Vec<f64>,
    is_affine: bool,
}

impl Direct {
    fn new(given: &SparseMatrix, limits: &[[f64; 2]]) -> Result<Self> {
        let n = given.shape().1;
        let simple = Bounds::new(given, limits)?;
        let mut rows = DenseRows::default();
        rows.load((simple.general.len(), n), |k, row| {
            given.row_entries(simple.general[k]).for_each(|(j, entry)| row[j] = entry)
        })?;
        let limits = memory::collect(simple.general.iter().map(|&i| limits[i]))?;
        let factors = DualFactors::for_projection(&rows, &limits)?;
        let is_affine = limits.iter().all(|[lower, upper]| lower == upper)
            && simple.ranges.iter().all(|&range| range == FREE);
        Ok(Self { simple, rows, limits, factors, is_affine, ones: memory::filled(n, 1.0)? })
    }

    fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        if self.simple.is_contradictory {
            return Ok(Status::Infeasible);
        }
        scratch.with(|(point, solver): &mut (Panel, Solver), _| {
            let n = x.len();
            point.reshape(n, 1)?;
            point[0][..n].copy_from_slice(x);
            let problem = Problem {
                a: &Identity(n),
                rows: n,
                b: &point[0][..n],
                linear: &[],
                norms: &self.ones,
                bounds: &self.simple.ranges,
                c: &self.rows,
                limits: &self.limits,
            };
            solver.project(&problem, &self.factors, self.is_affine, x)
        })
    }
}
