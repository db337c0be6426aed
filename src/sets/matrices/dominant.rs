//! Symmetric diagonally dominant matrices, xᵢᵢ ≥ Σⱼ≠ᵢ |xᵢⱼ|, alone or within a box.
//!
//! The set is the intersection of one cone for each row (Birgin, Martínez and Raydan, IMA J. Numer.
//! Anal. 23, 2003, section 4). Let A be the symmetric part of the point, and μᵢ ≥ 0 the multiplier
//! of row i. Then the projection is
//!
//! - xᵢᵢ = aᵢᵢ + μᵢ on the diagonal, and
//! - xᵢⱼ = sign(aᵢⱼ)·max(|aᵢⱼ| − (μᵢ + μⱼ)/2, 0) off it,
//!
//! with each entry clipped to its bounds if there is a box. The *excess* of row i is Σⱼ≠ᵢ
//! |xᵢⱼ| − xᵢᵢ, and the row is *tight* if that is zero. The method cycles over the rows, and sets
//! each μᵢ so that its row is tight, or to zero if the row is dominant without it. That is
//! coordinate ascent on the dual, and is equivalent to Dykstra's method.

use std::f64::consts::SQRT_2;

use pulp::Simd;

use crate::linalg::dense::spectral::symmetrise;
use crate::linalg::null_space::NullSpace;
use crate::linalg::vector::clip;
use crate::linalg::{Panel, scaling};
use crate::numerics::lanes::Lanes;
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::EPS;
use crate::runtime::interrupt;
use crate::runtime::simd::arch;
use crate::sets::set::{Form, repeat_while_cancelling};
use crate::sets::{BoxSet, ConvexSet, Projected, Scratch, Space};
use crate::{Result, Status};

/// The limit on the Newton steps for one row's scalar equation.
const MOST_ROW_STEPS: usize = 200;

/// Symmetric matrices with xᵢᵢ ≥ Σⱼ≠ᵢ |xᵢⱼ|.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiagonallyDominant;

impl ConvexSet for DiagonallyDominant {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|dual: &mut DominanceDual, _| {
            repeat_while_cancelling(x, |x| dual.project(x, shape, None))
        })
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        along_face(at, None, v, scratch)
    }

    fn space(&self) -> Space {
        Space::Matrices
    }

    /// Each row's excess is convex and piecewise linear in the step. So Newton's method, started at
    /// `max_step`, falls to its root in finitely many steps. A direction that is not symmetric
    /// leaves the set at once.
    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        shape: &[usize],
        mut max_step: f64,
        _: &mut Scratch,
    ) -> Result<f64> {
        let n = shape[0];
        let skew = (0..n)
            .flat_map(|i| (0..i).map(move |j| (direction[i * n + j] - direction[j * n + i]).abs()))
            .fold(0.0, f64::max);
        if skew > 16.0 * EPS * scaling::largest(x).unwrap_or(0.0) {
            return Ok(0.0);
        }
        for (i, (x, direction)) in x.chunks(n).zip(direction.chunks(n)).enumerate() {
            for _ in 0..MOST_ROW_STEPS {
                let mut excess = -(x[i] + max_step * direction[i]);
                let mut slope = -direction[i];
                for j in (0..n).filter(|&j| j != i) {
                    let entry = x[j] + max_step * direction[j];
                    excess += entry.abs();
                    slope += direction[j] * entry.signum();
                }
                let shorter = if slope > 0.0 { (max_step - excess / slope).max(0.0) } else { 0.0 };
                if excess <= 0.0 || shorter >= max_step {
                    break;
                }
                max_step = shorter;
            }
        }
        Ok(max_step)
    }

    fn form(&self) -> Form<'_> {
        Form::Dominant
    }
}

/// [`DiagonallyDominant`] ∩ a box.
pub(crate) struct BoundedDominant(pub BoxSet);

