//! The column norms of a matrix, by which the methods scale its columns to unit norm.
//!
//! Each norm is split into a power of two and a factor of moderate size, so that neither it nor its
//! square can overflow or underflow.

use crate::Result;
use crate::linalg::scaling::{self, MODERATE_SQUARES, exponent_of, times_power_of_two};
use crate::linalg::{Panel, vector};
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

    /// Sets the scales of the `columns`, and divides any that is not of moderate size by its power
    /// of two. Returns whether they are finite.
    pub fn moderate(&mut self, columns: &mut Panel) -> Result<bool> {
        let n = columns.columns();
        memory::refill(&mut self.factors, Panel::padded(n), 0.0)?;
        let squares = &mut self.factors[..n];
        columns.vectors().squares(squares);
        if squares.iter().fold(true, |all, square| all & MODERATE_SQUARES.contains(square)) {
            squares.iter_mut().for_each(|square| *square = square.sqrt().recip());
            memory::refill(&mut self.exponents, n, 0)?;
            memory::refill(&mut self.nonzero, Panel::padded(n), 0.0)?;
            self.nonzero[..n].fill(1.0);
            self.rescaled = false;
            return Ok(true);
        }
        let mut finite = true;
        self.load(n, |j| {
            let size = scaling::moderate(&mut columns[j]);
            finite &= size.is_some();
            size.map_or((0.0, 0), |size| (size.norm, size.exponent))
        })?;
        Ok(finite)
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

    /// The least [`Self::size`] of a nonzero column.
    pub fn least_size(&self) -> Option<i32> {
        if self.rescaled {
            return (0..self.len()).filter(|&j| self.nonzero[j] > 0.0).map(|j| self.size(j)).min();
        }
        let largest = scaling::largest(&self.factors).filter(|_| self.count_nonzero() > 0);
        largest.map(|factor| -exponent_of(factor))
    }

    /// The least of the `exponents`, or zero if there is no column.
    pub fn least_exponent(&self) -> i32 {
        if self.rescaled { self.exponents.iter().copied().min().unwrap_or(0) } else { 0 }
    }

    /// The number of nonzero columns.
    pub fn count_nonzero(&self) -> usize {
        vector::norm_l1(&self.nonzero) as usize
    }

    /// Converts xⱼ from the caller's units to the coefficient of the unit column,
    /// `value`·‖aⱼ‖/2^`b_exponent`.
    #[inline]
    pub fn to_unit(&self, j: usize, value: f64, b_exponent: i32) -> f64 {
        times_power_of_two(value, self.exponents[j] - b_exponent) / self.factors[j]
    }
}
