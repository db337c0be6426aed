//! The current point with its residual, pull and face.

use crate::Result;
use crate::linalg::{scaling, vector};
use crate::nnls::constraints::{Constraints, Total};
use crate::nnls::kkt::{self, NOISE, Quality};
use crate::nnls::matrix::Products;
use crate::nnls::objective::Objective;
use crate::runtime::{interrupt, memory};

/// The factor by which an entry of b must exceed the typical one to hide anything, and by which a
/// pull is then judged less strictly than by its own terms.
const SPIKE: f64 = 1e3;

#[derive(Clone, Copy)]
pub(super) struct Problem<'a> {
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
pub(super) struct Point {
    pub x: Vec<f64>,
    pub residual: Vec<f64>,
    pub pull: Vec<f64>,
    pub free: Vec<bool>,
    /// The size of each pull's terms, if b has a spike; otherwise empty.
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
        memory::copy(objective.b, &mut self.image)?;
        let typical = scaling::quantile(&mut self.image, 0.5);
        let largest =
            scaling::largest(objective.b).unwrap_or(0.0).max(problem.constraints.forced / n as f64);
        let has_spike = typical > 0.0 && largest > SPIKE * typical;
        memory::refill(&mut self.terms, if has_spike { n } else { 0 }, 0.0)?;
        memory::refill(&mut self.residual, objective.residual_len(), 0.0)?;
        memory::refill(&mut self.image, objective.residual_len(), 0.0)?;
        memory::refill(&mut self.free, n, true)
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
        let typical = self.size_terms(problem)?;
        let scale_of = |j: usize| {
            self.terms.get(j).map_or(scale, |terms| scale.min(SPIKE * (terms + typical)))
        };
        let violations =
            (0..n).map(|j| (constraints.violation(j, self.x[j], self.pull[j]), scale_of(j)));
        let optimality = kkt::optimality(violations);
        // The rounding of a spike would drown the steps of all other columns.
        for (pull, terms) in self.pull.iter_mut().zip(&self.terms) {
            if pull.abs() <= NOISE * terms && constraints.total().is_none() {
                *pull = 0.0;
            }
        }
        Ok(Quality { rnorm: problem.objective.rnorm(&self.residual), optimality, decisive: false })
    }

    /// Sets |U|ᵀ(|b| + |U||x|) if b has a spike, and returns its typical entry.
    fn size_terms(&mut self, problem: Problem<'_>) -> Result<f64> {
        if self.terms.is_empty() {
            return Ok(0.0);
        }
        let Self { x, image, terms, free, scaled, .. } = self;
        let objective = problem.objective;
        let factors = objective.data_factors();
        let image = &mut image[..objective.b.len()];
        (0..x.len()).for_each(|j| scaled[j] = x[j].abs() * factors[j]);
        objective.matrix.apply_magnitudes(false, scaled, image)?;
        vector::add_magnitudes(1.0, objective.b, image);
        objective.matrix.apply_magnitudes(true, image, terms)?;
        terms.iter_mut().zip(factors).for_each(|(terms, factor)| *terms *= factor);
        objective.add_penalty_terms(x, terms);
        if let Some(Total { weights, .. }) = problem.constraints.total() {
            // The multiplier carries the rounding of the free columns to all.
            let shared = (0..x.len()).filter(|&j| free[j]).map(|j| terms[j] / weights[j]);
            vector::axpy(shared.fold(0.0, f64::max), &weights[..x.len()], terms);
        }
        memory::copy(terms, scaled)?;
        let typical = scaling::quantile(scaled, 0.5);
        memory::resize(scaled, x.len(), 0.0).map(|()| typical)
    }
}
