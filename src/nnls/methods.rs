//! Takes one right-hand side through the methods: fast ones first, and a stable one if they fail.

use super::NnlsMethod;
use super::active_set::{self, Ending};
use super::certify::Certifier;
use super::gram_face::{GramWorkspace, Resolution};
use super::limits::Anchor;
use super::matrix::GRAM_SHIFT;
use super::orthogonal::Orthogonal;
use super::pivoting::Pivoting;
use super::problem::{Judge, Problem, Quality};
use super::qr_face::QrWorkspace;
use super::sharpen::Sharpener;
use crate::linalg::vector;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The support beyond which exchanging columns in blocks beats adding them one by one.
const LARGE_SUPPORT: usize = 32;

#[derive(Default)]
pub(super) struct Methods {
    pub judge: Judge,
    gram: GramWorkspace,
    pivoting: Pivoting,
    certifier: Certifier,
    qr: QrWorkspace,
    orthogonal: Orthogonal,
    sharpener: Sharpener,
    anchor: Anchor,
    step: Vec<f64>,
    trial: Vec<f64>,
}

impl Methods {
    /// Solves from the start `x`, which need not be feasible.
    #[inline(never)]
    pub fn solve(
        &mut self,
        problem: Problem<'_>,
        method: NnlsMethod,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        self.make_feasible(problem, x)?;
        // A start far worse than none would bury the answer in its rounding.
        if vector::norm_l1(x) > 1e4 * problem.size() {
            let close = problem.matrix.has_columns
                && self.judge.residual_norm(problem, x, problem.b.len())? <= 10.0 * problem.size();
            if !close {
                x.fill(0.0);
                self.make_feasible(problem, x)?;
            }
        }
        if problem.limits.total == Some(0.0) {
            return Ok((
                Status::Converged,
                Quality { optimality: 0.0, ..self.judge.measure(problem, x)? },
            ));
        }
        let certified = match method {
            NnlsMethod::Auto if problem.matrix.has_gram => self.adaptive(problem, x, budget)?,
            NnlsMethod::Pivoting if problem.matrix.has_gram => {
                self.pivot(problem, x, budget, 5 * problem.matrix.order())?
            }
            _ => None,
        };
        if let Some(quality) = certified {
            return Ok((Status::Converged, quality));
        }
        self.make_feasible(problem, x)?;
        let claimed = match method {
            NnlsMethod::Orthogonal => self.orthogonal.solve(problem, &mut self.qr, x, budget)?,
            _ if problem.matrix.has_columns => {
                self.qr.solve(problem, &mut self.anchor, x, &mut self.step, budget)?
            }
            _ => self.on_singular_gram(problem, x, budget)?,
        };
        self.make_feasible(problem, x)?;
        let quality = self.judge.measure(problem, x)?;
        Ok((quality.verdict(claimed), quality))
    }

    /// Takes a second look at a converged `x` that was not decisive, and returns its quality.
    #[inline(never)]
    pub fn sharpen(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        quality: Quality,
        budget: &mut Budget,
    ) -> Result<Quality> {
        if problem.size() == 0.0 || problem.limits.total == Some(0.0) {
            return Ok(quality);
        }
        memory::copy(x, &mut self.trial)?;
        let changed = if problem.matrix.has_columns {
            self.sharpener.by_columns(problem, &mut self.qr, x, budget)?
        } else {
            problem.matrix.has_given
                && self.sharpener.by_gram(problem, &mut self.gram, x, budget)?
        };
        if changed {
            let sharper = self.judge.measure(problem, x)?;
            if sharper.passes() {
                return Ok(sharper);
            }
            x.copy_from_slice(&self.trial);
        }
        Ok(quality)
    }

    /// A start with nothing to scale to the total becomes the best vertex.
    fn make_feasible(&mut self, problem: Problem<'_>, x: &mut [f64]) -> Result<()> {
        let (n, limits) = (problem.matrix.order(), problem.limits);
        if let (false, Some(total)) = (limits.make_feasible(&mut x[..n]), limits.total) {
            problem.correlations.clone_into(&mut self.trial);
            if !problem.matrix.has_gram {
                problem.pull(problem.b, &mut self.trial)?;
            }
            let misfit = |j: usize| {
                total / limits.weights[j]
                    * (total / limits.weights[j] * problem.matrix.live[j] - 2.0 * self.trial[j])
            };
            (0..n)
                .min_by(|&i, &j| misfit(i).total_cmp(&misfit(j)))
                .inspect(|&j| x[j] = total / limits.weights[j]);
        }
        Ok(())
    }

    /// The active-set method while the support is small, and pivoting once it proves large.
    fn adaptive(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Option<Quality>> {
        if problem.inside(x).nth(LARGE_SUPPORT).is_none() {
            let (status, certified) = self.on_gram(problem, x, budget, LARGE_SUPPORT, 0.0)?;
            if status != Status::Stalled {
                return Ok(certified);
            }
        }
        let mut trial = std::mem::take(&mut self.trial);
        x.clone_into(&mut trial);
        let anchored = problem.anchored(&mut self.anchor, x)?;
        let converged = self.pivoting.run(anchored, &mut trial, budget, 0)?.converged();
        if converged {
            x.copy_from_slice(&trial);
        }
        self.trial = trial;
        if converged {
            self.certifier.certify(anchored, &self.pivoting, x)
        } else {
            Ok(self.on_gram(problem, x, budget, usize::MAX, 0.0)?.1)
        }
    }

    fn pivot(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
        single_exchanges: usize,
    ) -> Result<Option<Quality>> {
        let problem = problem.anchored(&mut self.anchor, x)?;
        let status = self.pivoting.run(problem, x, budget, single_exchanges)?;
        if status.converged() {
            self.certifier.certify(problem, &self.pivoting, x)
        } else {
            Ok(None)
        }
    }

    /// The active-set method on the Gram matrix plus `shift`, and the quality if that is certified.
    fn on_gram(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
        largest_support: usize,
        shift: f64,
    ) -> Result<(Status, Option<Quality>)> {
        loop {
            let problem = problem.anchored(&mut self.anchor, x)?;
            let mut face = self.gram.start(problem, x, Resolution::with_shift(problem, shift))?;
            if let Ending::Done(status) =
                active_set::run(&mut face, problem, x, &mut self.step, budget, largest_support)?
            {
                return Ok((
                    status,
                    if status.converged() {
                        self.certifier.certify(problem, &face, x)?
                    } else {
                        None
                    },
                ));
            }
        }
    }

    /// Without columns there is no QR factorisation, but a shift makes every face definite.
    fn on_singular_gram(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Status> {
        let status = self.on_gram(problem, x, budget, usize::MAX, GRAM_SHIFT)?.0;
        // Coefficients that only the shift holds back mean that the problem has no minimum.
        let unbounded = vector::norm_l1(x) * GRAM_SHIFT > 1e-3 * problem.size();
        Ok(match status {
            Status::MaxIter => status,
            _ if unbounded => Status::Stalled,
            _ => Status::Converged,
        })
    }
}
