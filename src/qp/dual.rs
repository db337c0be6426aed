//! The dual active-set method for the point u nearest to a given one within dense unit rows. It can
//! go on from its last active set.

use super::working_set::{Active, Entering, Entry, WorkingSet};
use crate::linalg::{EPS, Panel, vector};
use crate::runtime::interrupt;
use crate::status::Budget;
use crate::{Result, Status};

/// The entries of the rows from which one scan of them all should serve several steps.
const LARGE: usize = 1 << 11;
/// The share of the worst violation that those steps must have.
const LISTED: f64 = 0.4;

#[inline]
fn beyond(value: f64, [lower, upper]: [f64; 2]) -> f64 {
    if value - upper > lower - value { value - upper } else { lower - value }
}

/// The rows as vectors, and their bounds, which each may miss by its `give`.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a> {
    pub normals: &'a Panel,
    /// The same matrix by columns.
    pub transposed: &'a Panel,
    /// The rounding of each normal, in units of ε.
    pub roundings: &'a [f64],
    pub bounds: &'a [[f64; 2]],
    pub give: &'a [f64],
}

struct Violated<'a> {
    side: Active,
    violation: f64,
    rows: Rows<'a>,
    noise: f64,
}

impl Entering for Violated<'_> {
    fn side(&self) -> Active {
        self.side
    }

    fn write(&self, column: &mut [f64]) {
        let normal = &self.rows.normals[self.side.row];
        column.iter_mut().zip(normal).for_each(|(out, entry)| *out = self.side.sign * entry);
    }

    fn violation(&self, _: &[f64], gained: f64) -> f64 {
        self.violation - gained
    }

    fn rounding(&self, set: &WorkingSet) -> f64 {
        let terms = set.active.iter().zip(&set.combination);
        terms.fold(self.rows.roundings[self.side.row], |sum, (active, share)| {
            sum + share.abs() * self.rows.roundings[active.row]
        })
    }

    fn is_implied(&self, set: &WorkingSet, violation: f64) -> bool {
        let terms = set.active.iter().zip(&set.combination);
        let rounding = terms.map(|(active, share)| 8.0 * share.abs() * self.rows.give[active.row]);
        violation <= rounding.sum::<f64>() + self.rounding(set) * self.noise
    }
}

#[derive(Default)]
pub(super) struct Dual {
    /// After `Infeasible`, its last active row is the `combination` of the others.
    pub set: WorkingSet,
    values: Panel,
    shortlist: Vec<usize>,
    worth_listing: f64,
}

impl Dual {
    pub fn reset(&mut self, n: usize, rows: usize) -> Result<()> {
        self.values.reshape(rows, 1)?;
        self.set.reset(n, rows)
    }

    /// `u` is padded, and is the minimiser of the Lagrangian at the present multipliers.
    pub fn solve(&mut self, rows: Rows<'_>, u: &mut [f64], budget: &mut Budget) -> Result<Status> {
        self.shortlist.clear();
        self.return_to_face(rows, u);
        self.set.reopen();
        let noise = 4.0 * EPS * vector::norm(u);
        while let Some(entering) = self.most_violated(rows, u, noise) {
            if !budget.spend() {
                return Ok(Status::MaxIter);
            }
            interrupt::poll(4 * rows.normals.values().len())?;
            if self.set.enter(&entering, u, rows.normals.rows())? == Entry::Contradicted {
                self.set.active.push(entering.side);
                return Ok(Status::Infeasible);
            }
        }
        Ok(Status::Converged)
    }

    /// Meets the active rows again, dropping those whose multipliers run out on the way.
    fn return_to_face(&mut self, rows: Rows<'_>, u: &mut [f64]) {
        let set = &mut self.set;
        while !set.active.is_empty() {
            let along = &mut self.values[0][..set.active.len()];
            for (entry, side) in along.iter_mut().zip(&set.active) {
                *entry =
                    side.sign * (side.bound(rows.bounds) - vector::dot(&rows.normals[side.row], u));
            }
            set.qr.solve_transpose(along);
            along.clone_into(&mut set.combination);
            set.qr.solve(&mut set.combination);
            let blocker = set.first_to_leave(0.0).filter(|&(_, step)| step < 1.0);
            let step = blocker.map_or(1.0, |(_, step)| step);
            (0..along.len()).for_each(|k| vector::axpy(step * along[k], set.qr.direction(k), u));
            vector::axpy(-step, &set.combination, &mut set.multipliers);
            let Some((position, _)) = blocker else { return };
            set.drop_row(position);
        }
    }

    fn most_violated<'a>(&mut self, rows: Rows<'a>, u: &[f64], noise: f64) -> Option<Violated<'a>> {
        let (row, beyond) =
            self.best_of_shortlist(rows, u).or_else(|| self.scan(rows, u, noise))?;
        let [lower, upper] = rows.bounds[row];
        let is_above = lower == f64::NEG_INFINITY
            || (upper < f64::INFINITY
                && vector::dot(&rows.normals[row], u) > lower.midpoint(upper));
        let side =
            Active { row, sign: if is_above { 1.0 } else { -1.0 }, is_equality: lower == upper };
        Some(Violated { side, violation: beyond + rows.give[row], rows, noise })
    }

    /// The worst of the rows that the last scan listed, and how far it is beyond its give.
    fn best_of_shortlist(&mut self, rows: Rows<'_>, u: &[f64]) -> Option<(usize, f64)> {
        let Self { shortlist, set, values, .. } = self;
        if shortlist.is_empty() {
            return None;
        }
        let values = &mut values[0][..shortlist.len()];
        rows.normals.vectors().dots(|k| shortlist[k], u, values);
        let mut worst = self.worth_listing;
        let mut found = None;
        let mut kept = 0;
        for k in 0..shortlist.len() {
            let row = shortlist[k];
            let beyond = beyond(values[k], rows.bounds[row]) - rows.give[row] + set.closed[row];
            shortlist[kept] = row;
            kept += usize::from(beyond > 0.0);
            if beyond > worst {
                worst = beyond;
                found = Some(row);
            }
        }
        shortlist.truncate(kept);
        found.map(|row| (row, worst))
    }

    fn scan(&mut self, rows: Rows<'_>, u: &[f64], noise: f64) -> Option<(usize, f64)> {
        let values = &mut self.values[0];
        values.fill(0.0);
        rows.transposed.vectors().subtract(rows.transposed.columns(), |j| (j, -u[j]), values);
        for ((value, &bounds), (&give, &closed)) in
            values.iter_mut().zip(rows.bounds).zip(rows.give.iter().zip(&self.set.closed))
        {
            *value = beyond(*value, bounds) - give + closed;
        }
        let mut worst = noise;
        let mut found = None;
        for (row, &beyond) in values[..rows.bounds.len()].iter().enumerate() {
            if beyond > worst {
                worst = beyond;
                found = Some(row);
            }
        }
        self.shortlist.clear();
        if rows.normals.values().len() > LARGE {
            self.worth_listing = (LISTED * worst).max(noise);
            self.shortlist
                .extend((0..rows.bounds.len()).filter(|&row| values[row] > self.worth_listing));
        }
        found.map(|row| (row, worst))
    }
}
