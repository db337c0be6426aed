//! Newton's method on the slab width by conjugate gradients, which in high dimensions costs less
//! than one factorisation when the shapes are well apart.

use super::pair::{Pair, SETTLED, U, Witness};
use crate::Result;
use crate::linalg::{Panel, vector};
use crate::runtime::{interrupt, parallel};
use crate::status::Budget;

/// The dimension from which this is tried.
pub(super) const LEAST_DIMENSION: usize = 96;
/// Generators that stay in the first-level cache between their two uses.
const BLOCK: usize = 4;

#[derive(Default)]
pub(super) struct Truncated {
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
        let (mut widest, mut products_left) = (0.0, 24 + pair.n / 8);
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
                && reaches.iter().all(|&reach| reach > 1e-12))
            {
                return Ok(());
            }
            witness.0[U].copy_from_slice(u);
            vector::axpy(-width, u, remaining);
            let mut square = vector::dot(remaining, remaining);
            if square.sqrt() <= 0.5 * SETTLED || products_left == 0 || !budget.spend() {
                return Ok(());
            }
            let wanted = (square * square.min(0.01)).max((0.1 * SETTLED).powi(2));
            step.fill(0.0);
            direction.copy_from_slice(remaining);
            while square > wanted && products_left > 0 {
                covariances_times(pair, direction, [product, other])?;
                vector::scale(reaches[0].recip(), product);
                vector::axpy(reaches[1].recip(), other, product);
                for (support, reach) in [&*first, &*second].into_iter().zip(reaches) {
                    vector::axpy(-vector::dot(support, direction) / reach, support, product);
                }
                vector::axpy(width, direction, product);
                let length = square / vector::dot(direction, product);
                vector::axpy(length, direction, step);
                vector::axpy(-length, product, remaining);
                let last = std::mem::replace(&mut square, vector::dot(remaining, remaining));
                vector::scale(square / last, direction);
                vector::axpy(1.0, remaining, direction);
                products_left -= 1;
            }
            vector::axpy(1.0, step, u);
            vector::normalise(u);
            widest = width;
        }
    }
}

/// L₁L₁ᵀv and L₂L₂ᵀv, reading each matrix once.
fn covariances_times(pair: &Pair, v: &[f64], outs: [&mut [f64]; 2]) -> Result<()> {
    let n = pair.n;
    let one = |(generators, out): (&Panel, &mut [f64])| {
        out.fill(0.0);
        for first in (0..n).step_by(BLOCK) {
            let (len, mut along) = (BLOCK.min(n - first), [0.0; BLOCK]);
            generators.vectors().dots(|k| first + k, v, &mut along[..len]);
            generators.vectors().subtract(len, |k| (first + k, -along[k]), out);
        }
        interrupt::poll(4 * n * n)
    };
    let mut sides = pair.generators.iter().zip(outs);
    if n < 300 { sides.try_for_each(one) } else { parallel::for_each(sides, one) }
}
