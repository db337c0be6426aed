//! The public function [`dykstra`], for batches of points.
//!
//! It projects onto C₁ ∩ … ∩ Cₘ by Dykstra's method, as in section 3 of Birgin, Martínez and Raydan
//! (IMA J. Numer. Anal. 23, 2003). Each cycle takes the sets in turn, and with the increment nᵢ of
//! set i computes z = y + nᵢ, y ← Pᵢ(z) and nᵢ ← z − y. Unlike [`Intersection`], it neither merges
//! nor reorders the sets, and it reports the measures of convergence.

use std::sync::Arc;

use ndarray::ArrayD;

use super::cycles::Members;
use super::solver::{DykstraSolver, default_cycle_limit};
use crate::batch::{BatchReport, ReportSlices, Rows, SolveReport, flat, split_by_fields};
use crate::error::require_positive;
use crate::numerics::tolerances::TOLERANCE;
use crate::options::options;
use crate::sets::batch::per_item::VaryingSet;
use crate::sets::batch::points::PointBatch;
use crate::sets::{ConvexSet, Intersection};
use crate::status::Budget;
use crate::{Input, NanPolicy, Result, Status};

options! {
    /// Options for [`dykstra`].
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct DykstraOptions {
        /// The most `optimality` that counts as converged; by default 1e-12.
        pub tol: f64 = TOLERANCE, set(f64);
        /// The most cycles for one point. `None` sets a limit from its size.
        pub max_iter: Option<usize> = None, set(usize);
        /// What to do with points that hold NaN.
        pub nan_policy: NanPolicy = NanPolicy::Raise, set(NanPolicy);
    }
}

/// Projections by Dykstra's method. All but `x` have the shape of the batch, which has no axes for
/// one point.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DykstraResult {
    /// The nearest points.
    pub x: ArrayD<f64>,
    /// How far each point moved.
    pub distance: ArrayD<f64>,
    /// A bound from below on the true distance, valid at any iteration.
    pub lower_bound: ArrayD<f64>,
    /// The greatest distance from `x` to one of the sets.
    pub violation: ArrayD<f64>,
    /// How each solve ended.
    pub status: ArrayD<Status>,
    /// Cycles over the sets.
    pub iterations: ArrayD<usize>,
    /// The change of the increments in the last cycle, or the gap to `lower_bound` if that is
    /// more, over the size of the point and the sets.
    pub optimality: ArrayD<f64>,
}

/// The parts of a [`DykstraResult`] that belong to a range of points.
struct Output<'a> {
    x: Rows<'a>,
    distance: &'a mut [f64],
    lower_bound: &'a mut [f64],
    violation: &'a mut [f64],
    evidence: ReportSlices<'a>,
}
split_by_fields!(Output: x, distance, lower_bound, violation, evidence);

/// Projects each point of `x` onto the intersection of `sets`, cycling over them in their order.
///
/// # Errors
///
/// No sets, or points that do not fit them or are not finite. An empty intersection is a status.
///
/// # Example
///
/// ```
/// use std::sync::Arc;
/// use nearpoint::sets::{BoxSet, ConvexSet, Halfspace};
/// let sets: [Arc<dyn ConvexSet>; 2] =
///     [Arc::new(BoxSet::new(0.0, 1.0)?), Arc::new(Halfspace::new(&[1.0, 1.0], 1.0)?)];
/// let found = nearpoint::dykstra(&[2.0, 2.0], &sets, &Default::default())?;
/// assert!((found.x[0] - 0.5).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn dykstra<'a>(
    x: impl Into<Input<'a>>,
    sets: &[Arc<dyn ConvexSet>],
    options: &DykstraOptions,
) -> Result<DykstraResult> {
    let all = Intersection::unmerged(sets)?;
    let tol = require_positive("tol", options.tol)?;
    let points = PointBatch::new(VaryingSet::fixed(&all), x.into(), None, options.nan_policy)?;
    let batch = &points.batch;
    let members = Members { sets: all.in_order(), shape: &points.shape };
    let mut x = batch.zeros(&points.shape)?;
    let mut ledger = BatchReport::new(batch)?;
    let mut distance = batch.zeros(&[])?;
    let mut lower_bound = batch.zeros(&[])?;
    let mut violation = batch.zeros(&[])?;
    let output = Output {
        x: Rows { values: flat(&mut x), width: points.len },
        distance: flat(&mut distance),
        lower_bound: flat(&mut lower_bound),
        violation: flat(&mut violation),
        evidence: ledger.entries(),
    };
    points.each(output, |output, slot, point, (_, scratch)| {
        let Some(point) = point else {
            output.x.row(slot).fill(f64::NAN);
            output.distance[slot] = f64::NAN;
            output.lower_bound[slot] = f64::NAN;
            output.violation[slot] = f64::NAN;
            output.evidence.record(slot, SolveReport::SKIPPED);
            return Ok(());
        };
        let mut budget = Budget::outermost(
            options.max_iter.unwrap_or(default_cycle_limit(points.len * sets.len())),
        );
        let outcome = scratch.with(|run: &mut DykstraSolver, scratch| {
            run.project(members, point, tol, &mut budget, scratch)
        })?;
        output.x.row(slot).copy_from_slice(point);
        output.distance[slot] = outcome.distance;
        output.lower_bound[slot] = outcome.lower_bound;
        for member in members.applied() {
            let (distance, status) = member.distance(point, scratch)?;
            output.violation[slot] = output.violation[slot].max(if status == Status::Infeasible {
                f64::INFINITY
            } else {
                distance
            });
        }
        output.evidence.record(
            slot,
            SolveReport {
                status: outcome.status,
                iterations: budget.used,
                optimality: outcome.optimality,
            },
        );
        Ok(())
    })?;
    let BatchReport { status, iterations, optimality } = ledger;
    Ok(DykstraResult { x, distance, lower_bound, violation, status, iterations, optimality })
}
