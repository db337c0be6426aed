//! The factors that take columns to unit norm, and coefficients back to the caller's units.

use crate::Result;
use crate::linalg::Panel;
use crate::linalg::scaling::{exponent_of, times_power_of_two};
use crate::runtime::memory;

/// Column j has the norm 2^`exponents[j]` / `factors[j]`.
#[derive(Clone, Default)]
pub(crate) struct Scales {
    /// Padded. A zero column has that of the shortest other one.
    pub factors: Vec<f64>,
    pub exponents: Vec<i32>,
    /// Padded. One, or zero for a zero column.
    pub nonzero: Vec<f64>,
    /// Whether any exponent is not zero.
    pub rescaled: bool,
}

impl Scales {
    /// Takes each of n columns' norm, and the power of two that it leaves out.
    pub fn load(&mut self, n: usize, mut norm: impl FnMut(usize) -> (f64, i32)) -> Result<()> {
        memory::refill(&mut self.exponents, n, 0)?;
        memory::refill(&mut self.nonzero, Panel::padded(n), 0.0)?;
        memory::refill(&mut self.factors, Panel::padded(n), 0.0)?;
        let mut has_zero_column = false;
        for j in 0..n {
            let (norm, exponent) = norm(j);
            if norm.is_normal() {
                self.factors[j] = norm.recip();
                self.exponents[j] = exponent;
                self.nonzero[j] = 1.0;
            } else {
                has_zero_column = true;
            }
        }
        if has_zero_column {
            self.fill_zero_columns();
        }
        self.rescaled = self.exponents.iter().any(|&exponent| exponent != 0);
        Ok(())
    }

    fn fill_zero_columns(&mut self) {
        let nonzero = (0..self.len()).filter(|&j| self.nonzero[j] > 0.0);
        let shortest = nonzero.min_by_key(|&j| self.size(j));
        let (factor, exponent) =
            shortest.map_or((1.0, 0), |j| (self.factors[j], self.exponents[j]));
        for j in (0..self.len()).filter(|&j| self.nonzero[j] == 0.0) {
            self.factors[j] = factor;
            self.exponents[j] = exponent;
        }
    }

    /// The number of columns.
    #[inline]
    pub fn len(&self) -> usize {
        self.exponents.len()
    }

    /// About log₂ of a column's norm.
    pub fn size(&self, j: usize) -> i32 {
        self.exponents[j] - exponent_of(self.factors[j])
    }

    /// The coefficient of a unit column, where b was divided by 2^`b_exponent`.
    #[inline]
    pub fn to_unit(&self, j: usize, value: f64, b_exponent: i32) -> f64 {
        times_power_of_two(value, self.exponents[j] - b_exponent) / self.factors[j]
    }
}
