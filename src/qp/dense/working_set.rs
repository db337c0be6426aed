//! The step of Goldfarb and Idnani's dual active-set method (Math. Program. 27, 1983) that brings a
//! violated constraint in, for the point u nearest to a given one.

use crate::Result;
use crate::linalg::{Panel, ThinQr, vector};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::runtime::memory;

/// A constraint at one of its limits; the factors hold sign·normal.
#[derive(Clone, Copy)]
pub struct Side {
    pub row: usize,
    pub sign: f64,
    pub is_equality: bool,
}

impl Side {
    /// The one of these two limits that it is at.
    #[inline]
    pub fn limit(self, limits: [f64; 2]) -> f64 {
        limits[usize::from(self.sign > 0.0)]
    }
}

/// The unit normals of the constraints. Those beyond the stored ones are the coordinate axes.
#[derive(Clone, Copy)]
pub struct Normals<'a> {
    pub by_row: &'a Panel,
    pub by_column: &'a Panel,
    /// The rounding error of each stored normal, in units of ε; empty if it is one for all.
    pub roundings: &'a [f64],
}

impl Normals<'_> {
    #[inline]
    pub fn dot(&self, row: usize, u: &[f64]) -> f64 {
        match row.checked_sub(self.by_row.columns()) {
            None => vector::dot(&self.by_row[row], u),
            Some(axis) => u[axis],
        }
    }

    /// column ← sign·normal.
    #[inline]
    fn write(&self, Side { row, sign, .. }: Side, column: &mut [f64]) {
        match row.checked_sub(self.by_row.columns()) {
            None => column
                .iter_mut()
                .zip(&self.by_row[row])
                .for_each(|(out, entry)| *out = sign * entry),
            Some(axis) => {
                column.fill(0.0);
                column[axis] = sign;
            }
        }
    }

    #[inline]
    fn rounding(&self, row: usize) -> f64 {
        self.roundings.get(row).copied().unwrap_or(1.0)
    }
}

/// A constraint that is to enter.
pub struct Violated<'a> {
    pub side: Side,
    pub violation: f64,
    /// The violation that rounding explains: for each constraint, and for all through that of u.
    pub allowed: &'a [f64],
    pub noise: f64,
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
    pub active: Vec<Side>,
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
        memory::refill(&mut self.closed, rows, 0.0)?;
        self.qr.reset(n)
    }

    pub fn copy_from(&mut self, other: &Self, rows: usize) -> Result<()> {
        self.active.clone_from(&other.active);
        self.multipliers.clone_from(&other.multipliers);
        memory::resize(&mut self.closed, rows, 0.0)?;
        self.qr.copy_from(&other.qr)
    }

    /// Orthogonalises a normal against the active ones, and sets the `combination`. Returns its
    /// distance from their span, if that is more than rounding, and that rounding in units of ε.
    #[inline]
    fn stage(&mut self, normals: Normals<'_>, side: Side) -> Result<(Option<f64>, f64)> {
        let distance = self.qr.stage(|column| normals.write(side, column))?;
        self.qr.staged_coordinates().clone_into(&mut self.combination);
        self.qr.solve(&mut self.combination);
        let terms = self.active.iter().zip(&self.combination);
        let rounding = terms.fold(normals.rounding(side.row), |sum, (active, share)| {
            sum + share.abs() * normals.rounding(active.row)
        });
        let has_room = self.qr.rank() < normals.by_row.rows();
        Ok(((has_room && distance > ROUNDING * rounding).then_some(distance), rounding))
    }

    fn commit(&mut self, side: Side, multiplier: f64) {
        self.qr.commit();
        self.active.push(side);
        self.multipliers.push(multiplier);
        self.closed[side.row] = f64::NEG_INFINITY;
    }

    /// Makes an equality active with a multiplier of zero, unless it depends on the others.
    pub fn add_equality(&mut self, normals: Normals<'_>, row: usize) -> Result<()> {
        let side = Side { row, sign: 1.0, is_equality: true };
        self.stage(normals, side)?.0.inspect(|_| self.commit(side, 0.0));
        Ok(())
    }

    /// Raises the constraint's multiplier until it holds, dropping the constraints whose
    /// multipliers run out.
    #[inline]
    pub fn enter(
        &mut self,
        normals: Normals<'_>,
        entering: &Violated<'_>,
        u: &mut [f64],
    ) -> Result<Entry> {
        let side = entering.side;
        let mut own = 0.0;
        let mut violation = entering.violation;
        loop {
            let (distance, rounding) = self.stage(normals, side)?;
            let full = distance.map_or(f64::INFINITY, |distance| violation / (distance * distance));
            let blocker =
                self.first_to_leave(16.0 * EPS * rounding).filter(|&(_, step)| step < full);
            let step = blocker.map_or(full, |(_, step)| step);
            if distance.is_none() && (own == 0.0 || !step.is_finite()) {
                let terms = self.active.iter().zip(&self.combination);
                let inherited =
                    terms.map(|(active, share)| share.abs() * entering.allowed[active.row]);
                // While a constraint can leave, only a violation within its own rounding is let pass.
                let explained = match blocker {
                    Some(_) => entering.allowed[side.row] + entering.noise,
                    None => inherited.sum::<f64>() + rounding * entering.noise,
                };
                if violation <= 8.0 * explained {
                    self.closed[side.row] = f64::NEG_INFINITY;
                    return Ok(Entry::Implied);
                }
            }
            if !step.is_finite() {
                return Ok(Entry::Contradicted);
            }
            if let Some(distance) = distance {
                vector::axpy(-step * distance, self.qr.direction(self.qr.rank()), u);
                violation = (violation - step * distance * distance).max(0.0);
            }
            vector::axpy(-step, &self.combination, &mut self.multipliers);
            own += step;
            let Some((position, _)) = blocker else {
                self.commit(side, own);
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
