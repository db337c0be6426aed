//! The order in which the dense methods are tried on a problem with the constraints of
//! `subject_to`. The simple ones are among its bounds and its total already.
//!
//! 1. The fast methods solve the *relaxed* problem, which lacks the general rows.
//! 2. While the answer violates a few of those, they join the rows of the bordered method.
//! 3. A certified answer that meets all rows stands. Any other that meets them is the start for the
//!    primal method of the general solver.
//! 4. Otherwise the dual method takes a well-conditioned matrix, and the primal method any other.
//!
//! Where the relaxed problem is unlikely to help, the dual method goes first.

use super::fast::Proposal;
use super::methods::{DenseMethods, DenseTask};
use super::problem::DenseProblem;
use crate::nnls::NnlsMethod;
use crate::nnls::call::plan;
use crate::nnls::model::kkt::Quality;
use crate::nnls::model::objective::Objective;
use crate::nnls::model::polyhedron::Polyhedron;
use crate::qp::acceptance::Errors;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

impl DenseMethods {
    /// Solves the problem, and writes the multipliers. `cutoff` is as for [`Self::solve`].
    #[inline(never)]
    pub(super) fn solve_under_rows(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        polyhedron: &Polyhedron<'_>,
        cutoff: f64,
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        let DenseTask { problem, item, request, .. } = *task;
        self.bordered_rows.clear();
        if plan::starts_with_dual(request, polyhedron, item.given.has_finite_bound()) {
            self.general.load(problem, item, Some(polyhedron))?;
            if self.general.prepare_dual(problem, item.ridge)? {
                let ending = self.general.solve_by_dual(problem, budget)?;
                return self.write_general_answer(task, polyhedron, ending);
            }
        }
        let refined =
            match self.fast.propose(problem, (NnlsMethod::Auto, 0.0), task.unit, budget)? {
                Proposal::Refined(quality) => Some(quality),
                _ => None,
            };
        // Rounding can make the bordered method cycle, which must not use up the budget.
        let mut share = *budget;
        share.limit = budget.limit.min(budget.used + plan::bordered_limit(problem.order()));
        let (refined, is_feasible) =
            self.add_violated_rows(task, polyhedron, refined, &mut share)?;
        budget.used = share.used;
        if let Some(quality) = refined.filter(|quality| quality.is_certified) {
            self.write_multipliers(task, polyhedron)?;
            return Ok((Status::Converged, quality));
        }
        let general = &mut self.general;
        general.load(problem, item, Some(polyhedron))?;
        let ending = if !is_feasible && general.prepare_dual(problem, item.ridge)? {
            general.solve_by_dual(problem, budget)?
        } else {
            general.set_start(task.x);
            for (i, &row) in self.bordered_rows.iter().enumerate().filter(|_| is_feasible) {
                self.bordered.held_side(i).inspect(|&side| general.hold(row, side));
            }
            general.solve_from_start(problem, (refined.is_some(), cutoff), budget)?
        };
        self.write_general_answer(task, polyhedron, ending)
    }

    /// Step 2, from the answer of the relaxed problem with its quality, if that was `refined`.
    /// Returns the same for the last answer, and whether that meets the general rows.
    fn add_violated_rows(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        polyhedron: &Polyhedron<'_>,
        mut refined: Option<Quality>,
        budget: &mut Budget,
    ) -> Result<(Option<Quality>, bool)> {
        let DenseTask { problem, item, .. } = *task;
        let Self { fast, bordered, bordered_rows: rows, .. } = self;
        let (n, scales) = (problem.order(), problem.objective.scales);
        loop {
            let is_in_range = task.write_answer();
            let known = rows.len();
            let fixed =
                || (0..n).filter(|&j| !problem.constraints.is_inside(j, task.unit[j])).count();
            let can_border = || {
                problem.objective.matrix.has_gram()
                    && plan::borders(polyhedron.general.len(), fixed)
            };
            for (k, &i) in polyhedron.general.iter().enumerate() {
                if !polyhedron.row_holds(i, task.x) {
                    if (rows.is_empty() && !can_border())
                        || rows[..known].contains(&k)
                        || rows.len() == plan::MOST_BORDERED_ROWS
                    {
                        return Ok((None, false));
                    }
                    rows.push(k);
                }
            }
            if rows.len() == known {
                return Ok((refined.filter(|_| is_in_range), true));
            }
            let total = problem.constraints.total();
            bordered.load((rows.len() + usize::from(total.is_some()), n), |i, out| {
                if let Some(total) = total.filter(|_| i == rows.len()) {
                    out.copy_from_slice(&total.weights[..n]);
                    return [total.value; 2];
                }
                let row = polyhedron.general[rows[i]];
                polyhedron.visit_row(row, scales, |j, entry| out[j] = entry);
                polyhedron.scaled_limits(row, scales, item.exponent)
            })?;
            let gram = problem.objective.gram.or(fast.formed_gram());
            let objective = Objective { gram, ..problem.objective };
            refined = bordered.solve(DenseProblem { objective, ..problem }, task.unit, budget)?;
        }
    }

    /// Writes the multipliers of a certified answer of the fast methods or the bordered one.
    fn write_multipliers(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        polyhedron: &Polyhedron<'_>,
    ) -> Result<()> {
        let DenseTask { problem, item, .. } = *task;
        let Self { bordered, bordered_rows: rows, used, scratch, .. } = self;
        let (scales, out) = (problem.objective.scales, &mut *task.multipliers);
        out.fill(0.0);
        for (i, row) in rows.iter().map(|&k| polyhedron.general[k]).enumerate() {
            out[row] = polyhedron.multiplier(row, bordered.multiplier(i), scales, item.exponent);
        }
        if !polyhedron.has_simple_rows() {
            return Ok(());
        }
        if !rows.is_empty() {
            let of_total = item.given.total.map_or(0.0, |_| bordered.multiplier(rows.len()));
            let descent = |j: usize| bordered.descent(j);
            item.write_simple_multipliers(polyhedron, scales, (descent, of_total), task.x, out);
            return Ok(());
        }
        used.clear();
        memory::extend(used, (0..problem.order()).filter(|&j| task.unit[j] != 0.0))?;
        scratch.reshape(problem.order(), 1)?;
        let descent = &mut scratch[0];
        problem.gram_descent(used, task.unit, descent);
        let of_total = problem.constraints.take_multiplier(&task.unit[..task.x.len()], descent);
        item.write_simple_multipliers(polyhedron, scales, (|j| descent[j], of_total), task.x, out);
        Ok(())
    }

    /// Writes the answer of the general solver, with its multipliers.
    fn write_general_answer(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        polyhedron: &Polyhedron<'_>,
        (status, errors): (Status, Errors),
    ) -> Result<(Status, Quality)> {
        let DenseTask { problem, item, .. } = *task;
        let is_in_range = self.general.write_answer(problem, item, [task.x, task.unit]);
        self.general.write_multipliers(polyhedron, item, task.x, task.multipliers);
        let rnorm = self.general.rnorm(problem, is_in_range)?;
        let status = if status.converged() && !is_in_range { Status::Stalled } else { status };
        Ok((status, Quality { rnorm, optimality: errors.optimality(), is_certified: false }))
    }
}
