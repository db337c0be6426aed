//! The rules that choose the ridge in min ‖Ax − b‖² + ridge·‖Lx‖², on any [`Resumable`] solver.
//!
//! Write rnorm for ‖Ax − b‖, m for the number of rows and d for the degrees of freedom of a fit.
//! The *plain fit* is the one with no ridge.
//!
//! - The χ² rule and the discrepancy principle solve rnorm = target, by a safeguarded secant
//!   method.
//! - The L-curve rule finds where the slope of ln ‖Lx‖ against ln rnorm, which is
//!   −rnorm²/(ridge·‖Lx‖²), first rises to −1. It uses Regińska's fixed-point iteration.
//! - Generalised cross-validation (GCV) minimises rnorm/(m − d) on a grid, and then refines it.
//!
//! All work in t = ln ridge, where every curve is nearly straight. The plain fit suggests where to
//! begin if it is *ordinary*: its ‖Lx‖ is not much above ‖b‖ over the longest column's norm.
//! Without bounds it can be arbitrarily large, and then the searches take their scale from the
//! columns instead. A fit that did not converge is never used.

use std::f64::consts::{FRAC_PI_4, LN_2, LN_10};

use super::resumable::{Effort, Fit, Resumable, RuleInputs};
use crate::nnls::RidgeRule;
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::TOLERANCE;
use crate::{Result, Status};

/// The relative error of rnorm² that a rule aims for.
const AIM: f64 = 2e-7;
/// The relative error of rnorm² that a rule accepts.
const ACCEPTED: f64 = 9e-7;
/// The relative error of the L-curve's slope from which one more step should reach the corner.
const NEAR_THE_CORNER: f64 = 1e-2;
/// The relative error of the L-curve's slope that is accepted. GCV also takes it for the least
/// relative change of the score that matters.
const CORNER_ACCEPTED: f64 = 1e-3;
/// The angle, in radians, that a curve must turn by to have a corner.
const LEAST_TURN: f64 = 0.05;
/// Once ln |slope| has risen this far above its least value, the L-curve has no further corner.
const PAST_THE_TURN: f64 = 2.0 * LN_10;
/// A corner whose rnorm is this many times the noise has left out signal. Columns in very different
/// units make such corners.
const UNDERFIT: f64 = 5.0;
/// How far the range of t extends below the t at which the penalty matches the shortest column.
const BELOW: f64 = 24.0 * LN_10;
/// How far it extends above the t at which the penalty matches the longest column.
const ABOVE: f64 = 16.0 * LN_10;
/// The most fits in one search for a root or a corner.
const MOST_TRIALS: usize = 100;
/// The longest secant step in t.
const LONGEST_STEP: f64 = 3.0 * LN_10;
/// The spacing of the grids in t.
const GRID: f64 = 0.5 * LN_10;
/// How far the grid of GCV starts below ln(rnorm²/‖Lx‖²) of the plain fit.
const GRID_START: f64 = 3.0 * LN_10;
/// Stands in for the plain fit's rnorm, as a fraction of ‖b‖, where that fit has no GCV score
/// because it failed or d = m.
const ASSUMED_NOISE: f64 = 1e-3;
/// The number of times that GCV halves the spacing around the best point of its grid.
const REFINEMENTS: usize = 3;

/// The logarithm of the factor by which ‖Lx‖ of an ordinary fit may exceed ‖b‖ over the longest
/// column's norm.
const ORDINARY: f64 = 5.0 * LN_2;

/// The fit at ridge = eᵗ.
#[derive(Clone, Copy)]
struct RidgeSample {
    t: f64,
    fit: Fit,
    /// ‖Lx‖.
    seminorm: f64,
}

impl RidgeSample {
    fn is_valid(self) -> bool {
        self.fit.evidence.status.converged()
    }

    /// ln(rnorm²/(ridge·‖Lx‖²)), the logarithm of minus the L-curve's slope. It is zero at a
    /// corner.
    fn steepness(self) -> f64 {
        2.0 * (self.fit.rnorm.ln() - self.seminorm.ln()) - self.t
    }
}

/// A fit, and whether it is what the rule asks for.
type Choice = (RidgeSample, bool);

