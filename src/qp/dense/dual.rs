//! The dual active-set method of Goldfarb and Idnani (Math. Program. 27, 1983) for min
//! ‖b − Ax‖² + 2cᵀx with bounds on x and limits on Cx. It needs a well-conditioned AᵀA = RᵀR, which
//! many right-hand sides can share.
//!
//! In the coordinates u = R·dx, the best step from x is the projection of R⁻ᵀg onto the
//! constraints. Here g = Aᵀr − c − Cᵀy is the *descent*, or negative gradient of the Lagrangian,
//! for the residual r ≈ b − Ax and the multipliers y. The first step starts from the unconstrained
//! minimum. Each further one starts from the true residuals and the last active set, and so removes
//! the rounding of those before, as iterative refinement does.
//!
//! Here the rows of C are numbered first, and then the bounds, if any is finite.

use super::block_dual::BlockDual;
use super::dual_factors::{DualFactors, write_step, write_unconstrained};
use super::iterate::Active;
use super::problem::Problem;
use super::working_set::{EntryOutcome, Normals, SignedConstraint, Violated, WorkingSet};
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::tolerances::{EPS, ROUNDING, TOLERANCE};
use crate::qp::acceptance::{self, Acceptance, Errors, Matrix, Multipliers, beyond};
use crate::qp::farkas;
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// The method is taken to be cycling once it has added this many times as many constraints as there
/// are.
const ENTRIES_PER_CONSTRAINT: usize = 5;
/// The limit on refinement steps. Each gains up to the whole precision, so these span the range of
/// `f64`.
const MOST_STEPS: usize = 24;
/// Where more rows meet at a point than there are unknowns, their rounding can leave no feasible
/// point. Relaxing each row, equalities too, by these shares of |C||x| restores one, within the
/// tolerance.
const MARGINS: [f64; 2] = [4.0 * ROUNDING, 32.0 * ROUNDING];

/// [`Acceptance::test`] or [`Acceptance::test_entrywise`].
type TestForm = fn(
    &mut Acceptance,
    &acceptance::Problem<'_>,
    &[f64],
    Option<&[f64]>,
    Multipliers<'_>,
) -> Result<Errors>;

/// Storage for the dual method, which holds the answer of the last solve.
#[derive(Default)]
pub(super) struct DualActiveSet {
    pub acceptance: Acceptance,
    pub set: WorkingSet,
    /// The amount by which each row is relaxed. It is empty if none is.
    margins: Vec<f64>,
    /// x after the first step of the last attempt, from which the margins are computed.
    first_x: Vec<f64>,
    /// x, the descent g, u, and scratch.
    by_unknown: Panel,
    /// r, and scratch.
    by_row: Panel,
    /// The multipliers y of the rows of C.
    multipliers: Vec<f64>,
    /// For each constraint with the unit normal n, the limits on nᵀu that keep x + dx feasible.
    pub step_limits: Vec<[f64; 2]>,
    /// For each constraint, the violation of those limits that rounding explains.
    pub allowed: Vec<f64>,
    /// Scratch for the values of the constraints.
    pub values: Panel,
    /// The constraints that the last scan found violated by more than `shortlist_threshold`.
    pub shortlist: Vec<usize>,
    pub shortlist_threshold: f64,
    blocks: BlockDual,
    scratch: Panel,
}

impl DualActiveSet {
    /// The last answer, padded with zeros.
    pub fn x(&self) -> &[f64] {
        &self.by_unknown[0]
    }

    /// The active rows of C, each with the limit that it is at.
    pub fn active_rows(&self, problem: &Problem<'_>) -> impl Iterator<Item = Active> {
        let rows = self.set.active.iter().filter(|side| side.row < problem.limits.len());
        rows.map(|side| (side.row, side.limit(problem.limits[side.row])))
    }

