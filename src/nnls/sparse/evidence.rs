//! What is known of an answer beyond the KKT test, which nearly dependent columns pass too early.

use super::newton::Newton;
use super::point::{Point, Problem};
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::nnls::kkt::{EXACT_FIT, EXCESS, MOST_AMPLIFICATION, NOISE};
use crate::nnls::objective::Objective;
use crate::runtime::memory;
use crate::status::Budget;

/// The size of a row of unit columns whose square is lost in the normal equations.
const FAINT: f64 = 1e-6;
/// The heavy rows that are each worth a solve.
const MOST_EXAMINED: usize = 4;
/// The shift of the sparse factors hides more than the rounding of dense ones.
const TRUSTED_AMPLIFICATION: f64 = 0.3 * MOST_AMPLIFICATION;

/// Whether heavy rows so dominate their columns that other rows, whose residual matters, hardly
/// show in any pull. Only an orthogonal factorisation can fit those.
pub(super) fn has_unseen_rows(problem: Problem<'_>, point: &mut Point) -> Result<bool> {
    let objective = problem.objective;
    let Point { image, residual, scaled, .. } = point;
    let sizes = &mut image[..objective.b.len()];
    scaled.fill(1.0);
    objective.matrix.apply_magnitudes(false, scaled, sizes)?;
    let heaviest = scaling::largest(sizes).unwrap_or(0.0);
    if heaviest * FAINT <= scaling::least_nonzero(sizes) {
        return Ok(false);
    }
    let typical = scaling::quantile(&mut memory::collect(sizes.iter().copied())?, 0.25);
    let mut heavy = memory::collect((0..sizes.len()).filter(|&i| sizes[i] * FAINT > typical))?;
    heavy.sort_by(|&i, &k| sizes[k].total_cmp(&sizes[i]));
    objective.matrix.apply_magnitudes(false, &objective.data_factors()[..scaled.len()], sizes)?;
    let faint =
        sizes.iter().zip(residual.iter()).filter(|(size, _)| 0.0 < **size && **size < FAINT);
    let unseen: f64 = faint.map(|(_, residual)| residual * residual).sum();
    if !heavy.is_empty() && unseen > EXCESS * problem.size() * vector::norm(residual) {
        return Ok(true);
    }
    if fits_exactly(problem, point) {
        return Ok(false);
    }
    for &row in heavy.iter().take(MOST_EXAMINED) {
        if hides_a_column(problem, point, row)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether other columns can cancel the one with the row's largest entry. What that column has in
/// lighter rows then matters, yet shows in no pull.
fn hides_a_column(problem: Problem<'_>, point: &Point, row: usize) -> Result<bool> {
    const CANCELLED: f64 = 1e-5;
    const MOST_STEPS: usize = 200;
    let n = point.x.len();
    let mut right = memory::zeros(problem.objective.b.len())?;
    let mut entries: Vec<f64> = memory::zeros(n)?;
    right[row] = 1.0;
    problem.objective.matrix.apply_transpose(&right, &mut entries)?;
    right[row] = 0.0;
    let Some(column) = (0..n).max_by(|&j, &k| entries[j].abs().total_cmp(&entries[k].abs())) else {
        return Ok(false);
    };
    let objective = Objective { b: &right, linear: None, ..problem.objective };
    let cancelling = Problem { objective, ..problem };
    let mut other = Point::default();
    other.prepare(cancelling)?;
    other.x[column] = 1.0;
    let least_push = CANCELLED * vector::norm(&point.residual);
    for j in 0..n {
        let is_held = problem.constraints.violation(j, point.x[j], point.pull[j]) < -least_push;
        other.free[j] = j != column && (point.free[j] || !is_held);
    }
    other.refresh(cancelling)?;
    let mut newton = Newton::default();
    newton.prepare(n)?;
    newton.find_step(cancelling, &mut other, MOST_STEPS, &mut Budget::new(MOST_STEPS))?;
    newton.step[column] = 1.0;
    Ok(other.curvature(cancelling, &newton.step)?.sqrt() <= CANCELLED)
}

/// Whether the residual is as good as zero.
pub(super) fn fits_exactly(problem: Problem<'_>, point: &Point) -> bool {
    problem.objective.misfit(vector::norm(&point.residual), &point.x) <= EXACT_FIT * problem.size()
}

/// Whether the face is well conditioned, x is its minimiser, and every other column pushes away.
pub(super) fn is_decisive(
    problem: Problem<'_>,
    point: &mut Point,
    newton: &mut Newton,
) -> Result<bool> {
    point.refresh(problem)?;
    if !newton.by_factors(problem, point)? {
        return Ok(false);
    }
    let change = vector::dot(&newton.step, &point.pull).abs().sqrt();
    let margin = change + 2.0 * NOISE * point.scale(problem);
    let pushes_away =
        |j: usize| problem.constraints.violation(j, point.x[j], point.pull[j]) < -margin;
    // A column that meets no other of the face, nor b, has a pull of exactly zero and nothing to gain.
    let is_idle = |j: usize| problem.objective.scales.live[j] == 0.0 || point.pull[j] == 0.0;
    Ok(change <= EXCESS * problem.size()
        && vector::norm(&newton.step) <= TRUSTED_AMPLIFICATION * change
        && (0..point.x.len()).all(|j| point.free[j] || pushes_away(j) || is_idle(j)))
}
