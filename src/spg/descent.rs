//! Algorithm 2.1: a direction from a projected step, then a nonmonotone line search along it.

use std::ops::ControlFlow;

use super::inexact::Inexact;
use super::metric::Subproblem;
use super::objective::{Counted, Sample};
use super::region::{Region, difference};
use super::steps::Steps;
use super::watch::Watch;
use super::{Iteration, MinimizeOptions, MinimizeResult, Objective, diagnosis};
use crate::batch::shaped;
use crate::linalg::{EPS, scaling, vector};
use crate::runtime::{interrupt, memory, progress};
use crate::sets::ConvexSet;
use crate::{Error, Result, Status};

/// The most steps that are taken beyond a point that passed the stopping test, to confirm it.
const PROBES: usize = 12;
/// The longest of those, in units of ‖x‖/‖g‖: the set may block all but this share of a gradient.
const LONGEST_PROBE: f64 = 1e15;
const MOST_BACKTRACKS: usize = 400;
const DEFAULT_LIMIT: usize = 50_000;
/// Values within this many times their rounding count as equal.
const TIED: f64 = 1e4;

/// `checks_gradient` is for objectives that a user wrote.
pub(super) fn run(
    objective: &mut dyn Objective,
    x0: Vec<f64>,
    shape: &[usize],
    set: &dyn ConvexSet,
    options: &MinimizeOptions,
    checks_gradient: bool,
) -> Result<MinimizeResult> {
    options.check()?;
    let n = x0.len();
    let inexact = Inexact::for_method(set, options.method);
    let mut descent = Descent {
        objective: Counted { inner: objective, values: 0, gradients: 0 },
        region: Region::new(set, shape)?,
        // Dykstra's cycles are slow from far away.
        steps: Steps::new(options.step_bounds, if inexact.is_some() { 3.0 } else { 1e3 }, n)?,
        inexact,
        subproblem: Subproblem::default(),
        options,
        current: Sample { g: memory::zeros(x0.len())?, x: x0, f: 0.0 },
        trial: Sample::default(),
        target: memory::zeros(n)?,
        direction: memory::zeros(n)?,
        largest: 0.0,
    };
    descent.find_start()?;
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
    subproblem: Subproblem,
    options: &'a MinimizeOptions,
    current: Sample,
    trial: Sample,
    /// x + d, which is feasible.
    target: Vec<f64>,
    direction: Vec<f64>,
    steps: Steps,
    /// The largest ‖x‖ so far.
    largest: f64,
}

/// The stopping test: with the flattest curvature seen, and with a steeper one that rounding allows.
#[derive(Clone, Copy)]
struct Optimality {
    strict: f64,
    lenient: f64,
}

/// What follows from a point that passed the stopping test.
enum Verdict {
    Converged,
    /// A better point lies beyond the tolerance, and is in `trial`.
    Further,
    /// It is stationary, but above an earlier iterate.
    Surpassed,
}

