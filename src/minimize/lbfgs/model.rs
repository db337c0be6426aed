//! The minimiser of the limited-memory BFGS model over the set, by projections P alone.
//!
//! In steps u that are scaled by the roots of its diagonal, the model is gᵀu + ½uᵀBu with
//! B = I + WNWᵀ, where W has two columns for each remembered step and N is a diagonal of signs. Its
//! minimiser is u = P(−g − WNα) for α = Wᵀu: as many equations as W has columns (Becker, Fadili and
//! Ochs, SIAM J. Optim. 29, 2019). Newton's method solves them, with the derivative of P from
//! differences. That takes O(nk²) operations for k columns, so two steps that take O(nk) are tried
//! first: the minimiser without the set, and on a box the minimiser within a face.

use faer::linalg::solvers::Solve;
use faer::{Accum, Mat};

use super::pair::Pair;
use crate::Result;
use crate::linalg::dense::products;
use crate::linalg::{Panel, scaling, vector};
use crate::minimize::objective::Sample;
use crate::minimize::region::{Region, difference};
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory};

const MOST_ROUNDS: usize = 10;
const MOST_SHORTENINGS: usize = 6;
/// The share of the decrease so far below which a round's gain ends the search.
const LEAST_GAIN: f64 = 0.02;
/// The unknowns beyond which projections are too expensive to find the minimiser closely.
const LARGE: usize = 2000;
/// The step of a difference, as a share of the point.
const DIFFERENCE_STEP: f64 = 1e-7;

#[derive(Default)]
pub(crate) struct Model {
    /// W, whose columns have the signs −, +, −, +, …
    w: Panel,
    /// The derivative of the projection times W.
    tangents: Panel,
    /// The diagonal, up to a factor, as the weights of the projections.
    weights: Vec<f64>,
}

/// A feasible point, and the model there.
#[derive(Clone, Default)]
struct ModelPoint {
    x: Vec<f64>,
    /// The scaled step to it, and Wᵀ times that.
    u: Vec<f64>,
    alpha: Vec<f64>,
    value: f64,
}

/// One minimisation of the model at the point `at`.
struct ModelSearch<'a, 'b> {
    model: &'a mut Model,
    at: &'a Sample,
    roots: &'a [f64],
    /// The scaled gradient.
    g: Vec<f64>,
    region: &'a mut Region<'b>,
}

/// The entry of N for a column of W.
fn sign(column: usize) -> f64 {
    if column.is_multiple_of(2) { -1.0 } else { 1.0 }
}

impl Model {
    /// Sets `target`, and returns ½uᵀBu there, or ½uᵀu for the diagonal's own step if that is more.
    /// `None` if a projection failed.
    pub fn minimise(
        &mut self,
        at: &Sample,
        (pairs, roots): (&[Pair], &[f64]),
        region: &mut Region<'_>,
        target: &mut Vec<f64>,
    ) -> Result<Option<f64>> {
        let largest = scaling::largest(roots).unwrap_or(1.0);
        self.weights.clear();
        memory::extend(&mut self.weights, roots.iter().map(|root| (root / largest).powi(2)))?;
        self.w.reshape(roots.len(), 0)?;
        let g = memory::collect(at.g.iter().zip(roots).map(|(g, root)| g / root))?;
        let mut search = ModelSearch { model: self, at, roots, g, region };
        memory::copy(&at.x, target)?;
        search.displace(&[], target)?;
        let outside = if search.region.is_box { target.clone() } else { Vec::new() };
        if !search.project(target)? {
            return Ok(None);
        }
        let scaled_steps = (0..roots.len()).map(|i| (target[i] - at.x[i]) * roots[i]);
        let diagonal_decrease = 0.5 * scaled_steps.map(|u| u * u).sum::<f64>();
        if *target == at.x || pairs.is_empty() {
            return Ok(Some(diagonal_decrease));
        }
        if search.region.is_box
            && outside != *target
            && let Some(decrease) = search.step_on_face(pairs, &outside, target)?
        {
            return Ok(Some(decrease.max(diagonal_decrease)));
        }
        let mut free = memory::collect(at.g.iter().copied())?;
        two_loops(pairs, roots, None, &mut free)?;
        free.iter_mut().zip(&at.x).for_each(|(entry, x)| *entry = x - *entry);
        let mut nearest = free.clone();
        let is_projected = search.project(&mut nearest)?;
        let (point, decrease) = if is_projected && nearest == free {
            let decrease = -0.5 * vector::offset_dot(&at.g, &free, &at.x, 1.0);
            (free, decrease)
        } else {
            search.model.unroll(pairs, roots)?;
            let best = search.run(is_projected.then_some(nearest))?;
            (best.x, 0.5 * curvature(&best.u, &best.alpha))
        };
        *target = point;
        Ok(Some(decrease.max(diagonal_decrease)))
    }

