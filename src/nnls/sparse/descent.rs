//! A projected gradient step to choose a face, then a Newton step on it (Moré and Toraldo, 1991),
//! by conjugate gradients or a sparse factorisation. With factors, block pivoting is tried first.

use super::system::Products;
use crate::linalg::sparse_cholesky::SparseCholesky;
use crate::linalg::{EPS, scaling, vector};
use crate::nnls::certify::{EXACT_FIT, MOST_AMPLIFICATION};
use crate::nnls::limits::Limits;
use crate::nnls::problem::{EXCESS, NOISE, Quality, TOLERANCE};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// Entries up to which factorising at once is cheaper than finding out whether iterating would do.
const FEW_ENTRIES: usize = 50_000;
/// Iterations given to conjugate gradients before a larger matrix is factorised.
const TRIAL: usize = 200;
/// The most iterations given to them before a matrix with a long row is.
const LONGEST_TRIAL: usize = 5000;
/// The factor by which an entry of b must exceed the typical one to hide anything, and by which a
/// pull is then judged less strictly than by its own terms.
const SPIKE: f64 = 1e3;
/// The size of a row of unit columns whose square is lost in the normal equations.
const FAINT: f64 = 1e-6;
/// Exchanges allowed without a new least number of infeasible columns.
const CHANCES: usize = 8;
/// Rounds without a better optimality or a measurable decrease after which rounding is in charge.
const PATIENCE: usize = 12;

/// Minimise ‖Ux − b‖² + Σ dampingⱼxⱼ², where U is A with column j times `factors[j]`.
#[derive(Clone, Copy)]
pub(super) struct Task<'a> {
    pub a: Products<'a>,
    pub b: &'a [f64],
    pub factors: &'a [f64],
    pub damping: &'a [f64],
    pub live: &'a [f64],
    pub limits: &'a Limits,
}

pub(super) struct Found {
    pub status: Status,
    pub quality: Quality,
    /// Whether the residual is certainly the least, beyond passing the KKT test.
    pub proven: bool,
}

