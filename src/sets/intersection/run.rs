//! A whole run of Dykstra's cycles: when it has converged, and when the sets are apart.

use super::cycles::{Cycle, Cycles, Member, Members};
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{
    ATTAINABLE, EPS, FURTHEST_POINT, HALF_PRECISION, HARMLESS_CANCELLATION,
    ILL_CONDITIONED_ROUNDING, TOLERANCE,
};
use crate::runtime::memory;
use crate::sets::set::Scratch;
use crate::status::Budget;
use crate::{Result, Status};

/// Cycles without progress after which what a spike of the answer hides is taken to be rounding.
const PATIENCE: usize = 200;
/// Sets nearer to each other than this share of that size are never called apart.
const LEAST_GAP: f64 = 1e-7;

/// Cycles after which emptiness is looked for.
const TRUSTED_CYCLES: usize = 8;
/// The share of the answer that the rounding of a spike's increments may be.
const BLURRED: f64 = 1e-6;

/// Cycles that take some seconds at most, for `work` numbers in each.
pub(crate) fn default_limit(work: usize) -> usize {
    (1_000_000_000 / work.max(1)).clamp(2_000, 200_000)
}

/// Whether a cycle of plain projections, whose moves have this norm and which went from `start` to
/// `end`, shows the sets apart. Each move is a normal, and adding their inequalities puts every
/// common point at least (moves² − net²)/(2·net) away. `start` is overwritten.
pub(crate) fn proves_empty(moves: f64, start: &mut [f64], end: &[f64], scale: f64) -> bool {
    vector::axpy(-1.0, end, start);
    let moves = moves / scale;
    let net = scaling::norm(start) / scale;
    moves > LEAST_GAP && moves * moves - net * net > 2.0 * net * FURTHEST_POINT
}

/// How a whole run ended.
pub(crate) struct Ending {
    pub status: Status,
    pub optimality: f64,
    pub distance: f64,
    pub lower_bound: f64,
}

/// Whether the cycles have settled on the scale of the answer, which a huge entry of the point
/// does not set.
struct Resolution {
    /// The median magnitude of the point's entries.
    typical: f64,
    extent: f64,
    /// The size that an answer of zero is judged by, known after the first cycle.
    floor: Option<f64>,
    least_change: f64,
    idle: usize,
    shortfall: f64,
    probed: bool,
}

impl Resolution {
    fn new(typical: f64, extent: f64) -> Self {
        Self {
            typical,
            extent,
            floor: None,
            least_change: f64::INFINITY,
            idle: 0,
            shortfall: 0.0,
            probed: false,
        }
    }

    /// Whether a point of this norm is the rounding of zero, and that has not been looked into.
    fn may_be_zero(&self, norm: f64) -> bool {
        norm <= TOLERANCE * self.typical && !self.probed
    }

    /// Cones have no size of their own, so there rounding of the point's size hides nothing. They
    /// are known by projections that double exactly when a point near the apex does.
    fn accept_zero(
        &mut self,
        members: Members<'_, impl Member>,
        point: &[f64],
        scratch: &mut Scratch,
    ) -> Result<bool> {
        const NEAR: f64 = 1.0 / (1u64 << 30) as f64;
        self.probed = true;
        for member in members.applied() {
            let mut once = memory::collect(point.iter().map(|x| x * NEAR))?;
            let mut twice = memory::collect(once.iter().map(|x| 2.0 * x))?;
            member.project(&mut once, scratch)?;
            member.project(&mut twice, scratch)?;
            if once.iter().zip(&twice).any(|(once, twice)| 2.0 * once != *twice) {
                return Ok(false);
            }
        }
        self.floor = Some(self.typical);
        Ok(self.least_change <= HALF_PRECISION * self.typical)
    }

    fn is_reached(&mut self, change: f64, norm: f64, tol: f64) -> bool {
        let floor =
            *self.floor.get_or_insert(norm.min(HARMLESS_CANCELLATION * self.typical)) + self.extent;
        let share = HALF_PRECISION.max(tol * HARMLESS_CANCELLATION);
        self.idle = if change < 0.9 * self.least_change { 0 } else { self.idle + 1 };
        if self.idle == 0 {
            self.least_change = change;
        }
        self.shortfall = if change == 0.0 { 0.0 } else { tol / share * change / (norm + floor) };
        let beside_a_spike = change <= share * floor || self.typical == 0.0 || self.idle > PATIENCE;
        self.shortfall <= tol && beside_a_spike
    }
}

/// Whether more cycles can help, where the sets' own projections are inexact.
struct Headway {
    least: f64,
    idle: usize,
    failures: usize,
}

impl Headway {
    fn is_stuck(&mut self, projections: Status, optimality: f64) -> bool {
        /// Each failure has spent a whole limit of its own.
        const MOST_FAILURES: usize = 20;
        const MOST_IDLE: usize = 1000;
        self.failures = if projections.converged() { 0 } else { self.failures + 1 };
        self.idle = if optimality < self.least { 0 } else { self.idle + 1 };
        self.least = self.least.min(optimality);
        // Far above rounding, Dykstra's method can stand still for long and then go on.
        self.failures >= MOST_FAILURES
            || self.idle >= MOST_IDLE && optimality <= ILL_CONDITIONED_ROUNDING
    }
}

