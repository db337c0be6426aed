//! The linear constraints of `subject_to` on min ½‖b − Ux‖² + cᵀx, where U is a sparse (A; √ridge·L)
//! with its columns scaled to unit norm. An answer of gradient projection that meets the general
//! rows needs only its multipliers. Any other problem goes to the method of [`crate::qp::sparse`].
//!
//! That method needs a diagonal Hessian. So the fit z = Ux becomes further unknowns, with the
//! constraints Ux − z = 0 and the objective ½‖z − b‖² + cᵀx. A row of U with one entry needs no new
//! unknown, since its term is diagonal already.

use super::point::SparseProblem;
use crate::batch::SolveReport;
use crate::linalg::vector;
use crate::nnls::model::item::ItemParameters;
use crate::nnls::model::polyhedron::Polyhedron;
use crate::qp::sparse::{self, ObjectiveTerms, OriginalProblem, Solution, SparseQp};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, SparseMatrix, Status};

/// Whether to solve without the general rows first. Gradient projection must be able to take the
/// other constraints, and its answer would hardly meet an equality.
pub(crate) fn is_worth_relaxing(item: &ItemParameters, polyhedron: &Polyhedron<'_>) -> bool {
    let constraints = &item.constraints;
    !(polyhedron.has_equality
        || item.given.is_contradictory
        || (constraints.is_bounded() && constraints.total().is_some()))
}

/// Writes the multipliers of an optimum at which no general row binds. `x` is scaled, and `answer`
/// is the same point in the caller's units.
pub(crate) fn write_multipliers(
    SparseProblem { objective, constraints }: SparseProblem<'_>,
    (item, polyhedron): (&ItemParameters, &Polyhedron<'_>),
    [x, answer]: [&[f64]; 2],
    out: &mut [f64],
) -> Result<()> {
    out.fill(0.0);
    if polyhedron.has_simple_rows() {
        let mut descent = memory::zeros(x.len())?;
        let mut residual = memory::zeros(objective.residual_len())?;
        objective.residual(x, &mut descent, &mut residual)?;
        objective.descent(&residual, &mut descent)?;
        let of_total = constraints.take_multiplier(x, &mut descent);
        let scaled = (|j| descent[j], of_total);
        item.write_simple_multipliers(polyhedron, objective.scales, scaled, answer, out);
    }
    Ok(())
}

/// Solves under all the constraints, and writes the `answer` and the `multipliers` in the caller's
/// units. Returns the norm of the scaled residual on the rows of A, and how the solve ended.
pub(crate) fn solve(
    problem: SparseProblem<'_>,
    a: &SparseMatrix,
    (item, polyhedron): (&ItemParameters, &Polyhedron<'_>),
    [answer, multipliers]: [&mut [f64]; 2],
    budget: &mut Budget,
) -> Result<(f64, SolveReport)> {
    let SparseProblem { objective, constraints } = problem;
    let (scales, general) = (objective.scales, &polyhedron.general);
    let (m, n) = a.shape();
    let len = objective.residual_len();
    // The constraints are the general rows, any total, and the bounds unless all are infinite.
    let limits = |&i: &usize| polyhedron.scaled_limits(i, scales, item.exponent);
    let of_total = constraints.total().map(|total| [total.value; 2]);
    let mut bounds = memory::collect(general.iter().map(limits).chain(of_total))?;
    let first_bound = bounds.len();
    let bounded = if item.given.has_finite_bound() { 0..n } else { 0..0 };
    memory::extend(&mut bounds, bounded.clone().map(|j| constraints.bounds(j).into()))?;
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
    for (k, &i) in general.iter().enumerate() {
        polyhedron.visit_row(i, scales, |j, entry| entries.push((k, j, entry)));
    }
    if let Some(total) = constraints.total() {
        memory::extend(&mut entries, (0..n).map(|j| (general.len(), j, total.weights[j])))?;
    }
    memory::extend(&mut entries, bounded.clone().map(|j| (first_bound + j, j, 1.0)))?;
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
    let mut program = SparseQp::new(&rows, &bounds, curvature)?;
    program.is_contradictory |= item.given.is_contradictory;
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
    let Solution { mut x, multipliers: y, mut evidence } =
        sparse::solve(&program, goal, &original, budget)?;
    let x = &mut x[..n];
    bounded.for_each(|j| x[j] = constraints.clip(j, x[j]));
    if !item.write_answer(scales, x, answer) && evidence.status.converged() {
        evidence.status = Status::Stalled;
    }
    multipliers.fill(0.0);
    for (&i, &y) in general.iter().zip(&y) {
        multipliers[i] = polyhedron.multiplier(i, y, scales, item.exponent);
    }
    let of_total = constraints.total().map_or(0.0, |_| y[general.len()]);
    let scaled = (|j| y[first_bound + j], of_total);
    item.write_simple_multipliers(polyhedron, scales, scaled, answer, multipliers);
    let mut residual = memory::zeros(len)?;
    objective.residual(x, &mut center[..n], &mut residual)?;
    Ok((vector::norm(&residual[..m]), evidence))
}
