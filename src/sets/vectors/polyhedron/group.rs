//! The projection of x onto lower ≤ Ay ≤ upper for one group of variables that the rows connect.
//!
//! The rows have unit norm. A small or nearly dense group goes to the dense solver, whose methods
//! are block pivoting and the dual active-set method. A large sparse group tries these in turn,
//! until one converges or proves the set empty:
//!
//! 1. Hildreth's method, but only if the sparse factorisation would be expensive.
//! 2. The sparse interior-point method, unless its factor would be too large.
//! 3. The dense solver, unless the dense matrix would be too large.

use std::sync::{Arc, OnceLock};

use super::row_action::RowAction;
use super::rows::Rows;
use crate::linalg::Panel;
use crate::qp::dense::{DenseQpSolver, DenseRows, DualFactors, Identity, Problem};
use crate::qp::sparse::{self, ObjectiveTerms, OriginalProblem, SparseQp};
use crate::qp::{Bounds, FREE};
use crate::runtime::{interrupt, memory};
use crate::sets::Scratch;
use crate::status::Budget;
use crate::{Result, SparseMatrix, Status};

/// A group of m rows and n variables is made dense if mn is at most this, or if at least one entry
/// in [`ENTRIES_PER_NONZERO`] is nonzero.
const LARGEST_DENSE: usize = 1 << 16;
const ENTRIES_PER_NONZERO: usize = 16;
/// The limit on mn for equalities alone, whose dense factorisation is far cheaper to use.
const LARGEST_DENSE_AFFINE: usize = 1 << 19;
/// The limit on mn for falling back to the dense solver after the sparse method has failed.
const LARGEST_FALLBACK: usize = 1 << 23;
/// A sparse factor is expensive if it has more entries than this, and also more than
/// [`EXPENSIVE_FILL_RATIO`] times as many as the rows have.
const EXPENSIVE_FILL: usize = 1 << 21;
/// The ratio of the factor's entries to the rows' above which a large factor is expensive.
const EXPENSIVE_FILL_RATIO: usize = 50;
/// An expensive factor with more entries than this is never computed: only Hildreth's method runs.
const LARGEST_FILL: usize = 1 << 27;

/// The constraints of one group, prepared for the solver that suits them.
pub(crate) enum Group {
    Dense(Box<DenseGroup>),
    Sparse(Box<SparseGroup>),
}

impl Group {
    /// Chooses the solver from the size and the density of the rows, which have unit norm.
    pub fn new(rows: SparseMatrix, bounds: Vec<[f64; 2]>) -> Result<Self> {
        let (m, n) = rows.shape();
        let is_affine = bounds.iter().all(|[lower, upper]| lower == upper);
        let largest = if is_affine { LARGEST_DENSE_AFFINE } else { LARGEST_DENSE };
        if m.saturating_mul(n) <= largest.max(ENTRIES_PER_NONZERO * rows.nnz()) {
            return Ok(Self::Dense(Box::new(DenseGroup::new(&rows, &bounds)?)));
        }
        let program = SparseQp::new(&rows, &bounds, memory::filled(n, 1.0)?)?;
        Ok(Self::Sparse(Box::new(SparseGroup {
            program,
            rows,
            bounds,
            dense_fallback: OnceLock::new(),
        })))
    }

    /// The group of all variables, if the rows are stored densely, are dense enough to stay so, and
    /// connect them all. It shares their storage if it needs every row.
    pub(super) fn of_dense(rows: &Rows, bounds: &[[f64; 2]]) -> Result<Option<Self>> {
        let (m, n) = rows.shape();
        let Rows::Dense(all, ..) = rows else { return Ok(None) };
        if m * n > ENTRIES_PER_NONZERO * rows.nnz() || !rows.connect_all(bounds)? {
            return Ok(None);
        }
        let is_general = |i: usize| rows.count(i) > 1;
        let of_simple =
            memory::collect((0..m).map(|i| if is_general(i) { FREE } else { bounds[i] }))?;
        let mut simple = Bounds::new(&rows.selected(|i| !is_general(i))?, &of_simple)?;
        simple.general = memory::collect((0..m).filter(|&i| is_general(i) && bounds[i] != FREE))?;
        let general = if simple.general.len() == m {
            Arc::clone(all)
        } else {
            copy_rows(&simple.general, n, |i, row| row.copy_from_slice(all.row(i)))?
        };
        Ok(Some(Self::Dense(Box::new(DenseGroup::of_parts(simple, general, bounds)?))))
    }

    /// Whether projections start with Hildreth's method, which can take long to show that a set is
    /// empty.
    pub fn is_iterative(&self) -> bool {
        matches!(self, Self::Sparse(group) if group.has_expensive_factor())
    }

