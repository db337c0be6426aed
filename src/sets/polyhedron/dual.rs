//! The dual active-set method on the rows as given, for points whose entries differ hugely in size.
//!
//! It moves the point itself, a row at a time. So a huge entry that a bound takes away leaves no
//! rounding in the others, and each row is judged by its own terms.

use crate::linalg::{EPS, scaling, vector};
use crate::qp::working_set::{Active, Entering, Entry, WorkingSet};
use crate::runtime::{interrupt, memory};
use crate::{Result, SparseMatrix, Status};

/// The share by which rows that depend on each other may disagree.
pub(super) const CONSISTENT: f64 = 1e-10;
/// The rounding of a row's value, as a share of its terms.
const ROUNDING: f64 = 16.0 * EPS;
/// The factor by which a point must exceed its projection to be pulled in, and by which it then is.
const FAR: f64 = 1e4;
/// Each pass that restores the active rows gains the whole precision.
const MOST_RESTORATIONS: usize = 40;

/// sign·row·x ≤ sign·bound.
struct Side<'a> {
    side: Active,
    rows: &'a SparseMatrix,
    bounds: &'a [[f64; 2]],
}

impl Side<'_> {
    /// The violation, and the size of its terms.
    fn measure(&self, x: &[f64]) -> (f64, f64) {
        let bound = self.side.bound(self.bounds);
        let terms = self.rows.row_entries(self.side.row).map(|(j, value)| value * x[j]);
        let (height, size) =
            terms.fold((0.0, 0.0), |(sum, size), term| (sum + term, size + term.abs()));
        (self.side.sign * (height - bound), size + bound.abs())
    }
}

impl Entering for Side<'_> {
    fn side(&self) -> Active {
        self.side
    }

    fn write(&self, column: &mut [f64]) {
        column.fill(0.0);
        self.rows
            .row_entries(self.side.row)
            .for_each(|(j, value)| column[j] = self.side.sign * value);
    }

    fn violation(&self, x: &[f64], _: f64) -> f64 {
        self.measure(x).0
    }

    /// By the bounds alone, since x may be huge.
    fn is_implied(&self, set: &WorkingSet, _: f64) -> bool {
        let weight = vector::norm_l1(&set.combination);
        let own = self.side.bound(self.bounds);
        let mut excess = -self.side.sign * own;
        let mut slack = CONSISTENT * own.abs();
        for (active, share) in set.active.iter().zip(&set.combination) {
            let bound = active.bound(self.bounds);
            excess += share * active.sign * bound;
            slack +=
                bound.abs() * (CONSISTENT * share.abs()).max((ROUNDING * weight).min(share.abs()));
        }
        excess <= slack
    }
}

#[derive(Default)]
pub(super) struct Dual(WorkingSet);

impl Dual {
    /// `rows` have unit norm. Huge multipliers drown the small ones, but moving x along their rows
    /// changes no answer; so most of them is taken out of x, and the solve repeated.
    pub fn project(
        &mut self,
        rows: &SparseMatrix,
        bounds: &[[f64; 2]],
        x: &mut [f64],
    ) -> Result<Status> {
        let largest = |v: &[f64]| scaling::largest(v).unwrap_or(f64::INFINITY);
        let mut given = memory::collect(x.iter().copied())?;
        loop {
            let status = self.solve(rows, bounds, x)?;
            let before = largest(&given);
            if !status.converged() || before <= FAR * largest(x) || largest(x) == 0.0 {
                return Ok(status);
            }
            let huge = largest(&self.0.multipliers) / FAR;
            for (side, &multiplier) in
                self.0.active.iter().zip(&self.0.multipliers).filter(|(_, m)| m.abs() >= huge)
            {
                let step = side.sign * multiplier * (1.0 - FAR.recip());
                rows.row_entries(side.row).for_each(|(j, value)| given[j] -= step * value);
            }
            // Shrinking tenfold or more, the loop ends within the range of f64.
            if largest(&given) > 0.1 * before {
                return Ok(status);
            }
            x.copy_from_slice(&given);
        }
    }

    fn solve(&mut self, rows: &SparseMatrix, bounds: &[[f64; 2]], x: &mut [f64]) -> Result<Status> {
        self.0.reset(x.len(), bounds.len())?;
        for _ in 0..100 + 10 * (bounds.len() + x.len()) {
            interrupt::poll(4 * rows.nnz() + 8 * x.len() * self.0.active.len())?;
            let Some(side) = self.most_violated(rows, bounds, x) else {
                return Ok(Status::Converged);
            };
            if self.0.enter(&side, x, x.len())? == Entry::Contradicted {
                return Ok(Status::Infeasible);
            }
            self.restore(rows, bounds, x);
        }
        Ok(Status::MaxIter)
    }

    /// Bounds on single entries come first, because their steps are exact.
    fn most_violated<'a>(
        &self,
        rows: &'a SparseMatrix,
        bounds: &'a [[f64; 2]],
        x: &[f64],
    ) -> Option<Side<'a>> {
        let open = (0..bounds.len()).filter(|&row| self.0.closed[row] == 0.0);
        let sides = open.flat_map(|row| {
            [-1.0, 1.0].map(|sign| Active {
                row,
                sign,
                is_equality: bounds[row][0] == bounds[row][1],
            })
        });
        let violated = sides.filter(|side| side.bound(bounds).is_finite()).filter_map(|side| {
            let is_single = rows.row(side.row).0.len() == 1;
            let side = Side { side, rows, bounds };
            let (violation, terms) = side.measure(x);
            (violation > ROUNDING * terms).then_some((is_single, violation, side))
        });
        violated.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|best| best.2)
    }

    /// Takes the rounding of a long step back out of the active rows.
    fn restore(&mut self, rows: &SparseMatrix, bounds: &[[f64; 2]], x: &mut [f64]) {
        let set = &mut self.0;
        if set.active.len() == x.len() && set.active.iter().all(|side| side.bound(bounds) == 0.0) {
            return x.fill(0.0);
        }
        let mut last = f64::INFINITY;
        for _ in 0..MOST_RESTORATIONS {
            set.combination.clear();
            set.combination.extend(set.active.iter().map(|&side| {
                let (violation, terms) = Side { side, rows, bounds }.measure(x);
                if violation.abs() > ROUNDING * terms { violation } else { 0.0 }
            }));
            let error = vector::norm_l1(&set.combination);
            if error == 0.0 || error > 0.5 * last {
                return;
            }
            last = error;
            set.qr.solve_transpose(&mut set.combination);
            for (j, x) in x.iter_mut().enumerate() {
                let steps = set.combination.iter().enumerate();
                let moved = *x - steps.map(|(k, step)| step * set.qr.direction(k)[j]).sum::<f64>();
                // An entry that belongs at zero would otherwise shrink for ever.
                *x = if moved.abs() <= CONSISTENT * x.abs() { 0.0 } else { moved };
            }
            set.qr.solve(&mut set.combination);
            vector::axpy(1.0, &set.combination, &mut set.multipliers);
        }
    }
}
