//! Solves Ax = b for a symmetric, positive definite A by preconditioned conjugate gradients
//! (Hestenes and Stiefel, 1952).
//!
//! The caller supplies the products with A, the preconditioner M ≈ A and the stopping rule. With
//! the residual r = b − Ax and ρ = rᵀM⁻¹r, each step sets the direction p ← M⁻¹r + (ρ / previous
//! ρ)·p, and then x ← x + αp and r ← r − αAp for α = ρ / pᵀAp.

use super::vector;
use crate::Result;

/// A symmetric, positive definite matrix A, with its preconditioner M and its stopping rule.
pub trait System {
    /// out ← A·direction. Returns the curvature directionᵀ·out, or `None` to break off.
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>>;

    /// Whether to take another step from this residual r, where `square` is rᵀM⁻¹r.
    fn should_continue(&mut self, residual: &[f64], square: f64) -> bool;

    /// out ← M⁻¹·residual. It may first project the residual onto a subspace.
    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        out.copy_from_slice(residual);
    }
}

/// Solves Ax = b, starting from x = 0. `residual` holds b on entry and b − Ax on return.
/// `direction` and `product` are scratch of the same length.
///
/// Returns true if the stopping rule ended the iteration. Returns false if [`System::apply`] broke
/// it off, or if a step length was not positive and finite, as when pᵀAp ≤ 0.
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
        if !system.should_continue(residual, square) {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::testing::assert_close;

    /// A diagonal A, with a diagonal M⁻¹.
    struct Diagonal {
        a: [f64; 4],
        preconditioner: [f64; 4],
        products: usize,
    }

    impl System for Diagonal {
        fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
            self.products += 1;
            vector::multiply(&self.a, direction, out);
            Ok(Some(vector::dot(direction, out)).filter(|_| self.products < 20))
        }

        fn should_continue(&mut self, _: &[f64], square: f64) -> bool {
            square > 1e-24
        }

        fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
            vector::multiply(&self.preconditioner, residual, out);
        }
    }

    /// Whether the solve converged, the number of products with A, and x.
    fn run(a: [f64; 4], preconditioner: [f64; 4], mut b: [f64; 4]) -> (bool, usize, [f64; 4]) {
        let mut system = Diagonal { a, preconditioner, products: 0 };
        let [mut x, mut direction, mut product] = [[f64::NAN; 4]; 3];
        let converged = solve(&mut system, &mut x, &mut b, [&mut direction, &mut product]);
        (converged.unwrap(), system.products, x)
    }

    #[test]
    fn takes_one_step_for_each_distinct_eigenvalue_of_the_preconditioned_matrix() {
        for (preconditioner, steps) in [([1.0; 4], 3), ([1.0, 0.5, 0.5, 0.2], 1)] {
            let (converged, products, x) = run([1.0, 2.0, 2.0, 5.0], preconditioner, [1.0; 4]);
            assert_eq!((converged, products), (true, steps));
            assert_close(&x, &[1.0, 0.5, 0.5, 0.2], 1e-14);
        }
    }

    #[test]
    fn a_consistent_singular_system_gets_its_least_norm_solution() {
        let (converged, _, x) = run([1.0, 0.0, 2.0, 4.0], [1.0; 4], [1.0, 0.0, 1.0, 1.0]);
        assert!(converged);
        assert_close(&x, &[1.0, 0.0, 0.5, 0.25], 1e-14);
    }

    #[test]
    fn breaks_off_before_a_step_of_negative_or_zero_curvature() {
        for last in [-3.0, -4.0] {
            assert_eq!(run([1.0, 1.0, 1.0, last], [1.0; 4], [1.0; 4]), (false, 1, [0.0; 4]));
        }
    }
}