    /// Solves the problem, and relaxes its rows by [`MARGINS`] if that stalls. `descent` is
    /// Aᵀb − c, which a projection ignores. `Converged` means that x passes the acceptance test
    /// entry by entry. After `Stalled` it may still pass by blocks.
    pub fn solve(
        &mut self,
        problem: &Problem<'_>,
        (factors, descent): (&DualFactors, &[f64]),
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        self.margins.clear();
        let mut ending = self.attempt(problem, (factors, descent), budget)?;
        for share in MARGINS {
            if ending.0 != Status::Stalled || ending.1.are_acceptable() {
                break;
            }
            self.acceptance.measure_by_blocks(&problem.for_acceptance(), &self.first_x)?;
            let terms = self.acceptance.constraint_values()[1];
            self.margins.clear();
            memory::extend(
                &mut self.margins,
                terms[..problem.limits.len()].iter().map(|terms| share * terms),
            )?;
            ending = self.attempt(problem, (factors, descent), budget)?;
        }
        Ok(ending)
    }

    /// Projects b onto equalities alone, and says whether a cheap test proves the result. The step
    /// is a combination of the rows to within the rounding of its length. So it is enough that the
    /// rows hold, and that no |xⱼ| + |bⱼ| is small beside that rounding.
    pub fn project_onto_equalities(
        &mut self,
        problem: &Problem<'_>,
        factors: &DualFactors,
    ) -> Result<bool> {
        let (n, equalities) = (problem.order(), &factors.equalities);
        self.by_unknown.reshape(n, 4)?;
        self.values.reshape(problem.limits.len(), 2)?;
        let x = &mut self.by_unknown[0];
        let [values, terms] = self.values.split();
        x[..n].copy_from_slice(problem.b);
        let along = &mut values[..equalities.active.len()];
        problem.c.by_row.vectors().dots(|k| equalities.active[k].row, x, along);
        along
            .iter_mut()
            .zip(&equalities.active)
            .for_each(|(value, side)| *value -= problem.limits[side.row][0]);
        equalities.qr.solve_transpose(along);
        equalities.qr.subtract(along, x);
        let least = scaling::norm(along) * (EPS / TOLERANCE);
        problem.c.by_row.vectors().dots_with_terms(x, &mut values[..problem.limits.len()], terms);
        let holds = |i: usize| beyond(values[i], problem.limits[i]) <= ROUNDING * terms[i];
        let is_large =
            x.iter().zip(problem.b).fold(true, |all, (x, b)| all & (x.abs() + b.abs() >= least));
        Ok(is_large && (0..problem.limits.len()).all(holds))
    }

    /// Takes steps until x passes the acceptance test, or the steps stop getting shorter.
    fn attempt(
        &mut self,
        problem: &Problem<'_>,
        (factors, descent): (&DualFactors, &[f64]),
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        self.start(problem, factors, descent)?;
        if let Some(errors) = self.try_blocks(problem, (factors, descent), budget)? {
            return Ok((Status::Converged, errors));
        }
        let last_entry =
            budget.used + ENTRIES_PER_CONSTRAINT * (problem.order() + problem.limits.len());
        let mut last_length = f64::INFINITY;
        let mut step = 0;
        loop {
            let status = self.project(problem, factors, (budget, last_entry))?;
            let length = self.take_step(problem, factors, step > 0)?;
            // From x = 0, r is simply the residual.
            let has_r = step > 0 || factors.metric.is_none();
            let errors = self.test(problem, has_r, Acceptance::test_entrywise)?;
            let is_rough = step == 0 && factors.metric.as_ref().is_some_and(|m| m.needs_refinement);
            if (errors.are_final() && !is_rough) || (errors.are_acceptable() && step > 1) {
                return Ok((Status::Converged, errors));
            }
            if step == 0 {
                memory::copy(&self.by_unknown[0], &mut self.first_x)?;
            }
            step += 1;
            let is_shorter = length < 0.25 * last_length || step == 2;
            if !status.converged() || !is_shorter || step == MOST_STEPS {
                let errors = self.test(problem, has_r, Acceptance::test)?;
                return Ok((if status.converged() { Status::Stalled } else { status }, errors));
            }
            last_length = length;
            self.restart(problem, factors)?;
        }
    }

