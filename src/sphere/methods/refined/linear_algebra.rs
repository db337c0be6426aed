//! The linear algebra of the refined search at one multiplier λ.
//!
//! The problem is to minimise ½xᵀAx + bᵀx over xᵀMx = 1 or xᵀMx ≤ 1. Here H = A + λM, r = Hx + b,
//! and Ĥ is the matrix that was last factorised, usually H with its diagonal slightly lowered.
//! Systems with H are solved by iterative refinement: x ← x − Ĥ⁻¹r, with products in twice the
//! working precision. The gap of a feasible x is at most ½rᵀĤ⁻¹r + ½λ(1 − xᵀMx).

use super::{Candidate, RefinedSearch};
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{ATTAINABLE, EPS};
use crate::runtime::memory;

/// The limit on steps of iterative refinement in one solve.
const MOST_REFINEMENTS: usize = 30;
/// The number of steps of inverse iteration for one λ.
const INVERSE_ITERATIONS: usize = 4;

impl RefinedSearch<'_> {
    /// Computes x = −H⁻¹b by iterative refinement, until rᵀĤ⁻¹r has fallen by the factor ε², or a
    /// step fails to quarter it. Returns `None` if H with its diagonal lowered by the margin is not
    /// definite, if the first step fails, or if rᵀĤ⁻¹r ends above its first value.
    pub(super) fn stationary_point(&mut self, multiplier: f64) -> Result<Option<Vec<f64>>> {
        if !self.pencil.factorise(multiplier, -self.margin)? {
            return Ok(None);
        }
        let mut x = memory::zeros(self.b.len())?;
        self.residual.copy_from_slice(self.b);
        let first = self.energy()?;
        let mut last = first;
        for round in 0..MOST_REFINEMENTS {
            vector::axpy(-1.0, &self.correction, &mut x);
            self.apply(&x)?;
            self.set_residual(multiplier);
            let energy = self.energy()?;
            if energy <= EPS * EPS * first || energy > 0.25 * last || energy.is_nan() {
                let contracted = energy <= 0.25 * first || (round > 0 && energy <= first);
                return Ok(contracted.then_some(x));
            }
            last = energy;
        }
        Ok(Some(x))
    }

    /// Improves `lowest` by the inverse iteration u ← Ĥ⁻¹Mu, and leaves Au and Mu in the workspace.
    /// Returns the Rayleigh quotient uᵀHu/uᵀMu, and its last change, or zero if that is at most
    /// 8ε|λ|.
    pub(super) fn inverse_iteration(&mut self, multiplier: f64) -> Result<(f64, f64)> {
        let mut lowest = std::mem::take(&mut self.lowest);
        let mut least = f64::INFINITY;
        let mut change = f64::INFINITY;
        self.apply(&lowest)?;
        for _ in 0..INVERSE_ITERATIONS {
            lowest.copy_from_slice(&self.metric_product);
            self.pencil.solve(&mut lowest)?;
            scaling::normalise(&mut lowest);
            let length = self.length(&lowest)?;
            let quotient = vector::dot(&lowest, &self.product) / (length * length) + multiplier;
            for v in [&mut lowest, &mut self.product, &mut self.metric_product] {
                vector::scale(length.recip(), v);
            }
            change = (least - quotient).abs();
            least = quotient;
        }
        self.lowest = lowest;
        Ok((least, if change <= ATTAINABLE * multiplier.abs() { 0.0 } else { change }))
    }

    /// Scales x to the sphere if it is `on_boundary` or outside, and computes its value, residual
    /// and gap. The gap is finite only if `is_factorised`, which says that the pencil holds Ĥ for
    /// this λ.
    pub(super) fn evaluate(
        &mut self,
        mut x: Vec<f64>,
        multiplier: f64,
        on_boundary: bool,
        is_factorised: bool,
    ) -> Result<Candidate> {
        let mut length = self.length(&x)?;
        if on_boundary || length > 1.0 {
            vector::scale(length.recip(), &mut x);
            length = self.length(&x)?;
        }
        let linear = vector::dot(&x, self.b);
        let terms = x.iter().zip(&self.product).zip(self.b);
        let terms: f64 = terms.map(|((x, product), b)| x.abs() * (product.abs() + b.abs())).sum();
        let complementarity = 0.5 * (multiplier * (1.0 - length) * (1.0 + length)).abs();
        self.set_residual(multiplier);
        let residual_norm = scaling::norm(&self.residual);
        let norm = self.pencil.norm + if self.pencil.has_metric { multiplier.abs() } else { 0.0 };
        let scale = norm * scaling::norm(&x) + scaling::norm(self.b);
        let energy = if is_factorised { self.energy()? } else { f64::INFINITY };
        Ok(Candidate {
            multiplier,
            on_boundary,
            value: 0.5 * vector::dot(&x, &self.product) + linear,
            decrease: 0.5 * (linear.abs() + multiplier.abs() * length * length),
            gap: 0.5 * energy + if on_boundary { 0.0 } else { complementarity },
            rounding: ATTAINABLE * terms + if on_boundary { complementarity } else { 0.0 },
            optimality: if residual_norm == 0.0 { 0.0 } else { residual_norm / scale },
            least: f64::INFINITY,
            x,
        })
    }

    /// Returns margin·Σ xᵢ²(|Aᵢᵢ| + |λ|Mᵢᵢ): the change in xᵀHx that the rounding error of a
    /// factorisation can cause.
    pub(super) fn rounding_error(&self, x: &[f64], multiplier: f64) -> f64 {
        let each = x
            .iter()
            .enumerate()
            .map(|(i, x)| x * x * self.pencil.diagonal_magnitude(i, multiplier));
        self.margin * each.sum::<f64>()
    }

    /// Computes Ax and Mx in twice the working precision, and counts the product.
    pub(super) fn apply(&mut self, x: &[f64]) -> Result<()> {
        self.products += 1;
        self.pencil.apply(x, &mut self.product, &mut self.metric_product)
    }

    /// Returns √(xᵀMx), and leaves Ax and Mx in the workspace.
    pub(super) fn length(&mut self, x: &[f64]) -> Result<f64> {
        self.apply(x)?;
        Ok(vector::dot(x, &self.metric_product).sqrt())
    }

    /// Sets r = Ax + λMx + b, from the products in the workspace.
    pub(super) fn set_residual(&mut self, multiplier: f64) {
        self.residual.copy_from_slice(&self.product);
        vector::axpy(1.0, self.b, &mut self.residual);
        vector::axpy(multiplier, &self.metric_product, &mut self.residual);
    }

    /// Sets the correction Ĥ⁻¹r, and returns its squared energy norm rᵀĤ⁻¹r.
    pub(super) fn energy(&mut self) -> Result<f64> {
        self.correction.copy_from_slice(&self.residual);
        self.pencil.solve(&mut self.correction)?;
        Ok(vector::dot(&self.residual, &self.correction).abs())
    }
}
