//! The loop of Dykstra's method for the projection of y⁰ onto C₁ ∩ … ∩ Cₘ, with its stopping tests.
//!
//! A cycle updates the iterate y and an increment nᵢ for each set; see [`super::cycles`]. Its
//! *change* is √Σ‖Δnᵢ‖². The *extent* is the largest magnitude of the data that position the sets.
//! After each cycle the loop asks three questions:
//!
//! 1. Has it converged? The change, and the gap between ‖y − y⁰‖ and its lower bound, must be small
//!    relative to the problem. The change must also be small relative to the answer, which can be
//!    far smaller than y⁰ ([`ConvergenceTest`]).
//! 2. Has it stalled, because the sets' own projections fail or are inexact ([`StallTest`])?
//! 3. Is the intersection empty? Alternating projections run beside the cycles, and can prove that
//!    it is ([`EmptinessTest`]).

use super::cycles::{Cycle, DykstraCycles, Member, Members};
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{
    ATTAINABLE, EPS, FURTHEST_POINT, HALF_PRECISION, HARMLESS_CANCELLATION,
    ILL_CONDITIONED_ROUNDING, TOLERANCE,
};
use crate::runtime::memory;
use crate::sets::set::Scratch;
use crate::status::Budget;
use crate::{Result, Status};

/// After this many cycles in which the change has not fallen by a tenth, it is taken to be the
/// rounding error of an outlying entry of the answer.
const PATIENCE: usize = 200;
/// Sets that are nearer to each other than this share of the problem's size are never reported as
/// disjoint.
const LEAST_GAP: f64 = 1e-7;
/// The number of cycles before the test for an empty intersection begins.
const CYCLES_BEFORE_EMPTINESS_TEST: usize = 8;
/// The largest rounding error of the increments, as a share of the answer, with which a point that
/// has an outlying entry counts as converged.
const LARGEST_INCREMENT_ROUNDING: f64 = 1e-6;

/// The default limit on cycles that each process `work` numbers. They take some seconds at most.
pub(crate) fn default_cycle_limit(work: usize) -> usize {
    (1_000_000_000 / work.max(1)).clamp(2_000, 200_000)
}

/// Whether one cycle of alternating projections, from `start` to `end`, proves that the sets have
/// no common point within [`FURTHEST_POINT`] times `scale`. `start` is overwritten.
///
/// `moves` is √Σ‖dᵢ‖² for the steps dᵢ of the projections. Each step brings the iterate nearer to
/// any common point z, by at least ‖dᵢ‖² in the squared distance. With net = ‖end − start‖, the sum
/// of these inequalities gives ‖z − end‖ ≥ (moves² − net²)/(2·net).
pub(crate) fn proves_empty(moves: f64, start: &mut [f64], end: &[f64], scale: f64) -> bool {
    vector::axpy(-1.0, end, start);
    let moves = moves / scale;
    let net = scaling::norm(start) / scale;
    moves > LEAST_GAP && moves * moves - net * net > 2.0 * net * FURTHEST_POINT
}

/// The status of a projection, and the measures of its accuracy.
pub(crate) struct Outcome {
    pub status: Status,
    /// The relative error that is compared with `tol`; see [`DykstraSolver::assess`].
    pub optimality: f64,
    /// ‖y − y⁰‖.
    pub distance: f64,
    /// A lower bound on the distance from y⁰ to the intersection.
    pub lower_bound: f64,
}

impl Outcome {
    /// The outcome before the first cycle.
    const NONE: Self = Self {
        status: Status::MaxIter,
        optimality: f64::INFINITY,
        distance: 0.0,
        lower_bound: 0.0,
    };
}

/// The magnitudes of the problem as a whole.
#[derive(Clone, Copy)]
struct Scales {
    /// The largest of ‖y⁰‖ + extent, the first cycle's change, and ‖y‖ in any cycle so far.
    overall: f64,
    extent: f64,
    /// The median magnitude of the nonzero entries of y⁰.
    typical: f64,
    /// Whether some entry of y⁰ exceeds `typical` by more than [`HARMLESS_CANCELLATION`], so that
    /// its rounding error could hide the error of the others.
    has_outlier: bool,
}

/// The norms after one cycle, in the units of y. If y⁰ has an outlying entry, entries that no set
/// moves are left out of `answer` and `problem`: they are no part of the problem.
#[derive(Clone, Copy)]
struct CycleNorms {
    /// √Σ‖Δnᵢ‖².
    change: f64,
    /// ‖y‖.
    answer: f64,
    /// The size of the problem, which `optimality` is relative to.
    problem: f64,
}

