//! Whether a point that a method takes for the minimum is one.
//!
//! A method's own estimate rests on the curvatures that its steps have met, and a stiff unknown or a
//! steep boundary can hide all others. These two tests assume no curvature, and most often
//! take one call of the function, at a neighbour within the tolerance.

use crate::Result;
use crate::linalg::{scaling, vector};
use crate::minimize::objective::{Counted, Sample};
use crate::minimize::region::{Region, difference};
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;

/// The neighbour differs in each unknown by this many times `tol` of that unknown.
pub(crate) const LEEWAY: f64 = 100.0;
/// The weight that holds an unknown in its place.
const HELD: f64 = 1e12;
/// The gap may be this many times `tol` of the function's change.
const GAP: f64 = 20.0;
/// The share of x that a step moves it by to show the gradient's free part far above rounding.
pub(crate) const VISIBLE: f64 = 1e-4;
/// The longest step along a gradient, in units of ‖x‖/‖g‖: the set may block all but this share.
const FURTHEST: f64 = 1e12;

pub(crate) struct Evidence {
    /// The largest magnitude that each unknown has had.
    magnitudes: Vec<f64>,
    /// The mean of the iterates, which is off every face that any of them was off.
    middle: Vec<f64>,
    count: f64,
    pub first_value: f64,
    neighbour: Sample,
    /// After a failed test, the way downhill that it found; zero in the unknowns that it cleared.
    pub lead: Vec<f64>,
    /// If the gap passed only beside the function's rise, the fall that would count against x.
    pub doubt: Option<f64>,
}

/// A point under test, with the norm that counts as its size.
pub(crate) struct Claim<'a> {
    pub at: &'a Sample,
    pub size: f64,
    pub tol: f64,
}

impl Evidence {
    pub fn new(start: &Sample) -> Result<Self> {
        Ok(Self {
            magnitudes: memory::collect(start.x.iter().map(|x| x.abs()))?,
            middle: start.copy()?.x,
            count: 1.0,
            first_value: start.f,
            neighbour: start.copy()?,
            lead: memory::zeros(start.x.len())?,
            doubt: None,
        })
    }

    pub fn note(&mut self, x: &[f64]) {
        self.count += 1.0;
        for ((magnitude, middle), x) in self.magnitudes.iter_mut().zip(&mut self.middle).zip(x) {
            *magnitude = magnitude.max(x.abs());
            *middle += (x - *middle) / self.count;
        }
    }

    /// The size of an unknown, which one that ends at zero takes from its past.
    pub fn size_of(&self, j: usize, x: f64, size: f64) -> f64 {
        let past = if self.magnitudes[j] > 0.0 { self.magnitudes[j].min(size) } else { size };
        x.abs().max(0.1 * past)
    }

    pub fn confirms(
        &mut self,
        claim: &Claim<'_>,
        objective: &mut Counted<'_>,
        region: &mut Region<'_>,
    ) -> Result<bool> {
        let Claim { at, size, .. } = *claim;
        self.doubt = None;
        let Some(Reached { step, .. }) = reach(at, (VISIBLE * size, size), region, &mut self.lead)?
        else {
            return Ok(true);
        };
        if !self.find_neighbour(claim, objective, region)? {
            return Ok(false);
        }
        Ok(self.clears_each_unknown(claim, step, region)?
            && self.closes_the_gap(claim, objective, region)?)
    }

    /// Moves each unknown downhill by its tolerance, or by half where that leaves the domain.
    fn find_neighbour(
        &mut self,
        claim: &Claim<'_>,
        objective: &mut Counted<'_>,
        region: &mut Region<'_>,
    ) -> Result<bool> {
        let Claim { at, size, tol } = *claim;
        let share = (LEEWAY * tol).clamp(1e3 * EPS, 1e-2);
        let mut moved = memory::zeros(at.x.len())?;
        let mut weights = memory::zeros(at.x.len())?;
        for (j, &x) in at.x.iter().enumerate() {
            let own = self.size_of(j, x, size);
            moved[j] =
                if self.lead[j] == 0.0 { x } else { x + (share * own).copysign(self.lead[j]) };
            // The projection should leave the small unknowns alone, and above all the blocked ones.
            weights[j] = if self.lead[j] == 0.0 { HELD } else { (size / own).powi(2).min(HELD) };
        }

        self.neighbour.x.copy_from_slice(&moved);
        if !(region.takes_weights
            && region.project_weighted(&mut self.neighbour.x, Some(&weights))?)
        {
            self.neighbour.x = moved;
            if !region.project(&mut self.neighbour.x)? {
                return Ok(false);
            }
        }
        if objective.both(&mut self.neighbour)? {
            return Ok(true);
        }
        self.neighbour.x.iter_mut().zip(&at.x).for_each(|(y, x)| *y = y.midpoint(*x));
        objective.both(&mut self.neighbour)
    }

