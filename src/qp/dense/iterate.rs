//! The iterate x of the primal active-set method with its working set, the ratio test, and the
//! search for a feasible point (phase 1 of the simplex method).
//!
//! The constraints are the bounds of the n unknowns, numbered first, and then the limits on the
//! rows of Cx. A row is *held* if it is in the working set, and so kept at one of its limits. Steps
//! are taken in the coordinates of a [`Basis`], each of which is the value of one constraint. The
//! *terms* of a sum are the sum of the magnitudes of its summands, such as |C||x| for Cx, which
//! bounds its rounding error.

use super::basis::{Basis, CANCELLED, Role, add_or_cancel};
use super::perturbation::{Perturbation, Tie};
use super::problem::Problem;
use crate::linalg::{Panel, vector};
use crate::numerics::tolerances::{CONSISTENT, EPS, ROUNDING};
use crate::qp::acceptance::{Matrix, beyond, violation};
use crate::qp::farkas;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The limit on corrections of the held rows. Each gains up to the whole precision, so these span
/// the range of `f64`.
const MOST_CORRECTIONS: usize = 40;
/// The violation that is left alone, as a share of the constraint's terms.
const FEASIBLE: f64 = ROUNDING / 4.0;

/// A constraint, and the limit at which it is held.
pub type Active = (usize, f64);

/// The point x, its working set, and the direction dx of the present step.
#[derive(Default)]
pub(super) struct PrimalIterate {
    pub basis: Basis,
    pub x: Vec<f64>,
    /// For each row of C, the limit at which it is held.
    held: Vec<Option<f64>>,
    /// The limits of the rows, widened for those that contradict others by a rounding error.
    pub limits: Vec<[f64; 2]>,
    /// The rows whose violation others imply, so that no step can remove it.
    is_implied: Vec<bool>,
    /// Whether each unknown was basic before the tableau was last rebuilt.
    was_basic: Vec<bool>,
    /// Cx, |C||x|, C·dx and |C||dx|.
    by_row: Panel,
    /// dx, and the sizes of its terms. It is zero off `moving`.
    step: Panel,
    /// The unknowns that dx changes.
    moving: Vec<usize>,
    perturbation: Perturbation,
    scratch: Panel,
}

impl PrimalIterate {
    /// Starts at x, which is clipped to the bounds, with no row held.
    pub fn load(&mut self, problem: &Problem<'_>, x: &[f64]) -> Result<()> {
        let (n, p) = (problem.order(), problem.limits.len());
        memory::refill(&mut self.x, Panel::padded(n), 0.0)?;
        (0..n).for_each(|j| self.x[j] = problem.clip(j, x[j]));
        memory::refill(&mut self.held, p, None)?;
        memory::refill(&mut self.is_implied, p, false)?;
        self.limits.clear();
        memory::extend(&mut self.limits, problem.limits.iter().copied())?;
        self.by_row.reshape(p, 4)?;
        self.step.reshape(n, 2)?;
        self.step.values_mut().fill(0.0);
        self.moving.clear();
        self.basis.basic.clear();
        self.perturbation.clear();
        Ok(())
    }

    /// Asks [`Self::rebuild`] to hold a row at this limit.
    pub fn hold(&mut self, row: usize, limit: f64) {
        self.held[row] = Some(limit);
    }

    /// The rows that are held, by their numbers in C.
    pub fn active_rows(&self) -> impl Iterator<Item = Active> {
        self.held.iter().enumerate().filter_map(|(row, limit)| Some((row, (*limit)?)))
    }

    /// The coordinate and the number in C of each row that is held.
    pub fn held_coordinates(&self) -> impl Iterator<Item = (usize, usize)> {
        let n = self.basis.constraints.len();
        self.active_rows().filter_map(move |(row, _)| match self.basis.roles[n + row] {
            Role::Coordinate(q) => Some((q, row)),
            _ => None,
        })
    }