    /// Takes the first step by block pivoting, if that suits the problem. Returns the errors if x
    /// then passes the acceptance test entry by entry, and otherwise goes back to the start.
    fn try_blocks(
        &mut self,
        problem: &Problem<'_>,
        (factors, descent): (&DualFactors, &[f64]),
        budget: &mut Budget,
    ) -> Result<Option<Errors>> {
        let (normals, limits) = (factors.normals(problem.c).by_row, &self.step_limits[..]);
        let is_rough = factors.metric.as_ref().is_some_and(|metric| metric.needs_refinement);
        // The bounds of a projection have no stored normals.
        let has_shape = normals.columns() == limits.len()
            && BlockDual::takes_shape(limits.len(), normals.rows());
        if is_rough || !has_shape || !self.margins.is_empty() {
            return Ok(None);
        }
        let [_, own_descent, u] = self.by_unknown.split();
        write_unconstrained(factors, own_descent, u);
        let is_solved = self.blocks.start(normals, limits, factors.metric.as_ref().map(|_| &*u))?
            && self.blocks.pivot(factors.gram(problem.c)?, limits, budget)?;
        if !is_solved {
            return Ok(None);
        }
        self.blocks.finish(normals, limits, u, &mut self.set);
        self.take_step(problem, factors, false)?;
        let errors = self.test(problem, factors.metric.is_none(), Acceptance::test_entrywise)?;
        if errors.are_final() {
            return Ok(Some(errors));
        }
        self.start(problem, factors, descent).map(|()| None)
    }

    /// Applies one of the forms of the acceptance test to x and y, and to r if that is known.
    fn test(&mut self, problem: &Problem<'_>, has_r: bool, form: TestForm) -> Result<Errors> {
        let y = &self.multipliers;
        let multipliers = &mut |_: [&[f64]; 2], out: &mut [f64]| {
            out[..y.len()].copy_from_slice(y);
            Ok(())
        };
        let r = has_r.then(|| &self.by_row[0]);
        form(&mut self.acceptance, &problem.for_acceptance(), &self.by_unknown[0], r, multipliers)
    }

    /// Starts from x = 0, or for a projection from x = b, with only the equalities active.
    fn start(
        &mut self,
        problem: &Problem<'_>,
        factors: &DualFactors,
        descent: &[f64],
    ) -> Result<()> {
        let (n, p) = (problem.order(), problem.limits.len());
        let count = match &factors.metric {
            Some(metric) => metric.inverse_lengths.len(),
            None if problem.bounds.iter().flatten().any(|bound| bound.is_finite()) => p + n,
            None => p,
        };
        if self.margins.is_empty() {
            self.set.copy_from(&factors.equalities, count)?;
        } else {
            self.set.reset(n, count)?;
        }
        self.by_unknown.reshape(n, 4)?;
        self.by_row.reshape(problem.rows, 2)?;
        self.values.reshape(count.max(n), 1)?;
        memory::resize(&mut self.step_limits, count, [0.0; 2])?;
        memory::refill(&mut self.allowed, count, 0.0)?;
        let [x, own_descent] = self.by_unknown.split();
        if factors.metric.is_some() {
            x.fill(0.0);
            own_descent[..n].copy_from_slice(&descent[..n]);
            for (k, step_limits) in self.step_limits.iter_mut().enumerate() {
                let ([lower, upper], margin) =
                    (range(problem, k), self.margins.get(k).unwrap_or(&0.0));
                *step_limits =
                    [lower - margin, upper + margin].map(|limit| limit * factors.inverse_length(k));
            }
            return Ok(());
        }
        x[..n].copy_from_slice(&problem.b[..n]);
        own_descent.fill(0.0);
        self.by_row[0].fill(0.0);
        self.acceptance.measure(&problem.for_acceptance(), x)?;
        self.set_step_limits(problem, factors);
        Ok(())
    }

