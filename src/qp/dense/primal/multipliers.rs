//! The multipliers y of the rows of C that are held in the working set, for the acceptance test.
//!
//! With the negative gradient g = Aᵀr − c, they solve Cᵀy = g on the basic unknowns. All the
//! rounding of e = g − Cᵀy then falls on the other unknowns, multiplied by the tableau. For rows
//! such as second differences, that is thousands of times more than the test allows one unknown. So
//! a last correction of y spreads e over all unknowns, as a weighted least-squares estimate of y
//! does.

use crate::Result;
use crate::linalg::{Panel, ThinQr, scaling, vector};
use crate::numerics::tolerances::{ROUNDING, TOLERANCE};
use crate::qp::acceptance::Matrix;
use crate::qp::dense::iterate::PrimalIterate;
use crate::qp::dense::problem::Problem;

/// Storage for the estimate of y.
#[derive(Default)]
pub(super) struct MultiplierEstimator {
    /// e and the sizes of its terms; the same two along the coordinates; and scratch.
    vectors: Panel,
    /// The factorisation of WZ in [`Self::spread_error`].
    qr: ThinQr,
    /// Zᵀe, scaled like the columns of that factorisation.
    along: Vec<f64>,
}

impl MultiplierEstimator {
    /// Writes y, which comes in as zero, from g and the sizes of its terms. A multiplier of the
    /// wrong sign is set to zero.
    pub fn estimate(
        &mut self,
        problem: &Problem<'_>,
        point: &PrimalIterate,
        [descent, terms]: [&[f64]; 2],
        y: &mut [f64],
    ) -> Result<()> {
        if point.basis.basic.is_empty() {
            return Ok(());
        }
        self.vectors.reshape(problem.order(), 5)?;
        // The multiplier of a row is the descent along its coordinate. A second pass refines it.
        for _ in 0..2 {
            let [error, sizes] = self.vectors.split();
            problem.c.transposed_product(y, error, sizes)?;
            for j in 0..problem.order() {
                error[j] = descent[j] - error[j];
                sizes[j] = terms[j] + sizes[j] * (ROUNDING / TOLERANCE);
            }
            self.correct_multipliers(point, y);
        }
        if self.spread_error(problem, point)? {
            self.correct_multipliers(point, y);
        }
        for (q, row) in point.held_coordinates() {
            y[row] = if point.violation(problem, q, y[row]) > 0.0 { 0.0 } else { y[row] };
        }
        Ok(())
    }

    /// Adds to each multiplier the part of e along its row's coordinate.
    fn correct_multipliers(&mut self, point: &PrimalIterate, y: &mut [f64]) {
        let [error, sizes, reduced, reduced_sizes] = self.vectors.split();
        point.basis.reduce([error, sizes], [reduced, reduced_sizes]);
        point.held_coordinates().for_each(|(q, row)| y[row] += reduced[q]);
    }

    /// Sets e to minus the least Δ with ZᵀΔ = Zᵀe, in the norm ‖W⁻¹Δ‖. W is the diagonal of sizes,
    /// and Z holds the directions in which e would move x. Once y has taken that up, its error is
    /// Δ. Returns false, and does nothing, where the test would pass anyway, or could not.
    fn spread_error(&mut self, problem: &Problem<'_>, point: &PrimalIterate) -> Result<bool> {
        let n = problem.order();
        let [error, sizes, reduced, reduced_sizes, column] = self.vectors.split();
        let violation = |q: usize| match point.is_held(q) {
            true => f64::MIN,
            false => point.violation(problem, q, reduced[q]),
        };
        let own_size =
            |q: usize| sizes[..n].get(point.basis.constraints[q]).copied().unwrap_or(0.0);
        if (0..n).all(|q| violation(q) <= ROUNDING * own_size(q))
            || (0..n).any(|q| violation(q) > TOLERANCE * reduced_sizes[q])
        {
            return Ok(false);
        }
        self.qr.reset(n)?;
        self.along.clear();
        // A coordinate at a limit counts too if its multiplier is so small that the correction
        // could change its sign.
        for q in (0..n).filter(|&q| violation(q) > -ROUNDING * reduced_sizes[q]) {
            column.fill(0.0);
            point.basis.direction(q).for_each(|(j, rate)| column[j] = rate * sizes[j]);
            let length = scaling::normalise(column);
            if self.qr.stage(|out| out.copy_from_slice(column))? > ROUNDING {
                self.qr.commit();
                self.along.push(reduced[q] / length);
            }
        }
        self.qr.solve_transpose(&mut self.along);
        column.fill(0.0);
        self.qr.subtract(&self.along, column);
        vector::multiply(column, sizes, error);
        Ok(true)
    }
}
