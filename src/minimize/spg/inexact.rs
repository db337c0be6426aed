//! An approximation d of P(x − λg) − x that keeps x + d in the interior of an intersection.
//!
//! This is Algorithm 3.1 of Birgin, Martínez and Raydan (IMA J. Numer. Anal. 23, 2003), whose
//! equation numbers are used here. With Q(d) = ‖d‖²/2λ + gᵀd, Dykstra's cycles give a lower bound aₗ
//! on the least feasible Q. They stop once the feasible part of their step has Q ≤ η·aₗ (38), and d
//! then goes at most the share β of the way to the boundary (40).
//!
//! Step (40) can cut the distance to the boundary to 1 − β of itself at every iteration, so in some
//! twenty it reaches rounding; then the longest step is 0, and d = 0 would pass for convergence.
//! Here only the bound aₗ or a converged projection can end the search. Once that margin is spent,
//! or if the set has no interior, the cycles simply run on until their point is feasible.

use crate::linalg::dense::spectral::symmetrise;
use crate::linalg::{random, scaling, vector};
use crate::minimize::objective::Sample;
use crate::minimize::region::{Region, difference};
use crate::minimize::{MinimizeMethod, MinimizeOptions};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::runtime::memory;
use crate::sets::ConvexSet;
use crate::sets::applied::{empty_set, point_axes};
use crate::sets::intersection::cycles::{Cycle, DykstraCycles, Members};
use crate::sets::intersection::solver::default_cycle_limit;
use crate::{Result, Status};

/// The most cycles of reflections in one search for an interior point.
const MOST_REFLECTIONS: usize = 40;

pub(crate) struct InexactProjection<'a> {
    /// The members, each with the axes that it takes at a time. Those with an interior come first,
    /// and those without start at the position `flat`.
    sets: Vec<(&'a dyn ConvexSet, usize)>,
    flat: usize,
    cycles: DykstraCycles,
    direction: Vec<f64>,
    /// Whether x is still in the interior by more than rounding.
    has_margin: bool,
}

impl<'a> InexactProjection<'a> {
    /// `None` if the method projects exactly.
    pub fn for_method(region: &Region<'a>, method: MinimizeMethod) -> Option<Self> {
        match method {
            MinimizeMethod::Ispg => Some(Self::new(region.set, false)),
            MinimizeMethod::Auto if region.is_iterative => Some(Self::new(region.set, true)),
            _ => None,
        }
    }

    /// Cycles over the members of an intersection: as given, or `merged` where that is exact.
    pub fn new(set: &'a dyn ConvexSet, merged: bool) -> Self {
        let mut sets = set.parts(merged).unwrap_or_else(|| vec![set]);
        // A cycle that ends on the flat sets leaves no step blocked by them.
        sets.sort_by_key(|member| (!member.has_interior(), member.is_separable()));
        let flat = sets.partition_point(|member| member.has_interior());
        let sets = sets
            .into_iter()
            .map(|member| (member, point_axes(member).min(point_axes(set))))
            .collect();
        Self {
            sets,
            flat,
            cycles: DykstraCycles::default(),
            direction: Vec::new(),
            has_margin: false,
        }
    }

    /// The largest α up to `most` for which x + α·`self.direction` is in every set (29).
    fn longest_step(&self, x: &[f64], most: f64, region: &mut Region<'_>) -> Result<f64> {
        let members = Members { sets: &self.sets, shape: region.shape };
        members.applied().try_fold(most, |most, member| {
            member.longest_step(x, &self.direction, most, &mut region.scratch)
        })
    }

    /// Moves the feasible `x` off the boundary, if it is there and an interior can be found.
    pub fn move_inside(&mut self, region: &mut Region<'_>, x: &mut [f64]) -> Result<()> {
        const MARGIN: f64 = 1e-3;
        memory::resize(&mut self.direction, x.len(), 0.0)?;
        let Some(interior) = self.interior_point(region, x)? else { return Ok(()) };
        self.has_margin = true;
        difference(x, &interior, &mut self.direction);
        if self.longest_step(x, MARGIN, region)? < MARGIN {
            vector::axpy(-0.1, &self.direction, x);
        }
        Ok(())
    }

