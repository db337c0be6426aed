//! Takes right-hand sides of one matrix, a block at a time, through the methods.

use std::ops::Range;

use super::active_set;
use super::certify::Certifier;
use super::gram_face::GramWorkspace;
use super::lockstep::{self, Attempt};
use super::matrix::Matrix;
use super::orthogonal::{self, Orthogonal};
use super::pivoting::Pivoting;
use super::problem::{Judge, Problem, Quality};
use super::qr_face::QrWorkspace;
use super::{NnlsMethod, NnlsOptions};
use crate::batch::{Entries, Evidence, Items, Rows, Split, split_by_fields};
use crate::linalg::Panel;
use crate::linalg::scaling::{self, times_power_of_two};
use crate::runtime::interrupt;
use crate::status::Budget;
use crate::{Result, Status};

/// Right-hand sides that share one pass over A.
const BLOCK: usize = 16;
/// The support beyond which exchanging columns in blocks beats adding them one by one.
const LARGE_SUPPORT: usize = 32;

pub(super) struct Output<'a> {
    pub x: Rows<'a>,
    pub rnorm: &'a mut [f64],
    pub evidence: Entries<'a>,
}

impl Output<'_> {
    pub fn skip(&mut self, item: usize) {
        self.x.row(item).fill(f64::NAN);
        self.rnorm[item] = f64::NAN;
        self.evidence.record(item, Evidence::SKIPPED);
    }
}

split_by_fields!(Output: x, rnorm, evidence);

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
    methods: Methods,
}

impl Solver {
    pub fn solve(
        &mut self,
        matrix: &Matrix,
        b: &Items<'_>,
        items: Range<usize>,
        options: &NnlsOptions,
        mut output: Output<'_>,
    ) -> Result<()> {
        let (m, n) = matrix.shape();
        let limit = options.max_iter.unwrap_or_else(|| match options.method {
            NnlsMethod::Orthogonal => orthogonal::default_limit(m, n),
            _ => 100 + 30 * n,
        });
        // Under a tight limit the active-set method is better, as all its points are feasible.
        let together = options.method == NnlsMethod::Auto
            && b.is_batch()
            && matrix.least_singular_value >= lockstep::LEAST_SINGULAR_VALUE
            && limit > 2 * lockstep::MOST_ROUNDS;
        // Very long right-hand sides go fewer at a time, to bound the memory.
        let block = ((1 << 20) / m.max(n).max(1)).clamp(1, BLOCK);
        for start in items.clone().step_by(block) {
            let len = block.min(items.end - start);
            self.read(matrix, b, start..start + len, options)?;
            self.attempts[..len].fill((0, None));
            if together {
                self.attempt_together(matrix)?;
            }
            let mut output = output.split_front(len);
            for item in 0..len {
                self.finish(matrix, item, options.method, limit, &mut output)?;
            }
            interrupt::poll(len * m * n)?;
        }
        Ok(())
    }

    fn read(
        &mut self,
        matrix: &Matrix,
        b: &Items<'_>,
        items: Range<usize>,
        options: &NnlsOptions,
    ) -> Result<()> {
        let ((m, n), len) = (matrix.shape(), items.len());
        self.b.reshape(m, len)?;
        self.x.reshape(n, len)?;
        self.correlations.reshape(n, len)?;
        b.read_vectors(items.clone(), self.b.values_mut(), Panel::padded(m));
        for (k, item) in items.enumerate() {
            let size = scaling::moderate(&mut self.b[k]);
            if size.is_none() {
                b.excuse(item, options.nan_policy)?;
                self.b[k].fill(0.0);
            }
            self.b_norms[k] = size.map_or(0.0, |size| size.norm);
            self.b_exponents[k] = size.map(|size| size.exponent);
        }
        if matrix.has_gram {
            matrix.columns.vectors().dots_with_all(&self.b, &mut self.correlations);
            for k in 0..len {
                self.correlations[k]
                    .iter_mut()
                    .zip(&matrix.inverse_norms)
                    .for_each(|(dot, scale)| *dot *= scale);
            }
        }
        Ok(())
    }

    fn attempt_together(&mut self, matrix: &Matrix) -> Result<()> {
        self.residual.reshape(self.b.len(), 1)?;
        let block = lockstep::Block {
            matrix,
            b: &self.b,
            b_norms: &self.b_norms,
            correlations: &self.correlations,
        };
        lockstep::solve(
            &block,
            &mut self.x,
            &mut self.residual[0],
            &mut self.attempts[..self.b.count()],
        );
        Ok(())
    }

