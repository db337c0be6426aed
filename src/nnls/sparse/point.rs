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
pub(crate) struct Problem<'a> {
    pub objective: Objective<'a, Products<'a>>,
    pub constraints: &'a Constraints,
}

impl Problem<'_> {
    /// ‖b‖, and whatever the constraints force on Ux.
    pub fn size(&self) -> f64 {
        self.objective.b_norm + self.constraints.forced
    }
}

#[derive(Default)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    pub residual: Vec<f64>,
    pub pull: Vec<f64>,
    pub free: Vec<bool>,
    /// The size of each pull's terms, once each is judged by its own; until then empty.
    terms: Vec<f64>,
    /// Scratch of the length of x, and of a residual.
    pub scaled: Vec<f64>,
    pub image: Vec<f64>,
}

impl Point {
    pub fn prepare(&mut self, problem: Problem<'_>) -> Result<()> {
        let objective = problem.objective;
        let n = objective.order();
        for vector in [&mut self.x, &mut self.pull, &mut self.scaled] {
            memory::refill(vector, n, 0.0)?;
        }
        self.terms.clear();
        memory::refill(&mut self.residual, objective.residual_len(), 0.0)?;
        memory::refill(&mut self.image, objective.residual_len(), 0.0)?;
        memory::refill(&mut self.free, n, true)
    }

    /// From now on, judges each pull by the size of its own terms.
    pub fn judge_entrywise(&mut self) -> Result<()> {
        memory::refill(&mut self.terms, self.x.len(), 0.0)
    }

    pub fn scale(&self, problem: Problem<'_>) -> f64 {
        problem.objective.scale(0..self.x.len(), &self.x)
    }

    /// ‖Uv‖², leaving Uv as the image.
    pub fn curvature(&mut self, problem: Problem<'_>, v: &[f64]) -> Result<f64> {
        problem.objective.apply(v, &mut self.scaled, &mut self.image)?;
        interrupt::poll(8 * (v.len() + self.image.len()))?;
        Ok(vector::dot(&self.image, &self.image))
    }

    /// Sets the residual and the pull, with the multiplier of a total taken on the present face.
    pub fn refresh(&mut self, problem: Problem<'_>) -> Result<()> {
        problem.objective.residual(&self.x, &mut self.scaled, &mut self.residual)?;
        problem.objective.pull(&self.residual, &mut self.pull)?;
        problem.constraints.remove_multiplier(&self.free, &mut self.pull);
        interrupt::poll(8 * (self.x.len() + self.residual.len()))
    }

    /// Makes the face that of the feasible x, and judges x.
    pub fn measure(&mut self, problem: Problem<'_>) -> Result<Quality> {
        let constraints = problem.constraints;
        let n = self.x.len();
        (0..n).for_each(|j| self.free[j] = constraints.is_inside(j, self.x[j]));
        self.refresh(problem)?;
        let scale = self.scale(problem);
        self.size_terms(problem)?;
        let scale_of = |j: usize| self.terms.get(j).map_or(scale, |terms| scale.min(*terms));
        let violations =
            (0..n).map(|j| (constraints.violation(j, self.x[j], self.pull[j]), scale_of(j)));
        let optimality = kkt::optimality(violations);
        // The rounding of large entries would drown the steps of small ones.
        for (pull, terms) in self.pull.iter_mut().zip(&self.terms) {
            if pull.abs() <= UNIT_ROUNDING * terms && constraints.total().is_none() {
                *pull = 0.0;
            }
        }
        Ok(Quality { rnorm: problem.objective.rnorm(&self.residual), optimality, decisive: false })
    }

    /// Sets |U|ᵀ(|b| + |U||x|) + c, if the terms are in use.
    fn size_terms(&mut self, problem: Problem<'_>) -> Result<()> {
        if self.terms.is_empty() {
            return Ok(());
        }
        let Self { x, image, terms, free, scaled, .. } = self;
        let objective = problem.objective;
        objective.apply_magnitudes(x, scaled, image)?;
        vector::add_magnitudes(1.0, objective.b, image);
        objective.pull_magnitudes(image, terms)?;
        objective.linear.inspect(|c| vector::axpy(1.0, &c[..x.len()], terms));
        if let Some(Total { weights, .. }) = problem.constraints.total() {
            // The multiplier carries the rounding of the free columns to all.
            let shared = (0..x.len()).filter(|&j| free[j]).map(|j| terms[j] / weights[j]);
            vector::axpy(shared.fold(0.0, f64::max), &weights[..x.len()], terms);
        }
        Ok(())
    }
}
