//! The current point with its residual, pull and face.

use crate::Result;
use crate::linalg::vector;
use crate::nnls::matrix::Products;
use crate::nnls::model::constraints::{Constraints, Total};
use crate::nnls::model::kkt::{self, Quality};
use crate::nnls::model::objective::Objective;
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::{interrupt, memory};

#[derive(Clone, Copy)]
pub(crate) struct SparseProblem<'a> {
    pub objective: Objective<'a, Products<'a>>,
    pub constraints: &'a Constraints,
}

impl SparseProblem<'_> {
    /// ‖b‖, and whatever the constraints force on Ux.
    pub fn size(&self) -> f64 {
        self.objective.b_norm + self.constraints.least_norm_l1
    }
}

#[derive(Default)]
pub(crate) struct SparseIterate {
    pub x: Vec<f64>,
    pub residual: Vec<f64>,
    pub descent: Vec<f64>,
    pub free: Vec<bool>,
    /// The size of each pull's terms, once each is judged by its own; until then empty.
    terms: Vec<f64>,
    /// Scratch of the length of x, and of a residual.
    pub scaled: Vec<f64>,
    pub image: Vec<f64>,
}

impl SparseIterate {
    pub fn prepare(&mut self, problem: SparseProblem<'_>) -> Result<()> {
        let objective = problem.objective;
        let n = objective.order();
        for vector in [&mut self.x, &mut self.descent, &mut self.scaled] {
            memory::refill(vector, n, 0.0)?;
        }
        self.terms.clear();
        memory::refill(&mut self.residual, objective.residual_len(), 0.0)?;
        memory::refill(&mut self.image, objective.residual_len(), 0.0)?;
        memory::refill(&mut self.free, n, true)
    }

    /// From now on, judges each pull by the size of its own terms.
    pub fn scale_entrywise(&mut self) -> Result<()> {
        memory::refill(&mut self.terms, self.x.len(), 0.0)
    }

    pub fn scale(&self, problem: SparseProblem<'_>) -> f64 {
        problem.objective.scale(0..self.x.len(), &self.x)
    }

    /// ‖Uv‖², leaving Uv as the image.
    pub fn curvature(&mut self, problem: SparseProblem<'_>, v: &[f64]) -> Result<f64> {
        problem.objective.apply(v, &mut self.scaled, &mut self.image)?;
        interrupt::poll(8 * (v.len() + self.image.len()))?;
        Ok(vector::dot(&self.image, &self.image))
    }

    /// Sets the residual and the pull, with the multiplier of a total taken on the present face.
    pub fn refresh(&mut self, problem: SparseProblem<'_>) -> Result<()> {
        problem.objective.residual(&self.x, &mut self.scaled, &mut self.residual)?;
        problem.objective.descent(&self.residual, &mut self.descent)?;
        problem.constraints.remove_multiplier(&self.free, &mut self.descent);
        interrupt::poll(8 * (self.x.len() + self.residual.len()))
    }

    /// Makes the face that of the feasible x, and judges x.
    pub fn measure(&mut self, problem: SparseProblem<'_>) -> Result<Quality> {
        let constraints = problem.constraints;
        let n = self.x.len();
        (0..n).for_each(|j| self.free[j] = constraints.is_inside(j, self.x[j]));
        self.refresh(problem)?;
        let scale = self.scale(problem);
        self.size_terms(problem)?;
        let scale_of = |j: usize| self.terms.get(j).map_or(scale, |terms| scale.min(*terms));
        let violations =
            (0..n).map(|j| (constraints.violation(j, self.x[j], self.descent[j]), scale_of(j)));
        let optimality = kkt::optimality(violations);
        // The rounding of large entries would drown the steps of small ones.
        for (descent, terms) in self.descent.iter_mut().zip(&self.terms) {
            if descent.abs() <= UNIT_ROUNDING * terms && constraints.total().is_none() {
                *descent = 0.0;
            }
        }
        Ok(Quality {
            rnorm: problem.objective.rnorm(&self.residual),
            optimality,
            is_certified: false,
        })
    }

    /// Sets |U|ᵀ(|b| + |U||x|) + c, if the terms are in use.
    fn size_terms(&mut self, problem: SparseProblem<'_>) -> Result<()> {
        if self.terms.is_empty() {
            return Ok(());
        }
        let Self { x, image, terms, free, scaled, .. } = self;
        let objective = problem.objective;
        objective.apply_magnitudes(x, scaled, image)?;
        vector::add_magnitudes(1.0, objective.b, image);
        objective.apply_transposed_magnitudes(image, terms)?;
        objective.linear.inspect(|c| vector::axpy(1.0, &c[..x.len()], terms));
        if let Some(Total { weights, .. }) = problem.constraints.total() {
            // The multiplier carries the rounding of the free columns to all.
            let shared = (0..x.len()).filter(|&j| free[j]).map(|j| terms[j] / weights[j]);
            vector::axpy(shared.fold(0.0, f64::max), &weights[..x.len()], terms);
        }
        Ok(())
    }
}
