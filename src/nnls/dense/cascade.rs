//! Takes one problem through the methods: fast ones first, and a stable one if they fail.

use super::anchor::Anchor;
use super::certify::Certifier;
use super::cholesky_face::CholeskyFace;
use super::gram_face::{self, GramStorage, Reach, Resolution};
use super::orthogonal::Orthogonal;
use super::problem::{Judge, Problem};
use super::qr_face::QrStorage;
use super::sharpen::Sharpener;
use crate::linalg::vector;
use crate::nnls::NnlsMethod;
use crate::nnls::constraints::Total;
use crate::nnls::kkt::{self, Quality};
use crate::nnls::matrix::GRAM_SHIFT;
use crate::nnls::plan::LARGE_SUPPORT;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// Steps of Murty's rule, for each column, where pivoting was asked for by name.
const SINGLE_EXCHANGES: usize = 5;
/// A shift that holds back this share of the pulls means that the problem has no minimum.
const UNBOUNDED: f64 = 1e-3;

/// A fit without a certificate.
pub(super) struct Trial {
    pub rnorm: f64,
    /// NaN unless it was asked for.
    pub freedom: f64,
}

#[derive(Default)]
pub(super) struct Cascade {
    pub judge: Judge,
    gram: GramStorage,
    cholesky: CholeskyFace,
    certifier: Certifier,
    qr: QrStorage,
    orthogonal: Orthogonal,
    sharpener: Sharpener,
    anchor: Anchor,
    step: Vec<f64>,
    trial: Vec<f64>,
}