    /// Sets `step_limits` and `allowed` from the values Cx that the acceptance test last measured.
    fn set_step_limits(&mut self, problem: &Problem<'_>, factors: &DualFactors) {
        let [values, terms] = self.acceptance.constraint_values();
        let p = problem.limits.len();
        for (k, (step_limits, allowed)) in
            self.step_limits.iter_mut().zip(&mut self.allowed).enumerate()
        {
            let (value, terms) =
                if k < p { (values[k], terms[k]) } else { (self.by_unknown[0][k - p], 0.0) };
            let inverse = factors.inverse_length(k);
            let [lower, upper] = range(problem, k);
            let margin = self.margins.get(k).unwrap_or(&0.0);
            *step_limits = [(lower - value - margin) * inverse, (upper - value + margin) * inverse];
            *allowed = 0.25 * ROUNDING * terms * inverse;
        }
    }

    /// Sets r and the descent of the Lagrangian from the true residual at x.
    fn restart(&mut self, problem: &Problem<'_>, factors: &DualFactors) -> Result<()> {
        self.set_step_limits(problem, factors);
        let [x, descent, of_rows, terms] = self.by_unknown.split();
        let [r, low] = self.by_row.split();
        problem.precise_residual(x, r, low);
        problem.a.all_dots(r, descent)?;
        vector::axpy(-1.0, problem.linear, descent);
        problem.c.transposed_product(&self.multipliers, of_rows, terms)?;
        vector::axpy(-1.0, of_rows, descent);
        // An active bound takes all of gⱼ as its multiplier if the sign is right. That leaves gⱼ
        // exactly zero, with no rounding error.
        for (side, multiplier) in self.set.active.iter().zip(&mut self.set.multipliers) {
            let Some(j) = side.row.checked_sub(problem.limits.len()) else { continue };
            let has_right_sign = side.is_equality || side.sign * descent[j] > 0.0;
            let taken = if has_right_sign { std::mem::take(&mut descent[j]) } else { 0.0 };
            *multiplier = side.sign * taken / factors.inverse_length(side.row);
        }
        Ok(())
    }

    /// Sets u to the projection of R⁻ᵀg onto the constraints, by adding the most violated one until
    /// none is left. It stalls once the budget's count reaches `last_entry`, and returns
    /// `Infeasible` only with a Farkas certificate.
    fn project(
        &mut self,
        problem: &Problem<'_>,
        factors: &DualFactors,
        (budget, last_entry): (&mut Budget, usize),
    ) -> Result<Status> {
        let normals = factors.normals(problem.c);
        let mut by_unknown = std::mem::take(&mut self.by_unknown);
        let [x, descent, u] = by_unknown.split();
        write_unconstrained(factors, descent, u);
        let unconstrained = scaling::norm(u);
        self.shortlist.clear();
        self.restore_active_constraints(normals, u);
        self.set.reset_exclusions();
        let mut noise = 4.0 * EPS * unconstrained.max(scaling::norm(u));
        let mut status = Status::Converged;
        while let Some((side, violation)) = self.most_violated(normals, u, noise)? {
            if budget.used >= last_entry || !budget.spend() {
                status = if budget.used < budget.limit { Status::Stalled } else { Status::MaxIter };
                break;
            }
            interrupt::poll(4 * (normals.by_row.values().len() + u.len() * self.set.active.len()))?;
            noise = noise.max(4.0 * EPS * violation);
            let entering = Violated { side, violation, allowed: &self.allowed, noise };
            if self.set.enter(normals, &entering, u)? == EntryOutcome::Contradicted {
                let is_proved = self.proves_infeasible(problem, factors, side, [x, u])?;
                status = if is_proved { Status::Infeasible } else { Status::Stalled };
                break;
            }
        }
        self.by_unknown = by_unknown;
        Ok(status)
    }

