//! The linear constraints lower ≤ Cx ≤ upper of `subject_to`, and their conversion to the variables
//! of the methods, which are the coefficients of columns scaled to unit norm.
//!
//! The constraints of one problem are numbered thus: the rows of C, then the total Σxⱼ if there is
//! one, then the n bounds unless all are infinite.

use super::constraints::Constraints;
use super::scales::Scales;
use crate::linalg::scaling::times_power_of_two;
use crate::qp::{Bounds, LinearRows};
use crate::runtime::memory;
use crate::{Error, Result, SparseMatrix};

/// The constraints of `subject_to`, in the caller's units.
pub(crate) struct Polyhedron<'a> {
    /// The matrix C.
    pub rows: SparseMatrix,
    /// The lower and the upper limit of each row.
    pub bounds: Vec<[f64; 2]>,
    /// The rows with one entry, restated as bounds on the variables, and a list of the other rows.
    pub simple: Bounds,
    /// What each row has been divided by since the caller gave it. Its multiplier must undo that.
    pub divisors: &'a [f64],
}

impl<'a> Polyhedron<'a> {
    /// Checks that the constraints are on n variables, and assembles them.
    pub fn new(given: &'a LinearRows, n: usize) -> Result<Self> {
        if given.dimension() != n {
            return Err(Error::shape(
                "subject_to",
                format!("has dimension {}, but A has {n} columns", given.dimension()),
            ));
        }
        let (rows, bounds) = given.finish()?;
        Ok(Self { simple: Bounds::new(&rows, &bounds)?, rows, bounds, divisors: &given.divisors })
    }

    /// Calls `visit` with the column and the value of each entry of constraint i, in the scaled
    /// variables.
    pub fn visit_row(
        &self,
        i: usize,
        scales: &Scales,
        constraints: &Constraints,
        mut visit: impl FnMut(usize, f64),
    ) {
        let n = scales.len();
        match (i.checked_sub(self.bounds.len()), constraints.total()) {
            (None, _) => {
                let shift = self.shift(i, scales);
                for (j, value) in self.rows.row_entries(i) {
                    visit(
                        j,
                        times_power_of_two(value * scales.factors[j], shift - scales.exponents[j]),
                    );
                }
            }
            (Some(0), Some(total)) => (0..n).for_each(|j| visit(j, total.weights[j])),
            (Some(place), total) => visit(place - usize::from(total.is_some()), 1.0),
        }
    }

    /// The exponent of the power of two that row i is multiplied by, to keep its entries in range.
    fn shift(&self, i: usize, scales: &Scales) -> i32 {
        let least = || self.rows.row_entries(i).map(|(j, _)| scales.exponents[j]).min();
        if scales.rescaled { least().unwrap_or(0) } else { 0 }
    }

    /// Sets `out` to the scaled limits of all the constraints, where b was divided by 2^`exponent`.
    pub fn write_bounds(
        &self,
        scales: &Scales,
        constraints: &Constraints,
        exponent: i32,
        out: &mut Vec<[f64; 2]>,
    ) -> Result<()> {
        let own = self.bounds.iter().enumerate().map(|(i, pair)| {
            pair.map(|bound| times_power_of_two(bound, self.shift(i, scales) - exponent))
        });
        out.clear();
        memory::extend(out, own.chain(constraints.total().map(|total| [total.value; 2])))?;
        let simple = (0..scales.len()).map(|j| <[f64; 2]>::from(constraints.bounds(j)));
        if simple.clone().flatten().any(f64::is_finite) {
            memory::extend(out, simple)
        } else {
            Ok(())
        }
    }

    /// Converts the multiplier of row i, for half the scaled objective, to that of the caller's
    /// problem.
    pub fn multiplier(&self, i: usize, value: f64, scales: &Scales, exponent: i32) -> f64 {
        times_power_of_two(2.0 * value, exponent + self.shift(i, scales)) / self.divisors[i]
    }

    /// For each row with one entry, puts its variable on the limit if that is violated or has a
    /// nonzero multiplier. x is in the caller's units.
    pub fn restore_bounds(&self, multipliers: &[f64], x: &mut [f64]) {
        for (i, &[lower, upper]) in self.bounds.iter().enumerate() {
            let (&[j], &[entry]) = self.rows.row(i) else { continue };
            let value = entry * x[j as usize];
            if multipliers[i] > 0.0 || value > upper {
                x[j as usize] = upper / entry + 0.0;
            } else if multipliers[i] < 0.0 || value < lower {
                x[j as usize] = lower / entry + 0.0;
            }
        }
    }
}
