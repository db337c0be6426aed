//! Dykstra's cycles, as in section 3 of Birgin, Martínez and Raydan, "Inexact spectral projected
//! gradient methods on convex sets" (IMA J. Numer. Anal. 23, 2003).

use std::ops::Deref;

use crate::linalg::dense::spectral::symmetrise;
use crate::linalg::{Panel, scaling, vector};
use crate::runtime::{interrupt, memory};
use crate::sets::applied::Applied;
use crate::sets::matrices::dominant::project_row;
use crate::sets::set::{ConvexSet, Form, Scratch};
use crate::status::worse;
use crate::{Result, Status};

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

fn by_rows(member: &Applied<'_>) -> bool {
    matches!(member.set.form(), Form::Dominant)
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

    /// One cycle of plain projections. Returns the norm of their moves.
    pub(crate) fn alternate(
        &mut self,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<f64> {
        Ok(self.sweep(Mode::Plain, members, y, &[], scratch)?.change / self.unit)
    }

    /// Adds to the k-th vector of `out` the k-th set's part of the way from the answer to the point.
    pub(crate) fn add_normals(&self, members: Members<'_, impl Member>, out: &mut Panel) {
        let len = out.rows();
        let mut normals = self.normals.chunks(len.max(1));
        for (k, member) in members.applied().enumerate() {
            let out = &mut out[k][..len];
            vector::axpy(1.0, normals.next().unwrap_or_default(), out);
            if by_rows(&member) {
                let n = member.shape[0];
                for (own, normal) in normals.next().unwrap_or_default().iter().enumerate() {
                    let (i, j) = (own / n % n, own % n);
                    out[own] += normal;
                    out[own - i * n - j + j * n + i] += if i == j { 0.0 } else { *normal };
                }
            }
        }
    }

    /// The norm of those entries of `x` that some set is moving.
    pub(crate) fn norm_of_moved(&mut self, x: &[f64]) -> f64 {
        self.trial.fill(0.0);
        for normal in self.normals.chunks(x.len().max(1)) {
            for ((kept, &x), &normal) in self.trial.iter_mut().zip(x).zip(normal) {
                *kept = if normal == 0.0 { *kept } else { x };
            }
        }
        scaling::norm(&self.trial)
    }

    /// The largest entry of an increment that is rounded. Those of a box are not.
    pub(crate) fn largest_increment(&self, members: Members<'_, impl Member>) -> f64 {
        let slots = members.applied().flat_map(|member| {
            std::iter::repeat_n(member.set.is_separable(), 1 + usize::from(by_rows(&member)))
        });
        let normals = self.normals.chunks(self.trial.len().max(1)).zip(slots);
        let rounded = normals.filter(|(_, is_box)| !is_box);
        rounded.filter_map(|(normal, _)| scaling::largest(normal)).fold(0.0, f64::max)
    }

    fn sweep(
        &mut self,
        mode: Mode,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        base: &[f64],
        scratch: &mut Scratch,
    ) -> Result<Cycle> {
        let len = y.len();
        let mut step = Step { mode, unit: self.unit, trial: &mut self.trial };
        let mut normals = self.normals.chunks_mut(len.max(1));
        let mut next_normal = || normals.next().unwrap_or_default();
        let mut sums = Move::default();
        let mut status = Status::Converged;
        for member in members.applied().filter(|_| len > 0) {
            if by_rows(&member) {
                let n = member.shape[0];
                sums += step.onto_symmetric(y, next_normal(), base, n)?;
                sums += step.onto_each_row(y, next_normal(), base, n)?;
            } else {
                sums += step.onto(y, next_normal(), base, |x| {
                    member.project(x, scratch).map(|ended| status = worse(status, ended))
                })?;
            }
            interrupt::poll(16 * len)?;
        }
        Ok(Cycle { change: sums.square.sqrt(), support: sums.support, status })
    }
}

/// What projections added to the fields of a [`Cycle`].
#[derive(Clone, Copy, Default)]
struct Move {
    square: f64,
    support: f64,
}

impl std::ops::AddAssign for Move {
    fn add_assign(&mut self, other: Self) {
        self.square += other.square;
        self.support += other.support;
    }
}

/// The step (22) for one set.
struct Step<'a> {
    mode: Mode,
    unit: f64,
    trial: &'a mut [f64],
}

impl Step<'_> {
    fn onto(
        &mut self,
        y: &mut [f64],
        normal: &mut [f64],
        base: &[f64],
        project: impl FnOnce(&mut [f64]) -> Result<()>,
    ) -> Result<Move> {
        let trial = &mut self.trial[..y.len()];
        trial.copy_from_slice(y);
        let mut support = 0.0;
        if self.mode == Mode::Dykstra {
            // 1. Take back the set's last increment.
            vector::axpy(1.0, normal, trial);
            normal.copy_from_slice(trial);
            // 2. Project.
            project(trial)?;
            // 3. Keep the new increment.
            vector::axpy(-1.0, trial, normal);
            support = vector::offset_dot(normal, trial, base, self.unit);
        } else {
            project(trial)?;
        }
        vector::axpy(-1.0, trial, y);
        let square = (scaling::norm(y) * self.unit).powi(2);
        if self.mode == Mode::Reflect {
            y.iter_mut().zip(trial).for_each(|(y, projected)| *y = *projected - *y);
        } else {
            y.copy_from_slice(trial);
        }
        Ok(Move { square, support })
    }

    fn onto_symmetric(
        &mut self,
        y: &mut [f64],
        normal: &mut [f64],
        base: &[f64],
        n: usize,
    ) -> Result<Move> {
        let project = |x: &mut [f64]| {
            x.chunks_mut(n * n).for_each(|matrix| symmetrise(matrix, n));
            Ok(())
        };
        // There is no interior to reflect into.
        if self.mode == Mode::Reflect {
            project(y)?;
        }
        self.onto(y, normal, base, project)
    }

    /// Section 4: a symmetric dominant matrix lies in one cone for each row.
    fn onto_each_row(
        &mut self,
        y: &mut [f64],
        normals: &mut [f64],
        base: &[f64],
        n: usize,
    ) -> Result<Move> {
        let unit = self.unit;
        let mut sums = Move::default();
        for (row, normal) in normals.chunks_mut(n).enumerate() {
            let first = row * n;
            let i = row % n;
            let diagonal = y[first + i];
            let base = base.get(first..first + n).unwrap_or_default();
            let moved = self.onto(&mut y[first..first + n], normal, base, |row| {
                project_row(row, i);
                Ok(())
            })?;
            // Entries off the diagonal count twice.
            let own_square = ((y[first + i] - diagonal) * unit).powi(2).min(moved.square);
            let own_support =
                base.get(i).map_or(0.0, |base| normal[i] * unit * (y[first + i] - base) * unit);
            sums.square += 2.0 * moved.square - own_square;
            sums.support += 2.0 * moved.support - own_support;
            (0..n).for_each(|j| y[first - i * n + j * n + i] = y[first + j]);
        }
        Ok(sums)
    }
}
