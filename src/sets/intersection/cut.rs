//! A set S cut by one more constraint: a·y = b, a·y ≤ b or ‖y − c‖ ≤ r.
//!
//! Let P be the projection onto S, and λ the constraint's multiplier. The projection of x onto the
//! intersection is y(t), for one scalar t that is called the *shift*:
//!
//! - For a plane with unit normal a, y(t) = P(x + t·a), where t = −λ.
//! - For a ball, y(t) = P(c + t(x − c)), where t = 1/(1 + λ) lies between 0 and 1.
//!
//! With weights w, scaled so that the least is 1, P is the weighted projection and a plane's step is
//! t·aⱼ/wⱼ. For a ball the weights become w′ = tw + 1 − t, and the point cⱼ + (twⱼ/w′ⱼ)(xⱼ − cⱼ).
//!
//! The *excess* a·y(t) − b or ‖y(t) − c‖ − r is nondecreasing in t. If P(x) does not already meet
//! the constraint, the search brackets the root of the excess and refines it by false position, at
//! the cost of one projection onto S for each trial. Within one minimisation, the secant method from
//! the last shift goes first.

use std::sync::Arc;

use crate::linalg::{scaling, vector};
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::{AFFORDABLE_CANCELLATION, EPS, MOST_RESCALINGS, TOLERANCE};
use crate::runtime::{interrupt, memory};
use crate::sets::set::{project_in_norm, repeat_while_cancelling};
use crate::sets::vectors::plane::Plane;
use crate::sets::{Ball, ConvexSet, Projected, Scratch};
use crate::status::worse;
use crate::{Result, Status};

/// The limit on the trials within a bracket.
const MOST_STEPS: usize = 400;
/// The limit on the trials of the secant method from the last shift.
const MOST_SECANT_STEPS: usize = 6;
/// If the excess keeps its sign up to a shift of this many times the size of the problem, the plane
/// is taken to miss the set.
const LARGEST_SHIFT: f64 = 1e14;

/// The constraint that cuts the set.
#[derive(Clone)]
pub(crate) enum Constraint {
    /// a·x ≤ b.
    Below(Plane),
    /// a·x = b.
    On(Plane),
    /// Σx = total, in any dimension n. Its unit normal has the entries 1/√n.
    Sum(f64),
    /// ‖x − c‖ ≤ r.
    Within(Ball),
}

impl Constraint {
    /// The signed distance of x from the constraint's boundary. `offset` is overwritten.
    fn excess(&self, x: &[f64], offset: &mut Vec<f64>) -> f64 {
        match self {
            Self::Below(plane) | Self::On(plane) => plane.signed_distance(x),
            Self::Sum(total) => (vector::sum(x) - total) / (x.len().max(1) as f64).sqrt(),
            Self::Within(ball) => {
                ball.offset(x, offset);
                scaling::norm(offset) - ball.radius
            }
        }
    }

    fn is_inequality(&self) -> bool {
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

    /// The magnitude of the terms of the excess, whose rounding error is about ε times this.
    fn terms(&self, x: &[f64]) -> f64 {
        match self {
            Self::Below(plane) | Self::On(plane) => plane.terms(x),
            Self::Sum(_) => vector::norm_l1(x) / (x.len().max(1) as f64).sqrt(),
            Self::Within(_) => scaling::norm(x),
        }
    }

    /// x ← x + t·a for a plane, or x ← c + t(x − c) for a ball, where t is `shift`; or their
    /// weighted forms.
    fn displace(&self, shift: f64, weights: Option<Weights<'_>>, x: &mut [f64]) {
        if let (Some(weights), Self::Within(ball)) = (weights, self) {
            ball.shift(-1.0, x);
            let shares = weights.values.iter().zip(weights.with_ball(shift));
            for (x, (weight, blended)) in x.iter_mut().zip(shares) {
                *x *= shift * (weight / weights.least) / blended;
            }
            return ball.shift(1.0, x);
        }
        if let Some(Weights { values, least, .. }) = weights {
            let uniform_normal = (x.len() as f64).sqrt().recip();
            let normal = |j: usize| match self {
                Self::Below(plane) | Self::On(plane) => plane.normal[j],
                _ => uniform_normal,
            };
            return x
                .iter_mut()
                .enumerate()
                .for_each(|(j, x)| *x += shift * normal(j) * (least / values[j]));
        }
        match self {
            Self::Below(plane) | Self::On(plane) => vector::axpy(shift, &plane.normal, x),
            Self::Sum(_) => {
                let each = shift / (x.len() as f64).sqrt();
                x.iter_mut().for_each(|x| *x += each);
            }
            Self::Within(ball) => {
                ball.shift(-1.0, x);
                vector::scale(shift, x);
                ball.shift(1.0, x);
            }
        }
    }
}

/// The weights of a weighted projection, with their range.
#[derive(Clone, Copy)]
struct Weights<'a> {
    values: &'a [f64],
    least: f64,
    /// The largest weight over the least.
    spread: f64,
}

