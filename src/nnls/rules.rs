//! The rules that choose a ridge, over any way of fitting with one.
//!
//! They work in t = ln ridge, where every curve is nearly straight.

use std::f64::consts::{LN_2, LN_10};

use super::RidgeRule;
use crate::batch::Evidence;
use crate::{Result, Status};

/// The relative error of rnorm² that a rule aims for, and that it accepts.
const AIM: f64 = 2e-7;
const ACCEPTED: f64 = 9e-7;
/// The error of the L-curve's slope from which one more step should do, and that is accepted.
const NEAR_THE_CORNER: f64 = 1e-2;
const CORNER_ACCEPTED: f64 = 1e-3;
/// The angle, in radians, that a curve must turn by to have a corner.
const LEAST_TURN: f64 = 0.05;
/// A curve that has grown this much steeper again, in logarithms, is on its last leg.
const PAST_THE_TURN: f64 = 2.0 * LN_10;
/// The range searched, beyond the ridges that match the shortest column and the longest.
const BELOW: f64 = 24.0 * LN_10;
const ABOVE: f64 = 16.0 * LN_10;
/// A residual below this share of ‖b‖ is an exact fit.
const EXACT: f64 = 1e-12;
const MOST_TRIALS: usize = 100;
const LONGEST_STEP: f64 = 3.0 * LN_10;
/// The grid of the score, which starts this far below the plain fit's (rnorm/‖Lx‖)².
const GRID: f64 = 0.5 * LN_10;
const GRID_START: f64 = 3.0 * LN_10;
/// Stands in for rnorm, as a share of ‖b‖, where too few rows are fitted exactly.
const ASSUMED_NOISE: f64 = 1e-3;
const REFINEMENTS: usize = 3;

/// How much a fit must establish.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// It may go without a certificate.
    Trial,
    /// A trial with its degrees of freedom.
    Scored,
    Final,
}

#[derive(Clone, Copy)]
pub(super) struct Fit {
    pub rnorm: f64,
    pub evidence: Evidence,
    /// The degrees of freedom, if they were asked for or a rule began with this fit.
    pub freedom: f64,
}

/// One item, which leaves the x of its last fit in the output.
pub(super) trait Fitter {
    fn fit(&mut self, ridge: f64, effort: Effort) -> Result<Fit>;
    /// Makes the last fit the start of the next, and returns its ‖Lx‖.
    fn go_on(&mut self) -> Result<f64>;
}

/// What the rules need to know of an item.
pub(super) struct Setting {
    pub b_norm: f64,
    /// Those that have weight.
    pub rows: usize,
    pub target: f64,
    /// About log₂ of the ridges at which the penalty matches the shortest column, and the longest.
    pub range: Option<[i32; 2]>,
}

#[derive(Clone, Copy)]
struct Sample {
    t: f64,
    fit: Fit,
    seminorm: f64,
}

/// ln(rnorm²/‖Lx‖²).
fn balance(sample: Sample) -> f64 {
    2.0 * (sample.fit.rnorm.ln() - sample.seminorm.ln())
}

struct Search<'a, F> {
    fitter: &'a mut F,
    setting: Setting,
    lowest: f64,
    highest: f64,
    iterations: usize,
}

/// Fits an item with the `ridge` given, or else with the one that the call's rule chooses. Returns
/// that ridge too.
#[inline]
pub(super) fn solve<F: Fitter>(
    fitter: &mut F,
    rule: Option<&RidgeRule<'_>>,
    ridge: f64,
    setting: impl FnOnce(&F) -> Setting,
) -> Result<(f64, Fit)> {
    match rule {
        None => Ok((ridge, fitter.fit(ridge, Effort::Final)?)),
        Some(rule) => {
            let setting = setting(fitter);
            choose(rule, fitter, setting)
        }
    }
}

