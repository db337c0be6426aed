//! a·x ≤ b and a·x = b.

use crate::error::require_finite;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::sets::set::{Form, parameter};
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch, Space};
use crate::{Error, Input, Result, Status};

/// A step up to this many times what it leaves has rounding that does not matter.
const CANCELLATION: f64 = 100.0;
/// Each pass gains the whole precision.
const MOST_PASSES: usize = 48;

/// normal·x = offset, with a unit normal.
#[derive(Clone, Debug)]
pub(crate) struct Plane {
    pub normal: Vec<f64>,
    pub offset: f64,
    /// That of the normal as it was given.
    pub length: f64,
}

impl Plane {
    fn new(a: Input<'_>, b: f64) -> Result<Self> {
        let mut normal = parameter("a", a)?;
        let b = require_finite("b", b)?;
        let length = scaling::normalise(&mut normal);
        let offset = b / length;
        if offset.is_finite() {
            Ok(Self { normal, offset, length })
        } else {
            Err(Error::invalid("a", "is the normal, and must not be zero"))
        }
    }

    pub fn height(&self, x: &[f64]) -> f64 {
        vector::dot(&self.normal, x) - self.offset
    }

    /// Σ|normalᵢxᵢ|: what the rounding of the height is a share of.
    pub fn terms(&self, x: &[f64]) -> f64 {
        self.normal.iter().zip(x).map(|(normal, x)| (normal * x).abs()).sum()
    }

    fn keep_level(&self, v: &mut [f64]) {
        vector::axpy(-vector::dot(&self.normal, v), &self.normal, v);
    }

    /// Removes this height of x, and then the rounding that a great one leaves behind.
    fn lower(&self, x: &mut [f64], mut height: f64) {
        for _ in 0..MOST_PASSES {
            vector::axpy(-height, &self.normal, x);
            let terms = self.terms(x);
            if height.abs() <= CANCELLATION * terms {
                return;
            }
            if terms < f64::MIN_POSITIVE / EPS && self.offset == 0.0 && terms < EPS * height.abs() {
                // What is left on the way to the origin can no longer be measured.
                let touched = x.iter_mut().zip(&self.normal).filter(|(_, normal)| **normal != 0.0);
                return touched.for_each(|(x, _)| *x = 0.0);
            }
            height = self.height(x);
        }
    }

    /// Moves x onto the plane along normal/weights, and again for the rounding of a long move.
    fn lower_weighted(&self, x: &mut [f64], weights: &[f64]) {
        let touched = || self.normal.iter().zip(weights).filter(|(normal, _)| **normal != 0.0);
        let least = touched().fold(f64::INFINITY, |least, (_, &weight)| least.min(weight));
        let rise: f64 = touched().map(|(normal, weight)| normal * normal * (least / weight)).sum();
        for _ in 0..MOST_PASSES {
            let height = self.height(x);
            for ((x, normal), weight) in x.iter_mut().zip(&self.normal).zip(weights) {
                *x -= height * (normal * (least / weight).min(1.0) / rise);
            }
            if height.abs() <= CANCELLATION * self.terms(x) {
                return;
            }
        }
    }

    fn holds(&self, x: &[f64], violation: f64, tol: f64) -> Result<bool> {
        Slack::new(x, tol).covers(violation, self.terms(x), self.offset)
    }
}

/// The violations of linear constraints that a point may have.
pub(crate) struct Slack<'a> {
    x: &'a [f64],
    tol: f64,
    norm: f64,
    typical: Option<f64>,
}

impl<'a> Slack<'a> {
    pub fn new(x: &'a [f64], tol: f64) -> Self {
        Self { x, tol, norm: scaling::norm(x), typical: None }
    }

