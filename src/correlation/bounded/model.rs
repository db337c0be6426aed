//! The model of the dual φ that one proximal Newton step minimises.
//!
//! At M, with X = M₊ and the derivative D of the projection onto the semidefinite cone, the smooth
//! term of φ at Z is replaced by ⟨X, Z − M⟩ + ½⟨Z − M, (D + μI)(Z − M)⟩. The piecewise linear term
//! is kept. Between its kinks the model is quadratic, so it is minimised like a quadratic program
//! with bounds (Moré and Toraldo, SIAM J. Optim. 1, 1991). Each *pass* runs conjugate gradients on
//! the entries that are off their kinks or are about to leave them, and then searches along that
//! direction with every entry stopped at its kink.

use super::dual::{BoundedDual, BoundedIterate, pack, unpack};
use crate::Result;
use crate::correlation::jacobian::Jacobian;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::{Panel, conjugate_gradients, vector};
use crate::runtime::{interrupt, memory};

/// The limit on passes for one model.
const MOST_PASSES: usize = 20;
/// The limit on conjugate gradient steps in one pass.
const MOST_STEPS: usize = 300;
/// The limit on trial steps in one line search.
pub(super) const MOST_BACKTRACKS: usize = 30;
/// The factor by which a line search shortens its step.
pub(super) const BACKTRACKING: f64 = 0.3;
/// The share of the decrease that the slope predicts which a step must achieve (Armijo's rule).
pub(super) const SUFFICIENT_DECREASE: f64 = 1e-4;
/// The share of a residual or a step that an inexact solve may leave wrong.
pub(super) const FORCING: f64 = 0.1;

/// The operator D + μI on packed matrices.
#[derive(Default)]
struct DampedDerivative {
    jacobian: Jacobian,
    /// μ.
    damping: f64,
    /// An estimate of the operator's diagonal, which is the preconditioner.
    diagonal: Vec<f64>,
    /// A direction as a whole matrix, and its image under D.
    squares: [Panel; 2],
    /// The number of products so far.
    products: usize,
}

impl DampedDerivative {
    /// out ← (D + μI)·direction.
    fn apply(&mut self, eigen: &Eigen, direction: &[f64], out: &mut [f64]) -> Result<()> {
        let [given, image] = &mut self.squares;
        self.products += 1;
        interrupt::poll(32 * direction.len())?;
        unpack(direction, given);
        self.jacobian.apply_dense(eigen, given, image)?;
        pack(image, out);
        vector::axpy(self.damping, direction, out);
        Ok(())
    }
}

/// The model, with the workspace to minimise it.
#[derive(Default)]
pub(super) struct QuadraticModel {
    operator: DampedDerivative,
    /// The point Z.
    pub point: Vec<f64>,
    /// The gradient X + (D + μI)(Z − M) of the quadratic term at Z.
    gradient: Vec<f64>,
    /// For each entry, its scale if it moves in this pass and otherwise zero.
    weights: Vec<f64>,
    /// For each entry, the sign of the side of its kink that it stays on; zero if it has no kink.
    sides: Vec<f64>,
    /// The vectors of conjugate gradients, and a copy of their iterate.
    vectors: [Vec<f64>; 5],
}

impl QuadraticModel {
    /// Returns the number of products with D since the last call.
    pub fn take_products(&mut self) -> usize {
        std::mem::take(&mut self.operator.products)
    }

    /// Sets up D + μI for μ = `damping`, at the matrix with this eigendecomposition.
    pub fn prepare(&mut self, problem: &BoundedDual, eigen: &Eigen, damping: f64) -> Result<()> {
        let Self { operator, weights, sides, vectors, .. } = self;
        for vector in vectors.iter_mut().chain([weights, sides, &mut operator.diagonal]) {
            memory::resize(vector, problem.entries.len(), 0.0)?;
        }
        operator.jacobian.prepare(eigen, &problem.entries, &mut operator.diagonal)?;
        operator.diagonal.iter_mut().for_each(|entry| *entry = entry.max(0.0) + damping);
        operator.damping = damping;
        operator.squares[0].reshape(problem.order, problem.order)
    }

    /// Lowers the model from Z = M, until its least subgradient has a norm within `tol`.
    pub fn minimise(&mut self, problem: &BoundedDual, at: &BoundedIterate, tol: f64) -> Result<()> {
        memory::copy(&at.m, &mut self.point)?;
        memory::copy(&at.x, &mut self.gradient)?;
        for _ in 0..MOST_PASSES {
            let residual = problem.residual(&self.point, &self.gradient);
            if residual <= tol {
                break;
            }
            self.choose_moving_entries(problem);
            self.solve(problem, &at.eigen, (FORCING * residual).max(0.5 * tol))?;
            if !self.search(problem, &at.eigen)? {
                break;
            }
        }
        Ok(())
    }

    /// Sets the weights, the sides and the right-hand side for a pass.
    fn choose_moving_entries(&mut self, problem: &BoundedDual) {
        for (k, entry) in problem.entries.iter().enumerate() {
            let (z, x) = (self.point[k], self.gradient[k]);
            let descent = problem.target(k, z, x) - x;
            let side = if z == problem.c[k] { descent } else { z - problem.c[k] };
            let is_fixed = problem.is_fixed(k);
            self.weights[k] = if is_fixed || side != 0.0 { entry.scale } else { 0.0 };
            self.sides[k] = if is_fixed { 0.0 } else { side.signum() };
            self.vectors[1][k] = entry.scale * descent;
        }
    }

