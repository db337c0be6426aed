//! Newton's method for the distance of two ellipsoids, in any dimension.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, d = c₂ − c₁, and hᵢ = ‖Lᵢᵀu‖ is the support function. The
//! distance is the maximum over unit u of the slab width g(u) = uᵀd − h₁ − h₂, if that is positive.
//! A *witness* is a u with points z₁, z₂ of the unit ball, and is optimal when its residual
//! ‖d − L₁z₁ − L₂z₂ − g(u)·u‖ is zero. There are two stages:
//!
//! 1. [`SlabNewton::decide`] finds a u with g(u) > 0, or a common point.
//! 2. [`SlabNewton::refine`] maximises g on the unit sphere from that u.
//!
//! Either may give up, so the caller must check the bounds that it returns. [`super::spatial`] is
//! the same two stages written out for three dimensions.
//!
//! Lengths are divided by the scale of the pair, normally ‖d‖ plus the longest semi-axis of each
//! shape. In that unit, u *separates* if g(u) > 4ε, and a point is *common* if
//! ‖d − L₁z₁ − L₂z₂‖ ≤ 5e-14.

use crate::Result;
use crate::ellipsoid::pair::{DistanceBounds, RESIDUAL_TOLERANCE, ScaledPair, U, Witness, Z};
use crate::linalg::dense::cholesky;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::status::Budget;

/// The most values of the weight t that the first stage tries.
pub(crate) const MOST_TESTS: usize = 10;
/// The most Newton steps in the second stage.
pub(crate) const MOST_STEPS: usize = 24;
/// The weight t stays this far from 0 and 1, where one term of L₁L₁ᵀ/t + L₂L₂ᵀ/(1 − t) would swamp
/// the digits of the other.
pub(crate) const LEAST_WEIGHT: f64 = 1e-6;

/// The workspace of both stages.
#[derive(Default)]
pub(crate) struct SlabNewton {
    /// The matrix of the current linear system, and then its Cholesky factor.
    system: Panel,
    vectors: Panel,
}

impl SlabNewton {
    /// Looks for a separating direction or a common point.
    ///
    /// With S(t) = L₁L₁ᵀ/t + L₂L₂ᵀ/(1 − t), the shapes meet exactly when dᵀS(t)⁻¹d ≤ 1 for all
    /// 0 < t < 1. That is the contact function of Perram and Wertheim (J. Comput. Phys. 58, 1985),
    /// and this iterates toward its maximum. Each t gives w = S(t)⁻¹d and the witness u = w/‖w‖,
    /// z₁ = L₁ᵀw/t, z₂ = L₂ᵀw/(1 − t). As L₁z₁ + L₂z₂ = d, it is a common point if both z are in
    /// the unit ball.
    pub fn decide(
        &mut self,
        pair: &mut ScaledPair,
        witness: &mut Witness,
        budget: &mut Budget,
    ) -> Result<DistanceBounds> {
        let mut bounds = pair.assess(witness, false);
        let mut last: Option<(f64, f64)> = None;
        for _ in 0..MOST_TESTS {
            if bounds.lower > UNIT_ROUNDING || bounds.upper <= RESIDUAL_TOLERANCE || !budget.spend()
            {
                break;
            }
            // The best t for the current u is φ = h₁/(h₁ + h₂), and the maximum is at a fixed point
            // t = φ(t). The step is (φ − t)/slope, with a secant estimate of the slope 1 − φ′.
            let balanced =
                bounds.support_values[0] / (bounds.support_values[0] + bounds.support_values[1]);
            let t = last.map_or(balanced, |(t, slope)| t + (balanced - t) / slope);
            let t = if t.is_nan() { 0.5 } else { t.clamp(LEAST_WEIGHT, 1.0 - LEAST_WEIGHT) };
            let weights = [t.recip(), (1.0 - t).recip()];
            pair.weighted_sum(weights, &mut self.system)?;
            if !cholesky::factorise(&mut self.system)? {
                break;
            }
            let [w, z1, z2] = witness.0.split();
            w.copy_from_slice(pair.d());
            cholesky::solve(&self.system, w);
            for (side, z) in [z1, z2].into_iter().enumerate() {
                pair.transposed_product(side, w, z);
                vector::scale(weights[side], z);
            }
            bounds = pair.assess(witness, false);
            let change = bounds.support_values[0]
                / (bounds.support_values[0] + bounds.support_values[1])
                - t;
            let slope =
                last.map_or(1.0, |(earlier, _)| (balanced - earlier - change) / (t - earlier));
            last = Some((t, if slope.is_nan() { 1.0 } else { slope.clamp(0.1, 1.0) }));
        }
        Ok(bounds)
    }

