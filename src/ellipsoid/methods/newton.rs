//! The fast method in any dimension: decide whether the shapes meet, then Newton on the slab width.
//!
//! [`super::spatial`] is the same two stages written out for three dimensions.

use crate::Result;
use crate::ellipsoid::pair::{Bounds, Pair, SETTLED, U, Witness, Z};
use crate::linalg::dense::cholesky;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::status::Budget;

pub(crate) const MOST_TESTS: usize = 10;
pub(crate) const MOST_STEPS: usize = 24;
/// The weight t stays this far from 0 and 1, where LLᵀ/t would lose too many digits.
pub(crate) const LEAST_WEIGHT: f64 = 1e-6;

#[derive(Default)]
pub(crate) struct Newton {
    system: Panel,
    vectors: Panel,
}

impl Newton {
    /// Looks for a separating direction or a common point. The shapes meet exactly when
    /// dᵀS(t)⁻¹d ≤ 1 for all t, with S(t) = L₁L₁ᵀ/t + L₂L₂ᵀ/(1 − t); this seeks the maximum.
    pub fn decide(
        &mut self,
        pair: &mut Pair,
        witness: &mut Witness,
        budget: &mut Budget,
    ) -> Result<Bounds> {
        let mut bounds = pair.assess(witness, false);
        let mut last: Option<(f64, f64)> = None;
        for _ in 0..MOST_TESTS {
            if bounds.lower > UNIT_ROUNDING || bounds.upper <= SETTLED || !budget.spend() {
                break;
            }
            // The best t for this u is a fixed-point step, which the secant speeds up.
            let balanced = bounds.reaches[0] / (bounds.reaches[0] + bounds.reaches[1]);
            let t = last.map_or(balanced, |(t, slope)| t + (balanced - t) / slope);
            let t = if t.is_nan() { 0.5 } else { t.clamp(LEAST_WEIGHT, 1.0 - LEAST_WEIGHT) };
            let weights = [t.recip(), (1.0 - t).recip()];
            pair.combine(weights, &mut self.system)?;
            if !cholesky::factorise(&mut self.system)? {
                break;
            }
            let [w, z1, z2] = witness.0.split();
            w.copy_from_slice(pair.d());
            cholesky::solve(&self.system, w);
            for (side, z) in [z1, z2].into_iter().enumerate() {
                pair.pull_back(side, w, z);
                vector::scale(weights[side], z);
            }
            bounds = pair.assess(witness, false);
            let change = bounds.reaches[0] / (bounds.reaches[0] + bounds.reaches[1]) - t;
            let slope =
                last.map_or(1.0, |(earlier, _)| (balanced - earlier - change) / (t - earlier));
            last = Some((t, if slope.is_nan() { 1.0 } else { slope.clamp(0.1, 1.0) }));
        }
        Ok(bounds)
    }

    /// Primal–dual Newton steps from a separating u. Keeping z as an unknown of its own, as Chan,
    /// Golub and Mulet (1999) do for total variation, needs no line search on thin shapes.
    pub fn refine(
        &mut self,
        pair: &mut Pair,
        witness: &mut Witness,
        budget: &mut Budget,
    ) -> Result<Bounds> {
        self.vectors.reshape(pair.n, 7)?;
        pair.support(witness);
        let mut bounds = pair.assess(witness, false);
        for _ in 0..MOST_STEPS {
            let smooth = bounds.reaches.iter().all(|&reach| reach > 1e-12);
            if bounds.residual <= SETTLED
                || !smooth
                || !budget.spend()
                || !self.step(pair, witness, bounds)?
            {
                break;
            }
            bounds = pair.assess(witness, false);
        }
        Ok(bounds)
    }

    fn step(
        &mut self,
        pair: &mut Pair,
        witness: &mut Witness,
        Bounds { lower, reaches, .. }: Bounds,
    ) -> Result<bool> {
        let n = pair.n;
        pair.combine(reaches.map(f64::recip), &mut self.system)?;
        let [q1, q2, from_q, from_z, step, along_u, moved] = self.vectors.split();
        let mut supports = [q1, q2];
        let u = &witness.0[U];
        step.copy_from_slice(pair.d());
        for (side, q) in supports.iter_mut().enumerate() {
            pair.pull_back(side, u, q);
            scaling::normalise(q);
            for (z, image) in [(&**q, &mut *from_q), (&witness.0[Z[side]], &mut *from_z)] {
                image.fill(0.0);
                pair.subtract(side, -1.0, z, image);
            }
            vector::axpy(-1.0, from_q, step);
            add_symmetric(&mut self.system, -0.5 / reaches[side], from_q, from_z);
        }
        // The term in uuᵀ changes nothing in the tangent plane, and keeps the matrix definite.
        add_symmetric(&mut self.system, 0.5, u, u);
        (0..n).for_each(|j| self.system[j][j] += lower.max(0.0));
        if !cholesky::factorise(&mut self.system)? {
            return Ok(false);
        }
        vector::axpy(-vector::dot(step, u), u, step);
        along_u.copy_from_slice(u);
        cholesky::solve(&self.system, step);
        cholesky::solve(&self.system, along_u);
        vector::axpy(-vector::dot(step, u) / vector::dot(along_u, u), along_u, step);
        vector::scale(vector::norm(step).max(1.0).recip(), step);

        for (side, q) in supports.iter_mut().enumerate() {
            let z = &mut witness.0[Z[side]];
            pair.pull_back(side, step, moved);
            vector::scale(-vector::dot(q, moved) / reaches[side], z);
            vector::axpy(reaches[side].recip(), moved, z);
            vector::axpy(1.0, q, z);
            scaling::normalise(z);
        }
        vector::axpy(1.0, step, &mut witness.0[U]);
        Ok(true)
    }
}

/// The lower triangle of square ← square + weight·(abᵀ + baᵀ).
fn add_symmetric(square: &mut Panel, weight: f64, a: &[f64], b: &[f64]) {
    let n = square.columns();
    for j in 0..n {
        vector::axpy(weight * a[j], &b[j..n], &mut square[j][j..]);
        vector::axpy(weight * b[j], &a[j..n], &mut square[j][j..]);
    }
}
