//! Linear constraints, as a set states them.

use crate::{Result, SparseMatrix};

/// Rows lower ≤ a·x ≤ upper, which [`ConvexSet::linear_rows`](crate::sets::ConvexSet::linear_rows) adds to.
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
    entries: Vec<(usize, usize, f64)>,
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

    pub(crate) fn add_sum(&mut self, total: f64) {
        self.add((0..self.dimension).map(|j| (j, 1.0)), total, total);
    }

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
