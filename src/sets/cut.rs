//! Any set cut by one more constraint, exactly, by a search on that constraint's multiplier.
//!
//! The projection onto S ∩ {a·x = b} is that of x − λa onto S, and the projection onto S ∩ ball is
//! that of a point between x and the centre. Either way the constraint's excess is monotone.

use std::sync::Arc;

use super::plane::Plane;
use super::set::{until_settled, worse};
use super::{Ball, ConvexSet, Scratch};
use crate::linalg::{EPS, scaling, vector};
use crate::runtime::{interrupt, memory};
use crate::{Result, Status};

const MOST_STEPS: usize = 400;
/// A plane that is still out of reach at this many times the size of the problem misses the set.
const FURTHEST: f64 = 1e14;
/// The excess, as a share of that size, with which a plane or ball still touches the set.
const GRAZING: f64 = 1e-12;

#[derive(Clone)]
pub(super) enum Constraint {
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

    /// Moves x by `amount` along the normal, or to that share of its offset from the centre.
    fn displace(&self, amount: f64, x: &mut [f64]) {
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

pub(super) struct Cut {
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
    scratch: &'a mut Scratch,
    offset: &'a mut Vec<f64>,
    status: Status,
}

impl Search<'_> {
    /// Projects x, displaced unless `amount` is `None`, and says whether the constraint then holds
    /// with equality to rounding.
    fn evaluate(&mut self, x: &[f64], amount: Option<f64>, end: &mut End) -> Result<bool> {
        memory::copy(x, &mut end.point)?;
        amount.inspect(|&amount| self.cut.constraint.displace(amount, &mut end.point));
        self.status = worse(
            self.status,
            self.cut.set.project_in_place(&mut end.point, self.shape, self.scratch)?,
        );
        (end.amount, end.excess) =
            (amount.unwrap_or(0.0), self.cut.constraint.excess(&end.point, self.offset));
        interrupt::poll(8 * x.len() + 64)?;
        Ok(end.excess.abs() <= 2.0 * EPS * (scaling::norm(&end.point) + self.cut.extent()))
    }

    /// Leaves the answer in the first end.
    fn run(&mut self, x: &[f64], [near, far, trial]: &mut [End; 3]) -> Result<Status> {
        let constraint = &self.cut.constraint;
        let one_sided = matches!(constraint, Constraint::Below(_) | Constraint::Within(_));
        if self.evaluate(x, None, near)?
            || (one_sided && near.excess < 0.0)
            || self.status == Status::Infeasible
        {
            return Ok(self.status);
        }
        let size =
            scaling::norm(x) + scaling::norm(&near.point) + near.excess.abs() + self.cut.extent();
        let (is_ball, mut amount) = (matches!(constraint, Constraint::Within(_)), -near.excess);
        if is_ball {
            (near.amount, amount) = (1.0, 0.0);
        }
        loop {
            let met = self.evaluate(x, Some(amount), far)?;
            if !met && (far.excess < 0.0) != (near.excess < 0.0) {
                break;
            }
            std::mem::swap(near, far);
            if met && !is_ball {
                return Ok(self.status);
            }
            if is_ball || amount.abs() > FURTHEST * size || amount.is_nan() {
                let touches =
                    near.excess.abs() <= GRAZING * (scaling::norm(&near.point) + self.cut.extent());
                return Ok(if touches { self.status } else { Status::Infeasible });
            }
            amount *= 8.0;
        }

        // False position, leaning ever harder on an end that is kept again.
        let (mut lean, mut last) = (1.0, None);
        for _ in 0..MOST_STEPS {
            let share = match last {
                Some(true) => near.excess * lean / (near.excess * lean - far.excess),
                _ => near.excess / (near.excess - far.excess * lean),
            };
            let amount = if share < 0.5 {
                near.amount + share * (far.amount - near.amount)
            } else {
                far.amount + (1.0 - share) * (near.amount - far.amount)
            };
            let amount = if lean > 16.0 { near.amount.midpoint(far.amount) } else { amount };
            if amount == near.amount || amount == far.amount {
                break;
            }
            let met = self.evaluate(x, Some(amount), trial)?;
            let replaces_near = met || (trial.excess < 0.0) == (near.excess < 0.0);
            std::mem::swap(if replaces_near { &mut *near } else { &mut *far }, trial);
            if met {
                return Ok(self.status);
            }
            (lean, last) =
                (if last == Some(replaces_near) { 2.0 * lean } else { 1.0 }, Some(replaces_near));
        }
        // The multiplier is known to rounding. Between its two ends lies a point that meets the constraint.
        let share = near.excess / (near.excess - far.excess);
        near.point
            .iter_mut()
            .zip(&far.point)
            .for_each(|(near, far)| *near += share * (far - *near));
        Ok(worse(
            self.status,
            self.cut.set.project_in_place(&mut near.point, self.shape, self.scratch)?,
        ))
    }
}

impl ConvexSet for Cut {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|(ends, offset): &mut ([End; 3], Vec<f64>), scratch| {
            until_settled(x, |x| {
                let status =
                    Search { cut: self, shape, scratch, offset, status: Status::Converged }
                        .run(x, ends)?;
                x.copy_from_slice(&ends[0].point);
                Ok(status)
            })
        })
    }

    fn extent(&self) -> f64 {
        self.set.extent().max(if let Constraint::Within(ball) = &self.constraint {
            ball.extent()
        } else {
            0.0
        })
    }
}
