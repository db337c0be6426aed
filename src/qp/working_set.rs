//! The step of Goldfarb and Idnani's dual active-set method (Math. Program. 27, 1983) that brings a
//! violated row in, for the point nearest to a given one. Its callers choose the row.

use crate::Result;
use crate::linalg::{EPS, ThinQr, vector};

/// A row at one of its bounds; the factors hold sign·row.
#[derive(Clone, Copy)]
pub struct Active {
    pub row: usize,
    pub sign: f64,
    pub is_equality: bool,
}

impl Active {
    /// The one of a row's two bounds that it is at.
    #[inline]
    pub fn bound(self, bounds: &[[f64; 2]]) -> f64 {
        bounds[self.row][usize::from(self.sign > 0.0)]
    }
}

/// A violated row of unit norm.
pub trait Entering {
    fn side(&self) -> Active;

    /// Writes all of sign·row.
    fn write(&self, column: &mut [f64]);

    /// The violation at x, where the steps so far have removed `gained` of it.
    fn violation(&self, x: &[f64], gained: f64) -> f64;

    /// The rounding of the row less its `combination` of the active ones, in units of ε.
    fn rounding(&self, set: &WorkingSet) -> f64 {
        1.0 + vector::norm_l1(&set.combination)
    }

    /// Whether the active rows keep it but for rounding, given that it is their `combination`.
    fn is_implied(&self, set: &WorkingSet, violation: f64) -> bool;
}

#[derive(PartialEq)]
pub enum Entry {
    Made,
    Implied,
    Contradicted,
}

#[derive(Default)]
pub struct WorkingSet {
    pub qr: ThinQr,
    pub active: Vec<Active>,
    /// Those of the signed rows.
    pub multipliers: Vec<f64>,
    /// The part of the entering row that the active ones span, as a combination of them.
    pub combination: Vec<f64>,
    /// Minus infinity for a row that is active, or implied by those that are; otherwise zero.
    pub closed: Vec<f64>,
}

impl WorkingSet {
    pub fn reset(&mut self, n: usize, rows: usize) -> Result<()> {
        self.active.clear();
        self.multipliers.clear();
        crate::runtime::memory::refill(&mut self.closed, rows, 0.0)?;
        self.qr.reset(n)
    }

    /// Raises the row's multiplier until it holds, dropping the rows whose multipliers run out.
    /// x has n entries, and perhaps padding.
    #[inline]
    pub fn enter(&mut self, entering: &impl Entering, x: &mut [f64], n: usize) -> Result<Entry> {
        let side = entering.side();
        let mut own = 0.0;
        let mut gained = 0.0;
        loop {
            let distance = self.qr.stage(|column| entering.write(column))?;
            self.qr.staged_coordinates().clone_into(&mut self.combination);
            self.qr.solve(&mut self.combination);
            let weight = entering.rounding(self);
            let independent = self.qr.rank() < n && distance > 64.0 * EPS * weight;
            let violation = entering.violation(x, gained).max(0.0);
            let full = if independent { violation / (distance * distance) } else { f64::INFINITY };
            let blocker = self.first_to_leave(16.0 * EPS * weight).filter(|&(_, step)| step < full);
            let step = blocker.map_or(full, |(_, step)| step);
            let may_be_skipped = !independent && (own == 0.0 || !step.is_finite());
            if may_be_skipped && entering.is_implied(self, violation) {
                self.closed[side.row] = f64::NEG_INFINITY;
                return Ok(Entry::Implied);
            }
            if !step.is_finite() {
                return Ok(Entry::Contradicted);
            }
            if independent {
                vector::axpy(-step * distance, &self.qr.direction(self.qr.rank())[..x.len()], x);
                gained += step * distance * distance;
            }
            vector::axpy(-step, &self.combination, &mut self.multipliers);
            own += step;
            let Some((position, _)) = blocker else {
                self.qr.commit();
                self.active.push(side);
                self.multipliers.push(own);
                self.closed[side.row] = f64::NEG_INFINITY;
                return Ok(Entry::Made);
            };
            self.drop_row(position);
        }
    }

    /// The active inequality whose multiplier reaches zero first, and the step at which it does.
    #[inline]
    pub fn first_to_leave(&self, noise: f64) -> Option<(usize, f64)> {
        let falling = (0..self.active.len())
            .filter(|&k| self.combination[k] > noise && !self.active[k].is_equality);
        falling
            .map(|k| (k, self.multipliers[k].max(0.0) / self.combination[k]))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub fn drop_row(&mut self, position: usize) {
        self.qr.remove(position, &mut []);
        self.active.remove(position);
        self.multipliers.remove(position);
        self.reopen();
    }

    /// Forgets which rows were implied.
    pub fn reopen(&mut self) {
        self.closed.fill(0.0);
        self.active.iter().for_each(|active| self.closed[active.row] = f64::NEG_INFINITY);
    }
}
