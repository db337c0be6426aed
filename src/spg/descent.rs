//! Algorithm 2.1: a direction from a projected step, then a nonmonotone line search along it.

use super::inexact::Inexact;
use super::metric::Subproblem;
use super::objective::{Counted, Sample};
use super::region::{Region, difference};
use super::steps::Steps;
use super::{Iteration, MinimizeOptions, MinimizeResult, Objective, diagnosis};
use crate::batch::shaped;
use crate::linalg::{EPS, scaling, vector};
use crate::runtime::{interrupt, memory, progress};
use crate::sets::ConvexSet;
use crate::{Error, Result, Status};

/// Steps without a better value or optimality, at the least, before rounding is taken to be in charge.
const PATIENCE: usize = 200;
/// The most steps that are taken beyond a point that passed the stopping test, to confirm it.
const PROBES: usize = 12;
/// The longest of those, in units of ‖x‖/‖g‖: the set may block all but this share of a gradient.
const LONGEST_PROBE: f64 = 1e15;
const MOST_BACKTRACKS: usize = 400;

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
        history: Vec::new(),
        largest: 0.0,
    };
    descent.find_start()?;
    let start = descent.current.copy()?;
    let length = descent.first_step()?;
    let (status, optimality) = descent.iterate(length)?;
    let Descent { mut objective, mut region, current, mut target, history, .. } = descent;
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
        iterations: history.len() - 1,
        history: history.into(),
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
    history: Vec<f64>,
    /// The largest ‖x‖ so far.
    largest: f64,
}

/// The stopping test: with the flattest curvature seen, and with a steeper one that rounding allows.
#[derive(Clone, Copy)]
struct Optimality {
    strict: f64,
    lenient: f64,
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
    fn iterate(&mut self, first_length: f64) -> Result<(Status, f64)> {
        let (limit, tol) = (self.options.max_iter.unwrap_or(50_000), self.options.tol);
        self.history.push(self.current.f);
        let (mut best, mut best_optimality) = (self.current.copy()?, None);
        let (mut record, mut progressed, mut window) = (f64::INFINITY, 0, 0);
        let mut status = loop {
            let k = self.history.len() - 1;
            progress::iterations(k);
            // Step 1.
            let Some(optimality) = self.spectral_direction()? else { break Status::Stalled };
            best_optimality.get_or_insert(optimality.strict);
            if optimality.strict < 0.9 * record {
                (record, progressed) = (optimality.strict, k);
            }
            let stuck = k - progressed > PATIENCE.max(k / 2);
            window = window.max((k + 1).saturating_sub(self.options.memory));
            let reference =
                self.history[window..].iter().fold(self.current.f, |most, &f| most.max(f));
            let mut passed = Some(optimality.strict).filter(|&strict| strict <= tol);
            if passed.is_none() {
                if k >= limit {
                    break Status::MaxIter;
                }
                if let Some(metric) = self.objective.inner.metric(&self.current.x)? {
                    self.subproblem.solve(
                        &metric,
                        &self.current,
                        self.options.eta,
                        &mut self.region,
                        &mut self.target,
                    )?;
                }
                // Step 2.
                if stuck || !self.line_search(reference)? {
                    passed = Some(optimality.lenient).filter(|&lenient| lenient <= tol);
                    if passed.is_none() {
                        break Status::Stalled;
                    }
                }
            }
            if passed.is_some() && self.looks_further(reference)? {
                if k >= limit {
                    best_optimality = None;
                    break Status::MaxIter;
                }
                (record, progressed) = (f64::INFINITY, k);
            } else if let Some(optimality) = passed {
                if self.current.f <= best.f + 1e4 * self.noise() {
                    return Ok((Status::Converged, optimality));
                }
                if k >= limit {
                    break Status::MaxIter;
                }
                // A stationary point above an earlier iterate: go on from that one, never to rise again.
                self.current.copy_from(&best)?;
                self.history.push(best.f);
                (window, record, progressed) = (k + 1, f64::INFINITY, k);
                continue;
            } else {
                self.steps.record(&self.current, &self.trial, &mut self.direction);
            }

            std::mem::swap(&mut self.current, &mut self.trial);
            let size = scaling::norm(&self.current.x);
            // From a tiny start, x can grow for long before f shows it.
            progressed = if size > 1.5 * self.largest { k } else { progressed };
            let growth = size / first_length.max(1.0);
            if let Err(unbounded) = diagnosis::check_bounded(self.current.f, growth)
                && !self.is_enclosed()?
            {
                return Err(unbounded);
            }
            let Sample { x, f, g } = &self.current;
            self.history.push(*f);
            if *f < best.f {
                progressed = if *f < best.f - self.noise() { k } else { progressed };
                (best.f, best_optimality) = (*f, None);
                best.x.copy_from_slice(x);
                best.g.copy_from_slice(g);
            }
            if self
                .objective
                .inner
                .observe(Iteration {
                    x,
                    fun: *f,
                    gradient: g,
                    iterations: k + 1,
                    optimality: optimality.strict,
                })?
                .is_break()
            {
                break Status::Stopped;
            }
            interrupt::poll(32 * x.len() + 1024)?;
        };
        self.current = best;
        if best_optimality.is_none() {
            best_optimality = self.spectral_direction()?.map(|optimality| optimality.strict);
        }
        if status == Status::Stalled
            && best_optimality.is_some_and(|optimality| optimality <= tol)
            && !self.looks_further(self.current.f)?
        {
            status = Status::Converged;
        }
        Ok((status, best_optimality.unwrap_or(f64::INFINITY)))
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
        let (size, slope) = (scaling::norm(x), scaling::norm(g).max(f64::MIN_POSITIVE));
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
        let (passed, noise) = (self.current.copy()?, self.noise());
        let size = scaling::norm(&passed.x).max(EPS * self.largest);
        let (mut lengthened, mut found) = (0, false);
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
        let (Sample { x, g, .. }, step) = (&self.current, self.steps.last());
        let (size, slope) = (scaling::norm(x), scaling::norm(g));
        self.largest = self.largest.max(size);
        // ‖d‖ grows with the step and ‖d‖/step shrinks, so one projection bounds those at other steps.
        let weight =
            |typical: f64, size: f64| (1.0 / (size / typical + slope) / step).max(size.recip());
        let (shortest, longest) = self.steps.range();
        let (strict, lenient) = (
            weight(longest, size.max(EPS * self.largest)),
            weight((1e-3 * longest).clamp(shortest, 1e5 * shortest), size.max(1e-3 * self.largest)),
        );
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
        let (noise, (shortest, longest)) = (self.noise(), self.options.sigma);
        let Self { objective, current, trial, target, direction, .. } = self;
        let (length, size) = (difference(target, &current.x, direction), scaling::norm(&current.x));
        let (slope, mut alpha) = (vector::dot(&current.g, direction).min(0.0), 1.0);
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
