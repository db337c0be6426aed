//! Algorithm 2.1: a direction from a projected step or a quasi-Newton model, then a line search.

mod confirm;
mod line_search;

use std::ops::ControlFlow;

use super::lbfgs::Lbfgs;
use super::objective::{Counted, Sample};
use super::region::{Region, difference};
use super::spg::inexact::Inexact;
use super::spg::metric::Subproblem;
use super::spg::steps::Steps;
use super::stopping::evidence::{Evidence, Verdict};
use super::stopping::watch::Watch;
use super::{
    Iteration, MinimizeMethod, MinimizeOptions, MinimizeResult, Objective, diagnosis, start,
};
use crate::batch::shaped;
use crate::linalg::scaling;
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory, progress};
use crate::sets::ConvexSet;
use crate::{Result, Status};

/// Steps without a better value or optimality, at the least, before rounding is taken to be in charge:
/// spectral ones, quasi-Newton ones, and those once the lenient test passes.
const PATIENCE: [usize; 3] = [200, 60, 8];
/// The spectral steps that an objective of the crate's own, which is cheap, gets before the model.
const SPECTRAL_STEPS: usize = 300;
/// The spread of its unknowns' scales beyond which it gets none.
const UNEVEN: f64 = 10.0;

const DEFAULT_LIMIT: usize = 50_000;

/// Who wrote the objective.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin<'a> {
    /// Its gradient is checked, and its calls are dear.
    User,
    /// With the square roots of its Hessian's diagonal, if they are known.
    Crate(Option<&'a [f64]>),
}

pub(crate) fn run(
    objective: &mut dyn Objective,
    x0: Vec<f64>,
    shape: &[usize],
    set: &dyn ConvexSet,
    options: &MinimizeOptions,
    origin: Origin<'_>,
) -> Result<MinimizeResult> {
    options.check()?;
    let n = x0.len();
    let mut objective = Counted { inner: objective, values: 0, gradients: 0 };
    let mut region = Region::new(set, shape)?;
    let mut inexact = Inexact::for_method(&region, options.method);
    let mut current = Sample { g: memory::zeros(n)?, x: x0, f: 0.0 };
    start::find(&mut objective, &mut region, inexact.as_mut(), &mut current)?;
    let mut descent = Descent {
        objective,
        region,
        // Dykstra's cycles are slow from far away.
        steps: Steps::new(options.step_bounds, if inexact.is_some() { 3.0 } else { 1e3 }, n)?,
        inexact,
        lbfgs: None,
        subproblem: Subproblem::default(),
        evidence: Evidence::new(&current)?,
        options,
        origin,
        current,
        trial: Sample::default(),
        target: memory::zeros(n)?,
        direction: memory::zeros(n)?,
        largest: 0.0,
        roughness: 0.0,
        polishes: 0,
    };
    let checks_gradient = origin == Origin::User;
    let start = descent.current.copy()?;
    let length = descent.first_step()?;
    let mut watch = Watch::new(&start)?;
    let (status, optimality) = descent.iterate(&mut watch, length)?;
    let Descent { mut objective, mut region, current, mut target, .. } = descent;
    if checks_gradient && status.converged() {
        diagnosis::check_gradient(&mut objective, &current, &start.x, start.f)?;
    } else if checks_gradient
        && status != Status::Stopped
        && region.step(&current.x, length / scaling::norm(&current.g), &current.g, &mut target)?
    {
        diagnosis::check_gradient(&mut objective, &current, &target, start.f)?;
    }
    Ok(MinimizeResult {
        x: shaped(current.x, shape, &[])?,
        fun: current.f,
        nfev: objective.values,
        njev: objective.gradients,
        inner_iterations: region.work,
        iterations: watch.iterations(),
        history: watch.history.into(),
        status,
        optimality,
    })
}

struct Descent<'a> {
    objective: Counted<'a>,
    region: Region<'a>,
    inexact: Option<Inexact<'a>>,
    lbfgs: Option<Lbfgs>,
    subproblem: Subproblem,
    evidence: Evidence,
    origin: Origin<'a>,
    options: &'a MinimizeOptions,
    current: Sample,
    trial: Sample,
    /// x + d, which is feasible.
    target: Vec<f64>,
    direction: Vec<f64>,
    steps: Steps,
    /// The largest ‖x‖ so far.
    largest: f64,
    /// The rounding inside the function that has been seen.
    roughness: f64,
    /// The steps that were taken for their value alone, with x within the tolerance.
    polishes: usize,
}

