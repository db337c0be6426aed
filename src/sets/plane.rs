//! a·x ≤ b and a·x = b.

use super::batched::parameter;
use super::set::until_settled;
use super::{ConvexSet, Scratch, Space};
use crate::error::require_finite;
use crate::linalg::vector;
use crate::{Error, Input, Result, Status};

/// normal·x = offset, with a unit normal.
#[derive(Clone, Debug)]
pub(super) struct Plane {
    pub normal: Vec<f64>,
    pub offset: f64,
}

impl Plane {
    fn new(a: Input<'_>, b: f64) -> Result<Self> {
        let (mut normal, b) = (parameter("a", a)?, require_finite("b", b)?);
        let offset = b / vector::normalise(&mut normal);
        if offset.is_finite() {
            Ok(Self { normal, offset })
        } else {
            Err(Error::invalid("a", "is the normal, and must not be zero"))
        }
    }

    pub fn height(&self, x: &[f64]) -> f64 {
        vector::dot(&self.normal, x) - self.offset
    }

    /// Removes the height of x, but no less than `least`.
    fn lower(&self, x: &mut [f64], least: f64) -> Result<Status> {
        until_settled(x, |x| {
            vector::axpy(-self.height(x).max(least), &self.normal, x);
            Ok(Status::Converged)
        })
    }
}

/// a·x ≤ b.
#[derive(Clone, Debug)]
pub struct Halfspace(pub(super) Plane);

impl Halfspace {
    /// `a` must not be zero.
    pub fn new<'a>(a: impl Into<Input<'a>>, b: f64) -> Result<Self> {
        Plane::new(a.into(), b).map(Self)
    }
}

impl ConvexSet for Halfspace {
    fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        self.0.lower(x, 0.0)
    }

    fn space(&self) -> Space {
        Space::Vectors(Some(self.0.normal.len()))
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
}

/// a·x = b.
#[derive(Clone, Debug)]
pub struct Hyperplane(pub(super) Plane);

impl Hyperplane {
    /// `a` must not be zero.
    pub fn new<'a>(a: impl Into<Input<'a>>, b: f64) -> Result<Self> {
        Plane::new(a.into(), b).map(Self)
    }
}

impl ConvexSet for Hyperplane {
    fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        self.0.lower(x, f64::NEG_INFINITY)
    }

    fn space(&self) -> Space {
        Space::Vectors(Some(self.0.normal.len()))
    }
}