/// The state of the search for one problem's ridge.
struct RidgeSearch<'a, S> {
    solver: &'a mut S,
    rule_inputs: RuleInputs,
    /// The ends of the range of t.
    lowest: f64,
    highest: f64,
    /// The t at which the penalty matches the longest column.
    longest: f64,
    /// The solver's iterations, summed over all fits.
    iterations: usize,
    /// The t of the fit that is in the output.
    latest: f64,
}

/// Solves a problem with its own ridge, or else with the one that `rule` chooses, and returns that
/// ridge with the fit. `rows` counts the rows whose weight is not zero.
#[inline]
pub(crate) fn solve(
    solver: &mut impl Resumable,
    rule: Option<&RidgeRule<'_>>,
    rows: impl FnOnce() -> usize,
) -> Result<(f64, Fit)> {
    match rule {
        None => Ok((solver.ridge(), solver.solve(Effort::Final, None)?)),
        Some(rule) => choose(rule, solver, rows()),
    }
}

/// Applies a rule, and leaves the chosen fit in the output. The status is `Stalled` if the rule has
/// no answer.
#[inline(never)]
fn choose(rule: &RidgeRule<'_>, solver: &mut impl Resumable, rows: usize) -> Result<(f64, Fit)> {
    let rule_inputs = solver.rule_inputs(rows);
    let [shortest, longest] =
        rule_inputs.range.unwrap_or_default().map(|size| f64::from(size) * LN_2);
    let lowest = (shortest - BELOW).clamp(f64::MIN_POSITIVE.ln(), f64::MAX.ln() - 1.0);
    let highest = (longest + ABOVE).clamp(lowest, f64::MAX.ln() - 1.0);
    let mut search =
        RidgeSearch { solver, rule_inputs, lowest, highest, longest, iterations: 0, latest: 0.0 };
    let effort = if matches!(rule, RidgeRule::Gcv) { Effort::Scored } else { Effort::Final };
    let plain = search.sample(f64::NEG_INFINITY, effort)?;
    let is_hopeless = matches!(plain.fit.evidence.status, Status::Infeasible | Status::MaxIter);
    let (mut chosen, is_answer) = match rule {
        _ if is_hopeless => (plain, true),
        RidgeRule::Chi2(_) if !plain.is_valid() || search.is_exact(plain) => (plain, true),
        RidgeRule::Chi2(factor) => search.match_rnorm(plain, plain.fit.rnorm * factor.sqrt())?,
        RidgeRule::Discrepancy(_) => search.match_rnorm(plain, search.rule_inputs.target)?,
        _ if plain.seminorm == 0.0 || search.rule_inputs.b_norm == 0.0 => (plain, true),
        RidgeRule::LCurve => search.corner(plain)?,
        RidgeRule::Gcv => search.least_score(plain)?,
    };
    if chosen.t != search.latest {
        chosen = search.sample(chosen.t, Effort::Final)?;
    }
    let evidence = &mut chosen.fit.evidence;
    evidence.iterations = search.iterations;
    if !is_answer && evidence.status.converged() {
        evidence.status = Status::Stalled;
    }
    Ok((chosen.t.exp(), chosen.fit))
}

