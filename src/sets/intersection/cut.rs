//! Any set cut by one more constraint, exactly, by a search on that constraint's multiplier.
//!
//! The projection onto S ∩ {a·x = b} is that of x − λa onto S, and the projection onto S ∩ ball is
//! that of a point between x and the centre. Either way the constraint's excess is monotone.

use std::sync::Arc;

use crate::linalg::{scaling, vector};
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::{AFFORDABLE_CANCELLATION, EPS, MOST_RESCALINGS, TOLERANCE};
use crate::runtime::{interrupt, memory};
use crate::sets::set::{project_in_norm, until_settled};
use crate::sets::vectors::plane::Plane;
use crate::sets::{Ball, ConvexSet, Projected, Scratch};
use crate::status::worse;
use crate::{Result, Status};

const MOST_STEPS: usize = 400;
/// A plane that is still out of reach at this many times the size of the problem misses the set.
const FURTHEST: f64 = 1e14;

#[derive(Clone)]
pub(crate) enum Constraint {
    Below(Plane),
    On(Plane),
    /// Σx = total.
    Sum(f64),
    Within(Ball),
}

impl Constraint {
    /// The signed distance of x from the constraint's boundary. `offset` is overwritten.
    fn excess(&self, x: &[f64], offset: &mut Vec<f64>) -> f64 {
        match self {
            Self::Below(plane) | Self::On(plane) => plane.height(x),
            Self::Sum(total) => (vector::sum(x) - total) / (x.len().max(1) as f64).sqrt(),
            Self::Within(ball) => {
                ball.offset(x, offset);
                scaling::norm(offset) - ball.radius
            }
        }
    }

    fn is_one_sided(&self) -> bool {
        matches!(self, Self::Below(_) | Self::Within(_))
    }

    /// out ← the unit normal at x.
    fn normal(&self, x: &[f64], out: &mut Vec<f64>) -> Result<()> {
        match self {
            Self::Below(plane) | Self::On(plane) => memory::copy(&plane.normal, out)?,
            Self::Sum(_) => memory::refill(out, x.len(), 1.0)?,
            Self::Within(ball) => ball.offset(x, out),
        }
        scaling::normalise(out);
        Ok(())
    }

    /// What the rounding of the excess is a share of.
    fn terms(&self, x: &[f64]) -> f64 {
        match self {
            Self::Below(plane) | Self::On(plane) => plane.terms(x),
            Self::Sum(_) => vector::norm_l1(x) / (x.len().max(1) as f64).sqrt(),
            Self::Within(_) => scaling::norm(x),
        }
    }

    /// Moves x by `amount` along the normal, or to that share of its offset from the centre.
    fn displace(&self, amount: f64, weights: Option<Weights<'_>>, x: &mut [f64]) {
        if let Some(Weights { values, least, .. }) = weights {
            let even = (x.len() as f64).sqrt().recip();
            let normal = |j: usize| match self {
                Self::Below(plane) | Self::On(plane) => plane.normal[j],
                _ => even,
            };
            return x
                .iter_mut()
                .enumerate()
                .for_each(|(j, x)| *x += amount * normal(j) * (least / values[j]));
        }
        match self {
            Self::Below(plane) | Self::On(plane) => vector::axpy(amount, &plane.normal, x),
            Self::Sum(_) => {
                let each = amount / (x.len() as f64).sqrt();
                x.iter_mut().for_each(|x| *x += each);
            }
            Self::Within(ball) => {
                ball.shift(-1.0, x);
                vector::scale(amount, x);
                ball.shift(1.0, x);
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Weights<'a> {
    values: &'a [f64],
    least: f64,
    /// The largest over the least.
    spread: f64,
}

pub(crate) struct Cut {
    pub set: Arc<dyn ConvexSet>,
    pub constraint: Constraint,
}

/// A displacement, the projection from there, and its excess.
#[derive(Default)]
struct End {
    amount: f64,
    excess: f64,
    point: Vec<f64>,
}

struct Search<'a> {
    cut: &'a Cut,
    shape: &'a [usize],
    weights: Option<Weights<'a>>,
    scratch: &'a mut Scratch,
    offset: &'a mut Vec<f64>,
    status: Status,
}

impl Search<'_> {
    fn project(&mut self, x: &mut [f64]) -> Result<()> {
        let weights = self.weights.map(|weights| weights.values);
        let status = project_in_norm(&*self.cut.set, x, weights, self.shape, self.scratch)?;
        self.status = worse(self.status, status);
        Ok(())
    }

    /// Projects x, displaced unless `amount` is `None`, and says whether the constraint then holds
    /// with equality to rounding.
    fn evaluate(&mut self, x: &[f64], amount: Option<f64>, end: &mut End) -> Result<bool> {
        memory::copy(x, &mut end.point)?;
        amount
            .inspect(|&amount| self.cut.constraint.displace(amount, self.weights, &mut end.point));
        self.project(&mut end.point)?;
        end.amount = amount.unwrap_or(0.0);
        end.excess = self.cut.constraint.excess(&end.point, self.offset);
        interrupt::poll(8 * x.len() + 64)?;
        Ok(end.excess.abs() <= 2.0 * EPS * self.cut.size(&end.point))
    }

    /// Leaves the answer in the first end. A constraint that `binds` is taken as an equality.
    fn run(&mut self, x: &[f64], binds: bool, [near, far, trial]: &mut [End; 3]) -> Result<Status> {
        let constraint = &self.cut.constraint;
        let one_sided = !binds && constraint.is_one_sided();
        if self.evaluate(x, None, near)?
            || (one_sided && near.excess < 0.0)
            || self.status == Status::Infeasible
        {
            return Ok(self.status);
        }
        let size =
            scaling::norm(x) + scaling::norm(&near.point) + near.excess.abs() + self.cut.extent();
        let is_ball = matches!(constraint, Constraint::Within(_));
        let mut amount = -near.excess;
        if is_ball {
            near.amount = 1.0;
            amount = 0.0;
        }
        // A box is projected without rounding, so no displacement is too great to trust.
        let is_box = self.cut.set.is_separable();
        let furthest = if is_box {
            1e-8 * f64::MAX
        } else {
            FURTHEST * size * self.weights.map_or(1.0, |weights| weights.spread)
        };
        let mut growth: f64 = 8.0;
        loop {
            let met = self.evaluate(x, Some(amount), far)?;
            if !met && (far.excess < 0.0) != (near.excess < 0.0) {
                break;
            }
            std::mem::swap(near, far);
            if met && !is_ball {
                return Ok(self.status);
            }
            if is_ball || amount.abs() >= furthest || amount.is_nan() {
                let touches = near.excess.abs() <= TOLERANCE * self.cut.size(&near.point);
                return Ok(if touches { self.status } else { Status::Infeasible });
            }
            amount = (amount * growth).clamp(-furthest, furthest);
            growth *= 2.0;
        }

        let mut bracket = Bracket::default();
        let side_of_near = bracket.record(near.amount, near.excess);
        bracket.record(far.amount, far.excess);
        for _ in 0..MOST_STEPS {
            let Some(amount) = bracket.next_point() else { break };
            let met = self.evaluate(x, Some(amount), trial)?;
            let replaces_near = met || bracket.record(amount, trial.excess) == side_of_near;
            std::mem::swap(if replaces_near { &mut *near } else { &mut *far }, trial);
            if met {
                return Ok(self.status);
            }
        }
        // The multiplier is known to rounding. Between its two ends lies a point that meets the constraint.
        if far.excess.abs() < near.excess.abs() {
            std::mem::swap(near, far);
        }
        let share = near.excess / (near.excess - far.excess);
        near.point
            .iter_mut()
            .zip(&far.point)
            .for_each(|(near, far)| *near += share * (far - *near));
        self.project(&mut near.point).map(|()| self.status)
    }
}

impl Cut {
    fn size(&self, point: &[f64]) -> f64 {
        self.constraint.terms(point) + self.extent()
    }