    /// Reflections in the sets end inside them after finitely many steps (Motzkin and Schoenberg,
    /// 1954). The mean of two ends, from opposite sides of `near`, is deeper still.
    fn interior_point(
        &mut self,
        region: &mut Region<'_>,
        near: &[f64],
    ) -> Result<Option<Vec<f64>>> {
        let members = Members { sets: &self.sets, shape: region.shape };
        let size = [scaling::norm(near), members.extent(), 1.0]
            .into_iter()
            .find(|size| size.is_normal())
            .unwrap_or(1.0);
        let mut scatter = memory::zeros(near.len())?;
        random::direction(0, &mut scatter);
        if let (Some(&n @ 1..), true) =
            (region.shape.last(), self.sets.iter().any(|&(set, _)| set.has_symmetric_interior()))
        {
            scatter.chunks_mut(n * n).for_each(|matrix| symmetrise(matrix, n));
        }
        self.cycles.reset(members, near.len(), size)?;
        let copy = || memory::collect(near.iter().copied());
        for radius in [1.0, 0.1, 1e-2, 1e-4] {
            let mut ends = [copy()?, copy()?];
            let mut settled = 0;
            for (sign, end) in [1.0, -1.0].into_iter().zip(&mut ends) {
                vector::axpy(sign * radius * size, &scatter, end);
                for reflection in 0..MOST_REFLECTIONS {
                    if self.cycles.reflect(members, self.flat, end, &mut region.scratch)?
                        <= ROUNDING
                        && reflection > 0
                    {
                        settled += 1;
                        break;
                    }
                }
            }
            let [mut mean, other] = ends;
            mean.iter_mut().zip(other).for_each(|(mean, other)| *mean = mean.midpoint(other));
            let mut gaps =
                members.applied().map(|member| member.distance(&mean, &mut region.scratch));
            if settled == 2
                && gaps.try_fold(true, |all, gap| {
                    gap.map(|(gap, _)| all && gap <= 10.0 * ROUNDING * size)
                })?
            {
                return Ok(Some(mean));
            }
        }
        Ok(None)
    }

    /// Sets `target` to x + d, and returns a bound on the length of the exact direction. That is all
    /// it does if the bound is within `enough`. `None` if the cycles did not converge.
    pub fn direction(
        &mut self,
        at: &Sample,
        step: f64,
        enough: f64,
        options: &MinimizeOptions,
        region: &mut Region<'_>,
        target: &mut Vec<f64>,
    ) -> Result<Option<f64>> {
        let x = &at.x;
        let shape = region.shape;
        memory::copy(x, target)?;
        vector::axpy(-step, &at.g, target);
        let size = scaling::norm(x);
        let gradient_step = step * scaling::norm(&at.g);
        self.cycles.reset(Members { sets: &self.sets, shape }, x.len(), size + gradient_step)?;
        // Both sides of (38) are multiplied by 2λ, and by the squared unit.
        let unit = self.cycles.unit;
        let noise = 16.0 * EPS * gradient_step * unit;
        let mut cycle = Cycle::NONE;
        for _ in 0..default_cycle_limit(x.len() * self.sets.len()) {
            let bound = self.cycles.bound(cycle, target, x);
            let length = (noise - bound).max(0.0).sqrt() / unit;
            if self.has_margin && length <= enough {
                target.copy_from_slice(x);
                return Ok(Some(length));
            }
            if self.has_margin && -bound > 100.0 * noise {
                let full_length = difference(target, x, &mut self.direction) * unit;
                let most = self.longest_step(x, options.beta.recip(), region)?;
                let taken = most.min(1.0);
                let slope = step * unit * vector::offset_dot(&at.g, target, x, 1.0) * unit;
                if (taken * full_length).powi(2) + 2.0 * taken * slope <= options.eta * bound {
                    target.copy_from_slice(x);
                    vector::axpy((options.beta * most).min(1.0), &self.direction, target);
                    return Ok(Some(length));
                }
            }
            if cycle.change <= ROUNDING {
                self.has_margin = false;
                return Ok(region
                    .project(target)?
                    .then(|| difference(target, x, &mut self.direction)));
            }
            region.projections += 1;
            cycle = self.cycles.cycle(
                Members { sets: &self.sets, shape },
                target,
                x,
                &mut region.scratch,
            )?;
            if cycle.status == Status::Infeasible {
                return Err(empty_set());
            }
        }
        Ok(None)
    }
}
