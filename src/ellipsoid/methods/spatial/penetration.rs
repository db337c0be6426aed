//! The global penetration depth of one pair of ellipsoids in up to three dimensions.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, and d = c₂ − c₁. The depth is the minimum over unit u of
//! ‖L₁ᵀu‖ + ‖L₂ᵀu‖ − uᵀd, and Newton's method finds only a local minimum. A shallow one is global
//! by an argument from curvature. Any other goes to the branch and bound of
//! [`crate::ellipsoid::methods::depth`]. Its lower bounds come from *corners*: weights (α, β) at
//! which it needs the depth of d in the ellipsoid with shape matrix αL₁L₁ᵀ + βL₂L₂ᵀ.

use pulp::{Scalar, Simd};

use super::PairGroup;
use super::layout::{GroupInput, GroupOutput, LaneAccess, Row};
use crate::Result;
use crate::ellipsoid::methods::depth::{CornerDepths, DepthOracle};
use crate::ellipsoid::methods::outer::range_of_ratios;
use crate::ellipsoid::pair::PairSettings;
use crate::numerics::lanes::{Lanes, MOST_LANES, Mask};
use crate::runtime::simd::arch;
use crate::status::Budget;

/// The largest ratio of a shape's semi-axes for which the branch and bound is done here. It forms
/// LLᵀ, which beyond that holds too few digits of the short axes.
const LARGEST_AXIS_RATIO: f64 = 300.0;

impl PairGroup {
    /// Makes a lane's local minimum of the depth global, and returns an upper bound on the signed
    /// distance. Returns `None` if the pair needs the general solver.
    #[inline(never)]
    pub(super) fn bound_depth(
        &mut self,
        lane: usize,
        settings: &PairSettings,
        iterations: &mut usize,
    ) -> Result<Option<f64>> {
        let Self { input, output, depth_search, .. } = self;
        let one = LaneAccess::<Scalar, false> { simd: Scalar, first: lane };
        let extremes = [0, 1].map(|side| {
            one.extremes(input, side).map(|length| length.value() / output.scale[lane])
        });
        let [shortest, longest] = [0, 1].map(|k| extremes.map(|lengths| lengths[k]));
        // An ellipsoid's least radius of curvature is shortest²/longest, and that of the Minkowski
        // sum is at least the total for both. A ball of that radius rolls freely inside the sum
        // (Blaschke's rolling theorem), so a local minimum of smaller depth is global.
        let least_radius = shortest[0].powi(2) / longest[0] + shortest[1].powi(2) / longest[1];
        if output.converged[lane] > 0.0 && -output.width[lane] < least_radius {
            return Ok(Some(output.width[lane] + output.residual[lane]));
        }
        if (0..2).any(|side| longest[side] > LARGEST_AXIS_RATIO * shortest[side]) {
            return Ok(None);
        }
        let mut budget = Budget::new(settings.limit.min(2000)).with_used(*iterations);
        let mut oracle = SimdOracle { input, output, lane, normals: Default::default() };
        let proven = depth_search.run(
            &mut oracle,
            range_of_ratios(shortest, longest),
            0.2 * settings.depth_tol,
            &mut budget,
        )?;
        *iterations = budget.used;
        Ok(proven
            .filter(|_| output.converged[lane] > 0.0)
            .map(|depth| (-depth).max(output.width[lane] + output.residual[lane])))
    }
}

/// Evaluates corners of the branch and bound for the one pair in `lane`, with one corner in each
/// SIMD lane. The incumbent is that pair's entry of `output`.
struct SimdOracle<'a> {
    input: &'a GroupInput,
    output: &'a mut GroupOutput,
    lane: usize,
    /// The normal u of each corner that was evaluated last.
    normals: [Row; 3],
}

impl DepthOracle for SimdOracle<'_> {
    fn corners_at_once(&self) -> usize {
        MOST_LANES
    }

    fn incumbent(&self) -> (f64, f64) {
        (-self.output.width[self.lane], self.output.ratio[self.lane])
    }

    fn evaluate(&mut self, weights: &[[f64; 2]], corners: &mut [CornerDepths]) -> Result<()> {
        let rows =
            [0, 1].map(|side| std::array::from_fn(|k| weights[k.min(weights.len() - 1)][side]));
        evaluate(self.input, self.lane, &rows, corners, &mut self.normals);
        Ok(())
    }

    fn descend(&mut self, corner: usize, budget: &mut Budget) -> Result<bool> {
        let access = LaneAccess::<Scalar, false> { simd: Scalar, first: self.lane };
        let scaled = access.pairs(self.input);
        let mut witness = scaled
            .0
            .start(LaneAccess::<Scalar, false> { first: corner, ..access }.vector(&self.normals));
        let start = witness.width;
        let converged = scaled.0.refine(&mut witness, Mask::splat(Scalar, true))
            & start.le(witness.width + start.constant(1e-14));
        budget.used = budget.limit.min(budget.used + witness.steps.value() as usize);
        access.store(self.input, &scaled, &witness, Mask::splat(Scalar, false), self.output);
        self.output.converged[self.lane] = converged.indicator().value();
        Ok(converged.any())
    }
}

/// Computes the depths and the normal at each corner (α, β) in `weights`, for the pair in `lane`.
#[pulp::with_simd(evaluate = arch())]
#[inline(always)]
fn evaluate_with<'a, S: Simd>(
    simd: S,
    input: &'a GroupInput,
    lane: usize,
    weights: &'a [Row; 2],
    corners: &'a mut [CornerDepths],
    normals: &'a mut [Row; 3],
) {
    let (pairs, _) = LaneAccess::<S, true> { simd, first: lane }.pairs(input);
    for (first, corners) in (0..).step_by(S::F64_LANES).zip(corners.chunks_mut(S::F64_LANES)) {
        let (bound, witness) = pairs.outer_depth(
            simd,
            [Lanes::load(simd, &weights[0][first..]), Lanes::load(simd, &weights[1][first..])],
        );
        for (row, lanes) in normals.iter_mut().zip(witness.u.0) {
            lanes.store(&mut row[first..]);
        }
        for (k, corner) in corners.iter_mut().enumerate() {
            *corner =
                CornerDepths { bound: bound.as_slice()[k], depth: -witness.width.as_slice()[k] };
        }
    }
}