/// Decides whether the cycles have converged.
///
/// One huge entry of y⁰ makes the problem's size huge, and any change small relative to it. So
/// besides a small `optimality`, the answer must be *resolved* on its own scale. With
/// s = max([`HALF_PRECISION`], [`HARMLESS_CANCELLATION`]·tol) and f = `floor` + extent, that means:
///
/// - change ≤ s·(‖y‖ + f), and
/// - change ≤ s·f, so that an outlying entry of y itself hides nothing. This is waived if y⁰ is
///   zero, or if the change has not fallen for [`PATIENCE`] cycles.
struct ConvergenceTest {
    tol: f64,
    /// As in [`Scales`].
    typical: f64,
    extent: f64,
    /// The scale for an answer near zero: the lesser of ‖y‖ after the first cycle and
    /// `HARMLESS_CANCELLATION`·`typical`. It becomes `typical` if the sets prove to be cones.
    floor: Option<f64>,
    /// The change at the last cycle that lowered it by a tenth, and the number of cycles since.
    least_change: f64,
    cycles_without_progress: usize,
    /// (tol/s)·change/(‖y‖ + f), which is at most `tol` when the first condition holds.
    error_on_own_scale: f64,
    has_tested_for_cones: bool,
    /// Whether the answer was resolved after the latest cycle.
    is_resolved: bool,
}

impl ConvergenceTest {
    fn new(Scales { typical, extent, .. }: Scales, tol: f64) -> Self {
        Self {
            tol,
            typical,
            extent,
            floor: None,
            least_change: f64::INFINITY,
            cycles_without_progress: 0,
            error_on_own_scale: 0.0,
            has_tested_for_cones: false,
            is_resolved: false,
        }
    }

    /// Whether the latest cycle from y⁰ = `start` has converged. If the answer is not resolved,
    /// `optimality` is raised to the error on the answer's own scale.
    fn passes(
        &mut self,
        norms: CycleNorms,
        optimality: &mut f64,
        members: Members<'_, impl Member>,
        start: &[f64],
        scratch: &mut Scratch,
    ) -> Result<bool> {
        let target = self.target(norms);
        self.is_resolved = self.resolves(norms);
        if !self.is_resolved && *optimality <= target && self.may_be_zero(norms.answer) {
            self.is_resolved = self.resolves_apex(members, start, scratch)?;
        }
        if !self.is_resolved {
            *optimality = optimality.max(self.error_on_own_scale);
        }
        Ok(self.is_resolved && *optimality <= target)
    }

    /// The `optimality` to aim for. It is below `tol` where the answer is much smaller than the
    /// problem, since tests of membership are relative to the answer's own size.
    fn target(&self, norms: CycleNorms) -> f64 {
        let for_membership = 10.0 * self.tol * (norms.answer + self.extent) / norms.problem;
        for_membership.max(ATTAINABLE).min(self.tol)
    }

    /// Records a cycle, and returns whether it meets the two conditions for a resolved answer.
    fn resolves(&mut self, CycleNorms { change, answer, .. }: CycleNorms) -> bool {
        let tol = self.tol;
        let first_floor = answer.min(HARMLESS_CANCELLATION * self.typical);
        let floor = *self.floor.get_or_insert(first_floor) + self.extent;
        let share = HALF_PRECISION.max(tol * HARMLESS_CANCELLATION);
        if change < 0.9 * self.least_change {
            self.least_change = change;
            self.cycles_without_progress = 0;
        } else {
            self.cycles_without_progress += 1;
        }
        self.error_on_own_scale =
            if change == 0.0 { 0.0 } else { tol / share * change / (answer + floor) };
        let resolves_ordinary_entries = change <= share * floor
            || self.typical == 0.0
            || self.cycles_without_progress > PATIENCE;
        self.error_on_own_scale <= tol && resolves_ordinary_entries
    }

    /// Whether an iterate of this norm may be zero plus rounding error, and the sets have not yet
    /// been tested for being cones.
    fn may_be_zero(&self, norm: f64) -> bool {
        norm <= TOLERANCE * self.typical && !self.has_tested_for_cones
    }

