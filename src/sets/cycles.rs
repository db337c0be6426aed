//! Dykstra's cycles, as in section 3 of Birgin, Martínez and Raydan, "Inexact spectral projected
//! gradient methods on convex sets" (IMA J. Numer. Anal. 23, 2003).

use std::ops::Deref;

use super::DiagonallyDominant;
use super::dominant::project_row;
use super::matrices::symmetrise;
use super::set::{Applied, ConvexSet, Scratch, downcast, worse};
use crate::linalg::{scaling, vector};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// The default for the change of the increments in a cycle, as a share of the problem's size.
pub(crate) const TOLERANCE: f64 = 1e-12;
/// The change, as a share of the answer's own size, above which no cycle counts as the last.
pub(super) const RESOLVED: f64 = 1e-8;
/// The factor by which an entry must exceed the typical one to hide anything.
pub(super) const SPIKE: f64 = 1e4;
/// Cycles without progress after which what a spike of the answer hides is taken to be rounding.
const PATIENCE: usize = 200;
/// An intersection with no point within this many times the problem's size counts as empty.
const FURTHEST: f64 = 1e8;
/// Sets nearer to each other than this share of that size are never called apart.
const LEAST_GAP: f64 = 1e-7;

/// Cycles that take some seconds at most, for `work` numbers in each.
pub(crate) fn default_limit(work: usize) -> usize {
    (1_000_000_000 / work.max(1)).clamp(2_000, 200_000)
}

/// Whether a cycle of plain projections, whose moves have this norm and which went from `start` to
/// `end`, shows the sets apart. Each move is a normal, and adding their inequalities puts every
/// common point at least (moves² − net²)/(2·net) away. `start` is overwritten.
pub(super) fn proves_empty(moves: f64, start: &mut [f64], end: &[f64], scale: f64) -> bool {
    vector::axpy(-1.0, end, start);
    let (moves, net) = (moves / scale, scaling::norm(start) / scale);
    moves > LEAST_GAP && moves * moves - net * net > 2.0 * net * FURTHEST
}

/// What one cycle did, in units of `Cycles::unit`.
#[derive(Clone, Copy)]
pub(crate) struct Cycle {
    /// The norm of the changes of all increments. Unlike the change of x, it is small only next to
    /// the answer.
    pub change: f64,
    /// Σ⟨normalᵢ, yᵢ − base⟩.
    support: f64,
    pub status: Status,
}

impl Cycle {
    /// The state before the first cycle.
    pub const NONE: Self = Self { change: f64::INFINITY, support: 0.0, status: Status::Converged };
}

/// How each projection of a cycle is applied.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Dykstra,
    Plain,
    /// Twice as far, which ends inside a set that has an interior.
    Reflect,
}

#[derive(Default)]
pub(crate) struct Cycles {
    /// Minus the paper's zᵢ, one set after another. Each off-diagonal entry of a dominant matrix
    /// lies in two rows, and has an increment in each.
    normals: Vec<f64>,
    trial: Vec<f64>,
    /// Where the plain projections that look for emptiness have got to, and where they were.
    probe: Vec<f64>,
    before: Vec<f64>,
    start: Vec<f64>,
    /// Lengths are multiplied by this before they are squared.
    pub unit: f64,
}

/// Sets as they apply to one point.
pub(crate) struct Members<'a, S> {
    /// Each with the axes that it takes at a time.
    pub sets: &'a [(S, usize)],
    pub shape: &'a [usize],
}

impl<S> Clone for Members<'_, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S> Copy for Members<'_, S> {}

/// A shared or borrowed set.
pub(crate) trait Member: Deref<Target = dyn ConvexSet> {}
impl<S: Deref<Target = dyn ConvexSet>> Member for S {}

impl<'a, S: Member> Members<'a, S> {
    pub fn applied(self) -> impl Iterator<Item = Applied<'a>> {
        self.sets.iter().map(move |(set, ndim)| Applied::new(&**set, *ndim, self.shape))
    }

    pub fn extent(self) -> f64 {
        self.sets.iter().map(|(set, _)| set.extent()).fold(0.0, f64::max)
    }
}

