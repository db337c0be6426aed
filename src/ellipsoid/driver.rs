//! From arguments to pairs, each to its method, and from there to results.

use std::ops::Range;

use ndarray::ArrayD;

use super::general::Cascade;
use super::methods::balls::{Balls, Body};
use super::methods::spatial::Group;
use super::pair::{Answer, Question, Settings};
use super::shape::record::{Frame, Frames};
use super::{Counterpart, DistanceBatch, DistanceMethod, DistanceOptions, Ellipsoid};
use crate::batch::{Batch, Entries, Evidence, Items, Ledger, Rows, flat, split_by_fields};
use crate::error::require_positive;
use crate::numerics::lanes::MOST_LANES;
use crate::runtime::memory;
use crate::{Error, NanPolicy, Result, Status};

/// The least iteration limit that leaves the vectorised method room for all its steps.
const ROOM_FOR_LANES: usize = 40;

impl Settings {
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

/// One thread's solvers.
#[derive(Default)]
pub(crate) struct Solvers {
    group: Group,
    general: Cascade,
    balls: Balls,
}

impl Solvers {
    /// Hands `deliver` the answer for each of `len` pairs, at most `MOST_LANES`. `records` gives
    /// those of a pair, where a point is its centre alone; `frames` is asked only if they do not settle it,
    /// and may skip it.
    #[inline(always)]
    pub fn solve_group<'a>(
        &mut self,
        (len, n, settings): (usize, usize, &Settings),
        records: Option<impl Fn(usize) -> [&'a [f64]; 2]>,
        frames: impl Fn(usize) -> Result<Option<[Frame<'a>; 2]>>,
        mut deliver: impl FnMut(usize, Option<&Answer<'_>>) -> Result<()>,
    ) -> Result<()> {
        let records = records.filter(|_| n <= 3 && settings.limit >= ROOM_FOR_LANES);
        if let Some(records) = &records {
            (0..MOST_LANES).for_each(|lane| self.group.set(lane, n, records(lane.min(len - 1))));
            self.group.solve(len, settings.question);
        }
        for lane in 0..len {
            let in_lanes = records.is_some() && !self.group.is_too_uneven(lane);
            if in_lanes && let Some((summary, vectors)) = self.group.answer(lane, settings)? {
                deliver(
                    lane,
                    Some(&Answer {
                        summary,
                        vectors: [&vectors[0][..n], &vectors[1][..n], &vectors[2][..n]],
                    }),
                )?;
            } else {
                let answer = frames(lane)?
                    .map(|frames| self.general.solve(frames, settings, in_lanes))
                    .transpose()?;
                deliver(lane, answer.as_ref())?;
            }
        }
        Ok(())
    }
}

/// One argument of a call.
struct Operand<'a> {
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

    /// The principal axes, unless these are points or a quadric that is to be left sparse.
    fn frames(&self, by_products: bool) -> Result<Option<Frames<'a>>> {
        self.ellipsoid
            .filter(|ellipsoid| !by_products || ellipsoid.quadric().is_none())
            .map(Ellipsoid::frames)
            .transpose()
    }

    /// The item's frame, or `None` to skip it. A point was read into `point` already.
    #[inline]
    fn frame<'b>(
        &self,
        frames: Option<Frames<'b>>,
        item: usize,
        point: [&'b [f64]; 2],
        policy: NanPolicy,
    ) -> Result<Option<Frame<'b>>> {
        let Some(frames) = frames else {
            let [center, semi_axes] = point;
            let finite = center.iter().all(|x| x.is_finite());
            return if finite {
                Ok(Some(Frame { center, semi_axes, axes: &[] }))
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

struct Call<'a> {
    operands: [Operand<'a>; 2],
    settings: Settings,
    batch: Batch,
    n: usize,
}

#[derive(Default)]
struct Measurer {
    solvers: Solvers,
    /// Zeros, then the points of a group.
    points: Vec<f64>,
}

impl<'a> Call<'a> {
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
            settings: Settings::new(question, options, n)?,
            batch,
            n,
        })
    }

    fn item_work(&self) -> usize {
        (self.n + 4).saturating_pow(3)
    }

