//! The step of Goldfarb and Idnani's dual active-set method (Math. Program. 27, 1983) that adds a
//! violated constraint, for the problem min ½‖u − u₀‖² with limits on nᵢᵀu for unit normals nᵢ.
//!
//! The columns of N = QR are the active normals, signed to point outward. The method keeps
//! u = u₀ − Nλ, where λₖ ≥ 0 for an inequality and has either sign for an equality. An entering
//! normal is split as n = Nw + d, with d orthogonal to N. Raising its multiplier by t changes u by
//! −t·d and λ by −t·w, and reduces its violation by t‖d‖². If the λₖ of an inequality reaches zero
//! first, that constraint is dropped and the step goes on.
//!
//! Let ρᵢε be the rounding error of normal i. Then that of d is about ρε, where ρ = ρₙ + Σ|wₖ|ρₖ
//! and ρₙ belongs to n. The entering normal is *dependent* if ‖d‖ ≤ 64ρε, or if N is already
//! square.

use crate::Result;
use crate::linalg::{Panel, ThinQr, vector};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::runtime::memory;

/// A constraint at one of its limits. Its column of N is `sign` times its normal.
#[derive(Clone, Copy)]
pub struct SignedConstraint {
    /// The index of its normal in [`Normals`].
    pub row: usize,
    /// 1 at the upper limit, and −1 at the lower.
    pub sign: f64,
    pub is_equality: bool,
}

impl SignedConstraint {
    /// The one of these two limits that it is at.
    #[inline]
    pub fn limit(self, limits: [f64; 2]) -> f64 {
        limits[usize::from(self.sign > 0.0)]
    }
}

/// The unit normals of the constraints. Those beyond the stored ones are the coordinate axes.
#[derive(Clone, Copy)]
pub struct Normals<'a> {
    /// One vector for each stored normal.
    pub by_row: &'a Panel,
    /// The transpose of `by_row`, or empty.
    pub by_column: &'a Panel,
    /// ρᵢ ≥ 1, the rounding error of each stored normal as a multiple of ε. A normal beyond the end
    /// of this slice, which may be empty, has ρᵢ = 1.
    pub roundings: &'a [f64],
}

impl Normals<'_> {
    /// nᵀu for the normal n of this constraint.
    #[inline]
    pub fn dot(&self, row: usize, u: &[f64]) -> f64 {
        match row.checked_sub(self.by_row.columns()) {
            None => vector::dot(&self.by_row[row], u),
            Some(axis) => u[axis],
        }
    }

    /// column ← sign·normal.
    #[inline]
    fn write(&self, SignedConstraint { row, sign, .. }: SignedConstraint, column: &mut [f64]) {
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
    pub side: SignedConstraint,
    /// The distance by which nᵀu is beyond the limit.
    pub violation: f64,
    /// For each constraint i, a bound aᵢ on the absolute rounding error of its violation that comes
    /// from evaluating that constraint.
    pub allowed: &'a [f64],
    /// A bound η on the absolute rounding error of u, and so of every nᵢᵀu.
    pub noise: f64,
}

/// The result of [`WorkingSet::enter`].
#[derive(PartialEq)]
pub enum EntryOutcome {
    /// The constraint is now active.
    Added,
    /// Its normal is dependent, and its violation is small enough to be rounding error, by the test
    /// in `enter`. It stays inactive, and is excluded until a constraint is dropped.
    Implied,
    /// Its normal is dependent, its violation fails that test, and dropping no active inequality
    /// would reduce it.
    Contradicted,
}

/// The active constraints, with their multipliers and the factorisation N = QR.
#[derive(Default)]
pub struct WorkingSet {
    pub qr: ThinQr,
    pub active: Vec<SignedConstraint>,
    /// The multipliers λ, in the order of `active`.
    pub multipliers: Vec<f64>,
    /// The coefficients w for which Nw is nearest to the entering normal.
    pub combination: Vec<f64>,
    /// For each constraint, −∞ if it is active or implied by the active ones, and otherwise zero.
    /// Adding this to the violations keeps such constraints from being chosen.
    pub exclusions: Vec<f64>,
}

impl WorkingSet {
    /// Empties the set, for `rows` constraints on n unknowns.
    pub fn reset(&mut self, n: usize, rows: usize) -> Result<()> {
        self.active.clear();
        self.multipliers.clear();
        memory::refill(&mut self.exclusions, rows, 0.0)?;
        self.qr.reset(n)
    }

    /// Copies another set, for `rows` constraints. [`Self::reset_exclusions`] must follow.
    pub fn copy_from(&mut self, other: &Self, rows: usize) -> Result<()> {
        self.active.clone_from(&other.active);
        self.multipliers.clone_from(&other.multipliers);
        memory::resize(&mut self.exclusions, rows, 0.0)?;
        self.qr.copy_from(&other.qr)
    }