impl Cascade {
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
        if kkt::is_far_off(vector::norm_l1(x), problem.size(), || self.judge.rnorm(problem, x))? {
            x.fill(0.0);
            self.make_feasible(problem, x)?;
        }
        if problem.constraints.leave_only_zero() {
            return Ok((
                Status::Converged,
                Quality { optimality: 0.0, ..self.judge.measure(problem, x)? },
            ));
        }
        let certified = match method {
            _ if !problem.objective.matrix.has_gram => None,
            NnlsMethod::Auto => self.adaptive(problem, x, budget)?,
            NnlsMethod::Pivoting => self.pivot(problem, x, budget)?,
            _ => None,
        };
        let (status, quality) = match certified {
            Some(quality) => (Status::Converged, quality),
            None => self.stable(problem, method, x, budget)?,
        };
        if status.converged() && !quality.decisive && problem.size() > 0.0 {
            return Ok((status, self.sharpen(problem, x, quality, budget)?));
        }
        Ok((status, quality))
    }

    /// The active-set method on the Gram matrix alone. `None` if it did not converge.
    pub fn try_on_gram(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
        is_scored: bool,
    ) -> Result<Option<Trial>> {
        self.make_feasible(problem, x)?;
        let reach =
            Reach { resolution: Resolution::with_shift(problem, 0.0), largest_support: usize::MAX };
        let storage = (&mut self.gram, &mut self.anchor, &mut self.step);
        let (_, freedom) =
            gram_face::on_gram(problem, storage, x, (budget, reach), |_, face, _| {
                if is_scored { face.freedom() } else { Ok(f64::NAN) }
            })?;
        freedom
            .map(|freedom| Ok(Trial { rnorm: self.judge.rnorm(problem, x)?, freedom }))
            .transpose()
    }

    /// The degrees of freedom of the face of `x`.
    pub fn freedom(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        memory::copy(x, &mut self.trial)?;
        let problem = problem.anchored(&mut self.anchor, x)?;
        self.gram.start(problem, &mut self.trial, Resolution::with_shift(problem, 0.0))?.freedom()
    }

    /// Where the bounds do not allow the total, leaves the point that comes nearest to it.
    #[cold]
    pub fn give_up(&mut self, problem: Problem<'_>, x: &mut [f64]) -> Result<(Status, Quality)> {
        problem.constraints.make_feasible(&mut x[..problem.order()]);
        let rnorm = self.judge.rnorm(problem, x)?;
        Ok((Status::Infeasible, Quality { rnorm, optimality: f64::INFINITY, decisive: false }))
    }

    /// A start with nothing to scale to the total becomes the best vertex.
    fn make_feasible(&mut self, problem: Problem<'_>, x: &mut [f64]) -> Result<()> {
        let objective = problem.objective;
        let feasible = problem.constraints.make_feasible(&mut x[..problem.order()]);
        let Some(Total { value, weights }) = problem.constraints.total().filter(|_| !feasible)
        else {
            return Ok(());
        };
        memory::copy(problem.correlations, &mut self.trial)?;
        if !objective.matrix.has_gram {
            memory::refill(&mut self.step, objective.residual_len(), 0.0)?;
            objective.residual(&[], x, &mut self.step);
            objective.pull(&self.step, &mut self.trial)?;
        }
        let vertex = |j: usize| value / weights[j];
        let misfit =
            |j: usize| vertex(j) * (vertex(j) * objective.scales.live[j] - 2.0 * self.trial[j]);
        let best = (0..problem.order()).min_by(|&i, &j| misfit(i).total_cmp(&misfit(j)));
        best.inspect(|&j| x[j] = vertex(j));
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
        // Pivoting would compute each row again for every face.
        if problem.objective.matrix.is_on_demand {
            return Ok(self.on_gram(problem, x, budget, usize::MAX, 0.0)?.1);
        }
        memory::copy(x, &mut self.trial)?;
        let anchored = problem.anchored(&mut self.anchor, x)?;
        if self.cholesky.pivot(anchored, &mut self.trial, budget, 0)?.converged() {
            x.copy_from_slice(&self.trial);
            return self.certifier.certify(anchored, &self.cholesky, x);
        }
        Ok(self.on_gram(problem, x, budget, usize::MAX, 0.0)?.1)
    }

    fn pivot(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Option<Quality>> {
        let problem = problem.anchored(&mut self.anchor, x)?;
        let status = self.cholesky.pivot(problem, x, budget, SINGLE_EXCHANGES * problem.order())?;
        if status.converged() {
            self.certifier.certify(problem, &self.cholesky, x)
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
        let reach = Reach { resolution: Resolution::with_shift(problem, shift), largest_support };
        let storage = (&mut self.gram, &mut self.anchor, &mut self.step);
        let (status, certified) =
            gram_face::on_gram(problem, storage, x, (budget, reach), |anchored, face, x| {
                self.certifier.certify(anchored, face, x)
            })?;
        Ok((status, certified.flatten()))
    }

    /// A method that needs no certificate beyond the KKT test, from wherever the others ended.
    fn stable(
        &mut self,
        problem: Problem<'_>,
        method: NnlsMethod,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        self.make_feasible(problem, x)?;
        let claimed = if method == NnlsMethod::Orthogonal {
            self.orthogonal.solve(problem, &mut self.qr, x, budget)?
        } else if problem.has_columns() {
            self.qr.solve(problem, &mut self.anchor, x, &mut self.step, budget)?
        } else {
            self.on_singular_gram(problem, x, budget)?
        };
        self.make_feasible(problem, x)?;
        let quality = self.judge.measure(problem, x)?;
        Ok((quality.verdict(claimed), quality))
    }

    /// Without columns there is no QR factorisation, but a shift makes every face definite.
    fn on_singular_gram(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Status> {
        let status = self.on_gram(problem, x, budget, usize::MAX, GRAM_SHIFT)?.0;
        Ok(match status {
            Status::MaxIter => status,
            _ if vector::norm_l1(x) * GRAM_SHIFT > UNBOUNDED * problem.size() => Status::Stalled,
            _ => Status::Converged,
        })
    }

    /// Takes a second look at a converged `x` that was not decisive, and returns its quality.
    #[inline(never)]
    fn sharpen(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        quality: Quality,
        budget: &mut Budget,
    ) -> Result<Quality> {
        memory::copy(x, &mut self.trial)?;
        let changed = if problem.has_columns() {
            self.sharpener.by_columns(problem, &mut self.qr, x, budget)?
        } else {
            problem.objective.matrix.has_given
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
}