impl Descent<'_> {
    /// Moves x0 into the set, inside it if the method or the objective's domain needs that.
    fn find_start(&mut self) -> Result<()> {
        let Self { objective, region, current, .. } = self;
        if !region.project(&mut current.x)? {
            return Err(Error::invalid(
                "x0",
                "could not be projected onto the set, which may be empty",
            ));
        }
        if let Some(inexact) = &mut self.inexact {
            inexact.move_inside(region, &mut current.x)?;
        }
        for attempt in 0..3 {
            if objective.both(current)? {
                return Ok(());
            }
            if attempt == 0 {
                if region.project(&mut self.target)? {
                    current
                        .x
                        .iter_mut()
                        .zip(&self.target)
                        .for_each(|(x, other)| *x = x.midpoint(*other));
                }
            } else {
                Inexact::new(region.set, false).move_inside(region, &mut current.x)?;
            }
        }
        Err(Error::invalid(
            "x0",
            "gives a value or gradient that is not finite, as do the feasible points tried near it",
        ))
    }

    /// Returns with the result in `current`.
    fn iterate(&mut self, watch: &mut Watch, first_length: f64) -> Result<(Status, f64)> {
        let limit = self.options.max_iter.unwrap_or(DEFAULT_LIMIT);
        let tol = self.options.tol;
        let status = loop {
            progress::iterations(watch.iterations());
            let spent = watch.iterations() >= limit;

            // Step 1: the direction, whose length is the stopping test.
            let Some(Optimality { strict, lenient }) = self.spectral_direction()? else {
                break Status::Stalled;
            };
            watch.note_optimality(strict);
            let stationary = strict <= tol;
            if spent && !stationary {
                break Status::MaxIter;
            }

            // Step 2: the nonmonotone line search.
            let reference = watch.reference(self.options.memory);
            if !stationary && self.descend(watch, reference)? {
                // Step 3: the next spectral step.
                self.steps.record(&self.current, &self.trial, &mut self.direction);
            } else if stationary || lenient <= tol {
                match self.confirm(watch, reference)? {
                    Verdict::Converged => {
                        return Ok((Status::Converged, if stationary { strict } else { lenient }));
                    }
                    _ if spent => {
                        watch.best_optimality = None;
                        break Status::MaxIter;
                    }
                    Verdict::Further => watch.forget_record(),
                    Verdict::Surpassed => {
                        watch.go_back(&mut self.current)?;
                        continue;
                    }
                }
            } else {
                break Status::Stalled;
            }
            if self.advance(watch, first_length, strict)?.is_break() {
                break Status::Stopped;
            }
        };
        self.finish_at_best(watch, status)
    }

    /// Looks for an acceptable point toward the target, in the objective's own metric if it has one.
    fn descend(&mut self, watch: &Watch, reference: f64) -> Result<bool> {
        if let Some(metric) = self.objective.inner.metric(&self.current.x)? {
            self.subproblem.solve(
                &metric,
                &self.current,
                self.options.eta,
                &mut self.region,
                &mut self.target,
            )?;
        }
        Ok(!watch.is_stuck() && self.line_search(reference)?)
    }

    fn confirm(&mut self, watch: &Watch, reference: f64) -> Result<Verdict> {
        Ok(if self.looks_further(reference)? {
            Verdict::Further
        } else if self.current.f <= watch.best.f + TIED * self.noise() {
            Verdict::Converged
        } else {
            Verdict::Surpassed
        })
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
            None => self.spectral_direction()?.map_or(f64::INFINITY, |found| found.strict),
        };
        let converged = status == Status::Stalled
            && optimality <= self.options.tol
            && !self.looks_further(self.current.f)?;
        Ok((if converged { Status::Converged } else { status }, optimality))
    }

    /// The rounding of f, including that which the rounding of x causes.
    fn noise(&self) -> f64 {
        8.0 * EPS
            * (self.current.f.abs()
                + scaling::norm(&self.current.g) * scaling::norm(&self.current.x))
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

    /// Steps that met only steep directions pass the stopping test too early. This goes on from a
    /// point that passed until the steep part of the gradient is spent, and says whether that led to
    /// a better point beyond the tolerance. Such a point is left in `trial`; `current` is kept.
    fn looks_further(&mut self, reference: f64) -> Result<bool> {
        let passed = self.current.copy()?;
        let noise = self.noise();
        let size = scaling::norm(&passed.x).max(EPS * self.largest);
        let mut lengthened = 0;
        let mut found = false;
        'probes: for _ in 0..PROBES {
            let Sample { x, g, .. } = &self.current;
            let across = (size / scaling::norm(g)).min(f64::MAX);
            // A gradient that is mostly blocked by the set makes `across` too short for the free part.
            let most = if self.inexact.is_some() { across } else { LONGEST_PROBE * across };
            let mut step = self.steps.last().min(most);
            loop {
                if !self.region.step(x, step, g, &mut self.target)? {
                    break 'probes;
                }
                if difference(&self.target, x, &mut self.direction) > 1e3 * EPS * size {
                    break;
                }
                if step >= most || step == 0.0 || lengthened == 2 {
                    break 'probes;
                }
                // A move that is lost in the rounding of x shows no curvature.
                step = (32.0 * step).min(most);
            }
            lengthened += usize::from(step > self.steps.last());
            if !self.line_search(reference)? {
                break;
            }
            let moved = difference(&self.trial.x, &passed.x, &mut self.direction);
            found = self.trial.f < passed.f - noise && moved > 10.0 * self.options.tol * size;
            self.steps.record(&self.current, &self.trial, &mut self.direction);
            if found {
                break;
            }
            std::mem::swap(&mut self.current, &mut self.trial);
        }
        self.current = passed;
        Ok(found)
    }

    /// Whether the set ends before the gradient could lead x much further out.
    fn is_enclosed(&mut self) -> Result<bool> {
        let Sample { x, f, g } = &self.current;
        Ok(*f > -1e290
            && self.inexact.is_none()
            && self.region.step(x, 1e150 / scaling::norm(g), g, &mut self.target)?
            && scaling::norm(&self.target) < 1e120)
    }

    /// Sets the target from the spectral step. `None` if the projection failed.
    fn spectral_direction(&mut self) -> Result<Option<Optimality>> {
        let Sample { x, g, .. } = &self.current;
        let step = self.steps.last();
        let size = scaling::norm(x);
        let slope = scaling::norm(g);
        self.largest = self.largest.max(size);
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

    /// Test (5) with safeguarded quadratic interpolation. Leaves the accepted point in `trial`.
    fn line_search(&mut self, reference: f64) -> Result<bool> {
        let noise = self.noise();
        let (shortest, longest) = self.options.sigma;
        let Self { objective, current, trial, target, direction, .. } = self;
        let length = difference(target, &current.x, direction);
        let size = scaling::norm(&current.x);
        let slope = vector::dot(&current.g, direction).min(0.0);
        let mut alpha = 1.0;
        trial.x.copy_from_slice(target);
        for _ in 0..MOST_BACKTRACKS {
            if alpha * length <= 0.1 * EPS * size {
                break;
            }
            objective.value(trial)?;
            if trial.f.is_finite()
                && trial.f <= reference + self.options.gamma * alpha * slope + noise
                && objective.gradient(trial)?
            {
                return Ok(true);
            }
            let vertex = -0.5 * slope * alpha / (trial.f - current.f - slope * alpha);
            alpha *=
                if trial.f.is_finite() && vertex > 0.0 && vertex <= longest { vertex } else { 0.5 }
                    .clamp(shortest, longest);
            trial.x.copy_from_slice(&current.x);
            vector::axpy(alpha, direction, &mut trial.x);
            interrupt::poll(8 * trial.x.len() + 1024)?;
        }
        Ok(false)
    }
}