    /// *Stages* a normal: splits it as n = Nw + d, and stores it in `qr` as a next column that is
    /// not yet part of N. Sets `combination` to w. Returns ‖d‖, or `None` if n is dependent, and
    /// ρ = ρₙ + Σ|wₖ|ρₖ.
    #[inline]
    fn stage(
        &mut self,
        normals: Normals<'_>,
        side: SignedConstraint,
    ) -> Result<(Option<f64>, f64)> {
        let distance = self.qr.stage(|column| normals.write(side, column))?;
        self.qr.staged_coordinates().clone_into(&mut self.combination);
        self.qr.solve(&mut self.combination);
        let terms = self.active.iter().zip(&self.combination);
        let rounding = terms.fold(normals.rounding(side.row), |sum, (active, share)| {
            sum + share.abs() * normals.rounding(active.row)
        });
        let can_grow = self.qr.rank() < normals.by_row.rows();
        Ok(((can_grow && distance > ROUNDING * rounding).then_some(distance), rounding))
    }

    /// Makes the constraint that was last staged active, so that its normal joins N.
    fn commit(&mut self, side: SignedConstraint, multiplier: f64) {
        self.qr.commit();
        self.active.push(side);
        self.multipliers.push(multiplier);
        self.exclusions[side.row] = f64::NEG_INFINITY;
    }

    /// Makes an equality active with a multiplier of zero, unless it depends on the others.
    pub fn add_equality(&mut self, normals: Normals<'_>, row: usize) -> Result<()> {
        let side = SignedConstraint { row, sign: 1.0, is_equality: true };
        self.stage(normals, side)?.0.inspect(|_| self.commit(side, 0.0));
        Ok(())
    }

    /// Raises the constraint's multiplier until it holds, and moves u accordingly. Active
    /// inequalities whose multipliers reach zero on the way are dropped. Only those with wₖ > 16ρε
    /// can be, since a smaller wₖ may be rounding error.
    ///
    /// A dependent normal cannot move u. With aᵢ from `allowed` and η = `noise`, it is `Implied` if
    ///
    /// - no inequality can be dropped, and violation ≤ 8(Σ|wₖ|aₖ + ρη); or
    /// - one can be, the entering multiplier is still zero, and violation ≤ 8(aₙ + η).
    ///
    /// Otherwise it is `Contradicted` if no inequality can be dropped, and the step goes on if one
    /// can.
    #[inline]
    pub fn enter(
        &mut self,
        normals: Normals<'_>,
        entering: &Violated<'_>,
        u: &mut [f64],
    ) -> Result<EntryOutcome> {
        let side = entering.side;
        // The multiplier of the entering constraint.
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
                // The errors of the active constraints excuse a violation only as a last resort,
                // when none of them can be dropped.
                let explained = match blocker {
                    Some(_) => entering.allowed[side.row] + entering.noise,
                    None => inherited.sum::<f64>() + rounding * entering.noise,
                };
                if violation <= 8.0 * explained {
                    self.exclusions[side.row] = f64::NEG_INFINITY;
                    return Ok(EntryOutcome::Implied);
                }
            }
            if !step.is_finite() {
                return Ok(EntryOutcome::Contradicted);
            }
            if let Some(distance) = distance {
                vector::axpy(-step * distance, self.qr.direction(self.qr.rank()), u);
                violation = (violation - step * distance * distance).max(0.0);
            }
            vector::axpy(-step, &self.combination, &mut self.multipliers);
            own += step;
            let Some((position, _)) = blocker else {
                self.commit(side, own);
                return Ok(EntryOutcome::Added);
            };
            self.drop_row(position);
        }
    }

    /// The position of the active inequality that minimises λₖ/wₖ over wₖ > `noise`, and that
    /// ratio. It is the step at which the first multiplier reaches zero.
    #[inline]
    pub fn first_to_leave(&self, noise: f64) -> Option<(usize, f64)> {
        let falling = (0..self.active.len())
            .filter(|&k| self.combination[k] > noise && !self.active[k].is_equality);
        falling
            .map(|k| (k, self.multipliers[k].max(0.0) / self.combination[k]))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Drops the active constraint at this position.
    pub fn drop_row(&mut self, position: usize) {
        self.qr.remove(position, &mut []);
        self.active.remove(position);
        self.multipliers.remove(position);
        self.reset_exclusions();
    }

    /// Excludes only the active constraints, so that those that were implied can enter again.
    pub fn reset_exclusions(&mut self) {
        self.exclusions.fill(0.0);
        self.active.iter().for_each(|active| self.exclusions[active.row] = f64::NEG_INFINITY);
    }
}
