//! One pair in any dimension, by whichever methods it takes.

use super::methods::depth::{Corner, Probe, Search};
use super::methods::newton::Newton;
use super::methods::outer::{Balancer, range_of_ratios};
use super::methods::point::Nearest;
use super::methods::truncated::{LEAST_DIMENSION, Truncated};
use super::pair::{
    Answer, Bounds, Pair, Question, SETTLED, Settings, Summary, U, Witness, Z, local_scale,
};
use super::shape::record::Frame;
use crate::Result;
use crate::linalg::{Panel, vector};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::status::Budget;

/// A shape smaller than this share of the scene acts as a point.
const POINT: f64 = 1e-17;
/// The iterations given to a solve on the local scale.
const LOCAL_STEPS: usize = 2000;

#[derive(Default)]
pub(crate) struct Cascade {
    pair: Pair,
    witness: Witness,
    corner: Witness,
    newton: Newton,
    truncated: Truncated,
    balancer: Balancer,
    search: Search,
    nearest: Nearest,
    scratch: Vec<f64>,
    /// x and y.
    points: Panel,
}

impl Cascade {
    /// `hard` says that the fast method has already failed on this pair.
    pub fn solve(
        &mut self,
        frames: [Frame<'_>; 2],
        settings: &Settings,
        hard: bool,
    ) -> Result<Answer<'_>> {
        let mut budget = Budget::outermost(settings.limit);
        // Rounding may deny the accuracy of the local scale, and then that of the scene must do.
        let mut summary = None;
        if let Some(local) = local_scale(frames.map(|f| f.center), frames.map(|f| f.semi_axes)) {
            budget.limit = (settings.limit / 2).min(LOCAL_STEPS);
            let found = self.measure(frames, Some(local), settings, hard, &mut budget)?;
            summary = found.evidence.status.converged().then_some(found);
            budget.limit = settings.limit;
        }
        let summary = match summary {
            Some(summary) => summary,
            None => self.measure(frames, None, settings, hard, &mut budget)?,
        };
        let n = self.pair.n;
        Ok(Answer {
            summary,
            vectors: [&self.points[0][..n], &self.points[1][..n], &self.witness.0[U][..n]],
        })
    }