    pub fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        match self {
            Self::Dense(dense) => dense.project(x, scratch),
            Self::Sparse(group) => group.project(x, scratch),
        }
    }
}

/// A group for the sparse methods.
pub(crate) struct SparseGroup {
    /// The constraints as the interior-point method takes them, with the symbolic factorisation.
    program: SparseQp,
    rows: SparseMatrix,
    bounds: Vec<[f64; 2]>,
    /// The dense form, built when the sparse method first fails.
    dense_fallback: OnceLock<DenseGroup>,
}

impl SparseGroup {
    fn has_expensive_factor(&self) -> bool {
        self.program.fill() > EXPENSIVE_FILL.max(EXPENSIVE_FILL_RATIO * self.rows.nnz())
    }

    /// Tries the methods in the order that the module lists.
    fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        let given = memory::collect(x.iter().copied())?;
        let has_ended = |status| matches!(status, Status::Converged | Status::Infeasible);
        let original = OriginalProblem::projection(&given, &self.rows, &self.bounds)?;
        if self.has_expensive_factor() {
            let by_rows = RowAction { rows: &self.rows, bounds: &self.bounds };
            let status = by_rows.project(&original, x)?;
            if has_ended(status) || self.program.fill() > LARGEST_FILL {
                return Ok(status);
            }
        }
        let mut budget = Budget::outermost(sparse::MOST_ITERATIONS);
        let goal = ObjectiveTerms { center: &given, linear: &[] };
        let found = sparse::solve(&self.program, goal, &original, &mut budget)?;
        let status = found.evidence.status;
        if has_ended(status) || self.bounds.len().saturating_mul(x.len()) > LARGEST_FALLBACK {
            x.copy_from_slice(&found.x);
            return Ok(status);
        }
        if self.dense_fallback.get().is_none() {
            _ = self.dense_fallback.set(DenseGroup::new(&self.rows, &self.bounds)?);
        }
        x.copy_from_slice(&given);
        self.dense_fallback.get().map_or(Ok(status), |dense| dense.project(x, scratch))
    }
}

/// A group for the dense solver, whose rows have unit norm.
pub(crate) struct DenseGroup {
    /// The bounds on single variables, from the rows that have one entry.
    simple: Bounds,
    /// The other rows.
    rows: Arc<DenseRows>,
    /// The lower and upper bound of each of `rows`.
    limits: Vec<[f64; 2]>,
    /// The factorisation of the equalities, which every projection shares.
    factors: DualFactors,
    /// The column norms of the identity, which is the matrix of the least-squares problem.
    ones: Vec<f64>,
    /// Whether all of `rows` are equalities, and no variable has a bound.
    is_affine: bool,
}

/// Stores the `listed` rows, of length n. `write(i, out)` writes row i into padded zeros.
fn copy_rows(
    listed: &[usize],
    n: usize,
    write: impl Fn(usize, &mut [f64]),
) -> Result<Arc<DenseRows>> {
    let mut rows = Panel::zeros(n, listed.len())?;
    for (k, &i) in listed.iter().enumerate() {
        write(i, &mut rows[k]);
        interrupt::poll(n)?;
    }
    DenseRows::for_projection(rows).map(Arc::new)
}

impl DenseGroup {
    fn new(given: &SparseMatrix, limits: &[[f64; 2]]) -> Result<Self> {
        let n = given.shape().1;
        let simple = Bounds::new(given, limits)?;
        let write = |i: usize, row: &mut [f64]| given.row_entries(i).for_each(|(j, a)| row[j] = a);
        let rows = copy_rows(&simple.general, n, write)?;
        Self::of_parts(simple, rows, limits)
    }

    /// `rows` are the general ones of `simple`, and `limits` those of all rows.
    fn of_parts(simple: Bounds, rows: Arc<DenseRows>, limits: &[[f64; 2]]) -> Result<Self> {
        let n = simple.ranges.len();
        let limits = memory::collect(simple.general.iter().map(|&i| limits[i]))?;
        let factors = DualFactors::for_projection(&rows, &limits)?;
        let is_affine = limits.iter().all(|[lower, upper]| lower == upper)
            && simple.ranges.iter().all(|&range| range == FREE);
        Ok(Self { simple, rows, limits, factors, is_affine, ones: memory::filled(n, 1.0)? })
    }

    /// Solves min ‖Iy − x‖ under the constraints, and replaces x by y.
    fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        if self.simple.is_contradictory {
            return Ok(Status::Infeasible);
        }
        scratch.with(|(point, solver): &mut (Panel, DenseQpSolver), _| {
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
