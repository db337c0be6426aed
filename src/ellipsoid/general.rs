//! The solver for one pair in any dimension: a sequence of methods, each a fallback for the last.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, d = c₂ − c₁, and the signed distance is the maximum over
//! unit u of the slab width g(u) = uᵀd − ‖L₁ᵀu‖ − ‖L₂ᵀu‖. A *witness* is a u with points z₁, z₂ of
//! the unit ball, and proves bounds on the distance. Lengths are relative to the *scale*, which is
//! normally ‖d‖ plus the longest semi-axis of each shape.
//!
//! If one shape is a point, a secular equation gives the answer. Otherwise:
//!
//! 1. Look for a u with g(u) > 0, or for a common point.
//! 2. If the shapes are apart, maximise g by Newton's method. In high dimensions the steps are
//!    first tried with conjugate gradients.
//! 3. If the residual is still too large, search the outer ellipsoids of the Minkowski sum of the
//!    shapes, which needs no smoothness.
//! 4. If they meet and the distance is signed, find the penetration depth by branch and bound.

use super::methods::depth::{CornerDepths, DepthOracle, DepthSearch};
use super::methods::newton::SlabNewton;
use super::methods::outer::{RatioSearch, range_of_ratios};
use super::methods::point::EllipsoidProjection;
use super::methods::truncated::{LEAST_DIMENSION, TruncatedNewton};
use super::pair::{
    DistanceBounds, PairAnswer, PairSettings, PairSummary, Question, RESIDUAL_TOLERANCE,
    ScaledPair, U, Witness, Z, local_scale,
};
use super::shape::record::PrincipalAxes;
use crate::Result;
use crate::linalg::{Panel, vector};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::status::Budget;

/// A shape whose longest semi-axis is below this fraction of the scale is treated as a point.
const POINT_SIZE: f64 = 1e-17;
/// The most iterations for the attempt on the scale that [`local_scale`] gives.
const MOST_LOCAL_STEPS: usize = 2000;

/// The workspaces of all the methods, reused from pair to pair.
#[derive(Default)]
pub(crate) struct GeneralSolver {
    pair: ScaledPair,
    /// The best witness so far.
    witness: Witness,
    /// The witness of the corner that the branch and bound evaluated last.
    corner: Witness,
    newton: SlabNewton,
    truncated: TruncatedNewton,
    ratio_search: RatioSearch,
    depth_search: DepthSearch,
    nearest: EllipsoidProjection,
    scratch: Vec<f64>,
    /// The witness points x and y, in the caller's units.
    points: Panel,
}

impl GeneralSolver {
    /// Solves one pair. `newton_failed` says that the SIMD form of steps 1 and 2 has already failed
    /// on it, so that they are skipped.
    pub fn solve(
        &mut self,
        frames: [PrincipalAxes<'_>; 2],
        settings: &PairSettings,
        newton_failed: bool,
    ) -> Result<PairAnswer<'_>> {
        let mut budget = Budget::outermost(settings.limit);
        // Beside a very long axis, first try for accuracy relative to the smaller, local scale.
        // Rounding may prevent that, and then accuracy relative to the whole pair must do.
        let mut summary = None;
        if let Some(local) = local_scale(frames.map(|f| f.center), frames.map(|f| f.semi_axes)) {
            budget.limit = (settings.limit / 2).min(MOST_LOCAL_STEPS);
            let found =
                self.solve_at_scale(frames, Some(local), settings, newton_failed, &mut budget)?;
            summary = found.evidence.status.converged().then_some(found);
            budget.limit = settings.limit;
        }
        let summary = match summary {
            Some(summary) => summary,
            None => self.solve_at_scale(frames, None, settings, newton_failed, &mut budget)?,
        };
        let n = self.pair.n;
        Ok(PairAnswer {
            summary,
            vectors: [&self.points[0][..n], &self.points[1][..n], &self.witness.0[U][..n]],
        })
    }