    /// Computes the tableau afresh, for the equalities and the rows that are held. This removes its
    /// accumulated rounding, and chooses the best pivots for the present point.
    pub fn rebuild(&mut self, problem: &Problem<'_>) -> Result<()> {
        memory::refill(&mut self.was_basic, problem.order(), false)?;
        self.basis.basic.iter().for_each(|&j| self.was_basic[j] = true);
        self.basis.reset(problem)?;
        for equalities in [true, false] {
            for (row, &[lower, upper]) in problem.limits.iter().enumerate() {
                if (lower == upper) != equalities {
                    continue;
                }
                let Some(limit) = self.held[row].take().or(equalities.then_some(lower)) else {
                    continue;
                };
                let constraint = problem.order() + row;
                self.basis.express(problem, constraint);
                // Coordinate q is still unknown q, unless a row has taken its place. An unknown on
                // a bound is basic only at a degenerate point, where it decides the multipliers.
                let is_unknown = |q: usize| self.basis.constraints[q] == q;
                let is_preferred =
                    |q| is_unknown(q) && (self.was_basic[q] || self.is_inside(problem, q));
                let pivot = self.basis.best_pivot(is_preferred);
                if let Some(q) = pivot.or_else(|| self.basis.best_pivot(is_unknown)) {
                    self.activate((constraint, limit), q)?;
                }
            }
        }
        Ok(())
    }

    /// Whether a coordinate is a row that is held.
    pub fn is_held(&self, q: usize) -> bool {
        let row = self.basis.constraints[q].checked_sub(self.basis.constraints.len());
        row.is_some_and(|row| self.held[row].is_some())
    }

    /// Whether a coordinate can move both ways.
    pub fn is_inside(&self, problem: &Problem<'_>, q: usize) -> bool {
        self.violation(problem, q, 1.0) > 0.0 && self.violation(problem, q, -1.0) > 0.0
    }

    /// The violation of the KKT condition of coordinate q, whose negative reduced gradient is
    /// `descent`. It is positive if the coordinate can move in the direction of that sign.
    #[inline]
    pub fn violation(&self, problem: &Problem<'_>, q: usize, descent: f64) -> f64 {
        let constraint = self.basis.constraints[q];
        match constraint.checked_sub(problem.order()) {
            None => violation(self.x[constraint], descent, problem.bounds[constraint]),
            Some(row) => self.held[row]
                .map_or(descent.abs(), |limit| violation(limit, descent, problem.limits[row])),
        }
    }

    /// Lets a coordinate leave the limit that it is held at.
    pub fn release(&mut self, problem: &Problem<'_>, q: usize) {
        if let Some(row) = self.basis.constraints[q].checked_sub(problem.order()) {
            self.held[row] = None;
        }
    }

    /// Makes the constraint that was last expressed coordinate q, and holds it at its limit.
    pub fn activate(&mut self, (constraint, limit): Active, q: usize) -> Result<()> {
        let n = self.basis.constraints.len();
        if let Some(row) = self.basis.constraints[q].checked_sub(n) {
            self.held[row] = None;
        }
        match constraint.checked_sub(n) {
            None => self.x[constraint] = limit,
            Some(row) => self.held[row] = Some(limit),
        }
        self.basis.exchange(constraint, q)
    }

    /// Sets dx and C·dx, with their terms, from pairs of a coordinate and its step.
    pub fn set_direction(
        &mut self,
        problem: &Problem<'_>,
        steps: impl Iterator<Item = (usize, f64)>,
    ) -> Result<()> {
        let [dx, terms] = self.step.split();
        self.moving.drain(..).for_each(|j| (dx[j], terms[j]) = (0.0, 0.0));
        for (q, step) in steps {
            for (j, rate) in self.basis.direction(q).filter(|entry| entry.1 * step != 0.0) {
                if terms[j] == 0.0 {
                    self.moving.push(j);
                }
                dx[j] += rate * step;
                terms[j] += (rate * step).abs();
            }
        }
        if problem.limits.is_empty() {
            return Ok(());
        }
        let [_, _, rates, rate_terms] = self.by_row.split();
        rates.fill(0.0);
        rate_terms.fill(0.0);
        problem.c.subtract_product(dx, rates, rate_terms)?;
        vector::scale(-1.0, rates);
        Ok(())
    }

