//! One cycle of Dykstra's method for the projection of y⁰ onto C₁ ∩ … ∩ Cₘ.
//!
//! It follows section 3 of Birgin, Martínez and Raydan, "Inexact spectral projected gradient
//! methods on convex sets" (IMA J. Numer. Anal. 23, 2003). Numbers of equations and theorems are
//! theirs.
//!
//! Each set Cᵢ, with projection Pᵢ, has an *increment* nᵢ that starts at zero. A cycle takes the
//! sets in turn, and for each it computes yᵢ = Pᵢ(y + nᵢ), then nᵢ ← y + nᵢ − yᵢ and y ← yᵢ. So nᵢ
//! is an outward normal of Cᵢ at yᵢ, and y⁰ = y + Σnᵢ throughout. The same loop, without
//! increments, also does alternating projections and reflections.
//!
//! `base` is any point near the answer. Inner products are taken relative to it, to limit
//! cancellation.

use std::ops::Deref;

use crate::linalg::dense::spectral::symmetrise;
use crate::linalg::{Panel, scaling, vector};
use crate::runtime::{interrupt, memory};
use crate::sets::applied::AppliedSet;
use crate::sets::matrices::dominant::project_row;
use crate::sets::set::{ConvexSet, Form, Scratch};
use crate::status::worse;
use crate::{Result, Status};

/// What one cycle did. Its lengths are multiplied by [`DykstraCycles::unit`].
#[derive(Clone, Copy)]
pub(crate) struct Cycle {
    /// √Σ‖Δnᵢ‖², the norm of the changes of all increments. y can stand still for many cycles far
    /// from the answer, but this is small only near the answer.
    pub change: f64,
    /// Σ⟨nᵢ, yᵢ − base⟩, which is the sum of the support functions of Cᵢ − base at nᵢ.
    support: f64,
    /// The worst status of the sets' own projections.
    pub status: Status,
}

impl Cycle {
    /// The state before the first cycle.
    pub const NONE: Self = Self { change: f64::INFINITY, support: 0.0, status: Status::Converged };
}

/// How each projection of a cycle is applied.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// y ← P(y + n), with the increment n updated.
    Dykstra,
    /// y ← P(y).
    Plain,
    /// y ← 2P(y) − y, which can end strictly inside a set that has an interior.
    Reflect,
}

/// The increments and the workspace of Dykstra's method.
#[derive(Default)]
pub(crate) struct DykstraCycles {
    /// The increments nᵢ, one set after another. They are minus the paper's zᵢ. The diagonally
    /// dominant matrices take two slots: one for symmetry, and one for the cones of the rows. In
    /// the second, entries (i, j) and (j, i) are separate increments, of rows i and j.
    normals: Vec<f64>,
    /// The point that is being projected.
    trial: Vec<f64>,
    /// About 1 over the size of the problem. Lengths are multiplied by it before they are squared,
    /// so that the squares stay in range.
    pub unit: f64,
}

/// The sets of an intersection, and the shape of the point that is projected onto it.
pub(crate) struct Members<'a, S> {
    /// Each set, with the number of trailing axes that make one of its own points.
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
    /// Each set as it applies to the whole point.
    pub fn applied(self) -> impl Iterator<Item = AppliedSet<'a>> {
        self.sets.iter().map(move |(set, ndim)| AppliedSet::new(&**set, *ndim, self.shape))
    }

    /// The largest [`ConvexSet::extent`] of the sets.
    pub fn extent(self) -> f64 {
        self.sets.iter().map(|(set, _)| set.extent()).fold(0.0, f64::max)
    }
}

/// Whether the set is that of the diagonally dominant matrices. A cycle splits it into the
/// symmetric matrices and one cone for each row, whose projections are cheap.
fn is_split_by_rows(member: &AppliedSet<'_>) -> bool {
    matches!(member.set.form(), Form::Dominant)
}

