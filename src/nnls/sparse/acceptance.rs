//! The test of [`crate::qp::acceptance`] for min ‖b − Ux‖² + 2cᵀx with a sparse matrix or an
//! operator.
//!
//! That test takes the residual r as an unknown of its own. Here it comes from iterative
//! refinement: each Newton step s on the free set updates r ← r − Us, instead of computing b − Ux
//! again. U has columns of unit norm, but the test is made on the columns before that scaling.

use std::cell::RefCell;

use super::newton::FreeSetNewton;
use super::point::{SparseIterate, SparseProblem};
use crate::Result;
use crate::linalg::{Components, SparseMatrix, vector};
use crate::nnls::matrix::Products;
use crate::nnls::model::objective::Objective;
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::qp::acceptance::{self, Acceptance, Errors, Matrix};
use crate::runtime::memory;
use crate::status::Budget;

/// The most steps of iterative refinement.
const MOST_REFINEMENTS: usize = 6;

/// The matrix (A; √ridge·L). Its unknowns are the coefficients of the columns of U, each divided by
/// the norm that its column had.
struct Stacked<'a> {
    objective: Objective<'a, Products<'a>>,
    /// Two vectors of the length of x, and one of that of a residual.
    scratch: RefCell<&'a mut [Vec<f64>; 3]>,
}

impl Matrix for Stacked<'_> {
    fn subtract_product(&self, x: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        let [unit, scaled, image] = &mut **self.scratch.borrow_mut();
        (0..unit.len()).for_each(|j| unit[j] = x[j] / self.objective.scales.factors[j]);
        self.objective.apply(unit, scaled, image)?;
        vector::axpy(-1.0, image, out);
        self.objective.apply_magnitudes(unit, scaled, image)?;
        vector::axpy(1.0, image, terms);
        Ok(())
    }

    fn transposed_product(&self, v: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        let [_, _, magnitudes] = &mut **self.scratch.borrow_mut();
        let (objective, n) = (self.objective, self.objective.order());
        Objective { linear: None, ..objective }.descent(&v[..magnitudes.len()], &mut out[..n])?;
        magnitudes.iter_mut().zip(v).for_each(|(magnitude, v)| *magnitude = v.abs());
        objective.apply_transposed_magnitudes(magnitudes, &mut terms[..n])?;
        for (j, factor) in objective.scales.factors[..n].iter().enumerate() {
            (out[j], terms[j]) = (out[j] / factor, terms[j] / factor);
        }
        Ok(())
    }

    fn join(&self, blocks: &mut Components) -> Result<()> {
        self.objective.penalty.map_or(Ok(()), |penalty| penalty.join(blocks))?;
        match self.objective.matrix {
            Products::Sparse(sparse) => blocks.join_rows(sparse.entries()),
            Products::Dense(dense) => blocks.join_dense(&dense.columns),
            // Nothing is known of an operator's zeros.
            Products::Operator(..) => {
                blocks.join(0..self.objective.order());
                Ok(())
            }
        }
    }
}

/// Storage for refinement and the acceptance test.
#[derive(Default)]
pub(crate) struct SparseAcceptance {
    acceptance: Acceptance,
    scratch: [Vec<f64>; 3],
    /// The point in the units of the test.
    x: Vec<f64>,
    /// The point before refinement.
    unrefined: Vec<f64>,
}

impl SparseAcceptance {
    /// Tests a point whose residual is up to date, and refines it until it passes, or a step fails
    /// to halve the norm of the gradient on the free set. Returns the errors of the last test. x
    /// stays where it was unless it is accepted.
    pub fn refine_and_test(
        &mut self,
        problem: SparseProblem<'_>,
        (point, newton): (&mut SparseIterate, &mut FreeSetNewton),
        budget: &mut Budget,
    ) -> Result<Errors> {
        let SparseProblem { objective, constraints } = problem;
        let (n, rows) = (objective.order(), objective.residual_len());
        let factors = &objective.scales.factors[..n];
        for (scratch, len) in self.scratch.iter_mut().zip([n, n, rows]) {
            memory::resize(scratch, len, 0.0)?;
        }
        let divided =
            |values: &[f64]| memory::collect(values.iter().zip(factors).map(|(v, f)| v / f));
        let bounds =
            (0..n).map(|j| <[f64; 2]>::from(constraints.bounds(j)).map(|bound| bound * factors[j]));
        let total = constraints.total();
        let sum = total.map_or(Ok(Vec::new()), |total| divided(total.weights))?;
        let c = SparseMatrix::from_entries((usize::from(total.is_some()), n), || {
            sum.iter().enumerate().map(|(j, &weight)| (0, j, weight))
        })?;
        let tested = acceptance::Problem {
            a: &Stacked { objective, scratch: RefCell::new(&mut self.scratch) },
            rows,
            b: objective.b,
            linear: &divided(objective.linear.unwrap_or(&[]))?,
            norms: &divided(&objective.scales.nonzero)?,
            bounds: &memory::collect(bounds)?,
            c: &c,
            limits: &Vec::from_iter(total.map(|total| [total.value; 2])),
        };

        memory::copy(&point.x, &mut self.unrefined)?;
        memory::resize(&mut self.x, n, 0.0)?;
        let mut errors = Errors::UNKNOWN;
        let mut last = f64::INFINITY;
        for refinement in 0..=MOST_REFINEMENTS {
            vector::multiply(&point.x, factors, &mut self.x);
            // The multiplier of a total wᵀx = t is descentⱼ/wⱼ, for the free variable in which that
            // has the least rounding error.
            let multiplier = &mut |[descent, terms]: [&[f64]; 2], y: &mut [f64]| {
                let free = (0..sum.len()).filter(|&j| point.free[j]);
                let clearest =
                    free.min_by(|&i, &j| (terms[i] / sum[i]).total_cmp(&(terms[j] / sum[j])));
                clearest.inspect(|&j| y[0] = descent[j] / sum[j]);
                Ok(())
            };
            errors = self.acceptance.test(&tested, &self.x, Some(&point.residual), multiplier)?;
            if errors.are_acceptable() {
                return Ok(errors);
            }
            objective.descent(&point.residual, &mut point.descent)?;
            constraints.remove_multiplier(&point.free, &mut point.descent);
            // `rounding` is the absolute error of descentⱼ, 4ε(|U|ᵀ|r| + c)ⱼ. `noise` sums its
            // squares over the entries that are kept, and conjugate gradients stop at that squared
            // residual.
            let mut noise = 0.0;
            for (j, terms) in self.acceptance.descent_terms()[..n].iter().enumerate() {
                let rounding = UNIT_ROUNDING * terms * factors[j];
                if !point.free[j] || (point.descent[j].abs() <= rounding && total.is_none()) {
                    point.descent[j] = 0.0;
                } else {
                    noise += rounding * rounding;
                }
            }
            let left = vector::dot(&point.descent, &point.descent);
            if refinement == MOST_REFINEMENTS || !(0.0 < left && left < 0.25 * last) {
                break;
            }
            last = left;
            newton.refine(problem, point, noise, budget)?;
            point.curvature(problem, &newton.step)?;
            vector::axpy(-1.0, &point.image, &mut point.residual);
            (0..n).for_each(|j| point.x[j] = constraints.clip(j, point.x[j] + newton.step[j]));
        }
        point.x.copy_from_slice(&self.unrefined);
        Ok(errors)
    }
}
