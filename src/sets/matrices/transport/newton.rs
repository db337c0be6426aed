//! A semismooth Newton method for the projection of X onto the nonnegative matrices with row sums r
//! and column sums c, the *margins*.
//!
//! The projection is max(Z, 0) for zᵢⱼ = xᵢⱼ − uᵢ − vⱼ, where u and v minimise the dual function
//! φ(u, v) = ½‖max(Z, 0)‖² + rᵀu + cᵀv. The negative gradient of φ is the *excess*: the row and
//! column sums of max(Z, 0), less the margins. Each step solves a damped Newton system by conjugate
//! gradients, and then searches along the line.
//!
//! Each step is subtracted from Z itself, and u and v are never stored. So the positive entries
//! keep their relative accuracy however far away X was.
//!
//! Where the entries of X are much larger than the margins, nearly every step changes which entries
//! are positive. So the method uses continuation: it multiplies the margins by a factor
//! `inflation`, and lowers that to 1 in stages.

use pulp::Simd;

use crate::Result;
use crate::linalg::scaling::{self, exponent_of};
use crate::linalg::{conjugate_gradients, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::EPS;
use crate::runtime::simd::arch;
use crate::runtime::{interrupt, memory};

/// The limit on the Newton steps in one stage of the continuation.
const MOST_STEPS: usize = 150;
/// The limit on the step lengths that one line search tries.
const MOST_TRIALS: usize = 60;
/// The first `inflation` is the mean magnitude of the centred Z over this, if that exceeds 1.
const SPREAD_PER_MARGIN: f64 = 4.0;
/// The factor by which `inflation` falls from one stage to the next.
const DEFLATION: f64 = 8.0;
/// The relative error of the sums at which a stage with inflated margins ends.
const STAGE_TOLERANCE: f64 = 0.05;
/// The relative error of a sum divides by at least this share of the largest margin.
const LEAST_MARGIN: f64 = 1e-8;
/// A sum has converged if its excess is at most the first of these times its own margin, plus the
/// second times about the largest margin.
const SUM_ROUNDING: [f64; 2] = [32.0 * EPS, 4.0 * EPS];

/// The workspace of the method. Z and the margins are scaled by a power of two that brings the
/// largest margin between 1 and 2.
#[derive(Default)]
pub(crate) struct TransportNewton {
    /// Z in row-major order, without the rows and columns whose margins are zero.
    z: Vec<f64>,
    /// The indices of the rows and of the columns whose margins are positive.
    kept: [Vec<usize>; 2],
    /// r and then c. The vectors below also have an entry for each row and then for each column.
    margins: Vec<f64>,
    /// The sums of max(Z, 0), less the inflated margins.
    excess: Vec<f64>,
    /// The Newton direction for u and v.
    step: Vec<f64>,
    /// The vectors of conjugate gradients.
    work: [Vec<f64>; 3],
    support: SupportLaplacian,
}

/// The Newton system. The nonnegative entries of Z are the edges of a bipartite graph on the rows
/// and columns. The generalised Hessian of φ is that graph's signless Laplacian: the diagonal
/// matrix of degrees plus the adjacency matrix.
#[derive(Default)]
pub(crate) struct SupportLaplacian {
    /// The pair (i, m + j) for each zᵢⱼ ≥ 0, where Z has m rows.
    pub edges: Vec<[u32; 2]>,
    /// The degrees plus the damping. It is also the preconditioner.
    pub diagonal: Vec<f64>,
    /// The norm of the residual at which conjugate gradients stop.
    pub target_residual: f64,
    /// The steps of conjugate gradients that are left.
    pub steps: usize,
}

impl conjugate_gradients::System for SupportLaplacian {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        vector::multiply(&self.diagonal, direction, out);
        for &[i, j] in &self.edges {
            out[i as usize] += direction[j as usize];
            out[j as usize] += direction[i as usize];
        }
        self.steps -= 1;
        interrupt::poll(8 * self.edges.len())?;
        Ok(Some(vector::dot(direction, out)))
    }

    fn should_continue(&mut self, residual: &[f64], _: f64) -> bool {
        self.steps > 0 && vector::norm(residual) > self.target_residual
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        (0..out.len()).for_each(|k| out[k] = residual[k] / self.diagonal[k]);
    }
}

