//! The main loop: a feasible direction, a stopping test, a line search, and an update of the model.
//!
//! This is Algorithm 2.1 of Birgin, Martínez and Raydan (IMA J. Numer. Anal. 23, 2003), whose
//! direction may also come from a quasi-Newton model. [`direction`] sets the target x + d,
//! [`line_search`] chooses a point on the way there, and [`verdict`] applies the stopping rule.

mod direction;
mod line_search;
mod verdict;

use std::ops::ControlFlow;

use super::lbfgs::Lbfgs;
use super::objective::{CountedObjective, Sample};
use super::region::Region;
use super::spg::inexact::InexactProjection;
use super::spg::metric::MetricSubproblem;
use super::spg::steps::SpectralSteps;
use super::stopping::progress::Progress;
use super::stopping::{Estimate, Scales};
use super::{Iteration, MinimizeOptions, MinimizeResult, Objective, diagnosis, start};
use crate::batch::shaped;
use crate::linalg::scaling;
use crate::runtime::{self, interrupt, memory};
use crate::sets::ConvexSet;
use crate::{Result, Status};

/// The steps without progress after which a descent counts as stuck: spectral steps, quasi-Newton
/// steps, and quasi-Newton steps whose predicted decrease is below the rounding of f.
const SPECTRAL_PATIENCE: usize = 200;
const QUASI_NEWTON_PATIENCE: usize = 60;
const FINAL_PATIENCE: usize = 8;

const DEFAULT_LIMIT: usize = 50_000;

/// Who supplies the objective.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source<'a> {
    /// The caller. Its gradient is checked, and its evaluations are assumed to be expensive.
    User,
    /// This crate, with the square roots of the Hessian's diagonal if they are known.
    Crate(Option<&'a [f64]>),
}

/// What [`Descent::judge`] concludes about the current point x.
enum Verdict {
    /// With the optimality to report.
    Converged(f64),
    /// The trial point is clearly lower than x.
    LowerTrial,
    /// A nonmonotone search has left a clearly lower point behind.
    AboveEarlierIterate,
    Stalled,
}

/// Minimises `objective` over `set` from `x0`, an array of this `shape` in row-major order.
pub(crate) fn run(
    objective: &mut dyn Objective,
    x0: Vec<f64>,
    shape: &[usize],
    set: &dyn ConvexSet,
    options: &MinimizeOptions,
    source: Source<'_>,
) -> Result<MinimizeResult> {
    options.check()?;
    let n = x0.len();
    let mut objective = CountedObjective::new(objective);
    let mut region = Region::new(set, shape)?;
    let mut inexact = InexactProjection::for_method(&region, options.method);
    let mut start = Sample { g: memory::zeros(n)?, x: x0, f: 0.0 };
    start::find(&mut objective, &mut region, inexact.as_mut(), &mut start)?;
    // Dykstra's cycles are slow from far away.
    let furthest = if inexact.is_some() { 3.0 } else { 1e3 };
    let mut descent = Descent {
        objective,
        region,
        options,
        source,
        steps: SpectralSteps::new(options.step_bounds, furthest),
        inexact,
        lbfgs: None,
        subproblem: MetricSubproblem::default(),
        scales: Scales::new(&start)?,
        progress: Progress::new(&start)?,
        current: start.copy()?,
        trial: start.copy()?,
        target: memory::zeros(n)?,
        direction: memory::zeros(n)?,
        start_size: 0.0,
        largest_norm: 0.0,
        observed_noise: 0.0,
        noise: 0.0,
    };
    descent.choose_first_step()?;
    let (status, optimality) = descent.iterate()?;
    if source == Source::User {
        descent.check_gradient(status, &start)?;
    }
    let Descent { objective, region, current, progress, .. } = descent;
    Ok(MinimizeResult {
        x: shaped(current.x, shape, &[])?,
        fun: current.f,
        nfev: objective.values,
        njev: objective.gradients,
        inner_iterations: region.projections,
        iterations: progress.iterations(),
        history: progress.history.into(),
        status,
        optimality,
    })
}

/// The state of one minimisation.
struct Descent<'a> {
    objective: CountedObjective<'a>,
    region: Region<'a>,
    options: &'a MinimizeOptions,
    source: Source<'a>,
    steps: SpectralSteps,
    /// Present if projections are by Dykstra's cycles that stop early.
    inexact: Option<InexactProjection<'a>>,
    /// Present once directions come from the quasi-Newton model.
    lbfgs: Option<Lbfgs>,
    subproblem: MetricSubproblem,
    scales: Scales,
    progress: Progress,
    /// The iterate x, and the candidate for the next.
    current: Sample,
    trial: Sample,
    /// x + d, which is feasible.
    target: Vec<f64>,
    /// Storage for a difference of two points.
    direction: Vec<f64>,
    /// A length that is typical of the start, and the largest ‖x‖ since.
    start_size: f64,
    largest_norm: f64,
    /// The largest rise of f that a line search has put down to rounding inside the function.
    observed_noise: f64,
    /// The rounding error of f at x.
    noise: f64,
}

