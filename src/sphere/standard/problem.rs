//! The standard form that every method solves, and the test of an answer.
//!
//! The problem is to minimise f(x) = ½xᵀAx + bᵀx over ‖x‖ = 1 or ‖x‖ ≤ 1. A method leaves a point x
//! and a [`MethodReport`]. One more product with A gives the true residual r = (A + λI)x + b, and
//! from it an [`Evaluation`]. To be `Converged`, an answer must pass two tests:
//!
//! 1. The *optimality* ‖r‖/(‖A‖‖x‖ + ‖b‖) is at most `tol`.
//! 2. The bound on f(x) − min f is at most max(`tol`, 1e-8) times the *decrease* ½|bᵀx| + ½|λ|‖x‖².
//!    `allowed_gap` makes one exception, for b = 0.

use std::cell::Cell;

use crate::linalg::lanczos::Product;
use crate::linalg::symmetric::Spectrum;
use crate::linalg::{random, scaling, vector};
use crate::numerics::tolerances::ATTAINABLE;
use crate::runtime::memory;
use crate::sphere::gap::{Gap, VALUE_TOLERANCE};
use crate::sphere::{Acceleration, SphereMethod};
use crate::{NanPolicy, Result, Status};

/// The relative size up to which the least eigenvalue of A + λI counts as zero.
const HARD_CASE: f64 = 1e-10;
/// Residuals and eigenvalues are measured against ‖A‖ + ‖b‖, but against no more than this multiple
/// of the decrease. Otherwise one very large eigenvalue would make every test too loose.
const LARGEST_SCALE_OVER_DECREASE: f64 = 20.0;
/// The multiples t at which (tx)ᵀA(tx)/t² is computed. In exact arithmetic the results are equal,
/// so their range shows the rounding error of a product.
const RESAMPLED_AT: [f64; 4] = [0.93, 0.81, 0.71, 0.59];
/// The factor on that range, which may be small by chance.
const SCATTER_SAFETY: f64 = 16.0;

/// Whether `least`, the least eigenvalue of A + λI, counts as zero: whether it is at most
/// 1e-10·min(‖A‖ + ‖b‖, 20·`decrease`), or 1e-10·‖A‖ if b = 0. `norm` is ‖A‖.
#[inline]
pub(crate) fn is_singular(least: f64, norm: f64, b_norm: f64, decrease: f64) -> bool {
    let scale = norm + b_norm;
    least
        <= HARD_CASE
            * if b_norm == 0.0 { scale } else { scale.min(LARGEST_SCALE_OVER_DECREASE * decrease) }
}

/// Which problem the caller asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// The minimum on the sphere.
    Minimum,
    /// The maximum on the sphere.
    Maximum,
    /// The minimum in the ball.
    Ball,
}

impl Goal {
    /// The factor on A and b that makes this a minimisation.
    pub fn sign(self) -> f64 {
        if self == Self::Maximum { -1.0 } else { 1.0 }
    }
}

/// The checked [`SphereOptions`](crate::SphereOptions) of a call, without the metric.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub goal: Goal,
    pub method: SphereMethod,
    pub certify: bool,
    pub tol: f64,
    /// The limit on iterations for one problem.
    pub limit: usize,
    pub acceleration: Acceleration,
    pub mollifier: f64,
    pub nan_policy: NanPolicy,
}

impl Settings {
    /// The largest f(x) − min f, relative to the decrease, that counts as converged.
    #[inline]
    pub fn value_tol(&self) -> f64 {
        self.tol.max(VALUE_TOLERANCE)
    }
}

/// What is known about the rounding errors of products with A in standard form.
#[derive(Clone, Copy)]
pub(crate) struct RoundingModel {
    /// The condition number of the metric after scaling it to a unit diagonal, or 1 without a
    /// metric. Removing the metric amplifies rounding errors by this factor.
    pub metric_condition: f64,
    /// Whether all the error arises anew in each product, so that repeated products reveal it. This
    /// is false if a transformed matrix was formed, and rounded, beforehand.
    pub measurable: bool,
    /// Whether no method can follow this one, because the entries of A are not available to
    /// [`crate::sphere::methods::refined`].
    pub is_last_resort: bool,
}

/// One problem in standard form, with A known by its products. Vectors have `n` entries, and are
/// padded with zeros to a whole number of SIMD registers.
pub(crate) struct StandardProblem<'a> {
    pub n: usize,
    pub b: &'a [f64],
    pub b_norm: f64,
    /// Bounds on the eigenvalues of A that were known beforehand.
    pub spectrum: Spectrum,
    pub settings: &'a Settings,
    pub rounding: RoundingModel,
    /// Computes Ax.
    product: Product<'a>,
    /// The number of products so far.
    products: Cell<usize>,
    /// The best lower bound on ‖A‖ so far. A lower bound makes the tests err on the strict side.
    norm: Cell<f64>,
}