    /// Whether the sets are all cones, and an answer at their apex is resolved.
    ///
    /// A cone has no scale of its own, so an answer of zero can be judged only on the scale of y⁰.
    /// A set is taken to be a cone if P(2p) = 2·P(p) holds exactly, for a tiny multiple p of y⁰.
    fn resolves_apex(
        &mut self,
        members: Members<'_, impl Member>,
        start: &[f64],
        scratch: &mut Scratch,
    ) -> Result<bool> {
        /// The factor from y⁰ to p. It is a power of two, so the product is exact.
        const NEAR: f64 = 1.0 / (1u64 << 30) as f64;
        self.has_tested_for_cones = true;
        for member in members.applied() {
            let mut once = memory::collect(start.iter().map(|x| x * NEAR))?;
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
}

/// Decides whether more cycles are useless, because the sets' own projections fail or are inexact.
struct StallTest {
    /// The least `optimality` so far, and the number of cycles since it was reached.
    least: f64,
    cycles_without_progress: usize,
    /// The number of cycles in a row in which some set's projection did not converge.
    failures: usize,
    has_stalled: bool,
}

impl StallTest {
    fn new() -> Self {
        Self { least: f64::INFINITY, cycles_without_progress: 0, failures: 0, has_stalled: false }
    }

    /// Records a cycle whose projections had this worst status, and returns whether to give up.
    fn detects_stall(&mut self, projections: Status, optimality: f64) -> bool {
        /// This is small, since each failed projection has used up an iteration limit of its own.
        const MOST_FAILURES: usize = 20;
        const MOST_WITHOUT_PROGRESS: usize = 1000;
        self.failures = if projections.converged() { 0 } else { self.failures + 1 };
        self.cycles_without_progress =
            if optimality < self.least { 0 } else { self.cycles_without_progress + 1 };
        self.least = self.least.min(optimality);
        // A lack of progress counts only near the level of rounding. Far above it, Dykstra's method
        // can stand still for many cycles and then go on.
        self.has_stalled = self.failures >= MOST_FAILURES
            || self.cycles_without_progress >= MOST_WITHOUT_PROGRESS
                && optimality <= ILL_CONDITIONED_ROUNDING;
        self.has_stalled
    }
}

/// Alternating projections from y⁰, on an iterate of their own. If the sets are disjoint, that
/// iterate comes to travel round a closed loop, which [`proves_empty`] recognises.
#[derive(Default)]
struct EmptinessTest {
    /// The iterate, and its value before the latest cycle.
    point: Vec<f64>,
    before: Vec<f64>,
    /// False once the iterate is within [`LEAST_GAP`] of every set, which ends the test.
    is_moving: bool,
}

impl EmptinessTest {
    /// Whether to take a step after this many of Dykstra's cycles. That is done at every other one.
    fn is_due(&self, cycles: usize) -> bool {
        self.is_moving && cycles > CYCLES_BEFORE_EMPTINESS_TEST && cycles.is_multiple_of(2)
    }

    /// Takes one cycle of alternating projections, and returns whether it proves that the sets
    /// have no common point.
    fn finds_proof(
        &mut self,
        cycles: &mut DykstraCycles,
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

/// Dykstra's method, with storage that is reused from one point to the next.
#[derive(Default)]
pub(crate) struct DykstraSolver {
    /// The increments, which remain available after a projection.
    pub cycles: DykstraCycles,
    emptiness: EmptinessTest,
    /// y⁰.
    start: Vec<f64>,
    /// y before the latest cycle.
    before: Vec<f64>,
}

impl DykstraSolver {
    /// Replaces y by its projection onto the intersection. Each cycle spends one unit of `budget`.
    pub fn project(
        &mut self,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        tol: f64,
        budget: &mut Budget,
        scratch: &mut Scratch,
    ) -> Result<Outcome> {
        let mut scales = self.start_from(members, y)?;
        let mut convergence = ConvergenceTest::new(scales, tol);
        let mut stall = StallTest::new();
        let mut outcome = Outcome::NONE;
        while budget.spend() {
            let cycle = self.take_cycle(members, y, scratch)?;
            let norms = self.measure(cycle, y, budget.used == 1, &mut scales);
            outcome = self.assess(cycle, y, norms.problem);
            let has_converged = convergence.passes(
                norms,
                &mut outcome.optimality,
                members,
                &self.start,
                scratch,
            )?;
            if has_converged || cycle.status == Status::Infeasible {
                // More cycles would only repeat a projection that has run out of iterations.
                let has_failed = cycle.status == Status::MaxIter;
                outcome.status = if has_failed { Status::Stalled } else { cycle.status };
                break;
            }
            if stall.detects_stall(cycle.status, outcome.optimality) {
                break;
            }
            if self.emptiness.is_due(budget.used)
                && self.emptiness.finds_proof(&mut self.cycles, members, scales.overall, scratch)?
            {
                outcome.status = Status::Infeasible;
                break;
            }
            self.rescale(scales);
        }
        outcome.status = final_status(&outcome, &convergence, &stall);
        self.check_rounding(members, y, scales, &mut outcome);
        Ok(outcome)
    }

    /// Records y⁰, sets the increments to zero, and returns the magnitudes of the problem.
    fn start_from(&mut self, members: Members<'_, impl Member>, y: &[f64]) -> Result<Scales> {
        let extent = members.extent();
        let overall = scaling::norm(y) + extent;
        for copy in [&mut self.start, &mut self.before, &mut self.emptiness.point] {
            memory::copy(y, copy)?;
        }
        self.emptiness.is_moving = true;
        self.cycles.reset(members, y.len(), overall)?;
        let typical = scaling::quantile(&mut self.before, 0.5);
        let has_outlier =
            typical > 0.0 && scaling::largest(y).unwrap_or(0.0) > HARMLESS_CANCELLATION * typical;
        Ok(Scales { overall, extent, typical, has_outlier })
    }

    /// Advances y by one cycle, whose inner products are taken relative to the previous y.
    fn take_cycle(
        &mut self,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Cycle> {
        memory::copy(y, &mut self.before)?;
        self.cycles.cycle(members, y, &self.before, scratch)
    }

    /// Returns the norms after a cycle that led to y, and raises `scales.overall` to cover them.
    fn measure(
        &mut self,
        cycle: Cycle,
        y: &[f64],
        is_first: bool,
        scales: &mut Scales,
    ) -> CycleNorms {
        let change = cycle.change / self.cycles.unit;
        let answer = scaling::norm(y);
        scales.overall = scales.overall.max(answer).max(if is_first { change } else { 0.0 });
        if !scales.has_outlier {
            return CycleNorms { change, answer, problem: scales.overall };
        }
        let answer = self.cycles.norm_of_moved(y);
        let start = self.cycles.norm_of_moved(&self.start);
        CycleNorms { change, answer, problem: answer.max(start).max(change) + scales.extent }
    }

    /// The outcome if the method stopped after this cycle, which led to y.
    ///
    /// With the distance d = ‖y − y⁰‖ and its lower bound b, the gap is |d − b|·min(d/scale, 1),
    /// and `optimality` is max(change, gap/16)/scale.
    fn assess(&self, cycle: Cycle, y: &[f64], scale: f64) -> Outcome {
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
        Outcome {
            status: Status::MaxIter,
            optimality: if error == 0.0 { 0.0 } else { error / (scale * unit) },
            distance: distance / unit,
            lower_bound: bound / unit,
        }
    }

    /// Makes the next cycle measure its lengths relative to the present size of the problem.
    fn rescale(&mut self, scales: Scales) {
        self.cycles.unit = scales.overall.max(1e-300).recip();
    }

    /// Turns `Converged` into `Stalled` if an outlying entry of y⁰ has left increments so large
    /// that their rounding error, ε·max‖nᵢ‖∞, is too great a share of the answer y.
    fn check_rounding(
        &self,
        members: Members<'_, impl Member>,
        y: &[f64],
        scales: Scales,
        outcome: &mut Outcome,
    ) {
        if scales.has_outlier && outcome.status.converged() {
            let size = scaling::norm(y).max(scales.typical) + scales.extent;
            let rounding = EPS * self.cycles.largest_increment(members) / size;
            if rounding > LARGEST_INCREMENT_ROUNDING {
                outcome.status = Status::Stalled;
                outcome.optimality = rounding;
            }
        }
    }
}

/// The status after the loop. A resolved answer that missed the stricter target but meets `tol`
/// has still converged, unless the last cycle that `stall` recorded had a failed projection.
fn final_status(outcome: &Outcome, convergence: &ConvergenceTest, stall: &StallTest) -> Status {
    let meets_tol = convergence.is_resolved && outcome.optimality <= convergence.tol;
    if outcome.status == Status::MaxIter && meets_tol {
        if stall.failures == 0 { Status::Converged } else { Status::Stalled }
    } else if stall.has_stalled {
        Status::Stalled
    } else {
        outcome.status
    }
}