#[inline(never)]
fn choose(rule: &RidgeRule<'_>, fitter: &mut impl Fitter, setting: Setting) -> Result<(f64, Fit)> {
    let [shortest, longest] = setting.range.unwrap_or_default().map(|size| f64::from(size) * LN_2);
    let lowest = (shortest - BELOW).clamp(f64::MIN_POSITIVE.ln(), f64::MAX.ln() - 1.0);
    let highest = (longest + ABOVE).clamp(lowest, f64::MAX.ln() - 1.0);
    let mut search = Search { fitter, setting, lowest, highest, iterations: 0 };
    let plain = search.sample(f64::NEG_INFINITY, Effort::Final)?;
    let (mut chosen, is_answer) = match rule {
        _ if !plain.fit.evidence.status.converged() => (plain, true),
        RidgeRule::Chi2(_) if search.is_exact(plain) => (plain, true),
        RidgeRule::Chi2(factor) => search.reach(plain, plain.fit.rnorm * factor.sqrt())?,
        RidgeRule::Discrepancy(_) => search.reach(plain, search.setting.target)?,
        _ if plain.seminorm == 0.0 || search.setting.b_norm == 0.0 => (plain, true),
        RidgeRule::LCurve if search.is_exact(plain) => (plain, true),
        RidgeRule::LCurve => search.corner(plain)?,
        RidgeRule::Gcv => search.least_score(plain)?,
    };
    let evidence = &mut chosen.fit.evidence;
    evidence.iterations = search.iterations;
    if !is_answer && evidence.status.converged() {
        evidence.status = Status::Stalled;
    }
    Ok((chosen.t.exp(), chosen.fit))
}