    /// Hands `deliver` the answer for each item in turn; `None` for one that is skipped.
    fn solve(
        &self,
        workspace: &mut Measurer,
        items: Range<usize>,
        mut deliver: impl FnMut(usize, Option<&Answer<'_>>) -> Result<()>,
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
                        Some(other) => other.upcoming(second.items.offset(start + lane)),
                        None => &points[lane * n..][..n],
                    };
                    [own.upcoming(first.items.offset(start + lane)), other]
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

    /// The method of balls, and principal axes for what it cannot do.
    fn solve_by_products<'b>(
        &'b self,
        solvers: &mut Solvers,
        frames: [Option<Frames<'b>>; 2],
        item: usize,
        point: [&'b [f64]; 2],
        deliver: impl FnOnce(Option<&Answer<'_>>) -> Result<()>,
    ) -> Result<()> {
        let body = |side: usize| match self.operands[side].ellipsoid.and_then(Ellipsoid::quadric) {
            Some(quadric) => Ok(Some(Body::Quadric(quadric))),
            None => self.operands[side]
                .frame(frames[side], item, point, self.settings.nan_policy)
                .map(|frame| frame.map(Body::Frame)),
        };
        let Some((first, second)) = body(0)?.zip(body(1)?) else { return deliver(None) };
        let named = self.settings.method == DistanceMethod::Balls;
        let bodies = [first, second];
        let flat = bodies.iter().position(Body::is_flat);
        if let Some(side) = flat.filter(|_| named) {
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
            (Body::Frame(frame), _) => Ok(frame),
            (_, ellipsoid) => {
                ellipsoid.expect("a quadric is an ellipsoid").frames().map(|frames| frames.get(0))
            }
        };
        deliver(Some(&solvers.general.solve([framed(0)?, framed(1)?], &self.settings, false)?))
    }
}

struct Output<'a> {
    distance: &'a mut [f64],
    x: Rows<'a>,
    y: Rows<'a>,
    normal: Rows<'a>,
    intersecting: &'a mut [bool],
    lower_bound: &'a mut [f64],
    evidence: Entries<'a>,
}
split_by_fields!(Output: distance, x, y, normal, intersecting, lower_bound, evidence);

impl Output<'_> {
    #[inline(always)]
    fn write(&mut self, slot: usize, answer: Option<&Answer<'_>>) {
        let rows = [self.x.row(slot), self.y.row(slot), self.normal.row(slot)];
        let Some(Answer { summary, vectors }) = answer else {
            rows.into_iter().for_each(|row| row.fill(f64::NAN));
            self.distance[slot] = f64::NAN;
            self.lower_bound[slot] = f64::NAN;
            return self.evidence.record(slot, Evidence::SKIPPED);
        };
        for (row, vector) in rows.into_iter().zip(vectors) {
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

pub(crate) fn measure(
    question: Question,
    first: &Ellipsoid,
    second: Counterpart<'_>,
    options: &DistanceOptions,
) -> Result<DistanceBatch> {
    let call = Call::new(question, first, second, options)?;
    let batch = &call.batch;
    let width = call.n;
    let mut x = batch.zeros(&[width])?;
    let mut y = batch.zeros(&[width])?;
    let mut normal = batch.zeros(&[width])?;
    let mut distance = batch.zeros(&[])?;
    let mut intersecting = batch.zeros(&[])?;
    let mut lower_bound = batch.zeros(&[])?;
    let mut ledger = Ledger::new(batch)?;
    let output = Output {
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
    let Ledger { status, iterations, optimality } = ledger;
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

pub(crate) fn decide(
    first: &Ellipsoid,
    second: Counterpart<'_>,
    options: &DistanceOptions,
) -> Result<ArrayD<bool>> {
    let call = Call::new(Question::Intersects, first, second, options)?;
    let mut meets = call.batch.zeros(&[])?;
    call.batch.run(call.item_work(), flat(&mut meets), |workspace, items, meets| {
        call.solve(workspace, items.clone(), |slot, answer| {
            let Some(Answer { summary, .. }) = answer else { return Ok(()) };
            meets[slot] = summary.intersecting;
            // A bare bool has no status, so doubt must be an error.
            require_decided(summary.evidence.status)
                .map_err(|error| error.at(call.operands[1].items.index(items.start + slot)))
        })
    })?;
    Ok(meets)
}

pub(crate) fn require_decided(status: Status) -> Result<()> {
    if status.converged() {
        Ok(())
    } else {
        Err(Error::invalid("a pair", "could not be decided; `distance` gives its bounds"))
    }
}
