//! Takes right-hand sides of one dense matrix, a block at a time, to the methods and back.

use std::ops::Range;

use super::NnlsMethod;
use super::limits::{Given, Limits};
use super::lockstep::{self, Attempt};
use super::matrix::Matrix;
use super::methods::Methods;
use super::orthogonal;
use super::problem::Problem;
use super::request::{Output, Request};
use crate::batch::{Evidence, Split};
use crate::linalg::Panel;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::runtime::interrupt;
use crate::status::Budget;
use crate::{Result, Status};

/// Right-hand sides that share one pass over A.
const BLOCK: usize = 16;

/// One thread's workspace.
#[derive(Default)]
pub(super) struct Solver {
    b: Panel,
    b_norms: [f64; BLOCK],
    /// The power of two taken out of each b; `None` for one that is skipped.
    b_exponents: [Option<i32>; BLOCK],
    correlations: Panel,
    x: Panel,
    residual: Panel,
    attempts: [Attempt; BLOCK],
    given: Given,
    limits: Limits,
    methods: Methods,
    /// That of the last item's [`Quality`](super::problem::Quality).
    pub decisive: bool,
}

impl Solver {
    /// `matrix` includes the ridge of these items.
    pub fn solve(
        &mut self,
        matrix: &Matrix,
        request: &Request<'_>,
        items: Range<usize>,
        mut output: Output<'_>,
    ) -> Result<()> {
        let (m, n) = (matrix.columns.rows(), matrix.order());
        let limit = request.max_iter.unwrap_or_else(|| match request.method {
            NnlsMethod::Orthogonal => orthogonal::default_limit(m, n),
            _ => 100 + 30 * n,
        });
        // Under a tight limit the active-set method is better, as all its points are feasible.
        let together = request.method == NnlsMethod::Auto
            && request.b.is_batch()
            && request.bounds.is_none()
            && request.total != Some(0.0)
            && matrix.least_singular_value >= lockstep::LEAST_SINGULAR_VALUE
            && limit > 2 * lockstep::MOST_ROUNDS;
        // Very long right-hand sides go fewer at a time, to bound the memory.
        let block = ((1 << 20) / m.max(n).max(1)).clamp(1, BLOCK);
        self.given.reset(request);
        self.limits.load(&self.given, matrix.scaling(), n, 0)?;
        for start in items.clone().step_by(block) {
            let len = block.min(items.end - start);
            self.read(matrix, request, start..start + len)?;
            self.attempts[..len].fill((0, None));
            if together {
                self.attempt_together(matrix, request)?;
            }
            let mut output = output.split_front(len);
            for slot in 0..len {
                self.finish(matrix, request, (start + slot, slot), limit, &mut output)?;
            }
            interrupt::poll(len * m * n)?;
        }
        Ok(())
    }

    /// Sets b, Uᵀb and the start of each item.
    fn read(&mut self, matrix: &Matrix, request: &Request<'_>, items: Range<usize>) -> Result<()> {
        let (n, len, given_rows) = (matrix.order(), items.len(), request.b.columns());
        let rows = if matrix.has_columns { matrix.columns.rows() } else { n };
        self.b.reshape(rows, len)?;
        self.x.reshape(n, len)?;
        self.correlations.reshape(n, len)?;
        request.b.read_vectors(items.clone(), self.b.values_mut(), Panel::padded(rows));
        for (k, item) in items.enumerate() {
            let b = &mut self.b[k];
            if given_rows < rows {
                b[given_rows..].fill(0.0);
            }
            let size =
                if matrix.has_columns { scaling::moderate(b) } else { as_correlations(matrix, b) };
            if size.is_none() {
                request.b.skip_or_refuse(item, request.nan_policy)?;
            }
            if request.is_plain() {
                (self.b_norms[k], self.b_exponents[k]) =
                    size.map_or((0.0, None), |size| (size.norm, Some(size.exponent)));
            } else {
                let size = if request.read(item, &mut self.given)? { size } else { None };
                (self.b_norms[k], self.b_exponents[k]) = size.map_or((0.0, None), |size| {
                    let exponent = self.given.exponent(
                        matrix.scaling(),
                        n,
                        (size.norm > 0.0).then(|| size.exponent + exponent_of(size.norm)),
                    );
                    scaling::shift(b, size.exponent - exponent);
                    (times_power_of_two(size.norm, size.exponent - exponent), Some(exponent))
                });
            }
            match self.b_exponents[k] {
                None => b.fill(0.0),
                Some(exponent) => self.given.start.iter().enumerate().for_each(|(j, &start)| {
                    self.x[k][j] = matrix.scaling().to_unit(j, start, exponent)
                }),
            }
        }
        if !matrix.has_columns {
            self.correlations.copy_from(&self.b)?;
        } else if matrix.has_gram {
            matrix.columns.vectors().dots_with_all(&self.b, &mut self.correlations);
        }
        for k in 0..if matrix.has_gram { len } else { 0 } {
            self.correlations[k]
                .iter_mut()
                .zip(&matrix.inverse_norms)
                .for_each(|(dot, scale)| *dot *= scale);
        }
        Ok(())
    }

