//! The direction in a user's metric B: minimise Q(d) = ½dᵀBd + gᵀd with x + d in the set.
//!
//! This is subproblem (3) of Birgin, Martínez and Raydan (IMA J. Numer. Anal. 23, 2003). Only
//! Euclidean projections exist, so it is solved by the accelerated projected gradient method (Beck
//! and Teboulle, SIAM J. Imaging Sci. 2, 2009), which stops once a bound proves the paper's
//! condition (4): Q(d) ≤ η·min Q.

use crate::batch::Items;
use crate::linalg::dense::{cholesky, products};
use crate::linalg::symmetric::Spectrum;
use crate::linalg::{Panel, scaling, vector};
use crate::minimize::Metric;
use crate::minimize::objective::Sample;
use crate::minimize::region::{Region, difference};
use crate::runtime::{interrupt, memory};
use crate::{Error, NanPolicy, Result};

const MOST_STEPS: usize = 5000;

/// The matrix B/2^`exponent`: its diagonal, or the whole matrix and its Cholesky factor.
#[derive(Default)]
struct ScaledMetric {
    /// Empty if B is dense.
    diagonal: Vec<f64>,
    matrix: Panel,
    factor: Panel,
    padded: Panel,
    exponent: i32,
    /// A bound from above on its eigenvalues.
    norm: f64,
}

impl ScaledMetric {
    /// Reads and checks the metric of n unknowns.
    fn load(&mut self, metric: &Metric, n: usize) -> Result<()> {
        self.diagonal.clear();
        let misfit = |shape: &[usize]| {
            Error::shape(
                "metric",
                format!(
                    "must return {n} values or a {n}×{n} matrix, but returned shape {}",
                    crate::error::Tuple(shape)
                ),
            )
        };
        match metric {
            Metric::Diagonal(diagonal) if diagonal.len() != n => {
                return Err(misfit(diagonal.shape()));
            }
            Metric::Dense(matrix) if matrix.dim() != (n, n) => return Err(misfit(matrix.shape())),
            Metric::Diagonal(diagonal) => {
                memory::extend(&mut self.diagonal, diagonal.iter().copied())?;
                if !self.diagonal.iter().all(|&entry| entry > 0.0 && entry.is_finite()) {
                    return Err(Error::invalid(
                        "metric",
                        "must be positive definite, but has a diagonal entry that is not positive and finite",
                    ));
                }
                self.exponent = 0;
                self.norm = scaling::largest(&self.diagonal).unwrap_or(1.0);
            }
            Metric::Dense(matrix) => {
                let given = Items::matrices(
                    "metric",
                    crate::Input::from(matrix).rounded_to(f32::EPSILON.into()),
                )?;
                let Some(exponent) = given.read_symmetric(0, &mut self.matrix)? else {
                    return given.skip_or_refuse(0, NanPolicy::Raise);
                };
                self.factor.copy_from(&self.matrix)?;
                cholesky::factorise_definite("metric", &mut self.factor)?;
                self.padded.reshape(n, 1)?;
                self.exponent = exponent;
                self.norm = Spectrum::of_dense(&self.matrix).upper;
            }
        }
        Ok(())
    }

    /// out ← B·v.
    fn apply(&mut self, v: &[f64], out: &mut [f64]) -> Result<()> {
        if self.diagonal.is_empty() {
            self.padded[0][..v.len()].copy_from_slice(v);
            return products::dots(&self.matrix, &self.padded[0], out);
        }
        out.iter_mut().zip(v).zip(&self.diagonal).for_each(|((out, v), entry)| *out = v * entry);
        Ok(())
    }

    /// v ← L⁻¹v, for B = LLᵀ.
    fn whiten(&self, v: &mut [f64]) {
        if self.diagonal.is_empty() {
            cholesky::solve_lower(&self.factor, v)
        } else {
            v.iter_mut().zip(&self.diagonal).for_each(|(v, entry)| *v /= entry.sqrt())
        }
    }

    /// v ← B⁻¹v.
    fn solve(&self, v: &mut [f64]) {
        if self.diagonal.is_empty() {
            cholesky::solve(&self.factor, v)
        } else {
            v.iter_mut().zip(&self.diagonal).for_each(|(v, entry)| *v /= entry)
        }
    }
}

/// Storage for the subproblem.
#[derive(Default)]
pub(crate) struct MetricSubproblem {
    scaled: ScaledMetric,
    vectors: [Vec<f64>; 7],
}

impl MetricSubproblem {
    /// Replaces `target` by x + d, unless no projection converges.
    pub fn solve(
        &mut self,
        metric: &Metric,
        at: &Sample,
        eta: f64,
        region: &mut Region<'_>,
        target: &mut [f64],
    ) -> Result<()> {
        let Self { scaled, vectors: [g, from, to, last, gradient, d, curved] } = self;
        let x = &at.x;
        scaled.load(metric, x.len())?;
        [&mut *g, &mut *gradient, &mut *curved, &mut *d]
            .into_iter()
            .try_for_each(|vector| memory::copy(&at.g, vector))?;
        scaling::shift(g, -scaled.exponent);
        // The projected Newton point is the answer if it is inside, or B is diagonal and the set a box.
        gradient.copy_from_slice(g);
        scaled.solve(gradient);
        if !region.step(x, 1.0, gradient, from)? {
            return Ok(());
        }
        let step = scaled.norm.recip();
        let mut momentum = 1.0f64;
        let mut least = f64::INFINITY;
        for k in 0..MOST_STEPS {
            difference(from, x, d);
            scaled.apply(d, gradient)?;
            vector::axpy(1.0, g, gradient);
            if !region.step(from, step, gradient, to)? {
                break;
            }
            // (B − I/step)(to − from) is a subgradient s of Q on the set, free of cancellation with g.
            let size = difference(to, x, d).max(f64::MIN_POSITIVE);
            scaled.apply(d, curved)?;
            let length = vector::offset_dot(curved, to, x, size.recip()).max(0.0).sqrt();
            difference(to, from, d);
            scaled.apply(d, curved)?;
            vector::axpy(-scaled.norm, d, curved);
            scaled.whiten(curved);
            // With ρ = ‖s‖ in B⁻¹ over ‖d‖ in B: Q(d) ≤ (ρ − ½)dᵀBd, and Q falls by ½ρ²dᵀBd at most.
            let ratio = scaling::norm(curved) / size / length;
            if ratio < least || (k == 1 && least >= 0.5) {
                least = ratio;
                target.copy_from_slice(to);
            }
            if (1.0 - eta) * (0.5 - ratio) >= 0.5 * eta * ratio * ratio || ratio.is_nan() {
                break;
            }
            interrupt::poll(16 * x.len() + 1024)?;
            if k == 0 {
                from.copy_from_slice(x);
                memory::copy(x, last)?;
                continue;
            }
            // Momentum starts afresh whenever it points uphill.
            momentum =
                if vector::offset_dot(d, to, last, size.recip()) < 0.0 { 1.0 } else { momentum };
            let next = 0.5 + (0.25 + momentum * momentum).sqrt();
            from.iter_mut()
                .zip(to.iter())
                .zip(last.iter())
                .for_each(|((from, to), last)| *from = to + (momentum - 1.0) / next * (to - last));
            std::mem::swap(last, to);
            momentum = next;
        }
        Ok(())
    }
}
