//! Pairs in up to three dimensions, a group at a time.
//!
//! A plane pair is given a third axis longer than the others, which never holds the answer.

mod kernel;

use pulp::{Scalar, Simd};

use self::kernel::{Pairs, Shape, State, Vec3};
use super::depth::{Corner, Probe, Search};
use super::outer::range_of_ratios;
use crate::Result;
use crate::ellipsoid::pair::{FLAT_WIDTH, LOCAL_ROOM, LONG_AXIS, Question, Settings, Summary};
use crate::ellipsoid::shape::record::Frame;
use crate::numerics::lanes::{Lanes, MOST_LANES, Mask};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::simd::arch;
use crate::status::Budget;

/// Depths come from LLᵀ, which holds enough digits only up to this ratio of axes.
const WELL_ROUNDED: f64 = 300.0;

type Row = [f64; MOST_LANES];

#[derive(Default)]
struct Side {
    center: [Row; 3],
    semi_axes: [Row; 3],
    axes: [[Row; 3]; 3],
}

impl Side {
    #[inline(always)]
    fn set(&mut self, lane: usize, record: &[f64; 15]) {
        for k in 0..3 {
            self.center[k][lane] = record[k];
            self.semi_axes[k][lane] = record[3 + k];
            for i in 0..3 {
                self.axes[k][i][lane] = record[6 + 3 * k + i];
            }
        }
    }
}

