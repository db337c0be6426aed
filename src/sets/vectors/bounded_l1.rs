//! The ℓ1 ball within a box: Σ|yⱼ| ≤ radius and lower ≤ y ≤ upper.
//!
//! With weights w, the projection is a soft threshold and then a clip:
//! yⱼ = clip(sign(xⱼ)·max(|xⱼ| − τ/wⱼ, 0)), for the least τ ≥ 0 that meets the radius. The magnitudes
//! |yⱼ| then solve a [`Knapsack`] problem.

use super::knapsack::{Entry, Knapsack};
use crate::linalg::vector::clip;
use crate::linalg::{scaling, vector};
use crate::runtime::memory;
use crate::sets::{BoxSet, ConvexSet, Projected, Scratch};
use crate::{Result, Status};

/// The intersection of an ℓ1 ball and a box.
pub(crate) struct BoundedL1 {
    pub radius: f64,
    pub bounds: BoxSet,
}

impl BoundedL1 {
    fn project(
        &self,
        x: &mut [f64],
        weights: Option<&[f64]>,
        shape: &[usize],
        work: &mut Knapsack,
    ) -> Result<Status> {
        let least = weights.map_or(1.0, scaling::least_nonzero);
        work.entries.clear();
        memory::reserve(&mut work.entries, x.len())?;
        self.bounds.zip(shape, x.iter_mut().enumerate(), |(j, x), bounds| {
            let range = [clip(0.0, bounds).abs(), clip(*x, bounds).abs()];
            let rate = weights.map_or(1.0, |weights| least / weights[j]);
            work.entries.push(Entry { value: x.abs(), rate, range });
            *x = clip(*x, bounds);
        });
        if work.sum()? <= self.radius {
            return Ok(Status::Converged);
        }
        let status = work.solve(self.radius, 0.0)?;
        // Adding zero turns −0 into +0.
        x.iter_mut().zip(&work.values).for_each(|(x, value)| *x = value.copysign(*x) + 0.0);
        Ok(status)
    }
}

impl ConvexSet for BoundedL1 {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|work, _| self.project(x, None, shape, work))
    }

    /// Within the ball the Jacobian is the box's. On its boundary it is diag|s| − ssᵀ/k, where s is
    /// the sign of the k entries of y that are neither zero nor at a bound, and zero elsewhere.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.bounds.differentiate(at, v, scratch)?;
        let mut clipped_sum = 0.0;
        self.bounds.zip(at.shape, at.x.iter(), |&x, bounds| clipped_sum += clip(x, bounds).abs());
        if clipped_sum < self.radius {
            return Ok(Status::Converged);
        }
        scratch.with(|signs: &mut Vec<f64>, _| {
            memory::copy(at.nearest, signs)?;
            self.bounds.zip(at.shape, signs.iter_mut(), |y, [lower, upper]| {
                *y = if lower < *y && *y < upper && *y != 0.0 { y.signum() } else { 0.0 };
            });
            let mean = vector::dot(signs, v) / vector::norm_l1(signs).max(1.0);
            v.iter_mut().zip(signs).for_each(|(v, sign)| *v = sign.abs() * *v - *sign * mean);
            Ok(Status::Converged)
        })
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|work, _| self.project(x, Some(weights), shape, work))
    }
}