impl ConvexSet for BoundedDominant {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|dual: &mut DominanceDual, _| {
            repeat_while_cancelling(x, |x| dual.project(x, shape, Some(&self.0)))
        })
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        along_face(at, Some(&self.0), v, scratch)
    }

    fn space(&self) -> Space {
        Space::Matrices
    }
}

/// v ← Jv, where J projects onto the face that contains the projection. Its directions are
/// symmetric, keep each tight row tight and its zeros zero, and keep entries on their bounds.
///
/// The coordinates are the lower triangle, with √2·xᵢⱼ for an entry off the diagonal, so that their
/// Euclidean norm is the Frobenius norm.
fn along_face(
    at: Projected<'_>,
    within: Option<&BoxSet>,
    v: &mut [f64],
    scratch: &mut Scratch,
) -> Result<Status> {
    let n = at.shape[0];
    let lower = |i: usize, j: usize| i.max(j) * n + i.min(j);
    scratch.with(|(tangent, rounding): &mut (NullSpace, Vec<f64>), _| {
        tangent.clear(n * n)?;
        // Where the multipliers are not unique, an entry may miss its bound by a rounding error.
        // Entry (i, j) is allowed the sum of the errors of rows i and j.
        let terms = |k: usize| at.x[k].abs() + at.nearest[k].abs();
        rounding.clear();
        rounding.extend((0..n).map(|i| {
            64.0 * EPS * (0..n).map(|j| terms(i * n + j) + terms(j * n + i)).sum::<f64>()
        }));
        let is_at = |i: usize, j: usize, bound: f64| {
            (at.nearest[i * n + j] - bound).abs() <= rounding[i] + rounding[j]
        };
        if let Some(within) = within {
            within.zip(at.shape, 0..n * n, |k, bounds| {
                if bounds.iter().any(|&bound| is_at(k / n, k % n, bound)) {
                    tangent.fix(lower(k / n, k % n));
                }
            });
        }
        for (i, row) in at.nearest.chunks(n.max(1)).enumerate() {
            let sign = |j: usize| if j == i { 1.0 } else { -row[j].signum() };
            if at.is_active((0..n).map(|j| (i * n + j, sign(j))), [0.0, f64::INFINITY], rounding[i])
            {
                (0..n)
                    .filter(|&j| j != i && is_at(i, j, 0.0))
                    .for_each(|j| tangent.fix(lower(i, j)));
                tangent
                    .add((0..n).map(|j| (lower(i, j), if j == i { SQRT_2 } else { sign(j) })))?;
            }
        }
        let pairs = || (0..n).flat_map(|i| (0..i).map(move |j| (i * n + j, j * n + i)));
        pairs().for_each(|(own, mirror)| v[own] = (v[own] + v[mirror]) / SQRT_2);
        let status = tangent.project(v)?;
        for (own, mirror) in pairs() {
            v[own] /= SQRT_2;
            v[mirror] = v[own];
        }
        Ok(status)
    })
}

/// The data and the multipliers of the dual problem.
///
/// Each off-diagonal entry has a sign sᵢⱼ that is known in advance, and the magnitude
/// |xᵢⱼ| = clip(sᵢⱼaᵢⱼ − (μᵢ + μⱼ)/2, leastᵢⱼ, mostᵢⱼ). The three matrices have zero diagonals, so
/// that a sum over a whole row leaves out the diagonal.
#[derive(Default)]
struct DominanceDual {
    /// sᵢⱼaᵢⱼ, which is |aᵢⱼ| unless the box forces the other sign.
    magnitudes: Panel,
    /// The lower bounds on |xᵢⱼ|.
    least: Panel,
    /// The upper bounds on |xᵢⱼ|.
    most: Panel,
    /// μ, as one column.
    multipliers: Panel,
    /// The box's bounds on each entry, in row-major order; infinite if there is no box.
    bounds: Vec<[f64; 2]>,
}

