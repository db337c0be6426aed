//! The loop over the pairs of a batched call.
//!
//! It broadcasts the two arguments, reads each pair as principal axes or as a point, has it solved,
//! and writes the answer into the result arrays. Pairs go to [`PairSolvers`] in groups that fill
//! the SIMD lanes. If the caller chose the method of balls (Lin and Han), or a shape is a large
//! sparse quadratic form, they go one at a time to that method, which needs only products.

use std::ops::Range;

use ndarray::ArrayD;

use super::dispatch::PairSolvers;
use super::methods::balls::Body;
use super::pair::{PairAnswer, PairSettings, Question};
use super::shape::record::{Frames, PrincipalAxes};
use super::{Counterpart, DistanceBatch, DistanceMethod, DistanceOptions, Ellipsoid};
use crate::batch::{
    Batch, BatchReport, Items, ReportSlices, Rows, SolveReport, flat, split_by_fields,
};
use crate::error::require_positive;
use crate::numerics::lanes::MOST_LANES;
use crate::runtime::memory;
use crate::{Error, NanPolicy, Result, Status};

impl PairSettings {
    /// Checks the options and fills in their defaults for dimension `n`.
    pub(crate) fn new(question: Question, options: &DistanceOptions, n: usize) -> Result<Self> {
        let tol = options.tol.map(|tol| require_positive("tol", tol)).transpose()?;
        let method = if question == Question::SignedDistance {
            DistanceMethod::Auto
        } else {
            options.method
        };
        let limit =
            options.max_iter.unwrap_or((1_000_000_000 / n.max(1)).clamp(100_000, 2_000_000));
        Ok(Self {
            question,
            method,
            tol: tol.unwrap_or(1e-12),
            depth_tol: tol.unwrap_or(1e-9),
            limit,
            nan_policy: options.nan_policy,
        })
    }
}

/// One argument of a call: a batch of ellipsoids or of points.
struct Operand<'a> {
    /// The records of the ellipsoids, or the coordinates of the points.
    items: Items<'a>,
    /// `None` for points.
    ellipsoid: Option<&'a Ellipsoid>,
}

impl<'a> Operand<'a> {
    fn of(name: &'static str, ellipsoid: &'a Ellipsoid) -> Result<Self> {
        Ok(Self {
            items: Items::vectors(name, ellipsoid.layout().into())?,
            ellipsoid: Some(ellipsoid),
        })
    }

    /// The principal axes of all items. It is `None` for points, and for a sparse quadratic form if
    /// `by_products` says that the method needs only products with it.
    fn frames(&self, by_products: bool) -> Result<Option<Frames<'a>>> {
        self.ellipsoid
            .filter(|ellipsoid| !by_products || ellipsoid.quadric().is_none())
            .map(Ellipsoid::frames)
            .transpose()
    }

    /// The principal axes of one item, or `None` if it holds NaN and is to be skipped. For a point,
    /// `point` holds its coordinates, already read, and n zeros for its semi-axes.
    #[inline]
    fn frame<'b>(
        &self,
        frames: Option<Frames<'b>>,
        item: usize,
        point: [&'b [f64]; 2],
        policy: NanPolicy,
    ) -> Result<Option<PrincipalAxes<'b>>> {
        let Some(frames) = frames else {
            let [center, semi_axes] = point;
            let finite = center.iter().all(|x| x.is_finite());
            return if finite {
                Ok(Some(PrincipalAxes { center, semi_axes, axes: &[] }))
            } else {
                self.items.skip_or_refuse(item, policy).map(|()| None)
            };
        };
        let frame = frames.at_offset(self.items.offset(item) as usize);
        match policy {
            _ if !frame.is_missing() => Ok(Some(frame)),
            NanPolicy::Propagate | NanPolicy::Omit => Ok(None),
            NanPolicy::Raise => Err(Error::NonFinite {
                argument: self.items.name,
                index: self.items.index(item),
                value: f64::NAN,
            }),
        }
    }
}

/// The checked and broadcast arguments of one call.
struct DistanceCall<'a> {
    operands: [Operand<'a>; 2],
    settings: PairSettings,
    batch: Batch,
    /// The dimension of the space.
    n: usize,
}

/// One thread's workspace.
#[derive(Default)]
struct DistanceWorkspace {
    solvers: PairSolvers,
    /// n zeros, which are the semi-axes of a point, followed by the points of one group.
    points: Vec<f64>,
}