    /// Builds W from the pairs. Each update subtracts Bs(Bs)ᵀ/sᵀBs and adds yyᵀ/sᵀy.
    fn unroll(&mut self, pairs: &[Pair], roots: &[f64]) -> Result<()> {
        let n = roots.len();
        let mut s = Panel::zeros(n, 2)?;
        let [s, curved] = s.split();
        let mut along = Vec::new();
        for pair in pairs {
            let k = self.w.columns();
            vector::multiply(&pair.s, roots, s);
            along.resize(k, 0.0);
            products::dots(&self.w, s, &mut along)?;
            curved.copy_from_slice(s);
            self.w.vectors().subtract(k, |j| (j, -sign(j) * along[j]), curved);
            let curvature = vector::dot(s, curved);
            if curvature > 1e3 * EPS * vector::dot(s, s) {
                self.w.resize(k + 2)?;
                vector::scale(curvature.sqrt().recip(), curved);
                self.w[k].copy_from_slice(curved);
                self.w[k + 1].fill(0.0);
                (0..n).for_each(|i| self.w[k + 1][i] = pair.y[i] / roots[i]);
            }
            interrupt::poll(4 * n * (k + 2))?;
        }
        Ok(())
    }
}

/// step ← B⁻¹·step, by Nocedal's two loops. With a `mask` of zeros and ones, B is built from the masked
/// pairs, without those that keep less than a tenth of their curvature sᵀy = 1.
fn two_loops(pairs: &[Pair], roots: &[f64], mask: Option<&[f64]>, step: &mut [f64]) -> Result<()> {
    let mut masked = memory::zeros(mask.map_or(0, <[f64]>::len))?;
    let mut dots = |v: &[f64], a: &[f64], b: Option<&[f64]>| match mask {
        Some(mask) => {
            vector::multiply(mask, v, &mut masked);
            (vector::dot(&masked, a), b.map_or(1.0, |b| vector::dot(&masked, b)))
        }
        None => (vector::dot(v, a), 1.0),
    };
    let mut used = Vec::new();
    for pair in pairs.iter().rev() {
        let (along, curvature) = dots(&pair.s, step, Some(&pair.y));
        if curvature >= 0.1 {
            vector::axpy(-along / curvature, &pair.y, step);
            used.push((pair, along, curvature));
        }
    }
    step.iter_mut().zip(roots).for_each(|(step, root)| *step = *step / root / root);
    for (pair, along, curvature) in used.into_iter().rev() {
        let factor = (along - dots(&pair.y, step, None).0) / curvature;
        vector::axpy(factor, &pair.s, step);
    }
    Ok(())
}