    /// The largest t ≤ `most` for which x + t·dx is feasible, and the constraint that blocks it, if
    /// any.
    pub fn ratio_test(
        &mut self,
        problem: &Problem<'_>,
        most: f64,
    ) -> Result<(f64, Option<Active>)> {
        self.ratio_test_among(problem, most, |_, _| true)
    }

    /// The ratio test over the constraints for which `counts` is true. If several block a step of
    /// length zero, the virtual perturbation chooses among them.
    fn ratio_test_among(
        &mut self,
        problem: &Problem<'_>,
        most: f64,
        counts: impl Fn(&Self, usize) -> bool,
    ) -> Result<(f64, Option<Active>)> {
        let n = problem.order();
        let mut ties = std::mem::take(&mut self.perturbation.ties);
        ties.clear();
        let of_unknowns =
            self.moving.iter().map(|&j| (j, self.x[j], self.step[0][j], self.step[1][j]));
        let of_rows =
            (0..self.held.len()).filter(|&i| self.held[i].is_none() && !self.is_implied[i]);
        let of_rows =
            of_rows.map(|i| (n + i, self.by_row[0][i], self.by_row[2][i], self.by_row[3][i]));
        let mut found = (most, None);
        let mut best_rate_share = 0.0;
        for (constraint, value, rate, terms) in of_unknowns.chain(of_rows) {
            if rate.abs() <= CANCELLED * terms || !counts(self, constraint) {
                continue;
            }
            let [behind, limit] =
                [rate < 0.0, rate > 0.0].map(|side| problem.range(constraint)[usize::from(side)]);
            if (limit - value) * rate.signum() <= 0.0 {
                memory::extend(
                    &mut ties,
                    [Tie { constraint, limit, rate: rate.abs(), terms }].into_iter(),
                )?;
            } else if value == behind {
                memory::extend(
                    &mut ties,
                    [Tie { constraint, limit: behind, rate: -rate.abs(), terms }].into_iter(),
                )?;
            }
            if limit.is_infinite() {
                continue;
            }
            let length = ((limit - value) / rate).max(0.0);
            // Of ties, the rate that cancels least makes the safest pivot.
            if length < found.0 || (length == found.0 && rate.abs() > best_rate_share * terms) {
                found = (length, Some((constraint, limit)));
                best_rate_share = rate.abs() / terms;
            }
        }
        self.perturbation.ties = ties;
        match self.perturbation.first_blocking(n + self.held.len())? {
            Some(tie) => found = (0.0, Some((tie.constraint, tie.limit))),
            None if self.moving.is_empty() => {}
            None => self.perturbation.clear(),
        }
        Ok(found)
    }

    /// x ← x + t·dx. An entry that this cancels becomes zero.
    pub fn advance(&mut self, t: f64) {
        for &j in &self.moving {
            self.x[j] = add_or_cancel(self.x[j], t * self.step[0][j], t * self.step[1][j]);
        }
        let [values, _, rates] = self.by_row.split();
        vector::axpy(t, rates, values);
    }

    /// Clips the unknowns that the last step moved, since rounding may have left them beyond a
    /// bound.
    pub fn clip_moved(&mut self, problem: &Problem<'_>) {
        self.moving.iter().for_each(|&j| self.x[j] = problem.clip(j, self.x[j]));
    }