/// The three-dimensional record of a segment or an ellipse.
fn lifted(frame: Frame<'_>) -> [f64; 15] {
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

#[derive(Default)]
struct Given {
    sides: [Side; 2],
    /// Before lifting.
    dimension: usize,
    /// Whether the second shapes are points.
    has_points: bool,
}

/// Lengths other than those of the vectors are shares of `scale`.
#[derive(Default)]
struct Found {
    /// x, y and the normal.
    vectors: [[Row; 3]; 3],
    scale: Row,
    width: Row,
    gap: Row,
    residual: Row,
    ratio: Row,
    steps: Row,
    /// One where the shapes were shown to meet, and where the question is answered.
    meet: Row,
    settled: Row,
    too_uneven: Row,
}

#[derive(Default)]
pub(crate) struct Group {
    given: Given,
    found: Found,
    search: Search,
}

impl Group {
    /// Puts the records of two ellipsoids of dimension `n` in a lane. The second may be a centre alone.
    #[inline(always)]
    pub fn set(&mut self, lane: usize, n: usize, records: [&[f64]; 2]) {
        self.given.dimension = n;
        self.given.has_points = records[1].len() == n;
        for (side, record) in self.given.sides.iter_mut().zip(records) {
            match record.first_chunk().filter(|_| n == 3) {
                Some(record) => side.set(lane % MOST_LANES, record),
                None if record.len() == n => side
                    .center
                    .iter_mut()
                    .zip(record)
                    .for_each(|(row, &x)| row[lane % MOST_LANES] = x),
                None => side.set(lane, &lifted(Frame::of_record(record, n))),
            }
        }
    }

    /// Works on the first `len` lanes.
    pub fn solve(&mut self, len: usize, question: Question) {
        solve(&self.given, &mut self.found, len, question);
    }

    /// A lane's answer with its x, y and normal, unless it needs the general method.
    #[inline(always)]
    pub fn answer(
        &mut self,
        lane: usize,
        settings: &Settings,
    ) -> Result<Option<(Summary, [[f64; 3]; 3])>> {
        let found = &self.found;
        let lane = lane % MOST_LANES;
        let meet = found.meet[lane] > 0.0;
        let mut iterations = found.steps[lane] as usize;
        let depth = meet && settings.question == Question::SignedDistance;
        let upper = if depth && self.given.has_points {
            // The secular equation gives the global minimum, so only the residual is in doubt.
            found.width[lane] + found.residual[lane]
        } else if depth {
            let Some(upper) = self.bound_depth(lane, settings, &mut iterations)? else {
                return Ok(None);
            };
            upper
        } else if found.settled[lane] > 0.0 && (meet || found.width[lane] > UNIT_ROUNDING) {
            found.gap[lane]
        } else {
            return Ok(None);
        };
        let found = &self.found;
        let summary =
            settings.summarise((found.width[lane], upper), found.scale[lane], depth, iterations);
        // An array's `map` would cost a call for each vector.
        let in_lane = |[x, y, z]: &[Row; 3]| [x[lane], y[lane], z[lane]];
        let [x, y, normal] = &found.vectors;
        let vectors = [in_lane(x), in_lane(y), in_lane(normal)];
        Ok(summary.evidence.status.converged().then_some((summary, vectors)))
    }

    /// Whether a lane's shapes nearly meet, beside an axis so long that it may hide the gap; or
    /// whether a point meets a shape that is as good as flat.
    #[inline]
    pub fn is_too_uneven(&self, lane: usize) -> bool {
        self.found.too_uneven[lane % MOST_LANES] > 0.0
    }

    /// Makes a lane's local minimum of the depth global, and returns a bound on the signed distance.
    #[inline(never)]
    fn bound_depth(
        &mut self,
        lane: usize,
        settings: &Settings,
        iterations: &mut usize,
    ) -> Result<Option<f64>> {
        let Self { given, found, search } = self;
        let one = Source::<Scalar, false> { simd: Scalar, first: lane };
        let extremes = [0, 1].map(|side| {
            one.extremes(given, side).map(|length| length.largest() / found.scale[lane])
        });
        let [shortest, longest] = [0, 1].map(|k| extremes.map(|lengths| lengths[k]));
        // A ball no more curved than the boundary rolls freely inside it (Blaschke), so a contact
        // that shallow is the only one.
        let least_radius = shortest[0].powi(2) / longest[0] + shortest[1].powi(2) / longest[1];
        if found.settled[lane] > 0.0 && -found.width[lane] < least_radius {
            return Ok(Some(found.width[lane] + found.residual[lane]));
        }
        if (0..2).any(|side| longest[side] > WELL_ROUNDED * shortest[side]) {
            return Ok(None);
        }
        let mut budget = Budget::new(settings.limit.min(2000)).with_used(*iterations);
        let mut probe = Corners { given, found, lane, normals: Default::default() };
        let proven = search.run(
            &mut probe,
            range_of_ratios(shortest, longest),
            0.2 * settings.depth_tol,
            &mut budget,
        )?;
        *iterations = budget.used;
        Ok(proven
            .filter(|_| found.settled[lane] > 0.0)
            .map(|depth| (-depth).max(found.width[lane] + found.residual[lane])))
    }
}

/// Where a register's lanes come from: consecutive pairs, or one pair for all.
#[derive(Clone, Copy)]
struct Source<S: Simd, const SPLAT: bool> {
    simd: S,
    first: usize,
}

impl<S: Simd, const SPLAT: bool> Source<S, SPLAT> {
    #[inline(always)]
    fn lanes(self, row: &Row) -> Lanes<S> {
        if SPLAT {
            Lanes::splat(self.simd, row[self.first])
        } else {
            Lanes::load(self.simd, &row[self.first..])
        }
    }

    #[inline(always)]
    fn vector(self, rows: &[Row; 3]) -> Vec3<S> {
        Vec3([self.lanes(&rows[0]), self.lanes(&rows[1]), self.lanes(&rows[2])])
    }

    #[inline(always)]
    fn shape(self, side: &Side, inverse: Lanes<S>) -> Shape<S> {
        let Vec3(a) = self.vector(&side.semi_axes).times(inverse);
        Shape([
            self.vector(&side.axes[0]).times(a[0]),
            self.vector(&side.axes[1]).times(a[1]),
            self.vector(&side.axes[2]).times(a[2]),
        ])
    }

    /// The shortest and the longest of a side's own semi-axes.
    #[inline(always)]
    fn extremes(self, given: &Given, side: usize) -> [Lanes<S>; 2] {
        let Vec3(a) = self.vector(&given.sides[side].semi_axes);
        let second = if given.dimension > 1 { a[1] } else { a[0] };
        let third = if given.dimension > 2 { a[2] } else { a[0] };
        [a[0].min(second).min(third), a[0].max(second).max(third)]
    }

    /// The pairs and their scale, which is NaN where squares would leave the range of `f64`.
    #[inline(always)]
    fn pairs(self, given: &Given) -> (Pairs<S>, Lanes<S>) {
        let [first, second] = &given.sides;
        let one = Lanes::splat(self.simd, 1.0);
        let d = self.vector(&second.center).plus(-one, self.vector(&first.center));
        let scale = d.dot(d).sqrt() + self.extremes(given, 0)[1] + self.extremes(given, 1)[1];
        let scale = (scale.gt(one * 1e-130) & scale.le(one * 1e130)).select(scale, one * f64::NAN);
        let inverse = scale.recip();
        (
            Pairs {
                d: d.times(inverse),
                shapes: [self.shape(first, inverse), self.shape(second, inverse)],
            },
            scale,
        )
    }

    /// The lanes in which [`local_scale`](crate::ellipsoid::pair::local_scale) finds one.
    #[inline(always)]
    fn has_local_scale(self, given: &Given, (pairs, scale): &(Pairs<S>, Lanes<S>)) -> Mask<S> {
        let Vec3(d) = pairs.d;
        let apart = d[0].abs().max(d[1].abs()).max(d[2].abs()) * *scale;
        let first = self.extremes(given, 0);
        let second = self.extremes(given, 1);
        first[1].max(second[1]).gt((apart + first[0] + second[0]) * (LOCAL_ROOM * LONG_AXIS))
    }

    /// Writes out a state; where `common`, both points are that of the thinner shape.
    #[inline(always)]
    fn store(
        self,
        given: &Given,
        (pairs, scale): &(Pairs<S>, Lanes<S>),
        state: &State<S>,
        common: Mask<S>,
        found: &mut Found,
    ) {
        let first = self.first;
        let [one, two] = &given.sides;
        let x = self.vector(&one.center).plus(*scale, pairs.shapes[0].push(state.z[0]));
        let y = self.vector(&two.center).plus(-*scale, pairs.shapes[1].push(state.z[1]));
        let second_is_thinner = self.extremes(given, 0)[0].gt(self.extremes(given, 1)[0]);
        let vectors = [
            x.update(common & second_is_thinner, y),
            y.update(common & !second_is_thinner, x),
            state.u,
        ];
        for (rows, Vec3(vector)) in found.vectors.iter_mut().zip(vectors) {
            for (row, lanes) in rows.iter_mut().zip(vector) {
                lanes.store(&mut row[first..]);
            }
        }
        let gap = pairs.gap(state.z);
        let residual = gap.plus(-state.width, state.u);
        gap.dot(gap).sqrt().store(&mut found.gap[first..]);
        residual.dot(residual).sqrt().store(&mut found.residual[first..]);
        (state.reaches[0] / state.reaches[1]).store(&mut found.ratio[first..]);
        scale.store(&mut found.scale[first..]);
        state.width.store(&mut found.width[first..]);
        state.steps.store(&mut found.steps[first..]);
    }
}

#[pulp::with_simd(solve = arch())]
#[inline(always)]
fn solve_with<'a, S: Simd>(
    simd: S,
    given: &'a Given,
    found: &'a mut Found,
    len: usize,
    question: Question,
) {
    for first in (0..len).step_by(S::F64_LANES) {
        let source = Source::<S, false> { simd, first };
        let scene = source.pairs(given);
        let (state, meet, settled) = if given.has_points {
            let side = &given.sides[0];
            let axes = Shape([
                source.vector(&side.axes[0]),
                source.vector(&side.axes[1]),
                source.vector(&side.axes[2]),
            ]);
            let semi_axes = source.vector(&side.semi_axes).times(scene.1.recip());
            let (state, meet) =
                scene.0.nearest(&axes, semi_axes, question == Question::SignedDistance);
            (state, meet, Mask::splat(simd, true))
        } else {
            let mut state = scene.0.start(scene.0.d);
            let meet = scene.0.decide(&mut state);
            let apart = state.width.gt(state.width.constant(UNIT_ROUNDING));
            let settled = match question {
                Question::Intersects => meet | apart,
                Question::Distance => meet | scene.0.refine(&mut state, apart & !meet),
                Question::SignedDistance => scene.0.refine(&mut state, meet | apart),
            };
            (state, meet, settled)
        };
        let common = meet & Mask::splat(simd, question != Question::SignedDistance);
        source.store(given, &scene, &state, common, found);
        let mut too_uneven = state.width.le(state.width.constant(LONG_AXIS.recip()));
        if too_uneven.any() {
            too_uneven = too_uneven & source.has_local_scale(given, &scene);
        }
        if given.has_points {
            too_uneven = too_uneven | (scene.1 * FLAT_WIDTH).gt(source.extremes(given, 0)[0]);
        }
        too_uneven.indicator().store(&mut found.too_uneven[first..]);
        meet.indicator().store(&mut found.meet[first..]);
        settled.indicator().store(&mut found.settled[first..]);
    }
}

