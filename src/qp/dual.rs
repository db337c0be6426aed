//! Goldfarb and Idnani's dual active-set method (Math. Program. 27, 1983), for the point u nearest
//! to a given one within dense unit rows. It can go on from its last active set.

use crate::linalg::{EPS, Panel, ThinQr, vector};
use crate::runtime::{interrupt, memory};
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

/// A row at one of its bounds; the factors hold sign·row.
#[derive(Clone, Copy)]
pub(super) struct Active {
    pub row: usize,
    pub sign: f64,
    is_equality: bool,
}

/// The rows as vectors, and their bounds, which each may miss by its `give`.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a> {
    pub normals: &'a Panel,
    /// The same matrix by columns.
    pub transposed: &'a Panel,
    pub bounds: &'a [[f64; 2]],
    pub give: &'a [f64],
}

#[derive(Default)]
pub(super) struct Dual {
    pub qr: ThinQr,
    pub active: Vec<Active>,
    /// Those of the signed rows.
    pub multipliers: Vec<f64>,
    /// After `Infeasible`, the last active row is this combination of the others.
    pub combination: Vec<f64>,
    /// Minus infinity for a row that is active, or implied by those that are; otherwise zero.
    closed: Vec<f64>,
    values: Panel,
    shortlist: Vec<usize>,
    worth_listing: f64,
}

impl Dual {
    pub fn reset(&mut self, n: usize, rows: usize) -> Result<()> {
        self.active.clear();
        self.multipliers.clear();
        self.values.reshape(rows, 1)?;
        memory::resize(&mut self.closed, rows, 0.0)?;
        self.qr.reset(n)
    }

    /// `u` is padded, and is the minimiser of the Lagrangian at the present multipliers.
    pub fn solve(&mut self, rows: Rows<'_>, u: &mut [f64], budget: &mut Budget) -> Result<Status> {
        self.shortlist.clear();
        self.return_to_face(rows, u);
        self.mark_active();
        let noise = 4.0 * EPS * vector::norm(u);
        while let Some((entering, violation)) = self.most_violated(rows, u, noise) {
            if !budget.spend() {
                return Ok(Status::MaxIter);
            }
            interrupt::poll(4 * rows.normals.values().len())?;
            if !self.enter(entering, violation, rows, u, noise)? {
                return Ok(Status::Infeasible);
            }
        }
        Ok(Status::Converged)
    }

    fn mark_active(&mut self) {
        self.closed.fill(0.0);
        self.active.iter().for_each(|active| self.closed[active.row] = f64::NEG_INFINITY);
    }

    /// Meets the active rows again, dropping those whose multipliers run out on the way.
    fn return_to_face(&mut self, rows: Rows<'_>, u: &mut [f64]) {
        while !self.active.is_empty() {
            let misses = self.active.iter().map(|&Active { row, sign, .. }| {
                sign * (vector::dot(&rows.normals[row], u)
                    - rows.bounds[row][usize::from(sign > 0.0)])
            });
            let along = &mut self.values[0][..self.active.len()];
            along.iter_mut().zip(misses).for_each(|(entry, miss)| *entry = -miss);
            self.qr.solve_transpose(along);
            along.clone_into(&mut self.combination);
            self.qr.solve(&mut self.combination);
            let blocker = self.first_to_leave(0.0).filter(|&(_, step)| step < 1.0);
            let step = blocker.map_or(1.0, |(_, step)| step);
            (0..self.active.len())
                .for_each(|k| vector::axpy(step * self.values[0][k], self.qr.direction(k), u));
            vector::axpy(-step, &self.combination, &mut self.multipliers);
            let Some((position, _)) = blocker else { return };
            self.drop_row(position);
        }
    }

    fn most_violated(&mut self, rows: Rows<'_>, u: &[f64], noise: f64) -> Option<(Active, f64)> {
        let (row, beyond) =
            self.best_of_shortlist(rows, u).or_else(|| self.scan(rows, u, noise))?;
        let [lower, upper] = rows.bounds[row];
        let is_above =
            vector::dot(&rows.normals[row], u) > lower.max(f64::MIN).midpoint(upper.min(f64::MAX));
        let sign = if is_above { 1.0 } else { -1.0 };
        Some((Active { row, sign, is_equality: lower == upper }, beyond + rows.give[row]))
    }

    /// The worst of the rows that the last scan listed, and how far it is beyond its give.
    fn best_of_shortlist(&mut self, rows: Rows<'_>, u: &[f64]) -> Option<(usize, f64)> {
        let Self { shortlist, closed, values, .. } = self;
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
            let beyond = beyond(values[k], rows.bounds[row]) - rows.give[row] + closed[row];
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
            values.iter_mut().zip(rows.bounds).zip(rows.give.iter().zip(&self.closed))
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

    /// Raises the row's multiplier until it holds. False if nothing can make it hold.
    fn enter(
        &mut self,
        entering: Active,
        mut violation: f64,
        rows: Rows<'_>,
        u: &mut [f64],
        noise: f64,
    ) -> Result<bool> {
        let mut own = 0.0;
        loop {
            let normal = &rows.normals[entering.row];
            let distance = self.qr.stage(|column| {
                column.iter_mut().zip(normal).for_each(|(out, entry)| *out = entering.sign * entry)
            })?;
            self.qr.staged_coordinates().clone_into(&mut self.combination);
            self.qr.solve(&mut self.combination);
            let weight = 1.0 + vector::norm_l1(&self.combination);
            let independent =
                self.qr.rank() < rows.normals.rows() && distance > 64.0 * EPS * weight;
            let is_implied =
                !independent && violation <= self.rounding_of_combination(rows) + weight * noise;
            let full =
                if independent { violation.max(0.0) / distance / distance } else { f64::INFINITY };
            let blocker = self.first_to_leave(16.0 * EPS * weight).filter(|&(_, step)| step < full);
            let step = blocker.map_or(full, |(_, step)| step);
            if is_implied && (own == 0.0 || !step.is_finite()) {
                self.closed[entering.row] = f64::NEG_INFINITY;
                return Ok(true);
            }
            if !step.is_finite() {
                self.active.push(entering);
                return Ok(false);
            }
            if independent {
                vector::axpy(-step * distance, self.qr.direction(self.qr.rank()), u);
                violation -= step * distance * distance;
            }
            vector::axpy(-step, &self.combination, &mut self.multipliers);
            own += step;
            let Some((position, _)) = blocker else {
                self.qr.commit();
                self.active.push(entering);
                self.multipliers.push(own);
                self.closed[entering.row] = f64::NEG_INFINITY;
                return Ok(true);
            };
            self.drop_row(position);
        }
    }

    fn rounding_of_combination(&self, rows: Rows<'_>) -> f64 {
        let terms = self.active.iter().zip(&self.combination);
        terms.map(|(active, share)| 8.0 * share.abs() * rows.give[active.row]).sum()
    }

    /// The active inequality whose multiplier reaches zero first, and the step at which it does.
    fn first_to_leave(&self, noise: f64) -> Option<(usize, f64)> {
        let falling = (0..self.active.len())
            .filter(|&k| self.combination[k] > noise && !self.active[k].is_equality);
        falling
            .map(|k| (k, self.multipliers[k].max(0.0) / self.combination[k]))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }

    fn drop_row(&mut self, position: usize) {
        self.qr.remove(position, &mut []);
        self.active.remove(position);
        self.multipliers.remove(position);
        self.mark_active();
    }
}
