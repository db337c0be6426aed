//! The halfspace a·x ≤ b and the hyperplane a·x = b.
//!
//! Both are stored with the unit normal n = a/‖a‖ and the offset β = b/‖a‖, so that h = n·x − β is
//! the signed distance of x from the plane. The projection onto the plane is P(x) = x − h·n, and
//! its Jacobian is I − nnᵀ. With weights W = diag(w), it is x − h·W⁻¹n/(nᵀW⁻¹n). The halfspace does
//! the same to a point with h > 0, and leaves the others as they are.

use crate::error::require_finite;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::qp::feasibility::FeasibilityTest;
use crate::sets::set::{Form, read_finite_vector};
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch, Space};
use crate::{Error, Input, Result, Status};

/// A step up to this many times Σ|nᵢxᵢ| at its end leaves a rounding error that does not matter. A
/// longer one is followed by another.
const CANCELLATION: f64 = 100.0;
/// The limit on such steps. Each shrinks the error by about ε, so these span the range of `f64`.
const MOST_PASSES: usize = 48;

/// normal·x = offset, with a unit normal.
#[derive(Clone, Debug)]
pub(crate) struct Plane {
    pub normal: Vec<f64>,
    pub offset: f64,
    /// ‖a‖, the norm of the normal as it was given.
    pub length: f64,
}

impl Plane {
    fn new(a: Input<'_>, b: f64) -> Result<Self> {
        let mut normal = read_finite_vector("a", a)?;
        let b = require_finite("b", b)?;
        let length = scaling::normalise(&mut normal);
        let offset = b / length;
        if offset.is_finite() {
            Ok(Self { normal, offset, length })
        } else {
            Err(Error::invalid("a", "is the normal, and must not be zero"))
        }
    }

    /// h = n·x − β, which is positive on the side that the normal points to.
    pub fn signed_distance(&self, x: &[f64]) -> f64 {
        vector::dot(&self.normal, x) - self.offset
    }

    /// Σ|nᵢxᵢ|. The rounding error of the signed distance is about ε times this.
    pub fn terms(&self, x: &[f64]) -> f64 {
        self.normal.iter().zip(x).map(|(normal, x)| (normal * x).abs()).sum()
    }

    /// v ← (I − nnᵀ)v.
    fn remove_normal_component(&self, v: &mut [f64]) {
        vector::axpy(-vector::dot(&self.normal, v), &self.normal, v);
    }

    /// x ← x − h·n, given the signed distance h of x. A long step leaves an error of about ε|h|, so
    /// the step is repeated from its own result.
    fn step_to_plane(&self, x: &mut [f64], mut distance: f64) {
        for _ in 0..MOST_PASSES {
            vector::axpy(-distance, &self.normal, x);
            let terms = self.terms(x);
            if distance.abs() <= CANCELLATION * terms {
                return;
            }
            if terms < f64::MIN_POSITIVE / EPS && self.offset == 0.0 && terms < EPS * distance.abs()
            {
                // The plane passes through the origin, and the entries that it involves are about
                // to underflow. Their exact values are taken to be zero.
                let involved = x.iter_mut().zip(&self.normal).filter(|(_, normal)| **normal != 0.0);
                return involved.for_each(|(x, _)| *x = 0.0);
            }
            distance = self.signed_distance(x);
        }
    }

    /// x ← x − h·W⁻¹n/(nᵀW⁻¹n), repeated after a long step. W is divided by the least weight among
    /// the entries with nᵢ ≠ 0, so that nothing overflows.
    fn step_to_plane_weighted(&self, x: &mut [f64], weights: &[f64]) {
        let involved = || self.normal.iter().zip(weights).filter(|(normal, _)| **normal != 0.0);
        let least = involved().fold(f64::INFINITY, |least, (_, &weight)| least.min(weight));
        let denominator: f64 =
            involved().map(|(normal, weight)| normal * normal * (least / weight)).sum();
        for _ in 0..MOST_PASSES {
            let distance = self.signed_distance(x);
            for ((x, normal), weight) in x.iter_mut().zip(&self.normal).zip(weights) {
                *x -= distance * (normal * (least / weight).min(1.0) / denominator);
            }
            if distance.abs() <= CANCELLATION * self.terms(x) {
                return;
            }
        }
    }

    /// Whether x counts as feasible, given by how much it violates the constraint.
    fn holds(&self, x: &[f64], violation: f64, tol: f64) -> Result<bool> {
        FeasibilityTest::new(x, tol).allows(violation, self.terms(x), self.offset)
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
        let distance = self.0.signed_distance(x);
        if distance > 0.0 {
            self.0.step_to_plane(x, distance);
        }
        Ok(Status::Converged)
    }

    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        if self.0.signed_distance(at.x) >= 0.0 {
            self.0.remove_normal_component(v);
        }
        Ok(Status::Converged)
    }

    fn holds(&self, x: &[f64], _: &[usize], tol: f64, _: &mut Scratch) -> Result<bool> {
        self.0.holds(x, self.0.signed_distance(x), tol)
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
        if self.0.signed_distance(x) > 0.0 {
            self.0.step_to_plane_weighted(x, weights);
        }
        Ok(Status::Converged)
    }

    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        _: &[usize],
        max_step: f64,
        _: &mut Scratch,
    ) -> Result<f64> {
        let slope = vector::dot(&self.0.normal, direction);
        Ok(if slope > 0.0 {
            (-self.0.signed_distance(x) / slope).clamp(0.0, max_step)
        } else {
            max_step
        })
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
        self.0.step_to_plane(x, self.0.signed_distance(x));
        Ok(Status::Converged)
    }

    fn differentiate(&self, _: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        self.0.remove_normal_component(v);
        Ok(Status::Converged)
    }

    fn holds(&self, x: &[f64], _: &[usize], tol: f64, _: &mut Scratch) -> Result<bool> {
        self.0.holds(x, self.0.signed_distance(x).abs(), tol)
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
        self.0.step_to_plane_weighted(x, weights);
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
