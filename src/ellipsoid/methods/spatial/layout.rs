//! A group of pairs of ellipsoids in three dimensions, stored for SIMD as a structure of arrays.
//!
//! Each number of a pair stands in a [`Row`], beside the same number of the other pairs.
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, and d = c₂ − c₁. A result, or *witness*, is a unit normal u
//! with the points x = c₁ + L₁z₁ and y = c₂ − L₂z₂. The slab between the shapes that is normal to u
//! has width g(u) = uᵀd − ‖L₁ᵀu‖ − ‖L₂ᵀu‖.

use pulp::Simd;

use super::kernel::{Matrix3, PairLanes, Vec3, WitnessLanes};
use crate::ellipsoid::pair::{LOCAL_SCALE_FACTOR, LONG_AXIS_RATIO};
use crate::ellipsoid::shape::record::PrincipalAxes;
use crate::numerics::lanes::{Lanes, MOST_LANES, Mask};

/// One number for each pair of a group.
pub(super) type Row = [f64; MOST_LANES];

/// The first shapes of all the pairs of a group, or the second shapes.
#[derive(Default)]
pub(super) struct ShapeRows {
    pub center: [Row; 3],
    pub semi_axes: [Row; 3],
    /// Entry i of unit axis k is `axes[k][i]`.
    pub axes: [[Row; 3]; 3],
}

impl ShapeRows {
    /// Copies a record (the centre, the semi-axes, and then each axis) into a lane.
    #[inline(always)]
    pub fn set(&mut self, lane: usize, record: &[f64; 15]) {
        for k in 0..3 {
            self.center[k][lane] = record[k];
            self.semi_axes[k][lane] = record[3 + k];
            for i in 0..3 {
                self.axes[k][i][lane] = record[6 + 3 * k + i];
            }
        }
    }
}

/// Embeds a segment or an ellipse in three dimensions, and returns its record. The added semi-axes
/// are twice the longest, so that the least penetration depth is never along them.
pub(super) fn embedded(frame: PrincipalAxes<'_>) -> [f64; 15] {
    let n = frame.center.len();
    let mut record = [0.0; 15];
    record[..n].copy_from_slice(frame.center);
    for k in 0..3 {
        record[3 + k] = frame.semi_axes.get(k).map_or(2.0 * frame.longest(), |&a| a);
        record[6 + 4 * k] = 1.0;
    }
    (0..n).for_each(|k| record[6 + 3 * k..][..n].copy_from_slice(frame.axis(k)));
    record
}

/// The pairs of a group, in the caller's units.
#[derive(Default)]
pub(super) struct GroupInput {
    pub sides: [ShapeRows; 2],
    /// The dimension before the shapes were embedded in three.
    pub dimension: usize,
    /// Whether the second shapes are points.
    pub has_points: bool,
}

/// The results for a group. `vectors` and `scale` are in the caller's units, and the other lengths
/// are relative to `scale`. Flags are 1 or 0.
#[derive(Default)]
pub(super) struct GroupOutput {
    /// x, y and the normal.
    pub vectors: [[Row; 3]; 3],
    /// ‖d‖ plus the longest semi-axis of each shape.
    pub scale: Row,
    /// The slab width g(u), a lower bound on the signed distance.
    pub width: Row,
    /// ‖y − x‖, an upper bound.
    pub gap: Row,
    /// ‖y − x − g(u)·u‖.
    pub residual: Row,
    /// ‖L₁ᵀu‖/‖L₂ᵀu‖.
    pub ratio: Row,
    /// The iterations taken.
    pub steps: Row,
    /// Whether the shapes were shown to meet.
    pub meet: Row,
    /// Whether the iteration converged. For a penetration depth that means a local minimum.
    pub converged: Row,
    /// Whether the lengths of the pair differ too much for this method.
    pub badly_scaled: Row,
}

/// Moves values between a group's rows and SIMD registers. The lanes of a register hold the
/// consecutive pairs from `first` on or, if `SPLAT`, all hold pair `first`.
#[derive(Clone, Copy)]
pub(super) struct LaneAccess<S: Simd, const SPLAT: bool> {
    pub simd: S,
    pub first: usize,
}

impl<S: Simd, const SPLAT: bool> LaneAccess<S, SPLAT> {
    #[inline(always)]
    pub fn lanes(self, row: &Row) -> Lanes<S> {
        if SPLAT {
            Lanes::splat(self.simd, row[self.first])
        } else {
            Lanes::load(self.simd, &row[self.first..])
        }
    }