impl Weights<'_> {
    /// The weights w′ of the projection onto S, when a ball has this shift.
    fn with_ball(self, shift: f64) -> impl Iterator<Item = f64> {
        self.values.iter().map(move |weight| shift * (weight / self.least) + (1.0 - shift))
    }
}

/// The intersection of `set` with one constraint.
pub(crate) struct Cut {
    pub set: Arc<dyn ConvexSet>,
    pub constraint: Constraint,
}

/// One trial of the search: a shift t, the point y(t), and its excess.
#[derive(Default)]
struct Trial {
    shift: f64,
    excess: f64,
    point: Vec<f64>,
}

/// The search for the shift of one point.
struct MultiplierSearch<'a> {
    cut: &'a Cut,
    shape: &'a [usize],
    weights: Option<Weights<'a>>,
    scratch: &'a mut Scratch,
    /// Workspace for y − c, and for w′.
    offset: &'a mut Vec<f64>,
    /// The worst status of the projections onto S so far.
    status: Status,
    /// The shift of an earlier point, or zero.
    guess: f64,
}

impl MultiplierSearch<'_> {
    /// x ← P(x), the projection onto S alone, in the norm that belongs to this shift.
    fn project(&mut self, x: &mut [f64], shift: Option<f64>) -> Result<()> {
        let weights = match (self.weights, shift, &self.cut.constraint) {
            (Some(weights), Some(shift), Constraint::Within(_)) => {
                self.offset.clear();
                memory::extend(self.offset, weights.with_ball(shift))?;
                Some(&self.offset[..])
            }
            (weights, ..) => weights.map(|weights| weights.values),
        };
        let status = project_in_norm(&*self.cut.set, x, weights, self.shape, self.scratch)?;
        self.status = worse(self.status, status);
        Ok(())
    }

    /// Sets `out` to the trial at this shift, or to P(x) if `shift` is `None`. Returns whether its
    /// excess is zero to within rounding.
    fn evaluate(&mut self, x: &[f64], shift: Option<f64>, out: &mut Trial) -> Result<bool> {
        memory::copy(x, &mut out.point)?;
        shift.inspect(|&shift| self.cut.constraint.displace(shift, self.weights, &mut out.point));
        self.project(&mut out.point, shift)?;
        out.shift = shift.unwrap_or(0.0);
        out.excess = self.cut.constraint.excess(&out.point, self.offset);
        interrupt::poll(8 * x.len() + 64)?;
        Ok(out.excess.abs() <= 2.0 * EPS * self.cut.size(&out.point))
    }

    /// Runs the secant method from the guess, and says whether it left the answer in `trial`. It
    /// gives up at a shift whose multiplier has the wrong sign.
    fn follow_guess(&mut self, x: &[f64], trial: &mut Trial) -> Result<bool> {
        let mut shift = std::mem::take(&mut self.guess);
        let mut before: Option<(f64, f64)> = None;
        for _ in 0..MOST_SECANT_STEPS {
            let is_allowed = match self.cut.constraint {
                Constraint::Below(_) => shift < 0.0,
                Constraint::Within(_) => 0.0 < shift && shift < 1.0,
                _ => shift != 0.0,
            };
            if !(is_allowed && shift.is_finite() && self.status.converged()) {
                break;
            }
            if self.evaluate(x, Some(shift), trial)? && self.status.converged() {
                return Ok(true);
            }
            // The first step would be exact if S were the whole space and the weights equal.
            let inverse_slope = match (before.replace((shift, trial.excess)), &self.cut.constraint)
            {
                (Some((_, excess)), _) if trial.excess.abs() >= excess.abs() => break,
                (Some((last, excess)), _) => (shift - last) / (trial.excess - excess),
                (None, Constraint::Within(ball)) => shift / (ball.radius + trial.excess),
                (None, _) => 1.0,
            };
            shift -= trial.excess * inverse_slope;
        }
        self.status = Status::Converged;
        Ok(false)
    }

    /// Finds the root of the excess, and leaves the answer in the first trial. `near` and `far` are
    /// the ends of the bracket, and `near` is on the side of P(x). If `is_known_active`, an
    /// inequality is treated as an equality.
    fn run(
        &mut self,
        x: &[f64],
        is_known_active: bool,
        [near, far, trial]: &mut [Trial; 3],
    ) -> Result<Status> {
        if self.follow_guess(x, near)? {
            return Ok(self.status);
        }
        // 1. P(x) is the answer if it meets the constraint.
        let constraint = &self.cut.constraint;
        let may_be_inactive = !is_known_active && constraint.is_inequality();
        if self.evaluate(x, None, near)?
            || (may_be_inactive && near.excess < 0.0)
            || self.status == Status::Infeasible
        {
            return Ok(self.status);
        }
        // 2. Bracket the root. For a ball the ends are t = 1 and t = 0. For a plane, t starts at
        //    minus the excess and grows by ever larger factors.
        let size =
            scaling::norm(x) + scaling::norm(&near.point) + near.excess.abs() + self.cut.extent();
        let is_ball = matches!(constraint, Constraint::Within(_));
        let mut shift = -near.excess;
        if is_ball {
            near.shift = 1.0;
            shift = 0.0;
        }
        // A box is projected without rounding error, so a shift of any size can be trusted.
        let is_box = self.cut.set.is_separable();
        let largest_shift = if is_box {
            1e-8 * f64::MAX
        } else {
            LARGEST_SHIFT * size * self.weights.map_or(1.0, |weights| weights.spread)
        };
        let mut growth: f64 = 8.0;
        loop {
            let met = self.evaluate(x, Some(shift), far)?;
            if !met && (far.excess < 0.0) != (near.excess < 0.0) {
                break;
            }
            std::mem::swap(near, far);
            if met && !is_ball {
                return Ok(self.status);
            }
            if is_ball || shift.abs() >= largest_shift || shift.is_nan() {
                // The excess never changed sign. So the intersection is empty, unless the
                // constraint's boundary touches S to within the tolerance.
                let touches = near.excess.abs() <= TOLERANCE * self.cut.size(&near.point);
                return Ok(if touches { self.status } else { Status::Infeasible });
            }
            shift = (shift * growth).clamp(-largest_shift, largest_shift);
            growth *= 2.0;
        }

        // 3. Shrink the bracket until a trial meets the constraint.
        let mut bracket = Bracket::default();
        let side_of_near = bracket.record(near.shift, near.excess);
        bracket.record(far.shift, far.excess);
        for _ in 0..MOST_STEPS {
            let Some(shift) = bracket.next_point() else { break };
            let met = self.evaluate(x, Some(shift), trial)?;
            let replaces_near = met || bracket.record(shift, trial.excess) == side_of_near;
            std::mem::swap(if replaces_near { &mut *near } else { &mut *far }, trial);
            if met {
                return Ok(self.status);
            }
        }
        // 4. The bracket can shrink no more, yet neither end meets the constraint. Interpolate
        //    between their points to where the excess is zero, and project that onto S.
        if bracket.next_point().is_some() {
            self.status = worse(self.status, Status::MaxIter);
        }
        if far.excess.abs() < near.excess.abs() {
            std::mem::swap(near, far);
        }
        let share = near.excess / (near.excess - far.excess);
        near.point
            .iter_mut()
            .zip(&far.point)
            .for_each(|(near, far)| *near += share * (far - *near));
        self.project(&mut near.point, None).map(|()| self.status)
    }
}