    /// Moves to a feasible point, one violated constraint at a time, and violates no other on the
    /// way.
    pub fn make_feasible(&mut self, problem: &Problem<'_>, budget: &mut Budget) -> Result<Status> {
        if problem.limits.is_empty() {
            return Ok(Status::Converged);
        }
        self.is_implied.fill(false);
        self.limits.copy_from_slice(problem.limits);
        let mut target = None;
        let mut size = vector::dot_magnitudes(problem.norms, &self.x);
        loop {
            // Toward the apex of a cone, what is left of x would be the rounding of the start.
            if vector::dot_magnitudes(problem.norms, &self.x) < CANCELLED * size {
                (0..problem.order()).for_each(|j| self.x[j] = problem.clip(j, 0.0));
                size = 0.0;
            }
            self.meet_held_rows(problem)?;
            target = target.filter(|&constraint| self.excess(problem, constraint) > 0.0);
            target = target.or_else(|| self.most_violated(problem));
            let Some(constraint) = target else { return Ok(Status::Converged) };
            if !budget.spend() {
                return Ok(Status::MaxIter);
            }
            let value = self.value(constraint).0;
            let [lower, upper] = problem.range(constraint);
            let limit = value.clamp(lower, upper);
            let sign = (limit - value).signum();
            self.basis.express(problem, constraint);
            let helps =
                |q: usize| self.violation(problem, q, sign * self.basis.rates()[q].signum()) > 0.0;
            let Some(q) = self.basis.best_pivot(helps) else {
                if self.resolve_contradiction(problem, (constraint, limit), sign)? {
                    return Ok(Status::Infeasible);
                }
                continue;
            };
            let step = (limit - value) / self.basis.rates()[q];
            self.release(problem, q);
            self.set_direction(problem, [(q, step)].into_iter())?;
            let is_met = |point: &Self, constraint| point.excess(problem, constraint) == 0.0;
            let (length, blocker) = self.ratio_test_among(problem, 1.0, is_met)?;
            self.advance(length);
            let active = blocker.filter(|_| length < 1.0).unwrap_or((constraint, limit));
            self.basis.express(problem, active.0);
            if self.basis.rates()[q] == 0.0 || !step.is_finite() {
                return Ok(Status::Stalled);
            }
            self.activate(active, q)?;
        }
    }

    /// Corrects the basic unknowns until each held row is within 2ε|C||x| of its limit, or the sum
    /// of the larger residuals fails to halve.
    fn meet_held_rows(&mut self, problem: &Problem<'_>) -> Result<()> {
        let n = problem.order();
        let mut last = f64::INFINITY;
        for round in 0.. {
            self.measure_rows(problem)?;
            self.scratch.reshape(n, 2)?;
            let [residuals, sizes] = self.scratch.split();
            for (q, &constraint) in self.basis.constraints.iter().enumerate() {
                (residuals[q], sizes[q]) = match constraint.checked_sub(n) {
                    Some(i) => {
                        let terms = self.by_row[1][i];
                        let residual = self.held[i].map_or(0.0, |limit| limit - self.by_row[0][i]);
                        (if residual.abs() > 2.0 * EPS * terms { residual } else { 0.0 }, terms)
                    }
                    None => (0.0, 0.0),
                };
            }
            let error = vector::norm_l1(residuals);
            let should_continue = error > 0.0 && error < 0.5 * last && round < MOST_CORRECTIONS;
            let mut changed = should_continue;
            for (k, &j) in self.basis.basic.iter().enumerate() {
                let row = self.basis.row(k);
                if should_continue {
                    let terms = vector::dot_magnitudes(row, residuals);
                    self.x[j] = add_or_cancel(self.x[j], vector::dot(row, residuals), terms);
                    continue;
                }
                // The rows determine a basic unknown only to their own rounding. Within that, it
                // goes to the bound, or the zero, that it most likely belongs at.
                let rounding = FEASIBLE * vector::dot_magnitudes(row, sizes);
                let nearest = problem.clip(j, self.x[j]);
                let places = [if nearest == self.x[j] { problem.clip(j, 0.0) } else { nearest }];
                let mut places = places.into_iter().chain(problem.bounds[j]);
                if let Some(place) = places.find(|place| (place - self.x[j]).abs() <= rounding) {
                    changed |= std::mem::replace(&mut self.x[j], place) != place;
                }
            }
            if !should_continue {
                return if changed { self.measure_rows(problem) } else { Ok(()) };
            }
            last = error;
        }
        Ok(())
    }

