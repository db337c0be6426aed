//! The constraints, prepared; and a point with its multipliers.

use super::elimination::Elimination;
use crate::linalg::scaling;
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::numerics::tolerances::{EPS, FURTHEST_POINT, ROUNDING, TOLERANCE};
use crate::qp::Bounds;
use crate::qp::farkas::Certificate;
use crate::runtime::memory;
use crate::{Operator, Result, SparseMatrix};

/// A column with more entries than this, and than the root of all, would fill the normal equations.
const LONG_COLUMN: usize = 40;
/// Eliminating a variable with less curvature than this would swamp the others.
const FLAT: f64 = 1e-5;

/// The z and q of the objective. `linear` is empty for zero.
#[derive(Clone, Copy)]
pub struct Goal<'a> {
    pub center: &'a [f64],
    pub linear: &'a [f64],
}

pub struct Program {
    /// Those with a finite bound and more than one entry, at unit norm; and their transpose.
    pub(super) rows: SparseMatrix,
    pub(super) columns: SparseMatrix,
    pub(super) bounds: Vec<[f64; 2]>,
    /// p.
    pub(super) curvature: Vec<f64>,
    /// For each side of each constraint, the given row and the factor that it was divided by.
    sources: Vec<[(usize, f64); 2]>,
    given_rows: usize,
    pub(super) is_contradictory: bool,
    /// The variables that stay in the Newton system. The others are eliminated.
    pub(super) kept: Vec<usize>,
    pub(super) elimination: Elimination,
    pub(super) analysis: SparseCholesky,
}

impl Program {
    pub fn new(given: &SparseMatrix, limits: &[[f64; 2]], curvature: Vec<f64>) -> Result<Self> {
        let n = given.shape().1;
        let nonzero = |i: usize| given.row_entries(i).filter(|&(_, value)| value != 0.0);
        let Bounds { ranges, sources: of_ranges, general: long, is_contradictory } =
            Bounds::new(given, limits)?;
        let m = long.len();
        let entries = || {
            long.iter()
                .enumerate()
                .flat_map(|(k, &i)| nonzero(i).map(move |(j, value)| (k, j, value)))
        };
        let mut rows = SparseMatrix::from_entries((m, n), entries)?;
        let (mut bounds, mut sources) = (Vec::new(), Vec::new());
        for (k, &i) in long.iter().enumerate() {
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
        let kept = memory::collect(
            (0..n).filter(|&j| curvature[j] < FLAT || columns.row(j).0.len() > longest),
        )?;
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

    /// The entries of a factorisation.
    pub fn fill(&self) -> usize {
        self.analysis.fill()
    }

    pub(super) fn shape(&self) -> (usize, usize) {
        self.rows.shape()
    }

    /// values ← those of all constraints at x.
    pub(super) fn evaluate(&self, x: &[f64], values: &mut [f64]) -> Result<()> {
        let (of_rows, of_bounds) = values.split_at_mut(self.shape().0);
        of_bounds.copy_from_slice(x);
        self.rows.apply(x, of_rows)
    }

    /// out ← minus the gradient of the Lagrangian.
    pub(super) fn pull(&self, goal: Goal<'_>, point: &Point, out: &mut [f64]) -> Result<()> {
        let (of_rows, of_bounds) = point.y.split_at(self.shape().0);
        self.columns.apply(of_rows, out)?;
        for (j, out) in out.iter_mut().enumerate() {
            let own = self.curvature[j] * (point.x[j] - goal.center[j])
                + goal.linear.get(j).unwrap_or(&0.0);
            *out = -(own + *out + of_bounds[j]);
        }
        Ok(())
    }

    pub(super) fn given_multipliers(&self, y: &[f64]) -> Result<Vec<f64>> {
        let mut multipliers = memory::zeros(self.given_rows)?;
        for (&y, sources) in y.iter().zip(&self.sources).filter(|(y, _)| **y != 0.0) {
            let (i, factor) = sources[usize::from(y > 0.0)];
            multipliers[i] += y / factor;
        }
        Ok(multipliers)
    }

    /// Whether constraint k has no bound on the side that this multiplier points to.
    pub(super) fn is_open(&self, k: usize, y: f64) -> bool {
        self.bounds[k][usize::from(y > 0.0)].is_infinite()
    }

    /// Whether multipliers of the rows show that the set is empty. `size` is that of an entry of x.
    pub(super) fn proves_empty(&self, multipliers: &[f64], size: f64) -> bool {
        let (m, n) = self.shape();
        let usable = |i: usize| if self.is_open(i, multipliers[i]) { 0.0 } else { multipliers[i] };
        let mut certificate = Certificate::default();
        (0..m).for_each(|i| certificate.add(usable(i), self.bounds[i]));
        let mut left = 0.0;
        for j in 0..n {
            let terms = || self.columns.row_entries(j).map(|(i, value)| value * usable(i));
            let needed = -terms().sum::<f64>();
            if self.is_open(m + j, needed) {
                left += (needed.abs() - 16.0 * EPS * terms().map(f64::abs).sum::<f64>()).max(0.0);
            } else {
                certificate.add(needed, self.bounds[m + j]);
            }
        }
        let weight: f64 = (0..m).map(|i| usable(i).abs()).sum();
        certificate.holds((FURTHEST_POINT * left + ROUNDING * weight) * size)
    }
}

#[derive(Default)]
pub(super) struct Point {
    pub x: Vec<f64>,
    /// The multiplier of each constraint.
    pub y: Vec<f64>,
}

impl Point {
    pub fn at(program: &Program, x: &[f64]) -> Result<Self> {
        Ok(Self { x: memory::collect(x.iter().copied())?, y: memory::zeros(program.bounds.len())? })
    }

    pub fn copy_from(&mut self, other: &Self) -> Result<()> {
        memory::copy(&other.x, &mut self.x)?;
        memory::copy(&other.y, &mut self.y)
    }

    /// The value of constraint k, and the size of the terms that went into it. Those include z for
    /// the entries that are not on a bound.
    pub fn measure(&self, program: &Program, goal: Goal<'_>, k: usize) -> (f64, f64) {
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

    /// Zeroes the multipliers of the constraints that are not at the bound that they point to.
    pub fn release(&mut self, program: &Program, goal: Goal<'_>) {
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