    /// Solves an item unless that is done, and writes it out in the caller's units.
    #[inline]
    fn finish(
        &mut self,
        matrix: &Matrix,
        item: usize,
        method: NnlsMethod,
        limit: usize,
        output: &mut Output<'_>,
    ) -> Result<()> {
        let Some(b_exponent) = self.b_exponents[item] else {
            output.skip(item);
            return Ok(());
        };
        let problem = Problem { matrix, b: &self.b[item], b_norm: self.b_norms[item] };
        let (x, (used, certified)) = (&mut self.x[item], self.attempts[item]);
        let mut budget = Budget { used, limit };
        let (mut status, mut quality) = match certified {
            Some(quality) => (Status::Converged, quality),
            None => {
                self.methods.solve(problem, &self.correlations[item], method, x, &mut budget)?
            }
        };
        let out = output.x.row(item);
        for ((out, x), scale) in out.iter_mut().zip(x.iter()).zip(&matrix.inverse_norms) {
            *out = x * scale;
        }
        if (b_exponent != 0 || matrix.rescaled) && !restore_exponents(matrix, b_exponent, out, x) {
            quality = self.methods.judge.measure(problem, x)?;
            status = quality.verdict(status);
        }
        output.rnorm[item] = times_power_of_two(quality.rnorm, b_exponent);
        output.evidence.record(
            item,
            Evidence { status, iterations: budget.used, optimality: quality.optimality },
        );
        Ok(())
    }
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

#[derive(Default)]
struct Methods {
    gram: GramWorkspace,
    pivoting: Pivoting,
    certifier: Certifier,
    qr: QrWorkspace,
    orthogonal: Orthogonal,
    judge: Judge,
    step: Vec<f64>,
    trial: Vec<f64>,
}

impl Methods {
    #[inline(never)]
    fn solve(
        &mut self,
        problem: Problem<'_>,
        correlations: &[f64],
        method: NnlsMethod,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        x.fill(0.0);
        let certified = match method {
            NnlsMethod::Auto if problem.matrix.has_gram => {
                self.adaptive(problem, correlations, x, budget)?
            }
            NnlsMethod::Pivoting if problem.matrix.has_gram => {
                let single_exchanges = 5 * problem.matrix.shape().1;
                self.pivot(problem, correlations, x, budget, single_exchanges)?
            }
            _ => None,
        };
        if let Some(quality) = certified {
            return Ok((Status::Converged, quality));
        }
        let claimed = match method {
            NnlsMethod::Orthogonal => self.orthogonal.solve(problem, &mut self.qr, x, budget)?,
            _ => self.qr.solve(problem, x, &mut self.step, budget)?,
        };
        let quality = self.judge.measure(problem, x)?;
        Ok((quality.verdict(claimed), quality))
    }

    /// The active-set method while the support is small, and pivoting once it proves large.
    fn adaptive(
        &mut self,
        problem: Problem<'_>,
        correlations: &[f64],
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Option<Quality>> {
        let mut face = self.gram.start(problem, correlations)?;
        let mut status = active_set::run(&mut face, x, &mut self.step, budget, LARGE_SUPPORT)?;
        if status == Status::Stalled {
            self.trial.clear();
            self.trial.extend_from_slice(x);
            if self.pivoting.run(problem, correlations, &mut self.trial, budget, 0)?.converged() {
                x.copy_from_slice(&self.trial);
                return self.certifier.certify(problem, correlations, &self.pivoting, x);
            }
            status = active_set::run(&mut face, x, &mut self.step, budget, usize::MAX)?;
        }
        if status.converged() {
            self.certifier.certify(problem, correlations, &face, x)
        } else {
            Ok(None)
        }
    }

    fn pivot(
        &mut self,
        problem: Problem<'_>,
        correlations: &[f64],
        x: &mut [f64],
        budget: &mut Budget,
        single_exchanges: usize,
    ) -> Result<Option<Quality>> {
        let status = self.pivoting.run(problem, correlations, x, budget, single_exchanges)?;
        if status.converged() {
            self.certifier.certify(problem, correlations, &self.pivoting, x)
        } else {
            Ok(None)
        }
    }
}