impl Descent<'_> {
    /// Returns the status and the optimality, with the result in `current`.
    fn iterate(&mut self) -> Result<(Status, f64)> {
        let limit = self.options.max_iter.unwrap_or(DEFAULT_LIMIT);
        let status = loop {
            runtime::progress::iterations(self.progress.iterations());
            let is_at_limit = self.progress.iterations() >= limit;

            // Step 1: the direction, whose predicted decrease is the stopping test.
            let Some(estimate) = self.find_direction()? else { break Status::Stalled };
            let optimality = self.scales.optimality(self.current.f, estimate);
            self.progress.note_optimality(optimality);
            let is_stationary = optimality <= self.tol();
            if is_at_limit && !is_stationary {
                break Status::MaxIter;
            }

            // Step 2: the line search, or else the verdict on x.
            let is_stuck = self.is_stuck(estimate);
            if is_stationary || is_stuck || !self.descend()? {
                let has_failed = !(is_stationary || is_stuck) && estimate.decrease > self.noise;
                if has_failed && self.lbfgs.as_mut().is_some_and(Lbfgs::forget) {
                    continue;
                }
                match self.judge(estimate, optimality)? {
                    Verdict::Converged(reported) => {
                        // The line search accepts a rise within the rounding of f, so the last steps
                        // may have left a point that is better in both value and optimality.
                        let at_best = self.progress.best_optimality;
                        if !is_stationary && at_best.is_some_and(|best| best < optimality) {
                            self.current.copy_from(&self.progress.best)?;
                        }
                        return Ok((Status::Converged, reported));
                    }
                    _ if is_at_limit => break Status::MaxIter,
                    Verdict::Stalled => break Status::Stalled,
                    Verdict::AboveEarlierIterate => {
                        self.progress.go_back(&mut self.current)?;
                        continue;
                    }
                    Verdict::LowerTrial => self.progress.restart(),
                }
            }

            // Step 3: the update of the models, and the move.
            self.record_step();
            if self.advance(optimality)?.is_break() {
                break Status::Stopped;
            }
        };
        self.finish_at_best(status)
    }

    fn is_stuck(&self, estimate: Estimate) -> bool {
        self.progress.is_stuck(match self.lbfgs {
            None => SPECTRAL_PATIENCE,
            Some(_) if estimate.decrease > self.noise => QUASI_NEWTON_PATIENCE,
            Some(_) => FINAL_PATIENCE,
        })
    }

    /// Looks for an acceptable trial point toward the target, which the objective's own metric
    /// replaces if it has one. Says whether there is such a point.
    fn descend(&mut self) -> Result<bool> {
        if let Some(metric) = self.objective.inner.metric(&self.current.x)? {
            let Self { subproblem, current, options, region, target, .. } = self;
            subproblem.solve(&metric, current, options.eta, region, target)?;
        } else if self.lbfgs.is_some() {
            return self.monotone_search();
        }
        self.backtrack(self.progress.reference(self.options.memory))
    }

    /// Gives the step from the current point to the trial to everything that learns from steps.
    fn record_step(&mut self) {
        self.scales.record(&self.current, &self.trial);
        match &mut self.lbfgs {
            Some(lbfgs) => lbfgs.record(&self.current, &self.trial),
            None => {
                self.steps.record(&self.current, &self.trial, &self.scales, &mut self.direction)
            }
        }
    }

    /// Makes the trial the current point, and shows it to the caller.
    fn advance(&mut self, optimality: f64) -> Result<ControlFlow<()>> {
        std::mem::swap(&mut self.current, &mut self.trial);
        let norm = scaling::norm(&self.current.x);
        // From a tiny start, x can grow for long before f shows it.
        if norm > 1.5 * self.largest_norm {
            self.progress.note_progress();
        }
        self.largest_norm = self.largest_norm.max(norm);
        if let Err(unbounded) =
            diagnosis::check_bounded(self.current.f, norm / self.start_size.max(1.0))
            && !self.is_enclosed()?
        {
            return Err(unbounded);
        }
        self.progress.accept(&self.current, self.noise)?;
        let Sample { x, f, g } = &self.current;
        interrupt::poll(32 * x.len() + 1024)?;
        self.objective.inner.observe(Iteration {
            x,
            fun: *f,
            gradient: g,
            iterations: self.progress.iterations(),
            optimality,
        })
    }

    /// Whether the set is bounded along −g, so that a huge x is no sign of an unbounded function.
    fn is_enclosed(&mut self) -> Result<bool> {
        let Sample { x, f, g } = &self.current;
        Ok(*f > -1e290
            && self.inexact.is_none()
            && self.region.step(x, 1e150 / scaling::norm(g), g, &mut self.target)?
            && scaling::norm(&self.target) < 1e120)
    }

    /// Returns to the best iterate, for an end without convergence.
    fn finish_at_best(&mut self, status: Status) -> Result<(Status, f64)> {
        self.current.copy_from(&self.progress.best)?;
        let optimality = match self.progress.best_optimality {
            Some(known) => known,
            None => self
                .find_direction()?
                .map_or(f64::INFINITY, |estimate| self.scales.optimality(self.current.f, estimate)),
        };
        Ok((status, optimality))
    }

    /// Compares the gradient with the function along one line from the result: back toward the
    /// start after convergence, and downhill after a failure.
    fn check_gradient(&mut self, status: Status, start: &Sample) -> Result<()> {
        let Self { objective, region, current, target, .. } = self;
        let step = self.start_size / scaling::norm(&current.g);
        let toward = match status {
            Status::Converged if current.x != start.x => &start.x,
            Status::Stopped => return Ok(()),
            _ if region.step(&current.x, step, &current.g, target)? => target,
            _ => return Ok(()),
        };
        diagnosis::check_gradient(objective, current, toward, start.f)
    }
}