/// How a whole run ended.
pub(super) struct Ending {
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
        Ok(self.least_change <= RESOLVED * self.typical)
    }

    fn is_reached(&mut self, change: f64, norm: f64, tol: f64) -> bool {
        let floor = *self.floor.get_or_insert(norm.min(SPIKE * self.typical)) + self.extent;
        let share = RESOLVED.max(tol * SPIKE);
        self.idle = if change < 0.9 * self.least_change { 0 } else { self.idle + 1 };
        if self.idle == 0 {
            self.least_change = change;
        }
        self.shortfall = if change == 0.0 { 0.0 } else { tol / share * change / (norm + floor) };
        let beside_a_spike = change <= share * floor || self.typical == 0.0 || self.idle > PATIENCE;
        self.shortfall <= tol && beside_a_spike
    }
}

fn by_rows(member: &Applied<'_>) -> bool {
    downcast::<DiagonallyDominant>(member.set).is_some()
}

impl Cycles {
    /// Clears the increments, for points of about this size.
    pub fn reset(
        &mut self,
        members: Members<'_, impl Member>,
        len: usize,
        size: f64,
    ) -> Result<()> {
        let slots: usize = members.applied().map(|member| 1 + usize::from(by_rows(&member))).sum();
        self.unit = if size > 1e-300 { size.recip() } else { 1.0 };
        memory::resize(&mut self.trial, len, 0.0)?;
        memory::refill(&mut self.normals, slots.saturating_mul(len), 0.0)
    }

    /// One cycle of (22).
    pub fn cycle(
        &mut self,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        base: &[f64],
        scratch: &mut Scratch,
    ) -> Result<Cycle> {
        self.sweep(Mode::Dykstra, members, y, base, scratch)
    }