impl ModelSearch<'_, '_> {
    /// A cheaper step for a box, by the two-metric projection method (Bertsekas, SIAM J. Control
    /// Optim. 20, 1982). `target` is the projection of the diagonal's step `outside`. The unknowns
    /// that were clipped stay there, and the others take the quasi-Newton step of their own
    /// subspace. Returns the decrease, or `None` and no change if the bounds take much of it away.
    fn step_on_face(
        &mut self,
        pairs: &[Pair],
        outside: &[f64],
        target: &mut Vec<f64>,
    ) -> Result<Option<f64>> {
        let Sample { x, g, .. } = self.at;
        let mask = memory::collect(outside.iter().zip(&*target).map(|(a, b)| f64::from(a == b)))?;
        let mut planned = memory::collect(g.iter().copied())?;
        two_loops(pairs, self.roots, Some(&mask), &mut planned)?;
        (0..x.len()).for_each(|j| planned[j] = x[j] - mask[j] * planned[j]);
        let mut point = memory::collect(
            (0..x.len()).map(|j| if mask[j] == 0.0 { target[j] } else { planned[j] }),
        )?;
        self.project(&mut point)?;
        // The bounds move the point by e, which costs about ½Σ(yᵀe)² in the remembered directions.
        let e = &mut planned;
        e.iter_mut().zip(&point).for_each(|(e, point)| *e = point - *e);
        let cost: f64 = pairs.iter().map(|pair| vector::dot(&pair.y, e).powi(2)).sum();
        let kept = -vector::offset_dot(g, &point, x, 1.0);
        if cost >= 0.1 * kept || (cost + kept).is_nan() {
            return Ok(None);
        }
        *target = point;
        Ok(Some(0.5 * kept))
    }

    fn project(&mut self, x: &mut [f64]) -> Result<bool> {
        self.region.project_weighted(x, Some(&self.model.weights))
    }

    /// out ← the point at the scaled step −g − WNα.
    fn displace(&self, alpha: &[f64], out: &mut [f64]) -> Result<()> {
        let mut step = memory::zeros(self.model.w.stride())?;
        self.model.w.vectors().subtract(alpha.len(), |j| (j, sign(j) * alpha[j]), &mut step);
        for (i, out) in out.iter_mut().enumerate() {
            *out = self.at.x[i] + (step[i] - self.g[i]) / self.roots[i];
        }
        interrupt::poll(out.len() * (alpha.len() + 8))
    }

    /// Evaluates the model at a feasible point.
    fn point(&self, x: Vec<f64>) -> Result<ModelPoint> {
        let mut u = memory::zeros(self.model.w.stride())?;
        (0..x.len()).for_each(|i| u[i] = (x[i] - self.at.x[i]) * self.roots[i]);
        let mut alpha = vec![0.0; self.model.w.columns()];
        products::dots(&self.model.w, &u, &mut alpha)?;
        let value = vector::dot(&self.g, &u) + 0.5 * curvature(&u, &alpha);
        Ok(ModelPoint { x, u, alpha, value })
    }

    /// The point P(−g − WNα), and the point that was projected.
    fn image(&mut self, alpha: &[f64]) -> Result<Option<(ModelPoint, Vec<f64>)>> {
        let mut outside = memory::zeros(self.g.len())?;
        self.displace(alpha, &mut outside)?;
        let mut x = outside.clone();
        if self.project(&mut x)? { Ok(Some((self.point(x)?, outside))) } else { Ok(None) }
    }

    /// Starts from x, or from the feasible `guess` if that is lower. Each round takes the better of
    /// a projected gradient step and Newton's step.
    fn run(&mut self, guess: Option<Vec<f64>>) -> Result<ModelPoint> {
        let terms = vector::dot_magnitudes(&self.at.g, &self.at.x);
        let noise = if self.region.is_box { 0.0 } else { 16.0 * EPS * terms };
        let mut best = self.point(self.at.x.clone())?;
        if let Some(guess) =
            guess.map(|x| self.point(x)).transpose()?.filter(|guess| guess.value < -noise)
        {
            best = guess;
        }
        let mut first_residual = None;
        let is_costly = !self.region.is_box && self.g.len() > LARGE;
        let close_enough = if is_costly { 0.1 } else { 1e-6 };
        for round in 0..MOST_ROUNDS {
            let Some((plain, outside)) = self.image(&best.alpha)? else { break };
            let residual = difference(&plain.u, &best.u, &mut Vec::new());
            let first = *first_residual.get_or_insert(residual);
            if residual
                <= close_enough * first.max(if is_costly { scaling::norm(&best.u) } else { 0.0 })
            {
                best = plain;
                break;
            }
            // There Newton's step, with its many projections, is the last resort.
            if is_costly && round + 1 < MOST_ROUNDS {
                best = self.toward(best, plain)?;
                continue;
            }
            let before = best.value;
            let step = self.newton_step(&best, &plain, &outside)?;
            let start = best.alpha.clone();
            best = self.toward(best, plain)?;
            for shortenings in 0..MOST_SHORTENINGS {
                let mut alpha = start.clone();
                vector::axpy(0.25f64.powi(shortenings as i32), &step, &mut alpha);
                if let Some((point, _)) =
                    self.image(&alpha)?.filter(|(point, _)| point.value <= best.value + noise)
                {
                    best = point;
                    break;
                }
            }
            if before - best.value <= -LEAST_GAIN * best.value + noise {
                break;
            }
        }
        Ok(best)
    }

