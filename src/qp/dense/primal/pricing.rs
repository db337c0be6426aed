//! Pricing for the primal method: the choice of the coordinate that is freed next, and its entry
//! into the free set.
//!
//! The objective is ‖b − Ax‖² + 2cᵀx, and r is the residual at its minimiser over the free set. The
//! *descent* of a coordinate is its negative reduced gradient, the inner product of Aᵀr − c with
//! its direction. A candidate is a coordinate that can move with its descent, where that exceeds
//! its rounding error. The one with the largest descent for the length of its column is tried
//! first. For a large A, only a shortlist is priced between full passes (partial pricing).

use super::state::{Candidate, PrimalActiveSet};
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{EPS, ROUNDING, UNIT_ROUNDING};
use crate::qp::acceptance::Errors;
use crate::qp::dense::problem::Problem;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The number of steps without measurable progress after which rounding is taken to be the cause.
pub(super) const MOST_IDLE_STEPS: usize = 24;
/// The number of entries of A above which a pass over it costs far more than an update of the free
/// set.
const LARGE_MATRIX: usize = 1 << 15;
/// The number of candidates that are kept from one such pass, to be tried before the next.
const SHORTLIST: usize = 96;
/// A column enters only if the rounding error that its step adds to Ax is below this share of the
/// change of Ax, unless the acceptance test asks for it.
pub(super) const AFFORDABLE: f64 = 1e-3;

impl PrimalActiveSet {
    /// Frees the best candidate, after looking for new ones if need be. `None` if there is none.
    pub(super) fn enter_next(
        &mut self,
        problem: &Problem<'_>,
        rnorm: f64,
        idle: usize,
        budget: &mut Budget,
    ) -> Result<Option<Status>> {
        let is_large = problem.rows * problem.order() > LARGE_MATRIX;
        let is_exact = problem.linear.is_empty() && rnorm <= UNIT_ROUNDING * self.size;
        if (is_exact || !is_large || idle > MOST_IDLE_STEPS)
            && !self.candidates.iter().any(|c| c.is_needed)
        {
            self.candidates.clear();
        }
        if !self.candidates.is_empty() {
            self.update_candidates(problem);
            if let Some(status) = self.enter_candidate(problem, budget)? {
                return Ok(Some(status));
            }
        }
        if is_exact {
            return Ok(None);
        }
        self.list_descents(problem)?;
        let status = self.enter_candidate(problem, budget)?;
        if self.candidates.len() > SHORTLIST {
            let lengths = &self.point.basis.lengths;
            let slope = |c: &Candidate| c.descent.abs() / lengths[c.coordinate];
            self.candidates.select_nth_unstable_by(SHORTLIST, |a, b| slope(b).total_cmp(&slope(a)));
            self.candidates.truncate(SHORTLIST);
        }
        Ok(status)
    }

    /// Lists the coordinates whose descent exceeds its rounding, ε‖r‖ for a unit column.
    fn list_descents(&mut self, problem: &Problem<'_>) -> Result<()> {
        if problem.linear.is_empty() {
            self.free_set.deflate();
        }
        let rnorm = scaling::norm(self.free_set.residual());
        let [descent, terms, reduced, reduced_terms] = self.negative_gradient.split();
        problem.a.all_dots(self.free_set.residual(), descent)?;
        terms.iter_mut().zip(problem.norms).for_each(|(terms, norm)| *terms = norm * rnorm);
        vector::axpy(-1.0, problem.linear, descent);
        vector::add_magnitudes(ROUNDING / EPS, problem.linear, terms);
        self.point.basis.reduce([descent, terms], [reduced, reduced_terms]);
        self.list(problem, EPS, false)
    }

    /// Lists the coordinates that keep a point from passing the test entry by entry. If it passes
    /// by blocks, those are the ones whose descent exceeds the rounding of their own rows.
    pub(super) fn list_failures(&mut self, problem: &Problem<'_>, errors: Errors) -> Result<()> {
        let [descent, terms, reduced, reduced_terms] = self.negative_gradient.split();
        if errors.are_acceptable() {
            self.scratch.reshape(problem.rows, 2)?;
            let [row_terms, unused] = self.scratch.split();
            row_terms.fill(0.0);
            vector::add_magnitudes(1.0, problem.b, row_terms);
            problem.a.subtract_product(&self.point.x, unused, row_terms)?;
            problem.a.transposed_product(row_terms, descent, terms)?;
            problem.a.all_dots(self.free_set.residual(), descent)?;
        } else {
            problem.a.transposed_product(self.free_set.residual(), descent, terms)?;
        }
        vector::axpy(-1.0, problem.linear, descent);
        vector::add_magnitudes(1.0, problem.linear, terms);
        self.point.basis.reduce([descent, terms], [reduced, reduced_terms]);
        self.list(problem, ROUNDING / 4.0, true)
    }