    /// One cycle of reflections; sets from `flat` on have no interior, and get projections.
    pub fn reflect(
        &mut self,
        members: Members<'_, impl Member>,
        flat: usize,
        y: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<f64> {
        let (solid, flat) = members.sets.split_at(flat);
        let change =
            self.sweep(Mode::Reflect, Members { sets: solid, ..members }, y, &[], scratch)?.change;
        self.sweep(Mode::Plain, Members { sets: flat, ..members }, y, &[], scratch).map(|_| change)
    }

    /// c − ‖y⁰ − base‖² after a cycle, for the bound c on the squared distance of Theorem 3.2. The
    /// paper's sum (25) telescopes to this, which gathers no rounding.
    pub fn bound(&self, cycle: Cycle, y: &[f64], base: &[f64]) -> f64 {
        -y.iter().zip(base).map(|(y, base)| ((y - base) * self.unit).powi(2)).sum::<f64>()
            - 2.0 * cycle.support
    }

    fn sweep(
        &mut self,
        mode: Mode,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        base: &[f64],
        scratch: &mut Scratch,
    ) -> Result<Cycle> {
        let (len, unit) = (y.len(), self.unit);
        let (mut squares, mut support, mut status) = (0.0, 0.0, Status::Converged);
        let mut slots = self.normals.chunks_mut(len.max(1));
        // Projects y, or a row of it, and returns the squared move and the support term.
        let visit = |y: &mut [f64],
                     normal: &mut [f64],
                     trial: &mut [f64],
                     base: &[f64],
                     project: &mut dyn FnMut(&mut [f64]) -> Result<()>| {
            trial.copy_from_slice(y);
            if mode == Mode::Dykstra {
                vector::axpy(1.0, normal, trial);
                normal.copy_from_slice(trial);
            }
            project(trial)?;
            let mut support = 0.0;
            if mode == Mode::Dykstra {
                vector::axpy(-1.0, trial, normal);
                support = vector::offset_dot(normal, trial, base, unit);
            }
            vector::axpy(-1.0, trial, y);
            let square = (scaling::norm(y) * unit).powi(2);
            y.iter_mut().zip(trial).for_each(|(y, trial)| {
                *y = if mode == Mode::Reflect { *trial - *y } else { *trial }
            });
            Ok::<_, crate::Error>((square, support))
        };
        for member in members.applied() {
            let (n, rows) = (member.shape.first().copied().unwrap_or(1), by_rows(&member));
            let mut project = |x: &mut [f64]| {
                if rows {
                    x.chunks_mut(n * n).for_each(|matrix| symmetrise(matrix, n));
                } else {
                    status = worse(status, member.project(x, scratch)?);
                }
                Ok(())
            };
            if len == 0 {
                continue;
            }
            if rows && mode == Mode::Reflect {
                project(y)?;
            }
            let (square, term) =
                visit(y, slots.next().unwrap_or_default(), &mut self.trial, base, &mut project)?;
            (squares, support) = (squares + square, support + term);
            let normals = if rows { slots.next().unwrap_or_default() } else { &mut [] };
            for (row, normal) in normals.chunks_mut(n.max(1)).enumerate() {
                let (first, i) = (row * n, row % n);
                let (diagonal, base) =
                    (y[first + i], base.get(first..first + n).unwrap_or_default());
                let (square, term) = visit(
                    &mut y[first..first + n],
                    normal,
                    &mut self.trial[..n],
                    base,
                    &mut |row| {
                        project_row(row, i);
                        Ok(())
                    },
                )?;
                // Entries off the diagonal count twice.
                let own =
                    base.get(i).map_or(0.0, |base| normal[i] * unit * (y[first + i] - base) * unit);
                (squares, support) = (
                    squares + 2.0 * square - ((y[first + i] - diagonal) * unit).powi(2).min(square),
                    support + 2.0 * term - own,
                );
                (0..n).for_each(|j| y[first - i * n + j * n + i] = y[first + j]);
            }
            interrupt::poll(16 * len)?;
        }
        Ok(Cycle { change: squares.sqrt(), support, status })
    }

    /// Replaces y by its projection onto the intersection.
    pub(super) fn run(
        &mut self,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        tol: f64,
        budget: &mut Budget,
        scratch: &mut Scratch,
    ) -> Result<Ending> {
        let (given, extent) = (scaling::norm(y), members.extent());
        let (mut start, mut before, mut probe) = (
            std::mem::take(&mut self.start),
            std::mem::take(&mut self.before),
            std::mem::take(&mut self.probe),
        );
        memory::copy(y, &mut start)?;
        memory::copy(y, &mut probe)?;
        self.reset(members, y.len(), given + extent)?;
        let mut ending = Ending {
            status: Status::MaxIter,
            optimality: f64::INFINITY,
            distance: 0.0,
            lower_bound: 0.0,
        };
        let (mut scale, mut suspicious) = (given + extent, true);
        memory::copy(y, &mut before)?;
        let mut resolution = Resolution::new(scaling::quantile(&mut before, 0.5), extent);
        let mut resolved = false;
        while budget.spend() {
            memory::copy(y, &mut before)?;
            let cycle = self.cycle(members, y, &before, scratch)?;
            let (unit, square) = (self.unit, |a: &[f64], b: &[f64]| {
                a.iter().zip(b).map(|(a, b)| ((a - b) * self.unit).powi(2)).sum::<f64>()
            });
            let (distance, bound) = (
                square(&start, y).sqrt(),
                (square(&start, &before) + self.bound(cycle, y, &before)).max(0.0).sqrt(),
            );
            scale = scale.max(scaling::norm(y)).max(if budget.used == 1 {
                cycle.change / unit
            } else {
                0.0
            });
            let error = cycle
                .change
                .max((distance - bound).abs() * (distance / (scale * unit)).min(1.0) / 16.0);
            ending = Ending {
                status: ending.status,
                optimality: if error == 0.0 { 0.0 } else { error / (scale * unit) },
                distance: distance / unit,
                lower_bound: bound / unit,
            };
            // Membership is judged against the answer's own size, which may be the smaller.
            let wanted = (10.0 * tol * (scaling::norm(y) + extent) / scale).max(2e-15).min(tol);
            resolved = resolution.is_reached(cycle.change / unit, scaling::norm(y), tol);
            if !resolved && ending.optimality <= wanted && resolution.may_be_zero(scaling::norm(y))
            {
                resolved = resolution.accept_zero(members, &start, scratch)?;
            }
            if !resolved {
                ending.optimality = ending.optimality.max(resolution.shortfall);
            }
            if cycle.status == Status::Infeasible || (resolved && ending.optimality <= wanted) {
                ending.status = cycle.status;
                break;
            }
            if suspicious && budget.used.is_multiple_of(2) && budget.used > 8 {
                memory::copy(&probe, &mut before)?;
                let moves =
                    self.sweep(Mode::Plain, members, &mut probe, &[], scratch)?.change / unit;
                suspicious = moves > LEAST_GAP * scale;
                if proves_empty(moves, &mut before, &probe, scale) {
                    ending.status = Status::Infeasible;
                    break;
                }
            }
            self.unit = scale.max(1e-300).recip();
        }
        if ending.status == Status::MaxIter && resolved && ending.optimality <= tol {
            ending.status = Status::Converged;
        }
        (self.start, self.before, self.probe) = (start, before, probe);
        Ok(ending)
    }
}