    /// Takes primal–dual Newton steps from a separating u, until the residual is at most 5e-14, a
    /// shape is flat along u (hᵢ ≤ 1e-12), or a step fails. Each z is an unknown of its own, not
    /// Lᵀu/‖Lᵀu‖, as in the method of Chan, Golub and Mulet (1999) for total variation. Then thin
    /// shapes need no line search.
    pub fn refine(
        &mut self,
        pair: &mut ScaledPair,
        witness: &mut Witness,
        budget: &mut Budget,
    ) -> Result<DistanceBounds> {
        self.vectors.reshape(pair.n, 7)?;
        pair.support(witness);
        let mut bounds = pair.assess(witness, false);
        for _ in 0..MOST_STEPS {
            let smooth = bounds.support_values.iter().all(|&value| value > 1e-12);
            if bounds.residual <= RESIDUAL_TOLERANCE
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

    /// Takes one step. Returns `false`, and changes nothing, if the matrix H is not definite.
    ///
    /// With qᵢ = Lᵢᵀu/hᵢ, the gradient of g is d − L₁q₁ − L₂q₂, and
    ///
    /// ```text
    /// H = Σ Lᵢ(I − ½(qᵢzᵢᵀ + zᵢqᵢᵀ))Lᵢᵀ/hᵢ + max(g, 0)·I.
    /// ```
    ///
    /// The step s solves Hs = gradient in the tangent plane uᵀs = 0, and is shortened to length at
    /// most 1. Then u ← u + s, and zᵢ ← qᵢ + (I − zᵢqᵢᵀ)Lᵢᵀs/hᵢ, normalised.
    fn step(
        &mut self,
        pair: &mut ScaledPair,
        witness: &mut Witness,
        DistanceBounds { lower, support_values, .. }: DistanceBounds,
    ) -> Result<bool> {
        let n = pair.n;
        pair.weighted_sum(support_values.map(f64::recip), &mut self.system)?;
        let [q1, q2, from_q, from_z, step, along_u, moved] = self.vectors.split();
        let mut unit_images = [q1, q2];
        let u = &witness.0[U];
        step.copy_from_slice(pair.d());
        for (side, q) in unit_images.iter_mut().enumerate() {
            pair.transposed_product(side, u, q);
            scaling::normalise(q);
            for (z, image) in [(&**q, &mut *from_q), (&witness.0[Z[side]], &mut *from_z)] {
                image.fill(0.0);
                pair.subtract(side, -1.0, z, image);
            }
            vector::axpy(-1.0, from_q, step);
            add_symmetric(&mut self.system, -0.5 / support_values[side], from_q, from_z);
        }
        // The term in uuᵀ changes nothing in the tangent plane, and keeps the matrix definite.
        add_symmetric(&mut self.system, 0.5, u, u);
        (0..n).for_each(|j| self.system[j][j] += lower.max(0.0));
        if !cholesky::factorise(&mut self.system)? {
            return Ok(false);
        }
        // Solve Hs = gradient − μu, with the multiplier μ that makes uᵀs = 0.
        vector::axpy(-vector::dot(step, u), u, step);
        along_u.copy_from_slice(u);
        cholesky::solve(&self.system, step);
        cholesky::solve(&self.system, along_u);
        vector::axpy(-vector::dot(step, u) / vector::dot(along_u, u), along_u, step);
        vector::scale(vector::norm(step).max(1.0).recip(), step);

        for (side, q) in unit_images.iter_mut().enumerate() {
            let z = &mut witness.0[Z[side]];
            pair.transposed_product(side, step, moved);
            vector::scale(-vector::dot(q, moved) / support_values[side], z);
            vector::axpy(support_values[side].recip(), moved, z);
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