impl DykstraCycles {
    /// Sets the increments to zero, for points of `len` entries whose norm is about `size`.
    pub fn reset(
        &mut self,
        members: Members<'_, impl Member>,
        len: usize,
        size: f64,
    ) -> Result<()> {
        let slots: usize =
            members.applied().map(|member| 1 + usize::from(is_split_by_rows(&member))).sum();
        self.unit = if size > 1e-300 { size.recip() } else { 1.0 };
        memory::resize(&mut self.trial, len, 0.0)?;
        memory::refill(&mut self.normals, slots.saturating_mul(len), 0.0)
    }

    /// Advances y and the increments by one cycle of Dykstra's method, equation (22).
    pub fn cycle(
        &mut self,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        base: &[f64],
        scratch: &mut Scratch,
    ) -> Result<Cycle> {
        self.sweep(Mode::Dykstra, members, y, base, scratch)
    }

    /// Reflects y in each of the first `flat` sets, and projects it onto the others, which have no
    /// interior. Returns √Σ‖Pᵢ(y) − y‖² over the reflections, multiplied by `unit`.
    pub fn reflect(
        &mut self,
        members: Members<'_, impl Member>,
        flat: usize,
        y: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<f64> {
        let (with_interior, flat) = members.sets.split_at(flat);
        let change = self
            .sweep(Mode::Reflect, Members { sets: with_interior, ..members }, y, &[], scratch)?
            .change;
        self.sweep(Mode::Plain, Members { sets: flat, ..members }, y, &[], scratch).map(|_| change)
    }

    /// Returns (c − ‖y⁰ − base‖²)·unit², where c is Theorem 3.2's lower bound on the squared
    /// distance from y⁰ to the intersection.
    ///
    /// The paper's sum (25) telescopes to c − ‖y⁰ − base‖² = −‖y − base‖² − 2Σ⟨nᵢ, yᵢ − base⟩. In
    /// this form, rounding errors do not accumulate over the cycles.
    pub fn bound(&self, cycle: Cycle, y: &[f64], base: &[f64]) -> f64 {
        -y.iter().zip(base).map(|(y, base)| ((y - base) * self.unit).powi(2)).sum::<f64>()
            - 2.0 * cycle.support
    }

    /// One cycle of alternating projections, which leaves the increments as they are. Returns
    /// √Σ‖Pᵢ(y) − y‖², in the units of y.
    pub(crate) fn alternate(
        &mut self,
        members: Members<'_, impl Member>,
        y: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<f64> {
        Ok(self.sweep(Mode::Plain, members, y, &[], scratch)?.change / self.unit)
    }

    /// Adds the increment nₖ of each set to column k of `out`. For the diagonally dominant matrices
    /// that is the sum over symmetry and all rows, with each row's increment mirrored.
    pub(crate) fn add_normals(&self, members: Members<'_, impl Member>, out: &mut Panel) {
        let len = out.rows();
        let mut normals = self.normals.chunks(len.max(1));
        for (k, member) in members.applied().enumerate() {
            let out = &mut out[k][..len];
            vector::axpy(1.0, normals.next().unwrap_or_default(), out);
            if is_split_by_rows(&member) {
                let n = member.shape[0];
                for (own, normal) in normals.next().unwrap_or_default().iter().enumerate() {
                    let (i, j) = (own / n % n, own % n);
                    out[own] += normal;
                    out[own - i * n - j + j * n + i] += if i == j { 0.0 } else { *normal };
                }
            }
        }
    }

    /// The norm of those entries of `x` at which some increment is nonzero.
    pub(crate) fn norm_of_moved(&mut self, x: &[f64]) -> f64 {
        self.trial.fill(0.0);
        for normal in self.normals.chunks(x.len().max(1)) {
            for ((kept, &x), &normal) in self.trial.iter_mut().zip(x).zip(normal) {
                *kept = if normal == 0.0 { *kept } else { x };
            }
        }
        scaling::norm(&self.trial)
    }

    /// The largest magnitude in the increments of the sets other than boxes. A box is left out
    /// because its projection has no rounding error.
    pub(crate) fn largest_increment(&self, members: Members<'_, impl Member>) -> f64 {
        let slots = members.applied().flat_map(|member| {
            std::iter::repeat_n(
                member.set.is_separable(),
                1 + usize::from(is_split_by_rows(&member)),
            )
        });
        let normals = self.normals.chunks(self.trial.len().max(1)).zip(slots);
        let rounded = normals.filter(|(_, is_box)| !is_box);
        rounded.filter_map(|(normal, _)| scaling::largest(normal)).fold(0.0, f64::max)
    }

    /// Takes one step of this mode for each set in turn.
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
        let mut sums = StepSums::default();
        let mut status = Status::Converged;
        for member in members.applied().filter(|_| len > 0) {
            if is_split_by_rows(&member) {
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

/// What some steps add to a [`Cycle`], multiplied by the square of the unit.
#[derive(Clone, Copy, Default)]
struct StepSums {
    /// Σ‖Δnᵢ‖², which is also the sum of the squared distances that the projections moved y.
    square: f64,
    /// Σ⟨nᵢ, yᵢ − base⟩.
    support: f64,
}

impl std::ops::AddAssign for StepSums {
    fn add_assign(&mut self, other: Self) {
        self.square += other.square;
        self.support += other.support;
    }
}

/// The step for one set, which in Dykstra's mode is equation (22).
struct Step<'a> {
    mode: Mode,
    unit: f64,
    trial: &'a mut [f64],
}

impl Step<'_> {
    /// Takes the step for the set whose projection is `project` and whose increment is `normal`.
    fn onto(
        &mut self,
        y: &mut [f64],
        normal: &mut [f64],
        base: &[f64],
        project: impl FnOnce(&mut [f64]) -> Result<()>,
    ) -> Result<StepSums> {
        let trial = &mut self.trial[..y.len()];
        trial.copy_from_slice(y);
        let mut support = 0.0;
        if self.mode == Mode::Dykstra {
            // 1. Form y + n.
            vector::axpy(1.0, normal, trial);
            normal.copy_from_slice(trial);
            // 2. Project it.
            project(trial)?;
            // 3. The new increment is y + n − P(y + n).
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
        Ok(StepSums { square, support })
    }

    /// Takes the step for the symmetric matrices of order n.
    fn onto_symmetric(
        &mut self,
        y: &mut [f64],
        normal: &mut [f64],
        base: &[f64],
        n: usize,
    ) -> Result<StepSums> {
        let project = |x: &mut [f64]| {
            x.chunks_mut(n * n).for_each(|matrix| symmetrise(matrix, n));
            Ok(())
        };
        // A subspace has no interior. Projecting first makes the reflection do nothing more.
        if self.mode == Mode::Reflect {
            project(y)?;
        }
        self.onto(y, normal, base, project)
    }

    /// Takes the step for each cone yᵢᵢ ≥ Σⱼ≠ᵢ |yᵢⱼ| of symmetric matrices of order n (section 4 of
    /// the paper). Each changed row is copied to its column.
    fn onto_each_row(
        &mut self,
        y: &mut [f64],
        normals: &mut [f64],
        base: &[f64],
        n: usize,
    ) -> Result<StepSums> {
        let unit = self.unit;
        let mut sums = StepSums::default();
        for (row, normal) in normals.chunks_mut(n).enumerate() {
            let first = row * n;
            let i = row % n;
            let diagonal = y[first + i];
            let base = base.get(first..first + n).unwrap_or_default();
            let moved = self.onto(&mut y[first..first + n], normal, base, |row| {
                project_row(row, i);
                Ok(())
            })?;
            // Entries off the diagonal count twice. So double the row's sums, and subtract the
            // diagonal's part once.
            let diagonal_square = ((y[first + i] - diagonal) * unit).powi(2).min(moved.square);
            let diagonal_support =
                base.get(i).map_or(0.0, |base| normal[i] * unit * (y[first + i] - base) * unit);
            sums.square += 2.0 * moved.square - diagonal_square;
            sums.support += 2.0 * moved.support - diagonal_support;
            (0..n).for_each(|j| y[first - i * n + j * n + i] = y[first + j]);
        }
        Ok(sums)
    }
}
