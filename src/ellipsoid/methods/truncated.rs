//! Newton's method on the slab width by conjugate gradients, which in high dimensions costs less
//! than one factorisation when the shapes are well apart.

use crate::Result;
use crate::ellipsoid::pair::{FLAT_WIDTH, Pair, SETTLED, U, Witness};
use crate::linalg::{Panel, conjugate_gradients, scaling, vector};
use crate::runtime::{interrupt, parallel};
use crate::status::Budget;

/// The dimension from which this is tried.
pub(crate) const LEAST_DIMENSION: usize = 96;
/// Generators that stay in the first-level cache between their two uses.
const BLOCK: usize = 4;

/// The most that a Newton step may leave of the squared gradient.
const LOOSEST_SQUARE: f64 = 0.01;

#[derive(Default)]
pub(crate) struct Truncated {
    vectors: Panel,
}

impl Truncated {
    /// Improves a separating u until it is settled, or factorising would have been cheaper.
    pub fn approach(
        &mut self,
        pair: &Pair,
        witness: &mut Witness,
        budget: &mut Budget,
    ) -> Result<()> {
        self.vectors.reshape(pair.n, 8)?;
        let [u, step, remaining, direction, first, second, product, other] = self.vectors.split();
        u.copy_from_slice(&witness.0[U]);
        let mut widest = 0.0;
        let mut products_left = 24 + pair.n / 8;
        loop {
            covariances_times(pair, u, [first, second])?;
            remaining.copy_from_slice(pair.d());
            let reaches = [&mut *first, &mut *second].map(|support| {
                let reach = vector::dot(u, support).sqrt();
                vector::scale(reach.recip(), support);
                vector::axpy(-1.0, support, remaining);
                reach
            });
            let width = vector::dot(u, remaining);
            if !(width >= widest - SETTLED
                && width > 0.0
                && reaches.iter().all(|&reach| reach > FLAT_WIDTH))
            {
                return Ok(());
            }
            witness.0[U].copy_from_slice(u);
            vector::axpy(-width, u, remaining);
            let square = vector::dot(remaining, remaining);
            if square.sqrt() <= 0.5 * SETTLED || products_left == 0 || !budget.spend() {
                return Ok(());
            }
            let mut hessian = Hessian {
                pair,
                supports: [first, second],
                reaches,
                width,
                other,
                wanted: (square * square.min(LOOSEST_SQUARE)).max((0.1 * SETTLED).powi(2)),
                products_left: &mut products_left,
            };
            conjugate_gradients::solve(&mut hessian, step, remaining, [direction, product])?;
            vector::axpy(1.0, step, u);
            scaling::normalise(u);
            widest = width;
        }
    }
}

/// Minus the Hessian of the width on the sphere.
struct Hessian<'a> {
    pair: &'a Pair,
    /// The points that reach furthest along u, and how far.
    supports: [&'a [f64]; 2],
    reaches: [f64; 2],
    width: f64,
    other: &'a mut [f64],
    /// The squared residual that is enough.
    wanted: f64,
    products_left: &'a mut usize,
}

impl conjugate_gradients::System for Hessian<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        covariances_times(self.pair, direction, [out, self.other])?;
        *self.products_left -= 1;
        vector::scale(self.reaches[0].recip(), out);
        vector::axpy(self.reaches[1].recip(), self.other, out);
        for (support, reach) in self.supports.into_iter().zip(self.reaches) {
            vector::axpy(-vector::dot(support, direction) / reach, support, out);
        }
        vector::axpy(self.width, direction, out);
        Ok(Some(vector::dot(direction, out)))
    }

    fn goes_on(&mut self, _: &[f64], square: f64) -> bool {
        square > self.wanted && *self.products_left > 0
    }
}

/// L₁L₁ᵀv and L₂L₂ᵀv, reading each matrix once.
fn covariances_times(pair: &Pair, v: &[f64], outs: [&mut [f64]; 2]) -> Result<()> {
    let n = pair.n;
    let one = |(generators, out): (&Panel, &mut [f64])| {
        out.fill(0.0);
        for first in (0..n).step_by(BLOCK) {
            let len = BLOCK.min(n - first);
            let mut along = [0.0; BLOCK];
            generators.vectors().dots(|k| first + k, v, &mut along[..len]);
            generators.vectors().subtract(len, |k| (first + k, -along[k]), out);
        }
        interrupt::poll(4 * n * n)
    };
    let mut sides = pair.generators.iter().zip(outs);
    if n < 300 { sides.try_for_each(one) } else { parallel::for_each(sides, one) }
}