    #[inline(always)]
    pub fn vector(self, rows: &[Row; 3]) -> Vec3<S> {
        Vec3([self.lanes(&rows[0]), self.lanes(&rows[1]), self.lanes(&rows[2])])
    }

    /// The matrix L of one side, multiplied by `inverse`, the reciprocal of the scale.
    #[inline(always)]
    fn factor(self, side: &ShapeRows, inverse: Lanes<S>) -> Matrix3<S> {
        let Vec3(a) = self.vector(&side.semi_axes).times(inverse);
        Matrix3([
            self.vector(&side.axes[0]).times(a[0]),
            self.vector(&side.axes[1]).times(a[1]),
            self.vector(&side.axes[2]).times(a[2]),
        ])
    }

    /// The shortest and the longest semi-axis of one side, not counting those added by embedding.
    #[inline(always)]
    pub fn extremes(self, input: &GroupInput, side: usize) -> [Lanes<S>; 2] {
        let Vec3(a) = self.vector(&input.sides[side].semi_axes);
        let second = if input.dimension > 1 { a[1] } else { a[0] };
        let third = if input.dimension > 2 { a[2] } else { a[0] };
        [a[0].min(second).min(third), a[0].max(second).max(third)]
    }

    /// The pairs divided by their scale, and that scale. It is NaN where squares would leave the
    /// range of `f64`, so that such a lane never converges.
    #[inline(always)]
    pub fn pairs(self, input: &GroupInput) -> (PairLanes<S>, Lanes<S>) {
        let [first, second] = &input.sides;
        let one = Lanes::splat(self.simd, 1.0);
        let d = self.vector(&second.center).plus(-one, self.vector(&first.center));
        let scale = d.dot(d).sqrt() + self.extremes(input, 0)[1] + self.extremes(input, 1)[1];
        let scale = (scale.gt(one * 1e-130) & scale.le(one * 1e130)).select(scale, one * f64::NAN);
        let inverse = scale.recip();
        (
            PairLanes {
                d: d.times(inverse),
                factors: [self.factor(first, inverse), self.factor(second, inverse)],
            },
            scale,
        )
    }

    /// The lanes with an axis so long that [`local_scale`](crate::ellipsoid::pair::local_scale)
    /// would replace the scale by a smaller one.
    #[inline(always)]
    pub fn has_local_scale(
        self,
        input: &GroupInput,
        (pairs, scale): &(PairLanes<S>, Lanes<S>),
    ) -> Mask<S> {
        let Vec3(d) = pairs.d;
        let apart = d[0].abs().max(d[1].abs()).max(d[2].abs()) * *scale;
        let first = self.extremes(input, 0);
        let second = self.extremes(input, 1);
        first[1]
            .max(second[1])
            .gt((apart + first[0] + second[0]) * (LOCAL_SCALE_FACTOR * LONG_AXIS_RATIO))
    }

    /// Writes x, y, u and the bounds of a witness to `output`. In the `common` lanes x and y are
    /// both the point of the thinner shape, because rounding is more likely to put a point outside
    /// that one.
    #[inline(always)]
    pub fn store(
        self,
        input: &GroupInput,
        (pairs, scale): &(PairLanes<S>, Lanes<S>),
        witness: &WitnessLanes<S>,
        common: Mask<S>,
        output: &mut GroupOutput,
    ) {
        let first = self.first;
        let [one, two] = &input.sides;
        let x = self.vector(&one.center).plus(*scale, pairs.factors[0].product(witness.z[0]));
        let y = self.vector(&two.center).plus(-*scale, pairs.factors[1].product(witness.z[1]));
        let second_is_thinner = self.extremes(input, 0)[0].gt(self.extremes(input, 1)[0]);
        let vectors = [
            x.update(common & second_is_thinner, y),
            y.update(common & !second_is_thinner, x),
            witness.u,
        ];
        for (rows, Vec3(vector)) in output.vectors.iter_mut().zip(vectors) {
            for (row, lanes) in rows.iter_mut().zip(vector) {
                lanes.store(&mut row[first..]);
            }
        }
        let gap = pairs.gap(witness.z);
        let residual = gap.plus(-witness.width, witness.u);
        gap.dot(gap).sqrt().store(&mut output.gap[first..]);
        residual.dot(residual).sqrt().store(&mut output.residual[first..]);
        (witness.support_values[0] / witness.support_values[1]).store(&mut output.ratio[first..]);
        scale.store(&mut output.scale[first..]);
        witness.width.store(&mut output.width[first..]);
        witness.steps.store(&mut output.steps[first..]);
    }
}
