//! The dual active-set method of Goldfarb and Idnani (1983), on the rows as given.
//!
//! It moves the point itself, a row at a time. So a huge entry that a bound takes away leaves no
//! rounding in the others, and each row is judged by its own terms.

use crate::linalg::{EPS, ThinQr, scaling, vector};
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
#[derive(Clone, Copy)]
struct Side {
    row: usize,
    sign: f64,
    bound: f64,
    is_equality: bool,
}

impl Side {
    /// The violation, and the size of its terms.
    fn measure(&self, rows: &SparseMatrix, x: &[f64]) -> (f64, f64) {
        let terms = rows.row_entries(self.row).map(|(j, value)| value * x[j]);
        let (height, size) =
            terms.fold((0.0, 0.0), |(sum, size), term| (sum + term, size + term.abs()));
        (self.sign * (height - self.bound), size + self.bound.abs())
    }
}

enum Entry {
    Made,
    /// The active rows already imply it.
    Implied,
    Contradicted,
}

#[derive(Default)]
pub(super) struct Dual {
    qr: ThinQr,
    active: Vec<Side>,
    multipliers: Vec<f64>,
    /// Whether each row is active or implied.
    settled: Vec<bool>,
    combination: Vec<f64>,
}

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
            let huge = largest(&self.multipliers) / FAR;
            for (side, &multiplier) in
                self.active.iter().zip(&self.multipliers).filter(|(_, m)| m.abs() >= huge)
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
        self.qr.reset(x.len())?;
        self.active.clear();
        self.multipliers.clear();
        memory::refill(&mut self.settled, bounds.len(), false)?;
        for _ in 0..100 + 10 * (bounds.len() + x.len()) {
            interrupt::poll(4 * rows.nnz() + 8 * x.len() * self.active.len())?;
            let Some(side) = self.most_violated(rows, bounds, x) else {
                return Ok(Status::Converged);
            };
            match self.enter(side, rows, x)? {
                Entry::Contradicted => return Ok(Status::Infeasible),
                Entry::Made | Entry::Implied => self.settled[side.row] = true,
            }
            self.restore(rows, x);
        }
        Ok(Status::MaxIter)
    }

    /// Bounds on single entries come first, because their steps are exact.
    fn most_violated(&self, rows: &SparseMatrix, bounds: &[[f64; 2]], x: &[f64]) -> Option<Side> {
        let open = bounds.iter().enumerate().filter(|&(row, _)| !self.settled[row]);
        let sides = open.flat_map(|(row, &[lower, upper])| {
            [(-1.0, lower), (1.0, upper)].map(|(sign, bound)| Side {
                row,
                sign,
                bound,
                is_equality: lower == upper,
            })
        });
        let violated = sides.filter(|side| side.bound.is_finite()).filter_map(|side| {
            let (violation, terms) = side.measure(rows, x);
            (violation > ROUNDING * terms)
                .then(|| (rows.row(side.row).0.len() == 1, violation, side))
        });
        violated.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|best| best.2)
    }

    /// Raises the side's multiplier until it holds, dropping the rows whose multipliers run out.
    fn enter(&mut self, side: Side, rows: &SparseMatrix, x: &mut [f64]) -> Result<Entry> {
        let mut own = 0.0;
        loop {
            let distance = self.qr.stage(|column| {
                column.fill(0.0);
                rows.row_entries(side.row).for_each(|(j, value)| column[j] = side.sign * value);
            })?;
            let independent = self.qr.rank() < x.len()
                && self.qr.staged_is_independent(64.0 * EPS, &mut self.combination);
            self.qr.staged_coordinates().clone_into(&mut self.combination);
            self.qr.solve(&mut self.combination);
            if !independent && own == 0.0 && self.implies(side) {
                return Ok(Entry::Implied);
            }
            let violation = side.measure(rows, x).0.max(0.0);
            let full = if independent { violation / distance / distance } else { f64::INFINITY };
            let blocker = self.first_to_leave().filter(|&(_, step)| step < full);
            let step = blocker.map_or(full, |(_, step)| step);
            if !step.is_finite() {
                return Ok(if self.implies(side) { Entry::Implied } else { Entry::Contradicted });
            }
            if independent {
                vector::axpy(-step * distance, &self.qr.direction(self.qr.rank())[..x.len()], x);
            }
            vector::axpy(-step, &self.combination, &mut self.multipliers);
            own += step;
            let Some((position, _)) = blocker else {
                self.qr.commit();
                self.active.push(side);
                self.multipliers.push(own);
                return Ok(Entry::Made);
            };
            self.drop_row(position);
        }
    }

    /// Whether the active bounds, in the combination that makes the side's row, keep it.
    fn implies(&self, side: Side) -> bool {
        let weight = vector::norm_l1(&self.combination);
        let mut excess = -side.sign * side.bound;
        let mut slack = CONSISTENT * side.bound.abs();
        for (active, share) in self.active.iter().zip(&self.combination) {
            excess += share * active.sign * active.bound;
            slack += active.bound.abs()
                * (CONSISTENT * share.abs()).max((ROUNDING * weight).min(share.abs()));
        }
        excess <= slack
    }

    /// The active inequality whose multiplier reaches zero first, and the step at which it does.
    fn first_to_leave(&self) -> Option<(usize, f64)> {
        let noise = ROUNDING * vector::norm_l1(&self.combination);
        let falling = (0..self.active.len())
            .filter(|&k| !self.active[k].is_equality && self.combination[k] > noise);
        falling
            .map(|k| (k, self.multipliers[k].max(0.0) / self.combination[k]))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }

    fn drop_row(&mut self, position: usize) {
        self.qr.remove(position, &mut []);
        self.active.remove(position);
        self.multipliers.remove(position);
        self.settled.fill(false);
        self.active.iter().for_each(|side| self.settled[side.row] = true);
    }

    /// Takes the rounding of a long step back out of the active rows.
    fn restore(&mut self, rows: &SparseMatrix, x: &mut [f64]) {
        if self.active.len() == x.len() && self.active.iter().all(|side| side.bound == 0.0) {
            return x.fill(0.0);
        }
        let mut last = f64::INFINITY;
        for _ in 0..MOST_RESTORATIONS {
            self.combination.clear();
            self.combination.extend(self.active.iter().map(|side| {
                let (violation, terms) = side.measure(rows, x);
                if violation.abs() > ROUNDING * terms { violation } else { 0.0 }
            }));
            let error = vector::norm_l1(&self.combination);
            if error == 0.0 || error > 0.5 * last {
                return;
            }
            last = error;
            self.qr.solve_transpose(&mut self.combination);
            for (j, x) in x.iter_mut().enumerate() {
                let steps = self.combination.iter().enumerate();
                let moved = *x - steps.map(|(k, step)| step * self.qr.direction(k)[j]).sum::<f64>();
                // An entry that belongs at zero would otherwise shrink for ever.
                *x = if moved.abs() <= CONSISTENT * x.abs() { 0.0 } else { moved };
            }
            self.qr.solve(&mut self.combination);
            vector::axpy(1.0, &self.combination, &mut self.multipliers);
        }
    }
}
