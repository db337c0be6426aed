//! Algorithm 2.1: a direction from a projected step, then a nonmonotone line search along it.

use super::inexact::Inexact;
use super::metric::Subproblem;
use super::objective::{Counted, Sample};
use super::region::{Region, difference};
use super::{Iteration, MinimizeOptions, MinimizeResult, Objective, diagnosis};
use crate::batch::shaped;
use crate::linalg::{EPS, scaling, vector};
use crate::runtime::{interrupt, memory, progress};
use crate::sets::ConvexSet;
use crate::{Error, Result, Status};

/// Steps without a better value or optimality, at the least, before rounding is taken to be in charge.
const PATIENCE: usize = 200;
/// The spectral steps that the curvature of the stopping test is taken from.
const RECENT: usize = 10;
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
    let mut descent = Descent {
        objective: Counted { inner: objective, values: 0, gradients: 0 },
        region: Region::new(set, shape)?,
        inexact: Inexact::for_method(set, options.method),
        subproblem: Subproblem::default(),
        options,
        current: Sample { g: memory::zeros(x0.len())?, x: x0, f: 0.0 },
        trial: Sample::default(),
        target: Vec::new(),
        direction: Vec::new(),
        steps: Vec::new(),
        history: Vec::new(),
        largest: 0.0,
    };
    descent.find_start()?;
    let start = descent.current.clone();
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
    /// The recent spectral steps λ, the newest last.
    steps: Vec<f64>,
    history: Vec<f64>,
    /// The largest ‖x‖ so far.
    largest: f64,
}

/// The stopping test: with the flattest recent curvature, and with the steepest.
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
                self.target.resize(current.x.len(), 0.0);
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
        let (mut best, mut best_optimality) = (self.current.clone(), None);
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
                window = window.max((k + 1).saturating_sub(self.options.memory));
                if stuck
                    || !self.line_search(
                        self.history[window..].iter().fold(self.current.f, |most, &f| most.max(f)),
                    )?
                {
                    passed = Some(optimality.lenient).filter(|&lenient| lenient <= tol);
                    if passed.is_none() {
                        break Status::Stalled;
                    }
                }
            }
            if let Some(optimality) = passed {
                if self.current.f <= best.f + 1e4 * self.noise() {
                    return Ok((Status::Converged, optimality));
                }
                if k >= limit {
                    break Status::MaxIter;
                }
                // A stationary point above an earlier iterate: go on from that one, never to rise again.
                self.current.clone_from(&best);
                self.history.push(best.f);
                (window, record, progressed) = (k + 1, f64::INFINITY, k);
                continue;
            }

            self.update_step();
            std::mem::swap(&mut self.current, &mut self.trial);
            let Sample { x, f, g } = &self.current;
            self.history.push(*f);
            if *f < best.f {
                progressed = if *f < best.f - self.noise() { k } else { progressed };
                (best.f, best_optimality) = (*f, None);
                best.x.copy_from_slice(x);
                best.g.copy_from_slice(g);
            }
            diagnosis::check_bounded(*f, scaling::norm(x) / first_length)?;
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
        if status == Status::Stalled && best_optimality.is_some_and(|optimality| optimality <= tol)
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
        self.steps.push((length / slope).min(f64::MAX));
        self.trial = self.current.clone();
        if self.region.step(x, 1e-7 * self.steps[0], g, &mut self.trial.x)?
            && self.trial.x != *x
            && self.objective.both(&mut self.trial)?
        {
            self.update_step();
            self.steps.remove(0);
        }
        if let Some((least, most)) = self.options.step_bounds {
            self.steps[0] = self.steps[0].clamp(least, most);
        }
        Ok(typical)
    }

    /// The spectral step sᵀs/sᵀy from `current` to `trial`.
    fn update_step(&mut self) {
        let moved = difference(&self.trial.x, &self.current.x, &mut self.direction);
        vector::normalise(&mut self.direction);
        let curvature =
            vector::offset_dot(&self.direction, &self.trial.g, &self.current.g, 1.0) / moved;
        let (last, across) = (
            self.steps[self.steps.len() - 1],
            (scaling::norm(&self.trial.x).max(moved) / scaling::norm(&self.trial.g)).min(1e290),
        );
        let step = match self.options.step_bounds {
            _ if moved == 0.0 => last,
            Some((least, most)) if curvature > 0.0 || most.is_finite() => {
                curvature.max(0.0).recip().clamp(least, most)
            }
            // A very long step is projected with little accuracy, so it is reached by degrees.
            _ if curvature > 0.0 => {
                curvature.recip().min(1e6 * last.max(across)).min(1e12 * across)
            }
            _ => (10.0 * last.max(across)).min(1e3 * across),
        };
        if self.steps.len() == RECENT {
            self.steps.remove(0);
        }
        self.steps.push(if step > 0.0 { step } else { last });
    }

    /// Sets the target from the spectral step. `None` if the projection failed.
    fn spectral_direction(&mut self) -> Result<Option<Optimality>> {
        let (Sample { x, g, .. }, step) = (&self.current, self.steps[self.steps.len() - 1]);
        let (size, slope) = (scaling::norm(x), scaling::norm(g));
        self.largest = self.largest.max(size);
        // ‖d‖ grows with the step and ‖d‖/step shrinks, so one projection bounds those at other steps.
        let weight =
            |typical: f64, size: f64| (1.0 / (size / typical + slope) / step).max(size.recip());
        let (shortest, longest) = self
            .steps
            .iter()
            .fold((step, step), |(least, most), &step| (least.min(step), most.max(step)));
        let (strict, lenient) = (
            weight(longest, size.max(EPS * self.largest)),
            weight(shortest, size.max(1e-3 * self.largest)),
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
