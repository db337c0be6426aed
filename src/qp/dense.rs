//! min ‖b − Ux‖² + 2cᵀx under dense rows, for unit columns U of any rank.
//!
//! With U = QR, a step is a projection in the coordinates u = R·dx. Each round takes one from the
//! true residuals, so later rounds remove the rounding of the first. Dependent columns get a small
//! shift, which draws toward the last x and so biases nothing.

use super::dual::{Dual, Rows};
use super::evidence::{CONSISTENT, Certificate, FEASIBLE, Test};
use super::working_set::Active;
use crate::linalg::{EPS, Panel, ThinQr, scaling, vector};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// How R is kept from being singular.
#[derive(Clone, Copy)]
pub struct Attempt {
    /// The least singular value with which the columns are taken as they are.
    least: f64,
    /// The one that they are given otherwise.
    shift: f64,
}

const SHIFT: f64 = 3e-7;
/// Each is for where rounding defeats the one before. A shift hides the light rows beside heavy ones,
/// so the first does without it wherever the columns are independent.
pub const ATTEMPTS: [Attempt; 3] = [
    Attempt { least: 1e-13, shift: SHIFT },
    Attempt { least: SHIFT, shift: SHIFT },
    Attempt { least: 1e-3, shift: 1e-3 },
];
const MOST_ROUNDS: usize = 60;
/// A step that changes Ux by less than this share of the problem's size gains nothing.
const SETTLED: f64 = 1e-11;
const PATIENT_ROUNDS: usize = 8;
/// A certificate must rule out all points up to this many times the size of the last.
const BEYOND: f64 = 100.0;
const TRACE: f64 = 1e-3;
/// What rows that the active ones imply may be off by, beyond rounding.
const LAST_LENIENCE: f64 = CONSISTENT / FEASIBLE;

/// The objective and the rows, factorised.
#[derive(Default)]
pub struct Prepared {
    qr: ThinQr,
    /// R⁻¹ by columns.
    inverse: Panel,
    /// The rows by columns, at unit norm, and the norms that they had.
    columns: Panel,
    norms: Vec<f64>,
    magnitudes: Panel,
    rows: Panel,
    /// The same for the rows times R⁻¹, with one over their norms.
    normals: Panel,
    transposed: Panel,
    inverse_lengths: Vec<f64>,
    roundings: Vec<f64>,
    /// Zero if the columns needed none.
    shift: f64,
    /// The least singular value, if they needed none.
    least: f64,
}

impl Prepared {
    /// Whether a stricter attempt would give the same factors.
    pub fn serves(&self, attempt: Attempt) -> bool {
        if self.shift == 0.0 { self.least >= attempt.least } else { self.shift == attempt.shift }
    }

    /// `column(j, out)` writes column j of U, of length `len`, into zeros; `row(i, out)` a row.
    pub fn load(
        &mut self,
        (len, n): (usize, usize),
        column: impl Fn(usize, &mut [f64]),
        count: usize,
        row: impl Fn(usize, &mut [f64]),
        Attempt { least, shift }: Attempt,
    ) -> Result<()> {
        self.shift = 0.0;
        if len < n || !self.factorise((len, n), &column, least)? {
            self.shift = shift;
            self.factorise((len, n), &column, least)?;
        }
        self.inverse.reshape(n, n)?;
        for j in 0..n {
            self.inverse[j].fill(0.0);
            self.inverse[j][j] = 1.0;
            self.qr.solve(&mut self.inverse[j]);
            interrupt::poll(n * n)?;
        }
        self.rows.reshape(n, count)?;
        self.normals.reshape(n, count)?;
        self.columns.reshape(count, n)?;
        self.magnitudes.reshape(count, n)?;
        self.transposed.reshape(count, n)?;
        memory::resize(&mut self.norms, count, 0.0)?;
        memory::resize(&mut self.inverse_lengths, count, 0.0)?;
        memory::resize(&mut self.roundings, count, 0.0)?;
        let reach = memory::collect(
            (0..n).map(|i| (i..n).map(|j| self.inverse[j][i].powi(2)).sum::<f64>()),
        )?;
        for i in 0..count {
            self.rows[i].fill(0.0);
            row(i, &mut self.rows[i]);
            self.norms[i] = Some(scaling::normalise(&mut self.rows[i]))
                .filter(|&norm| norm > 0.0)
                .unwrap_or(1.0);
            self.inverse.vectors().dots(|j| j, &self.rows[i], &mut self.normals[i][..n]);
            self.inverse_lengths[i] = Some(scaling::normalise(&mut self.normals[i]))
                .filter(|&norm| norm > 0.0)
                .map_or(1.0, f64::recip);
            let terms: f64 =
                self.rows[i].iter().zip(&reach).map(|(entry, reach)| entry * entry * reach).sum();
            self.roundings[i] = (terms.sqrt() * self.inverse_lengths[i]).max(1.0);
            for j in 0..n {
                self.columns[j][i] = self.rows[i][j];
                self.magnitudes[j][i] = self.rows[i][j].abs();
                self.transposed[j][i] = self.normals[i][j];
            }
            interrupt::poll(n * n)?;
        }
        Ok(())
    }