    /// The model's minimum between a point and its projected gradient step.
    fn toward(&self, from: ModelPoint, to: ModelPoint) -> Result<ModelPoint> {
        let [mut u, mut alpha] = [Vec::new(), Vec::new()];
        let length = difference(&to.u, &from.u, &mut u);
        difference(&to.alpha, &from.alpha, &mut alpha);
        let curvature = curvature(&u, &alpha);
        // The slope is at least the squared length, whatever rounding makes of the values.
        let slope = (from.value - to.value + 0.5 * curvature).max(length * length);
        if slope >= curvature {
            return Ok(to);
        }
        let share = slope / curvature;
        self.point(from.x.iter().zip(&to.x).map(|(from, to)| from + share * (to - from)).collect())
    }

    /// Solves (I + WᵀJWN)·δα = Wᵀ(plain − from), where J is the derivative of P at `outside`.
    fn newton_step(
        &mut self,
        from: &ModelPoint,
        plain: &ModelPoint,
        outside: &[f64],
    ) -> Result<Vec<f64>> {
        self.differentiate(plain, outside)?;
        let Model { w, tangents, .. } = &*self.model;
        let k = w.columns();
        let mut matrix = Mat::<f64>::zeros(k, k);
        products::multiply(
            matrix.as_mut(),
            Accum::Replace,
            w.matrix().transpose(),
            tangents.matrix(),
            1.0,
        )?;
        let matrix = Mat::from_fn(k, k, |i, j| {
            matrix[(i, j)].midpoint(matrix[(j, i)]) * sign(j) + f64::from(i == j)
        });
        let residual = Mat::from_fn(k, 1, |i, _| plain.alpha[i] - from.alpha[i]);
        Ok(matrix.partial_piv_lu().solve(&residual).col_as_slice(0).to_vec())
    }

    /// Sets the tangents JW: for a box by masking the clipped entries, and otherwise by differences.
    fn differentiate(&mut self, plain: &ModelPoint, outside: &[f64]) -> Result<()> {
        let n = outside.len();
        let Model { w, tangents, weights } = &mut *self.model;
        tangents.copy_from(w)?;
        let mut perturbed = memory::zeros(n)?;
        if self.region.is_box {
            (0..n).for_each(|i| perturbed[i] = f64::from(plain.x[i] == outside[i]));
            (0..w.columns()).for_each(|j| vector::multiply(&perturbed, &w[j], &mut tangents[j]));
            return Ok(());
        }
        let [inner, outer] = [&plain.x[..], outside].map(|x| {
            vector::multiply(x, self.roots, &mut perturbed);
            scaling::norm(&perturbed)
        });
        let size = inner.max(DIFFERENCE_STEP * outer).sqrt() * outer.max(inner).sqrt();
        for j in 0..w.columns() {
            let step = DIFFERENCE_STEP * size / scaling::norm(&w[j]);
            (0..n).for_each(|i| perturbed[i] = outside[i] + step * w[j][i] / self.roots[i]);
            if self.region.project_weighted(&mut perturbed, Some(weights))? {
                (0..n).for_each(|i| {
                    tangents[j][i] = (perturbed[i] - plain.x[i]) * self.roots[i] / step
                });
            }
        }
        Ok(())
    }
}

/// uᵀBu, given α = Wᵀu.
fn curvature(u: &[f64], alpha: &[f64]) -> f64 {
    let signed: f64 = alpha.iter().enumerate().map(|(j, alpha)| sign(j) * alpha * alpha).sum();
    (vector::dot(u, u) + signed).max(0.0)
}