impl Cut {
    /// The magnitude that the excess at this point is compared with.
    fn size(&self, point: &[f64]) -> f64 {
        self.constraint.terms(point) + self.extent()
    }

    /// Runs the search, and leaves the answer in the first trial. x may be moved.
    ///
    /// A shift above [`AFFORDABLE_CANCELLATION`] times the answer's terms has a rounding error that
    /// spoils the answer. Moving x along the normal of an active plane does not change its
    /// projection. So x then moves by that shift and the search starts again, for as long as the
    /// shift at least halves.
    fn search(
        &self,
        x: &mut [f64],
        mut search: MultiplierSearch<'_>,
        trials: &mut [Trial; 3],
    ) -> Result<Status> {
        let mut status = search.run(x, false, trials)?;
        let mut last = f64::INFINITY;
        for _ in 0..MOST_RESCALINGS {
            let Trial { shift, point, .. } = &trials[0];
            let resolved = shift.abs() <= AFFORDABLE_CANCELLATION * self.size(point)
                || shift.abs() > 0.5 * last;
            if resolved || !status.converged() || matches!(self.constraint, Constraint::Within(_)) {
                break;
            }
            last = shift.abs();
            self.constraint.displace(*shift, search.weights, x);
            status = search.run(x, true, trials)?;
        }
        Ok(status)
    }