    /// Adds dx = R⁻¹u to x, sets y, and returns ‖u‖. An entry of x that is within the rounding of
    /// dx becomes zero. If r is known, it is updated by −A·dx, so that it is free of the rounding
    /// of x + dx.
    fn take_step(
        &mut self,
        problem: &Problem<'_>,
        factors: &DualFactors,
        has_r: bool,
    ) -> Result<f64> {
        let (n, p) = (problem.order(), problem.limits.len());
        let [x, _, u, dx] = self.by_unknown.split();
        let length = scaling::norm(u);
        write_step(factors, u, dx);
        if has_r || factors.metric.is_none() {
            let [r, unused] = self.by_row.split();
            problem.a.subtract_product(dx, r, unused)?;
        }
        for j in 0..n {
            let row_norms = factors.metric.as_ref().map_or(1.0, |metric| metric.row_norms[j]);
            let moved = x[j] + dx[j];
            let is_rounding = dx[j] != 0.0 && moved.abs() <= 0.25 * ROUNDING * length * row_norms;
            x[j] = problem.clip(j, if is_rounding { 0.0 } else { moved });
        }
        memory::refill(&mut self.multipliers, p, 0.0)?;
        for (side, &multiplier) in self.set.active.iter().zip(&self.set.multipliers) {
            match side.row.checked_sub(p) {
                Some(j) => x[j] = side.limit(problem.bounds[j]),
                None if side.is_equality || multiplier > 0.0 => {
                    self.multipliers[side.row] =
                        side.sign * multiplier * factors.inverse_length(side.row);
                }
                None => {}
            }
        }
        Ok(length)
    }

    /// Whether the dependence between the `entering` constraint and the active ones gives a Farkas
    /// certificate. It is checked on the rows of C, since the normals hold the rounding of R⁻¹.
    fn proves_infeasible(
        &mut self,
        problem: &Problem<'_>,
        factors: &DualFactors,
        entering: SignedConstraint,
        [x, u]: [&[f64]; 2],
    ) -> Result<bool> {
        memory::refill(&mut self.multipliers, problem.limits.len(), 0.0)?;
        let noise = 0.25 * ROUNDING * (1.0 + vector::norm_l1(&self.set.combination));
        let shares =
            self.set.active.iter().zip(&self.set.combination).map(|(side, share)| (side, -share));
        for (side, share) in shares.filter(|each| each.1.abs() > noise).chain([(&entering, 1.0)]) {
            if let Some(y) = self.multipliers.get_mut(side.row) {
                *y = side.sign * share * factors.inverse_length(side.row);
            }
        }
        let reached = &mut self.values[0][..u.len()];
        write_step(factors, u, reached);
        vector::axpy(1.0, x, reached);
        farkas::proves_infeasible(
            &problem.for_acceptance(),
            &self.multipliers,
            reached,
            &mut self.scratch,
        )
    }

    /// Moves u onto the limits of the active constraints, and updates their multipliers. A
    /// constraint whose multiplier reaches zero on the way is dropped.
    fn restore_active_constraints(&mut self, normals: Normals<'_>, u: &mut [f64]) {
        let set = &mut self.set;
        while !set.active.is_empty() {
            let along = &mut self.values[0][..set.active.len()];
            for (entry, side) in along.iter_mut().zip(&set.active) {
                *entry =
                    side.sign * (normals.dot(side.row, u) - side.limit(self.step_limits[side.row]));
            }
            set.qr.solve_transpose(along);
            set.combination.clear();
            set.combination.extend(along.iter().map(|entry| -entry));
            set.qr.solve(&mut set.combination);
            let blocker = set.first_to_leave(0.0).filter(|&(_, step)| step < 1.0);
            let step = blocker.map_or(1.0, |(_, step)| step);
            vector::scale(step, along);
            set.qr.subtract(along, u);
            vector::axpy(-step, &set.combination, &mut set.multipliers);
            let Some((position, _)) = blocker else { return };
            set.drop_row(position);
        }
    }
}

/// The limits of a constraint in this module's numbering.
#[inline]
fn range(problem: &Problem<'_>, constraint: usize) -> [f64; 2] {
    match constraint.checked_sub(problem.limits.len()) {
        None => problem.limits[constraint],
        Some(j) => problem.bounds[j],
    }
}
