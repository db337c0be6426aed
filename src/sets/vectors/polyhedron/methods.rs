//! The choice between the two ways to project onto a polyhedron, with or without weights w.
//!
//! The solvers of the groups start from nothing. They take weights by working in the coordinates
//! √wⱼ·xⱼ, where rows that are far apart can become parallel to rounding. The primal method of
//! `qp::weighted` needs a feasible start, and is slow if many rows are active, but it takes any weights. So a projection
//! has up to three stages:
//!
//! 1. The primal method, for as many iterations as the solvers of the groups would cost. It starts
//!    from the last answer if the [`Scratch`] allows that, and otherwise from the *anchor*, the point
//!    of the polyhedron that is nearest to the origin.
//! 2. The solvers of the groups, with the spread of the weights reduced to what they can resolve.
//! 3. The primal method from their answer, if the weights were changed or that answer is not in the
//!    polyhedron. If it cannot take all the rows at once, it takes one group at a time.

use std::sync::{Arc, Weak};

use super::{Polyhedron, split};
use crate::linalg::scaling;
use crate::linalg::vector::clip;
use crate::numerics::tolerances::{CONSISTENT, HALF_PRECISION, TOLERANCE};
use crate::qp::weighted::{Constraints, Objective, PrimalSolver};
use crate::runtime::{memory, progress};
use crate::sets::{ConvexSet, Scratch};
use crate::status::{Budget, worse};
use crate::{Result, SparseMatrix, Status};

/// The iterations that the primal method is expected to need from the anchor.
const ITERATIONS_FROM_ANCHOR: usize = 32;
/// The multiplications for each entry of the rows that the sparse solver is expected to need.
const SPARSE_WORK: usize = 4096;
/// The same for preparing the solvers of the groups for new weights.
const PREPARATION_WORK: usize = 256;
/// The work of one iteration above which the primal method is not used in stage 3.
const MOST_ITERATION_WORK: usize = 1 << 29;

/// The primal method with its last answer.
#[derive(Default)]
struct LastAnswer {
    /// The `identity` of the polyhedron in which the solver's point lies.
    of: Weak<()>,
    solver: PrimalSolver,
    /// The weights over their maximum.
    weights: Vec<f64>,
    /// The point that is being projected.
    point: Vec<f64>,
}

impl LastAnswer {
    /// Runs the primal method from where it stands, and copies its answer to y.
    fn solve(&mut self, rows: &Constraints, mut budget: Budget, y: &mut [f64]) -> Result<Status> {
        let objective = Objective { point: &self.point, weights: &self.weights, penalty: None };
        let status = self.solver.solve(rows, &objective, &mut budget)?;
        y.copy_from_slice(self.solver.point(rows));
        Ok(status)
    }
}

/// The polyhedron of the last weighted projection, in the coordinates √wⱼ·xⱼ. It is reused while
/// the set and the weights w stay the same.
#[derive(Default)]
struct WeightedCache {
    /// The `identity` of the original polyhedron.
    of: Weak<()>,
    /// √wⱼ.
    roots: Vec<f64>,
    polyhedron: Option<Polyhedron>,
}

/// out ← the weights over their maximum, or n ones.
pub(crate) fn relative_weights(
    weights: Option<&[f64]>,
    n: usize,
    out: &mut Vec<f64>,
) -> Result<()> {
    let Some(weights) = weights else { return memory::refill(out, n, 1.0) };
    let largest = scaling::largest(weights).unwrap_or(1.0);
    out.clear();
    memory::extend(out, weights.iter().map(|weight| weight / largest))
}

impl Polyhedron {
    /// The rows as the primal method takes them.
    pub(crate) fn constraints(&self) -> Result<&Constraints> {
        if let Some(constraints) = self.constraints.get() {
            return Ok(constraints);
        }
        let constraints = Constraints::new(self.rows.sparse()?, &self.bounds)?;
        Ok(self.constraints.get_or_init(|| constraints))
    }