    /// A bound other than zero gives a row a size of its own, and then a huge entry elsewhere
    /// excuses nothing.
    pub fn covers(&mut self, violation: f64, terms: f64, bound: f64) -> Result<bool> {
        const LENIENCE: f64 = 1e4;
        let lenient = LENIENCE * self.tol;
        if violation > self.tol * self.norm {
            return Ok(false);
        }
        if bound == 0.0 || violation <= lenient * (terms + bound.abs()) {
            return Ok(true);
        }
        if self.typical.is_none() {
            let mut sorted = memory::collect(self.x.iter().copied())?;
            self.typical = Some(scaling::quantile(&mut sorted, 0.75));
        }
        Ok(self.typical.is_some_and(|typical| violation <= lenient * typical))
    }
}

/// a·x ≤ b.
#[derive(Clone, Debug)]
pub struct Halfspace(pub(crate) Plane);

impl Halfspace {
    /// `a` must not be zero.
    ///
    /// # Errors
    ///
    /// A normal that is zero, or a value that is not finite.
    pub fn new<'a>(a: impl Into<Input<'a>>, b: f64) -> Result<Self> {
        Plane::new(a.into(), b).map(Self)
    }
}

impl ConvexSet for Halfspace {
    fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        let height = self.0.height(x);
        if height > 0.0 {
            self.0.lower(x, height);
        }
        Ok(Status::Converged)
    }

    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        if self.0.height(at.x) >= 0.0 {
            self.0.keep_level(v);
        }
        Ok(Status::Converged)
    }

    fn holds(&self, x: &[f64], _: &[usize], tol: f64, _: &mut Scratch) -> Result<bool> {
        self.0.holds(x, self.0.height(x), tol)
    }

    fn space(&self) -> Space {
        Space::Vectors(Some(self.0.normal.len()))
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        _: &[usize],
        _: &mut Scratch,
    ) -> Result<Status> {
        if self.0.height(x) > 0.0 {
            self.0.lower_weighted(x, weights);
        }
        Ok(Status::Converged)
    }

    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        _: &[usize],
        most: f64,
        _: &mut Scratch,
    ) -> Result<f64> {
        let rise = vector::dot(&self.0.normal, direction);
        Ok(if rise > 0.0 { (-self.0.height(x) / rise).clamp(0.0, most) } else { most })
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        rows.add_divided(
            self.0.normal.iter().copied().enumerate(),
            [f64::NEG_INFINITY, self.0.offset],
            self.0.length,
        );
        true
    }

    fn is_costly(&self) -> bool {
        false
    }

    fn form(&self) -> Form<'_> {
        Form::Plane { normal: &self.0.normal, offset: self.0.offset, equality: false }
    }
}

/// a·x = b.
#[derive(Clone, Debug)]
pub struct Hyperplane(pub(crate) Plane);

impl Hyperplane {
    /// `a` must not be zero.
    ///
    /// # Errors
    ///
    /// A normal that is zero, or a value that is not finite.
    pub fn new<'a>(a: impl Into<Input<'a>>, b: f64) -> Result<Self> {
        Plane::new(a.into(), b).map(Self)
    }
}

impl ConvexSet for Hyperplane {
    fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        self.0.lower(x, self.0.height(x));
        Ok(Status::Converged)
    }

    fn differentiate(&self, _: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        self.0.keep_level(v);
        Ok(Status::Converged)
    }

    fn holds(&self, x: &[f64], _: &[usize], tol: f64, _: &mut Scratch) -> Result<bool> {
        self.0.holds(x, self.0.height(x).abs(), tol)
    }

    fn space(&self) -> Space {
        Space::Vectors(Some(self.0.normal.len()))
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        _: &[usize],
        _: &mut Scratch,
    ) -> Result<Status> {
        self.0.lower_weighted(x, weights);
        Ok(Status::Converged)
    }

    fn has_interior(&self) -> bool {
        false
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        rows.add_divided(
            self.0.normal.iter().copied().enumerate(),
            [self.0.offset; 2],
            self.0.length,
        );
        true
    }

    fn is_costly(&self) -> bool {
        false
    }

    fn form(&self) -> Form<'_> {
        Form::Plane { normal: &self.0.normal, offset: self.0.offset, equality: true }
    }
}