/// Plain projections, run beside the cycles for as long as they keep moving.
#[derive(Default)]
struct Probe {
    point: Vec<f64>,
    before: Vec<f64>,
    is_moving: bool,
}

impl Probe {
    fn shows_sets_apart(
        &mut self,
        cycles: &mut Cycles,
        members: Members<'_, impl Member>,
        scale: f64,
        scratch: &mut Scratch,
    ) -> Result<bool> {
        memory::copy(&self.point, &mut self.before)?;
        let moves = cycles.alternate(members, &mut self.point, scratch)?;
        self.is_moving = moves > LEAST_GAP * scale;
        Ok(proves_empty(moves, &mut self.before, &self.point, scale))
    }
}

#[derive(Default)]
pub(crate) struct DykstraSolver {
    pub cycles: Cycles,
    probe: Probe,
    start: Vec<f64>,
    before: Vec<f64>,
}

impl DykstraSolver {
    /// Replaces y by its projection onto the intersection.
    pub fn project(
        &mut self,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        tol: f64,
        budget: &mut Budget,
        scratch: &mut Scratch,
    ) -> Result<Ending> {
        let extent = members.extent();
        let mut scale = scaling::norm(y) + extent;
        for copy in [&mut self.start, &mut self.before, &mut self.probe.point] {
            memory::copy(y, copy)?;
        }
        self.probe.is_moving = true;
        self.cycles.reset(members, y.len(), scale)?;
        let typical = scaling::quantile(&mut self.before, 0.5);
        let has_spike =
            typical > 0.0 && scaling::largest(y).unwrap_or(0.0) > HARMLESS_CANCELLATION * typical;
        let mut resolution = Resolution::new(typical, extent);
        let mut resolved = false;
        let mut headway = Headway { least: f64::INFINITY, idle: 0, failures: 0 };
        let mut is_stuck = false;
        let mut ending = Ending {
            status: Status::MaxIter,
            optimality: f64::INFINITY,
            distance: 0.0,
            lower_bound: 0.0,
        };
        while budget.spend() {
            memory::copy(y, &mut self.before)?;
            let cycle = self.cycles.cycle(members, y, &self.before, scratch)?;
            let change = cycle.change / self.cycles.unit;
            let mut size = scaling::norm(y);
            scale = scale.max(size).max(if budget.used == 1 { change } else { 0.0 });
            let mut measure = scale;
            if has_spike {
                // A spike that no set moves is no part of the problem.
                size = self.cycles.norm_of_moved(y);
                measure = size.max(self.cycles.norm_of_moved(&self.start)).max(change) + extent;
            }
            ending = self.assess(cycle, y, measure);
            // Membership is judged against the answer's own size, which may be the smaller.
            let wanted = (10.0 * tol * (size + extent) / measure).max(ATTAINABLE).min(tol);
            resolved = resolution.is_reached(change, size, tol);
            if !resolved && ending.optimality <= wanted && resolution.may_be_zero(size) {
                resolved = resolution.accept_zero(members, &self.start, scratch)?;
            }
            if !resolved {
                ending.optimality = ending.optimality.max(resolution.shortfall);
            }
            if cycle.status == Status::Infeasible || (resolved && ending.optimality <= wanted) {
                ending.status = cycle.status;
                break;
            }
            is_stuck = headway.is_stuck(cycle.status, ending.optimality);
            if is_stuck {
                break;
            }
            let probes = self.probe.is_moving
                && budget.used > TRUSTED_CYCLES
                && budget.used.is_multiple_of(2);
            if probes && self.probe.shows_sets_apart(&mut self.cycles, members, scale, scratch)? {
                ending.status = Status::Infeasible;
                break;
            }
            self.cycles.unit = scale.max(1e-300).recip();
        }
        if ending.status == Status::MaxIter && resolved && ending.optimality <= tol {
            ending.status = if headway.failures == 0 { Status::Converged } else { Status::Stalled };
        } else if is_stuck {
            ending.status = Status::Stalled;
        }
        if has_spike && ending.status.converged() {
            let size = scaling::norm(y).max(typical) + extent;
            let blur = EPS * self.cycles.largest_increment(members) / size;
            if blur > BLURRED {
                ending.status = Status::Stalled;
                ending.optimality = blur;
            }
        }
        Ok(ending)
    }

    /// The evidence after a cycle that led to `y`, for a problem of this size.
    fn assess(&self, cycle: Cycle, y: &[f64], scale: f64) -> Ending {
        let unit = self.cycles.unit;
        let square = |a: &[f64], b: &[f64]| {
            a.iter().zip(b).map(|(a, b)| ((a - b) * unit).powi(2)).sum::<f64>()
        };
        let distance = square(&self.start, y).sqrt();
        let squared_bound =
            square(&self.start, &self.before) + self.cycles.bound(cycle, y, &self.before);
        let bound = squared_bound.max(0.0).sqrt();
        let gap = (distance - bound).abs() * (distance / (scale * unit)).min(1.0);
        let error = cycle.change.max(gap / 16.0);
        Ending {
            status: Status::MaxIter,
            optimality: if error == 0.0 { 0.0 } else { error / (scale * unit) },
            distance: distance / unit,
            lower_bound: bound / unit,
        }
    }
}