    /// Makes candidates of the coordinates whose descent is above `noise` times its terms.
    fn list(&mut self, problem: &Problem<'_>, noise: f64, is_needed: bool) -> Result<()> {
        let (descents, terms) = (&self.negative_gradient[2], &self.negative_gradient[3]);
        let listed = (0..problem.order()).filter_map(|q| {
            let violation = self.point.violation(problem, q, descents[q]);
            (violation > noise * terms[q] && !self.free_set.is_free[q]).then(|| Candidate {
                coordinate: q,
                descent: descents[q],
                noise: noise * terms[q],
                is_needed,
            })
        });
        self.candidates.clear();
        memory::extend(&mut self.candidates, listed)
    }

    /// Computes the candidates' descents again.
    fn update_candidates(&mut self, problem: &Problem<'_>) {
        let Self { point, free_set, candidates, coordinates, step, .. } = self;
        coordinates.clear();
        coordinates.extend(candidates.iter().map(|candidate| candidate.coordinate));
        free_set.descents(problem, &point.basis, coordinates, step);
        candidates
            .iter_mut()
            .zip(step)
            .for_each(|(candidate, descent)| candidate.descent = *descent);
    }

    /// Tries the candidates, steepest first, until one enters. `None` if none does.
    fn enter_candidate(
        &mut self,
        problem: &Problem<'_>,
        budget: &mut Budget,
    ) -> Result<Option<Status>> {
        loop {
            let slope = |k: usize| {
                let Candidate { coordinate: q, descent, noise, .. } = self.candidates[k];
                let violation = self.point.violation(problem, q, descent);
                if violation > noise { violation / self.point.basis.lengths[q] } else { 0.0 }
            };
            let open =
                (0..self.candidates.len()).map(|k| (k, slope(k))).filter(|each| each.1 > 0.0);
            let chosen = open.reduce(|best, each| if each.1 > best.1 { each } else { best });
            let Some((position, _)) = chosen else {
                self.candidates.clear();
                return Ok(None);
            };
            let candidate = self.candidates.swap_remove(position);
            if let Some(status) = self.enter(problem, candidate, budget)? {
                return Ok(Some(status));
            }
        }
    }

    /// Orthogonalises the candidate's column, and frees it if its descent is real. `None` if that
    /// turns out to be rounding.
    fn enter(
        &mut self,
        problem: &Problem<'_>,
        candidate: Candidate,
        budget: &mut Budget,
    ) -> Result<Option<Status>> {
        let q = candidate.coordinate;
        let staged = self.free_set.stage(problem, &self.point.basis, q)?;
        let scale = self.point.basis.lengths[q];
        let is_independent = staged.is_independent(UNIT_ROUNDING);
        // The gain is the signed length of the change of Ax if no constraint blocks the step.
        let gain = if problem.linear.is_empty() {
            self.free_set.staged_gain()
        } else {
            candidate.descent / scale / staged.distance
        };
        let rounding = EPS * gain.abs() / staged.distance * staged.length;
        let is_affordable = rounding <= (AFFORDABLE * gain.abs()).max(ROUNDING * self.size);
        let is_real = if problem.linear.is_empty() {
            let is_wanted = is_affordable || candidate.is_needed;
            is_independent
                && is_wanted
                && self.point.violation(problem, q, gain) > candidate.noise / scale
        } else {
            (is_independent && is_affordable)
                || candidate.descent.abs() > candidate.noise * staged.length
        };
        if !is_real {
            let can_swap = problem.linear.is_empty()
                && problem.limits.is_empty()
                && self.point.is_inside(problem, q);
            return if candidate.is_needed && !is_independent && can_swap {
                self.swap(problem, q, budget)
            } else {
                Ok(None)
            };
        }
        if !budget.spend() {
            return Ok(Some(Status::MaxIter));
        }
        self.point.release(problem, q);
        // A linear term can ask for a gain so large that r would lose its digits to it.
        let is_moderate =
            AFFORDABLE * gain.abs() <= self.size + scaling::norm(self.free_set.residual());
        if problem.linear.is_empty() || (is_independent && is_moderate) {
            self.free_set.commit(&self.point.basis, q, gain);
            self.subspace_objective -= gain * gain;
            return Ok(Some(Status::Converged));
        }
        let most = if is_independent { gain.abs() / staged.distance } else { f64::INFINITY };
        self.simplex_step(problem, candidate, most).map(Some)
    }

