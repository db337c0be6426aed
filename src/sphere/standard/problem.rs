//! The standard form that every method solves, and the test of an answer.

use std::cell::Cell;

use crate::linalg::lanczos::Product;
use crate::linalg::symmetric::Spectrum;
use crate::linalg::{random, scaling, vector};
use crate::numerics::tolerances::ATTAINABLE;
use crate::runtime::memory;
use crate::sphere::gap::{Gap, VALUE_TOLERANCE};
use crate::sphere::{Acceleration, SphereMethod};
use crate::{NanPolicy, Result, Status};

/// The least eigenvalue of A + λI, as a share of the problem's scale, that counts as singular.
const HARD_CASE: f64 = 1e-10;
/// The most by which the scale of the tests may exceed the decrease.
const STIFFNESS: f64 = 20.0;
/// Products at other multiples of x, whose scatter shows the rounding of an implicit matrix.
const RESAMPLED_AT: [f64; 4] = [0.93, 0.81, 0.71, 0.59];
/// Covers a scatter that is small by chance.
const SCATTER_SAFETY: f64 = 16.0;

/// Whether an eigenvalue of A + λI counts as zero.
#[inline]
pub(crate) fn is_singular(least: f64, norm: f64, b_norm: f64, decrease: f64) -> bool {
    let scale = norm + b_norm;
    least <= HARD_CASE * if b_norm == 0.0 { scale } else { scale.min(STIFFNESS * decrease) }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    Minimum,
    Maximum,
    Ball,
}

impl Goal {
    /// The factor on A and b that makes this a minimisation.
    pub fn sign(self) -> f64 {
        if self == Self::Maximum { -1.0 } else { 1.0 }
    }
}

/// The options of a call, without its metric.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub goal: Goal,
    pub method: SphereMethod,
    pub certify: bool,
    pub tol: f64,
    pub limit: usize,
    pub acceleration: Acceleration,
    pub mollifier: f64,
    pub nan_policy: NanPolicy,
}

impl Settings {
    /// The share of the decrease within which the value must be known.
    #[inline]
    pub fn value_tol(&self) -> f64 {
        self.tol.max(VALUE_TOLERANCE)
    }
}

/// What is known about the rounding of the standard form.
#[derive(Clone, Copy)]
pub(crate) struct Rounding {
    /// The condition number of the metric, scaled to a unit diagonal.
    pub amplification: f64,
    /// Whether each product commits all of it anew, so that it can be measured.
    pub measurable: bool,
    /// Whether the entries are out of reach of [`crate::sphere::methods::refined`].
    pub is_final: bool,
}

/// Minimise ½xᵀAx + bᵀx over the unit sphere or ball. Vectors are padded.
pub(crate) struct Problem<'a> {
    pub n: usize,
    pub b: &'a [f64],
    pub b_norm: f64,
    pub spectrum: Spectrum,
    pub settings: &'a Settings,
    pub rounding: Rounding,
    product: Product<'a>,
    products: Cell<usize>,
    /// The best bound from below on ‖A‖ so far, so that tests err on the strict side.
    norm: Cell<f64>,
}

/// What a method says about the point it leaves.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub status: Status,
    /// `None` leaves it to be fitted to x.
    pub multiplier: Option<f64>,
    pub on_boundary: bool,
    /// Estimates of the least eigenvalue of A + λI, from above and from below.
    pub least: f64,
    pub floor: f64,
    pub certified: bool,
}

impl Claim {
    /// An unproven point on the sphere.
    pub fn boundary(status: Status) -> Self {
        Self {
            status,
            multiplier: None,
            on_boundary: true,
            least: f64::INFINITY,
            floor: f64::MIN,
            certified: false,
        }
    }
}

/// A claim checked against the true residual.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Verdict {
    pub claim: Claim,
    pub multiplier: f64,
    pub hard_case: bool,
    pub gap: Gap,
    /// The objective over `length`², which keeps it in range for a tiny x inside the ball.
    pub curvature: f64,
    pub length: f64,
    pub optimality: f64,
}

impl Verdict {
    pub fn value(&self) -> f64 {
        self.curvature * self.length * self.length
    }

    /// Withdraws convergence unless the value's error, given this floor, is within `allowed`.
    #[inline]
    pub fn bounded_by(mut self, floor: f64, allowed: f64) -> Self {
        let error = self.gap.error(floor);
        if self.claim.status.converged() && (error > allowed || error.is_nan()) {
            self.claim.status = Status::Stalled;
            self.optimality = self.optimality.max((error / self.gap.decrease).min(f64::MAX));
        }
        self
    }
}

impl<'a> Problem<'a> {
    pub fn new(
        n: usize,
        product: Product<'a>,
        spectrum: Spectrum,
        b: &'a [f64],
        settings: &'a Settings,
        rounding: Rounding,
    ) -> Self {
        Self {
            n,
            b,
            b_norm: scaling::norm(b),
            spectrum,
            settings,
            rounding,
            product,
            products: Cell::new(0),
            norm: Cell::new(spectrum.norm),
        }
    }

    pub fn is_ball(&self) -> bool {
        self.settings.goal == Goal::Ball
    }

    pub fn apply(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        self.products.set(self.products.get() + 1);
        (self.product)(x, out)
    }

    pub fn products(&self) -> usize {
        self.products.get()
    }

    pub fn observe_norm(&self, at_least: f64) {
        self.norm.set(self.norm.get().max(at_least));
    }