    fn measure(
        &mut self,
        frames: [Frame<'_>; 2],
        scale: Option<f64>,
        settings: &Settings,
        hard: bool,
        budget: &mut Budget,
    ) -> Result<Summary> {
        let signed = settings.question == Question::SignedDistance;
        self.pair.load(frames, scale)?;
        self.pair.start(&mut self.witness)?;
        let smaller = usize::from(self.pair.longest[1] < self.pair.longest[0]);
        let (bounds, depth) = match Some(smaller).filter(|&side| self.pair.longest[side] < POINT) {
            _ if !self.pair.scale.is_finite() => ((0.0, f64::INFINITY), false),
            Some(point) => self.against_point(frames[1 - point], 1 - point, signed, budget),
            None => {
                let found = self.separate(settings.question, hard, budget)?;
                if signed && found.lower <= UNIT_ROUNDING && found.upper <= settings.tol {
                    (self.penetrate(settings.depth_tol, budget)?, true)
                } else {
                    ((found.lower, found.upper), false)
                }
            }
        };
        let summary = settings.summarise(bounds, self.pair.scale, depth, budget.used);
        self.place_points(frames, summary.intersecting && !depth)?;
        Ok(summary)
    }

    fn separate(&mut self, question: Question, hard: bool, budget: &mut Budget) -> Result<Bounds> {
        let Self { pair, witness, newton, truncated, balancer, .. } = self;
        let mut bounds = if hard {
            pair.assess(witness, false)
        } else {
            newton.decide(pair, witness, budget)?
        };
        if bounds.lower > UNIT_ROUNDING && question == Question::Intersects {
            return Ok(bounds);
        }
        if bounds.lower > UNIT_ROUNDING && !hard {
            if pair.n >= LEAST_DIMENSION {
                truncated.approach(pair, witness, budget)?;
            }
            bounds = newton.refine(pair, witness, budget)?;
        }
        if bounds.residual <= SETTLED {
            return Ok(bounds);
        }
        if bounds.residual.is_nan() {
            pair.start(witness)?;
            bounds = pair.assess(witness, false);
        }
        balancer.envelope.reset(pair.n)?;
        balancer.run(pair, (question, false), witness, bounds, budget)
    }

    /// Bounds on the signed distance of shapes that meet.
    fn penetrate(&mut self, tol: f64, budget: &mut Budget) -> Result<(f64, f64)> {
        let Self { pair, witness, corner, balancer, search, .. } = self;
        let range = range_of_ratios(pair.shortest, pair.longest);
        balancer.envelope.reset(pair.n)?;
        pair.support(witness);
        let start = pair.assess(witness, true);
        let bounds =
            balancer.run(pair, (Question::SignedDistance, true), witness, start, budget)?;
        let mut probe = Envelopes { pair, balancer, witness, corner, bounds };
        let proven = search.run(&mut probe, range, 0.2 * tol, budget)?;
        let Bounds { lower, residual, .. } = probe.bounds;
        Ok((lower, (-proven.unwrap_or(0.0).max(0.0)).max(lower + residual)))
    }

    /// The witness for a point against the ellipsoid `frame` on `side`, and whether it is a depth.
    fn against_point(
        &mut self,
        frame: Frame<'_>,
        side: usize,
        signed: bool,
        budget: &mut Budget,
    ) -> ((f64, f64), bool) {
        let Self { pair, witness, nearest, scratch, .. } = self;
        let n = pair.n;
        if pair.longest[side] > 0.0 {
            scratch.clear();
            scratch.extend(frame.semi_axes.iter().map(|a| a / pair.scale));
            scratch.extend((0..n).map(|k| vector::dot(frame.axis(k), pair.d())));
            budget.used = nearest.solve(&scratch[..n], &scratch[n..], signed, budget.limit).steps;
            witness.0[U].fill(0.0);
            (0..n)
                .for_each(|k| vector::axpy(nearest.direction(k), frame.axis(k), &mut witness.0[U]));
            pair.support(witness);
            (0..n).for_each(|k| witness.0[Z[side]][k] = nearest.y(k));
        }
        let Bounds { lower, upper, residual, .. } = pair.assess(witness, signed);
        // The secular equation gives the global minimum, so only the residual is in doubt.
        if signed && lower <= UNIT_ROUNDING {
            ((lower, lower + residual), true)
        } else {
            ((lower, upper), false)
        }
    }

    /// A `common` point is taken from the thinner shape, which has less room for its rounding.
    fn place_points(&mut self, frames: [Frame<'_>; 2], common: bool) -> Result<()> {
        let n = self.pair.n;
        self.points.reshape(n, 2)?;
        for out in 0..2 {
            let side = if common {
                usize::from(
                    self.pair.shortest[1] < self.pair.shortest[0] || self.pair.longest[1] == 0.0,
                )
            } else {
                out
            };
            let frame = frames[side];
            let point = &mut self.points[out];
            let sign = [1.0, -1.0][side];
            point.fill(0.0);
            for (k, (a, z)) in frame
                .semi_axes
                .iter()
                .zip(&self.witness.0[Z[side]])
                .enumerate()
                .filter(|(_, (a, _))| **a > 0.0)
            {
                vector::axpy(sign * a * z, frame.axis(k), point);
            }
            vector::axpy(1.0, frame.center, point);
        }
        Ok(())
    }
}

struct Envelopes<'a> {
    pair: &'a mut Pair,
    balancer: &'a mut Balancer,
    witness: &'a mut Witness,
    corner: &'a mut Witness,
    bounds: Bounds,
}

impl Probe for Envelopes<'_> {
    fn width(&self) -> usize {
        1
    }

    fn incumbent(&self) -> (f64, f64) {
        (-self.bounds.lower, self.bounds.reaches[0] / self.bounds.reaches[1])
    }

    fn evaluate(&mut self, weights: &[[f64; 2]], corners: &mut [Corner]) -> Result<()> {
        let distance = self.balancer.envelope.probe(self.pair, weights[0], true, self.corner)?;
        corners[0] = Corner {
            bound: (-distance).max(0.0),
            depth: -self.pair.assess(self.corner, true).lower,
        };
        Ok(())
    }

    fn descend(&mut self, _: usize, budget: &mut Budget) -> Result<bool> {
        std::mem::swap(self.witness, self.corner);
        let start = self.pair.assess(self.witness, true);
        self.bounds = self.balancer.run(
            self.pair,
            (Question::SignedDistance, true),
            self.witness,
            start,
            budget,
        )?;
        Ok(true)
    }
}
