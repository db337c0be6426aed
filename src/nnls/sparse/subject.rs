//! One item under the rows of `subject_to`, by the sparse method of [`crate::qp`].
//!
//! The fit r = Ux becomes further unknowns, which makes the objective ½‖r − b‖² + cᵀx diagonal.

use super::point::Problem;
use crate::batch::Evidence;
use crate::linalg::vector;
use crate::nnls::polyhedron::Polyhedron;
use crate::qp::sparse::{self, Goal, Program};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, SparseMatrix};

/// `a` is the matrix of the problem, whose b was divided by 2^`exponent`. Returns the residual's norm,
/// and writes the multipliers in the caller's units.
pub(super) fn solve(
    problem: Problem<'_>,
    (a, polyhedron): (&SparseMatrix, &Polyhedron<'_>),
    exponent: i32,
    [x, multipliers]: [&mut [f64]; 2],
    budget: &mut Budget,
) -> Result<(f64, Evidence)> {
    let Problem { objective, constraints } = problem;
    let scales = objective.scales;
    let (m, n) = a.shape();
    let len = objective.residual_len();
    let mut bounds = Vec::new();
    polyhedron.write_bounds(scales, constraints, exponent, &mut bounds)?;
    let first = bounds.len();
    memory::resize(&mut bounds, first + len, [0.0; 2])?;

    let factors = objective.data_factors();
    let mut entries =
        memory::collect(a.entries().map(|(i, j, value)| (first + i, j, value * factors[j])))?;
    memory::extend(&mut entries, (0..len).map(|i| (first + i, n + i, -1.0)))?;
    for i in 0..first {
        polyhedron.visit_row(i, scales, constraints, |j, entry| entries.push((i, j, entry)));
    }
    for (j, penalty) in (0..n).filter_map(|j| Some((j, objective.penalty?))) {
        penalty.visit_column(j, |i, entry| entries.push((first + m + i, j, entry)));
    }
    let rows = SparseMatrix::from_triplets((first + len, n + len), &entries)?;
    let program =
        Program::new(&rows, &bounds, memory::collect((0..n + len).map(|j| f64::from(j >= n)))?)?;

    let mut center = memory::zeros(n + len)?;
    center[n..n + m].copy_from_slice(objective.b);
    let goal = Goal { center: &center, linear: objective.linear.map_or(&[], |c| &c[..n]) };
    let found = sparse::solve(&program, goal, budget)?;
    x.copy_from_slice(&found.x[..n]);
    for (i, multiplier) in multipliers.iter_mut().enumerate() {
        *multiplier = polyhedron.multiplier(i, found.multipliers[i], scales, exponent);
    }
    let (scaled, residual) = center.split_at_mut(n);
    objective.residual(x, scaled, residual)?;
    Ok((vector::norm(&residual[..m]), found.evidence))
}