/// The corners of one pair, across the lanes.
struct Corners<'a> {
    given: &'a Given,
    found: &'a mut Found,
    lane: usize,
    normals: [Row; 3],
}

impl Probe for Corners<'_> {
    fn width(&self) -> usize {
        MOST_LANES
    }

    fn incumbent(&self) -> (f64, f64) {
        (-self.found.width[self.lane], self.found.ratio[self.lane])
    }

    fn evaluate(&mut self, weights: &[[f64; 2]], corners: &mut [Corner]) -> Result<()> {
        let rows =
            [0, 1].map(|side| std::array::from_fn(|k| weights[k.min(weights.len() - 1)][side]));
        evaluate(self.given, self.lane, &rows, corners, &mut self.normals);
        Ok(())
    }

    fn descend(&mut self, corner: usize, budget: &mut Budget) -> Result<bool> {
        let source = Source::<Scalar, false> { simd: Scalar, first: self.lane };
        let scene = source.pairs(self.given);
        let mut state = scene
            .0
            .start(Source::<Scalar, false> { first: corner, ..source }.vector(&self.normals));
        let start = state.width;
        let settled = scene.0.refine(&mut state, Mask::splat(Scalar, true))
            & start.le(state.width + start.constant(1e-14));
        budget.used = budget.limit.min(budget.used + state.steps.largest() as usize);
        source.store(self.given, &scene, &state, Mask::splat(Scalar, false), self.found);
        self.found.settled[self.lane] = settled.indicator().largest();
        Ok(settled.any())
    }
}

#[pulp::with_simd(evaluate = arch())]
#[inline(always)]
fn evaluate_with<'a, S: Simd>(
    simd: S,
    given: &'a Given,
    lane: usize,
    weights: &'a [Row; 2],
    corners: &'a mut [Corner],
    normals: &'a mut [Row; 3],
) {
    let (pairs, _) = Source::<S, true> { simd, first: lane }.pairs(given);
    for (first, corners) in (0..).step_by(S::F64_LANES).zip(corners.chunks_mut(S::F64_LANES)) {
        let (bound, state) = pairs.probe(
            simd,
            [Lanes::load(simd, &weights[0][first..]), Lanes::load(simd, &weights[1][first..])],
        );
        for (row, lanes) in normals.iter_mut().zip(state.u.0) {
            lanes.store(&mut row[first..]);
        }
        for (k, corner) in corners.iter_mut().enumerate() {
            *corner = Corner { bound: bound.as_slice()[k], depth: -state.width.as_slice()[k] };
        }
    }
}
