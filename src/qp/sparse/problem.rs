//! The data of min ½Σpⱼ(xⱼ − zⱼ)² + qᵀx under bounds on x and limits on Cx, where C is m×n.
//!
//! [`SparseQp`] holds p and the constraints, which many solves can share, and [`ObjectiveTerms`]
//! holds z and q. Constraint k is row k of C for k < m, and otherwise the bounds of variable k − m.
//! Its multiplier yₖ is positive at the upper limit, and negative at the lower.

use super::elimination::Elimination;
use crate::linalg::scaling;
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::numerics::tolerances::{EPS, FURTHEST_POINT, ROUNDING, TOLERANCE};
use crate::qp::Bounds;
use crate::qp::farkas::Certificate;
use crate::runtime::memory;
use crate::{Operator, Result, SparseMatrix};

/// A variable is not eliminated if its column of C has more entries than both this and √nnz(C),
/// because it would fill the Schur complement.
const LONG_COLUMN: usize = 40;
/// A variable with a smaller pⱼ is not eliminated, because its 1/pⱼ would swamp the other terms of
/// the Schur complement.
const LEAST_ELIMINATED_CURVATURE: f64 = 1e-5;

/// The vectors z and q of the objective.
#[derive(Clone, Copy)]
pub struct ObjectiveTerms<'a> {
    /// The point z.
    pub center: &'a [f64],
    /// The linear term q, which is empty if it is zero.
    pub linear: &'a [f64],
}

/// The constraints and the curvature p, with the analysis of the Newton system's pattern.
pub struct SparseQp {
    /// C: the given rows that have a finite limit and more than one entry, scaled to unit norm.
    pub(super) rows: SparseMatrix,
    /// Cᵀ.
    pub(super) columns: SparseMatrix,
    /// The lower and upper limit of each of the m + n constraints.
    pub(super) bounds: Vec<[f64; 2]>,
    /// The diagonal p of the Hessian.
    pub(super) curvature: Vec<f64>,
    /// For each limit of each constraint, the given row and the factor that it was divided by.
    sources: Vec<[(usize, f64); 2]>,
    /// The number of rows that were given.
    given_rows: usize,
    /// Whether the rows with at most one entry already contradict each other.
    pub is_contradictory: bool,
    /// The variables that stay in the Newton system, in ascending order. The others are eliminated.
    pub(super) kept: Vec<usize>,
    pub(super) elimination: Elimination,
    /// The symbolic factorisation of the reduced Newton system.
    pub(super) analysis: SparseCholesky,
}

impl SparseQp {
    /// Prepares the constraints that `given`·x is within `limits`. Rows with one entry become
    /// bounds.
    pub fn new(given: &SparseMatrix, limits: &[[f64; 2]], curvature: Vec<f64>) -> Result<Self> {
        let n = given.shape().1;
        let nonzero = |i: usize| given.row_entries(i).filter(|&(_, value)| value != 0.0);
        let Bounds { ranges, sources: of_ranges, general, is_contradictory } =
            Bounds::new(given, limits)?;
        let m = general.len();
        let entries = || {
            general
                .iter()
                .enumerate()
                .flat_map(|(k, &i)| nonzero(i).map(move |(j, value)| (k, j, value)))
        };
        let mut rows = SparseMatrix::from_entries((m, n), entries)?;
        let (mut bounds, mut sources) = (Vec::new(), Vec::new());
        for (k, &i) in general.iter().enumerate() {
            let norm = scaling::normalise(rows.row_values_mut(k));
            memory::extend(&mut bounds, [limits[i].map(|limit| limit / norm)].into_iter())?;
            memory::extend(&mut sources, [[(i, norm); 2]].into_iter())?;
        }
        memory::extend(&mut bounds, ranges.into_iter())?;
        memory::extend(&mut sources, of_ranges.into_iter())?;
        let columns = SparseMatrix::from_entries((n, m), || {
            rows.entries().map(|(i, j, value)| (j, i, value))
        })?;
        let longest = LONG_COLUMN.max(rows.nnz().isqrt());
        let kept = memory::collect((0..n).filter(|&j| {
            curvature[j] < LEAST_ELIMINATED_CURVATURE || columns.row(j).0.len() > longest
        }))?;
        let elimination = Elimination::new([&rows, &columns], &kept)?;
        let analysis = SparseCholesky::analyse(&elimination.pattern)?;
        Ok(Self {
            rows,
            columns,
            bounds,
            curvature,
            sources,
            given_rows: limits.len(),
            is_contradictory,
            kept,
            elimination,
            analysis,
        })
    }

    /// The number of entries in the factor of the Newton system.
    pub fn fill(&self) -> usize {
        self.analysis.fill()
    }

    /// The shape (m, n) of C.
    pub(super) fn shape(&self) -> (usize, usize) {
        self.rows.shape()
    }

    /// values ← (Cx, x), the values of all constraints.
    pub(super) fn evaluate(&self, x: &[f64], values: &mut [f64]) -> Result<()> {
        let (of_rows, of_bounds) = values.split_at_mut(self.shape().0);
        of_bounds.copy_from_slice(x);
        self.rows.apply(x, of_rows)
    }

