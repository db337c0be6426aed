//! The standard form that every method solves, and the test of an answer.

use std::cell::Cell;

use super::{Acceleration, SphereMethod};
use crate::linalg::lanczos::Product;
use crate::linalg::symmetric::Spectrum;
use crate::linalg::{scaling, vector};
use crate::{NanPolicy, Result, Status};

/// The least eigenvalue of A + λI, as a share of the problem's scale, that counts as singular.
pub(super) const HARD_CASE: f64 = 1e-10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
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
pub(super) struct Settings {
    pub goal: Goal,
    pub method: SphereMethod,
    pub certify: bool,
    pub tol: f64,
    pub limit: usize,
    pub acceleration: Acceleration,
    pub mollifier: f64,
    pub nan_policy: NanPolicy,
}

/// Minimise ½xᵀAx + bᵀx over the unit sphere or ball. Vectors are padded.
pub(super) struct Problem<'a> {
    pub n: usize,
    pub b: &'a [f64],
    pub b_norm: f64,
    pub spectrum: Spectrum,
    pub settings: &'a Settings,
    product: Product<'a>,
    products: Cell<usize>,
    /// The best bound from below on ‖A‖ so far, so that tests err on the strict side.
    norm: Cell<f64>,
}

/// What a method says about the point it leaves.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub status: Status,
    /// `None` leaves it to be fitted to x.
    pub multiplier: Option<f64>,
    pub on_boundary: bool,
    pub hard_case: bool,
    pub certified: bool,
}

impl Claim {
    /// An unproven point on the sphere.
    pub fn boundary(status: Status) -> Self {
        Self { status, multiplier: None, on_boundary: true, hard_case: false, certified: false }
    }
}

/// A claim checked against the true residual.
#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    pub claim: Claim,
    pub multiplier: f64,
    /// The objective over `length`², which keeps it in range for a tiny x inside the ball.
    pub curvature: f64,
    pub length: f64,
    pub optimality: f64,
}

impl Verdict {
    pub fn value(&self) -> f64 {
        self.curvature * self.length * self.length
    }
}

impl<'a> Problem<'a> {
    pub fn new(
        n: usize,
        product: Product<'a>,
        spectrum: Spectrum,
        b: &'a [f64],
        settings: &'a Settings,
    ) -> Self {
        Self {
            n,
            b,
            b_norm: scaling::norm(b),
            spectrum,
            settings,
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

    /// x ← the feasible point against b, for a method that has nothing better.
    pub fn first_guess(&self, x: &mut [f64]) {
        x.iter_mut().zip(self.b).for_each(|(x, b)| *x = -b);
        if vector::normalise(x) == 0.0 {
            vector::random_direction(0, &mut x[..self.n]);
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
            vector::normalise(x);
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
        let (mut quadratic, mut linear) = (0.0, 0.0);
        if length > 1e-100 {
            self.observe_norm(scaling::norm(residual) / length);
            (quadratic, linear) = (
                vector::dot(x, residual) / length / length,
                vector::dot(x, self.b) / length / length,
            );
        } else if length > 0.0 {
            let along = |v: &[f64]| x.iter().zip(v).map(|(x, v)| (x / length) * (v / length)).sum();
            (quadratic, linear) = (along(residual), along(self.b));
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
        claim.certified &= claim.status.converged();
        Verdict { claim, multiplier, curvature: 0.5 * quadratic + linear, length, optimality }
    }
}
