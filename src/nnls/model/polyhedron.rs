//! The linear constraints lower ≤ Cx ≤ upper of `subject_to`, reduced to their simplest form.
//!
//! A row with one entry is a bound on its variable, and a row of n equal entries that is held to
//! one value is a *total* Σxⱼ. Those are *simple*: they join the bounds and the total of each
//! problem, which every method takes. The other rows are *general*.

use super::scales::Scales;
use crate::linalg::scaling::times_power_of_two;
use crate::linalg::vector;
use crate::numerics::tolerances::ROUNDING;
use crate::qp::acceptance::beyond;
use crate::qp::{Bounds, LinearRows};
use crate::runtime::memory;
use crate::{Error, Result, SparseMatrix};

/// The constraints of `subject_to`, in the caller's units.
pub(crate) struct Polyhedron<'a> {
    /// The matrix C.
    pub rows: SparseMatrix,
    /// The lower and the upper limit of each row.
    pub limits: Vec<[f64; 2]>,
    /// The numbers of the general rows.
    pub general: Vec<usize>,
    /// The lower and the upper bound that the rows with one entry give each variable.
    pub ranges: Vec<[f64; 2]>,
    /// The total, unless the call has one of its own.
    pub total: Option<SimpleRow>,
    /// The rows that `ranges` come from, for the lower bounds and for the upper, each with its
    /// variable.
    bound_rows: [Vec<(usize, SimpleRow)>; 2],
    /// Whether the simple rows need explicit bounds, where the call has only x ≥ 0.
    pub needs_bounds: bool,
    /// Whether a general row is an equality, which a fit without it would hardly meet.
    pub has_equality: bool,
    /// Whether a range is empty, or a row of zeros cannot hold.
    pub is_contradictory: bool,
    /// What each row has been divided by since the caller gave it. Its multiplier must undo that.
    pub divisors: &'a [f64],
}

/// A row that limits one variable, or the sum of all.
#[derive(Clone, Copy)]
pub(crate) struct SimpleRow {
    row: usize,
    /// The limit on the variable or the sum.
    pub value: f64,
    /// The reciprocal of the row's entries, as the caller gave them.
    inverse_entry: f64,
}

impl<'a> Polyhedron<'a> {
    /// Checks that the constraints are on n variables, and reduces them. `has_total` says that the
    /// call has a total already.
    pub fn new(given: &'a LinearRows, n: usize, has_total: bool) -> Result<Self> {
        if given.dimension() != n {
            return Err(Error::shape(
                "subject_to",
                format!("has dimension {}, but A has {n} columns", given.dimension()),
            ));
        }
        let (rows, limits) = given.finish()?;
        let Bounds { ranges, sources, mut general, is_contradictory } =
            Bounds::new(&rows, &limits)?;
        let divisors = &given.divisors[..];
        let simple = |(row, entry): (usize, f64), value: f64| SimpleRow {
            row,
            value,
            inverse_entry: (entry * divisors[row]).recip(),
        };
        let on_side = |side: usize| {
            let bounded = (0..n).filter(|&j| ranges[j][side].is_finite());
            memory::collect(bounded.map(|j| (j, simple(sources[j][side], ranges[j][side]))))
        };
        let is_equality = |i: usize| limits[i][0] == limits[i][1];
        let as_total = |&i: &usize| {
            let entries = rows.row(i).1;
            let is_sum = entries.len() == n && entries.iter().all(|&entry| entry == entries[0]);
            let value = limits[i][0] / entries[0] + 0.0;
            (is_sum && is_equality(i) && value.is_finite()).then(|| simple((i, entries[0]), value))
        };
        let total = general.iter().find_map(as_total).filter(|_| !has_total);
        general.retain(|&i| total.is_none_or(|total| total.row != i));
        Ok(Self {
            bound_rows: [on_side(0)?, on_side(1)?],
            needs_bounds: total.is_some_and(|total| total.value < 0.0)
                || ranges.iter().any(|range| range[0] > 0.0 || range[1] < f64::INFINITY),
            has_equality: general.iter().any(|&i| is_equality(i)),
            rows,
            limits,
            general,
            ranges,
            total,
            is_contradictory,
            divisors,
        })
    }