/// The stopping test: with the flattest curvature seen, and with a steeper one that rounding allows.
#[derive(Clone, Copy)]
struct Optimality {
    strict: f64,
    lenient: f64,
}

impl Descent<'_> {
    /// Returns with the result in `current`.
    fn iterate(&mut self, watch: &mut Watch, first_length: f64) -> Result<(Status, f64)> {
        let limit = self.options.max_iter.unwrap_or(DEFAULT_LIMIT);
        let tol = self.options.tol;
        // After a failed test, the optimality that is worth another.
        let mut worth_testing = tol;
        let status = loop {
            progress::iterations(watch.iterations());
            let spent = watch.iterations() >= limit;

            // Step 1: the direction, whose length is the stopping test.
            self.choose_method(watch.iterations())?;
            let Some(Optimality { strict, lenient }) = self.find_direction()? else {
                break Status::Stalled;
            };
            watch.note_optimality(strict);
            let stationary = strict <= worth_testing;
            if spent && strict > tol {
                break Status::MaxIter;
            }

            // Step 2: the line search.
            let is_nearly_there = lenient <= worth_testing && self.lbfgs.is_some();
            let is_stuck = watch.is_stuck(
                PATIENCE[usize::from(self.lbfgs.is_some()) + usize::from(is_nearly_there)],
            );
            let moved = !(stationary || spent || is_stuck) && self.descend(watch)?;
            if !moved {
                if lenient > tol && !is_stuck && self.lbfgs.as_mut().is_some_and(Lbfgs::forget) {
                    continue;
                }
                match self.confirm(watch, strict, lenient)? {
                    Verdict::Converged => {
                        return Ok((
                            Status::Converged,
                            if strict <= tol { strict } else { lenient },
                        ));
                    }
                    _ if spent => {
                        watch.best_optimality = None;
                        break Status::MaxIter;
                    }
                    Verdict::Further => {
                        watch.forget_record();
                        worth_testing = tol;
                    }
                    Verdict::Surpassed => {
                        watch.go_back(&mut self.current)?;
                        continue;
                    }
                    Verdict::Doubtful
                        if (stationary || (is_stuck && is_nearly_there)) && lenient > 0.0 =>
                    {
                        worth_testing = 0.1 * lenient.min(strict);
                        continue;
                    }
                    Verdict::Doubtful => break Status::Stalled,
                }
            }

            // Step 3: what the step shows of the curvature.
            self.steps.record(&self.current, &self.trial, &mut self.direction);
            if let Some(lbfgs) = &mut self.lbfgs {
                lbfgs.record(&self.current, &self.trial);
            }
            if self.advance(watch, first_length, strict)?.is_break() {
                break Status::Stopped;
            }
        };
        self.finish_at_best(watch, status)
    }

    /// Starts the quasi-Newton model when its time has come.
    fn choose_method(&mut self, iterations: usize) -> Result<()> {
        let roots = if let Origin::Crate(roots) = self.origin { roots } else { None };
        let is_uneven = |roots: &[f64]| {
            scaling::largest(roots).unwrap_or(0.0) > UNEVEN * scaling::least_nonzero(roots)
        };
        let is_due = match self.options.method {
            _ if self.lbfgs.is_some() || self.inexact.is_some() => false,
            MinimizeMethod::Auto if self.origin != Origin::User => {
                iterations >= SPECTRAL_STEPS || (iterations == 0 && roots.is_some_and(is_uneven))
            }
            method => matches!(method, MinimizeMethod::Auto | MinimizeMethod::Lbfgs),
        };
        if is_due {
            self.lbfgs = Some(Lbfgs::new(self.steps.last(), roots, self.current.x.len())?);
        }
        Ok(())
    }

    /// Looks for an acceptable point toward the target, in the objective's own metric if it has one.
    fn descend(&mut self, watch: &Watch) -> Result<bool> {
        if let Some(metric) = self.objective.inner.metric(&self.current.x)? {
            self.subproblem.solve(
                &metric,
                &self.current,
                self.options.eta,
                &mut self.region,
                &mut self.target,
            )?;
        } else if self.lbfgs.is_some() {
            return self.search_both_ways();
        }
        self.line_search(watch.reference(self.options.memory))
    }

    /// Makes the trial the current point, and shows it to the caller.
    fn advance(
        &mut self,
        watch: &mut Watch,
        first_length: f64,
        optimality: f64,
    ) -> Result<ControlFlow<()>> {
        std::mem::swap(&mut self.current, &mut self.trial);
        let size = scaling::norm(&self.current.x);
        // From a tiny start, x can grow for long before f shows it.
        if size > 1.5 * self.largest {
            watch.note_progress();
        }
        if let Err(unbounded) =
            diagnosis::check_bounded(self.current.f, size / first_length.max(1.0))
            && !self.is_enclosed()?
        {
            return Err(unbounded);
        }
        self.evidence.note(&self.current.x);
        watch.accept(&self.current, self.noise())?;
        let Sample { x, f, g } = &self.current;
        interrupt::poll(32 * x.len() + 1024)?;
        self.objective.inner.observe(Iteration {
            x,
            fun: *f,
            gradient: g,
            iterations: watch.iterations(),
            optimality,
        })
    }

    fn finish_at_best(&mut self, watch: &Watch, status: Status) -> Result<(Status, f64)> {
        self.current.copy_from(&watch.best)?;
        let optimality = match watch.best_optimality {
            Some(known) => known,
            None => self.find_direction()?.map_or(f64::INFINITY, |found| found.strict),
        };
        Ok((status, optimality))
    }

    /// Sets λ₀ from the gradient a short, feasible step away. Returns a length typical of the problem.
    fn first_step(&mut self) -> Result<f64> {
        let Sample { x, f, g } = &self.current;
        let size = scaling::norm(x);
        let slope = scaling::norm(g).max(f64::MIN_POSITIVE);
        let length = [size.max(self.region.set.extent()), f.abs() / slope, 1.0]
            .into_iter()
            .find(|length| length.is_normal())
            .unwrap_or(1.0);
        let typical = length.max(f.abs() / slope);
        let guess = (length / slope).min(f64::MAX);
        self.steps.restart(guess);
        self.trial = self.current.copy()?;
        if self.region.step(x, 1e-7 * guess, g, &mut self.trial.x)?
            && self.trial.x != *x
            && self.objective.both(&mut self.trial)?
        {
            self.steps.record(&self.current, &self.trial, &mut self.direction);
            self.steps.restart(self.steps.last());
        }
        Ok(typical)
    }

    /// Whether the set ends before the gradient could lead x much further out.
    fn is_enclosed(&mut self) -> Result<bool> {
        let Sample { x, f, g } = &self.current;
        Ok(*f > -1e290
            && self.inexact.is_none()
            && self.region.step(x, 1e150 / scaling::norm(g), g, &mut self.target)?
            && scaling::norm(&self.target) < 1e120)
    }

    /// Sets the target. `None` if a projection failed.
    fn find_direction(&mut self) -> Result<Option<Optimality>> {
        let size = scaling::norm(&self.current.x);
        self.largest = self.largest.max(size);
        let Some(lbfgs) = &mut self.lbfgs else { return self.spectral_direction() };
        let Some([flat, plain]) =
            lbfgs.direction(&self.current, &mut self.region, &mut self.target)?
        else {
            return self.spectral_direction();
        };
        let share = |length: f64, floor: f64| {
            if length == 0.0 { 0.0 } else { (length / size.max(floor * self.largest)).min(1e3) }
        };
        Ok(Some(Optimality {
            strict: share(flat, EPS),
            lenient: share(plain.max(1e-3 * flat), 1e-3),
        }))
    }

    fn spectral_direction(&mut self) -> Result<Option<Optimality>> {
        let Sample { x, g, .. } = &self.current;
        let step = self.steps.last();
        let size = scaling::norm(x);
        let slope = scaling::norm(g);
        // ‖d‖ grows with the step and ‖d‖/step shrinks, so one projection bounds those at other steps.
        let weight =
            |typical: f64, size: f64| (1.0 / (size / typical + slope) / step).max(size.recip());
        let (shortest, longest) = self.steps.range();
        let strict = weight(longest, size.max(EPS * self.largest));
        let lenient =
            weight((1e-3 * longest).clamp(shortest, 1e5 * shortest), size.max(1e-3 * self.largest));
        let length = match &mut self.inexact {
            Some(inexact) => inexact.direction(
                &self.current,
                step,
                self.options.tol / strict,
                self.options,
                &mut self.region,
                &mut self.target,
            )?,
            None => self
                .region
                .step(x, step, g, &mut self.target)?
                .then(|| difference(&self.target, x, &mut self.direction)),
        };
        let weigh =
            |length: f64, weight: f64| if length == 0.0 { 0.0 } else { (length * weight).min(1e3) };
        Ok(length.map(|length| Optimality {
            strict: weigh(length, strict),
            lenient: weigh(length, lenient),
        }))
    }
}