    /// Says whether R is far enough from singular.
    fn factorise(
        &mut self,
        (len, n): (usize, usize),
        column: &impl Fn(usize, &mut [f64]),
        least: f64,
    ) -> Result<bool> {
        let shift = self.shift;
        self.least = f64::INFINITY;
        self.qr.reset(if shift > 0.0 { len + n } else { len })?;
        for j in 0..n {
            let distance = self.qr.stage(|out| {
                out.fill(0.0);
                column(j, out);
                if shift > 0.0 {
                    out[len + j] = shift;
                }
            })?;
            if shift == 0.0 && distance < least {
                return Ok(false);
            }
            self.least = self.least.min(distance);
            self.qr.commit();
            interrupt::poll(4 * len * j)?;
        }
        if shift > 0.0 {
            return Ok(true);
        }
        self.least = self.least.min(self.qr.least_singular_value(&mut Vec::new()));
        Ok(self.least >= least)
    }
}

/// What a solve needs of the objective.
pub trait Misfit {
    /// Sets minus half the gradient at x, and returns the size of its terms.
    fn pull(&mut self, x: &[f64], pull: &mut [f64]) -> Result<f64>;
}

#[derive(Default)]
pub struct Solver {
    dual: Dual,
    /// The bounds of the unit rows, and what is left of them for a step.
    bounds: Vec<[f64; 2]>,
    room: Vec<[f64; 2]>,
    /// The value of each unit row, the size of its terms, its give and its multiplier.
    of_rows: Panel,
    /// The pull, and the step.
    of_columns: Panel,
    /// The median magnitude of the pull at zero.
    typical: f64,
    sorted: Vec<f64>,
}