    /// Exchanges the dependent column of coordinate q for a free one, in a problem without rows.
    ///
    /// If that column is the combination w of the free ones, its descent is their rounding times w.
    /// So if some |wₖ| is large, it takes the place of column k, which multiplies the volume of the
    /// free columns by |wₖ| (Gu and Eisenstat, SIAM J. Sci. Comput. 17, 1996).
    fn swap(
        &mut self,
        problem: &Problem<'_>,
        q: usize,
        budget: &mut Budget,
    ) -> Result<Option<Status>> {
        let Self { point, free_set, .. } = self;
        let share = |k: usize| free_set.combination[k].abs();
        let largest = (0..free_set.free.len()).max_by(|&i, &k| share(i).total_cmp(&share(k)));
        let Some(leaving) = largest.filter(|&k| share(k) > 2.0).map(|k| free_set.free[k]) else {
            return Ok(None);
        };
        if !budget.spend() {
            return Ok(Some(Status::MaxIter));
        }
        point.basis.express(problem, leaving);
        free_set.add_constraint(point.basis.rates());
        point.x[leaving] = problem.clip(leaving, 0.0);
        free_set.stage(problem, &point.basis, q)?;
        free_set.commit(&point.basis, q, 0.0);
        free_set.restart(problem, &point.basis, &point.x)?;
        Ok(Some(Status::Converged))
    }

    /// A column that depends on the free ones cannot reduce ‖b − Ax‖, but may give the same Ax at a
    /// lower cᵀx. This moves its coordinate, with the free ones compensating, as the simplex method
    /// would. The step ends at the first blocking constraint, or at the length `most`.
    fn simplex_step(
        &mut self,
        problem: &Problem<'_>,
        candidate: Candidate,
        most: f64,
    ) -> Result<Status> {
        let Self { point, free_set, .. } = self;
        let q = candidate.coordinate;
        let sign = candidate.descent.signum();
        let scale = point.basis.lengths[q];
        let noise = ROUNDING * (1.0 + vector::norm_l1(&free_set.combination));
        let shares = free_set.combination.iter().enumerate().filter(|share| share.1.abs() > noise);
        let steps = shares.map(|(k, share)| (free_set.free[k], -sign * share / free_set.scales[k]));
        point.set_direction(problem, steps.chain([(q, sign / scale)]))?;
        let (length, blocker) = point.ratio_test(problem, most)?;
        if !length.is_finite() {
            // The objective has no minimum.
            return Ok(Status::Stalled);
        }
        point.advance(length);
        point.clip_moved(problem);
        self.subspace_objective -= length * candidate.descent.abs() / scale;
        if let Some(active) = blocker {
            point.basis.express(problem, active.0);
            let pivot = point.basis.best_pivot(|other| other == q || free_set.is_free[other]);
            if pivot == Some(q) {
                let changes_free_set =
                    free_set.free.iter().any(|&free| point.basis.rates()[free] != 0.0);
                point.activate(active, q)?;
                if changes_free_set {
                    self.candidates.clear();
                    self.factorise(problem, false)?;
                }
            } else if let Some((replaced, _)) = free_set.add_constraint(point.basis.rates()) {
                point.activate(active, replaced)?;
            }
        }
        let Self { point, free_set, .. } = self;
        if !free_set.is_free[q]
            && point.is_inside(problem, q)
            && free_set.stage(problem, &point.basis, q)?.is_independent(UNIT_ROUNDING)
        {
            free_set.commit(&point.basis, q, 0.0);
        }
        free_set.restart(problem, &point.basis, &point.x)?;
        Ok(Status::Converged)
    }
}
