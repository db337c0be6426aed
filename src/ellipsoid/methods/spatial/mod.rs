//! Pairs of ellipsoids in up to three dimensions, solved a group at a time with one pair in each
//! SIMD lane.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, and d = c₂ − c₁. The method looks for a separating
//! direction or a common point, and then maximises the slab width g(u) = uᵀd − ‖L₁ᵀu‖ − ‖L₂ᵀu‖ over
//! unit u by Newton's method. Against a point it solves a secular equation instead. A pair that
//! does not converge is left to the general solver.
//!
//! - [`layout`] stores a group by lanes, and moves it to and from SIMD registers.
//! - [`guess`] finds a start for Newton's method on disjoint pairs.
//! - [`kernel`] holds the arithmetic.
//! - [`penetration`] makes a local minimum of the penetration depth global.

mod guess;
mod kernel;
mod layout;
mod penetration;

use pulp::Simd;

use self::guess::NormalGuesses;
use self::kernel::Matrix3;
use self::layout::{GroupInput, GroupOutput, LaneAccess, Row, embedded};
use super::depth::DepthSearch;
use crate::Result;
use crate::ellipsoid::pair::{FLAT_WIDTH, LONG_AXIS_RATIO, PairSettings, PairSummary, Question};
use crate::ellipsoid::shape::record::PrincipalAxes;
use crate::numerics::lanes::{MOST_LANES, Mask};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::simd::arch;

/// Up to `MOST_LANES` pairs and their results.
#[derive(Default)]
pub(crate) struct PairGroup {
    input: GroupInput,
    guesses: NormalGuesses,
    output: GroupOutput,
    depth_search: DepthSearch,
}

impl PairGroup {
    /// Puts the records of two ellipsoids of dimension `n` in a lane. If the second has only n
    /// entries it is a point, and then it must be one in every lane.
    #[inline(always)]
    pub fn set(&mut self, lane: usize, n: usize, records: [&[f64]; 2]) {
        self.input.dimension = n;
        self.input.has_points = records[1].len() == n;
        for (side, record) in self.input.sides.iter_mut().zip(records) {
            match record.first_chunk().filter(|_| n == 3) {
                Some(record) => side.set(lane % MOST_LANES, record),
                None if record.len() == n => side
                    .center
                    .iter_mut()
                    .zip(record)
                    .for_each(|(row, &x)| row[lane % MOST_LANES] = x),
                None => side.set(lane, &embedded(PrincipalAxes::of_record(record, n))),
            }
        }
    }

    /// Solves the pairs in the first `len` lanes.
    pub fn solve(&mut self, len: usize, question: Question) {
        solve(&self.input, &mut self.guesses, &mut self.output, len, question);
    }

    /// A lane's answer with its x, y and normal, or `None` if it needs the general solver. For a
    /// penetration depth this first runs the global search.
    #[inline(always)]
    pub fn answer(
        &mut self,
        lane: usize,
        settings: &PairSettings,
    ) -> Result<Option<(PairSummary, [[f64; 3]; 3])>> {
        let output = &self.output;
        let lane = lane % MOST_LANES;
        let meet = output.meet[lane] > 0.0;
        let mut iterations = output.steps[lane] as usize;
        let depth = meet && settings.question == Question::SignedDistance;
        let upper = if depth && self.input.has_points {
            // The secular equation gives the global minimum, so the residual bounds the only error.
            output.width[lane] + output.residual[lane]
        } else if depth {
            let Some(upper) = self.bound_depth(lane, settings, &mut iterations)? else {
                return Ok(None);
            };
            upper
        } else if output.converged[lane] > 0.0 && (meet || output.width[lane] > UNIT_ROUNDING) {
            output.gap[lane]
        } else {
            return Ok(None);
        };
        let output = &self.output;
        let summary =
            settings.summarise((output.width[lane], upper), output.scale[lane], depth, iterations);
        // An array's `map` would cost a call for each vector.
        let in_lane = |[x, y, z]: &[Row; 3]| [x[lane], y[lane], z[lane]];
        let [x, y, normal] = &output.vectors;
        let vectors = [in_lane(x), in_lane(y), in_lane(normal)];
        Ok(summary.evidence.status.converged().then_some((summary, vectors)))
    }

    /// Whether a lane must go to the general solver because of its scaling. Either the shapes
    /// nearly meet, and one axis is so long that a tolerance relative to it could exceed the gap;
    /// or the second is a point and the first is nearly flat.
    #[inline]
    pub fn is_badly_scaled(&self, lane: usize) -> bool {
        self.output.badly_scaled[lane % MOST_LANES] > 0.0
    }
}

/// Solves the first `len` pairs, as many at a time as a register holds.
#[pulp::with_simd(solve = arch())]
#[inline(always)]
fn solve_with<'a, S: Simd>(
    simd: S,
    input: &'a GroupInput,
    guesses: &'a mut NormalGuesses,
    output: &'a mut GroupOutput,
    len: usize,
    question: Question,
) {
    let has_guesses =
        !input.has_points && question != Question::Intersects && guesses.compute(simd, input, len);
    for first in (0..len).step_by(S::F64_LANES) {
        let access = LaneAccess::<S, false> { simd, first };
        let scaled = access.pairs(input);
        let (witness, meet, converged) = if input.has_points {
            let side = &input.sides[0];
            let axes = Matrix3([
                access.vector(&side.axes[0]),
                access.vector(&side.axes[1]),
                access.vector(&side.axes[2]),
            ]);
            let semi_axes = access.vector(&side.semi_axes).times(scaled.1.recip());
            let (witness, meet) =
                scaled.0.nearest(&axes, semi_axes, question == Question::SignedDistance);
            (witness, meet, Mask::splat(simd, true))
        } else {
            let mut witness = if has_guesses {
                guesses.witness(access, &scaled.0)
            } else {
                scaled.0.start(scaled.0.d)
            };
            let meet = scaled.0.decide(&mut witness);
            let apart = witness.width.gt(witness.width.constant(UNIT_ROUNDING));
            let converged = match question {
                Question::Intersects => meet | apart,
                Question::Distance => meet | scaled.0.refine(&mut witness, apart & !meet),
                Question::SignedDistance => scaled.0.refine(&mut witness, meet | apart),
            };
            (witness, meet, converged)
        };
        let common = meet & Mask::splat(simd, question != Question::SignedDistance);
        access.store(input, &scaled, &witness, common, output);
        let mut badly_scaled = witness.width.le(witness.width.constant(LONG_AXIS_RATIO.recip()));
        if badly_scaled.any() {
            badly_scaled = badly_scaled & access.has_local_scale(input, &scaled);
        }
        if input.has_points {
            badly_scaled = badly_scaled | (scaled.1 * FLAT_WIDTH).gt(access.extremes(input, 0)[0]);
        }
        badly_scaled.indicator().store(&mut output.badly_scaled[first..]);
        meet.indicator().store(&mut output.meet[first..]);
        converged.indicator().store(&mut output.converged[first..]);
    }
}