impl DominanceDual {
    /// Cycles over the rows until none needs a change beyond rounding, and then builds the
    /// projection from the multipliers.
    fn project(
        &mut self,
        x: &mut [f64],
        shape: &[usize],
        within: Option<&BoxSet>,
    ) -> Result<Status> {
        let n = shape[0];
        symmetrise(x, n);
        if !self.load(x, shape, within)? {
            return Ok(Status::Infeasible);
        }
        let mut status = Status::MaxIter;
        for _ in 0..2000 + 100 * n {
            let mut worst: f64 = 0.0;
            for i in 0..n {
                worst = worst.max(self.solve_row(i, x[i * n + i]));
                interrupt::poll(32 * n)?;
            }
            if worst <= 1.0 {
                status = Status::Converged;
                break;
            }
        }
        let multipliers = &self.multipliers[0];
        for (i, row) in x.chunks_mut(n.max(1)).enumerate() {
            let row_diagonal = row[i];
            let mut sum = 0.0;
            for (j, entry) in row.iter_mut().enumerate() {
                let magnitude = clip(
                    self.magnitudes[i][j] - 0.5 * (multipliers[i] + multipliers[j]),
                    [self.least[i][j], self.most[i][j]],
                );
                *entry = magnitude.copysign(*entry) + 0.0;
                sum += magnitude;
            }
            // A row with μᵢ > 0 is tight. Its sum equals aᵢᵢ + μᵢ, but has no cancellation.
            let diagonal = if multipliers[i] > 0.0 { sum } else { row_diagonal.max(sum) };
            row[i] = clip(diagonal, self.bounds[i * n + i]);
        }
        Ok(status)
    }

    /// Sets up the dual for the symmetric matrix x, with μ = 0, and replaces each off-diagonal
    /// entry of x by its sign sᵢⱼ. Returns false if the set is empty: the bounds of two mirrored
    /// entries are disjoint, or a row's least sum exceeds the upper bound of its diagonal.
    fn load(&mut self, x: &mut [f64], shape: &[usize], within: Option<&BoxSet>) -> Result<bool> {
        let n = shape[0];
        [&mut self.magnitudes, &mut self.least, &mut self.most]
            .into_iter()
            .try_for_each(|panel| panel.reshape(n, n))?;
        self.multipliers.reshape(n, 1)?;
        self.multipliers[0].fill(0.0);
        crate::runtime::memory::refill(
            &mut self.bounds,
            n * n,
            [f64::NEG_INFINITY, f64::INFINITY],
        )?;
        within.inspect(|within| {
            within.zip(shape, self.bounds.iter_mut(), |slot, bounds| *slot = bounds)
        });
        let mut feasible = true;
        for i in 0..n {
            interrupt::poll(64 * n)?;
            for j in 0..n {
                let own = self.bounds[i * n + j];
                let mirrored = self.bounds[j * n + i];
                let entry = x[i * n + j];
                let lower = own[0].max(mirrored[0]);
                let upper = own[1].min(mirrored[1]);
                let positive = lower > 0.0 || (upper >= 0.0 && entry >= 0.0);
                let parts = if positive {
                    (entry, lower.max(0.0), upper)
                } else {
                    (-entry, (-upper).max(0.0), -lower)
                };
                (self.magnitudes[i][j], self.least[i][j], self.most[i][j]) =
                    if i == j { (0.0, 0.0, 0.0) } else { parts };
                if i != j {
                    x[i * n + j] = if positive { 1.0 } else { -1.0 };
                }
                feasible &= lower <= upper;
            }
            feasible &=
                self.least[i].iter().sum::<f64>() * (1.0 - 1e-14) <= self.bounds[i * n + i][1];
        }
        Ok(feasible)
    }