    /// Computes Cx and |C||x| afresh.
    fn measure_rows(&mut self, problem: &Problem<'_>) -> Result<()> {
        let [values, terms] = self.by_row.split();
        values.fill(0.0);
        terms.fill(0.0);
        problem.c.subtract_product(&self.x, values, terms)?;
        vector::scale(-1.0, values);
        Ok(())
    }

    /// The value of a constraint and the size of its terms.
    fn value(&self, constraint: usize) -> (f64, f64) {
        match constraint.checked_sub(self.basis.constraints.len()) {
            None => (self.x[constraint], self.x[constraint].abs()),
            Some(i) => (self.by_row[0][i], self.by_row[1][i]),
        }
    }

    /// v/(terms + v) for a constraint that is violated by v, and otherwise zero. A row counts only
    /// if v > `FEASIBLE`·terms, and it is neither held nor implied. Bounds must hold exactly.
    fn excess(&self, problem: &Problem<'_>, constraint: usize) -> f64 {
        let (value, terms) = self.value(constraint);
        let outside = beyond(value, problem.range(constraint));
        let allowed = match constraint.checked_sub(problem.order()) {
            Some(i) if self.is_implied[i] || self.held[i].is_some() => return 0.0,
            Some(_) => FEASIBLE * terms,
            None => 0.0,
        };
        if outside > allowed { outside / (terms + outside) } else { 0.0 }
    }

    /// The basic unknown or row with the largest [`Self::excess`], if any is violated.
    fn most_violated(&self, problem: &Problem<'_>) -> Option<usize> {
        let rows = problem.order()..problem.order() + self.held.len();
        let constraints = self.basis.basic.iter().copied().chain(rows);
        let excesses = constraints.map(|constraint| (constraint, self.excess(problem, constraint)));
        let worst = excesses.reduce(|worst, each| if each.1 > worst.1 { each } else { worst });
        worst.filter(|worst| worst.1 > 0.0).map(|worst| worst.0)
    }

    /// Deals with an expressed constraint that no coordinate can move in the direction `sign`, and
    /// says whether that proves the problem infeasible. If it does not, the active constraints
    /// disagree by rounding, and the row with the largest terms takes the difference.
    fn resolve_contradiction(
        &mut self,
        problem: &Problem<'_>,
        active: Active,
        sign: f64,
    ) -> Result<bool> {
        let n = problem.order();
        let own_row = active.0.checked_sub(n);
        let [_, terms, y] = self.by_row.split();
        y.fill(0.0);
        own_row.inspect(|&i| y[i] = -sign);
        let mut largest = (None, own_row.map_or(0.0, |i| 2.0 * terms[i]));
        for (q, &rate) in self.basis.rates()[..n].iter().enumerate() {
            let Some(i) = self.basis.constraints[q].checked_sub(n) else { continue };
            y[i] = sign * rate;
            if rate != 0.0 && rate.abs() * terms[i] >= largest.1 {
                largest = (Some(q), rate.abs() * terms[i]);
            }
        }
        if farkas::proves_infeasible(&problem.for_acceptance(), y, &self.x, &mut self.scratch)? {
            return Ok(true);
        }
        match (largest.0.filter(|_| own_row.is_none() || largest.1 > 0.0), own_row) {
            (Some(q), _) => {
                let leaving = self.basis.constraints[q] - n;
                self.activate(active, q)?;
                self.meet_held_rows(problem)?;
                self.relax_row(problem, leaving);
            }
            (None, Some(row)) => self.relax_row(problem, row),
            (None, None) => self.x[active.0] = active.1,
        }
        Ok(false)
    }

    /// Marks a row as implied by the others, and widens its limits by 1e-10·|C||x|.
    fn relax_row(&mut self, problem: &Problem<'_>, row: usize) {
        debug_assert!(self.basis.roles[problem.order() + row] == Role::Inactive);
        let allowed = CONSISTENT * self.by_row[1][row];
        let [lower, upper] = problem.limits[row];
        self.limits[row] = [lower - allowed, upper + allowed];
        self.is_implied[row] = true;
    }
}