/// What a method reports about the point x that it leaves, before that is checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MethodReport {
    pub status: Status,
    /// λ. If it is `None`, the λ that minimises the residual is used on the sphere, and 0 inside.
    pub multiplier: Option<f64>,
    pub on_boundary: bool,
    /// An estimate from above of the least eigenvalue of A + λI.
    pub least: f64,
    /// An estimate of it from below.
    pub lower_bound: f64,
    /// Whether A + λI was shown to be positive semidefinite.
    pub certified: bool,
}

impl MethodReport {
    /// The report for a point on the sphere about which nothing else is known.
    pub fn boundary(status: Status) -> Self {
        Self {
            status,
            multiplier: None,
            on_boundary: true,
            least: f64::INFINITY,
            lower_bound: f64::MIN,
            certified: false,
        }
    }
}

/// A method's report, checked against the true residual.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evaluation {
    /// The report, with its status lowered if a test failed.
    pub report: MethodReport,
    /// The λ for which the residual was computed.
    pub multiplier: f64,
    /// Whether x is on the sphere and A + λI counts as singular.
    pub hard_case: bool,
    /// What is needed to bound f(x) − min f.
    pub gap: Gap,
    /// f(x)/`length`². This does not underflow for a tiny x inside the ball, as f(x) could.
    pub scaled_value: f64,
    /// The unit of length for `scaled_value`, which is usually ‖x‖.
    pub length: f64,
    /// The relative residual, or the relative gap if that failed its test and is larger.
    pub optimality: f64,
}

impl Evaluation {
    /// The objective f(x).
    pub fn value(&self) -> f64 {
        self.scaled_value * self.length * self.length
    }

    /// Changes `Converged` to `Stalled` unless the bound on the gap is at most `allowed`, given
    /// that no eigenvalue of A + λI is below `lower_bound`.
    #[inline]
    pub fn require_gap_within(mut self, lower_bound: f64, allowed: f64) -> Self {
        let error = self.gap.error(lower_bound);
        if self.report.status.converged() && (error > allowed || error.is_nan()) {
            self.report.status = Status::Stalled;
            self.optimality = self.optimality.max((error / self.gap.decrease).min(f64::MAX));
        }
        self
    }
}

