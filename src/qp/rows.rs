//! Linear constraints lower ≤ aᵀx ≤ upper. [`LinearRows`] collects them from a set, and [`Bounds`]
//! separates those with a single entry, which are bounds on one unknown.

use crate::numerics::tolerances::ROUNDING;
use crate::runtime::memory;
use crate::{Result, SparseMatrix};

/// Rows lower ≤ a·x ≤ upper, which [`ConvexSet::linear_rows`](crate::sets::ConvexSet::linear_rows)
/// adds to.
///
/// ```
/// use nearpoint::sets::{ConvexSet, LinearRows, Scratch};
/// use nearpoint::{Result, Status};
///
/// struct Constant;
///
/// impl ConvexSet for Constant {
///     fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
///         x.fill(x.iter().sum::<f64>() / x.len() as f64);
///         Ok(Status::Converged)
///     }
///
///     fn linear_rows(&self, rows: &mut LinearRows) -> bool {
///         for j in 1..rows.dimension() {
///             rows.add([(j - 1, 1.0), (j, -1.0)], 0.0, 0.0);
///         }
///         true
///     }
/// }
/// ```
#[derive(Clone, Debug)]
pub struct LinearRows {
    dimension: usize,
    /// The row, column and value of each nonzero coefficient.
    entries: Vec<(usize, usize, f64)>,
    /// The lower and upper limit of each row.
    bounds: Vec<[f64; 2]>,
    /// What each row was divided by since the user gave it, which its multiplier must undo.
    pub(crate) divisors: Vec<f64>,
}

impl LinearRows {
    /// No rows yet, for vectors of this length.
    pub fn new(dimension: usize) -> Self {
        Self { dimension, entries: Vec::new(), bounds: Vec::new(), divisors: Vec::new() }
    }

    /// The length of x.
    pub fn dimension(&self) -> usize {
        self.dimension
    }

    /// Adds a row, given as positions in x with their coefficients. A bound may be infinite.
    pub fn add(&mut self, row: impl IntoIterator<Item = (usize, f64)>, lower: f64, upper: f64) {
        let i = self.bounds.len();
        let nonzero = row.into_iter().filter(|&(_, value)| value != 0.0);
        self.entries.extend(nonzero.map(|(j, value)| (i, j, value)));
        self.bounds.push([lower, upper]);
        self.divisors.push(1.0);
    }

    /// As [`Self::add`], for a row that is the user's row divided by `divisor`.
    pub(crate) fn add_divided(
        &mut self,
        row: impl IntoIterator<Item = (usize, f64)>,
        [lower, upper]: [f64; 2],
        divisor: f64,
    ) {
        self.add(row, lower, upper);
        self.divisors.pop();
        self.divisors.push(divisor);
    }

    /// Adds the equality Σxⱼ = `total`.
    pub(crate) fn add_sum(&mut self, total: f64) {
        self.add((0..self.dimension).map(|j| (j, 1.0)), total, total);
    }

    /// Returns the matrix of the rows, and their limits. It is an error if a coefficient is not
    /// finite, or a pair of limits is not in order.
    pub(crate) fn finish(&self) -> Result<(SparseMatrix, Vec<[f64; 2]>)> {
        let shape = (self.bounds.len(), self.dimension);
        let matrix = SparseMatrix::from_triplets(shape, &self.entries)?;
        matrix.require_finite("a set's linear rows")?;
        for &[lower, upper] in &self.bounds {
            crate::error::require_ordered(lower, upper)?;
        }
        Ok((matrix, self.bounds.clone()))
    }
}

/// The limits of a row that constrains nothing.
pub(crate) const FREE: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];

/// Rows with one entry, restated as bounds on the unknowns.
pub(crate) struct Bounds {
    /// The tightest lower and upper bound on each unknown.
    pub ranges: Vec<[f64; 2]>,
    /// For each side of each range, the row that it came from and that row's entry.
    pub sources: Vec<[(usize, f64); 2]>,
    /// The rows that have more than one entry and a finite limit.
    pub general: Vec<usize>,
    /// Whether a range is empty, or a row of zeros cannot hold.
    pub is_contradictory: bool,
}

impl Bounds {
    /// Sorts the rows into bounds and general rows. Those without a finite limit are dropped.
    pub fn new(rows: &SparseMatrix, limits: &[[f64; 2]]) -> Result<Self> {
        let n = rows.shape().1;
        let mut bounds = Self {
            ranges: memory::filled(n, FREE)?,
            sources: memory::filled(n, [(0, f64::INFINITY); 2])?,
            general: Vec::new(),
            is_contradictory: false,
        };
        for (i, &[lower, upper]) in limits.iter().enumerate().filter(|(_, limits)| **limits != FREE)
        {
            let mut entries = rows.row_entries(i).filter(|entry| entry.1 != 0.0);
            match (entries.next(), entries.next()) {
                (None, _) => bounds.is_contradictory |= lower > 0.0 || upper < 0.0,
                (Some((j, entry)), None) => {
                    let own = if entry > 0.0 { [lower, upper] } else { [upper, lower] };
                    // Adding zero turns −0 into 0.
                    let own = own.map(|limit| limit / entry + 0.0);
                    let is_tighter = [own[0] > bounds.ranges[j][0], own[1] < bounds.ranges[j][1]];
                    for side in (0..2).filter(|&side| is_tighter[side]) {
                        bounds.ranges[j][side] = own[side];
                        bounds.sources[j][side] = (i, entry);
                    }
                }
                _ => memory::extend(&mut bounds.general, [i].into_iter())?,
            }
        }
        for [lower, upper] in &mut bounds.ranges {
            bounds.is_contradictory |= !Self::reconcile(lower, *upper);
        }
        Ok(bounds)
    }

    /// Sets `lower` to min(`lower`, `upper`). Returns false if it was above `upper` by more than
    /// 64ε·|`upper`|.
    pub fn reconcile(lower: &mut f64, upper: f64) -> bool {
        let given = std::mem::replace(lower, lower.min(upper));
        given <= upper || given - upper <= ROUNDING * upper.abs()
    }
}