    /// ‖A‖·`length` + ‖b‖: the size of the terms that cancel in the residual of an x that long.
    pub fn scale(&self, length: f64) -> f64 {
        self.norm.get() * length + self.b_norm
    }

    /// What an iteration's residual must be small beside, for an x of this length and decrease.
    pub fn aim(&self, length: f64, decrease: f64) -> f64 {
        let scale = self.scale(length);
        if self.b_norm == 0.0 && decrease <= ATTAINABLE * scale {
            return scale;
        }
        scale.min(STIFFNESS * decrease / length)
    }

    /// The error that the value of a verdict may have.
    pub fn allowed(&self, verdict: &Verdict) -> f64 {
        let Gap { decrease, blur, .. } = verdict.gap;
        // With b = 0 and A singular there is no decrease, and the rounding of A must do.
        let is_zero = self.rounding.is_final && self.b_norm == 0.0 && decrease <= blur;
        if is_zero { 8.0 * blur } else { self.settings.value_tol() * decrease }
    }

    /// Lowers the estimate of what rounding hides at x to what further products show.
    pub fn measure_rounding(&self, verdict: &mut Verdict, x: &[f64]) -> Result<()> {
        let hides_much = verdict.gap.hidden > 0.1 * self.allowed(verdict);
        if !(self.rounding.measurable && hides_much && verdict.claim.status.converged()) {
            return Ok(());
        }
        let mut unit = memory::collect(x.iter().copied())?;
        scaling::normalise(&mut unit);
        let mut moved = memory::zeros(x.len())?;
        let mut product = memory::zeros(x.len())?;
        let mut least = f64::INFINITY;
        let mut most = f64::NEG_INFINITY;
        for multiple in RESAMPLED_AT {
            moved.copy_from_slice(&unit);
            vector::scale(multiple, &mut moved);
            self.apply(&moved, &mut product)?;
            let quadratic = vector::dot(&moved, &product) / (multiple * multiple);
            least = least.min(quadratic);
            most = most.max(quadratic);
        }
        let others = verdict.multiplier.abs() + self.b_norm / verdict.length;
        let seen =
            SCATTER_SAFETY * (most - least) + ATTAINABLE * self.rounding.amplification * others;
        verdict.gap.hidden = verdict.gap.hidden.min(seen);
        Ok(())
    }

    /// x ← the feasible point against b, for a method that has nothing better.
    pub fn first_guess(&self, x: &mut [f64]) {
        x.iter_mut().zip(self.b).for_each(|(x, b)| *x = -b);
        if scaling::normalise(x) == 0.0 {
            random::direction(0, &mut x[..self.n]);
        }
    }

    /// Makes `x` feasible and tests the claim, with one product. `residual` is overwritten.
    pub fn judge(&self, claim: Claim, x: &mut [f64], residual: &mut [f64]) -> Result<Verdict> {
        let mut length = scaling::norm(x);
        if length.is_nan() || (claim.on_boundary && length == 0.0) {
            self.first_guess(x);
            return self.judge(Claim::boundary(Status::Stalled), x, residual);
        }
        if claim.on_boundary || length > 1.0 {
            scaling::normalise(x);
            length = 1.0;
        }
        self.apply(x, residual)?;
        Ok(self.judge_product(claim, x, length, residual))
    }

    /// As [`Self::judge`], for a feasible `x` whose product is in `residual` already.
    pub fn judge_product(
        &self,
        mut claim: Claim,
        x: &[f64],
        length: f64,
        residual: &mut [f64],
    ) -> Verdict {
        let mut quadratic = 0.0;
        let mut linear = 0.0;
        if length > 1e-100 {
            self.observe_norm(scaling::norm(residual) / length);
            quadratic = vector::dot(x, residual) / length / length;
            linear = vector::dot(x, self.b) / length / length;
        } else if length > 0.0 {
            let along = |v: &[f64]| x.iter().zip(v).map(|(x, v)| (x / length) * (v / length)).sum();
            quadratic = along(residual);
            linear = along(self.b);
        }
        let fitted = if claim.on_boundary { -(quadratic + linear) } else { 0.0 };
        let multiplier =
            claim.multiplier.unwrap_or(fitted).max(if self.is_ball() { 0.0 } else { f64::MIN });
        vector::axpy(1.0, self.b, residual);
        vector::axpy(multiplier, x, residual);
        let misfit = scaling::norm(residual);
        let optimality = if misfit == 0.0 { 0.0 } else { misfit / self.scale(length) };
        let passed = optimality <= self.settings.tol;
        if claim.status.converged() && !passed {
            claim.status = Status::Stalled;
        }
        let unit = if length > 0.0 { length } else { 1.0 };
        let decrease = 0.5 * (linear.abs() + multiplier.abs());
        let rounding = ATTAINABLE * self.rounding.amplification;
        let terms = self.norm.get() + multiplier.abs();
        let gap = Gap {
            decrease,
            residual: misfit / unit,
            reach: Gap::reach_from(length),
            hidden: rounding * (terms * length + self.b_norm) / unit,
            blur: 2.0 * rounding * terms,
        };
        let hard_case = claim.on_boundary && self.is_singular(claim.least, &gap);
        let curvature = 0.5 * quadratic + linear;
        Verdict { claim, multiplier, hard_case, gap, curvature, length, optimality }
    }

    pub fn is_singular(&self, least: f64, gap: &Gap) -> bool {
        is_singular(least, self.norm.get(), self.b_norm, gap.decrease)
    }
}
