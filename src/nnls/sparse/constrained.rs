//! Solves min ½‖b − Ux‖² + cᵀx under the linear constraints of `subject_to`, by the method of
//! [`crate::qp::sparse`]. U is (A; √ridge·L) with its columns scaled to unit norm.
//!
//! That method needs a diagonal Hessian. So the fit z = Ux becomes further unknowns, with the
//! constraints Ux − z = 0 and the objective ½‖z − b‖² + cᵀx. A row of U with one entry needs no new
//! unknown, since its term is diagonal already.

use super::point::SparseProblem;
use crate::batch::SolveReport;
use crate::linalg::vector;
use crate::nnls::model::polyhedron::Polyhedron;
use crate::qp::sparse::{self, ObjectiveTerms, OriginalProblem, SparseQp};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, SparseMatrix};

/// Writes the scaled `x`, and the `multipliers` in the caller's units. Returns the norm of the
/// scaled residual on the rows of A, and how the solve ended. `a` is A, and b was divided by
/// 2^`exponent`.
pub(crate) fn solve(
    problem: SparseProblem<'_>,
    (a, polyhedron): (&SparseMatrix, &Polyhedron<'_>),
    exponent: i32,
    [x, multipliers]: [&mut [f64]; 2],
    budget: &mut Budget,
) -> Result<(f64, SolveReport)> {
    let SparseProblem { objective, constraints } = problem;
    let scales = objective.scales;
    let (m, n) = a.shape();
    let len = objective.residual_len();
    let mut bounds = Vec::new();
    polyhedron.write_bounds(scales, constraints, exponent, &mut bounds)?;
    let first = bounds.len();
    // Assembles U.
    let factors = objective.data_factors();
    let mut entries = memory::collect(a.entries().map(|(i, j, value)| (i, j, value * factors[j])))?;
    for (j, penalty) in (0..n).filter_map(|j| Some((j, objective.penalty?))) {
        penalty.visit_column(j, |i, entry| entries.push((m + i, j, entry)));
    }
    let columns = SparseMatrix::from_triplets((len, n), &entries)?;

    // Assembles the constraints on x, and a copy in the units of the acceptance test.
    entries.clear();
    for i in 0..first {
        polyhedron.visit_row(i, scales, constraints, |j, entry| entries.push((i, j, entry)));
    }
    let units = &scales.factors[..n];
    let in_units = |(i, j, value): (usize, usize, f64)| (i, j, value / units[j]);
    let c = SparseMatrix::from_entries((first, n), || entries.iter().copied().map(in_units))?;
    // Writes the objective as ½Σ curvatureⱼ·(vⱼ − centerⱼ)² + cᵀx over all unknowns v = (x, z).
    let mut curvature: Vec<f64> = memory::zeros(n)?;
    let mut center: Vec<f64> = memory::zeros(n)?;
    for i in 0..len {
        let b = objective.b.get(i).copied().unwrap_or(0.0);
        if let (&[j], &[entry]) = columns.row(i) {
            curvature[j as usize] += entry * entry;
            center[j as usize] += entry * b;
        } else {
            let row = columns.row_entries(i).chain([(center.len(), -1.0)]);
            memory::extend(&mut entries, row.map(|(j, entry)| (bounds.len(), j, entry)))?;
            bounds.push([0.0; 2]);
            curvature.push(1.0);
            center.push(b);
        }
    }
    for (center, &curvature) in center.iter_mut().zip(&curvature) {
        *center = if curvature > 0.0 { *center / curvature } else { 0.0 };
    }
    let rows = SparseMatrix::from_triplets((bounds.len(), center.len()), &entries)?;
    let program = SparseQp::new(&rows, &bounds, curvature)?;
    let goal =
        ObjectiveTerms { center: &center, linear: objective.linear.map_or(&[], |c| &c[..n]) };
    let original = OriginalProblem {
        a: SparseMatrix::from_entries((len, n), || columns.entries().map(in_units))?,
        b: objective.b,
        linear: &memory::collect(goal.linear.iter().zip(units).map(|(c, unit)| c / unit))?,
        c: &c,
        limits: &bounds[..first],
        units: memory::collect(units.iter().copied())?,
    };
    let found = sparse::solve(&program, goal, &original, budget)?;
    x.copy_from_slice(&found.x[..n]);
    for (i, multiplier) in multipliers.iter_mut().enumerate() {
        *multiplier = polyhedron.multiplier(i, found.multipliers[i], scales, exponent);
    }
    let mut residual = memory::zeros(len)?;
    objective.residual(x, &mut center[..n], &mut residual)?;
    Ok((vector::norm(&residual[..m]), found.evidence))
}
