//! A truncated Newton method (Newton–CG) for the distance of two ellipsoids in high dimensions.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, d = c₂ − c₁, and hᵢ = ‖Lᵢᵀu‖ is the support function. The
//! method maximises the slab width g(u) = uᵀd − h₁ − h₂ over unit u. With the support points
//! sᵢ = LᵢLᵢᵀu/hᵢ, the gradient on the sphere is r = d − s₁ − s₂ − g·u, and minus the Hessian is
//!
//! ```text
//! H = Σ (LᵢLᵢᵀ − sᵢsᵢᵀ)/hᵢ + g·I.
//! ```
//!
//! Conjugate gradients solve H·step = r to the relative residual min(‖r‖, 0.1), which keeps the
//! convergence quadratic (Nocedal and Wright, "Numerical Optimization", section 7.1). If the shapes
//! are well apart, H is well conditioned, and all the steps cost less than one factorisation.

use crate::Result;
use crate::ellipsoid::pair::{FLAT_WIDTH, RESIDUAL_TOLERANCE, ScaledPair, U, Witness};
use crate::linalg::{Panel, conjugate_gradients, scaling, vector};
use crate::runtime::{interrupt, parallel};
use crate::status::Budget;

/// The dimension from which this method is tried.
pub(crate) const LEAST_DIMENSION: usize = 96;
/// The columns of L that are taken together in LLᵀv. So few stay in the first-level cache between
/// their two uses.
const BLOCK: usize = 4;

/// The square of the largest relative residual at which conjugate gradients stop.
const LOOSEST_SQUARE: f64 = 0.01;

/// The workspace of the method.
#[derive(Default)]
pub(crate) struct TruncatedNewton {
    vectors: Panel,
}

impl TruncatedNewton {
    /// Improves the separating direction u of the witness, and leaves its z unchanged. It stops
    /// when ‖r‖ ≤ 2.5e-14, or after 24 + n/8 products with H, when factorising would have been
    /// cheaper. It also stops, and discards the step, if g falls by more than 5e-14 or to zero, or
    /// a shape is flat along u (hᵢ ≤ 1e-12). These lengths are relative to the scale of the pair,
    /// normally ‖d‖ plus the longest semi-axis of each shape.
    pub fn approach(
        &mut self,
        pair: &ScaledPair,
        witness: &mut Witness,
        budget: &mut Budget,
    ) -> Result<()> {
        self.vectors.reshape(pair.n, 8)?;
        let [u, step, gradient, direction, first, second, product, other] = self.vectors.split();
        u.copy_from_slice(&witness.0[U]);
        let mut widest = 0.0;
        let mut products_left = 24 + pair.n / 8;
        loop {
            shape_matrices_times(pair, u, [first, second])?;
            gradient.copy_from_slice(pair.d());
            let support_values = [&mut *first, &mut *second].map(|support| {
                let value = vector::dot(u, support).sqrt();
                vector::scale(value.recip(), support);
                vector::axpy(-1.0, support, gradient);
                value
            });
            let width = vector::dot(u, gradient);
            if !(width >= widest - RESIDUAL_TOLERANCE
                && width > 0.0
                && support_values.iter().all(|&value| value > FLAT_WIDTH))
            {
                return Ok(());
            }
            witness.0[U].copy_from_slice(u);
            vector::axpy(-width, u, gradient);
            let square = vector::dot(gradient, gradient);
            if square.sqrt() <= 0.5 * RESIDUAL_TOLERANCE || products_left == 0 || !budget.spend() {
                return Ok(());
            }
            let mut hessian = SlabHessian {
                pair,
                support_points: [first, second],
                support_values,
                width,
                other,
                target_square: (square * square.min(LOOSEST_SQUARE))
                    .max((0.1 * RESIDUAL_TOLERANCE).powi(2)),
                products_left: &mut products_left,
            };
            conjugate_gradients::solve(&mut hessian, step, gradient, [direction, product])?;
            vector::axpy(1.0, step, u);
            scaling::normalise(u);
            widest = width;
        }
    }
}

/// The matrix H, as a system for conjugate gradients.
struct SlabHessian<'a> {
    pair: &'a ScaledPair,
    /// The support points s₁ and s₂.
    support_points: [&'a [f64]; 2],
    /// h₁ and h₂.
    support_values: [f64; 2],
    /// g(u).
    width: f64,
    /// Scratch for the product with L₂L₂ᵀ.
    other: &'a mut [f64],
    /// The squared norm of the residual at which to stop.
    target_square: f64,
    /// The products with H that remain for all the Newton steps together.
    products_left: &'a mut usize,
}

impl conjugate_gradients::System for SlabHessian<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        shape_matrices_times(self.pair, direction, [out, self.other])?;
        *self.products_left -= 1;
        vector::scale(self.support_values[0].recip(), out);
        vector::axpy(self.support_values[1].recip(), self.other, out);
        for (support, value) in self.support_points.into_iter().zip(self.support_values) {
            vector::axpy(-vector::dot(support, direction) / value, support, out);
        }
        vector::axpy(self.width, direction, out);
        Ok(Some(vector::dot(direction, out)))
    }

    fn should_continue(&mut self, _: &[f64], square: f64) -> bool {
        square > self.target_square && *self.products_left > 0
    }
}

/// Sets `outs` to L₁L₁ᵀv and L₂L₂ᵀv, reading each matrix from memory once.
fn shape_matrices_times(pair: &ScaledPair, v: &[f64], outs: [&mut [f64]; 2]) -> Result<()> {
    let n = pair.n;
    let one = |(factors, out): (&Panel, &mut [f64])| {
        out.fill(0.0);
        for first in (0..n).step_by(BLOCK) {
            let len = BLOCK.min(n - first);
            let mut along = [0.0; BLOCK];
            factors.vectors().dots(|k| first + k, v, &mut along[..len]);
            factors.vectors().subtract(len, |k| (first + k, -along[k]), out);
        }
        interrupt::poll(4 * n * n)
    };
    let mut sides = pair.factors.iter().zip(outs);
    if n < 300 { sides.try_for_each(one) } else { parallel::for_each(sides, one) }
}