    /// out ← −(p∘(x − z) + q + Cᵀy + w), the negative gradient of the Lagrangian, where y and w are
    /// the multipliers of the rows and of the bounds.
    pub(super) fn negative_gradient(
        &self,
        goal: ObjectiveTerms<'_>,
        point: &PrimalDual,
        out: &mut [f64],
    ) -> Result<()> {
        let (of_rows, of_bounds) = point.y.split_at(self.shape().0);
        self.columns.apply(of_rows, out)?;
        for (j, out) in out.iter_mut().enumerate() {
            let own = self.curvature[j] * (point.x[j] - goal.center[j])
                + goal.linear.get(j).unwrap_or(&0.0);
            *out = -(own + *out + of_bounds[j]);
        }
        Ok(())
    }

    /// Converts the multipliers of the m + n constraints to those of the given rows.
    pub(super) fn given_multipliers(&self, y: &[f64]) -> Result<Vec<f64>> {
        let mut multipliers = memory::zeros(self.given_rows)?;
        for (&y, sources) in y.iter().zip(&self.sources).filter(|(y, _)| **y != 0.0) {
            let (i, factor) = sources[usize::from(y > 0.0)];
            multipliers[i] += y / factor;
        }
        Ok(multipliers)
    }

    /// Whether the limit of constraint k that a multiplier y refers to is infinite. That is the
    /// upper limit if y > 0, and otherwise the lower.
    pub(super) fn lacks_limit(&self, k: usize, y: f64) -> bool {
        self.bounds[k][usize::from(y > 0.0)].is_infinite()
    }

    /// Whether multipliers y of the rows are a Farkas certificate that no point is feasible.
    ///
    /// The bounds get the multipliers −Cᵀy. Where the bound that this needs is infinite, the part
    /// of |Cᵀy|ⱼ above 16ε(|C|ᵀ|y|)ⱼ remains as an error, and `remainder` is the sum of these. The
    /// certificate must hold with the uncertainty ([`FURTHEST_POINT`]·remainder + 64ε‖y‖₁)·`size`,
    /// where `size` is the magnitude of an entry of x.
    pub(super) fn proves_empty(&self, multipliers: &[f64], size: f64) -> bool {
        let (m, n) = self.shape();
        let usable =
            |i: usize| if self.lacks_limit(i, multipliers[i]) { 0.0 } else { multipliers[i] };
        let mut certificate = Certificate::default();
        (0..m).for_each(|i| certificate.add(usable(i), self.bounds[i]));
        let mut remainder = 0.0;
        for j in 0..n {
            let terms = || self.columns.row_entries(j).map(|(i, value)| value * usable(i));
            let needed = -terms().sum::<f64>();
            if self.lacks_limit(m + j, needed) {
                remainder +=
                    (needed.abs() - 16.0 * EPS * terms().map(f64::abs).sum::<f64>()).max(0.0);
            } else {
                certificate.add(needed, self.bounds[m + j]);
            }
        }
        let weight: f64 = (0..m).map(|i| usable(i).abs()).sum();
        certificate.holds((FURTHEST_POINT * remainder + ROUNDING * weight) * size)
    }
}

/// A point x with its multipliers.
#[derive(Default)]
pub(super) struct PrimalDual {
    pub x: Vec<f64>,
    /// The multiplier of each constraint.
    pub y: Vec<f64>,
}

impl PrimalDual {
    /// The point x with zero multipliers.
    pub fn at(program: &SparseQp, x: &[f64]) -> Result<Self> {
        Ok(Self { x: memory::collect(x.iter().copied())?, y: memory::zeros(program.bounds.len())? })
    }

    pub fn copy_from(&mut self, other: &Self) -> Result<()> {
        memory::copy(&other.x, &mut self.x)?;
        memory::copy(&other.y, &mut self.y)
    }

    /// The value of constraint k, and the sum of the magnitudes of its terms. An xⱼ that is not on
    /// a bound was computed from zⱼ, and so counts with the magnitude |xⱼ| + |zⱼ|.
    pub fn measure(&self, program: &SparseQp, goal: ObjectiveTerms<'_>, k: usize) -> (f64, f64) {
        let m = program.shape().0;
        let size = |j: usize| {
            let is_fixed = program.bounds[m + j].contains(&self.x[j]);
            self.x[j].abs() + if is_fixed { 0.0 } else { goal.center[j].abs() }
        };
        if k >= m {
            return (self.x[k - m], size(k - m));
        }
        let terms = program.rows.row_entries(k);
        terms.fold((0.0, 0.0), |(sum, terms), (j, entry)| {
            (sum + entry * self.x[j], terms + entry.abs() * size(j))
        })
    }

    /// Enforces complementarity: sets a multiplier to zero if its constraint is inside the limit
    /// that its sign refers to by more than 1e-12 times the sum of the magnitudes of its terms.
    pub fn zero_inactive_multipliers(&mut self, program: &SparseQp, goal: ObjectiveTerms<'_>) {
        for k in 0..self.y.len() {
            let (value, terms) = self.measure(program, goal, k);
            let [lower, upper] = program.bounds[k];
            let slack = if self.y[k] > 0.0 { upper - value } else { value - lower };
            if slack > TOLERANCE * terms {
                self.y[k] = 0.0;
            }
        }
    }
}