    /// Moving x along the normal of a plane that binds changes no answer. So where the multiplier
    /// is too large to be resolved, x moves there and the search starts again. The answer is left
    /// in the first end.
    fn search(&self, x: &mut [f64], mut search: Search<'_>, ends: &mut [End; 3]) -> Result<Status> {
        let mut status = search.run(x, false, ends)?;
        let mut last = f64::INFINITY;
        for _ in 0..MOST_RESCALINGS {
            let End { amount, point, .. } = &ends[0];
            let resolved = amount.abs() <= AFFORDABLE_CANCELLATION * self.size(point)
                || amount.abs() > 0.5 * last;
            if resolved || !status.converged() || matches!(self.constraint, Constraint::Within(_)) {
                break;
            }
            last = amount.abs();
            self.constraint.displace(*amount, search.weights, x);
            status = search.run(x, true, ends)?;
        }
        Ok(status)
    }

    fn project(
        &self,
        x: &mut [f64],
        weights: Option<Weights<'_>>,
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|(ends, offset): &mut ([End; 3], Vec<f64>), scratch| {
            until_settled(x, |x| {
                let search = Search {
                    cut: self,
                    shape,
                    weights,
                    scratch,
                    offset,
                    status: Status::Converged,
                };
                let status = self.search(x, search, ends)?;
                x.copy_from_slice(&ends[0].point);
                Ok(status)
            })
        })
    }
}

impl ConvexSet for Cut {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, None, shape, scratch)
    }

    /// J − Jaaᵀ J/(aᵀJa), for the set's derivative J at the displaced point and the normal a.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|(ends, [moved, normal, turned]): &mut ([End; 3], [Vec<f64>; 3]), scratch| {
            memory::copy(at.x, moved)?;
            self.set.project_in_place(moved, at.shape, scratch)?;
            if self.constraint.is_one_sided()
                && self.constraint.excess(moved, normal) <= 2.0 * EPS * self.size(moved)
            {
                return self.set.differentiate(Projected { nearest: moved, ..at }, v, scratch);
            }
            moved.copy_from_slice(at.x);
            let search = Search {
                cut: self,
                shape: at.shape,
                weights: None,
                scratch,
                offset: normal,
                status: Status::Converged,
            };
            self.search(moved, search, ends)?;
            let End { amount, point, .. } = &ends[0];
            self.constraint.displace(*amount, None, moved);
            self.constraint.normal(point, normal)?;
            memory::copy(normal, turned)?;
            let inner = Projected { x: moved, nearest: point, ..at };
            let status = self.set.differentiate(inner, turned, scratch)?;
            let status = worse(status, self.set.differentiate(inner, v, scratch)?);
            let stiffness = vector::dot(normal, turned);
            if scaling::norm(turned) > TOLERANCE && stiffness > 0.0 {
                vector::axpy(-vector::dot(normal, v) / stiffness, turned, v);
            }
            if matches!(self.constraint, Constraint::Within(_)) {
                vector::scale(*amount, v);
            }
            Ok(status)
        })
    }

    fn takes_weights(&self) -> bool {
        self.set.takes_weights() && !matches!(self.constraint, Constraint::Within(_))
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let least = scaling::least_nonzero(weights);
        let spread = scaling::largest(weights).unwrap_or(least) / least;
        self.project(x, Some(Weights { values: weights, least, spread }), shape, scratch)
    }

    fn extent(&self) -> f64 {
        self.set.extent().max(if let Constraint::Within(ball) = &self.constraint {
            ball.extent()
        } else {
            0.0
        })
    }
}