impl Solver {
    /// Solves from x = 0, which is padded. Returns the status and the optimality.
    pub fn solve(
        &mut self,
        prepared: &Prepared,
        bounds: &[[f64; 2]],
        misfit: &mut impl Misfit,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<(Status, f64)> {
        let n = prepared.inverse.columns();
        self.dual.reset(n, bounds.len())?;
        self.of_rows.reshape(bounds.len(), 4)?;
        self.of_columns.reshape(n, 2)?;
        self.bounds.clear();
        memory::extend(
            &mut self.bounds,
            bounds.iter().zip(&prepared.norms).map(|(pair, norm)| pair.map(|bound| bound / norm)),
        )?;
        memory::resize(&mut self.room, bounds.len(), [0.0; 2])?;
        x.fill(0.0);
        let mut status = Status::Converged;
        let mut last_step = f64::INFINITY;
        let mut round = 0;
        loop {
            let (test, size) = self.measure(prepared, misfit, x, round == 0)?;
            let [pull, u] = self.of_columns.split();
            prepared.inverse.vectors().dots(|j| j, pull, &mut u[..n]);
            // A small gradient proves little where columns are nearly dependent, but a small step does.
            // In the end, what the rounding of a pull causes along a shifted direction will do.
            let magnified = 4.0 * EPS / prepared.shift.max(SHIFT);
            let least_step = if round > PATIENT_ROUNDS { magnified.max(SETTLED) } else { SETTLED };
            let is_settled = last_step <= least_step * size;
            let is_close =
                is_settled || (prepared.shift == 0.0 && vector::norm(u) <= SETTLED * size);
            if !status.converged()
                || (is_close
                    && test.passes(if is_settled && round > 3 { LAST_LENIENCE } else { 1.0 }))
            {
                return Ok((status, test.optimality()));
            }
            if round == MOST_ROUNDS {
                return Ok((Status::Stalled, test.optimality()));
            }
            round += 1;
            let rows = Rows {
                normals: &prepared.normals,
                transposed: &prepared.transposed,
                roundings: &prepared.roundings,
                bounds: &self.room,
                give: &self.of_rows[2],
            };
            status = self.dual.solve(rows, u, budget)?;
            last_step = scaling::norm(u);
            prepared.inverse.vectors().subtract(n, |j| (j, -u[j]), x);
            if status == Status::Infeasible {
                // Without a certificate it was rounding, and the test decides.
                status = if self.proves_empty(prepared, scaling::norm(x)) {
                    status
                } else {
                    Status::Converged
                };
                self.dual.set.active.pop();
            }
        }
    }

    /// Tests x, and sets the pull of the Lagrangian and the room for a step.
    fn measure(
        &mut self,
        prepared: &Prepared,
        misfit: &mut impl Misfit,
        x: &[f64],
        is_first: bool,
    ) -> Result<(Test, f64)> {
        let n = prepared.inverse.columns();
        let [values, terms, give, multipliers] = self.of_rows.split();
        let pull = &mut self.of_columns[0];
        let size = misfit.pull(x, pull)?;
        values.fill(0.0);
        // An entry that belongs at zero keeps a trace of the problem's size, which no spike may set.
        let trace = TRACE * size;
        if is_first {
            self.typical = f64::INFINITY;
            // The median matters only if it is small.
            if pull[..n].iter().filter(|pull| pull.abs() < trace).count() >= n / 2 {
                memory::copy(&pull[..n], &mut self.sorted)?;
                self.typical = scaling::quantile(&mut self.sorted, 0.5);
            }
        }
        let has_spike = 0.0 < self.typical && self.typical < TRACE * trace;
        terms.fill(if has_spike { self.typical.max(EPS * trace) } else { trace });
        if !is_first {
            prepared.columns.vectors().subtract(n, |j| (j, -x[j]), values);
            prepared.magnitudes.vectors().subtract(n, |j| (j, -x[j].abs()), terms);
        }
        multipliers.fill(0.0);
        let mut pull_terms = size;
        for (&Active { row, sign, .. }, multiplier) in
            self.dual.set.active.iter().zip(&self.dual.set.multipliers)
        {
            multipliers[row] = sign * multiplier * prepared.inverse_lengths[row];
            vector::axpy(-multipliers[row], &prepared.rows[row], pull);
            pull_terms += multipliers[row].abs();
        }
        let mut test = Test::default();
        pull.iter().for_each(|&pull| test.gradient(pull, pull_terms));
        for (i, &bounds) in self.bounds.iter().enumerate() {
            test.constraint(values[i], terms[i], bounds, multipliers[i]);
            let inverse = prepared.inverse_lengths[i];
            self.room[i] = bounds.map(|bound| (bound - values[i]) * inverse);
            give[i] = 0.25 * FEASIBLE * terms[i] * inverse;
        }
        Ok((test, size))
    }

    /// Checks the contradiction that the dual method met, on the rows themselves.
    fn proves_empty(&mut self, prepared: &Prepared, size: f64) -> bool {
        let sum = &mut self.of_columns[0];
        sum.fill(0.0);
        let mut certificate = Certificate::default();
        let mut weight = 0.0;
        let shares = self.dual.set.combination.iter().map(|share| -share).chain([1.0]);
        let noise = 16.0 * EPS * (1.0 + vector::norm_l1(&self.dual.set.combination));
        for (&Active { row, sign, .. }, share) in
            self.dual.set.active.iter().zip(shares).filter(|(_, share)| share.abs() > noise)
        {
            let multiplier = sign * share * prepared.inverse_lengths[row];
            vector::axpy(multiplier, &prepared.rows[row], sum);
            certificate.add(multiplier, self.bounds[row]);
            weight += multiplier.abs();
        }
        let left = vector::norm(sum);
        left <= 1e-8 * weight && certificate.holds(BEYOND * (left + EPS * weight) * size)
    }

    /// Each active row with the side that it is at, 0 or 1, and its multiplier for half the objective.
    pub fn active<'a>(
        &'a self,
        prepared: &'a Prepared,
    ) -> impl Iterator<Item = (usize, usize, f64)> {
        let each = |&Active { row, sign, .. }| {
            (row, usize::from(sign > 0.0), self.of_rows[3][row] / prepared.norms[row])
        };
        self.dual.set.active.iter().map(each)
    }

    /// The trace of the matrix that takes the first `len` entries of b to their fit on the active set.
    pub fn freedom(&self, prepared: &Prepared, len: usize) -> Result<f64> {
        let data = |j: usize| &prepared.qr.direction(j)[..len];
        let n = prepared.qr.rank();
        let mut freedom: f64 = (0..n).map(|j| vector::dot(data(j), data(j))).sum();
        let mut image = memory::zeros(len)?;
        for k in 0..self.dual.set.qr.rank() {
            image.fill(0.0);
            (0..n)
                .for_each(|j| vector::axpy(self.dual.set.qr.direction(k)[j], data(j), &mut image));
            freedom -= vector::dot(&image, &image);
        }
        Ok(freedom)
    }
}