impl<'a> StandardProblem<'a> {
    pub fn new(
        n: usize,
        product: Product<'a>,
        spectrum: Spectrum,
        b: &'a [f64],
        settings: &'a Settings,
        rounding: RoundingModel,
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

    /// Writes Ax to `out`, and counts the product.
    pub fn apply(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        self.products.set(self.products.get() + 1);
        (self.product)(x, out)
    }

    pub fn products(&self) -> usize {
        self.products.get()
    }

    /// Records that ‖A‖ ≥ `at_least`.
    pub fn observe_norm(&self, at_least: f64) {
        self.norm.set(self.norm.get().max(at_least));
    }

    /// Returns ‖A‖‖x‖ + ‖b‖ for ‖x‖ = `length`: the magnitude of the terms of the residual.
    pub fn scale(&self, length: f64) -> f64 {
        self.norm.get() * length + self.b_norm
    }

    /// Returns the scale for an iteration's stopping test ‖r‖ ≤ tol·scale, at ‖x‖ = `length`. It is
    /// ‖A‖‖x‖ + ‖b‖, capped at 20·decrease/‖x‖ so that the gap is small too. There is no cap if
    /// b = 0 and decrease ≤ 8ε‖A‖‖x‖.
    pub fn residual_scale(&self, length: f64, decrease: f64) -> f64 {
        let scale = self.scale(length);
        if self.b_norm == 0.0 && decrease <= ATTAINABLE * scale {
            return scale;
        }
        scale.min(LARGEST_SCALE_OVER_DECREASE * decrease / length)
    }

    /// Returns the largest gap that counts as converged, in the units of [`Gap`].
    pub fn allowed_gap(&self, evaluation: &Evaluation) -> f64 {
        let Gap { decrease, eigenvalue_rounding, .. } = evaluation.gap;
        // If b = 0 and A is singular, the decrease is zero and no relative test can pass. The last
        // method then accepts a gap of the size of the rounding error of an eigenvalue.
        let is_zero =
            self.rounding.is_last_resort && self.b_norm == 0.0 && decrease <= eigenvalue_rounding;
        if is_zero { 8.0 * eigenvalue_rounding } else { self.settings.value_tol() * decrease }
    }

    /// Replaces the worst-case rounding error of the residual by a measured one, if that is
    /// smaller. This costs four products, so it is done only where the worst case exceeds a tenth
    /// of the allowed gap.
    pub fn measure_rounding(&self, evaluation: &mut Evaluation, x: &[f64]) -> Result<()> {
        let is_significant = evaluation.gap.residual_rounding > 0.1 * self.allowed_gap(evaluation);
        if !(self.rounding.measurable && is_significant && evaluation.report.status.converged()) {
            return Ok(());
        }
        let mut unit = memory::collect(x.iter().copied())?;
        scaling::normalise(&mut unit);
        let mut scaled_x = memory::zeros(x.len())?;
        let mut product = memory::zeros(x.len())?;
        let mut least = f64::INFINITY;
        let mut most = f64::NEG_INFINITY;
        for multiple in RESAMPLED_AT {
            scaled_x.copy_from_slice(&unit);
            vector::scale(multiple, &mut scaled_x);
            self.apply(&scaled_x, &mut product)?;
            let quadratic = vector::dot(&scaled_x, &product) / (multiple * multiple);
            least = least.min(quadratic);
            most = most.max(quadratic);
        }
        let others = evaluation.multiplier.abs() + self.b_norm / evaluation.length;
        let measured =
            SCATTER_SAFETY * (most - least) + ATTAINABLE * self.rounding.metric_condition * others;
        evaluation.gap.residual_rounding = evaluation.gap.residual_rounding.min(measured);
        Ok(())
    }

    /// Sets x = −b/‖b‖, or a random unit vector if b = 0, for a method that has no better point.
    pub fn first_guess(&self, x: &mut [f64]) {
        x.iter_mut().zip(self.b).for_each(|(x, b)| *x = -b);
        if scaling::normalise(x) == 0.0 {
            random::direction(0, &mut x[..self.n]);
        }
    }

    /// Makes `x` feasible, and applies the test on the residual with one product. An x that has a
    /// NaN, or that is zero and should be on the sphere, is replaced by [`Self::first_guess`].
    /// `residual` is overwritten. The test on the gap is [`Evaluation::require_gap_within`].
    pub fn evaluate(
        &self,
        report: MethodReport,
        x: &mut [f64],
        residual: &mut [f64],
    ) -> Result<Evaluation> {
        let mut length = scaling::norm(x);
        if length.is_nan() || (report.on_boundary && length == 0.0) {
            self.first_guess(x);
            return self.evaluate(MethodReport::boundary(Status::Stalled), x, residual);
        }
        if report.on_boundary || length > 1.0 {
            scaling::normalise(x);
            length = 1.0;
        }
        self.apply(x, residual)?;
        Ok(self.evaluate_product(report, x, length, residual))
    }

    /// As [`Self::evaluate`], for a feasible `x` of norm `length`, where `residual` holds Ax on
    /// entry.
    pub fn evaluate_product(
        &self,
        mut report: MethodReport,
        x: &[f64],
        length: f64,
        residual: &mut [f64],
    ) -> Evaluation {
        // These are xᵀAx/‖x‖² and bᵀx/‖x‖². A tiny x is divided first, to avoid underflow.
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
        let fitted = if report.on_boundary { -(quadratic + linear) } else { 0.0 };
        let multiplier =
            report.multiplier.unwrap_or(fitted).max(if self.is_ball() { 0.0 } else { f64::MIN });
        vector::axpy(1.0, self.b, residual);
        vector::axpy(multiplier, x, residual);
        let residual_norm = scaling::norm(residual);
        let optimality =
            if residual_norm == 0.0 { 0.0 } else { residual_norm / self.scale(length) };
        let passed = optimality <= self.settings.tol;
        if report.status.converged() && !passed {
            report.status = Status::Stalled;
        }
        let unit = if length > 0.0 { length } else { 1.0 };
        let decrease = 0.5 * (linear.abs() + multiplier.abs());
        let rounding = ATTAINABLE * self.rounding.metric_condition;
        let terms = self.norm.get() + multiplier.abs();
        let gap = Gap {
            decrease,
            residual: residual_norm / unit,
            max_distance: Gap::max_distance_from(length),
            residual_rounding: rounding * (terms * length + self.b_norm) / unit,
            eigenvalue_rounding: 2.0 * rounding * terms,
        };
        let hard_case = report.on_boundary && self.is_singular(report.least, &gap);
        let scaled_value = 0.5 * quadratic + linear;
        Evaluation { report, multiplier, hard_case, gap, scaled_value, length, optimality }
    }

    /// Whether `least`, the least eigenvalue of A + λI, counts as zero for this problem.
    pub fn is_singular(&self, least: f64, gap: &Gap) -> bool {
        is_singular(least, self.norm.get(), self.b_norm, gap.decrease)
    }
}