impl Task<'_> {
    /// image ← Uv. Returns the curvature ‖Uv‖² + Σ dampingⱼvⱼ².
    fn apply(&self, v: &[f64], scaled: &mut [f64], image: &mut [f64]) -> Result<f64> {
        scaled
            .iter_mut()
            .zip(v)
            .zip(self.factors)
            .for_each(|((scaled, v), factor)| *scaled = v * factor);
        self.a.apply(scaled, image)?;
        interrupt::poll(8 * (v.len() + image.len()))?;
        Ok(vector::dot(image, image)
            + v.iter().zip(self.damping).map(|(v, damping)| damping * v * v).sum::<f64>())
    }

    /// out ← Uᵀ·image + sign·damping·v.
    fn apply_transpose(&self, image: &[f64], sign: f64, v: &[f64], out: &mut [f64]) -> Result<()> {
        self.a.apply_transpose(image, out)?;
        (0..out.len())
            .for_each(|j| out[j] = out[j] * self.factors[j] + sign * self.damping[j] * v[j]);
        Ok(())
    }

    /// With a total, subtracts the multiple of the weights that leaves `v` orthogonal to them on the face.
    fn remove_multiplier(&self, free: &[bool], v: &mut [f64]) {
        let weights = &self.limits.weights;
        if self.limits.total.is_some() {
            let heaviest = (0..v.len())
                .filter(|&j| free[j])
                .fold(f64::MIN_POSITIVE, |most, j| weights[j].max(most));
            let (along, square) =
                (0..v.len()).filter(|&j| free[j]).fold((0.0, 0.0), |(along, square), j| {
                    (along + weights[j] / heaviest * v[j], square + (weights[j] / heaviest).powi(2))
                });
            vector::axpy(
                if square > 0.0 { -along / square / heaviest } else { 0.0 },
                &weights[..v.len()],
                v,
            );
        }
    }

    /// Projects the `movable` entries of x, by Michelot's method if there is a total. The others are zero then.
    fn project(&self, movable: &mut [bool], x: &mut [f64]) {
        let Some(total) = self.limits.total else {
            return x.iter_mut().enumerate().for_each(|(j, x)| *x = self.limits.clip(j, *x));
        };
        let (weights, n) = (&self.limits.weights, x.len());
        let unit = scaling::largest(weights).unwrap_or(1.0).recip();
        loop {
            let (sum, square) =
                (0..n).filter(|&j| movable[j]).fold((-total, 0.0), |(sum, square), j| {
                    (sum + weights[j] * x[j], square + (weights[j] * unit).powi(2))
                });
            let mut settled = true;
            for j in 0..n {
                x[j] =
                    if movable[j] { x[j] - sum * unit / square * (weights[j] * unit) } else { 0.0 };
                if x[j] < 0.0 {
                    (x[j], movable[j], settled) = (0.0, false, false);
                }
            }
            if settled {
                return;
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Descent {
    x: Vec<f64>,
    residual: Vec<f64>,
    pull: Vec<f64>,
    free: Vec<bool>,
    movable: Vec<bool>,
    step: Vec<f64>,
    image: Vec<f64>,
    work: [Vec<f64>; 4],
    factors: Option<SparseCholesky>,
    /// The face that `factors` holds.
    factorised: Vec<bool>,
    /// The size of each pull's terms, if b has a spike; otherwise empty.
    terms: Vec<f64>,
}

impl Descent {
    pub fn x(&self) -> &[f64] {
        &self.x
    }

    pub fn solve(
        &mut self,
        task: Task<'_>,
        start: impl Iterator<Item = f64>,
        tol: f64,
        budget: &mut Budget,
    ) -> Result<Found> {
        let (m, n) = task.a.shape();
        [&mut self.x, &mut self.pull, &mut self.step]
            .into_iter()
            .chain(&mut self.work)
            .try_for_each(|vector| memory::refill(vector, n, 0.0))?;
        [&mut self.residual, &mut self.image]
            .into_iter()
            .try_for_each(|vector| memory::refill(vector, m, 0.0))?;
        [&mut self.free, &mut self.movable]
            .into_iter()
            .try_for_each(|mask| memory::refill(mask, n, true))?;
        self.factorised.clear();
        memory::copy(task.b, &mut self.terms)?;
        let typical = scaling::quantile(&mut self.terms, 0.5);
        let largest = scaling::largest(task.b).unwrap_or(0.0).max(task.limits.forced / n as f64);
        let has_spike = typical > 0.0 && largest > SPIKE * typical;
        memory::refill(&mut self.terms, if has_spike { n } else { 0 }, 0.0)?;
        self.x.iter_mut().zip(start).for_each(|(x, start)| *x = start);
        let mut quality = self.make_feasible(task)?;
        // A start far worse than none would bury the answer in its rounding.
        if quality.rnorm > 1e4 * (scaling::norm(task.b) + task.limits.forced) {
            self.x.fill(0.0);
            quality = self.make_feasible(task)?;
        }
        // The test's denominator grows with n, so at full accuracy aim beyond it while that is cheap.
        let aim = if tol <= TOLERANCE { 0.01 * tol } else { tol };
        // There a projected search crawls along the null space, and pivoting does not.
        let wide_and_damped = m < n && task.damping.iter().all(|&damping| damping > 0.0);
        let cost = task.a.cost_of_factors();
        let cheap = cost <= 2 * TRIAL;
        let few = task.a.nnz().is_some_and(|entries| entries <= FEW_ENTRIES);
        let trial = match (cheap, few || wide_and_damped) {
            (true, true) => 0,
            (true, false) => TRIAL,
            (false, _) if task.a.nnz().is_none() => TRIAL,
            (false, _) => cost.min(LONGEST_TRIAL),
        };
        let mut pivots_first = wide_and_damped && trial > 0;
        let (mut direct, mut tried, mut most_steps, mut record, mut idle) =
            (false, false, 10, f64::INFINITY, 0);
        // Nearly dependent columns pass the KKT test early, so go on while the residual still falls.
        let (mut enough, mut falling) = (tol, false);
        let provable = task.a.is_small() && cheap;
        let watches_residual = tol <= TOLERANCE && !provable;
        let size = scaling::norm(task.b) + task.limits.forced;
        while (falling || (quality.optimality > enough && idle < PATIENCE))
            && task.limits.total != Some(0.0)
            && budget.spend()
        {
            let mut gain = 0.0;
            if std::mem::take(&mut pivots_first) {
                self.pivot(task, false, budget)?;
                falling = watches_residual;
            } else if !tried && budget.used > trial {
                (tried, direct) = (true, task.a.normal()?.is_some());
                if direct || (wide_and_damped && trial == 0) {
                    self.pivot(task, direct, budget)?;
                }
                falling = watches_residual;
            } else {
                gain = self.gradient_step(task)?;
                self.measure(task)?;
                if !(direct && self.factorised_step(task)?) {
                    self.conjugate_gradients(task, most_steps, budget)?;
                }
                self.movable.copy_from_slice(&self.free);
                let (fraction, more) = self.search(task, 1.0)?;
                (gain, most_steps) = (
                    gain + more,
                    if fraction == 1.0 {
                        (2 * most_steps).min(2000)
                    } else {
                        (most_steps / 2).max(10)
                    },
                );
                let damped = self.x.iter().zip(task.damping).map(|(x, damping)| damping * x * x);
                let misfit = quality.rnorm.hypot(damped.sum::<f64>().sqrt());
                let measurable = (0.1 * EXCESS * size).max(8.0 * EPS * scaling::norm(&self.x));
                falling = watches_residual && gain > measurable * misfit;
            }
            quality = self.measure(task)?;
            let progress = quality.optimality < 0.7 * record
                || (quality.optimality > tol && gain > 4.0 * EPS * quality.rnorm.powi(2));
            idle = if progress {
                0
            } else if quality.optimality <= tol {
                PATIENCE
            } else {
                idle + 1
            };
            (record, enough) = (record.min(quality.optimality), aim);
        }
        match task.limits.total {
            Some(0.0) => quality.optimality = 0.0,
            // Steps much longer than the total leave their rounding in the sum.
            Some(total) => {
                vector::scale(total / vector::dot(&self.x, &task.limits.weights), &mut self.x);
                quality = self.measure(task)?;
            }
            None => {}
        }
        let blind = tol <= TOLERANCE && self.has_unseen_rows(task, quality.rnorm, size)?;
        let status = if quality.optimality <= tol && !falling && !blind {
            Status::Converged
        } else if budget.used == budget.limit {
            Status::MaxIter
        } else {
            Status::Stalled
        };
        // Where a long row makes the proof dear, a residual that has stopped falling must do.
        let trusted = tol > TOLERANCE || (!cheap && !tried);
        let proven = status.converged() && (trusted || self.prove(task, quality)?);
        Ok(Found { status, quality, proven })
    }

    /// Whether heavy rows so dominate their columns that other rows, whose residual matters, hardly
    /// show in any pull. Only an orthogonal factorisation can fit those.
    fn has_unseen_rows(&mut self, task: Task<'_>, rnorm: f64, size: f64) -> Result<bool> {
        let Self { image, residual, work: [ones, ..], .. } = self;
        ones.fill(1.0);
        task.a.apply_magnitudes(false, ones, image)?;
        let heaviest = scaling::largest(image).unwrap_or(0.0);
        if heaviest * FAINT <= scaling::least_nonzero(image) {
            return Ok(false);
        }
        let typical = scaling::quantile(&mut memory::collect(image.iter().copied())?, 0.25);
        task.a.apply_magnitudes(false, task.factors, image)?;
        let faint = image
            .iter()
            .zip(residual.iter())
            .filter(|(weight, _)| 0.0 < **weight && **weight < FAINT);
        let unseen: f64 = faint.map(|(_, residual)| residual * residual).sum();
        Ok(heaviest * FAINT > typical && unseen > EXCESS * size * rnorm)
    }

    fn make_feasible(&mut self, task: Task<'_>) -> Result<Quality> {
        if !task.limits.make_feasible(&mut self.x) {
            self.movable.fill(true);
            task.project(&mut self.movable, &mut self.x);
        }
        self.measure(task)
    }

    fn scale(&self, task: Task<'_>) -> f64 {
        scaling::norm(task.b)
            + self.x.iter().zip(task.live).map(|(x, live)| x.abs() * live).sum::<f64>()
    }

    /// Sets the residual and the pull at x, with the multiplier of a total taken on the present face.
    fn refresh(&mut self, task: Task<'_>) -> Result<()> {
        task.apply(&self.x, &mut self.work[0], &mut self.residual)?;
        self.residual.iter_mut().zip(task.b).for_each(|(residual, b)| *residual = b - *residual);
        task.apply_transpose(&self.residual, -1.0, &self.x, &mut self.pull)?;
        task.remove_multiplier(&self.free, &mut self.pull);
        Ok(())
    }

    /// Makes the face that of the feasible x, and judges x.
    fn measure(&mut self, task: Task<'_>) -> Result<Quality> {
        (0..self.x.len()).for_each(|j| self.free[j] = task.limits.is_inside(j, self.x[j]));
        self.refresh(task)?;
        let scale = self.scale(task);
        let typical = self.size_terms(task)?;
        let mut optimality: f64 = 0.0;
        for j in 0..self.x.len() {
            let mut scale = scale;
            if let Some(&terms) = self.terms.get(j) {
                scale = scale.min(SPIKE * (terms + typical));
                // The rounding of a spike would drown the steps of all other columns.
                if self.pull[j].abs() <= NOISE * terms && task.limits.total.is_none() {
                    self.pull[j] = 0.0;
                }
            }
            let violation = task.limits.violation(j, self.x[j], self.pull[j]);
            if violation.is_nan() || violation > optimality * scale {
                optimality = violation / scale;
            }
        }
        Ok(Quality { rnorm: vector::norm(&self.residual), optimality, decisive: false })
    }

    /// Sets |U|ᵀ(|b| + |U||x|) if b has a spike, and returns its typical entry.
    fn size_terms(&mut self, task: Task<'_>) -> Result<f64> {
        if self.terms.is_empty() {
            return Ok(0.0);
        }
        let Self { x, image, terms, free, work: [scaled, ..], .. } = self;
        (0..x.len()).for_each(|j| scaled[j] = x[j].abs() * task.factors[j]);
        task.a.apply_magnitudes(false, scaled, image)?;
        vector::add_magnitudes(1.0, task.b, image);
        task.a.apply_magnitudes(true, image, terms)?;
        (0..x.len())
            .for_each(|j| terms[j] = terms[j] * task.factors[j] + task.damping[j] * x[j].abs());
        if task.limits.total.is_some() {
            // The multiplier carries the rounding of the free columns to all.
            let weights = &task.limits.weights;
            let shared = (0..x.len()).filter(|&j| free[j]).map(|j| terms[j] / weights[j]);
            vector::axpy(shared.fold(0.0, f64::max), &weights[..x.len()], terms);
        }
        memory::copy(terms, scaled)?;
        let typical = scaling::quantile(scaled, 0.5);
        memory::resize(scaled, x.len(), 0.0).map(|()| typical)
    }

    /// Returns the decrease.
    fn gradient_step(&mut self, task: Task<'_>) -> Result<f64> {
        for j in 0..self.x.len() {
            self.movable[j] =
                task.limits.violation(j, self.x[j], self.pull[j]) > 0.0 || self.free[j];
            self.step[j] = if self.movable[j] { self.pull[j] } else { 0.0 };
        }
        let length = vector::dot(&self.step, &self.step);
        if length == 0.0 {
            return Ok(0.0);
        }
        let curvature = task.apply(&self.step, &mut self.work[0], &mut self.image)?;
        Ok(self.search(task, length / curvature.max(1e-8 * length))?.1)
    }

    /// Moves to the projection of x + fraction·step for a fraction that lowers the misfit enough.
    /// Returns that fraction and the decrease.
    fn search(&mut self, task: Task<'_>, mut fraction: f64) -> Result<(f64, f64)> {
        let ([scaled, trial, moved, _], mut movable) = (&mut self.work, Vec::new());
        for _ in 0..40 {
            trial.copy_from_slice(&self.x);
            vector::axpy(fraction, &self.step, trial);
            if task.limits.total.is_some() {
                movable.clone_from(&self.movable);
            }
            task.project(&mut movable, trial);
            if scaling::largest(trial).is_none() {
                break;
            }
            (0..trial.len()).for_each(|j| moved[j] = trial[j] - self.x[j]);
            let (slope, curvature) =
                (vector::dot(&self.pull, moved), task.apply(moved, scaled, &mut self.image)?);
            if !(curvature > 0.0 || slope > 0.0) {
                break;
            }
            if slope > 0.0 && slope - 0.5 * curvature >= 0.01 * slope {
                std::mem::swap(&mut self.x, trial);
                return Ok((fraction, slope - 0.5 * curvature));
            }
            fraction *= (slope / curvature).clamp(0.1, 0.5);
        }
        Ok((0.0, 0.0))
    }

    fn conjugate_gradients(
        &mut self,
        task: Task<'_>,
        most_steps: usize,
        budget: &mut Budget,
    ) -> Result<()> {
        let Self { free, step, image, pull, work: [scaled, remaining, direction, product], .. } =
            self;
        let on_face = |v: &mut [f64]| {
            task.remove_multiplier(free, v);
            v.iter_mut().zip(free.iter()).filter(|(_, free)| !**free).for_each(|(v, _)| *v = 0.0);
        };
        step.fill(0.0);
        remaining.copy_from_slice(pull);
        on_face(remaining);
        direction.copy_from_slice(remaining);
        let mut square = vector::dot(remaining, remaining);
        let wanted = square * if most_steps < 80 { 1e-6 } else { 1e-12 };
        for _ in 0..most_steps {
            if square <= wanted || !budget.spend() {
                break;
            }
            let curvature = task.apply(direction, scaled, image)?;
            if curvature <= 1e-28 * vector::dot(direction, direction) {
                break;
            }
            task.apply_transpose(image, 1.0, direction, product)?;
            vector::axpy(square / curvature, direction, step);
            vector::axpy(-square / curvature, product, remaining);
            on_face(remaining);
            let last = std::mem::replace(&mut square, vector::dot(remaining, remaining));
            vector::scale(square / last, direction);
            vector::axpy(1.0, remaining, direction);
        }
        Ok(())
    }

    /// Sets the step to the face's minimiser, which also restores a total. False if that failed.
    fn factorised_step(&mut self, task: Task<'_>) -> Result<bool> {
        let Some(normal) = task.a.normal()? else { return Ok(false) };
        let factors = self.factors.get_or_insert_with(|| normal.analysis.fresh());
        if self.factorised != self.free {
            self.factorised.clear();
            if !normal.factorise(
                factors,
                &self.free,
                |j| task.a.norms()[j] * task.factors[j],
                task.damping,
            )? {
                return Ok(false);
            }
            self.factorised.clone_from(&self.free);
        }
        let solve = |given: &[f64], out: &mut [f64]| {
            (0..out.len()).for_each(|j| out[j] = if self.free[j] { given[j] } else { 0.0 });
            factors.solve(out)
        };
        solve(&self.pull, &mut self.step)?;
        if let Some(total) = task.limits.total {
            let (weights, along) = (&task.limits.weights, &mut self.work[1]);
            solve(weights, along)?;
            let missing = total - vector::dot(&self.x, weights) - vector::dot(&self.step, weights);
            vector::axpy(missing / vector::dot(along, weights), along, &mut self.step);
        }
        Ok(scaling::largest(&self.step).is_some())
    }

    /// Block principal pivoting, whose points are not feasible until the last. If it does not get
    /// there, x stays as it was.
    fn pivot(&mut self, task: Task<'_>, direct: bool, budget: &mut Budget) -> Result<()> {
        let start = memory::collect(self.x.iter().copied())?;
        let (mut fewest, mut chances) = (usize::MAX, CHANCES);
        for round in 0.. {
            let (noise, mut infeasible) = (2.0 * NOISE * self.scale(task), 0);
            for j in 0..self.x.len() {
                let clipped = task.limits.clip(j, self.x[j]);
                if if self.free[j] {
                    (clipped - self.x[j]).abs() > noise
                } else {
                    task.limits.violation(j, self.x[j], self.pull[j]) > noise
                } {
                    (self.free[j], self.x[j], infeasible) =
                        (!self.free[j], clipped, infeasible + 1);
                }
            }
            if infeasible == 0 && round > 0 && task.limits.make_feasible(&mut self.x) {
                return Ok(());
            }
            (fewest, chances) = if infeasible < fewest && round > 0 {
                (infeasible, CHANCES)
            } else {
                (fewest, chances - 1)
            };
            if let Some(total) = task.limits.total {
                self.restore_total(total, &task.limits.weights);
            }
            self.refresh(task)?;
            if chances == 0 || (round > 0 && !budget.spend()) {
                break;
            }
            if !(direct && self.factorised_step(task)?) {
                self.conjugate_gradients(task, 500, budget)?;
            }
            vector::axpy(1.0, &self.step, &mut self.x);
            self.refresh(task)?;
        }
        self.x = start;
        Ok(())
    }

    /// Spreads what clipping took from the total over the face.
    fn restore_total(&mut self, total: f64, weights: &[f64]) {
        let free = || (0..self.free.len()).filter(|&j| self.free[j]);
        let each =
            (total - vector::dot(&self.x, weights)) / free().map(|j| weights[j]).sum::<f64>();
        free().for_each(|j| self.x[j] += each);
    }

    /// The first two arguments of [`crate::nnls::certify`], for the x that was last measured.
    fn prove(&mut self, task: Task<'_>, quality: Quality) -> Result<bool> {
        let size = scaling::norm(task.b) + task.limits.forced;
        if quality.rnorm <= EXACT_FIT * size && task.damping.iter().all(|&damping| damping == 0.0) {
            return Ok(true);
        }
        self.refresh(task)?;
        if !task.a.is_small() || !self.factorised_step(task)? {
            return Ok(false);
        }
        let change = vector::dot(&self.step, &self.pull).abs().sqrt();
        let margin = change + 2.0 * NOISE * self.scale(task);
        let pushes_away = |j: usize| {
            self.free[j]
                || task.live[j] == 0.0
                || task.limits.violation(j, self.x[j], self.pull[j]) < -margin
        };
        // A column that meets no other of the face, nor b, has a pull of exactly zero and nothing to gain.
        let idle = |j: usize| self.pull[j] == 0.0;
        Ok(change <= EXCESS * size
            && vector::norm(&self.step) <= 0.3 * MOST_AMPLIFICATION * change
            && (0..self.x.len()).all(|j| pushes_away(j) || idle(j)))
    }
}