impl TransportNewton {
    /// Replaces x by its projection and returns true, or returns false with x unchanged.
    pub fn project(&mut self, margins: &[Vec<f64>; 2], x: &mut [f64]) -> Result<bool> {
        let width = margins[1].len();
        self.margins.clear();
        for (kept, sums) in self.kept.iter_mut().zip(margins) {
            kept.clear();
            memory::extend(kept, (0..sums.len()).filter(|&k| sums[k] > 0.0))?;
            memory::extend(&mut self.margins, kept.iter().map(|&k| sums[k]))?;
        }
        self.z.clear();
        for &i in &self.kept[0] {
            memory::extend(&mut self.z, self.kept[1].iter().map(|&j| x[i * width + j]))?;
        }
        let exponent = exponent_of(scaling::largest(&self.margins).unwrap_or(0.0));
        scaling::shift(&mut self.margins, -exponent);
        scaling::shift(&mut self.z, -exponent);
        if !(self.z.is_empty() || self.solve()?) {
            return Ok(false);
        }
        scaling::shift(&mut self.z, exponent);
        x.fill(0.0);
        for (&i, row) in self.kept[0].iter().zip(self.z.chunks(self.kept[1].len().max(1))) {
            self.kept[1].iter().zip(row).for_each(|(&j, z)| x[i * width + j] = z.max(0.0));
        }
        Ok(true)
    }

    /// Runs the Newton iteration on Z through all stages, and returns whether it converged.
    fn solve(&mut self) -> Result<bool> {
        let len = self.margins.len();
        for vector in self.work.iter_mut().chain([&mut self.excess, &mut self.step]) {
            memory::resize(vector, len, 0.0)?;
        }
        let Some(spread) = self.centre().filter(|&spread| spread < 1e100) else { return Ok(false) };
        let mut inflation = (spread / SPREAD_PER_MARGIN).max(1.0);
        let mut damping: f64 = 1.0;
        let mut steps = 0;
        while steps < MOST_STEPS {
            let error = self.update_excess(inflation)?;
            if inflation > 1.0 && error <= STAGE_TOLERANCE {
                inflation = (inflation / DEFLATION).max(1.0);
                damping = damping.max(1e-2);
                steps = 0;
                continue;
            }
            let is_rounding = |(excess, margin): (&f64, &f64)| {
                excess.abs() <= SUM_ROUNDING[0] * margin + SUM_ROUNDING[1]
            };
            if inflation == 1.0 && self.excess.iter().zip(&self.margins).all(is_rounding) {
                return Ok(true);
            }
            self.find_step(damping * error.clamp(1e-6, 1.0), error)?;
            let length = self.line_search(inflation)?;
            // The damping halves after a full step, and grows after one shorter than a half.
            damping = (damping / length.clamp(0.1, 2.0) * 0.5).clamp(1e-4, 10.0);
            let (of_rows, of_columns) = self.step.split_at(self.kept[0].len());
            for (row, u) in self.z.chunks_mut(of_columns.len()).zip(of_rows) {
                row.iter_mut().zip(of_columns).for_each(|(z, v)| *z -= length * (u + v));
            }
            steps += 1;
        }
        Ok(false)
    }

    /// Chooses the first u and v, so that the largest entry of every row and column of Z is zero.
    /// Returns the mean of −zᵢⱼ, or `None` if Z is not finite.
    fn centre(&mut self) -> Option<f64> {
        scaling::largest(&self.z)?;
        let n = self.kept[1].len();
        let column_maxima = &mut self.step[..n];
        column_maxima.fill(f64::MIN);
        for row in self.z.chunks_mut(n) {
            let row_maximum = row
                .iter()
                .fold(f64::MIN, |row_maximum, &z| if z > row_maximum { z } else { row_maximum });
            for (z, of_column) in row.iter_mut().zip(column_maxima.iter_mut()) {
                *z -= row_maximum;
                *of_column = of_column.max(*z);
            }
        }
        self.z.chunks_mut(n).for_each(|row| vector::axpy(-1.0, column_maxima, row));
        Some(-vector::sum(&self.z) / self.z.len() as f64)
    }

    /// Sets the graph and the excess for the current Z. Returns the root mean square of the ratios
    /// of each excess to its inflated margin.
    fn update_excess(&mut self, inflation: f64) -> Result<f64> {
        let [m, n] = self.kept.each_ref().map(Vec::len);
        let SupportLaplacian { edges, diagonal, .. } = &mut self.support;
        memory::refill(diagonal, m + n, 0.0)?;
        self.excess
            .iter_mut()
            .zip(&self.margins)
            .for_each(|(excess, margin)| *excess = -inflation * margin);
        edges.clear();
        for (i, row) in self.z.chunks(n).enumerate() {
            memory::reserve(edges, n)?;
            for (j, &z) in row.iter().enumerate().filter(|(_, z)| **z >= 0.0) {
                edges.push([i as u32, (m + j) as u32]);
                for k in [i, m + j] {
                    self.excess[k] += z;
                    diagonal[k] += 1.0;
                }
            }
        }
        interrupt::poll(4 * m * n)?;
        let shares = self
            .excess
            .iter()
            .zip(&self.margins)
            .map(|(excess, margin)| (excess / (inflation * margin.max(LEAST_MARGIN))).powi(2));
        Ok((shares.sum::<f64>() / (m + n) as f64).sqrt())
    }