impl<S: Resumable> RidgeSearch<'_, S> {
    /// Solves with ridge = eᵗ.
    fn sample(&mut self, t: f64, effort: Effort) -> Result<RidgeSample> {
        self.solver.set_ridge(t.exp())?;
        let fit = self.solver.solve(effort, None)?;
        self.iterations += fit.evidence.iterations;
        self.latest = t;
        Ok(RidgeSample { t, fit, seminorm: self.solver.seminorm()? })
    }

    fn in_range(&self, t: f64) -> f64 {
        t.clamp(self.lowest, self.highest)
    }

    /// Whether the residual is negligible beside ‖b‖.
    fn is_exact(&self, sample: RidgeSample) -> bool {
        self.rule_inputs.b_norm == 0.0 || sample.fit.rnorm <= TOLERANCE * self.rule_inputs.b_norm
    }

    /// ln of the largest ‖Lx‖ that is ordinary for this b and these columns.
    fn ordinary_seminorm(&self) -> f64 {
        self.rule_inputs.b_norm.ln() - 0.5 * self.longest + ORDINARY
    }

    /// Whether the plain fit converged, and has not amplified the noise.
    fn is_ordinary(&self, plain: RidgeSample) -> bool {
        plain.is_valid() && plain.seminorm.ln() <= self.ordinary_seminorm()
    }

    /// The t at which ridge·‖Lx‖² would equal `rnorm`², for the plain x or an ordinary one.
    fn balance(&self, plain: RidgeSample, rnorm: f64) -> f64 {
        let seminorm =
            if self.is_ordinary(plain) { plain.seminorm.ln() } else { self.ordinary_seminorm() };
        2.0 * (rnorm.ln() - seminorm)
    }

    /// Finds the ridge at which rnorm is `target`; or if there is none, the one that comes nearest.
    fn match_rnorm(&mut self, plain: RidgeSample, target: f64) -> Result<Choice> {
        let miss = |sample: RidgeSample| ((sample.fit.rnorm / target).powi(2) - 1.0).abs();
        if target == 0.0 || (plain.is_valid() && (plain.fit.rnorm >= target || miss(plain) <= AIM))
        {
            return Ok((plain, true));
        }
        if plain.seminorm == 0.0 {
            return Ok((plain, false));
        }
        let floor = if plain.is_valid() { (plain.fit.rnorm / target).powi(2) } else { 0.0 };
        // ln((rnorm² − r₀²)/(target² − r₀²)) for the plain fit's r₀, which is nearly linear in t.
        let excess = |sample: RidgeSample| {
            (((sample.fit.rnorm / target).powi(2) - floor).max(0.0) / (1.0 - floor)).ln()
        };
        // rnorm² − r₀² is at most ridge·‖Lx‖² of the plain fit, and usually a tenth of it.
        let guess = (1.0 - floor).ln() + self.balance(plain, target) + LN_10;
        let is_met = |sample: RidgeSample| miss(sample) <= AIM;
        let t = self.root(guess, Effort::Trial, excess, is_met)?;
        let mut found = self.sample(t, Effort::Final)?;
        if miss(found) > ACCEPTED && t < self.highest {
            let t = self.root(t, Effort::Final, excess, is_met)?;
            found = self.sample(t, Effort::Final)?;
        }
        Ok((found, miss(found) <= ACCEPTED))
    }

    /// Returns a t at which the increasing `value` is zero, or an end of the range. It takes secant
    /// steps, safeguarded by a bracket, until `is_met`. A fit that fails ends the search, at the
    /// last one that did not.
    fn root(
        &mut self,
        guess: f64,
        effort: Effort,
        value: impl Fn(RidgeSample) -> f64,
        is_met: impl Fn(RidgeSample) -> bool,
    ) -> Result<f64> {
        let mut bracket = Bracket::default();
        let mut earlier: Option<(f64, f64)> = None;
        let mut t = self.in_range(guess);
        for _ in 0..MOST_TRIALS {
            let sample = self.sample(t, effort)?;
            if !sample.is_valid() {
                return Ok(earlier.map_or(t, |(before, _)| before));
            }
            let here = value(sample);
            if is_met(sample) || here.is_nan() {
                break;
            }
            bracket.record(t, here);
            let slope = earlier.map_or(1.2, |(before, there)| (here - there) / (t - before));
            let step =
                if slope > 0.0 && slope.is_finite() { -here / slope } else { -here * f64::MAX };
            let secant = t + step.clamp(-LONGEST_STEP, LONGEST_STEP);
            let is_slow = earlier.is_some_and(|(_, there)| here.abs() > 0.7 * there.abs());
            let next = match bracket.is_closed() {
                false => self.in_range(secant),
                true if is_slow => bracket.next_point().unwrap_or(t),
                true => bracket.safeguard(secant).unwrap_or(t),
            };
            if next == t {
                break;
            }
            earlier = Some((t, here));
            t = next;
        }
        Ok(t)
    }

    /// Finds the corner of the L-curve. From an ordinary plain fit the search goes up to the first
    /// corner. From any other it comes down a decade at a time until the slope is above −1, and
    /// goes on to the corner below that.
    fn corner(&mut self, plain: RidgeSample) -> Result<Choice> {
        if self.is_ordinary(plain) {
            if self.is_exact(plain) {
                return Ok((plain, true));
            }
            let first = self.in_range(self.balance(plain, plain.fit.rnorm));
            return self.follow_to_corner(plain, first, first);
        }
        let most_rnorm = UNDERFIT * self.noise_level(plain)?;
        let mut flattest = (f64::INFINITY, self.in_range(self.longest));
        let mut t = self.in_range(self.longest + LN_10);
        while t >= self.lowest.max(self.longest - 1.5 * BELOW) && flattest.0 >= 0.0 {
            let sample = self.sample(t, Effort::Trial)?;
            let is_candidate = sample.is_valid() && sample.fit.rnorm <= most_rnorm;
            if is_candidate && sample.steepness() < flattest.0 {
                flattest = (sample.steepness(), t);
            }
            t -= LN_10;
        }
        let below = self.in_range(flattest.1 - LN_10);
        if flattest.0 < 0.0 {
            self.follow_to_corner(plain, flattest.1, below)
        } else {
            self.half_turn(plain, below)
        }
    }

    /// Estimates the norm of the noise in b as rnorm·√(m/(m − d)) of the plain fit. It is infinite
    /// where that fit failed or is exact, or m − d is too small.
    fn noise_level(&mut self, plain: RidgeSample) -> Result<f64> {
        /// The least m − d that gives an estimate.
        const FEWEST_LEFT: usize = 4;
        if !plain.is_valid() {
            return Ok(f64::INFINITY);
        }
        let Fit { rnorm, freedom, .. } = self.sample(plain.t, Effort::Scored)?.fit;
        let rows = self.rule_inputs.rows as f64;
        let is_known = rows - freedom >= FEWEST_LEFT as f64 && !self.is_exact(plain);
        Ok(if is_known { rnorm * (rows / (rows - freedom)).sqrt() } else { f64::INFINITY })
    }

    /// Iterates ridge ← rnorm²/‖Lx‖² from t (Regińska). That ratio grows with the ridge, so these
    /// steps never pass a corner; secants only lengthen them. If no corner is found,
    /// [`Self::half_turn`] takes over from `first`.
    fn follow_to_corner(&mut self, plain: RidgeSample, mut t: f64, first: f64) -> Result<Choice> {
        /// The largest factor by which a secant may lengthen a step.
        const LONGEST_SECANT: f64 = 4.0;
        let mut earlier: Option<(f64, f64)> = None;
        let mut effort = Effort::Trial;
        for _ in 0..MOST_TRIALS {
            if t > self.highest {
                break;
            }
            let sample = self.sample(t, effort)?;
            let step = sample.steepness();
            if !sample.is_valid() {
                break;
            }
            if step < 0.0 && (self.is_exact(sample) || t + step < self.lowest) {
                // The curve is flat all the way down, as it is without noise.
                return Ok((plain, true));
            }
            if effort == Effort::Final && step.abs() <= CORNER_ACCEPTED {
                return Ok((sample, true));
            }
            let secant = earlier.map_or(1.0, |(before, there)| (t - before) / (there - step));
            earlier = Some((t, step));
            // Far below the corner lie others that noise has made, so a long step down is not
            // lengthened.
            t += step * if secant > 1.0 && step > -1.0 { secant.min(LONGEST_SECANT) } else { 1.0 };
            if step.abs() <= NEAR_THE_CORNER {
                effort = Effort::Final;
            }
        }
        self.half_turn(plain, first)
    }

    /// For an L-curve whose slope never rises to −1, finds where it has turned by half the angle
    /// between the vertical and its flattest direction on a grid that starts at `first`.
    fn half_turn(&mut self, plain: RidgeSample, first: f64) -> Result<Choice> {
        let mut flattest = self.sample(first, Effort::Trial)?;
        let mut last = flattest;
        while last.is_valid()
            && last.t + GRID <= self.highest
            && last.steepness() < flattest.steepness() + PAST_THE_TURN
        {
            last = self.sample(last.t + GRID, Effort::Trial)?;
            flattest = if last.is_valid() && last.steepness() < flattest.steepness() {
                last
            } else {
                flattest
            };
        }
        let turn = (-flattest.steepness()).exp().atan();
        if turn.is_nan() || turn < LEAST_TURN || !flattest.is_valid() {
            return Ok((plain, false));
        }
        // A lengthened step may have jumped over a short part of the curve that is flatter than −1.
        let angle = if turn > FRAC_PI_4 { FRAC_PI_4 } else { 0.5 * turn };
        let miss = |sample: RidgeSample| -angle.tan().ln() - sample.steepness();
        self.highest = flattest.t;
        let t = self.root(flattest.t - GRID, Effort::Trial, miss, |sample| {
            miss(sample).abs() <= 0.5 * CORNER_ACCEPTED
        })?;
        let found = self.sample(t, Effort::Final)?;
        Ok((found, miss(found).abs() <= CORNER_ACCEPTED))
    }

    /// Whether the penalty is negligible beside rnorm², and the degrees of freedom have stopped
    /// falling from the `earlier` ones. Then no larger ridge changes the fit.
    fn is_as_smooth_as_can_be(&self, sample: RidgeSample, earlier: f64) -> bool {
        sample.t > self.longest
            && -sample.steepness() < AIM.ln()
            && (earlier - sample.fit.freedom).abs() <= AIM
    }

    /// Minimises the GCV score rnorm/(m − d), the square root of the usual one. It jumps where the
    /// free set changes, so a grid comes before any refinement.
    fn least_score(&mut self, plain: RidgeSample) -> Result<Choice> {
        let rows = self.rule_inputs.rows as f64;
        let score = |sample: RidgeSample| {
            let left = rows - sample.fit.freedom;
            if left > 1e-6 && sample.is_valid() { sample.fit.rnorm / left } else { f64::INFINITY }
        };
        if self.is_exact(plain) && score(plain).is_finite() {
            return Ok((plain, true));
        }
        let noise = if score(plain).is_finite() {
            plain.fit.rnorm
        } else {
            ASSUMED_NOISE * self.rule_inputs.b_norm
        };
        let first = self.in_range(self.balance(plain, noise) - GRID_START);
        let mut best = self.sample(first, Effort::Scored)?;
        // The score to beat. A plain fit that has amplified the noise could win only by chance, so
        // it competes only if the score falls all the way to it.
        let mut rival = if self.is_ordinary(plain) { score(plain) } else { f64::INFINITY };
        let mut last = best;
        let mut is_complete = last.is_valid();
        let mut earlier_freedom = f64::INFINITY;
        // The score is at least rnorm/m, which grows with the ridge. So no larger ridge can win
        // once that exceeds the best score.
        while is_complete
            && last.fit.rnorm / rows < score(best).min(rival)
            && last.t + GRID <= self.highest
            && !self.is_as_smooth_as_can_be(last, earlier_freedom)
        {
            earlier_freedom = last.fit.freedom;
            last = self.sample(last.t + GRID, Effort::Scored)?;
            best = if score(last) < score(best) { last } else { best };
            is_complete = last.is_valid();
        }
        if !self.is_ordinary(plain) && is_complete {
            // Short columns may need a smaller ridge than the long ones suggested. So the grid goes
            // on until it is well below both the shortest column and the best score, or until the
            // plain fit's rnorm, which no ridge lowers, rules out the rest.
            let least_rnorm = if plain.is_valid() { plain.fit.rnorm } else { 0.0 };
            let mut t = first;
            while t - GRID >= self.lowest
                && t > best.t.min(self.lowest + BELOW) - 2.0 * GRID_START
                && least_rnorm / (rows - best.fit.freedom) < (1.0 - CORNER_ACCEPTED) * score(best)
            {
                t -= GRID;
                last = self.sample(t, Effort::Scored)?;
                best =
                    if score(last) < (1.0 - CORNER_ACCEPTED) * score(best) { last } else { best };
            }
            if plain.is_valid() && best.fit.rnorm <= plain.fit.rnorm * (1.0 + CORNER_ACCEPTED) {
                rival = score(plain);
            }
        }
        let mut spacing = GRID;
        for _ in 0..REFINEMENTS {
            spacing *= 0.5;
            for t in [best.t + spacing, best.t - spacing] {
                let sample = self.sample(self.in_range(t), Effort::Scored)?;
                if score(sample) < score(best) {
                    best = sample;
                    break;
                }
            }
        }
        if rival <= score(best) {
            return Ok((plain, is_complete && rival.is_finite()));
        }
        Ok((self.sample(best.t, Effort::Final)?, is_complete))
    }
}
