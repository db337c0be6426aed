//! Block principal pivoting (Júdice and Pires, 1994) on the dual of min ½‖u − u₀‖² with limits on
//! Nu, where the rows of N are unit normals.
//!
//! The answer is u = u₀ − Nᵀy, and for a set W of active rows (N_W·N_Wᵀ)y = N_W·u₀ − limits. Each
//! iteration solves that by a Cholesky factorisation. Then all violated rows join W, and all whose
//! multipliers have the wrong sign leave it. A few such iterations on NNᵀ cost far less than adding
//! the rows one by one to a QR factorisation, but they need the rows of W to be independent.

use super::working_set::{SignedConstraint, WorkingSet};
use crate::Result;
use crate::linalg::Panel;
use crate::linalg::dense::{cholesky, products};
use crate::numerics::tolerances::{CLEAR_PIVOT, UNIT_ROUNDING};
use crate::qp::acceptance::beyond;
use crate::runtime::{interrupt, memory};
use crate::status::Budget;

/// The number of violated inequalities below which adding them one by one is as fast.
const FEWEST_VIOLATED: usize = 24;
/// NNᵀ is worth forming if u₀ violates at least one in this many of the rows.
const ROWS_PER_VIOLATED: usize = 8;
/// The most rows for each unknown, beyond which W would seldom be independent.
const ROWS_PER_UNKNOWN: usize = 3;
/// The most exchanges, and the number that may fail to set a new least number of changes to W.
const MOST_EXCHANGES: usize = 24;
const CHANCES: usize = 3;

/// Storage for the method.
#[derive(Default)]
pub(super) struct BlockDual {
    /// For each row, 1 if it is active at its upper limit, −1 at its lower, and otherwise zero.
    signs: Vec<f64>,
    /// The rows of W, and the Cholesky factor of their Gram matrix.
    active: Vec<usize>,
    factor: Panel,
    /// The multipliers y of those rows, and their correction.
    y: Vec<f64>,
    correction: Vec<f64>,
    /// Nu₀ and Nu.
    values: Panel,
}

/// The limit of a row at the side that `sign` selects.
#[inline]
fn limit_at(limits: [f64; 2], sign: f64) -> f64 {
    limits[usize::from(sign > 0.0)]
}

impl BlockDual {
    /// Whether the method may suit this many rows on n unknowns.
    pub fn takes_shape(rows: usize, n: usize) -> bool {
        n >= FEWEST_VIOLATED && (FEWEST_VIOLATED..=ROWS_PER_UNKNOWN * n).contains(&rows)
    }

    /// Makes W the equalities and the rows that u₀ violates, where `None` stands for zero. Returns
    /// whether the method suits the problem.
    pub fn start(
        &mut self,
        normals: &Panel,
        limits: &[[f64; 2]],
        u: Option<&[f64]>,
    ) -> Result<bool> {
        self.values.reshape(limits.len(), 2)?;
        memory::resize(&mut self.signs, limits.len(), 0.0)?;
        let values = &mut self.values[0];
        match u {
            Some(u) => products::dots(normals, u, values)?,
            None => values.fill(0.0),
        }
        let (mut violated, mut active) = (0, 0);
        for ((sign, &[lower, upper]), &value) in self.signs.iter_mut().zip(limits).zip(&*values) {
            let is_above = (value > upper) | (lower == upper);
            *sign = f64::from(i8::from(is_above) - i8::from(!is_above & (value < lower)));
            active += usize::from(*sign != 0.0);
            violated += usize::from((*sign != 0.0) & (lower < upper));
        }
        Ok(active <= normals.rows()
            && violated >= FEWEST_VIOLATED.max(limits.len() / ROWS_PER_VIOLATED))
    }