    /// Sets μᵢ so that row i is dominant, and tight unless μᵢ = 0, by a safeguarded Newton method
    /// on its excess. `diagonal` is aᵢᵢ. Returns the row's error before the change, as a multiple
    /// of the rounding error of its excess.
    fn solve_row(&mut self, i: usize, diagonal: f64) -> f64 {
        let n = self.magnitudes.columns();
        let mut multiplier = self.multipliers[0][i];
        let bounds = self.bounds[i * n + i];
        let mut bracket = Bracket::default();
        let mut first = None;
        for _ in 0..MOST_ROW_STEPS {
            let (sum, free, unclipped_sum) = row_sum(
                [&self.magnitudes[i], &self.least[i], &self.most[i], &self.multipliers[0]],
                multiplier,
            );
            let raised = clip(diagonal + multiplier, bounds);
            let excess = if multiplier > 0.0 { sum - raised } else { (sum - raised).max(0.0) };
            let error = if excess == 0.0 {
                0.0
            } else {
                excess.abs() / (8.0 * EPS * (sum + unclipped_sum + diagonal.abs() + multiplier))
            };
            first.get_or_insert(error);
            if error <= 1.0 {
                break;
            }
            bracket.record(multiplier, excess);
            let slope = 0.5 * free + f64::from(u8::from(raised == diagonal + multiplier));
            let newton = (multiplier + excess / slope).max(0.0);
            let next = match bracket.is_closed() {
                true => bracket.safeguard(newton),
                false if newton.is_finite() && newton != multiplier => Some(newton),
                false => Some(if excess > 0.0 { 2.0 * multiplier + excess } else { 0.0 }),
            };
            let Some(next) = next else { break };
            multiplier = next;
        }
        self.multipliers[0][i] = multiplier;
        first.unwrap_or(0.0)
    }
}

/// For one row at μᵢ = `multiplier`, returns Σⱼ≠ᵢ |xᵢⱼ|, the number of entries that are not
/// clipped, and the sum of their sᵢⱼaᵢⱼ. `parts` are the row's `magnitudes`, `least` and `most`,
/// and then μ.
#[pulp::with_simd(row_sum = arch())]
#[inline(always)]
fn row_sum_with<'a, S: Simd>(simd: S, parts: [&'a [f64]; 4], multiplier: f64) -> (f64, f64, f64) {
    let zero = Lanes::splat(simd, 0.0);
    let mut sum = zero;
    let mut free = zero;
    let mut magnitudes = zero;
    for first in (0..parts[0].len()).step_by(S::F64_LANES) {
        let magnitude = Lanes::load(simd, &parts[0][first..]);
        let least = Lanes::load(simd, &parts[1][first..]);
        let most = Lanes::load(simd, &parts[2][first..]);
        let other = Lanes::load(simd, &parts[3][first..]);
        let value = magnitude - (other + zero.constant(multiplier)) * 0.5;
        let unclipped = value.gt(least) & most.gt(value);
        sum = sum + value.max(least).min(most);
        free = free + unclipped.indicator();
        magnitudes = magnitudes + unclipped.keep(magnitude);
    }
    (sum.total(), free.total(), magnitudes.total())
}

/// Projects row i of a symmetric matrix onto its own cone, xᵢᵢ ≥ Σⱼ≠ᵢ |xᵢⱼ|. Off-diagonal entries
/// count twice in the Frobenius norm, so the diagonal rises by μ and their magnitudes fall by μ/2.
pub(crate) fn project_row(row: &mut [f64], i: usize) {
    let diagonal = std::mem::take(&mut row[i]);
    let mut multiplier = 0.0;
    // The excess is convex, decreasing and piecewise linear in μ. So Newton's method from μ = 0
    // rises to the root, with at most one step for each piece.
    for _ in 0..=row.len() {
        let mut sum = 0.0;
        let mut count = 0.0;
        for entry in row.iter() {
            let kept = entry.abs() > 0.5 * multiplier;
            sum += if kept { entry.abs() } else { 0.0 };
            count += f64::from(u8::from(kept));
        }
        let next = (sum - diagonal) / (1.0 + 0.5 * count);
        if next <= multiplier {
            break;
        }
        multiplier = next;
    }
    row.iter_mut()
        .for_each(|entry| *entry = (entry.abs() - 0.5 * multiplier).max(0.0).copysign(*entry));
    row[i] = diagonal + multiplier;
}
