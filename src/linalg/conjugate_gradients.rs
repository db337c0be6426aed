//! Preconditioned conjugate gradients (Hestenes and Stiefel, 1952): the crate's one such loop.

use super::vector;
use crate::Result;

/// A symmetric, positive definite system, with its own idea of when to stop.
pub trait System {
    /// out ← A·direction. Returns the curvature directionᵀ·out, or `None` to break off.
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>>;

    /// Whether to take another step from this residual r, where `square` is rᵀM⁻¹r.
    fn goes_on(&mut self, residual: &[f64], square: f64) -> bool;

    /// out ← M⁻¹·residual. It may first project the residual onto a subspace.
    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        out.copy_from_slice(residual);
    }
}

/// Sets `x` to the solution from zero. `residual` comes in as the right-hand side. Says whether it
/// ended because the system had had enough, rather than broke off.
pub fn solve(
    system: &mut impl System,
    x: &mut [f64],
    residual: &mut [f64],
    [direction, product]: [&mut [f64]; 2],
) -> Result<bool> {
    x.fill(0.0);
    direction.fill(0.0);
    let mut last_square = f64::INFINITY;
    loop {
        system.precondition(residual, product);
        let square = vector::dot(residual, product);
        if !system.goes_on(residual, square) {
            return Ok(true);
        }
        vector::scale(square / last_square, direction);
        vector::axpy(1.0, product, direction);
        let step = system.apply(direction, product)?.map(|curvature| square / curvature);
        let Some(step) = step.filter(|&step| step > 0.0 && step.is_finite()) else {
            return Ok(false);
        };
        vector::axpy(step, direction, x);
        vector::axpy(-step, product, residual);
        last_square = square;
    }
}