    fn attempt_together(&mut self, matrix: &Matrix, request: &Request<'_>) -> Result<()> {
        self.residual.reshape(self.b.rows(), 1)?;
        let totals = self.limits.total.and(request.total).map(|total| {
            let least = matrix.scaling().exponents.iter().copied().min().unwrap_or(0);
            self.b_exponents
                .map(|exponent| times_power_of_two(total, least - exponent.unwrap_or(0)))
        });
        let block = lockstep::Block {
            matrix,
            b: &self.b,
            b_norms: &self.b_norms,
            correlations: &self.correlations,
            totals: totals.as_ref().map(|totals| (&totals[..], &self.limits.weights[..])),
            warm: request.x0.is_some(),
        };
        lockstep::solve(
            &block,
            &mut self.x,
            &mut self.residual[0],
            &mut self.attempts[..self.b.columns()],
        );
        Ok(())
    }

    /// Solves an item unless that is done, and writes it out in the caller's units.
    #[inline]
    fn finish(
        &mut self,
        matrix: &Matrix,
        request: &Request<'_>,
        (item, slot): (usize, usize),
        limit: usize,
        output: &mut Output<'_>,
    ) -> Result<()> {
        let Some(b_exponent) = self.b_exponents[slot] else {
            output.skip(slot);
            return Ok(());
        };
        let (x, (used, certified)) = (&mut self.x[slot], self.attempts[slot]);
        let exotic = b_exponent != 0 || matrix.rescaled;
        if request.bounds.is_some() {
            request.read(item, &mut self.given)?;
        }
        if request.bounds.is_some()
            || (request.total.is_some()
                && (!certified.is_some_and(|quality| quality.decisive) || exotic))
        {
            self.limits.load(&self.given, matrix.scaling(), matrix.order(), b_exponent)?;
        }
        let problem = Problem {
            matrix,
            b: &self.b[slot],
            correlations: &self.correlations[slot],
            b_norm: self.b_norms[slot],
            limits: &self.limits,
            anchor: None,
            origin: None,
            terms: None,
        };
        let mut budget = Budget::outermost(limit).with_used(used);
        let (mut status, mut quality) = match certified {
            Some(quality) => (Status::Converged, quality),
            None => {
                if request.x0.is_none() || used > 0 {
                    x.fill(0.0);
                }
                self.methods.solve(problem, request.method, x, &mut budget)?
            }
        };
        self.decisive = quality.decisive;
        if status.converged() && !quality.decisive {
            quality = self.methods.sharpen(problem, x, quality, &mut budget)?;
        }
        let out = output.x.row(slot);
        for ((out, x), scale) in out.iter_mut().zip(x.iter()).zip(&matrix.inverse_norms) {
            *out = x * scale;
        }
        if exotic && !restore_exponents(matrix, b_exponent, out, x) {
            quality = self.methods.judge.measure(problem, x)?;
            status = quality.verdict(status);
        }
        self.given.restore_bounds(&self.limits, x, out);
        if matrix.has_columns && matrix.columns.rows() > request.b.columns() {
            quality.rnorm = self.methods.judge.residual_norm(problem, x, request.b.columns())?;
        }
        output.rnorm[slot] = times_power_of_two(quality.rnorm, b_exponent);
        output.evidence.record(
            slot,
            Evidence { status, iterations: budget.used, optimality: quality.optimality },
        );
        Ok(())
    }
}

/// Scales Aᵀb by powers of two so that Uᵀb is of moderate size. The largest entry of that stands in
/// for ‖b‖, which is no less.
fn as_correlations(matrix: &Matrix, values: &mut [f64]) -> Option<scaling::Magnitude> {
    let given = scaling::moderate(values)?.exponent;
    let common = matrix.exponents.iter().copied().min().unwrap_or(0);
    let mut largest: f64 = 0.0;
    for (j, value) in values.iter_mut().enumerate().take(matrix.order()) {
        *value = times_power_of_two(*value, common - matrix.exponents[j]);
        largest = largest.max((*value * matrix.inverse_norms[j]).abs());
    }
    let size = scaling::moderate(&mut [largest])?;
    scaling::shift(values, -size.exponent);
    Some(scaling::Magnitude { norm: size.norm, exponent: given - common + size.exponent })
}

/// Puts the powers of two back into `out`. If a coefficient then leaves the range of `f64`, `x`
/// becomes the point that is really returned, and the answer is false.
#[cold]
fn restore_exponents(matrix: &Matrix, b_exponent: i32, out: &mut [f64], x: &mut [f64]) -> bool {
    let mut exact = true;
    for (j, out) in out.iter_mut().enumerate() {
        let (scaled, exponent) = (*out, b_exponent - matrix.exponents[j]);
        *out = times_power_of_two(scaled, exponent).clamp(f64::MIN, f64::MAX);
        let kept = times_power_of_two(*out, -exponent);
        if kept != scaled {
            (x[j], exact) = (kept / matrix.inverse_norms[j], false);
        }
    }
    exact
}