    /// The projection of the origin, and its status.
    fn anchor(&self, scratch: &mut Scratch) -> Result<&(Vec<f64>, Status)> {
        if let Some(anchor) = self.anchor.get() {
            return Ok(anchor);
        }
        let mut point = memory::zeros(self.rows.shape().1)?;
        let status = progress::unreported(|| self.project_by_groups(&mut point, scratch))?;
        Ok(self.anchor.get_or_init(|| (point, status)))
    }

    /// Replaces x by its projection, in the weighted norm if there are weights.
    pub(super) fn project(
        &self,
        x: &mut [f64],
        weights: Option<&[f64]>,
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if self.contradictory {
            return Ok(Status::Infeasible);
        }
        // The primal method cannot pay off unless many bounds can be active.
        let is_plain = weights.is_none() && !scratch.starts_warm();
        let most_iterations = self.affordable_iterations(self.bound_rows, self.general_rows, 0);
        if is_plain && most_iterations < ITERATIONS_FROM_ANCHOR {
            return self.project_by_groups(x, scratch);
        }
        let rows = self.constraints()?;
        scratch.with(|last: &mut LastAnswer, scratch| {
            let identity = Arc::downgrade(&self.identity);
            let is_warm = std::mem::take(&mut last.of).ptr_eq(&identity) && scratch.starts_warm();
            memory::copy(x, &mut last.point)?;
            relative_weights(weights, x.len(), &mut last.weights)?;
            let mut status = self.try_primal(x, last, (is_warm, weights.is_some()), scratch)?;
            if !status.converged() {
                x.copy_from_slice(&last.point);
                status = match weights {
                    Some(_) => self.project_scaled(x, last, scratch)?,
                    None => self.project_by_groups(x, scratch)?,
                };
                if scratch.starts_warm() {
                    last.solver.start_at(rows, x)?;
                }
            }
            if status.converged() {
                last.of = identity;
            }
            Ok(status)
        })
    }

    /// The iterations of the primal method that cost as much as the solvers of the groups, if this
    /// many bounds and rows are active. `extra_work` is added to the cost of those solvers.
    fn affordable_iterations(&self, bounds: usize, rows: usize, extra_work: usize) -> usize {
        let n = self.largest_group;
        let active = (bounds + rows).min(n);
        let dense_work = (active * n).saturating_mul(4 * active + self.general_rows);
        let work = dense_work.min(SPARSE_WORK * self.rows.nnz()) + extra_work;
        work / self.iteration_work(rows).max(1)
    }

    /// The work of one iteration of the primal method, if this many rows are active.
    fn iteration_work(&self, held: usize) -> usize {
        Constraints::iteration_work_of(self.rows.shape().1, self.rows.nnz(), held)
    }

    /// Stage 1. It may overwrite x even if it does not converge.
    fn try_primal(
        &self,
        x: &mut [f64],
        last: &mut LastAnswer,
        (is_warm, is_weighted): (bool, bool),
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let rows = self.constraints()?;
        let is_violated = |c: &usize| {
            let value = rows.evaluate(*c, x).0;
            value != clip(value, rows.ranges[*c])
        };
        let [bounds, general] = if is_warm {
            last.solver.held(rows)
        } else {
            [(0..x.len()).filter(is_violated).count(), self.general_rows]
        };
        let preparation = usize::from(is_warm && is_weighted) * PREPARATION_WORK * self.rows.nnz();
        let iterations = self.affordable_iterations(bounds, general, preparation);
        if is_warm && !(0..rows.ranges.len()).any(|c| is_violated(&c)) {
            return Ok(Status::Converged);
        }
        if !is_warm {
            if iterations < ITERATIONS_FROM_ANCHOR {
                return Ok(Status::MaxIter);
            }
            let (anchor, Status::Converged) = self.anchor(scratch)? else {
                return Ok(Status::Stalled);
            };
            last.solver.start_at(rows, anchor)?;
        }
        last.solve(rows, Budget::new(iterations), x)
    }