    /// Solves the pair with tolerances relative to `scale`, or to the default scale if it is
    /// `None`.
    fn solve_at_scale(
        &mut self,
        frames: [PrincipalAxes<'_>; 2],
        scale: Option<f64>,
        settings: &PairSettings,
        newton_failed: bool,
        budget: &mut Budget,
    ) -> Result<PairSummary> {
        let signed = settings.question == Question::SignedDistance;
        self.pair.load(frames, scale)?;
        self.pair.start(&mut self.witness)?;
        let smaller = usize::from(self.pair.longest[1] < self.pair.longest[0]);
        let (bounds, depth) =
            match Some(smaller).filter(|&side| self.pair.longest[side] < POINT_SIZE) {
                _ if !self.pair.scale.is_finite() => ((0.0, f64::INFINITY), false),
                Some(point) => self.against_point(frames[1 - point], 1 - point, signed, budget),
                None => {
                    let found = self.bound_distance(settings.question, newton_failed, budget)?;
                    if signed && found.lower <= UNIT_ROUNDING && found.upper <= settings.tol {
                        (self.bound_depth(settings.depth_tol, budget)?, true)
                    } else {
                        ((found.lower, found.upper), false)
                    }
                }
            };
        let summary = settings.summarise(bounds, self.pair.scale, depth, budget.used);
        self.place_points(frames, summary.intersecting && !depth)?;
        Ok(summary)
    }

    /// Steps 1 to 3: bounds on the distance, which is zero for shapes that meet.
    fn bound_distance(
        &mut self,
        question: Question,
        newton_failed: bool,
        budget: &mut Budget,
    ) -> Result<DistanceBounds> {
        let Self { pair, witness, newton, truncated, ratio_search, .. } = self;
        let mut bounds = if newton_failed {
            pair.assess(witness, false)
        } else {
            newton.decide(pair, witness, budget)?
        };
        if bounds.lower > UNIT_ROUNDING && question == Question::Intersects {
            return Ok(bounds);
        }
        if bounds.lower > UNIT_ROUNDING && !newton_failed {
            if pair.n >= LEAST_DIMENSION {
                truncated.approach(pair, witness, budget)?;
            }
            bounds = newton.refine(pair, witness, budget)?;
        }
        if bounds.residual <= RESIDUAL_TOLERANCE {
            return Ok(bounds);
        }
        if bounds.residual.is_nan() {
            pair.start(witness)?;
            bounds = pair.assess(witness, false);
        }
        ratio_search.outer.reset(pair.n)?;
        ratio_search.run(pair, (question, false), witness, bounds, budget)
    }

    /// Step 4: lower and upper bounds on the signed distance of shapes that meet. It finds a local
    /// minimum of the depth, and then proves it global or improves it.
    fn bound_depth(&mut self, tol: f64, budget: &mut Budget) -> Result<(f64, f64)> {
        let Self { pair, witness, corner, ratio_search, depth_search, .. } = self;
        let range = range_of_ratios(pair.shortest, pair.longest);
        ratio_search.outer.reset(pair.n)?;
        pair.support(witness);
        let start = pair.assess(witness, true);
        let bounds =
            ratio_search.run(pair, (Question::SignedDistance, true), witness, start, budget)?;
        let mut oracle = GeneralOracle { pair, ratio_search, witness, corner, bounds };
        let proven = depth_search.run(&mut oracle, range, 0.2 * tol, budget)?;
        let DistanceBounds { lower, residual, .. } = oracle.bounds;
        Ok((lower, (-proven.unwrap_or(0.0).max(0.0)).max(lower + residual)))
    }

    /// Solves a pair whose shape on `side` is the ellipsoid `frame`, and whose other is a point.
    /// Returns bounds on the signed distance, and whether they bound minus a penetration depth.
    fn against_point(
        &mut self,
        frame: PrincipalAxes<'_>,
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
        let DistanceBounds { lower, upper, residual, .. } = pair.assess(witness, signed);
        // The secular equation gives the global minimum, so the residual bounds the only error.
        if signed && lower <= UNIT_ROUNDING {
            ((lower, lower + residual), true)
        } else {
            ((lower, upper), false)
        }
    }

    /// Computes x = c₁ + L₁z₁ and y = c₂ − L₂z₂ in the caller's units. For a `common` point both
    /// come from the thinner shape, because rounding is more likely to put a point outside that
    /// one.
    fn place_points(&mut self, frames: [PrincipalAxes<'_>; 2], common: bool) -> Result<()> {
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

/// Evaluates the corners of the branch and bound one at a time, in any dimension.
struct GeneralOracle<'a> {
    pair: &'a mut ScaledPair,
    ratio_search: &'a mut RatioSearch,
    /// The incumbent: the witness of the least depth so far.
    witness: &'a mut Witness,
    /// The witness of the corner that was evaluated last.
    corner: &'a mut Witness,
    /// The bounds that the incumbent proves.
    bounds: DistanceBounds,
}

impl DepthOracle for GeneralOracle<'_> {
    fn corners_at_once(&self) -> usize {
        1
    }

    fn incumbent(&self) -> (f64, f64) {
        (-self.bounds.lower, self.bounds.support_values[0] / self.bounds.support_values[1])
    }

    fn evaluate(&mut self, weights: &[[f64; 2]], corners: &mut [CornerDepths]) -> Result<()> {
        let distance =
            self.ratio_search.outer.distance(self.pair, weights[0], true, self.corner)?;
        corners[0] = CornerDepths {
            bound: (-distance).max(0.0),
            depth: -self.pair.assess(self.corner, true).lower,
        };
        Ok(())
    }

    fn descend(&mut self, _: usize, budget: &mut Budget) -> Result<bool> {
        std::mem::swap(self.witness, self.corner);
        let start = self.pair.assess(self.witness, true);
        self.bounds = self.ratio_search.run(
            self.pair,
            (Question::SignedDistance, true),
            self.witness,
            start,
            budget,
        )?;
        Ok(true)
    }
}