    /// Replaces x by its projection onto the intersection, in the weighted norm if one is given.
    fn project(
        &self,
        x: &mut [f64],
        weights: Option<Weights<'_>>,
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|(trials, offset): &mut ([Trial; 3], Vec<f64>), scratch| {
            let mut guess = if scratch.starts_warm() { trials[0].shift } else { 0.0 };
            repeat_while_cancelling(x, |x| {
                let search = MultiplierSearch {
                    cut: self,
                    shape,
                    weights,
                    scratch,
                    offset,
                    status: Status::Converged,
                    guess: std::mem::take(&mut guess),
                };
                let status = self.search(x, search, trials)?;
                x.copy_from_slice(&trials[0].point);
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

    /// The Jacobian is J − JaaᵀJ/(aᵀJa), where J is that of P at the shifted point and a is the
    /// constraint's unit normal at the answer. For a ball this is multiplied by t. If P(x) meets an
    /// inequality already, the Jacobian is that of P at x.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(
            |(trials, [moved, normal, j_normal]): &mut ([Trial; 3], [Vec<f64>; 3]), scratch| {
                memory::copy(at.x, moved)?;
                self.set.project_in_place(moved, at.shape, scratch)?;
                if self.constraint.is_inequality()
                    && self.constraint.excess(moved, normal) <= 2.0 * EPS * self.size(moved)
                {
                    return self.set.differentiate(Projected { nearest: moved, ..at }, v, scratch);
                }
                moved.copy_from_slice(at.x);
                let search = MultiplierSearch {
                    cut: self,
                    shape: at.shape,
                    weights: None,
                    scratch,
                    offset: normal,
                    status: Status::Converged,
                    guess: 0.0,
                };
                self.search(moved, search, trials)?;
                let Trial { shift, point, .. } = &trials[0];
                self.constraint.displace(*shift, None, moved);
                self.constraint.normal(point, normal)?;
                memory::copy(normal, j_normal)?;
                let inner = Projected { x: moved, nearest: point, ..at };
                let status = self.set.differentiate(inner, j_normal, scratch)?;
                let status = worse(status, self.set.differentiate(inner, v, scratch)?);
                let normal_j_normal = vector::dot(normal, j_normal);
                // If Ja vanishes, S already keeps the excess constant, and no correction is needed.
                if scaling::norm(j_normal) > TOLERANCE && normal_j_normal > 0.0 {
                    vector::axpy(-vector::dot(normal, v) / normal_j_normal, j_normal, v);
                }
                if matches!(self.constraint, Constraint::Within(_)) {
                    vector::scale(*shift, v);
                }
                Ok(status)
            },
        )
    }

    fn takes_weights(&self) -> bool {
        self.set.takes_weights()
    }

    fn has_interior(&self) -> bool {
        self.set.has_interior() && self.constraint.is_inequality()
    }

    fn is_parallel(&self) -> bool {
        self.set.is_parallel()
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
