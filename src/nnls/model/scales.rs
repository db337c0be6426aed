//! The column norms of a matrix, by which the methods scale its columns to unit norm.
//!
//! Each norm is split into a power of two and a factor of moderate size, so that neither it nor its
//! square can overflow or underflow.

use crate::Result;
use crate::linalg::Panel;
use crate::linalg::scaling::{exponent_of, times_power_of_two};
use crate::runtime::memory;

/// Column j has the norm 2^`exponents[j]` / `factors[j]`.
#[derive(Clone, Default)]
pub(crate) struct Scales {
    /// The reciprocal norms of the stored columns, padded. A zero column has the factor and the
    /// exponent of the shortest other one.
    pub factors: Vec<f64>,
    /// Column j is stored divided by 2^`exponents[j]`.
    pub exponents: Vec<i32>,
    /// One for a nonzero column and zero for a zero column, padded.
    pub nonzero: Vec<f64>,
    /// Whether any exponent is not zero.
    pub rescaled: bool,
}

impl Scales {
    /// Sets the scales of n columns. `norm(j)` gives (s, e) for a column whose norm is s·2ᵉ.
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

    /// Gives each zero column the scale of the shortest nonzero one, or 1 if there is none.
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

    /// Converts xⱼ from the caller's units to the coefficient of the unit column,
    /// `value`·‖aⱼ‖/2^`b_exponent`.
    #[inline]
    pub fn to_unit(&self, j: usize, value: f64, b_exponent: i32) -> f64 {
        times_power_of_two(value, self.exponents[j] - b_exponent) / self.factors[j]
    }
}