impl<F: Fitter> Search<'_, F> {
    fn sample(&mut self, t: f64, effort: Effort) -> Result<Sample> {
        let fit = self.fitter.fit(t.exp(), effort)?;
        self.iterations += fit.evidence.iterations;
        Ok(Sample { t, fit, seminorm: self.fitter.go_on()? })
    }

    fn is_exact(&self, sample: Sample) -> bool {
        self.setting.b_norm == 0.0 || sample.fit.rnorm <= EXACT * self.setting.b_norm
    }

    /// The ridge at which rnorm is `target`; or if there is none, the one that comes nearest.
    fn reach(&mut self, plain: Sample, target: f64) -> Result<(Sample, bool)> {
        let miss = |sample: Sample| ((sample.fit.rnorm / target).powi(2) - 1.0).abs();
        if plain.fit.rnorm >= target || miss(plain) <= AIM {
            return Ok((plain, true));
        }
        if plain.seminorm == 0.0 {
            return Ok((plain, false));
        }
        let floor = (plain.fit.rnorm / target).powi(2);
        let excess = |sample: Sample| {
            (((sample.fit.rnorm / target).powi(2) - floor).max(0.0) / (1.0 - floor)).ln()
        };
        // The excess of rnorm² is at most ridge·‖Lx‖² of the plain fit, and usually a tenth of it.
        let guess = (1.0 - floor).ln() + 2.0 * (target.ln() - plain.seminorm.ln()) + LN_10;
        let is_met = |sample: Sample| miss(sample) <= AIM;
        let t = self.root(guess, Effort::Trial, excess, is_met)?;
        let mut found = self.sample(t, Effort::Final)?;
        if miss(found) > ACCEPTED && t < self.highest {
            let t = self.root(t, Effort::Final, excess, is_met)?;
            found = self.sample(t, Effort::Final)?;
        }
        Ok((found, miss(found) <= ACCEPTED))
    }

    /// Where the increasing `value` is zero, by secants within a bracket; or an end of the range.
    fn root(
        &mut self,
        guess: f64,
        effort: Effort,
        value: impl Fn(Sample) -> f64,
        is_met: impl Fn(Sample) -> bool,
    ) -> Result<f64> {
        let mut below = f64::NEG_INFINITY;
        let mut above = f64::INFINITY;
        let mut earlier: Option<(f64, f64)> = None;
        let mut t = guess.clamp(self.lowest, self.highest);
        for _ in 0..MOST_TRIALS {
            let sample = self.sample(t, effort)?;
            let here = value(sample);
            if is_met(sample) || here.is_nan() {
                break;
            }
            *(if here < 0.0 { &mut below } else { &mut above }) = t;
            let slope = earlier.map_or(1.2, |(before, there)| (here - there) / (t - before));
            let step =
                if slope > 0.0 && slope.is_finite() { -here / slope } else { -here * f64::MAX };
            let secant = t + step.clamp(-LONGEST_STEP, LONGEST_STEP);
            let crawls = earlier.is_some_and(|(_, there)| here.abs() > 0.7 * there.abs())
                && (above - below).is_finite();
            let next = if below < secant && secant < above && !crawls {
                secant
            } else {
                below.midpoint(above)
            };
            let next = next.clamp(self.lowest, self.highest);
            if next == t {
                break;
            }
            earlier = Some((t, here));
            t = next;
        }
        Ok(t)
    }

    /// The curve's slope is −rnorm²/(ridge·‖Lx‖²). That ratio of norms grows with the ridge, so
    /// Regińska's steps ridge ← rnorm²/‖Lx‖² never pass the first corner; secants only hasten them.
    fn corner(&mut self, plain: Sample) -> Result<(Sample, bool)> {
        const BOLDEST: f64 = 4.0;
        let mut t = balance(plain).max(self.lowest);
        let mut earlier: Option<(f64, f64)> = None;
        let mut effort = Effort::Trial;
        for _ in 0..MOST_TRIALS {
            if t > self.highest {
                break;
            }
            let sample = self.sample(t, effort)?;
            let step = balance(sample) - t;
            if effort == Effort::Final && step.abs() <= CORNER_ACCEPTED {
                return Ok((sample, true));
            }
            let boldness = earlier.map_or(1.0, |(before, there)| (t - before) / (there - step));
            earlier = Some((t, step));
            t += step * if boldness > 1.0 { boldness.min(BOLDEST) } else { 1.0 };
            if step.abs() <= NEAR_THE_CORNER {
                effort = Effort::Final;
            }
        }
        self.blunt_corner(plain)
    }

    /// Where the curve has made half its turn, from the vertical to its flattest on the grid.
    fn blunt_corner(&mut self, plain: Sample) -> Result<(Sample, bool)> {
        let steepness = |sample: Sample| balance(sample) - sample.t;
        let mut flattest =
            self.sample(balance(plain).clamp(self.lowest, self.highest), Effort::Trial)?;
        let mut last = flattest;
        while last.t + GRID <= self.highest && steepness(last) < steepness(flattest) + PAST_THE_TURN
        {
            last = self.sample(last.t + GRID, Effort::Trial)?;
            flattest = if steepness(last) < steepness(flattest) { last } else { flattest };
        }
        let turn = (-steepness(flattest)).exp().atan();
        if turn.is_nan() || turn < LEAST_TURN {
            return Ok((self.sample(f64::NEG_INFINITY, Effort::Final)?, false));
        }
        let miss = |sample: Sample| -(0.5 * turn).tan().ln() - steepness(sample);
        self.highest = flattest.t;
        let t = self.root(flattest.t - GRID, Effort::Trial, miss, |sample| {
            miss(sample).abs() <= 0.5 * CORNER_ACCEPTED
        })?;
        let found = self.sample(t, Effort::Final)?;
        Ok((found, miss(found).abs() <= CORNER_ACCEPTED))
    }

    /// The score is rnorm/(rows − freedom), the root of the usual one. It jumps where a column
    /// enters, so a grid comes before any refinement.
    fn least_score(&mut self, plain: Sample) -> Result<(Sample, bool)> {
        let rows = self.setting.rows as f64;
        let score = |sample: Sample| {
            let left = rows - sample.fit.freedom;
            if left > 1e-6 { sample.fit.rnorm / left } else { f64::INFINITY }
        };
        if self.is_exact(plain) && score(plain).is_finite() {
            return Ok((plain, true));
        }
        let noise = if self.is_exact(plain) {
            ASSUMED_NOISE * self.setting.b_norm
        } else {
            plain.fit.rnorm
        };
        let natural = 2.0 * (noise.ln() - plain.seminorm.ln());
        let first = (natural - GRID_START).clamp(self.lowest, self.highest);
        let mut best = self.sample(first, Effort::Scored)?;
        let mut last = best;
        // No larger ridge can win once rnorm alone has lost.
        while last.fit.rnorm / rows < score(best).min(score(plain)) && last.t + GRID <= self.highest
        {
            last = self.sample(last.t + GRID, Effort::Scored)?;
            best = if score(last) < score(best) { last } else { best };
        }
        let mut reach = GRID;
        for _ in 0..REFINEMENTS {
            reach *= 0.5;
            for t in [best.t + reach, best.t - reach] {
                let sample = self.sample(t.clamp(self.lowest, self.highest), Effort::Scored)?;
                if score(sample) < score(best) {
                    best = sample;
                    break;
                }
            }
        }
        let best = if score(plain) <= score(best) { plain } else { best };
        Ok((self.sample(best.t, Effort::Final)?, score(best).is_finite()))
    }
}