    /// Solves for the moving entries, until the residual has a norm within `tol`. The right-hand
    /// side is the second of `vectors`, and the solution is left in the first.
    fn solve(&mut self, problem: &BoundedDual, eigen: &Eigen, tol: f64) -> Result<()> {
        let Self { operator, point, weights, sides, vectors, .. } = self;
        let [solution, residual, search, product, copy] = vectors;
        copy.fill(0.0);
        let mut system = MovingSystem {
            operator,
            eigen,
            weights,
            kinks: [point, &problem.c, sides],
            solution: copy,
            square: 0.0,
            tol,
            steps: 0,
        };
        conjugate_gradients::solve(&mut system, solution, residual, [search, product]).map(drop)
    }

    /// Moves Z along the solution of [`Self::solve`], with each entry stopped at its kink, so that
    /// the model falls enough. Returns whether there is such a step.
    fn search(&mut self, problem: &BoundedDual, eigen: &Eigen) -> Result<bool> {
        let Self { operator, point, gradient, sides, vectors, .. } = self;
        let [direction, trial, step, image, _] = vectors;
        let mut length = 1.0;
        for _ in 0..MOST_BACKTRACKS {
            for (k, &c) in problem.c.iter().enumerate() {
                let moved = point[k] + length * direction[k];
                trial[k] = if (moved - c) * sides[k] < 0.0 { c } else { moved };
                step[k] = trial[k] - point[k];
            }
            let slope = problem.linear_change(point, trial, gradient);
            if slope < 0.0 {
                operator.apply(eigen, step, image)?;
                let change = slope + 0.5 * problem.sum(|k| step[k] * image[k]);
                if change <= SUFFICIENT_DECREASE * slope {
                    std::mem::swap(point, trial);
                    vector::axpy(1.0, image, gradient);
                    return Ok(true);
                }
            }
            length *= BACKTRACKING;
        }
        Ok(false)
    }

    /// Replaces `v` by D(V + W), where W is zero outside the active entries and makes the result
    /// zero on them. Returns the norm of what remains there, which it tries to bring within `tol`.
    /// The damping only regularises the solves, whose errors iterative refinement removes.
    pub fn apply_on_face(
        &mut self,
        problem: &BoundedDual,
        eigen: &Eigen,
        is_active: impl Fn(usize) -> bool,
        tol: f64,
        v: &mut [f64],
    ) -> Result<f64> {
        for (k, entry) in problem.entries.iter().enumerate() {
            self.weights[k] = if is_active(k) { entry.scale } else { 0.0 };
        }
        self.sides.fill(0.0);
        memory::copy(v, &mut self.point)?;
        let mut error = f64::INFINITY;
        for pass in 0..=MOST_PASSES {
            self.operator.apply(eigen, &self.point, v)?;
            vector::axpy(-self.operator.damping, &self.point, v);
            vector::multiply(&self.weights, v, &mut self.vectors[1]);
            error = vector::norm(&self.vectors[1]);
            if error <= tol || pass == MOST_PASSES {
                break;
            }
            self.solve(problem, eigen, 0.5 * tol)?;
            vector::axpy(-1.0, &self.vectors[0], &mut self.point);
        }
        v.iter_mut().zip(&self.weights).filter(|(_, w)| **w != 0.0).for_each(|(v, _)| *v = 0.0);
        Ok(error)
    }
}

/// D + μI on the moving entries, for conjugate gradients. Each row is multiplied by its weight,
/// which makes the packed matrix symmetric.
struct MovingSystem<'a> {
    operator: &'a mut DampedDerivative,
    eigen: &'a Eigen,
    weights: &'a [f64],
    /// Z, C and the sides of the kinks.
    kinks: [&'a [f64]; 3],
    /// The iterate of conjugate gradients, and their latest preconditioned squared residual.
    solution: &'a mut [f64],
    square: f64,
    tol: f64,
    steps: usize,
}

impl MovingSystem<'_> {
    /// Whether the kinks would cut off so much of the solution that refining it is of no use.
    fn is_blocked(&self) -> bool {
        let [point, c, sides] = self.kinks;
        let [mut cut, mut whole] = [0.0; 2];
        for (k, (step, diagonal)) in self.solution.iter().zip(&self.operator.diagonal).enumerate() {
            let beyond = (point[k] - c[k] + step) * sides[k];
            cut += if beyond < 0.0 { diagonal * beyond * beyond } else { 0.0 };
            whole += diagonal * step * step;
        }
        cut > FORCING * FORCING * whole
    }
}

impl conjugate_gradients::System for MovingSystem<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        self.steps += 1;
        self.operator.apply(self.eigen, direction, out)?;
        out.iter_mut().zip(self.weights).for_each(|(out, weight)| *out *= weight);
        let curvature = vector::dot(direction, out);
        vector::axpy(self.square / curvature, direction, self.solution);
        Ok(Some(curvature))
    }

    fn should_continue(&mut self, residual: &[f64], square: f64) -> bool {
        self.square = square;
        self.steps < MOST_STEPS
            && vector::norm(residual) > self.tol
            && (self.steps < 3 || !self.is_blocked())
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        let scales = self.weights.iter().zip(&self.operator.diagonal);
        for ((out, residual), (weight, diagonal)) in out.iter_mut().zip(&*residual).zip(scales) {
            *out = residual / (weight.max(1.0) * diagonal);
        }
    }
}