    /// Each entry of P(x − step·g) − x must be less than its change on the way to the neighbour. An
    /// entry that the set cuts short cannot change, and is tried again with shorter steps.
    fn clears_each_unknown(
        &mut self,
        claim: &Claim<'_>,
        mut step: f64,
        region: &mut Region<'_>,
    ) -> Result<bool> {
        const SHORTENING: f64 = 64.0;
        const MOST_SHORTENINGS: usize = 8;
        let Claim { at, size, .. } = *claim;
        let near = &self.neighbour;
        let mut open = memory::collect(0..at.x.len())?;
        let mut moves = memory::collect(self.lead.iter().copied())?;
        let mut target = Vec::new();
        for _ in 0..MOST_SHORTENINGS {
            if !region.step(&near.x, step, &near.g, &mut target)? {
                return Ok(false);
            }
            let pushes = at.g.iter().zip(&moves).filter(|(_, moved)| **moved != 0.0);
            let terms = size + step * pushes.fold(0.0, |most, (g, _)| g.abs().max(most));
            let rounding = if region.is_iterative { 1e-10 } else { 256.0 * EPS } * terms;
            let is_box = region.is_box;
            let rounding = |j: usize| if is_box { 4.0 * EPS * at.x[j].abs() } else { rounding };
            for &j in &open {
                let change = target[j] - near.x[j] - moves[j];
                if moves[j].abs() <= change.abs() + rounding(j) {
                    self.lead[j] = 0.0;
                }
            }
            open.retain(|&j| self.lead[j] != 0.0);
            step /= SHORTENING;
            if open.is_empty() || !region.step(&at.x, step, &at.g, &mut target)? {
                break;
            }
            // One that would merely vanish in rounding stays in doubt.
            open.retain(|&j| {
                (target[j] - at.x[j]).abs()
                    > (2.0 * moves[j].abs() / SHORTENING).min(16.0 * rounding(j))
            });
            difference(&target, &at.x, &mut moves);
        }
        Ok(self.lead.iter().all(|&lead| lead == 0.0))
    }

    /// A convex function is nowhere below f(y) − g·(y − s), where s is the best vertex for g; on an
    /// unbounded set that holds within a distance ‖x‖. The gap to f(x) must be a small share of
    /// the function and of its fall so far, or of what it rises on the way to s.
    fn closes_the_gap(
        &mut self,
        claim: &Claim<'_>,
        objective: &mut Counted<'_>,
        region: &mut Region<'_>,
    ) -> Result<bool> {
        let Claim { at, size, tol } = *claim;
        let share = (GAP * tol).max(1e-9);
        let terms: f64 = at.g.iter().zip(&at.x).map(|(g, x)| (g * x).abs()).sum();
        let enough =
            share * (self.first_value - at.f).clamp(0.0, at.f.abs()) + tol.max(64.0 * EPS) * terms;
        reach(at, (size, size), region, &mut self.lead)?;
        let mut gap = -vector::dot(&at.g, &self.lead);
        if gap <= enough {
            return Ok(true);
        }

        // A gradient that is steep on the boundary says more from a little way inside.
        let mut from = at;
        let inside = &mut self.neighbour;
        let inward = (tol * size / difference(&self.middle, &at.x, &mut inside.x)).min(1.0);
        inside.x.iter_mut().zip(&at.x).for_each(|(y, x)| *y = x + inward * *y);
        let mut way = Vec::new();
        if region.project(&mut inside.x)?
            && objective.both(inside)?
            && reach(inside, (size, size), region, &mut way)?.is_some()
        {
            let above = at.f - inside.f;
            let own =
                above.max(0.0).min(above + 8.0 * EPS * at.f.abs()) - vector::dot(&inside.g, &way);
            if own < gap {
                gap = own;
                from = inside;
                self.lead = way;
            }
        }
        if gap <= enough {
            return Ok(true);
        }
        self.doubt = Some(enough);
        let mut halfway = from.copy()?;
        vector::axpy(0.5, &self.lead, &mut halfway.x);
        objective.value(&mut halfway)?;
        Ok(halfway.f.is_finite() && gap <= 4.0 * share * (halfway.f - at.f))
    }
}

/// Where a projected step along the gradient ends.
pub(crate) struct Reached {
    step: f64,
    pub point: Vec<f64>,
}

/// Sets `way` to P(x − step·g) − x for a step that moves x by about `length`, or as far as the set
/// lets it. `None` if the set blocks the whole gradient.
pub(crate) fn reach(
    at: &Sample,
    (length, size): (f64, f64),
    region: &mut Region<'_>,
    way: &mut Vec<f64>,
) -> Result<Option<Reached>> {
    let slope = scaling::norm(&at.g);
    if slope == 0.0 || slope.is_nan() {
        return Ok(None);
    }
    let furthest = match (region.is_box, region.is_iterative) {
        (true, _) => 1e100,
        (_, true) => 3.0,
        _ => FURTHEST,
    };
    let longest = (furthest * (size / slope)).min(1e300);
    let mut step = (length / slope).min(longest);
    let mut found = None;
    let mut last = 0.0;
    loop {
        let mut target = Vec::new();
        if !region.step(&at.x, step, &at.g, &mut target)? {
            break;
        }
        let moved = difference(&target, &at.x, way);
        found = (moved > 0.0).then_some(Reached { step, point: target });
        let has_ended = moved > 1e3 * EPS * size && moved <= 1.01 * last && !region.is_box;
        if moved >= 0.5 * length || step >= longest || has_ended {
            break;
        }
        last = moved;
        step = (step * (length / moved).min(1e6)).min(longest);
    }
    Ok(found)
}

/// What follows from a point that passed the stopping test.
pub(crate) enum Verdict {
    Converged,
    /// A better point lies beyond the tolerance, and is the trial point.
    Further,
    /// It is stationary, but above an earlier iterate.
    Surpassed,
    /// The evidence is against it, but no better point was found.
    Doubtful,
}
