//! The iterate of the sparse method for min ‖b − Ux‖² + 2cᵀx, with its residual, gradient and free
//! set. U has columns of unit norm, and a *total* is the constraint wᵀx = t.

use crate::Result;
use crate::linalg::vector;
use crate::nnls::matrix::Products;
use crate::nnls::model::constraints::{Constraints, Total};
use crate::nnls::model::kkt::{self, Quality};
use crate::nnls::model::objective::Objective;
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::{interrupt, memory};

/// The objective and the constraints of one problem with a sparse matrix or an operator.
#[derive(Clone, Copy)]
pub(crate) struct SparseProblem<'a> {
    pub objective: Objective<'a, Products<'a>>,
    pub constraints: &'a Constraints,
}

impl SparseProblem<'_> {
    /// The scale that residuals are compared with: ‖b‖, plus the least Σ|xⱼ| that the constraints
    /// allow.
    pub fn size(&self) -> f64 {
        self.objective.b_norm + self.constraints.least_norm_l1
    }
}

/// A point x, with what has been computed at it.
#[derive(Default)]
pub(crate) struct SparseIterate {
    pub x: Vec<f64>,
    /// b − Ux.
    pub residual: Vec<f64>,
    /// Uᵀ(b − Ux) − c, less μw for the estimated multiplier μ of a total.
    pub descent: Vec<f64>,
    pub free: Vec<bool>,
    /// For each entry of `descent`, the sum of the magnitudes of its terms. It is empty until
    /// [`Self::scale_entrywise`] is called.
    terms: Vec<f64>,
    /// Scratch of the length of x.
    pub scaled: Vec<f64>,
    /// Scratch of the length of a residual.
    pub image: Vec<f64>,
}

impl SparseIterate {
    /// Allocates the vectors, with x = 0 and all variables free.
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

    /// From now on, compares each KKT violation with the magnitudes of its own terms, where those
    /// are smaller than [`Self::scale`].
    pub fn scale_entrywise(&mut self) -> Result<()> {
        memory::refill(&mut self.terms, self.x.len(), 0.0)
    }

    /// ‖b‖ + Σ|xⱼ|: the size of the terms that cancel in the residual.
    pub fn scale(&self, problem: SparseProblem<'_>) -> f64 {
        problem.objective.scale(0..self.x.len(), &self.x)
    }

    /// Returns ‖Uv‖², and leaves Uv in `image`.
    pub fn curvature(&mut self, problem: SparseProblem<'_>, v: &[f64]) -> Result<f64> {
        problem.objective.apply(v, &mut self.scaled, &mut self.image)?;
        interrupt::poll(8 * (v.len() + self.image.len()))?;
        Ok(vector::dot(&self.image, &self.image))
    }

    /// Computes `residual` and `descent`. The multiplier of a total is estimated on the current
    /// free set.
    pub fn refresh(&mut self, problem: SparseProblem<'_>) -> Result<()> {
        problem.objective.residual(&self.x, &mut self.scaled, &mut self.residual)?;
        problem.objective.descent(&self.residual, &mut self.descent)?;
        problem.constraints.remove_multiplier(&self.free, &mut self.descent);
        interrupt::poll(8 * (self.x.len() + self.residual.len()))
    }

    /// ‖b − Ux‖² + 2cᵀx. It refreshes the residual.
    pub fn objective(&mut self, problem: SparseProblem<'_>) -> Result<f64> {
        problem.objective.residual(&self.x, &mut self.scaled, &mut self.residual)?;
        let linear = problem.objective.linear.map_or(0.0, |c| vector::dot(&self.x, c));
        Ok(vector::dot(&self.residual, &self.residual) + 2.0 * linear)
    }

    /// Moves x forwards or backwards along `direction` to the nearest bound of a free variable, and
    /// fixes that variable. Returns false if there is no such bound.
    pub fn move_to_bound(&mut self, problem: SparseProblem<'_>, direction: &[f64]) -> bool {
        let constraints = problem.constraints;
        let stops = (0..self.x.len()).filter(|&j| self.free[j]).flat_map(|j| {
            let stop = |bound: f64| ((bound - self.x[j]) / direction[j], j, bound);
            <[f64; 2]>::from(constraints.bounds(j)).map(stop)
        });
        let nearest =
            stops.filter(|stop| stop.0.is_finite()).min_by(|a, b| a.0.abs().total_cmp(&b.0.abs()));
        let Some((length, stopped, bound)) = nearest else { return false };
        for (j, x) in self.x.iter_mut().enumerate() {
            *x = if j == stopped { bound } else { constraints.clip(j, *x + length * direction[j]) };
            self.free[j] = constraints.is_inside(j, *x);
        }
        true
    }

    /// Frees the variables that are strictly inside their bounds at the feasible x, and computes
    /// its residual norm and KKT error.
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
        // An entry that is only rounding error is dropped, since that of a large entry would swamp
        // the steps of small ones.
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

    /// Sets `terms` to |U|ᵀ(|b| + |U||x|) + c, if it is in use.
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