    /// Exchanges rows until W is optimal. `gram` is NNᵀ. Returns false if they are dependent, or
    /// seem to cycle.
    pub fn pivot(
        &mut self,
        gram: &Panel,
        limits: &[[f64; 2]],
        budget: &mut Budget,
    ) -> Result<bool> {
        let (mut fewest, mut chances) = (usize::MAX, CHANCES);
        for _ in 0..MOST_EXCHANGES {
            if !(budget.spend() && self.solve(gram, limits)?) {
                break;
            }
            match self.exchange(limits) {
                0 => return Ok(true),
                changes if changes < fewest => fewest = changes,
                _ if chances > 0 => chances -= 1,
                _ => break,
            }
        }
        Ok(false)
    }

    /// Computes y and Nu for the present W. Returns whether its rows are independent.
    fn solve(&mut self, gram: &Panel, limits: &[[f64; 2]]) -> Result<bool> {
        let Self { signs, active, factor, y, values, .. } = self;
        let [at_start, values] = values.split();
        active.clear();
        active.extend((0..signs.len()).filter(|&i| signs[i] != 0.0));
        factor.reshape(active.len(), active.len())?;
        for (k, &i) in active.iter().enumerate() {
            let (row, lower) = (&gram[i], factor[k][k..].iter_mut().zip(&active[k..]));
            lower.for_each(|(entry, &other)| *entry = row[other]);
        }
        interrupt::poll(active.len().saturating_pow(3) / 8)?;
        let is_definite = cholesky::factorise(factor)?;
        if !(is_definite && (0..active.len()).all(|k| factor[k][k].powi(2) >= CLEAR_PIVOT)) {
            return Ok(false);
        }
        y.clear();
        y.extend(active.iter().map(|&i| at_start[i] - limit_at(limits[i], signs[i])));
        cholesky::solve(factor, y);
        values.copy_from_slice(at_start);
        gram.vectors().subtract(active.len(), |k| (active[k], y[k]), values);
        Ok(true)
    }

    /// Adds the violated rows to W, and drops the inequalities whose multipliers have the wrong
    /// sign. Returns the number of changes.
    fn exchange(&mut self, limits: &[[f64; 2]]) -> usize {
        let noise = UNIT_ROUNDING * self.y.iter().map(|y| y.abs()).sum::<f64>();
        let mut changes = 0;
        for ((sign, &limits), &value) in self.signs.iter_mut().zip(limits).zip(&self.values[1]) {
            if (*sign == 0.0) & (beyond(value, limits) > noise) {
                *sign = if value > limits[1] { 1.0 } else { -1.0 };
                changes += 1;
            }
        }
        for (&i, y) in self.active.iter().zip(&self.y) {
            if self.signs[i] * y < 0.0 && limits[i][0] < limits[i][1] {
                self.signs[i] = 0.0;
                changes += 1;
            }
        }
        changes
    }

    /// Moves u from u₀ to the answer, with one step of iterative refinement. Lists W and its
    /// multipliers in `set`, whose factorisation is then out of date.
    pub fn finish(
        &mut self,
        normals: &Panel,
        limits: &[[f64; 2]],
        u: &mut [f64],
        set: &mut WorkingSet,
    ) {
        let Self { signs, active, factor, y, correction, .. } = self;
        let normals = normals.vectors();
        normals.subtract(active.len(), |k| (active[k], y[k]), u);
        correction.resize(active.len(), 0.0);
        normals.dots(|k| active[k], u, correction);
        for (excess, &i) in correction.iter_mut().zip(&*active) {
            *excess -= limit_at(limits[i], signs[i]);
        }
        cholesky::solve(factor, correction);
        normals.subtract(active.len(), |k| (active[k], correction[k]), u);
        set.active.clear();
        set.multipliers.clear();
        for ((&row, y), correction) in active.iter().zip(&*y).zip(&*correction) {
            let is_equality = limits[row][0] == limits[row][1];
            set.active.push(SignedConstraint { row, sign: signs[row], is_equality });
            set.multipliers.push(signs[row] * (y + correction));
        }
    }
}