impl<'a> DistanceCall<'a> {
    fn new(
        question: Question,
        first: &'a Ellipsoid,
        second: Counterpart<'a>,
        options: &DistanceOptions,
    ) -> Result<Self> {
        let n = first.dimension();
        let mut first = Operand::of("first", first)?;
        let mut second = match second {
            Counterpart::Ellipsoid(second) => Operand::of("second", second)?,
            Counterpart::Points(points) => {
                Operand { items: Items::vectors("second", points)?, ellipsoid: None }
            }
        };
        let other = second.ellipsoid.map_or(second.items.columns(), Ellipsoid::dimension);
        if other != n {
            return Err(Error::shape(
                "second",
                format!("has dimension {other}, but first has dimension {n}"),
            ));
        }
        let batch = Batch::broadcast([&mut first.items, &mut second.items])?;
        Ok(Self {
            operands: [first, second],
            settings: PairSettings::new(question, options, n)?,
            batch,
            n,
        })
    }

    /// An estimate of the arithmetic operations for one pair.
    fn item_work(&self) -> usize {
        (self.n + 4).saturating_pow(3)
    }

    /// Solves the pairs `items`, and passes each answer to `deliver` with its position in that
    /// range. The answer is `None` for a pair that is skipped.
    fn solve(
        &self,
        workspace: &mut DistanceWorkspace,
        items: Range<usize>,
        mut deliver: impl FnMut(usize, Option<&PairAnswer<'_>>) -> Result<()>,
    ) -> Result<()> {
        let n = self.n;
        let [first, second] = &self.operands;
        let policy = self.settings.nan_policy;
        let sparse = self.operands.iter().any(|operand| {
            operand.ellipsoid.is_some_and(|ellipsoid| ellipsoid.quadric().is_some())
        });
        let by_products = sparse || self.settings.method == DistanceMethod::Balls;
        let frames = [first.frames(by_products)?, second.frames(by_products)?];
        let width = if by_products { 1 } else { MOST_LANES };
        memory::resize(&mut workspace.points, n * (width + 1), 0.0)?;
        let (zeros, points) = workspace.points.split_at_mut(n);
        for start in items.clone().step_by(width) {
            let len = width.min(items.end - start);
            let slot = start - items.start;
            if second.ellipsoid.is_none() {
                second.items.read_vectors(start..start + len, points, n);
            }
            if by_products {
                self.solve_by_products(
                    &mut workspace.solvers,
                    frames,
                    start,
                    [&points[..n], zeros],
                    |answer| deliver(slot, answer),
                )?;
                continue;
            }
            let points = &*points;
            let records = frames[0].map(|own| {
                move |lane: usize| {
                    let other = match frames[1] {
                        Some(other) => {
                            other.record_with_prefetch(second.items.offset(start + lane))
                        }
                        None => &points[lane * n..][..n],
                    };
                    [own.record_with_prefetch(first.items.offset(start + lane)), other]
                }
            });
            let pair = |lane: usize| {
                let point = [&points[lane * n..][..n], &*zeros];
                let own = first.frame(frames[0], start + lane, point, policy)?;
                Ok(own.zip(second.frame(frames[1], start + lane, point, policy)?).map(Into::into))
            };
            workspace.solvers.solve_group(
                (len, n, &self.settings),
                records,
                pair,
                #[inline(always)]
                |lane, answer| deliver(slot + lane, answer),
            )?;
        }
        Ok(())
    }

    /// Solves one pair by the method of balls. That method handles neither flat shapes nor
    /// penetration depths, so these go to the general solver, which diagonalises a sparse form. A
    /// flat shape is an error if the caller chose the method by name.
    fn solve_by_products<'b>(
        &'b self,
        solvers: &mut PairSolvers,
        frames: [Option<Frames<'b>>; 2],
        item: usize,
        point: [&'b [f64]; 2],
        deliver: impl FnOnce(Option<&PairAnswer<'_>>) -> Result<()>,
    ) -> Result<()> {
        let body = |side: usize| match self.operands[side].ellipsoid.and_then(Ellipsoid::quadric) {
            Some(quadric) => Ok(Some(Body::Quadric(quadric))),
            None => self.operands[side]
                .frame(frames[side], item, point, self.settings.nan_policy)
                .map(|frame| frame.map(Body::PrincipalAxes)),
        };
        let Some((first, second)) = body(0)?.zip(body(1)?) else { return deliver(None) };
        let is_chosen_by_name = self.settings.method == DistanceMethod::Balls;
        let bodies = [first, second];
        let flat = bodies.iter().position(Body::is_flat);
        if let Some(side) = flat.filter(|_| is_chosen_by_name) {
            return Err(self.operands[side].items.invalid(
                item,
                "is flat, but method \"balls\" needs an interior; use method \"auto\"",
            ));
        }
        if flat.is_none() {
            let answer = solvers.balls.solve(bodies, &self.settings)?;
            if !(answer.summary.intersecting && self.settings.question == Question::SignedDistance)
            {
                return deliver(Some(&answer));
            }
        }
        let framed = |side: usize| match (bodies[side], self.operands[side].ellipsoid) {
            (Body::PrincipalAxes(frame), _) => Ok(frame),
            (_, ellipsoid) => {
                ellipsoid.expect("a quadric is an ellipsoid").frames().map(|frames| frames.get(0))
            }
        };
        deliver(Some(&solvers.general.solve([framed(0)?, framed(1)?], &self.settings, false)?))
    }
}

/// The part of the result arrays that one task fills.
struct DistanceOutput<'a> {
    distance: &'a mut [f64],
    x: Rows<'a>,
    y: Rows<'a>,
    normal: Rows<'a>,
    intersecting: &'a mut [bool],
    lower_bound: &'a mut [f64],
    evidence: ReportSlices<'a>,
}
split_by_fields!(DistanceOutput: distance, x, y, normal, intersecting, lower_bound, evidence);

impl DistanceOutput<'_> {
    /// Stores an answer at position `slot`, or NaN if the pair was skipped.
    #[inline(always)]
    fn write(&mut self, slot: usize, answer: Option<&PairAnswer<'_>>) {
        let rows = [self.x.row(slot), self.y.row(slot), self.normal.row(slot)];
        let Some(PairAnswer { summary, vectors }) = answer else {
            rows.into_iter().for_each(|row| row.fill(f64::NAN));
            self.distance[slot] = f64::NAN;
            self.lower_bound[slot] = f64::NAN;
            return self.evidence.record(slot, SolveReport::SKIPPED);
        };
        for (row, vector) in rows.into_iter().zip(vectors) {
            // A copy of fixed length avoids a call to `memcpy` in three dimensions.
            match (row.first_chunk_mut::<3>(), vector) {
                (Some(row), &&[x, y, z]) => *row = [x, y, z],
                _ => row.copy_from_slice(vector),
            }
        }
        self.distance[slot] = summary.distance;
        self.lower_bound[slot] = summary.lower_bound;
        self.intersecting[slot] = summary.intersecting;
        self.evidence.record(slot, summary.evidence);
    }
}

/// Computes the distance or the signed distance of every pair.
pub(crate) fn measure(
    question: Question,
    first: &Ellipsoid,
    second: Counterpart<'_>,
    options: &DistanceOptions,
) -> Result<DistanceBatch> {
    let call = DistanceCall::new(question, first, second, options)?;
    let batch = &call.batch;
    let width = call.n;
    let mut x = batch.zeros(&[width])?;
    let mut y = batch.zeros(&[width])?;
    let mut normal = batch.zeros(&[width])?;
    let mut distance = batch.zeros(&[])?;
    let mut intersecting = batch.zeros(&[])?;
    let mut lower_bound = batch.zeros(&[])?;
    let mut ledger = BatchReport::new(batch)?;
    let output = DistanceOutput {
        distance: flat(&mut distance),
        x: Rows { values: flat(&mut x), width },
        y: Rows { values: flat(&mut y), width },
        normal: Rows { values: flat(&mut normal), width },
        intersecting: flat(&mut intersecting),
        lower_bound: flat(&mut lower_bound),
        evidence: ledger.entries(),
    };
    batch.run(call.item_work(), output, |workspace, items, mut output| {
        call.solve(
            workspace,
            items,
            #[inline(always)]
            |slot, answer| {
                output.write(slot, answer);
                Ok(())
            },
        )
    })?;
    let BatchReport { status, iterations, optimality } = ledger;
    Ok(DistanceBatch {
        distance,
        x,
        y,
        normal,
        intersecting,
        lower_bound,
        status,
        iterations,
        optimality,
    })
}

/// Decides for every pair whether its shapes meet.
pub(crate) fn decide(
    first: &Ellipsoid,
    second: Counterpart<'_>,
    options: &DistanceOptions,
) -> Result<ArrayD<bool>> {
    let call = DistanceCall::new(Question::Intersects, first, second, options)?;
    let mut meets = call.batch.zeros(&[])?;
    call.batch.run(call.item_work(), flat(&mut meets), |workspace, items, meets| {
        call.solve(workspace, items.clone(), |slot, answer| {
            let Some(PairAnswer { summary, .. }) = answer else { return Ok(()) };
            meets[slot] = summary.intersecting;
            // A bool carries no status, so a pair that did not converge must be an error.
            require_decided(summary.evidence.status)
                .map_err(|error| error.at(call.operands[1].items.index(items.start + slot)))
        })
    })?;
    Ok(meets)
}

/// Fails unless the status is `Converged`, for calls whose result has no status.
pub(crate) fn require_decided(status: Status) -> Result<()> {
    if status.converged() {
        Ok(())
    } else {
        Err(Error::invalid("a pair", "could not be decided; `distance` gives its bounds"))
    }
}