    /// Stages 2 and 3 of a weighted projection.
    fn project_scaled(
        &self,
        x: &mut [f64],
        last: &mut LastAnswer,
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let rows = self.constraints()?;
        let can_finish = self.iteration_work(self.general_rows) <= MOST_ITERATION_WORK;
        let least = scaling::least_nonzero(&last.weights);
        let can_split = !can_finish && self.groups.len() > 1;
        if can_split && least < HALF_PRECISION {
            return self.project_parts(x, &last.weights, scratch);
        }
        // A power of the weights keeps their order.
        let is_reduced = can_finish && least < HALF_PRECISION;
        let power = if is_reduced { HALF_PRECISION.ln() / least.ln() } else { 1.0 };
        let root = |weight: &f64| if is_reduced { weight.powf(power) } else { *weight }.sqrt();
        let status = self.project_in_coordinates(x, last.weights.iter().map(root), scratch)?;
        let tol = if can_finish { TOLERANCE } else { CONSISTENT };
        let is_inside = status.converged() && self.holds(x, &[x.len()], tol, scratch)?;
        if is_inside && !is_reduced {
            return Ok(status);
        }
        if !is_inside {
            // Whether the set is empty does not depend on the weights, so it is decided without.
            x.copy_from_slice(&last.point);
            if can_split {
                return self.project_parts(x, &last.weights, scratch);
            }
            let status = self.project_by_groups(x, scratch)?;
            if !status.converged() || !can_finish {
                return Ok(worse(status, Status::Stalled));
            }
        }
        last.solver.start_at(rows, x)?;
        last.solve(rows, PrimalSolver::full_budget(rows), x)
    }

    /// Projects the variables of each group onto a polyhedron of their own.
    fn project_parts(
        &self,
        x: &mut [f64],
        weights: &[f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if self.parts.get().is_none() {
            let mut parts = Vec::new();
            split(self.rows.sparse()?, &self.bounds, |rows, bounds| {
                memory::extend(&mut parts, [Self::of_rows(rows, bounds)?].into_iter())
            })?;
            _ = self.parts.set(parts);
        }
        let mut status = Status::Converged;
        let mut rest = &self.order[..];
        for part in self.parts.get().into_iter().flatten() {
            let variables;
            (variables, rest) = rest.split_at(part.rows.shape().1);
            let mut values = memory::collect(variables.iter().map(|&j| x[j]))?;
            let weights = memory::collect(variables.iter().map(|&j| weights[j]))?;
            status = worse(status, part.project(&mut values, Some(&weights), scratch)?);
            variables.iter().zip(values).for_each(|(&j, value)| x[j] = value);
        }
        Ok(status)
    }

    /// Projects x by the solvers of the groups, in the coordinates rootⱼ·xⱼ.
    fn project_in_coordinates(
        &self,
        x: &mut [f64],
        roots: impl Iterator<Item = f64> + Clone,
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|cache: &mut WeightedCache, scratch| {
            let identity = Arc::downgrade(&self.identity);
            let is_current =
                cache.of.ptr_eq(&identity) && roots.clone().eq(cache.roots.iter().copied());
            let scaled = match cache.polyhedron.take() {
                Some(scaled) if is_current => scaled,
                _ => {
                    cache.of = identity;
                    cache.roots = memory::collect(roots)?;
                    let scale = |(i, j, entry): (usize, usize, f64)| (i, j, entry / cache.roots[j]);
                    let given = self.rows.sparse()?;
                    let entries = || given.entries().map(scale);
                    let rows = SparseMatrix::from_entries(self.rows.shape(), entries)?;
                    Self::of_rows(rows, self.bounds.clone())?
                }
            };
            x.iter_mut().zip(&cache.roots).for_each(|(x, root)| *x *= root);
            let status = cache.polyhedron.insert(scaled).project_by_groups(x, scratch)?;
            x.iter_mut().zip(&cache.roots).for_each(|(x, root)| *x /= root);
            Ok(status)
        })
    }
}