    /// Whether there is a simple row, and so a multiplier that must come from the gradient.
    pub fn has_simple_rows(&self) -> bool {
        self.total.is_some() || self.bound_rows.iter().any(|rows| !rows.is_empty())
    }

    /// Whether x meets every general row to within 64ε|C||x|.
    #[inline]
    pub fn general_rows_hold(&self, x: &[f64]) -> bool {
        self.general.iter().all(|&i| self.row_holds(i, x))
    }

    /// Whether x meets row i to within 64ε times the sum of the magnitudes of its terms.
    pub fn row_holds(&self, i: usize, x: &[f64]) -> bool {
        /// The length from which a full row is worth a call of a SIMD kernel.
        const LONG_ROW: usize = 16;
        let entries = self.rows.row(i).1;
        let is_long = entries.len() == x.len() && x.len() >= LONG_ROW;
        let value = if is_long { vector::dot(entries, x) } else { self.rows.row_dot(i, x) };
        let terms = || self.rows.row_entries(i).map(|(j, entry)| (entry * x[j]).abs()).sum::<f64>();
        let excess = beyond(value, self.limits[i]);
        value.is_finite() && (excess <= 0.0 || excess <= ROUNDING * terms().min(f64::MAX))
    }

    /// Writes the multipliers of the simple rows that are active at x, and leaves the others as they
    /// are. `of_total` is that of Σxⱼ, and `descent(j)` is the negative gradient of the Lagrangian
    /// without the terms of the bounds.
    #[inline]
    pub fn write_simple_multipliers(
        &self,
        x: &[f64],
        descent: impl Fn(usize) -> f64,
        of_total: f64,
        out: &mut [f64],
    ) {
        if let Some(total) = self.total {
            out[total.row] = of_total * total.inverse_entry;
        }
        for (rows, sign) in self.bound_rows.iter().zip([-1.0, 1.0]) {
            for &(j, bound) in rows.iter().filter(|(j, bound)| x[*j] == bound.value) {
                let descent = descent(j);
                if sign * descent > 0.0 {
                    out[bound.row] = descent * bound.inverse_entry;
                }
            }
        }
    }

    /// Calls `visit` with the column and the value of each entry of row i, in the variables of the
    /// methods, which are the coefficients of columns scaled to unit norm.
    #[inline]
    pub fn visit_row(&self, i: usize, scales: &Scales, mut visit: impl FnMut(usize, f64)) {
        let shift = self.shift(i, scales);
        for (j, value) in self.rows.row_entries(i) {
            visit(j, times_power_of_two(value * scales.factors[j], shift - scales.exponents[j]));
        }
    }

    /// The exponent of the power of two that row i is multiplied by, to keep its entries in range.
    fn shift(&self, i: usize, scales: &Scales) -> i32 {
        let least = || self.rows.row_entries(i).map(|(j, _)| scales.exponents[j]).min();
        if scales.rescaled { least().unwrap_or(0) } else { 0 }
    }

    /// The limits of row i in those variables, where b was divided by 2^`exponent`.
    pub fn scaled_limits(&self, i: usize, scales: &Scales, exponent: i32) -> [f64; 2] {
        self.limits[i].map(|limit| times_power_of_two(limit, self.shift(i, scales) - exponent))
    }

    /// Converts the multiplier of row i, for half the scaled objective, to that of the caller's
    /// problem.
    pub fn multiplier(&self, i: usize, value: f64, scales: &Scales, exponent: i32) -> f64 {
        times_power_of_two(2.0 * value, exponent + self.shift(i, scales)) / self.divisors[i]
    }
}
