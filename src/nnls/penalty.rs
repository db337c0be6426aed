//! ridge·‖x‖², as rows below A that are never stored.

use super::scales::Scales;
use crate::Result;
use crate::linalg::Panel;
use crate::linalg::scaling::{MODERATE_EXPONENT, exponent_of, times_power_of_two};
use crate::runtime::memory;

/// The penalty's part of the unit columns. Vectors are padded.
#[derive(Default)]
pub(super) struct Penalty {
    /// Those of the whole columns, data and penalty.
    pub scales: Scales,
    /// What makes the stored columns of A the data part of the unit columns.
    pub data_factors: Vec<f64>,
    /// The norm of that part.
    pub shares: Vec<f64>,
    /// The entry of each unit column in its penalty row.
    strengths: Vec<f64>,
}

impl Penalty {
    /// For a positive ridge on a matrix with these scales, in time linear in its columns.
    pub fn load(&mut self, data: &Scales, ridge: f64) -> Result<()> {
        let n = data.len();
        let root = ridge.sqrt();
        let Self { scales, data_factors, shares, strengths } = self;
        for vector in [&mut *data_factors, &mut *shares, &mut *strengths] {
            memory::refill(vector, Panel::padded(n), 0.0)?;
        }
        scales.load(n, |j| {
            let excess = exponent_of(root) - data.exponents[j];
            let fits =
                excess <= MODERATE_EXPONENT && (data.live[j] > 0.0 || excess >= -MODERATE_EXPONENT);
            let exponent = if fits { data.exponents[j] } else { exponent_of(root) };
            shares[j] =
                times_power_of_two(data.live[j] / data.factors[j], data.exponents[j] - exponent);
            strengths[j] = times_power_of_two(root, -exponent);
            (hypotenuse(shares[j], strengths[j]), exponent)
        })?;
        for j in 0..n {
            shares[j] *= scales.factors[j];
            strengths[j] *= scales.factors[j];
            let exponent = data.exponents[j] - scales.exponents[j];
            data_factors[j] = times_power_of_two(scales.factors[j], exponent).min(f64::MAX);
        }
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.scales.len()
    }

    /// rows ← rows + `factor` times the penalty's part of column j.
    #[inline]
    pub fn add_column(&self, j: usize, factor: f64, rows: &mut [f64]) {
        rows[j] += factor * self.strengths[j];
    }

    /// The product of the penalty's part of column j with `rows`.
    #[inline]
    pub fn dot(&self, j: usize, rows: &[f64]) -> f64 {
        self.strengths[j] * rows[j]
    }

    #[inline]
    pub fn gram_entry(&self, i: usize, j: usize) -> f64 {
        self.gram_column(j).find(|&(row, _)| row == i).map_or(0.0, |(_, entry)| entry)
    }

    /// The entries of column j of the penalty's part of the Gram matrix.
    #[inline]
    pub fn gram_column(&self, j: usize) -> impl Iterator<Item = (usize, f64)> {
        std::iter::once((j, self.strengths[j] * self.strengths[j]))
    }
}

/// `f64::hypot` is slow, and needed only at the ends of the range.
fn hypotenuse(a: f64, b: f64) -> f64 {
    let square = a * a + b * b;
    if square.is_normal() { square.sqrt() } else { a.hypot(b) }
}