    /// Solves (H + damping·diag(margins))·step = excess for the Hessian H. The solve is inexact,
    /// with a relative residual of √error, kept between 1e-4 and 0.05.
    fn find_step(&mut self, damping: f64, error: f64) -> Result<()> {
        let [residual, direction, product] = &mut self.work;
        // The damping is proportional to the margin. A small margin has a small gradient, and a
        // uniform damping would shorten its step the most.
        self.support
            .diagonal
            .iter_mut()
            .zip(&self.margins)
            .for_each(|(degree, margin)| *degree += damping * margin);
        self.support.target_residual = error.sqrt().clamp(1e-4, 0.05) * vector::norm(&self.excess);
        self.support.steps = 50 + 2 * self.excess.len();
        residual.copy_from_slice(&self.excess);
        conjugate_gradients::solve(
            &mut self.support,
            &mut self.step,
            residual,
            [direction, product],
        )
        .map(drop)
    }

    /// Returns a step length at which the slope of φ along the step is at most 0.3 of its first
    /// magnitude, plus rounding. It starts at 1, and applies Newton's method to the slope,
    /// safeguarded by bisection. If no trial passes, it returns the latest estimate.
    fn line_search(&self, inflation: f64) -> Result<f64> {
        let (of_rows, of_columns) = self.step.split_at(self.kept[0].len());
        let first_descent = vector::dot(&self.excess, &self.step);
        let [mut low, mut high] = [0.0, f64::INFINITY];
        let mut length = 1.0;
        for _ in 0..MOST_TRIALS {
            let [slope_change, curvature] = change_of_slope(&self.z, [of_rows, of_columns], length);
            let descent = first_descent - slope_change;
            let rounding = 8.0 * EPS * inflation * vector::norm_l1(&self.step);
            if descent.abs() <= 0.3 * first_descent + rounding {
                break;
            }
            *(if descent > 0.0 { &mut low } else { &mut high }) = length;
            let newton = length + descent / curvature;
            length = if low < newton && newton < high {
                newton.min(8.0 * length)
            } else {
                low.midpoint(high).min(8.0 * length)
            };
            interrupt::poll(4 * self.z.len())?;
        }
        Ok(length)
    }
}

/// Returns φ′(t) − φ′(0) and φ″(t) along the step, at t = `length`. With dᵢⱼ = Δuᵢ + Δvⱼ, the first
/// is Σ(max(zᵢⱼ, 0) − max(zᵢⱼ − t·dᵢⱼ, 0))·dᵢⱼ, and the second is Σdᵢⱼ² over zᵢⱼ > t·dᵢⱼ. `steps`
/// holds Δu and Δv.
#[pulp::with_simd(change_of_slope = arch())]
#[inline(always)]
fn change_of_slope_with<'a, S: Simd>(
    simd: S,
    z: &'a [f64],
    steps: [&'a [f64]; 2],
    length: f64,
) -> [f64; 2] {
    #[inline(always)]
    fn add<S: Simd>(sums: &mut [Lanes<S>; 2], z: Lanes<S>, step: Lanes<S>, length: f64) {
        let zero = z.constant(0.0);
        let moved = z - step * length;
        sums[0] = sums[0].plus(z.max(zero) - moved.max(zero), step);
        sums[1] = sums[1].plus(moved.gt(zero).keep(step), step);
    }
    let mut sums = [Lanes::splat(simd, 0.0); 2];
    let mut rest = [Lanes::splat(pulp::Scalar, 0.0); 2];
    let (columns, last_columns) = S::as_simd_f64s(steps[1]);
    for (row, &u) in z.chunks(steps[1].len()).zip(steps[0]) {
        let (row, last) = S::as_simd_f64s(row);
        for (&z, &v) in row.iter().zip(columns) {
            add(
                &mut sums,
                Lanes::new(simd, z),
                Lanes::new(simd, v) + Lanes::splat(simd, u),
                length,
            );
        }
        for (&z, &v) in last.iter().zip(last_columns) {
            add(
                &mut rest,
                Lanes::splat(pulp::Scalar, z),
                Lanes::splat(pulp::Scalar, u + v),
                length,
            );
        }
    }
    [sums[0].total() + rest[0].total(), sums[1].total() + rest[1].total()]
}
