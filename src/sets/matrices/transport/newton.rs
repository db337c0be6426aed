//! The projection is max(Z, 0) for Z = X − uᵢ − vⱼ, and a semismooth Newton method finds u and v.
//!
//! Each step is subtracted from Z itself, so the entries in use keep their relative accuracy
//! however far away X was.

use pulp::Simd;

use crate::Result;
use crate::linalg::scaling::{self, exponent_of};
use crate::linalg::{conjugate_gradients, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::EPS;
use crate::runtime::simd::arch;
use crate::runtime::{interrupt, memory};

const MOST_STEPS: usize = 150;
const MOST_TRIALS: usize = 60;
/// Where X is this many times the margins, nearly every step changes the support. So the margins
/// start that large, and fall by `SHRINKAGE` whenever they are met to `ROUGHLY`.
const FAR: f64 = 4.0;
const SHRINKAGE: f64 = 8.0;
const ROUGHLY: f64 = 0.05;
/// The share of the largest margin below which a sum is judged as if it were that.
const NEGLIGIBLE: f64 = 1e-8;
/// The error of a sum that counts as rounding: as a share of it, and of the largest.
const ROUNDING: [f64; 2] = [32.0 * EPS, 4.0 * EPS];

#[derive(Default)]
pub(crate) struct Newton {
    /// Without the rows and columns whose sums are zero.
    z: Vec<f64>,
    kept: [Vec<usize>; 2],
    /// Each has an entry for every row, and then for every column.
    margins: Vec<f64>,
    excess: Vec<f64>,
    step: Vec<f64>,
    work: [Vec<f64>; 3],
    support: Support,
}

/// The positive entries as a bipartite graph, whose signless Laplacian is the dual's Hessian.
#[derive(Default)]
pub(crate) struct Support {
    pub edges: Vec<[u32; 2]>,
    /// The degrees, plus a damping.
    pub diagonal: Vec<f64>,
    /// The residual that is enough, and the steps that are left.
    pub wanted: f64,
    pub steps: usize,
}

impl conjugate_gradients::System for Support {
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

    fn goes_on(&mut self, residual: &[f64], _: f64) -> bool {
        self.steps > 0 && vector::norm(residual) > self.wanted
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        (0..out.len()).for_each(|k| out[k] = residual[k] / self.diagonal[k]);
    }
}

impl Newton {
    /// Says whether it converged. If not, x is unchanged.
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

    fn solve(&mut self) -> Result<bool> {
        let len = self.margins.len();
        for vector in self.work.iter_mut().chain([&mut self.excess, &mut self.step]) {
            memory::resize(vector, len, 0.0)?;
        }
        let Some(spread) = self.centre().filter(|&spread| spread < 1e100) else { return Ok(false) };
        let mut inflation = (spread / FAR).max(1.0);
        let mut damping: f64 = 1.0;
        let mut steps = 0;
        while steps < MOST_STEPS {
            let error = self.measure(inflation)?;
            if inflation > 1.0 && error <= ROUGHLY {
                inflation = (inflation / SHRINKAGE).max(1.0);
                damping = damping.max(1e-2);
                steps = 0;
                continue;
            }
            let is_rounding =
                |(excess, margin): (&f64, &f64)| excess.abs() <= ROUNDING[0] * margin + ROUNDING[1];
            if inflation == 1.0 && self.excess.iter().zip(&self.margins).all(is_rounding) {
                return Ok(true);
            }
            self.find_step(damping * error.clamp(1e-6, 1.0), error)?;
            let length = self.line_search(inflation)?;
            damping = (damping / length.clamp(0.1, 2.0) * 0.5).clamp(1e-4, 10.0);
            let (of_rows, of_columns) = self.step.split_at(self.kept[0].len());
            for (row, u) in self.z.chunks_mut(of_columns.len()).zip(of_rows) {
                row.iter_mut().zip(of_columns).for_each(|(z, v)| *z -= length * (u + v));
            }
            steps += 1;
        }
        Ok(false)
    }

    /// Makes the largest entry of every row and column zero. Returns the mean depth of the others.
    fn centre(&mut self) -> Option<f64> {
        scaling::largest(&self.z)?;
        let n = self.kept[1].len();
        let tops = &mut self.step[..n];
        tops.fill(f64::MIN);
        for row in self.z.chunks_mut(n) {
            let top = row.iter().fold(f64::MIN, |top, &z| if z > top { z } else { top });
            for (z, of_column) in row.iter_mut().zip(tops.iter_mut()) {
                *z -= top;
                *of_column = of_column.max(*z);
            }
        }
        self.z.chunks_mut(n).for_each(|row| vector::axpy(-1.0, tops, row));
        Some(-vector::sum(&self.z) / self.z.len() as f64)
    }

    /// Sets the support and each sum's excess over its inflated margin. Returns their relative size.
    fn measure(&mut self, inflation: f64) -> Result<f64> {
        let [m, n] = self.kept.each_ref().map(Vec::len);
        let Support { edges, diagonal, .. } = &mut self.support;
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
            .map(|(excess, margin)| (excess / (inflation * margin.max(NEGLIGIBLE))).powi(2));
        Ok((shares.sum::<f64>() / (m + n) as f64).sqrt())
    }

    fn find_step(&mut self, damping: f64, error: f64) -> Result<()> {
        let [residual, direction, product] = &mut self.work;
        // A small margin pulls weakly, and must not be held back the more.
        self.support
            .diagonal
            .iter_mut()
            .zip(&self.margins)
            .for_each(|(degree, margin)| *degree += damping * margin);
        self.support.wanted = error.sqrt().clamp(1e-4, 0.05) * vector::norm(&self.excess);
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

    /// A length at which the dual's slope along the step has nearly vanished, or 1 if it has not.
    fn line_search(&self, inflation: f64) -> Result<f64> {
        let (of_rows, of_columns) = self.step.split_at(self.kept[0].len());
        let first = vector::dot(&self.excess, &self.step);
        let [mut low, mut high] = [0.0, f64::INFINITY];
        let mut length = 1.0;
        for _ in 0..MOST_TRIALS {
            let [fall, curvature] = change_of_slope(&self.z, [of_rows, of_columns], length);
            let slope = first - fall;
            let rounding = 8.0 * EPS * inflation * vector::norm_l1(&self.step);
            if slope.abs() <= 0.3 * first + rounding {
                break;
            }
            *(if slope > 0.0 { &mut low } else { &mut high }) = length;
            let newton = length + slope / curvature;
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

/// Σ(max(Z, 0) − max(Z − length·D, 0))·D for D = uᵢ + vⱼ, and its derivative in the length.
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
